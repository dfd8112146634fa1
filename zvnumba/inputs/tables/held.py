"""Arrays that a caller holds, as a table. A lazy array is never loaded whole.

Pandas, Arrow and Dask's collections are imported only if the caller has done so.
"""

import mmap
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from zvnumba.errors import InputError, imported
from zvnumba.inputs.tables.meaning import meaning_of
from zvnumba.inputs.tables.table import SPREAD, Block, Part, Table
from zvnumba.inputs.tables.values import Profile, Text, as_array, as_values, merged, profile_of
from zvnumba.inputs.tables.vocabulary import Vocabulary

_STEP = 1 << 20
POSITIONS, IDS = "\0positions", "\0object_ids"
"""Keys of columns that are no attributes."""


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Test against classes of a library without importing it."""
    loaded = imported(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def compute(*lazy: Any) -> tuple[Any, ...]:
    """Compute small Dask collections in this thread, which may itself be running a task."""
    from dask import compute as run

    try:
        import distributed  # Dask would import it in mid-call, while other threads use it.
    except ImportError:
        return tuple(run(*lazy, scheduler="synchronous"))
    if not distributed.futures_of(lazy):
        return tuple(run(*lazy, scheduler="synchronous"))
    # Persisted pieces live on the cluster.
    try:
        distributed.get_worker()
    except ValueError:
        return tuple(run(*lazy))
    with distributed.worker_client() as client:
        return tuple(run(*lazy, scheduler=client))


@dataclass
class _Mapped:
    """A memory map that travels as its file's name rather than its content."""

    path: str
    writable: bool
    """If so, the file's time says nothing of when it changed."""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int
    strides: tuple[int, ...]

    def __post_init__(self) -> None:
        memory = np.memmap(self.path, mode="r")
        self.array = np.ndarray(self.shape, self.dtype, memory, self.offset, self.strides)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Mapped, astuple(self)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.array[rows]

    def stamp(self) -> str:
        status = os.stat(self.path)
        return f"{astuple(self)} {status.st_size} {status.st_mtime_ns}"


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
    path = os.fspath(root.filename)
    return _Mapped(path, writable, array.shape, array.dtype, offset, array.strides)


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
        return f"{self.name}: {key[1:] if key in (POSITIONS, IDS) else repr(key)}"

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
            words = Vocabulary.of(array.words)
            check = zlib.crc32(words.data.data, zlib.crc32(words.offsets.data))
            return f"{self._stamp(array.codes)}:{check}"
        if is_instance(array, "dask.array", "Array"):
            return str(array.name)
        check = 0
        for first in range(0, self.rows, _STEP):
            piece = array[first : first + _STEP]
            check = zlib.crc32(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data, check)
            if isinstance(piece, np.ma.MaskedArray):
                check = zlib.crc32(np.ma.getmaskarray(piece).tobytes(), check)
        return f"{array.dtype}{array.shape}{check}"


def array_table(
    arrays: Mapping[str, Any], name: str, originals: Mapping[str, Any] | None = None
) -> Table:
    """Return a table of array-likes `(N,)` or `(N, C)`; the first one sets N.

    `originals` are the columns as the caller gave them, if they have been converted since.
    """
    checked: dict[str, Any] = {}
    for key, given in arrays.items():
        what = f"{name}: " + (key[1:] if key in (POSITIONS, IDS) else f"attribute {key!r}")
        array = checked[key] = as_sliceable(given, what)
        if len(array.shape) not in (1, 2) or 0 in array.shape[1:]:
            raise InputError(f"{what} has shape {array.shape}; it must be (N,) or (N, channels).")
        rows = next(iter(checked.values())).shape[0]
        if array.shape[0] != rows:
            raise InputError(f"{what} has {array.shape[0]:,} rows for {rows:,} vertices.")
    part = ArrayPart(checked, name)
    profiles = {key: part.profile(key) for key in checked}
    meanings = {key: meaning_of((originals or arrays)[key]) for key in checked}
    return Table(name, profiles, [part], part.fingerprint, meanings=meanings)


def as_sliceable(given: Any, what: str) -> Any:
    """Return `given` as something with a shape that slices like an array, lazily if it can."""
    if isinstance(given, Text):
        return given
    if is_instance(given, "dask.dataframe", "Series", "DataFrame"):
        given = given.to_dask_array(lengths=True)
    if is_instance(given, "dask.array", "Array"):
        return given.copy().compute_chunk_sizes() if np.isnan(given.shape).any() else given
    if is_instance(given, "pandas", "Series", "Index", "Categorical") or is_instance(
        given, "pyarrow", "Array", "ChunkedArray"
    ):
        from zvnumba.inputs.tables.arrow import series_values

        return series_values(given, what)
    sliceable = isinstance(getattr(given, "dtype", None), np.dtype) and hasattr(given, "shape")
    if sliceable and not isinstance(given, np.matrix):
        return given
    array = as_array(given, what)
    # NumPy would spell the numbers in a mixed list as text.
    return np.array(given, object) if array.dtype.kind in "SU" and array.ndim == 1 else array
