"""A small tractogram and a small mesh, each as a function that writes it with a pyramid."""

from functools import partial

import numpy as np

import zvnumba as zn

_GRID = {"chunk_shape": 16, "bin_shape": 1, "ratios": [2, 4]}


def _streamlines():
    steps = np.random.default_rng(0).uniform(0, 1, (60, 30, 3)) * (1, 1, 0.2)
    lines = list(steps.cumsum(axis=1) + np.linspace(0, 10, 60)[:, None, None] * (1, 0, 0))
    return partial(
        zn.write_polylines, polylines=lines, geometry="streamline", sparsity=0.5, **_GRID
    )


def _mesh():
    x, y = np.divmod(np.arange(40 * 40), 40)
    corners = np.flatnonzero((x < 39) & (y < 39))
    faces = np.add.outer(corners, [0, 40, 1, 1, 40, 41]).reshape(-1, 3)
    positions = np.column_stack([x * 0.7, y * 0.7, 2 + np.sin(x / 5)])
    return partial(zn.write_mesh, positions=positions, faces=faces, cross_level="explicit", **_GRID)


WRITERS = {"streamlines": _streamlines(), "mesh": _mesh()}
