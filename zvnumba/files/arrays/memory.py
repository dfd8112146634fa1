"""Arrays and data frames that a caller holds, as sources. A lazy input is never loaded whole.

Pandas, Arrow and Dask's collections are imported only if the caller has done so.
"""

import mmap
import os
import sys
import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.files.arrays.axes import as_axes
from zvnumba.files.source import Context, Links, Objects, Source
from zvnumba.files.tables.columns import Choose, Roles, all_columns, unnamed_columns
from zvnumba.files.tables.source import TableSource, point_source
from zvnumba.files.tables.table import MAX_COLUMNS, SPREAD, Block, Part, Table, unique_names
from zvnumba.files.tables.values import Profile, Text, as_values, merged, profile_of
from zvnumba.format.schema import default_axes

_STEP = 1 << 20
# No attribute can have these names, which are unsafe as paths.
_POSITIONS, _IDS = "/positions", "/object_ids"


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Test against classes of a library without importing it."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def compute(*lazy: Any) -> tuple[Any, ...]:
    """Compute small Dask collections in this thread, which may itself be running a task."""
    run, distributed = sys.modules["dask"].compute, sys.modules.get("distributed")
    if distributed is None or not distributed.futures_of(lazy):
        return tuple(run(*lazy, scheduler="synchronous"))
    # Persisted pieces live on the cluster.
    try:
        distributed.get_worker()
    except ValueError:
        return tuple(run(*lazy))
    with distributed.worker_client() as client:
        return tuple(run(*lazy, scheduler=client))


class _Mapped:
    """A memory map that travels as its file's name rather than its content."""

    def __init__(self, path: str, writable: bool, *view: Any) -> None:
        self._recipe: tuple[Any, ...] = path, writable, *view
        self.writable = writable
        """If so, the file's time says nothing of when it changed."""
        shape, dtype, offset, strides = view
        self.array = np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Mapped, self._recipe

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.array[rows]

    def stamp(self) -> str:
        status = os.stat(self._recipe[0])
        return f"{self._recipe} {status.st_size} {status.st_mtime_ns}"


def _portable(array: Any) -> Any:
    root = array
    while isinstance(root, np.ndarray) and isinstance(root.base, np.ndarray):
        root = root.base
    mapped = isinstance(root, np.memmap) and isinstance(root.base, mmap.mmap) and array.size
    if not mapped or root.mode == "c" or not os.path.isfile(root.filename or ""):
        return array
    offset = root.offset + array.ctypes.data - root.ctypes.data
    if writable := root.mode != "r":
        root.flush()
    view = array.shape, array.dtype, offset, array.strides
    return _Mapped(os.fspath(root.filename), writable, *view)


