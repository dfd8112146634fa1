"""Small sound stores of every geometry, written by the zarr-vectors release that runs this."""

import inspect
import sys
import warnings
from pathlib import Path

import numpy as np
from zarr_vectors.multiresolution.coarsen import build_pyramid
from zarr_vectors.types.graphs import write_graph
from zarr_vectors.types.lines import write_lines
from zarr_vectors.types.meshes import write_mesh
from zarr_vectors.types.points import write_points
from zarr_vectors.types.polylines import write_polylines

GRID = {"chunk_shape": (10.0, 10.0, 10.0), "bin_shape": (5.0, 5.0, 5.0)}
COUNT = 60


def _cloud(rng, count=COUNT):
    """Positions in the two chunks -1.0.0 and 0.0.0."""
    return rng.uniform((-9.5, 0.5, 0.5), 9.5, (count, 3)).astype("f4")


def _values(rng, *shape):
    return rng.random(shape).astype("f4")


def points(path, rng, **options):
    attributes = {"heat": _values(rng, COUNT), "color": rng.integers(0, 255, (COUNT, 3), "u1")}
    write_points(path, _cloud(rng), vertex_attributes=attributes, **GRID, **options)


def objects(path, rng):
    write_points(
        path,
        _cloud(rng),
        object_ids=np.arange(COUNT) % 4,
        object_attributes={"mass": _values(rng, 4)},
        groups={0: [0, 1], 1: [2, 3]},
        group_attributes={"rank": _values(rng, 2)},
        **GRID,
    )


def plane(path, rng):
    write_points(path, _cloud(rng)[:, :2], chunk_shape=(10.0, 10.0))


def series(path, rng):
    positions = np.column_stack([_cloud(rng), _values(rng, COUNT)])
    write_points(path, positions, chunk_shape=(10.0,) * 4, bin_shape=(5.0,) * 4)


def by_attribute(path, rng):
    attributes = {"kind": np.array(["a", "b", "c"])[np.arange(COUNT) % 3]}
    write_points(path, _cloud(rng), vertex_attributes=attributes, chunk_by_attribute="kind", **GRID)


def line(path, rng):
    write_lines(path, _cloud(rng, 16).reshape(-1, 2, 3), **GRID)


def streamline(path, rng):
    write_polylines(
        path,
        list(_cloud(rng, 24).reshape(4, -1, 3)),
        vertex_attributes={"normal": list(_values(rng, 4, 6, 3))},
        object_attributes={"mass": _values(rng, 4)},
        **GRID,
    )


def polyline(path, rng):
    write_polylines(path, list(_cloud(rng, 12).reshape(2, -1, 3)), geometry_type="polyline", **GRID)


def graph(path, rng):
    edges = np.column_stack([np.arange(COUNT), (np.arange(COUNT) + 7) % COUNT])
    write_graph(path, _cloud(rng), edges, link_attributes={"weight": _values(rng, COUNT)}, **GRID)


def skeleton(path, rng):
    children = np.arange(1, COUNT)
    edges = np.column_stack([children, (children - 1) // 2])
    write_graph(path, _cloud(rng), edges, kind="skeleton", **GRID)


def mesh(path, rng, **options):
    faces = np.arange(COUNT - 2)[:, None] + np.arange(3)
    attributes = {"normal": _values(rng, COUNT, 3)}
    write_mesh(path, _cloud(rng), faces, vertex_attributes=attributes, **GRID, **options)


def write_all(folder):
    """Write `<name>` for each sample, and `<name>_pyramid` for the main ones."""
    pyramids = [points, objects, line, streamline, graph, skeleton, mesh]
    for write in [*pyramids, plane, series, by_attribute, polyline]:
        write(str(folder / write.__name__), np.random.default_rng(0))
    for write in pyramids:
        path = str(folder / f"{write.__name__}_pyramid")
        write(path, np.random.default_rng(0))
        build_pyramid(path, factors=[(2.0, 1.0), (3.0, 2.0)], sparsity_seed=0)
    path = str(folder / "grown_pyramid")
    points(path, np.random.default_rng(0))
    build_pyramid(path, factors=[(2.0, 1.0)], chunk_scale_factors=[2])
    if "compressor" in inspect.signature(write_points).parameters:
        points(str(folder / "compressed"), np.random.default_rng(0), compressor="blosc")
        mesh(str(folder / "sharded"), np.random.default_rng(0), shard_shape=(2, 2, 2))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write_all(Path(sys.argv[1]))
