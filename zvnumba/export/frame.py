"""A level as a lazy Dask data frame, with a partition for each run of chunks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np

from zvnumba.errors import require
from zvnumba.export.flat import OBJECT_ID, axis_columns, channel_columns, channels
from zvnumba.format.schema import Column
from zvnumba.inputs.names import distinct
from zvnumba.query.own_ids import own_id_attribute
from zvnumba.query.points import Query, Vertices, join, pick
from zvnumba.query.text import category_codes

_PARTITION_ROWS = 2_000_000


@dataclass(frozen=True)
class _Axis:
    number: int

    def values(self, found: Vertices) -> np.ndarray:
        return found.positions[:, self.number]


@dataclass(frozen=True)
class _Channel:
    column: Column
    number: int

    def values(self, found: Vertices) -> Any:
        column = self.column
        values = channels(found.attributes[column.name])[self.number]
        if column.ticks:
            from zvnumba.export.arrow import time_array

            return time_array(column, values).to_pandas(date_as_object=False)
        if column.categories is None:
            return values
        pandas = require("pandas", "tables", "A data frame")
        return pandas.Categorical.from_codes(category_codes(column, values), column.categories)


@dataclass(frozen=True)
class _Ids:
    def values(self, found: Vertices) -> np.ndarray | None:
        return found.object_ids


@dataclass(frozen=True, eq=False)
class _OwnIds:
    """The objects `ids` have the ids `own` in the input."""

    ids: np.ndarray
    own: np.ndarray

    def of(self, query: Query) -> "_OwnIds":
        """Return those that a query needs, so that a partition stays small."""
        assert query.references is not None
        ids = query.references.ids
        return _OwnIds(ids, self.own[np.searchsorted(self.ids, ids)])

    def values(self, found: Vertices) -> Any:
        assert found.object_ids is not None
        rows = np.searchsorted(self.ids, found.object_ids)
        if self.own.dtype.kind != "U":
            return self.own[rows]
        pandas = require("pandas", "tables", "A data frame")
        return pandas.array(self.own, dtype="string").take(rows)


_Field = _Axis | _Channel | _Ids | _OwnIds
"""A column of the frame."""


@dataclass(frozen=True, eq=False)
class _Partition:
    """Keeps Dask from hashing or looking into a query."""

    query: Query
    fields: dict[str, _Field]
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token


def lazy_frame(query: Query) -> Any:
    """Return the frame without reading a vertex. Dask reads only the columns that it needs."""
    require("pandas", "tables", "A data frame")
    frames = require("dask.dataframe", "tables", "A data frame")
    level, fields = query.level, _fields(query)
    per_chunk = max(level.meta.vertex_count // max(len(level.chunks), 1), 1)
    step = max(_PARTITION_ROWS // per_chunk, 1)
    runs = [query.slots[start : start + step] for start in range(0, len(query.slots) or 1, step)]
    parts = [_partition(query.within(slots), fields) for slots in runs]
    empty = _read(_partition(query.within(query.slots[:0]), fields))
    return frames.from_map(_read, parts, meta=empty, label="zvnumba", enforce_metadata=False)


def _partition(query: Query, fields: dict[str, _Field]) -> _Partition:
    own = {name: field.of(query) for name, field in fields.items() if isinstance(field, _OwnIds)}
    return _Partition(query, {**fields, **own}, uuid4().hex)


def _fields(query: Query) -> dict[str, _Field]:
    taken = [column.name for column in query.columns]
    named: list[tuple[str, _Field]] = [
        (flat.name, _Channel(column, channel))
        for column in query.columns
        for channel, flat in enumerate(channel_columns(column, column.name, taken))
    ]
    if query.references is not None:
        level = query.level
        named.append((OBJECT_ID, _Ids()))
        if (own := own_id_attribute(level)) and own not in taken:
            named.append((own, _OwnIds(level.object_ids(), level.object_attributes()[own])))
    axes = axis_columns(query.level.schema, (name for name, _ in named))
    named = [*((name, _Axis(number)) for number, name in enumerate(axes)), *named]
    titles = distinct([name for name, _ in named], fold=str)
    return {title: field for title, (_, field) in zip(titles, named, strict=True)}


def _read(part: _Partition, columns: Sequence[str] | None = None) -> Any:
    """Read one partition on the calling thread: Dask owns the threads here."""
    fields = {name: part.fields[name] for name in (part.fields if columns is None else columns)}
    needed = {f.column.name: f.column for f in fields.values() if isinstance(f, _Channel)}
    query = replace(part.query, columns=tuple(needed.values()))
    found = join(query, [pick(query, slot) for slot in query.slots.tolist()])
    values = {name: field.values(found) for name, field in fields.items()}
    pandas = require("pandas", "tables", "A data frame")
    return pandas.DataFrame(values, index=pandas.RangeIndex(len(found.positions)), copy=False)