class ArrayPart(Part):
    """Arrays of one length: NumPy's, Dask's, or anything else that slices like them."""

    lasting = True

    def __init__(self, arrays: Mapping[str, Any], name: str) -> None:
        self.name = name
        self.rows = next(iter(arrays.values())).shape[0]
        self._arrays = {}
        for key, array in arrays.items():
            if type(array) in (np.ndarray, np.ma.MaskedArray):
                array = as_values(array, self._what(key))
            self._arrays[key] = _portable(array)
        self._lazy = [a for a in arrays.values() if is_instance(a, "dask.array", "Array")]
        self.lazy = bool(self._lazy)
        self.cheap = all(isinstance(a, np.ndarray | Text | _Mapped) for a in self._arrays.values())

    def _what(self, key: str) -> str:
        return f"{self.name}: {key[1:] if key in (_POSITIONS, _IDS) else repr(key)}"

    def read(self, start: int, stop: int, names: Sequence[str]) -> Iterator[Block]:
        block = {key: self._arrays[key][start:stop] for key in names}
        lazy = {key: a for key, a in block.items() if is_instance(a, "dask.array", "Array")}
        if lazy:
            # One graph, so that work which the columns share is done once.
            block.update(zip(lazy, compute(*lazy.values()), strict=True))
        yield {
            key: a if isinstance(a, Text) else as_values(np.asanyarray(a), self._what(key))
            for key, a in block.items()
        }

    def breaks(self) -> Sequence[int] | None:
        # A few chunks are worth computing many times over for a sample that is spread evenly.
        if not self._lazy or len(self._lazy[0].chunks[0]) < SPREAD:
            return None
        pairs = pairwise(np.cumsum([0, *self._lazy[0].chunks[0]]))
        return [0, *(row for first, end in pairs for row in range(first, end, 2 * _STEP))]

    def profile(self, key: str) -> Profile:
        """Describe a column, reading it only if its type does not say enough."""
        array = self._arrays[key]
        array = array.array if isinstance(array, _Mapped) else array
        if isinstance(array, Text):
            return merged([profile_of(array)], self._what(key))
        masked = isinstance(getattr(array, "_meta", array), np.ma.MaskedArray)
        if array.dtype.kind in "biuf" and array.dtype.itemsize <= 8 and not masked:
            return Profile(array.dtype.newbyteorder("<"), array.shape[1:])
        firsts = range(0, max(self.rows, 1), _STEP)
        blocks = (block for first in firsts for block in self.read(first, first + _STEP, [key]))
        return merged((profile_of(block[key]) for block in blocks), self._what(key))

    def fingerprint(self) -> str:
        return " ".join(f"{key}={self._stamp(array)}" for key, array in self._arrays.items())

    def _stamp(self, array: Any) -> str:
        if isinstance(array, _Mapped):
            return self._stamp(array.array) if array.writable else array.stamp()
        if isinstance(array, Text):
            return f"{self._stamp(array.codes)}:{zlib.crc32(ascii(array.words).encode())}"
        if is_instance(array, "dask.array", "Array"):
            return str(array.name)
        check = 0
        for first in range(0, self.rows, _STEP):
            piece = array[first : first + _STEP]
            check = zlib.crc32(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data, check)
            if isinstance(piece, np.ma.MaskedArray):
                check = zlib.crc32(np.ma.getmaskarray(piece).tobytes(), check)
        return f"{array.dtype}{array.shape}{check}"


def array_table(arrays: Mapping[str, Any], name: str) -> Table:
    """Return a table of array-likes `(N,)` or `(N, C)`; the first one sets N."""
    checked: dict[str, Any] = {}
    for key, given in arrays.items():
        what = f"{name}: " + (key[1:] if key in (_POSITIONS, _IDS) else f"attribute {key!r}")
        array = checked[key] = _array(given, what)
        if len(array.shape) not in (1, 2) or 0 in array.shape[1:]:
            raise InputError(f"{what} has shape {array.shape}; it must be (N,) or (N, channels).")
        rows = next(iter(checked.values())).shape[0]
        if array.shape[0] != rows:
            raise InputError(f"{what} has {array.shape[0]:,} rows for {rows:,} vertices.")
    part = ArrayPart(checked, name)
    return Table(name, {key: part.profile(key) for key in checked}, [part], part.fingerprint)


def _array(given: Any, what: str) -> Any:
    if isinstance(given, Text):
        return given
    if is_instance(given, "dask.dataframe", "Series", "DataFrame"):
        given = given.to_dask_array(lengths=True)
    if is_instance(given, "dask.array", "Array"):
        return given.copy().compute_chunk_sizes() if np.isnan(given.shape).any() else given
    if is_instance(given, "pandas", "Series", "Index", "Categorical") or is_instance(
        given, "pyarrow", "Array", "ChunkedArray"
    ):
        return import_module("zvnumba.files.tables.frames").series_values(given, what)
    sliceable = isinstance(getattr(given, "dtype", None), np.dtype) and hasattr(given, "shape")
    if sliceable and not isinstance(given, np.matrix):
        return given
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise InputError(f"{what} must be an array whose rows are of one length.") from error
    # NumPy would spell the numbers in a mixed list as text.
    return np.array(given, object) if array.dtype.kind in "SU" and array.ndim == 1 else array


