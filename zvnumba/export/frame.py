"""A level as a lazy Dask data frame, with a partition for each run of chunks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

from zvnumba.errors import require
from zvnumba.export.flat import OBJECT_ID, axis_columns, channel_columns, channels
from zvnumba.format.schema import Column
from zvnumba.inputs.names import distinct
from zvnumba.query.points import Query, Vertices, join, pick
from zvnumba.query.text import category_codes

_PARTITION_ROWS = 2_000_000


@dataclass(frozen=True)
class _Field:
    """A column of the frame: one channel of the positions, the ids or the attribute `of`."""

    kind: str
    channel: int = 0
    of: Column | None = None

    def values(self, found: Vertices) -> Any:
        if self.of is None:
            return found.positions[:, self.channel] if self.kind == "axis" else found.object_ids
        values = channels(found.attributes[self.of.name])[self.channel]
        if self.of.categories is None:
            return values
        pandas = require("pandas", "tables", "A data frame")
        return pandas.Categorical.from_codes(category_codes(self.of, values), self.of.categories)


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
    parts = [_Partition(query.within(slots), fields, uuid4().hex) for slots in runs]
    empty = _read(_Partition(query.within(query.slots[:0]), fields, ""))
    return frames.from_map(_read, parts, meta=empty, label="zvnumba", enforce_metadata=False)


def _fields(query: Query) -> dict[str, _Field]:
    taken = [column.name for column in query.columns]
    named = [
        (flat.name, _Field("attribute", channel, column))
        for column in query.columns
        for channel, flat in enumerate(channel_columns(column, column.name, taken))
    ]
    named += [] if query.references is None else [(OBJECT_ID, _Field("id"))]
    axes = axis_columns(query.level.schema, (name for name, _ in named))
    named = [(name, _Field("axis", channel)) for channel, name in enumerate(axes)] + named
    titles = distinct([name for name, _ in named], fold=str)
    return {title: field for title, (_, field) in zip(titles, named, strict=True)}


def _read(part: _Partition, columns: Sequence[str] | None = None) -> Any:
    """Read one partition on the calling thread: Dask owns the threads here."""
    fields = {name: part.fields[name] for name in (part.fields if columns is None else columns)}
    needed = tuple({f.of.name: f.of for f in fields.values() if f.of is not None}.values())
    query = replace(part.query, columns=needed)
    found = join(query, [pick(query, slot) for slot in query.slots.tolist()])
    values = {name: field.values(found) for name, field in fields.items()}
    pandas = require("pandas", "tables", "A data frame")
    return pandas.DataFrame(values, index=pandas.RangeIndex(len(found.positions)), copy=False)
