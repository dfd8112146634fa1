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
def octree_depths(codes: np.ndarray, group: int) -> tuple[np.ndarray, np.ndarray]:
    """Return two uint8 depths for each of the ascending Morton `codes`.

    The first is the least depth at which the code is the first of its octant, or `DEPTH + 1` for
    a repeat: so the codes up to depth d are one for each occupied octant of that depth.
    The second is the depth of the smallest octant around it that holds `group` codes, or 0.
    """
    leading, crowded = np.zeros(len(codes), np.uint8), np.zeros(len(codes), np.uint8)
    for row in range(1, len(codes)):
        leading[row] = _shared_depth(codes[row - 1], codes[row]) + 1
    for first in range(len(codes) - group + 1):
        depth = _shared_depth(codes[first], codes[first + group - 1])
        for row in range(first, first + group):
            crowded[row] = max(crowded[row], depth)
    return leading, crowded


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
