"""Find where in a chunk the vertices of a box lie, and read those rows alone.

However large a chunk is, no more than a few blocks of it are in memory at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, prod

import numpy as np

from zvnumba.format.ragged import spans
from zvnumba.format.schema import Column
from zvnumba.query.boxes import Box
from zvnumba.query.row_sets import RowSet
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.rows import CellRows

_USEFUL_BINS = range(512, (1 << 22) + 1)  # Fewer bins say too little, and more fill the memory.
_RUN_ROWS = 1 << 12
_SCAN_ROWS = 1 << 18
_SAMPLE_ROWS = 1 << 14
_FINE_STEPS = 1 << 20  # Along each side of a chunk, the places where it may be cut if not by bins.
_GAP_BYTES = 1 << 19  # About a compressed block: it is cheaper to read across a smaller gap.
_SPAN_BYTES = 1 << 24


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
    """Only at level 0 of a point cloud without objects is fragment number f bin number f."""
    schema, meta = level.schema, level.meta
    unit = np.array(level.root.bin_shape)
    per_axis = np.round(np.divide(meta.chunk_shape, unit)).astype(np.int64)
    total = prod(per_axis.tolist())
    plain = schema.geometry == "point_cloud" and not schema.has_objects and not level.is_draco
    if not (plain and meta.index == 0 and meta.fragments_tile and total in _USEFUL_BINS):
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


def piece_of_runs(starts: np.ndarray, counts: np.ndarray, piece: int, pieces: int) -> np.ndarray:
    """Return the rows of one of `pieces` equal parts of the runs, laid end to end."""
    ends = np.cumsum(counts)
    total = int(counts.sum())
    first, stop = total * piece // pieces, total * (piece + 1) // pieces
    begins = ends - counts
    low, high = begins.clip(first, stop), ends.clip(first, stop)
    return spans(starts + low - begins, high - low)


def rows_in_box(cell: CellRows, rows: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the ascending `rows` that lie in the box, and their positions."""
    positions = read_rows(cell, rows)
    kept = box.rows(positions, compiled=True)
    if len(kept) == len(rows):
        return rows, positions
    return rows[kept], positions.take(kept, axis=0)


def read_rows(cell: CellRows, rows: np.ndarray) -> np.ndarray:
    """Return the ascending `rows` of a cell, without decoding the long gaps between them."""
    model = cell.read(0, 0)
    out = np.empty((len(rows), *model.shape[1:]), model.dtype)
    row_bytes = max(prod(model.shape[1:]) * model.itemsize, 1)
    far = np.diff(rows) * row_bytes > _GAP_BYTES
    next_span = np.diff(rows * row_bytes // _SPAN_BYTES) > 0
    cuts = np.flatnonzero(far | next_span) + 1
    for start, stop in pairwise([0, *cuts.tolist(), len(rows)]):
        RowSet.of(rows[start:stop]).read_into(cell, out[start:stop], None)
    return out


def read_attributes(
    level: LevelReader, slot: int, total: int, rows: np.ndarray, columns: Sequence[Column]
) -> dict[str, np.ndarray]:
    """Return attributes of the ascending `rows` of a chunk that has `total` vertices."""
    chunk = level.chunks[slot]
    return {c.name: read_rows(level.rows(chunk, c.name, total), rows) for c in columns}
