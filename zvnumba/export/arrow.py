"""Flat columns as Arrow record batches, for the Parquet and CSV exporters."""

from collections.abc import Callable, Iterator

import numpy as np

from zvnumba.export.flat import Flat, absent
from zvnumba.format.schema import Column, Ticks
from zvnumba.inputs.tables.arrow import pa, strings, to_arrow

_BATCH_VALUES = 1 << 21
_SECONDS = {"D": 86400, "h": 3600, "m": 60}
"""NumPy's units that Arrow's timestamps and durations lack."""


def schema_of(flat: Flat, for_text: bool) -> pa.Schema:
    """In text, times stay numbers, and floats are float64.

    A float32 spelled with its own few digits would be another number when read as float64.
    """
    fields = []
    for column in flat.columns:
        kind = pa.from_numpy_dtype(column.dtype)
        if column.categories is not None:
            kind = pa.string()
        elif for_text and column.dtype.kind == "f":
            kind = pa.float64()
        elif column.ticks and not for_text:
            kind = _time_type(column.ticks)
        fields.append((column.name, kind))
    return pa.schema(fields)


def _time_type(ticks: Ticks) -> pa.DataType:
    if ticks.kind == "date":
        return pa.date32() if ticks.unit == "D" else pa.date64()
    if ticks.kind == "time":
        return pa.time32(ticks.unit) if ticks.unit in ("s", "ms") else pa.time64(ticks.unit)
    unit = "s" if ticks.unit in _SECONDS else ticks.unit
    return pa.duration(unit) if ticks.kind == "duration" else pa.timestamp(unit, ticks.zone)


def time_array(column: Column, values: np.ndarray) -> pa.Array:
    """Return a column of ticks as times. Ticks with gaps may be stored as floats."""
    ticks, gaps = column.ticks, absent(column, values)
    assert ticks is not None
    if values.dtype.kind == "f":
        gaps = np.isnan(values)
        values = np.rint(np.where(gaps, 0, values))
    kind = _time_type(ticks)
    values = values.astype(f"<i{kind.bit_width // 8}")
    if ticks.kind != "date":
        values *= _SECONDS.get(ticks.unit, 1)
    return to_arrow(values, gaps).view(kind)


def record_batches(
    flat: Flat, schema: pa.Schema, spell: Callable[[str], str] = str, *, nan_is_absent: bool = False
) -> Iterator[pa.RecordBatch]:
    """Yield all rows in batches of bounded size. `spell` is applied to each category."""
    words = [strings([spell(str(word)) for word in c.categories or ()]) for c in flat.columns]
    step = max(_BATCH_VALUES // len(flat.columns), 1)
    for block in flat.blocks():
        for first in range(0, len(block[0]), step):
            arrays = []
            for column, whole, field, texts in zip(flat.columns, block, schema, words, strict=True):
                values = whole[first : first + step]
                if pa.types.is_temporal(field.type):
                    arrays.append(time_array(column, values))
                    continue
                gaps = absent(column, values)
                if values.dtype.kind == "f":
                    values = values.astype(f"<f{field.type.bit_width // 8}", copy=False)
                    gaps = np.isnan(values) if nan_is_absent else gaps
                array = to_arrow(values, gaps)
                arrays.append(array if column.categories is None else texts.take(array))
            yield pa.RecordBatch.from_arrays(arrays, schema=schema)
