"""The nodes of one level, by their path within it: what readers and writers both start from."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format import arrays
from zvnumba.format.fields import Fields, located
from zvnumba.format.generations import DIALECTS, refuse_features
from zvnumba.format.metadata import CONTENTS, Level, Root
from zvnumba.format.schema import Chunk, Column
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.overlap import Writes
from zvnumba.store.cells import BlobCells, GridCells, StoredCells, read_blob
from zvnumba.store.zarr_v3 import nodes
from zvnumba.store.zarr_v3.zarr_array import ZarrArray


def read_level(backend: Backend, root: Root, index: int) -> Level | None:
    """Return what level `index` says of itself; None if it has no node."""
    node = nodes.read_node(backend, str(index))
    with located(nodes.place(backend, str(index))):
        dialect = DIALECTS[root.generation]
        return None if node is None else dialect.parse_level(root, index, node["attributes"])


class Folder:
    """Level `index` of a store, which need not exist yet."""

    def __init__(self, backend: Backend, root: Root, index: int) -> None:
        self.backend, self.root, self.index = backend, root, index
        self.dialect = DIALECTS[root.generation]
        self.has_blobs = root.generation == "0.7"

    def key(self, path: str) -> str:
        return nodes.join(self.index, path)

    def at(self, path: str) -> AbstractContextManager[None]:
        """Name the node `path` in the errors raised inside."""
        return located(nodes.place(self.backend, self.key(path)))

    def node(self, path: str) -> dict[str, Any] | None:
        return nodes.read_node(self.backend, self.key(path))

    def block(self, path: str) -> Fields | None:
        """Return a node's attributes as 0.9 spells them; None if there is no such node."""
        node = self.node(path)
        if node is None:
            return None
        with self.at(path):
            block = Fields(self.dialect.unwrap(node["attributes"])[0], "the node's attributes")
            refuse_features(block)
        return block

    def children(self, path: str) -> list[str]:
        found = self.backend.children(self.key(path))
        return [name for name in found if name != nodes.NODE and not name.startswith(".")]

    def write_group(self, path: str, block: dict[str, Any] | None = None) -> None:
        self.write_groups({path: block})

    def write_groups(self, blocks: Mapping[str, dict[str, Any] | None]) -> None:
        """Write a group at each path, with the writes overlapping."""
        with Writes(self.backend) as writes:
            for path, block in blocks.items():
                attributes = self.dialect.wrap(block) if block else {}
                nodes.write_node(writes, self.key(path), nodes.group_node(attributes))


class StoredFolder(Folder):
    """A level that exists. Arrays of cells stay open once they have been asked for."""

    def __init__(self, backend: Backend, root: Root, meta: Level) -> None:
        super().__init__(backend, root, meta.index)
        self.meta = meta
        self._open: dict[str, StoredCells | None] = {}

    def names(self, path: str, recorded: Sequence[str] | None = None) -> list[str]:
        """Return the names below `path`: in the `recorded` order, then alphabetically."""
        if recorded is None and CONTENTS in self.meta.own:
            with self.at(""):
                recorded = Fields(self.meta.own, "zvnumba").child(CONTENTS).texts(path, ())
        if self.backend.can_list:
            found = self.children(path)
            if recorded is not None and not self.backend.is_local:
                # In a bucket, a folder's marker may outlast all that was in the folder.
                found = [name for name in found if name in recorded or self._holds(path, name)]
            return list(
                dict.fromkeys([*(name for name in recorded or () if name in found), *found])
            )
        if recorded is None and self.node(path) is not None:
            raise UnsupportedError(
                f"{nodes.place(self.backend, self.key(path))}: the store does not record what this "
                "group holds, and its location cannot be listed. Read it from a folder or a bucket."
            )
        return list(recorded or ())

    def _holds(self, path: str, name: str) -> bool:
        return bool(self.backend.listing(self.key(f"{path}/{name}")).sizes)

    def find_cells(self, path: str) -> StoredCells | None:
        if path not in self._open:
            self._open[path] = self._open_cells(path)
        return self._open[path]

    def cells(self, path: str) -> StoredCells:
        found = self.find_cells(path)
        if found is None:
            raise StoreError(f"{nodes.place(self.backend, self.key(path))} has no zarr.json")
        return found

    def _open_cells(self, path: str) -> StoredCells | None:
        node = self.node(path)
        if node is None:
            return None
        arguments = (self.backend, self.key(path), node, self.dialect, self.meta.rank)
        with self.at(path):
            if self.has_blobs:
                return BlobCells(*arguments)
            return GridCells(*arguments, deferred=self.meta.deferred_presence)

    def payload(self, path: str, chunk: Chunk, into: str | None = None) -> np.ndarray:
        """Return the bytes of a cell that must be there."""
        return self.cells(path).require(chunk, into)

    def rows(
        self,
        path: str,
        chunk: Chunk,
        dtype: np.dtype[Any],
        shape: tuple[int, ...],
        into: str | None = None,
        count: int | None = None,
    ) -> np.ndarray:
        """Return a cell as rows of `shape`, of which there must be `count` if that is given."""
        return self.as_rows(path, chunk, self.payload(path, chunk, into), dtype, shape, count)

    def as_rows(
        self,
        path: str,
        chunk: Chunk,
        payload: np.ndarray,
        dtype: np.dtype[Any],
        shape: tuple[int, ...],
        count: int | None,
    ) -> np.ndarray:
        """Do what `rows` does with a payload that is in hand."""
        with located(self.cells(path).place(chunk)):
            rows = arrays.as_rows(payload, dtype, shape)
            if count not in (None, len(rows)):
                raise StoreError(f"the cell has {len(rows)} rows, but {count} are needed")
        return rows

    def column(self, name: str, path: str, count: Callable[[Chunk], int]) -> Column:
        """Return the column of the cells at `path`, each of which has `count(chunk)` rows.

        Other writers declare some wide attributes as scalar, so their first cell is measured.
        """
        cells = self.cells(path)
        with self.at(path):
            column = arrays.parse_column(name, cells.block)
        if CONTENTS in self.meta.own or column.shape or not cells.occupied:
            return column
        chunk = min(cells.occupied)
        width, rest = divmod(cells.size(chunk), max(count(chunk), 1) * column.row_bytes)
        return replace(column, shape=(width,)) if width > 1 and not rest else column

    def array(self, path: str) -> ZarrArray:
        node = self.node(path)
        with self.at(path):
            if node is None:
                raise StoreError("the array is missing")
            return ZarrArray(self.backend, self.key(path), node)

    def blob(self, path: str) -> np.ndarray:
        """Return the bytes of a 0.7 blob, as uint8."""
        with self.at(path):
            return read_blob(self.backend, self.key(path))
