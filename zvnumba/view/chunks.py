"""Find where in a chunk the vertices of a box lie, so that a tile reads those rows alone.

However large a chunk is, no more than a few blocks of it are in memory at once.
"""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from zvnumba.format.ragged import offsets_of, spans
from zvnumba.query.bins import has_bins
from zvnumba.query.boxes import Box
from zvnumba.query.row_sets import RowSet, join_ranges
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.rows import CellRows

_USEFUL_BINS = range(512, (1 << 22) + 1)  # Fewer bins say too little, and more fill the memory.
_RUN_ROWS = 1 << 12
_SCAN_ROWS = 1 << 18
_SAMPLE_ROWS = 1 << 14
_FINE_STEPS = 1 << 20  # Along each side of a chunk, the places where it may be cut if not by bins.


@dataclass(frozen=True)
class Census:
    """How a chunk's vertices are spread: `weights` of them at the `keys` of a grid of `unit`."""

    keys: np.ndarray
    weights: np.ndarray
    unit: np.ndarray

    def within(self, box: Box, other_axes: list[int]) -> np.ndarray:
        """Return the entries whose middle is in the box; on `other_axes`, any part of them."""
        inside = np.ones(len(self.keys), bool)
        for axis, unit in enumerate(self.unit):
            middles = (self.keys[:, axis] + 0.5) * unit
            reach = unit / 2 if axis in other_axes else 0
            inside &= (middles >= box.lo[axis] - reach) & (middles < box.hi[axis] + reach)
        return np.flatnonzero(inside)


@dataclass(frozen=True)
class ChunkMap:
    """A chunk's rows as runs: run r has `counts[r]` rows from `starts[r]` on.

    Either the runs are the bins of the census, or `corners` (runs, 2, D) bound each of them.
    """

    census: Census
    starts: np.ndarray
    counts: np.ndarray
    corners: np.ndarray | None = None

    def runs_near(self, box: Box, other_axes: list[int]) -> np.ndarray:
        """Return the bins that belong to a box, or the runs that may hold a vertex of it."""
        if self.corners is None:
            return self.census.within(box, other_axes)
        touching = (self.corners[:, 1] >= box.lo) & (self.corners[:, 0] < box.hi)
        return np.flatnonzero(touching.all(axis=1))


def map_chunk(level: LevelReader, slot: int) -> ChunkMap:
    """Map a chunk by its index of bins or, if it has none, by one pass over its positions."""
    cell = level.rows(level.chunks[slot])
    return _map_bins(level, slot, cell.count) or _map_positions(level, cell)


def _map_bins(level: LevelReader, slot: int, count: int) -> ChunkMap | None:
    schema = level.schema
    unit = np.array(level.root.bin_shape)
    per_axis = np.round(np.divide(level.meta.chunk_shape, unit)).astype(np.int64)
    total = prod(per_axis.tolist())
    if not has_bins(level) or total not in _USEFUL_BINS:
        return None
    chunk = level.chunks[slot]
    index = level.fragments(chunk, count)
    occupied = np.flatnonzero(index.counts)
    starts, counts = index.starts[occupied], index.counts[occupied]
    in_order = np.array_equal(starts, np.cumsum(counts) - counts) and counts.sum() == count
    if len(index) != total or not index.is_range.all() or not in_order:
        return None
    keys = np.array(np.unravel_index(occupied, per_axis.tolist())).T
    keys += per_axis * chunk[-schema.ndim :]
    return ChunkMap(Census(keys, counts, unit), starts, counts)


def _map_positions(level: LevelReader, cell: CellRows) -> ChunkMap:
    ndim, stride = level.schema.ndim, max(ceil(cell.count / _SAMPLE_ROWS), 1)
    corners, sample = [np.empty((0, 2, ndim))], [np.empty((0, ndim))]
    for start in range(0, cell.count, _SCAN_ROWS):
        positions = cell.read(start, min(start + _SCAN_ROWS, cell.count))
        firsts = np.arange(0, len(positions), _RUN_ROWS)
        ends = [end.reduceat(positions, firsts) for end in (np.fmin, np.fmax)]
        corners.append(np.stack(ends, axis=1))
        sample.append(positions[-start % stride :: stride].astype(np.float64))
    starts = np.arange(0, cell.count, _RUN_ROWS)
    unit = np.array(level.meta.chunk_shape) / _FINE_STEPS
    places = np.floor(np.concatenate(sample) / unit)
    keys = places[(np.abs(places) < 2**62).all(axis=1)].astype(np.int64)
    census = Census(keys, np.full(len(keys), stride), unit)
    return ChunkMap(census, starts, np.diff(starts, append=cell.count), np.concatenate(corners))


def piece_of_runs(starts: np.ndarray, counts: np.ndarray, piece: int, pieces: int) -> RowSet:
    """Return the rows of one of `pieces` equal parts of the ascending runs, laid end to end."""
    offsets = offsets_of(counts)
    total = int(offsets[-1])
    first, stop = total * piece // pieces, total * (piece + 1) // pieces
    low, high = offsets[:-1].clip(first, stop), offsets[1:].clip(first, stop)
    kept = high > low
    return row_set((starts + low - offsets[:-1])[kept], (high - low)[kept])


def row_set(starts: np.ndarray, counts: np.ndarray) -> RowSet:
    """Return ascending runs of rows, so that the long gaps between them are not decoded."""
    whole = RowSet(join_ranges(starts, starts + counts))
    if whole.decoded == counts.sum():
        return whole
    firsts, stops = np.array(whole.ranges).T
    skipped = firsts - offsets_of(stops - firsts)[:-1]
    places = starts - skipped[np.searchsorted(firsts, starts, "right") - 1]
    return RowSet(whole.ranges, spans(places, counts))