def array_source(
    positions: Any,
    *,
    attributes: Mapping[str, Any] | None = None,
    object_ids: Any = None,
    axes: Any = None,
    geometry: str = "point_cloud",
    links: Links | None = None,
    objects: Objects | None = None,
    name: str = "the arrays",
) -> Source:
    """Return a source of `(N, D)` positions; attributes keep their names, types and shapes."""
    positions = _array(positions, f"{name}: positions")
    if len(positions.shape) != 2 or positions.shape[1] < 2:
        raise InputError(
            f"{name}: positions has shape {positions.shape}; it must be (N, axes), with at least "
            "two axes."
        )
    if positions.dtype.kind not in "iuf":
        raise InputError(f"{name}: positions must be floats or integers, not {positions.dtype}.")
    ndim = positions.shape[1]
    axes = default_axes(ndim) if axes is None else as_axes(axes)
    if len(axes) != ndim:
        raise InputError(f"{name}: {len(axes)} axes are named, but positions have {ndim}.")
    attributes = dict(attributes or {})
    for key in attributes:
        if not isinstance(key, str) or key in (_POSITIONS, _IDS):
            raise InputError(f"{name}: {key!r} cannot be the name of an attribute.")
    owners = {} if object_ids is None else {_IDS: object_ids}
    table = array_table({_POSITIONS: positions, **attributes, **owners}, name)
    if owners and (table.profiles[_IDS].dtype is None or table.profiles[_IDS].shape):
        raise InputError(f"{name}: object_ids must be one integer for each vertex.")
    roles = Roles((_POSITIONS,), axes, _IDS if owners else None, (*table.names,))
    columns = {key: (table.describe(key), (key,)) for key in attributes}
    return TableSource(table, roles, columns, geometry=geometry, links=links, objects=objects)


def plain_columns(
    shape: tuple[int, ...], name: str, context: Context, choose: Choose
) -> tuple[list[str], list[str]]:
    """Return names for the columns of a plain array, and those that are its positions.

    Up to four columns are all axes; beyond that the first three are.
    """
    if len(shape) != 2 or not 2 <= shape[1] <= MAX_COLUMNS:
        raise InputError(
            f"{name} has shape {shape}; points are (N, 2), (N, 3) or up to {MAX_COLUMNS:,} wide, "
            "or a structured array with named fields."
        )
    names = unnamed_columns(shape[1], context)
    if shape[1] < 4 or context.position_columns or choose is all_columns:
        return names, names[:3]
    if shape[1] > 4 or context.object_id:
        context.note(f"{name}: positions are from the first three columns.")
        return names, names[:3]
    context.note(
        f"{name}: four columns make a time series, x, y, z, t. If the fourth is an attribute, "
        "give --position-columns 1,2,3."
    )
    return names, names


def _split(
    array: Any, name: str, context: Context, choose: Choose
) -> tuple[dict[str, Any], list[str] | None]:
    """Return the columns of a plain or structured array, and its positions if it has no names."""
    if titles := array.dtype.names:
        flat = array if len(array.shape) == 1 else array.reshape(-1)
        names = unique_names(titles, name, context.note)
        return {new: flat[old] for new, old in zip(names, titles, strict=True)}, None
    names, positions = plain_columns(array.shape, name, context, choose)
    if names == positions and not context.position_columns and choose is not all_columns:
        return {"positions": array}, ["positions"]
    return {column: array[:, index] for index, column in enumerate(names)}, positions


def object_table(value: Any, context: Context) -> Table:
    """Return all columns of an array, a mapping of arrays, a data frame or an Arrow table."""
    return _table(value, context, all_columns)


def open_object(value: Any, context: Context) -> Source:
    """Return the points of an array, a mapping of arrays, a data frame or an Arrow table."""
    return point_source(partial(_table, value, context), context)


def _table(value: Any, context: Context, choose: Choose) -> Table:
    default = None
    if is_instance(value, "dask.dataframe", "DataFrame"):
        return import_module("zvnumba.files.tables.frames").dask_frame_table(value, context, choose)
    if is_instance(value, "pandas", "DataFrame") or hasattr(value, "__arrow_c_stream__"):
        return import_module("zvnumba.files.tables.frames").frame_table(value, context, choose)
    if isinstance(value, Mapping) and value:
        name = "the columns"
        given = zip(unique_names(list(value), name, context.note), value.values(), strict=True)
        arrays = {key: _array(array, f"{name}: {key!r}") for key, array in given}
    elif hasattr(value, "__array__") or isinstance(value, list | tuple):
        name = "the array"
        arrays, default = _split(_array(value, name), name, context, choose)
    else:
        raise InputError(
            f"Cannot build from a {type(value).__name__}: give paths, a NumPy or Dask array, a "
            "pandas or Dask data frame, or an Arrow table."
        )
    chosen = choose({key: array.shape[1:] for key, array in arrays.items()}, name, default)
    return array_table({key: arrays[key] for key in chosen.columns}, name)
