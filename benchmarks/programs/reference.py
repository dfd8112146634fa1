"""Jobs done by the reference package, zarr-vectors. A `grid` comes from `benchmarks.grid`."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.programs import timed, timed_read

Grid = dict[str, Any]


def write_points(store: Path, scan: Path, like: Path, grid: Grid) -> None:
    """Write a scan's every field, losslessly and with the codec of the store `like`."""
    import laspy
    from zarr_vectors.types.points import write_points

    from benchmarks.programs import scans

    points = laspy.read(scan).points
    codecs = json.loads((like / "0/vertices/zarr.json").read_text())["codecs"]
    write_points(
        str(store),
        scans.positions(points),
        chunk_shape=tuple(grid["chunk"]) if grid else None,
        vertex_attributes=scans.fields(points),
        dtype="float64",
        compressor=codecs[1:],
    )


def read_points(store: Path, query: dict[str, Any]) -> dict[str, Any]:
    from zarr_vectors.types.points import read_points

    names = [path.name for path in (store / "0/vertex_attributes").iterdir() if path.is_dir()]
    box = tuple(map(np.array, query["box"])) if query else None

    def read() -> tuple[np.ndarray, dict[str, np.ndarray]]:
        found = read_points(str(store), bbox=box, attribute_names=names)
        return found["positions"], found["vertex_attributes"]

    return timed_read(read)


def coarsen(store: Path, grid: Grid, links: dict[str, Any]) -> None:
    """Build the grid's coarse levels, with `links` as the options for links between levels."""
    from zarr_vectors.multiresolution.coarsen import build_pyramid

    build_pyramid(
        str(store),
        factors=[(factor, 1.0) for factor in grid["bin_factors"]],
        chunk_scale_factors=[tuple(factors) for factors in grid["chunk_factors"]],
        **links,
    )


def validate(store: Path) -> dict[str, Any]:
    from zarr_vectors.validate import validate

    return {"ok": validate(str(store), level=5).ok}


def write_streamlines(store: Path, source: Path, grid: Grid, links: dict[str, Any]) -> None:
    from nibabel.streamlines import load
    from zarr_vectors.types.polylines import write_polylines

    lines = list(load(source).streamlines)
    write_polylines(
        str(store), lines, chunk_shape=tuple(grid["chunk"]), bin_shape=tuple(grid["bin"])
    )
    coarsen(store, grid, links)


def write_mesh(store: Path, source: Path, grid: Grid) -> dict[str, float]:
    from zarr_vectors.types.meshes import write_mesh

    mesh = dict(np.load(source))
    seconds, _ = timed(lambda: write_mesh(str(store), **mesh, chunk_shape=tuple(grid["chunk"])))
    return {"first_call": seconds}
