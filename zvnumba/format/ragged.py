"""Lists of lists, held as one flat array and the offsets at which each list starts."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike


def plain(values: ArrayLike, dtype: DTypeLike = np.int64) -> np.ndarray:
    """Return `values` aligned, contiguous and writable, so that a kernel is compiled once."""
    return np.require(values, dtype, ("C", "A", "W", "E"))


def as_bytes(data: bytes | bytearray | memoryview | np.ndarray) -> np.ndarray:
    """Return any buffer as flat uint8, without a copy if it is contiguous."""
    if isinstance(data, np.ndarray):
        return np.ascontiguousarray(data).reshape(-1).view(np.uint8)
    return np.frombuffer(data, np.uint8)


def offsets_of(counts: ArrayLike) -> np.ndarray:
    """Return the running total of `counts`, from 0."""
    counts = np.asarray(counts)
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def spans(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the numbers `start, ..., start + count - 1` of every span, end to end."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])
