"""What the read functions return: flat arrays, with offsets or index arrays."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from zvnumba.errors import require
from zvnumba.format.schema import OWN_IDS, Column, Schema, default_axes
from zvnumba.model import Batch
from zvnumba.query.fields import AttributeField, Field, OwnIdField, table_fields
from zvnumba.query.objects import ObjectTable, distinct_ids
from zvnumba.query.paths import Paths
from zvnumba.query.points import Vertices
from zvnumba.query.text import decode_all
from zvnumba.store.read.reader import LevelReader


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Result:
    """The fields that all geometries share. Text comes as arrays of `str`, None where missing."""

    positions: np.ndarray
    """(N, D), in the stored dtype."""
    attributes: dict[str, np.ndarray]
    """A row per vertex."""
    object_ids: np.ndarray | None
    """The object of each vertex, or of each line or path; None in a store without objects."""
    fragment_attributes: dict[str, np.ndarray]
    """A row per vertex: the value of the fragment that holds it."""
    objects: np.ndarray
    """The id of each line or path; for other geometry, the distinct ids, ascending."""
    object_attributes: dict[str, np.ndarray]
    """A row per entry of `objects`."""
    groups: tuple[np.ndarray, ...]
    """The object ids of every group of the level, selected or not."""
    group_attributes: dict[str, np.ndarray]
    """A row per group."""
    _schema: Schema | None = field(default=None, repr=False)

    def __len__(self) -> int:
        """The number of vertices; for lines and polylines, the number of those."""
        return len(self.positions)

    def to_pandas(self) -> Any:
        """Return a data frame with a row per vertex and the columns of `Store.to_dask`."""
        from zvnumba.export.frame import plain_series

        pandas = require("pandas", "tables", "A data frame")
        series = {}
        for name, each, values in self._table():
            if isinstance(each, AttributeField) and each.column.categories is not None:
                series[name] = pandas.Categorical(values, each.column.categories)
            else:
                series[name] = plain_series(pandas, each, values)
        return pandas.DataFrame(series)

    def to_arrow(self) -> Any:
        """Return an Arrow table with the rows and columns of `to_pandas`, and text as strings."""
        arrow = require("pyarrow", "tables", "An Arrow table")
        from zvnumba.export.arrow import time_array

        arrays = {}
        for name, each, values in self._table():
            if isinstance(each, AttributeField) and each.column.ticks:
                arrays[name] = time_array(each.column, values)
            else:
                arrays[name] = arrow.array(values, arrow.string() if _is_text(each) else None)
        return arrow.table(arrays)

    def _table(self) -> Iterator[tuple[str, Field, np.ndarray]]:
        """Yield the name, the field and the values of each scalar column."""
        schema, ids = self._schema, self._vertex_ids()
        axes = schema.axes if schema else default_axes(self.positions.shape[1])
        stored = {column.name: column for column in schema.columns} if schema else {}
        columns = [
            stored.get(name) or Column(name, values.dtype, values.shape[1:])
            for name, values in self.attributes.items()
        ]
        own_ids = None
        if schema and (own := schema.provenance.get(OWN_IDS)) in self.object_attributes:
            own_ids = OwnIdField(own, self.objects, self.object_attributes[own])
        batch = Batch(self.positions, self.attributes, ids)
        for name, each in table_fields(axes, columns, ids=ids is not None, own_ids=own_ids).items():
            yield name, each, each.of(batch)

    def _vertex_ids(self) -> np.ndarray | None:
        return self.object_ids

    def __repr__(self) -> str:
        parts = []
        for name in (each.name for each in fields(self)):
            value = getattr(self, name)
            if isinstance(value, np.ndarray) and (len(value) or name == "positions"):
                parts.append(f"{name}={value.dtype}{list(value.shape)}")
            elif isinstance(value, dict | tuple) and value:
                parts.append(f"{name}={list(value) if isinstance(value, dict) else len(value)}")
        return f"{type(self).__name__}({', '.join(parts)})"


def _is_text(field: Field) -> bool:
    categories = field.column.categories if isinstance(field, AttributeField) else None
    return categories is not None and all(isinstance(word, str) for word in categories)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Points(_Result):
    """Vertices in stored order: chunk by chunk."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Lines(_Result):
    """Line i runs from vertex 2i to vertex 2i + 1."""

    @property
    def endpoints(self) -> np.ndarray:
        """The positions as (lines, 2, D)."""
        return self.positions.reshape(-1, 2, self.positions.shape[1])

    def __len__(self) -> int:
        return len(self.positions) // 2

    def __getitem__(self, index: int) -> np.ndarray:
        """Return the two ends of a line."""
        return self.endpoints[operator.index(index)]

    def _vertex_ids(self) -> np.ndarray | None:
        return None if self.object_ids is None else np.repeat(self.object_ids, 2)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Polylines(_Result):
    """Path i is `paths[i]`: the rows `offsets[i]:offsets[i + 1]`."""

    offsets: np.ndarray

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, index: int) -> np.ndarray:
        """Return the positions of a path."""
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no path {index} among {len(self)}")
        index %= len(self)
        return self.positions[self.offsets[index] : self.offsets[index + 1]]

    def _vertex_ids(self) -> np.ndarray | None:
        ids = self.object_ids
        return None if ids is None else np.repeat(ids, np.diff(self.offsets))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Graph(_Result):
    """`edges` is (M, 2) into the vertices, and `link_attributes` have a row per edge."""

    edges: np.ndarray
    link_attributes: dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Skeleton(Graph):
    """`edges` are (child, parent). `parents` has each vertex's parent, and -1 for a root."""

    parents: np.ndarray


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Mesh(_Result):
    """`faces` is (M, corners) into the vertices, and `link_attributes` have a row per face."""

    faces: np.ndarray
    link_attributes: dict[str, np.ndarray]


def common_fields(
    level: LevelReader, found: Vertices | Paths, table: ObjectTable
) -> dict[str, Any]:
    """Return the fields that every result has."""
    ids = found.object_ids if isinstance(found, Paths) else distinct_ids(found.object_ids)
    objects = table.of(ids)
    return {
        "positions": found.positions,
        "attributes": decode_all(level.schema.columns, found.attributes),
        "object_ids": found.object_ids,
        "fragment_attributes": decode_all(level.fragment_columns, found.fragment_attributes),
        "objects": objects.ids,
        "object_attributes": objects.attributes,
        "groups": objects.groups,
        "group_attributes": objects.group_attributes,
        "_schema": level.schema,
    }
