"""Half-open boxes: which vertices lie in one, and which chunks it touches."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zvkernels.boxes import rows_in_box
from zvnumba.errors import OptionError
from zvnumba.format.ragged import plain
from zvnumba.store.read.reader import LevelReader

Corners = tuple[ArrayLike, ArrayLike]
"""(lo, hi), each with one number per axis."""

_DECIMAL_ERROR = 2e-9
"""The format lets the ratio of a chunk to its bin miss an integer by half of this."""


@dataclass(frozen=True)
class Box:
    """The positions with `lo <= p < hi` on every axis; both corners are float64."""

    lo: np.ndarray
    hi: np.ndarray

    @classmethod
    def everything(cls, ndim: int) -> "Box":
        return cls(np.full(ndim, -np.inf), np.full(ndim, np.inf))

    def rows(self, positions: np.ndarray, *, compiled: bool = False) -> np.ndarray:
        """Return the ascending rows inside.

        Loading Numba takes longer than most box queries, so only those that run other kernels
        anyway ask for the `compiled` filter.
        """
        if compiled:
            out = np.empty(len(positions), np.int64)
            return out[: rows_in_box(for_kernels(positions), self.lo, self.hi, out)]
        inside = np.ones(len(positions), bool)
        for values, lo, hi in zip(positions.T, self.lo, self.hi, strict=True):
            inside &= values >= lo
            inside &= values < hi
        return np.flatnonzero(inside)


def for_kernels(positions: np.ndarray) -> np.ndarray:
    """Return positions as float32 or float64, so that a kernel is compiled for those only."""
    return plain(positions, np.float32 if positions.dtype == np.float32 else np.float64)


def make_box(level: LevelReader, bbox: Corners | None) -> Box | None:
    """Check a user's box against the level's axes."""
    if bbox is None:
        return None
    names = ", ".join(axis.name for axis in level.schema.axes)
    try:
        corners = np.array(bbox, dtype=np.float64)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.shape != (2, level.schema.ndim):
        raise OptionError(
            f"A box is a low and a high corner with a number for each of {names}; "
            f"-inf and inf leave an axis open. Got {bbox!r}."
        )
    if not (corners[0] <= corners[1]).all():
        raise OptionError(
            f"The box's low corner {corners[0].tolist()} is not below "
            f"its high corner {corners[1].tolist()} on each of {names}."
        )
    return Box(corners[0], corners[1])


def chunks_in_box(level: LevelReader, box: Box | None) -> tuple[np.ndarray, np.ndarray]:
    """Return masks over `level.chunks`: may hold a vertex of the box, and holds no other."""
    if box is None:
        return np.ones(len(level.chunks), bool), np.ones(len(level.chunks), bool)
    chunks = level.chunk_table[:, -level.schema.ndim :]
    shape = np.array(level.meta.chunk_shape)
    lo, hi = box.lo, box.hi
    below_lo, below_hi = np.nextafter(lo, -np.inf), np.nextafter(hi, -np.inf)
    slack = _quantising(level)

    def filed(position: np.ndarray) -> np.ndarray:
        """Return the chunks that hold a position by either rule that writers follow."""
        direct = np.floor(position / shape)
        bins = level.root.base_bin_shape
        if bins is None:
            return direct[None]
        return np.stack([direct, np.floor(np.floor(position / bins) / np.round(shape / bins))])

    with np.errstate(all="ignore"):
        # The number just below zero would vanish in the division.
        below_lo[lo == 0], below_hi[hi == 0] = -1e-200, -1e-200
        touched = (chunks >= filed(lo - slack).min(0)) & (chunks <= filed(below_hi + slack).max(0))
        inside = (chunks > filed(below_lo + slack).max(0)) & (chunks < filed(hi - slack).min(0))
    return touched.all(axis=1), inside.all(axis=1)


def chunk_corners(level: LevelReader, box: Box | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the low and high corner of each chunk, cut to the store's bounds and to the box."""
    chunks = level.chunk_table[:, -level.schema.ndim :]
    lo, hi = np.array(level.root.bounds)
    if box is not None:
        lo, hi = np.maximum(lo, box.lo), np.minimum(hi, box.hi)
    shape = np.array(level.meta.chunk_shape)
    return (chunks * shape).clip(lo, hi), ((chunks + 1) * shape).clip(lo, hi)


def chunk_slack(level: LevelReader, magnitude: np.ndarray) -> np.ndarray:
    """Return how far outside its chunk or bin a vertex with coordinates of `magnitude` may lie.

    Writers round differently when they file it, some in the type of the positions.
    """
    dtype = level.dtype if level.dtype.kind == "f" else np.dtype(np.float64)
    shape = np.array(level.meta.chunk_shape)
    rounding = 4 * float(np.finfo(dtype).eps) * magnitude + _DECIMAL_ERROR * (magnitude + shape)
    return rounding + _quantising(level)


def _quantising(level: LevelReader) -> float:
    """Return how far Draco may have moved a vertex out of the chunk that it is filed in."""
    return max(level.meta.chunk_shape) / 16 if level.is_draco else 0.0
