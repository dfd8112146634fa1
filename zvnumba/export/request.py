"""What an exporter is asked to write, and the ways it may read that."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from zvnumba.format.schema import Schema
from zvnumba.inputs.names import original_name
from zvnumba.model import Batch, Objects
from zvnumba.query.linked import Linked, read_linked
from zvnumba.query.objects import ObjectTable
from zvnumba.query.paths import Paths, iter_paths
from zvnumba.query.pieces import make_query
from zvnumba.query.points import iter_batches
from zvnumba.query.selection import Selection, choose_columns
from zvnumba.store.read.reader import LevelReader, StoreReader

T = TypeVar("T")


@dataclass(frozen=True)
class ExportRequest:
    """A selection from one level. Every way of reading it gives text as codes."""

    store: StoreReader
    selection: Selection
    attributes: Sequence[str] | None
    path: Path
    """A temporary local path with the file's own name."""
    note: Callable[[str], None]
    """Tells the user of anything the file type cannot hold."""
    plain_text: bool = False
    """The file is for programs, not for a spreadsheet."""

    @property
    def level(self) -> LevelReader:
        return self.selection.level

    @property
    def schema(self) -> Schema:
        """The level's schema with the chosen columns only."""
        schema = self.level.schema
        return replace(schema, columns=choose_columns(schema.columns, self.attributes))

    def batches(self) -> Iterator[Batch]:
        """Yield the vertices in stored order, in batches of bounded size; none is empty."""
        return iter_batches(make_query(self.selection, self.attributes))

    def paths(self) -> Iterator[Paths]:
        """Yield lines, polylines or streamlines, a block of objects at a time."""
        return iter_paths(self.selection, self.attributes)

    def linked(self) -> Linked:
        """Return a graph, skeleton or mesh. Link attributes have the input's names."""
        found = read_linked(self.selection, self.attributes)
        columns = self._as_in_input(found.links.columns, "link")
        links = replace(
            found.links,
            attributes=self._as_in_input(found.links.attributes, "link"),
            columns={name: replace(column, name=name) for name, column in columns.items()},
        )
        return replace(found, links=links)

    def objects(self, ids: np.ndarray | None = None) -> Objects:
        """Return the attributes of `ids` (default: all objects), and all groups, as first named."""
        table = ObjectTable(self.level).of(ids)
        return replace(
            table,
            attributes=self._as_in_input(table.attributes, "object"),
            group_attributes=self._as_in_input(table.group_attributes, "group"),
        )

    def _as_in_input(self, named: dict[str, T], kind: str) -> dict[str, T]:
        schema = self.level.schema
        return {original_name(schema, name, kind): value for name, value in named.items()}
