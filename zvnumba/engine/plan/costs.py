"""Choose the chunks of a point cloud by what they would cost.

Every chunk costs some time whatever it holds, and a heavy one costs more for each of its points.
A scan from the ground has both at any size, so the sum over the whole census decides. The times
are those of one core, in nanoseconds; only their ratios matter.
"""

from dataclasses import dataclass

import numpy as np

from zvnumba.engine.aggregate import groups

MOST_BINS = 1 << 18
MOST_WHOLE_ROWS = 3_000_000
"""A chunk with more points is heavy: one task would keep a core busy after the others are done."""

_JOB = 1e9
_POINT = 150
_HEAVY_POINT = 50
"""For passing through scratch."""
_POINT_PER_MILLION = 0.5
"""Other readers fetch a chunk whole, so a point costs more for every million beside it."""
_CELL = 50_000
"""A chunk has a cell of each array at level 0, and as a rule one at level 1."""
_BIN = 2
"""The fragment index lists empty bins too, and readers expand it."""
_WORTH = 0.97
"""Other chunks than the usual ones must bring the cost down to this share."""
_SQUARE = 0.002
"""Among about equal costs the shortest axis is doubled, which keeps chunks square."""


@dataclass(frozen=True)
class Chunking:
    """The occupied chunks of `shape`, and their `counts` of points."""

    shape: np.ndarray
    keys: np.ndarray
    counts: np.ndarray

    def doubled(self, axis: int) -> "Chunking":
        """Return the chunks that are twice as long on `axis`."""
        shifts = np.eye(len(self.shape), dtype=np.int64)[axis]
        joined, order, starts = groups.group(self.keys >> shifts)
        sums = np.add.reduceat(self.counts[order], starts[:-1], dtype=np.float64)
        return Chunking(self.shape * np.exp2(shifts, dtype=np.float64), joined, sums)


def cost(chunking: Chunking, side: np.ndarray, arrays: int) -> float:
    """Return the time of a job with these chunks, bins of `side`, and so many `arrays`."""
    counts = chunking.counts.astype(np.float64)
    chunk = 2 * arrays * _CELL + np.prod(chunking.shape / side) * _BIN
    points = _POINT * counts.sum() + _HEAVY_POINT * counts[counts > MOST_WHOLE_ROWS].sum()
    return float(_JOB + len(counts) * chunk + points + _POINT_PER_MILLION * (counts**2).sum() / 1e6)


def cheapest(
    patches: Chunking, usual: Chunking, side: np.ndarray, arrays: int, most_rows: float
) -> Chunking:
    """Return the `usual` chunks, or cheaper ones made of `patches`, of at most `most_rows`."""
    best, least = usual, _WORTH * cost(usual, side, arrays)
    if least < _JOB + _POINT * patches.counts.sum():
        return usual
    here = patches
    while 2 * np.prod(here.shape / side) <= MOST_BINS:
        candidates = []
        for axis in range(len(side)):
            longer = here.doubled(axis)
            if longer.counts.max() <= most_rows:
                price = cost(longer, side, arrays)
                slant = 1 + _SQUARE * np.log2(here.shape[axis] / side[axis])
                candidates.append((price * slant, price, longer))
        if not candidates:
            break
        _, price, here = min(candidates, key=lambda candidate: candidate[0])
        if price < least:
            best, least = here, price
    return best
