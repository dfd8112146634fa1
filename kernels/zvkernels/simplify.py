"""Rank the vertices of paths by how much of the shape they carry (Douglas and Peucker).

Path p is rows `offsets[p]:offsets[p + 1]`.
"""

import numpy as np

from zvkernels.jit import kernel

_LONG_STRETCH = 256
"""A longer stretch is not split near its ends, which would take quadratic time on a spiral."""
_GUARDED_STRETCHES = 250
"""Length is guarded down to stretches of this fraction of a path's vertices, so that a path of
pure noise still shrinks to a few hundred."""


@kernel
def _farthest(
    positions: np.ndarray, scales: np.ndarray, first: int, last: int, chord: np.ndarray
) -> tuple[int, float]:
    """Return where to split rows `first` to `last`, and how far they stray from their chord."""
    square = 0.0
    for axis in range(len(scales)):
        chord[axis] = (positions[last, axis] - positions[first, axis]) * scales[axis]
        square += chord[axis] ** 2
    inverse = 1 / square if square > 0 else 0.0
    margin = (last - first) // 8 if last - first > _LONG_STRETCH else 0
    split, at_split, greatest = (first + last) // 2, 0.0, 0.0
    for row in range(first + 1, last):
        along, away = 0.0, 0.0
        for axis in range(len(scales)):
            offset = (positions[np.uint64(row), axis] - positions[first, axis]) * scales[axis]
            along += offset * chord[axis]
            away += offset * offset
        share = min(max(along * inverse, 0.0), 1.0)
        away -= share * (2 * along - share * square)
        greatest = max(greatest, away)
        if away > at_split and first + margin <= row <= last - margin:
            split, at_split = row, away
    return split, np.sqrt(greatest)


@kernel
def _distance(positions: np.ndarray, a: int, b: int) -> float:
    square = 0.0
    for axis in range(positions.shape[1]):
        square += (positions[a, axis] - positions[b, axis]) ** 2
    return np.sqrt(square)


@kernel
def lifetimes(
    positions: np.ndarray, offsets: np.ndarray, scales: np.ndarray, finest: float, length: float
) -> np.ndarray:
    """Return for each of the float64 `positions` the tolerance at which it is no longer needed.

    The vertices that outlive a tolerance, which must be `finest` or more, include both ends. No
    other lies further than that from the path through them, with each axis times its `scales`.
    Each step between them has at least the share `length` of the length that it replaces.
    """
    out = np.zeros(len(positions))
    longest = 0
    for path in range(len(offsets) - 1):
        longest = max(longest, offsets[path + 1] - offsets[path])
    travelled, pending = np.zeros(longest), np.empty(longest, np.int64)
    chord = np.empty(len(scales))
    for path in range(len(offsets) - 1):
        start, stop = offsets[path], offsets[path + 1]
        if start == stop:
            continue
        for row in range(start + 1, stop):
            travelled[row - start] = travelled[row - start - 1] + _distance(positions, row - 1, row)
        out[start] = out[stop - 1] = np.inf
        # The stretch in hand runs from `first` to the last of the `pending` ends.
        first, pending[0], count = start, stop - 1, 1
        while count:
            last, lifetime = pending[count - 1], 0.0
            if last - first > 1:
                split, lifetime = _farthest(positions, scales, first, last, chord)
                course = travelled[last - start] - travelled[first - start]
                guarded = (last - first) * _GUARDED_STRETCHES >= stop - start
                if guarded and _distance(positions, first, last) < length * course:
                    lifetime = np.inf
            if lifetime > finest:
                out[split] = min(lifetime, out[first], out[last])
                pending[count] = split
                count += 1
            else:
                first = last
                count -= 1
    return out


@kernel
def sections(parents: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return as (offsets, rows) the paths from each `fixed` node of a forest up to the next.

    Roots, which have a negative parent, must be fixed, and so must every node that has not
    exactly one child. Paths with no node between their ends are left out.
    """
    offsets, rows = np.zeros(len(parents) + 1, np.int64), np.empty(3 * len(parents), np.int64)
    count = end = 0
    for bottom in range(len(parents)):
        node = parents[bottom]
        if fixed[bottom] and node >= 0 and not fixed[node]:
            rows[end] = bottom
            end += 1
            while not fixed[node]:
                rows[end] = node
                end += 1
                node = parents[node]
            rows[end] = node
            end += 1
            count += 1
            offsets[count] = end
    return offsets[: count + 1].copy(), rows[:end].copy()
