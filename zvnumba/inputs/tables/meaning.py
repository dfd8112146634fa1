"""What the type of a column says of its numbers: that they are categories, or ticks of a clock."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zvnumba.format.schema import TICK_UNITS, Ticks


@dataclass(frozen=True)
class Meaning:
    label: bool = False
    ticks: Ticks | None = None


def meaning_of(column: Any) -> Meaning:
    """Describe a NumPy, Dask, pandas or Arrow column."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        unit, step = np.datetime_data(dtype)
        moment = "date" if unit == "D" else "timestamp"
        kind = "duration" if dtype.kind == "m" else moment
        return Meaning(ticks=Ticks(kind, unit) if step == 1 and unit in TICK_UNITS[kind] else None)
    library = type(column).__module__.partition(".")[0]
    if library == "pyarrow":
        return meaning_of_arrow(column.type)
    if library != "pandas" or dtype is None or dtype.kind in "biuf":
        return Meaning()
    import pyarrow as pa

    values = getattr(column, "array", column)
    try:
        # Only the values of objects tell their type, such as `datetime.date`.
        sample = np.asarray(values.dropna()[:1]) if dtype == np.dtype(object) else values[:0]
        return meaning_of_arrow(pa.array(sample, from_pandas=True).type)
    except (pa.ArrowException, OverflowError):
        return Meaning()


def meaning_of_arrow(kind: Any, label: bool = False) -> Meaning:
    import pyarrow as pa

    if pa.types.is_dictionary(kind):
        return meaning_of_arrow(kind.value_type, label=True)
    ticks = None
    if pa.types.is_timestamp(kind):
        ticks = Ticks("timestamp", kind.unit, kind.tz)
    elif pa.types.is_duration(kind):
        ticks = Ticks("duration", kind.unit)
    elif pa.types.is_time(kind):
        ticks = Ticks("time", kind.unit)
    elif pa.types.is_date(kind):
        ticks = Ticks("date", "D" if kind == pa.date32() else "ms")
    return Meaning(label, ticks)
