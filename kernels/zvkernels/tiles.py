"""Order a tile's points from coarse to fine, and find the boxes that positions lie in."""

import numpy as np

from zvkernels.jit import kernel

DEPTH = 21
"""The depth of the octree: three coordinates of so many bits fit one integer."""


@kernel
def _spread_bits(value: int) -> int:
    """Put two zeros in front of each of the low 21 bits."""
    value = (value | value << 32) & 0x1F00000000FFFF
    value = (value | value << 16) & 0x1F0000FF0000FF
    value = (value | value << 8) & 0x100F00F00F00F00F
    value = (value | value << 4) & 0x10C30C30C30C30C3
    return (value | value << 2) & 0x1249249249249249


@kernel
def morton_codes(coordinates: np.ndarray, shift: int) -> np.ndarray:
    """Interleave the bits of int32 `coordinates` (n, 3), each below `2 ** (DEPTH + shift)`."""
    codes = np.empty(len(coordinates), np.int64)
    for row in range(len(codes)):
        code = 0
        for axis in range(3):
            code |= _spread_bits(np.int64(coordinates[row, axis] >> shift)) << (2 - axis)
        codes[row] = code
    return codes


@kernel
def _shared_depth(first: int, second: int) -> int:
    """Return the depth of the smallest octant that holds both codes."""
    depth, differing = DEPTH, first ^ second
    while differing:
        depth, differing = depth - 1, differing >> 3
    return depth


@kernel
def leading_depths(codes: np.ndarray) -> np.ndarray:
    """Return, as uint8, the least depth at which each of the ascending `codes` leads its octant.

    So the codes up to depth d are one for each occupied octant of that depth. A code that repeats
    the one before gets `DEPTH + 1`.
    """
    depths = np.zeros(len(codes), np.uint8)
    for row in range(1, len(codes)):
        depths[row] = _shared_depth(codes[row - 1], codes[row]) + 1
    return depths


@kernel
def point_gaps(leading: np.ndarray, group: int) -> np.ndarray:
    """Estimate the distance between neighbours at each point, in sides of the whole octree.

    It is the side of the smallest octant around the point that holds `group` points (or else of
    the whole octree) over the root of their number, as if they lay on a surface.
    """
    gaps = np.full(len(leading), 1 / np.sqrt(max(len(leading), 1)), np.float32)
    for depth in range(1, DEPTH + 1):
        first, found = 0, False
        for stop in range(1, len(leading) + 1):
            if stop == len(leading) or leading[stop] <= depth:
                if stop - first >= group:
                    gaps[first:stop] = 0.5**depth / np.sqrt(stop - first)
                    found = True
                first = stop
        if not found:
            break
    return gaps


@kernel
def first_box(positions: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Return, for each position, the first half-open box that holds it, or -1. All are float64."""
    found = np.full(len(positions), -1, np.int64)
    for row in range(len(positions)):
        for box in range(len(lows)):
            axis = 0
            while (
                axis < lows.shape[1] and lows[box, axis] <= positions[row, axis] < highs[box, axis]
            ):
                axis += 1
            if axis == lows.shape[1]:
                found[row] = box
                break
    return found
