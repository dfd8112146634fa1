"""Loops of the validator. Those that find rows return their count and the first one, or -1."""

import numpy as np

from zvkernels.jit import kernel


@kernel
def rows_outside(positions: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[int, int]:
    """Find the rows of `positions` (n, D) that are not in `[low, high]`. NaN is never in it."""
    count, first = 0, -1
    for row in range(len(positions)):
        inside = True
        for axis in range(len(low)):
            value = positions[row, axis]
            inside &= (value >= low[axis]) & (value <= high[axis])
        if not inside:
            first = row if count == 0 else first
            count += 1
    return count, first


@kernel
def rows_astray(
    positions: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    bins: np.ndarray,
    low: np.ndarray,
    size: np.ndarray,
    slack: np.ndarray,
) -> tuple[int, int]:
    """Find the rows that lie more than `slack` outside their bin.

    Bin b, of a C-order grid of `bins` boxes of `size` from `low`, holds `counts[b]` rows from row
    `starts[b]` on.
    """
    count, first = 0, -1
    corner = np.empty(len(bins))
    for number in range(len(starts)):
        if counts[number] == 0:
            continue
        rest = number
        for axis in range(len(bins) - 1, -1, -1):
            corner[axis] = low[axis] + rest % bins[axis] * size[axis]
            rest //= bins[axis]
        for row in range(starts[number], starts[number] + counts[number]):
            astray = False
            for axis in range(len(bins)):
                depth = positions[row, axis] - corner[axis]
                astray |= (depth < -slack[axis]) | (depth > size[axis] + slack[axis])
            if astray:
                first = row if count == 0 else first
                count += 1
    return count, first


@kernel
def rows_uncovered(
    is_range: np.ndarray, starts: np.ndarray, counts: np.ndarray, listed: np.ndarray, rows: int
) -> tuple[int, int]:
    """Find the rows below `rows` that no fragment names. `listed` holds the explicit ones' rows."""
    # Marking only the ends keeps the time linear, however much the ranges overlap.
    change = np.zeros(rows + 1, np.int32)
    for fragment in range(len(starts)):
        if is_range[fragment] and counts[fragment]:
            change[starts[fragment]] += 1
            change[starts[fragment] + counts[fragment]] -= 1
    for row in listed:
        change[row] += 1
        change[row + 1] -= 1
    count, first, depth = 0, -1, 0
    for row in range(rows):
        depth += change[row]
        if depth == 0:
            first = row if count == 0 else first
            count += 1
    return count, first
