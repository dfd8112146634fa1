"""The lots by which one vertex of a group is drawn: the least lot wins.

A lot is a hash of the seed and the position, so it does not depend on how the vertices were
ordered or shared out, and the winner of a large bin is the winner of one of its small ones.
Vertices that share a position are told apart by their number among those copies, so every vertex
has the same chance.
"""

import numpy as np

from zvkernels.draws import hash_rows, separate_copies
from zvnumba.format.ragged import plain

_LOTS = 2.0**64
_GREATEST = np.nextafter(_LOTS, 0)


def of_positions(positions: np.ndarray, seed: int) -> np.ndarray:
    """Return the lot of the first copy of each position, given in the type that is stored."""
    return hash_rows(plain(positions, positions.dtype).view(f"u{positions.itemsize}"), seed)


def of_vertices(
    positions: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    seed: int,
    first_copies: int | np.ndarray = 0,
) -> np.ndarray:
    """Return the lot of each vertex. Group g is rows `order[starts[g]:starts[g + 1]]`.

    Where copies of a position may also lie in a group of another call, `first_copies` gives the
    number from which each group counts its own, so that no two have the same.
    """
    lots = of_positions(positions, seed)
    separate_copies(lots, order, starts, np.full(len(starts) - 1, first_copies, np.int64))
    return lots


def of_numbers(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Return the lots of vertices or links that have these distinct `numbers`."""
    return hash_rows(numbers.astype(np.uint64).reshape(-1, 1), seed)


def of_coarse_vertices(positions: np.ndarray, counts: np.ndarray, seed: int) -> np.ndarray:
    """Return new lots for stored vertices that stand for `counts` others.

    Each is distributed as the least of so many lots, so its chance to win follows its count.
    """
    words = np.column_stack([of_positions(positions, seed), counts.astype(np.uint64)])
    uniform = (hash_rows(words, seed) >> np.uint64(11)) * 2.0**-53
    least = -np.expm1(np.log1p(-uniform) / counts)
    return np.minimum(least * _LOTS, _GREATEST).astype(np.uint64)
