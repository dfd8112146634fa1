"""A level as a lazy Dask data frame, with a partition for a run of chunks or a part of one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np

from zvnumba.errors import require
from zvnumba.query.fields import AttributeField, Field, OwnIdField, columns_of, table_fields
from zvnumba.query.own_ids import own_id_attribute
from zvnumba.query.picks import pick
from zvnumba.query.pieces import Query, in_batches, pieces_of, slot_groups
from zvnumba.query.points import Vertices, join
from zvnumba.query.row_sets import split_ranges
from zvnumba.query.text import category_codes

_PARTITION_ROWS = 2_000_000
_SMALL_LEVEL = 4_000_000
"""No chunk of a level this small is heavy, so its chunks are not measured."""


@dataclass(frozen=True, eq=False)
class _Partition:
    """Keeps Dask from hashing or looking into a query."""

    query: Query
    fields: dict[str, Field]
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token


def lazy_frame(query: Query) -> Any:
    """Return the frame without reading a vertex. Dask reads only the columns that it needs."""
    require("pandas", "tables", "A data frame")
    frames = require("dask.dataframe", "tables", "A data frame")
    level, has_ids, own_ids = query.level, query.references is not None, None
    if has_ids and (name := own_id_attribute(level)):
        own_ids = OwnIdField(name, level.object_ids(), level.object_attributes()[name])
    fields = table_fields(level.schema.axes, query.columns, ids=has_ids, own_ids=own_ids)
    nothing = query.within(query.slots[:0])
    parts = [_partition(part, fields) for part in [*_split(query)] or [nothing]]
    empty = _read(_partition(nothing, fields))
    return frames.from_map(_read, parts, meta=empty, label="zvnumba", enforce_metadata=False)


def _partition(query: Query, fields: dict[str, Field]) -> _Partition:
    """Keep to the own ids that the query needs, so that the partition stays small."""
    fields = dict(fields)
    for name, field in fields.items():
        if isinstance(field, OwnIdField) and query.references is not None:
            fields[name] = field.within(query.references.ids)
    return _Partition(query, fields, uuid4().hex)


def _split(query: Query) -> Iterator[Query]:
    level, slots = query.level, query.slots
    if level.meta.vertex_count <= _SMALL_LEVEL or not level.by_range:
        counts = np.full(len(slots), level.meta.vertex_count // max(len(level.chunks), 1))
        most_in_chunk = np.inf
    else:
        counts = level.counts([level.chunks[slot] for slot in slots])
        most_in_chunk = _PARTITION_ROWS
    first = rows = 0
    for at, count in enumerate(counts.tolist()):
        if at > first and rows + count > _PARTITION_ROWS:
            yield query.within(slots[first:at])
            first, rows = at, 0
        rows += count
        if count > most_in_chunk:
            for (limits,) in split_ranges([(0, count)], _PARTITION_ROWS):
                yield query.within(slots[at : at + 1], limits)
            first, rows = at + 1, 0
    if first < len(slots):
        yield query.within(slots[first:])


def _read(part: _Partition, columns: Sequence[str] | None = None) -> Any:
    """Read one partition on the calling thread: Dask owns the threads here."""
    pandas = require("pandas", "tables", "A data frame")
    fields = {name: part.fields[name] for name in (part.fields if columns is None else columns)}
    query = replace(part.query, columns=columns_of(fields.values()))
    pieces = (piece for slots in slot_groups(query) for piece in pieces_of(query, slots))
    found = join(query, [each for batch in in_batches(pieces) for each in pick(query, batch)])
    values = {name: _series(pandas, field, found) for name, field in fields.items()}
    return pandas.DataFrame(values, index=pandas.RangeIndex(len(found.positions)), copy=False)


def _series(pandas: Any, field: Field, found: Vertices) -> Any:
    values = field.of(found)
    if isinstance(field, AttributeField) and field.column.categories is not None:
        codes = category_codes(field.column, values)
        return pandas.Categorical.from_codes(codes, field.column.categories)
    return plain_series(pandas, field, values)


def plain_series(pandas: Any, field: Field, values: np.ndarray) -> Any:
    """Return the values of a field that has no dictionary, as a frame holds them."""
    if isinstance(field, AttributeField) and field.column.ticks:
        from zvnumba.export.arrow import time_array

        return time_array(field.column, values).to_pandas(date_as_object=False)
    return pandas.array(values, dtype="string") if values.dtype.kind == "U" else values
