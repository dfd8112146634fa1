"""Narrow chunks of plain points to the rows that a selection can reach, by their fragment index.

Only at level 0 of a point cloud without objects is fragment number f known to be bin number f.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from zvnumba.format import fragments
from zvnumba.format.ragged import as_bytes
from zvnumba.query.boxes import chunk_slack
from zvnumba.query.row_sets import RowRanges, join_ranges
from zvnumba.query.selection import Selection
from zvnumba.store.backends.spans import Fetched
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.windows import Window

_WORTH_IT = 20_000
"""Fewer rows than this are decoded faster than they are looked up."""
_ENTRY_BYTES = 16
_ENTRIES_AT_ONCE = 1 << 18


def has_bins(level: LevelReader) -> bool:
    """Say whether fragment number f of a chunk, if it has one for every bin, is bin number f."""
    schema, meta = level.schema, level.meta
    plain = schema.geometry == "point_cloud" and not schema.has_objects and not level.is_draco
    # Format 0.7 has no way to promise that fragments tile, but its writers file points alike.
    tiles = meta.fragments_tile or level.folder.has_blobs
    return bool(plain and meta.index == 0 and tiles and level.root.base_bin_shape)


def reachable_rows(
    selection: Selection, slots: Sequence[int], counts: Sequence[int]
) -> list[RowRanges]:
    """Return, for each chunk of `counts` rows, ranges outside which no vertex is selected."""
    level = selection.level
    ranges = [[(0, count)] for count in counts]
    if selection.reach is None or not has_bins(level):
        return ranges
    large = [at for at, count in enumerate(counts) if count >= _WORTH_IT]
    cut = {at: bins for at in large if (bins := _ChunkBins(selection, slots[at])).is_cut}
    if not cut:
        return ranges
    windows = level.cells("vertex_fragments").windows([bins.chunk for bins in cut.values()])
    opened = list(zip(cut, cut.values(), windows, strict=True))
    fetched = None
    if not level.backend.is_local:
        spans = (span for _, bins, window in opened for span in window.spans(bins.index_bytes))
        fetched = Fetched(level.backend, spans)
    for at, bins, window in opened:
        if (found := bins.rows(window, fetched, counts[at])) is not None:
            ranges[at] = found
    return ranges


class _ChunkBins:
    """The bins of one chunk from `low` to `high`, both included, that the selection's reach has."""

    def __init__(self, selection: Selection, slot: int) -> None:
        level, reach = selection.level, selection.reach
        assert reach is not None
        self._selection, self.chunk = selection, level.chunks[slot]
        self._size = np.array(level.root.bin_shape)
        chunk_shape = np.array(level.meta.chunk_shape)
        per_axis = np.round(chunk_shape / self._size)
        self._shape = tuple(map(int, per_axis))
        self._corner = np.array(self.chunk[-level.schema.ndim :]) * chunk_shape
        slack = chunk_slack(level, abs(self._corner) + chunk_shape)
        with np.errstate(over="ignore"):
            ends = np.floor(([reach.lo - slack, reach.hi + slack] - self._corner) / self._size)
        self._low, self._high = ends.clip(0, per_axis - 1).astype(np.int64)
        self.is_cut = bool(selection.regions or (self._high - self._low + 1 < per_axis).any())
        self._total = prod(self._shape)
        self._first, self._last = self._number(self._low), self._number(self._high)

    def _number(self, coordinates: np.ndarray) -> int:
        number = 0
        for at, size in zip(coordinates.tolist(), self._shape, strict=True):
            number = number * size + at
        return number

    def _entry_bytes(self, first: int, stop: int) -> tuple[int, int]:
        table = fragments.table_start(self._total)
        return table + _ENTRY_BYTES * first, table + _ENTRY_BYTES * stop

    @property
    def index_bytes(self) -> list[tuple[int, int]]:
        """The ranges of the fragment index that `rows` reads."""
        return [(0, fragments.HEADER.size), self._entry_bytes(self._first, self._last + 1)]

    def rows(self, index: Window, fetched: Fetched | None, count: int) -> RowRanges | None:
        """Return the rows of the bins in reach; None if the index does not list every bin."""
        if not self._lists_every_bin(index, fetched):
            return None
        parts = [np.empty((0, 2), np.int64)]
        for first in range(self._first, self._last + 1, _ENTRIES_AT_ONCE):
            table = np.empty((min(_ENTRIES_AT_ONCE, self._last + 1 - first), 2), np.int64)
            wanted = self._entry_bytes(first, first + len(table))
            index.read_ranges([wanted], as_bytes(table), fetched)
            # An empty bin of another writer may start anywhere.
            filled = np.flatnonzero(table[:, 1])
            parts.append(table[filled[self._in_reach(first + filled)]])
        starts, counts = np.concatenate(parts).T
        stops = starts + counts
        in_order = (starts >= np.append(0, stops[:-1])).all() and (stops > starts).all()
        return join_ranges(starts, stops) if in_order and (stops <= count).all() else None

    def _lists_every_bin(self, index: Window, fetched: Fetched | None) -> bool:
        if index.size != fragments.ranges_size(self._total):
            return False
        header = np.empty(fragments.HEADER.size, np.uint8)
        index.read_ranges([(0, len(header))], header, fetched)
        expected = (fragments.MAGIC, fragments.VERSION, 0, self._total, self._total)
        return fragments.HEADER.unpack(header.data) == expected

    def _in_reach(self, numbers: np.ndarray) -> np.ndarray:
        """Return the places of those bins among `numbers` that may hold a selected vertex."""
        bins = np.column_stack(np.unravel_index(numbers, self._shape))
        places = np.flatnonzero(((bins >= self._low) & (bins <= self._high)).all(axis=1))
        if not self._selection.regions:
            return places
        lo = self._corner + bins[places] * self._size
        return places[self._selection.meets(lo, lo + self._size)]
