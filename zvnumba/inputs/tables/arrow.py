"""Arrow arrays as table values and back, through their buffers, which needs no pandas."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from zvnumba.errors import InputError, require
from zvnumba.inputs.tables.columns import candidates
from zvnumba.inputs.tables.meaning import meaning_of_arrow
from zvnumba.inputs.tables.table import Block, unique_names
from zvnumba.inputs.tables.values import Profile, Text, Values, as_values, blanks, renumbered
from zvnumba.inputs.tables.vocabulary import Vocabulary

if TYPE_CHECKING:
    import pyarrow as pa
else:
    pa = require("pyarrow", "tables", "Reading or writing a table")
pc = require("pyarrow.compute", "tables", "Reading or writing a table")

OWN_METADATA = b"zvnumba"
"""The key of the schema metadata in which an export names its positions and coordinate system."""

_WKB_AXES = {1: 2, 1001: 3, 0x80000001: 3}
"""The axes of each type code of a point: plain, ISO's with Z, and PostGIS's with Z."""
_WKB_HEADER = 5
_EXACT_DIGITS = 15
"""float64 keeps this many decimal digits."""


def single(array: pa.Array) -> pa.Array:
    """Return the rows of a chunked array as one array."""
    if not isinstance(array, pa.ChunkedArray):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def raw(array: pa.Array, dtype: DTypeLike, extra: int = 0) -> np.ndarray:
    """View an array's second buffer: its values, or with `extra=1` its offsets."""
    if not len(array):
        return np.zeros(extra, dtype)
    start = array.offset * np.dtype(dtype).itemsize
    return np.frombuffer(array.buffers()[1], dtype, len(array) + extra, start)


def bits(array: pa.Array, buffer: int = 1) -> np.ndarray:
    """Unpack a boolean array's values, or with `buffer=0` any array's validity."""
    if not len(array):
        return np.zeros(0, bool)
    packed = np.frombuffer(array.buffers()[buffer], np.uint8)[array.offset // 8 :]
    first = array.offset % 8
    return np.unpackbits(packed, count=first + len(array), bitorder="little")[first:].view(bool)


def to_arrow(values: np.ndarray, absent: np.ndarray | None = None) -> pa.Array:
    """Return flat numbers or booleans as an Arrow array, null where `absent`."""
    data = np.ascontiguousarray(values)
    if values.dtype == bool:
        data = np.packbits(data, bitorder="little")
    valid = None if absent is None else pa.py_buffer(np.packbits(~absent, bitorder="little"))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [valid, pa.py_buffer(data)])


