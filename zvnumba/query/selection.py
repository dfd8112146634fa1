"""What a query asks for: a half-open box, and columns by name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zvkernels.boxes import rows_in_box
from zvnumba.errors import OptionError
from zvnumba.format.metadata import Root
from zvnumba.format.ragged import plain
from zvnumba.format.schema import Column
from zvnumba.store.read.reader import LevelReader

Corners = tuple[ArrayLike, ArrayLike]
"""(lo, hi), each with one number per axis."""


@dataclass(frozen=True)
class Box:
    """The positions with `lo <= p < hi` on every axis; both corners are float64."""

    lo: np.ndarray
    hi: np.ndarray

    def rows(self, positions: np.ndarray, *, compiled: bool = False) -> np.ndarray:
        """Return the ascending rows inside.

        Loading Numba takes longer than most box queries, so only those that run other kernels
        anyway ask for the `compiled` filter.
        """
        if compiled and positions.dtype in (np.float32, np.float64):
            out = np.empty(len(positions), np.int64)
            return out[: rows_in_box(plain(positions, positions.dtype), self.lo, self.hi, out)]
        inside = np.ones(len(positions), bool)
        for values, lo, hi in zip(positions.T, self.lo, self.hi, strict=True):
            inside &= values >= lo
            inside &= values < hi
        return np.flatnonzero(inside)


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
        everything = np.ones(len(level.chunks), bool)
        return everything, everything
    chunks = level.chunk_table[:, -level.schema.ndim :]
    shape = np.array(level.meta.chunk_shape)
    lo, hi = box.lo, box.hi
    below_lo, below_hi = np.nextafter(lo, -np.inf), np.nextafter(hi, -np.inf)
    # Quantising may have moved a vertex out of the chunk that it is filed in.
    slack = shape.max() / 16 if level.is_draco else 0.0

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


def expected_vertices(level: LevelReader, box: Box | None) -> float:
    """Estimate the vertices in a box from metadata, as if all chunks were evenly filled."""
    if box is None or not level.chunks:
        return level.meta.vertex_count
    touched = chunks_in_box(level, box)[0]
    whole, cut = (np.subtract(*chunk_corners(level, b)[::-1])[touched] for b in (None, box))
    shares = np.divide(cut, whole, out=np.ones_like(cut), where=whole > 0).prod(axis=1)
    return float(level.meta.vertex_count * shares.sum() / len(level.chunks))


def level_within(levels: Sequence[LevelReader], most: int, bbox: Corners | None) -> LevelReader:
    """Return the first of `levels` with about `most` vertices in the box or fewer, or the last."""
    for level in levels:
        if expected_vertices(level, make_box(level, bbox)) <= most:
            return level
    return levels[-1]


def offset_notes(root: Root) -> list[str]:
    """Return a warning if positions are not world positions."""
    if not any(root.coordinate_offset or ()):
        return []
    offset = list(root.coordinate_offset or ())
    return [f"Positions are as stored; add the store's coordinate offset {offset} for the world."]


def choose_columns(columns: Sequence[Column], names: Sequence[str] | None) -> tuple[Column, ...]:
    """Return the named columns in the order asked for; None is all of them."""
    if names is None:
        return tuple(columns)
    by_name = {column.name: column for column in columns}
    wanted = dict.fromkeys([names] if isinstance(names, str) else names)
    for name in wanted:
        if name not in by_name:
            raise OptionError(
                f"There is no attribute {name!r}; this level has {', '.join(by_name) or 'none'}."
            )
    return tuple(by_name[name] for name in wanted)
