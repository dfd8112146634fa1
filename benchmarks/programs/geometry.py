"""Synthetic streamlines and a synthetic mesh."""

from math import isqrt
from pathlib import Path

import numpy as np

_LINE_VERTICES = 100
_BATCH_LINES = 5000
_HEADER_BYTES = 128


def make_streamlines(target: Path, vertices: int) -> None:
    """Write a TCK file of gently bending paths, in 0.5 mm steps, in a brain-sized volume."""
    random, lines = np.random.default_rng(0), vertices // _LINE_VERTICES
    header = f"mrtrix tracks\ncount: {lines}\ndatatype: Float32LE\nfile: . {_HEADER_BYTES}\nEND\n"
    with target.open("wb") as file:
        file.write(header.encode().ljust(_HEADER_BYTES, b"\0"))
        for first in range(0, lines, _BATCH_LINES):
            count = min(_BATCH_LINES, lines - first)
            turns = 0.08 * random.standard_normal((count, _LINE_VERTICES + 1, 3), np.float32)
            steps = turns.cumsum(axis=1) + random.standard_normal((count, 1, 3), np.float32)
            steps *= 0.5 / np.linalg.norm(steps, axis=2, keepdims=True)
            paths = steps.cumsum(axis=1) + random.uniform(-50, 50, (count, 1, 3))
            paths[:, -1] = np.nan
            file.write(paths.astype("<f4").tobytes())
        file.write(np.full(3, np.inf, "<f4").tobytes())


def make_mesh(target: Path, faces: int) -> None:
    """Write the `vertices` and `faces` of a rough, hilly sheet."""
    side = isqrt(faces // 2) + 2
    x, y = np.divmod(np.arange(side * side), side)
    vertices = np.stack([x, y, 40 * np.sin(x / 90) * np.cos(y / 130)], axis=1)
    vertices += np.random.default_rng(0).uniform(-0.3, 0.3, vertices.shape)
    corners = np.flatnonzero((x < side - 1) & (y < side - 1))
    triangles = (corners[:, None] + [0, side, 1, 1, side, side + 1]).reshape(-1, 3)
    np.savez(target, vertices=vertices.astype(np.float32), faces=triangles[:faces])
