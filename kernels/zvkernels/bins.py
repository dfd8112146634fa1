"""Sort the rows of many chunks by bin, at a cost that follows their occupied bins.

Chunk c has the rows `offsets[c]:offsets[c + 1]`. Its occupied bins are `firsts[c]:firsts[c + 1]`
in a list over all chunks, and bin b of that list has the sorted rows `starts[b]:starts[b + 1]`.
"""

import numpy as np

from zvkernels.jit import kernel
from zvkernels.sorting import order_rows

_SCANNED_SHARE = 32
"""If more than one bin in this many is occupied, looking at all is quicker than sorting them."""


@kernel
def sort_bins(
    numbers: np.ndarray,
    offsets: np.ndarray,
    table: np.ndarray,
    order: np.ndarray,
    firsts: np.ndarray,
    occupied: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Put into `order` the rows of each chunk, stably sorted by their int32 bin `numbers`.

    `occupied` gets the numbers of the listed bins. It and `starts` need room for one more than
    there can be. `table` is int32, has an entry for each bin of a chunk, and is and stays zero.
    """
    end = 0
    for chunk in range(len(offsets) - 1):
        first, low, high = end, np.uint64(offsets[chunk]), np.uint64(offsets[chunk + 1])
        firsts[chunk] = first
        for row in range(low, high):
            number = np.uint64(numbers[row])
            seen = table[number]
            table[number] = seen + 1
            if not seen:
                occupied[np.uint64(end)] = number
                end += 1
        if (end - first) * _SCANNED_SHARE > len(table):
            at = first
            for candidate in range(len(table)):
                occupied[np.uint64(at)] = candidate
                at += table[candidate] > 0
        else:
            found = np.empty((end - first, 1), np.int64)
            for at in range(len(found)):
                found[at, 0] = occupied[first + at]
            ranks = order_rows(found)
            for at in range(len(found)):
                occupied[first + at] = found[ranks[at], 0]
        before = 0
        for at in range(first, end):
            starts[at] = offsets[chunk] + before
            table[occupied[at]], before = before, before + table[occupied[at]]
        for row in range(low, high):
            number = np.uint64(numbers[row])
            order[low + np.uint64(table[number])] = row
            table[number] += 1
        for at in range(first, end):
            table[occupied[at]] = 0
    firsts[len(offsets) - 1] = end
    starts[end] = offsets[len(offsets) - 1]


@kernel
def bin_keys(
    chunks: np.ndarray, firsts: np.ndarray, occupied: np.ndarray, bins: np.ndarray
) -> np.ndarray:
    """Return, as (m, 2 D), the coordinates of each listed bin's chunk and then its own.

    `occupied` are numbers in C order, in chunks of `bins` bins per axis.
    """
    ndim = len(bins)
    keys = np.empty((firsts[len(chunks)], 2 * ndim), np.int64)
    for chunk in range(len(chunks)):
        for at in range(firsts[chunk], firsts[chunk + 1]):
            rest = np.uint32(occupied[at])
            for axis in range(ndim - 1, -1, -1):
                above = np.uint32(rest // np.uint32(bins[axis]))
                keys[at, axis] = chunks[chunk, axis]
                keys[at, ndim + axis] = (chunks[chunk, axis] - above) * bins[axis] + np.int64(rest)
                rest = above
    return keys


@kernel
def spread_starts(occupied: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the first row of every bin of one chunk, and then its count of rows."""
    number = 0
    for at in range(len(occupied)):
        while number <= occupied[at]:
            out[np.uint64(number)] = starts[at] - starts[0]
            number += 1
    for rest in range(number, len(out)):
        out[np.uint64(rest)] = starts[len(occupied)] - starts[0]
