"""Jobs done through zvnumba's Python interface."""

from pathlib import Path
from typing import Any

import numpy as np

import zvnumba as zn
from benchmarks.programs import timed, timed_read
from zvnumba.api.handle import open_reader


def read_points(store: Path, query: dict[str, Any]) -> dict[str, Any]:
    read_points = zn.read_points

    def read() -> tuple[np.ndarray, dict[str, np.ndarray]]:
        found = read_points(store, bbox=query.get("box"))
        return found.positions, found.attributes

    return timed_read(read)


def read_box(store: Path, query: dict[str, Any]) -> dict[str, Any]:
    """Read a box from an open store, with all attributes unless the query names some."""
    opened, read_points = zn.open_store(store), zn.read_points

    def read() -> tuple[np.ndarray, dict[str, np.ndarray]]:
        found = read_points(opened, bbox=query["box"], attributes=query.get("attributes"))
        return found.positions, found.attributes

    return timed_read(read)


def iterate(store: Path) -> dict[str, int]:
    """Go through level 0 with all its attributes, and say how large its heaviest chunk is."""
    opened = zn.open_store(store)
    points = sum(map(len, opened.iter_chunks()))
    level = open_reader(opened).level(0)
    row = level.schema.ndim * level.dtype.itemsize + sum(c.row_bytes for c in level.schema.columns)
    return {"points": points, "heaviest_bytes": row * int(level.counts(level.chunks).max())}


def write_mesh(store: Path, source: Path) -> dict[str, float]:
    mesh, write_mesh = dict(np.load(source)), zn.write_mesh
    return {"first_call": timed(lambda: write_mesh(store, mesh["vertices"], mesh["faces"]))[0]}
