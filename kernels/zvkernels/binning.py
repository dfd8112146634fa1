"""Coordinates on grids anchored at 0."""

import numpy as np

from zvkernels.jit import kernel


@kernel
def grid_coordinates(positions: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return floor(positions / shape), divided in float64, as int64 (n, D)."""
    out = np.empty(positions.shape, np.int64)
    for row in range(len(positions)):
        for axis in range(len(shape)):
            out[row, axis] = np.int64(np.floor(np.float64(positions[row, axis]) / shape[axis]))
    return out


@kernel
def count_outside(
    positions: np.ndarray, shape: np.ndarray, cells: np.ndarray, bounds: np.ndarray
) -> int:
    """Count the coordinates that are not in their int64 `cells` of `shape`, or not in `bounds`.

    `cells` has a row for each position, or one for all. `bounds` is (2, D), both ends included.
    """
    outside = 0
    step = 1 if len(cells) > 1 else 0
    for axis in range(len(shape)):
        side, low, high = shape[axis], bounds[0, axis], bounds[1, axis]
        for row in range(len(positions)):
            value = positions[row, axis]
            inside = np.floor(value / side) == cells[np.uint64(row * step), axis]
            outside += 1 - (inside & (value >= low) & (value <= high))
    return outside
