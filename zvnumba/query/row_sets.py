"""Some rows of a chunk, held as the ranges to decode and the entries to take from those."""

from dataclasses import dataclass

import numpy as np

from zvnumba.buffers import reuse
from zvnumba.format.ragged import offsets_of, spans
from zvnumba.store.backends.spans import Fetched
from zvnumba.store.read.rows import CellRows

RowRanges = list[tuple[int, int]]
"""Ascending (start, stop)."""

_GAP_ROWS = 1024
"""Decoding this many rows in vain costs less than another range."""
_SPARSE = 4
"""Ranges are trimmed once fewer than one of their rows in this many is taken."""


def join_ranges(starts: np.ndarray, stops: np.ndarray) -> RowRanges:
    """Return ascending ranges with the short gaps between them closed."""
    if not len(starts):
        return []
    apart = starts[1:] - stops[:-1] > _GAP_ROWS
    firsts, lasts = starts[np.append(True, apart)], stops[np.append(apart, True)]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))


def split_ranges(ranges: RowRanges, most: int) -> list[RowRanges]:
    """Cut `ranges`, in order, into lists of about equal size and at most `most` rows."""
    total = sum(stop - start for start, stop in ranges)
    if not total:
        return []
    size = -(-total // -(-total // most))
    parts: list[RowRanges] = []
    room = 0
    for start, stop in ranges:
        while start < stop:
            if not room:
                parts.append([])
                room = size
            taken = min(room, stop - start)
            parts[-1].append((start, start + taken))
            start, room = start + taken, room - taken
    return parts


@dataclass(frozen=True, eq=False)
class RowSet:
    """The entries `taken` (None: all) of the rows in `ranges`, laid end to end."""

    ranges: RowRanges
    taken: np.ndarray | None = None

    @classmethod
    def of(cls, rows: np.ndarray) -> "RowSet":
        """Return `rows`, which may be in any order and may repeat."""
        if not len(rows):
            return cls([])
        start = int(rows.min())
        return cls([(start, int(rows.max()) + 1)], rows - start)

    @property
    def decoded(self) -> int:
        """The number of rows in the ranges."""
        return sum(stop - start for start, stop in self.ranges)

    def __len__(self) -> int:
        return self.decoded if self.taken is None else len(self.taken)

    def numbers(self) -> np.ndarray:
        """Return the rows as numbers within the chunk."""
        starts, stops = np.array(self.ranges, np.int64).reshape(-1, 2).T
        if self.taken is None:
            return spans(starts, stops - starts)
        offsets = offsets_of(stops - starts)
        shifts = starts - offsets[:-1]
        return self.taken + shifts[np.searchsorted(offsets, self.taken, "right") - 1]

    def narrowed(self, entries: np.ndarray) -> "RowSet":
        """Return some of the rows, given by their ascending places among them."""
        if not len(entries):
            return RowSet([])
        rows = RowSet(self.ranges, entries if self.taken is None else self.taken[entries])
        is_sparse = len(rows) * _SPARSE < rows.decoded and rows.decoded > _GAP_ROWS
        return rows._trimmed() if is_sparse else rows

    def _trimmed(self) -> "RowSet":
        numbers = self.numbers()
        if (numbers[1:] <= numbers[:-1]).any():
            return RowSet.of(numbers)
        ranges = join_ranges(numbers, numbers + 1)
        starts, stops = np.array(ranges).T
        shifts = starts - offsets_of(stops - starts)[:-1]
        return RowSet(ranges, numbers - shifts[np.searchsorted(starts, numbers, "right") - 1])

    def read_into(self, cell: CellRows, out: np.ndarray, fetched: Fetched | None) -> None:
        """Fill the C-contiguous `out` with these rows of `cell`."""
        if self.taken is None:
            cell.read_ranges(self.ranges, out, fetched)
            return
        decoded = reuse("query.rows", (self.decoded, *out.shape[1:]), out.dtype)
        cell.read_ranges(self.ranges, decoded, fetched)
        np.take(decoded, self.taken, axis=0, out=out, mode="clip")
