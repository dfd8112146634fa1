"""The arrays that hold one cell per chunk: their paths, and what their attributes say."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from math import inf, isfinite
from typing import Any

import numpy as np

from zvnumba.errors import InputError, StoreError, UnsupportedError
from zvnumba.format.fields import Fields, is_number, parse_dtype
from zvnumba.format.metadata import OWN_KEY
from zvnumba.format.schema import TICK_UNITS, Column, Ticks

_MAX_CHANNELS = 2**24
_MAX_ROW_RANK = 8


@dataclass(frozen=True)
class CellArray:
    """One per-chunk array of a level. Two are equal when their `path` is.

    `block` is the array's attributes as generation 0.9 spells them, less the list of chunks.
    """

    path: str
    dtype: np.dtype[Any] = field(compare=False)
    block: dict[str, Any] = field(compare=False, repr=False)


def check_name(name: str) -> str:
    """Return an attribute's name, or refuse one that cannot be a folder of a Zarr store."""
    unsafe = any(character in "/\\" or character < " " for character in name)
    if unsafe or not name.strip(".") or name == "zarr.json" or name.startswith("__"):
        raise InputError(f"The attribute name {name!r} is not safe as a path; rename it.")
    return name


def vertices(dtype: np.typing.DTypeLike, encoding: str = "raw") -> CellArray:
    """Positions: rows of `dtype`, or with `encoding="draco"` one Draco stream per chunk."""
    dtype = np.dtype(dtype)
    block = {"zv_array": "vertices", "dtype": dtype.name, "encoding": encoding}
    return CellArray("vertices", dtype, block)


def _fragments(name: str) -> CellArray:
    # An index is a table of 64-bit words, which is what the shuffle should see.
    return CellArray(name, np.dtype(np.int64), {"zv_array": name, "encoding": "fragment_index_v1"})


def vertex_fragments() -> CellArray:
    return _fragments("vertex_fragments")


def link_fragments() -> CellArray:
    return _fragments("link_fragments")


def vertex_attribute(column: Column) -> CellArray:
    block = column_block("attribute", column)
    return CellArray(f"vertex_attributes/{column.name}", column.dtype, block)


def fragment_attribute(column: Column) -> CellArray:
    block = column_block("fragment_attribute", column)
    return CellArray(f"fragment_attributes/{column.name}", column.dtype, block)


def _default_channels(width: int) -> tuple[str, ...]:
    return tuple(f"ch{channel}" for channel in range(width))


def column_block(kind: str, column: Column) -> dict[str, Any]:
    """Return the attributes that describe `column` on an array of `kind`."""
    block: dict[str, Any] = {
        "zv_array": kind,
        "name": check_name(column.name),
        "dtype": str(column.dtype),
        "row_shape": list(column.shape),
    }
    # The reference readers take the width from the names and ignore `row_shape`.
    if column.channel_names or column.width > 1:
        block["channel_names"] = list(column.channel_names or _default_channels(column.width))
    if column.categories is not None:
        block |= {"encoding": "dictionary", "categories": list(column.categories), "ordered": False}
    if column.missing is not None:
        block["_FillValue"] = int(column.missing)
    own: dict[str, Any] = {} if column.label is None else {"label": column.label}
    if column.no_data:  # JSON has no infinity.
        own["no_data"] = [value if isfinite(value) else str(value) for value in column.no_data]
    if column.ticks:
        own["ticks"] = asdict(column.ticks)
    return block | {OWN_KEY: own} if own else block


def no_data_of(declared: Iterable[Any], dtype: np.dtype[Any]) -> tuple[float, ...]:
    """Return the `declared` no-data values as `dtype` holds them, less those that it cannot."""
    numbers: list[float] = []
    for value in declared:
        if is_number(value) or value in (inf, -inf, "inf", "-inf"):
            numbers.append(float(value) if isinstance(value, str) else value)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            numbers = np.array(numbers, dtype).tolist()
    elif dtype.kind in "iu":
        limits = np.iinfo(dtype)
        numbers = [int(n) for n in numbers if limits.min <= n <= limits.max and n == int(n)]
    else:
        numbers = []
    return tuple(dict.fromkeys(numbers))


def _parse_ticks(own: Fields) -> Ticks | None:
    """A kind or unit that a later release adds leaves the numbers as plain numbers."""
    found = own.child("ticks", {})
    kind, unit = found.text("kind", ""), found.text("unit", "")
    return Ticks(kind, unit, found.text("zone", None)) if unit in TICK_UNITS.get(kind, ()) else None


def parse_column(name: str, block: Fields) -> Column:
    """Return the column that an attribute array declares."""
    channels = block.texts("channel_names", None)
    shape = block.integers("row_shape", (), least=1)
    if not shape and channels and len(channels) > 1:
        shape = (len(channels),)
    encoding = block.text("encoding", "raw")
    if encoding not in ("raw", "dictionary"):
        raise UnsupportedError(f"the attribute encoding {encoding[:80]!r} is not supported")
    coded = encoding == "dictionary"
    if channels and channels == _default_channels(len(channels)):
        channels = None
    dtype, missing = parse_dtype(block.text("dtype")), block.raw.get("_FillValue")
    own = block.child(OWN_KEY, {})
    no_data = no_data_of([*own.items("no_data", ()), missing if dtype.kind == "f" else None], dtype)
    limits = np.iinfo(dtype) if dtype.kind in "iu" else None
    if not (limits and type(missing) is int and limits.min <= missing <= limits.max):
        missing = None
    column = Column(
        name,
        dtype,
        shape,
        categories=block.items("categories", test=np.isscalar) if coded else None,
        missing=missing,
        channel_names=channels or None,
        label=own.flag("label") if "label" in own else None,
        ticks=_parse_ticks(own),
        no_data=no_data,
    )
    if column.width > _MAX_CHANNELS or len(shape) > _MAX_ROW_RANK:
        raise StoreError(f"a row of the shape {shape[: _MAX_ROW_RANK + 1]} is too large")
    if coded and column.dtype.kind not in "iu":
        raise StoreError(f"the codes of a dictionary must be integers, not {column.dtype}")
    return column


def as_rows(payload: np.ndarray, dtype: np.dtype[Any], shape: tuple[int, ...]) -> np.ndarray:
    """View the bytes of a cell as rows of `shape`, or raise if they end inside a row."""
    size = Column("", dtype, shape).row_bytes
    if len(payload) % size:
        raise StoreError(f"{len(payload)} bytes are not a whole number of {size}-byte rows")
    return payload.view(dtype).reshape(len(payload) // size, *shape)


def absent_value(dtype: np.dtype[Any]) -> np.ndarray:
    """Return what an object attribute holds for an object that has no value."""
    if dtype.kind in "iu":
        return np.array(np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max, dtype)
    return np.array(np.nan, dtype) if dtype.kind == "f" else np.zeros((), dtype)