def strings(words: Sequence[str]) -> pa.Array:
    encoded = [word.encode() for word in words]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(words), buffers)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_bytes(kind: pa.DataType) -> bool:
    fixed = pa.types.is_fixed_size_binary(kind)
    return fixed or kind in (pa.binary(), pa.large_binary(), pa.binary_view())


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _plain(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(kind.storage_type)
    return _plain(kind.value_type) if pa.types.is_dictionary(kind) else kind


def number_type(kind: pa.DataType) -> np.dtype[Any] | None:
    """Return the NumPy type in which values of an Arrow type are kept, if they are numbers."""
    kind = _plain(kind)
    if pa.types.is_boolean(kind):
        return np.dtype(bool)
    if pa.types.is_decimal(kind):
        return np.dtype("<i8" if kind.scale == 0 else "<f8")
    if pa.types.is_null(kind):
        return np.dtype("<f8")
    if pa.types.is_floating(kind):
        return np.dtype(f"<f{kind.bit_width // 8}")
    if pa.types.is_unsigned_integer(kind):
        return np.dtype(f"<u{kind.bit_width // 8}")
    if pa.types.is_integer(kind) or (pa.types.is_temporal(kind) and kind.bit_width <= 64):
        return np.dtype(f"<i{kind.bit_width // 8}")
    return None


def series_values(series: Any, what: str) -> Values:
    """Convert a pandas or Arrow column, without a copy if it holds plain numbers."""
    if isinstance(getattr(series, "dtype", None), np.dtype) and series.dtype != object:
        return as_values(np.asarray(series), what)
    if not isinstance(series, pa.Array | pa.ChunkedArray):
        try:
            series = pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            return as_values(np.asarray(series, object), what)
    return values_of(series, what)


def values_of(array: pa.Array, what: str) -> Values:
    """Convert an array of a type that `Fields` keeps."""
    array = single(array)
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    kind = _plain(array.type)
    if _is_text(kind) or _is_bytes(kind):
        return _text(array, what)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if _is_list(kind):
        return _vectors(array, what)
    dtype = number_type(kind)
    if dtype is None:
        raise InputError(f"{what} is {kind}, which a store cannot hold.")
    if pa.types.is_null(kind):
        return blanks(len(array))
    if pa.types.is_decimal(kind):
        try:
            # By way of text, as only that cast rounds correctly.
            array = array.cast(pa.string()).cast(pa.from_numpy_dtype(dtype))
        except pa.ArrowInvalid as error:
            raise InputError(f"{what} holds a number too large for {dtype}.") from error
    numbers = bits(array) if dtype.kind == "b" else raw(array, dtype)
    if not array.null_count:
        return numbers
    valid = bits(array, 0)
    if dtype.kind == "f":
        return np.where(valid, numbers, dtype.type("nan"))
    return np.ma.array(np.where(valid, numbers, dtype.type(0)), mask=~valid)


def _text(array: pa.Array, what: str) -> Text:
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    indices = array.indices.cast(pa.int32())
    codes = raw(indices, np.int32)
    if indices.null_count:
        codes = np.where(bits(indices, 0), codes, -1)
    dictionary = array.dictionary
    if len(codes) and not -1 <= codes.min() <= codes.max() < len(dictionary):
        raise InputError(f"{what} is damaged: a value lies outside its dictionary.")
    if dictionary.null_count:
        codes = np.where(np.append(bits(dictionary, 0), False)[codes], codes, -1)
    # Each batch of a row group comes with the whole group's dictionary.
    kept, codes = renumbered(codes, len(dictionary))
    try:
        words = dictionary.cast(pa.large_binary()).take(to_arrow(kept))
        words.cast(pa.large_string())  # This checks the bytes.
    except pa.ArrowInvalid as error:
        raise InputError(
            f"{what} holds bytes that are not UTF-8 text. Leave it out by naming the others with "
            "--attributes."
        ) from error
    offsets = raw(words, np.int64, 1)
    data = np.frombuffer(words.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
    return Text(codes, Vocabulary(data.copy(), offsets - offsets[0]))


def _vectors(array: pa.Array, what: str) -> np.ndarray:
    lengths = raw(pc.list_value_length(array).cast(pa.int64()), np.int64)
    present = bits(array, 0) if array.null_count else np.ones(len(array), bool)
    widths = np.unique(lengths[present]).tolist() or [getattr(array.type, "list_size", 1)]
    if len(widths) > 1 or not widths[0]:
        raise InputError(
            f"{what} has lists of {widths[0]} to {widths[-1]} values, but an attribute has the "
            "same number in every row. Leave it out by naming the others with --attributes."
        )
    flat = values_of(array.flatten(), what)
    if isinstance(flat, Text) or flat.ndim > 1:
        raise InputError(f"{what} is {array.type}, which a store cannot hold.")
    if not array.null_count:
        return flat.reshape(-1, widths[0])
    out = np.ma.array(np.zeros((len(array), widths[0]), flat.dtype), mask=True)
    out[present] = flat.reshape(-1, widths[0])
    return out.filled(np.nan) if flat.dtype.kind == "f" else out


def _wkb_points(array: pa.Array, what: str) -> np.ndarray:
    """Decode well-known binary that holds only little-endian points of one kind."""
    array = single(array)
    array = getattr(array, "storage", array).cast(pa.large_binary())
    if 0 < array.null_count < len(array):
        present = _wkb_points(array.drop_null(), what)
        positions = np.full((len(array), present.shape[1]), np.nan)
        positions[bits(array, 0)] = present
        return positions
    offsets = raw(array, np.int64, 1)
    size = int(offsets[1] - offsets[0]) if len(array) else 0
    ndim = (size - _WKB_HEADER) / 8
    if ndim in (2, 3) and not array.null_count and (np.diff(offsets) == size).all():
        record = np.dtype([("order", "u1"), ("kind", "<u4"), ("at", "<f8", int(ndim))])
        points = np.frombuffer(array.buffers()[2], record, len(array), int(offsets[0]))
        kinds = [kind for kind, axes in _WKB_AXES.items() if axes == ndim]
        if (points["order"] == 1).all() and np.isin(points["kind"], kinds).all():
            return points["at"]
    raise InputError(f"{what} must hold a point in every row, all 2-D or all 3-D.")


class _Leaf(NamedTuple):
    """A column that is no struct. `path` numbers the column and the members down to it."""

    title: str
    path: tuple[int, ...]
    kind: pa.DataType


class Fields:
    """The columns of an Arrow schema that a store can hold. A struct gives one for each member.

    `sample(name)` returns some rows of a top-level column, for the width of its lists.
    """

    def __init__(
        self,
        schema: pa.Schema,
        name: str,
        sample: Callable[[str], pa.Array],
        note: Callable[[str], None],
    ) -> None:
        self.name = name
        self.crs: dict[str, Any] | None = None
        self.default: list[str] | None = None
        """The position column that the schema's metadata names, if it does."""
        leaves = [leaf for i, field in enumerate(schema) for leaf in _leaves(field, (i,), "")]
        names = unique_names([leaf.title for leaf in leaves], name, note)
        geometries = _geometries(schema)
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._tops = schema.names
        self._paths = {column: leaf.path for column, leaf in zip(names, leaves, strict=True)}
        self._kinds = {c: _plain(leaf.kind) for c, leaf in zip(names, leaves, strict=True)}
        categorical = _categoricals(schema)
        self.meanings = {
            column: meaning_of_arrow(leaf.kind, label=leaf.title in categorical)
            for column, leaf in zip(names, leaves, strict=True)
        }
        self._wkb = {c for c in names if c in geometries and _is_bytes(self._kinds[c])}
        self._geometries = geometries
        for column, kind in self._kinds.items():
            if column in self._wkb:
                continue
            if isinstance(kind, pa.FixedSizeListType) and number_type(kind.value_type) is not None:
                self.shapes[column] = (kind.list_size,)
            elif _is_list(kind) and number_type(kind.value_type) is not None:
                rows = self._leaf(sample(self.top(column)), column)
                self.shapes[column] = (next(filter(None, map(_length, rows[:100])), 1),)
            elif _is_text(kind) or _is_bytes(kind) or number_type(kind) is not None:
                self.shapes[column] = ()
            else:
                note(f"{name}: column {column!r} is left out, as a store cannot hold {kind}.")
            if pa.types.is_decimal(kind) and kind.scale and kind.precision > _EXACT_DIGITS:
                note(f"{name}: column {column!r}, {kind}, is rounded to float64.")
        self._settle_geometry(sample, note)
        own = _json_metadata(schema, OWN_METADATA)
        if isinstance(axes := own.get("positions"), list) and all(a in names for a in axes):
            self.default, self.crs = axes, own.get("crs")

    def _settle_geometry(
        self, sample: Callable[[str], pa.Array], note: Callable[[str], None]
    ) -> None:
        """Use a column of WKB points as the positions, unless other columns spell them out."""
        spelled = bool(candidates(self.shapes))
        for column in sorted(self._wkb):
            rows = sample(self.top(column))
            if spelled or not len(rows):
                note(f"{self.name}: column {column!r} is left out: it is WKB geometry.")
                continue
            self.shapes[column] = _wkb_points(rows, self._what(column)).shape[1:]
            self.default = [column]
            self.crs, spelled = self._geometries[column], True

    def top(self, column: str) -> str:
        return str(self._tops[self._paths[column][0]])

    def known_profile(self, column: str) -> Profile | None:
        """Return the profile of a column, provided it has no nulls, if its type tells it."""
        kind = self._kinds[column]
        dtype = number_type(kind.value_type if isinstance(kind, pa.FixedSizeListType) else kind)
        return None if dtype is None else Profile(dtype, self.shapes[column])

    def block(self, batch: pa.RecordBatch, columns: Sequence[str]) -> Block:
        """Convert `columns` of a table or record batch: whole, or cut down to unique names."""
        whole = batch.schema.names == self._tops
        block = {}
        for column in columns:
            array = batch.column(self._paths[column][0] if whole else self.top(column))
            array = self._leaf(array, column)
            if column not in self._wkb:
                block[column] = values_of(array, self._what(column))
            elif array.null_count == len(array):
                block[column] = np.full((len(array), *self.shapes[column]), np.nan)
            else:
                block[column] = _wkb_points(array, self._what(column))
        return block

    def _leaf(self, array: pa.Array, column: str) -> pa.Array:
        for member in self._paths[column][1:]:
            array = single(array)
            array = getattr(array, "storage", array).flatten()[member]
        return array

    def _what(self, column: str) -> str:
        return f"{self.name}: column {column!r}"


def _length(scalar: pa.Scalar) -> int:
    return len(scalar.as_py() or ())


def _leaves(field: pa.Field, path: tuple[int, ...], prefix: str) -> Iterator[_Leaf]:
    if not pa.types.is_struct(_plain(field.type)):
        yield _Leaf(prefix + field.name, path, field.type)
        return
    for index, member in enumerate(_plain(field.type)):
        yield from _leaves(member, (*path, index), f"{prefix}{field.name}.")


def _json_metadata(schema: pa.Schema, key: bytes) -> dict[str, Any]:
    try:
        found = json.loads((schema.metadata or {}).get(key, b"{}"))
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}


def _categoricals(schema: pa.Schema) -> list[str | None]:
    """Return the columns that were categoricals in pandas: Parquet keeps that only for text."""
    columns = _json_metadata(schema, b"pandas").get("columns")
    saved = [c for c in columns if isinstance(c, dict)] if isinstance(columns, list) else []
    return [c.get("field_name") for c in saved if c.get("pandas_type") == "categorical"]


def _geometries(schema: pa.Schema) -> dict[str, dict[str, Any] | None]:
    """Return the columns that GeoParquet or GeoArrow marks as geometry, with their PROJJSON."""
    found: dict[str, Any] = {
        field.name: None
        for field in schema
        if (field.metadata or {}).get(b"ARROW:extension:name") == b"geoarrow.wkb"
        or getattr(field.type, "extension_name", None) == "geoarrow.wkb"
    }
    if isinstance(described := _json_metadata(schema, b"geo").get("columns"), dict):
        found.update(
            {c: entry.get("crs") for c, entry in described.items() if isinstance(entry, dict)}
        )
    return {column: crs if isinstance(crs, dict) else None for column, crs in found.items()}
