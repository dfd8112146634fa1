"""Pandas and Dask data frames and Arrow tables, as tables."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.inputs.source import Context
from zvnumba.inputs.tables.arrow import Fields, pa, series_values
from zvnumba.inputs.tables.columns import Choose
from zvnumba.inputs.tables.held import ArrayPart, array_table, compute, is_instance
from zvnumba.inputs.tables.meaning import meaning_of
from zvnumba.inputs.tables.staged import Staged, folder, profiles_of, restage, stage
from zvnumba.inputs.tables.table import Block, Table, unique_names
from zvnumba.store.backends.backend import Backend

_PIECE_VALUES = 1 << 21


def frame_table(frame: Any, context: Context, choose: Choose) -> Table:
    """Return a pandas frame, or anything that streams Arrow batches, such as an Arrow table."""
    if is_instance(frame, "pandas", "DataFrame"):
        name = "the data frame"
        series = _series(frame, name, context.note)
        roles = choose({key: _shape(column) for key, column in series.items()}, name, None)
        return array_table(_block(series, roles.columns, name), name, series)
    name = "the table"
    try:
        reader = pa.RecordBatchReader.from_stream(frame)
    except pa.ArrowInvalid as error:
        raise InputError(f"Cannot build from a {type(frame).__name__}: it is no table.") from error
    return _streamed(reader, name, context, choose)


def _streamed(reader: pa.RecordBatchReader, name: str, context: Context, choose: Choose) -> Table:
    """Stage a stream, which can be read only once. Each piece is named after its content."""
    pieces = _regrouped(reader)
    first = next(pieces)
    fields = Fields(reader.schema, name, first.column, context.note)
    columns = choose(fields.shapes, name, fields.default).columns
    parts = []
    for piece in chain([first], pieces):
        block = fields.block(piece, columns)
        parts.append(stage(context.scratch, folder(ArrayPart(block, name).fingerprint()), block))
    stamp = folder(*(part.key for part in parts), fields.crs)
    profiles = profiles_of(parts, columns, name)
    return Table(
        name, profiles, parts, partial(str, stamp), crs=fields.crs, meanings=fields.meanings
    )


def _regrouped(reader: pa.RecordBatchReader) -> Iterator[pa.Table]:
    """Yield at least one table, each of moderate size, whatever the size of the batches."""
    step = max(_PIECE_VALUES // max(len(reader.schema), 1), 1)
    held, rows = list[pa.RecordBatch](), 0
    for batch in reader:
        for first in range(0, len(batch), step):
            if rows >= step:
                yield pa.Table.from_batches(held)
                held, rows = [], 0
            held.append(batch.slice(first, step))
            rows += len(held[-1])
    yield pa.Table.from_batches(held, reader.schema)


def dask_frame_table(frame: Any, context: Context, choose: Choose) -> Table:
    """Compute each partition once, on the workers, into scratch."""
    name = "the Dask data frame"
    series = _series(frame._meta, name, context.note)
    partitions = frame.to_delayed()
    if any(column.dtype == object for column in series.values()):
        series = _series(compute(partitions[0])[0], name, _silent)
    roles = choose({key: _shape(column) for key, column in series.items()}, name, None)
    prefix = folder(frame._name, roles.columns)
    task = partial(_stage_partition, context.scratch, prefix, partitions, roles.columns, name)
    parts = context.map("Computing the data frame", task, range(len(partitions)))
    profiles = profiles_of(parts, roles.columns, name)
    meanings = {column: meaning_of(series[column]) for column in roles.columns}
    return Table(name, profiles, parts, partial(str, prefix), meanings=meanings)


def _stage_partition(
    scratch: Backend, prefix: str, partitions: Any, columns: Sequence[str], name: str, index: int
) -> Staged:
    if done := restage(scratch, f"{prefix}/{index}"):
        return done
    series = _series(compute(partitions[index])[0], name, _silent)
    if absent := [column for column in columns if column not in series]:
        raise InputError(f"{name}: partition {index} has no column {absent[0]!r}.")
    return stage(scratch, f"{prefix}/{index}", _block(series, columns, name))


def _series(frame: Any, name: str, note: Callable[[str], None]) -> dict[str, Any]:
    """Return a frame's columns by name. An index that has a name is a column too."""
    levels = [
        (title, frame.index.get_level_values(level))
        for level, title in enumerate(frame.index.names)
        if title is not None and title not in frame.columns
    ]
    titles, columns = zip(*levels, *frame.items(), strict=True) if frame.shape[1] else ((), ())
    return dict(zip(unique_names(titles, name, note), columns, strict=True))


def _shape(series: Any) -> tuple[int, ...]:
    return np.shape(series.array[0]) if series.dtype == object and len(series) else ()


def _block(series: dict[str, Any], columns: Sequence[str], name: str) -> Block:
    return {key: series_values(series[key], f"{name}: column {key!r}") for key in columns}


def _silent(message: str) -> None:
    """The first look at the columns has already told the user."""
