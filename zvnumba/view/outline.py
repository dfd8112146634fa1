"""Find a few points around a store's data, to which the page fits its view of everything."""

from itertools import product

import numpy as np

from zvnumba.preview.camera import without_strays
from zvnumba.view.tree import Tree

_DIRECTIONS = np.array(list(product(range(-2, 3), repeat=3)), np.float64)
_MOST_POINTS = 10_000
_FEWEST_POINTS = 100


def outline(tree: Tree) -> np.ndarray:
    """Return (n, 3) display coordinates: the outermost of the coarsest level, without strays.

    Where a sample of that level says too little, they are the corners of the store's bounds.
    """
    level = tree.coarsest
    positions = tree.sample(level.meta.index, ()).positions.astype(np.float64)
    positions = positions[np.isfinite(positions).all(axis=1)]
    if len(positions) < max(level.meta.vertex_count / 2, _FEWEST_POINTS):
        return np.array(list(product(*tree.space.display(tree.bounds))))
    low, high = without_strays(positions, tree.space.scale)
    near = positions[((positions >= low) & (positions <= high)).all(axis=1)]
    points = tree.space.display(near[:: len(near) // _MOST_POINTS + 1]).T
    in_cube = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    return points[np.unique((_DIRECTIONS @ in_cube.T).argmax(axis=1))]
