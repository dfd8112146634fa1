"""Small sound stores of every geometry, written by the zarr-vectors release that runs this."""

import inspect
import sys
import warnings
from pathlib import Path

import numpy as np
from zarr_vectors.composite import add_geometry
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


def labelled(path, rng):
    attributes = {"kind": np.array(["a", "b", "c"])[np.arange(COUNT) % 3]}
    write_points(path, _cloud(rng), vertex_attributes=attributes, **GRID)


def border(path, rng):
    """The reference files x = 7 under the chunk below it."""
    positions = np.array([[7, 1, 1], [1, 1, 1], [8, 1, 1]], "f4")
    write_points(path, positions, chunk_shape=(7.0,) * 3, bin_shape=(0.07, 7.0, 7.0))


def composite(path, rng):
    points(path, rng)
    add_geometry(path, "mesh", positions=_cloud(rng, 3), faces=np.array([[0, 1, 2]]))


def traced(path, rng):
    """A skeleton written chunk by chunk, with an attribute on its fragments."""
    from zarr_vectors.types import skeletons

    types = {"radius": "float32"}
    box = {"chunk_shape": GRID["chunk_shape"], "bounds": ([0, 0, 0], [19, 9, 9]), "ndim": 3}
    root, level = skeletons.init_skeleton_store(path, attribute_dtypes=types, **box)
    for x in (0, 1):
        piece = {"segment_id": 7, "attributes": {"radius": _values(rng, 5)}}
        piece["positions"] = _values(rng, 5, 3) * 9 + np.float32([10 * x, 0, 0])
        piece["edges"] = np.array([[1, 0], [2, 1], [3, 1], [4, 3]])
        skeletons.write_skeleton_chunk(level, (x, 0, 0), [piece], attr_dtypes=types)
    skeletons.write_skeleton_cross_chunk_links(level, [(((0, 0, 0), 2), ((1, 0, 0), 0))], ndim=3)
    skeletons.finalize_skeleton_store(root)


def write_all(folder):
    """Write `<name>` for each sample, and `<name>_pyramid` for the main ones."""
    pyramids = [points, objects, line, streamline, graph, skeleton, mesh]
    for write in [*pyramids, plane, series, by_attribute, polyline, border, composite]:
        write(str(folder / write.__name__), np.random.default_rng(0))
    for write in pyramids:
        path = str(folder / f"{write.__name__}_pyramid")
        write(path, np.random.default_rng(0))
        build_pyramid(path, factors=[(2.0, 1.0), (3.0, 2.0)], sparsity_seed=0)
    path = str(folder / "grown_pyramid")
    points(path, np.random.default_rng(0))
    build_pyramid(path, factors=[(2.0, 1.0)], chunk_scale_factors=[2])
    if "compressor" in inspect.signature(write_points).parameters:
        for write in (labelled, traced):
            write(str(folder / write.__name__), np.random.default_rng(0))
        points(str(folder / "compressed"), np.random.default_rng(0), compressor="blosc")
        mesh(str(folder / "sharded"), np.random.default_rng(0), shard_shape=(2, 2, 2))
    else:
        from zarr_vectors.sharding.io import shard_store
        from zarr_vectors.sharding.layout import ShardLayout

        points(str(folder / "sharded"), np.random.default_rng(0))
        shard_store(str(folder / "sharded"), ShardLayout.OCTREE, 8)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write_all(Path(sys.argv[1]))
