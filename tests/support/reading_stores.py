"""Seeded geometry, and stores of it written by whichever zarr-vectors runs this file."""

import sys
import warnings
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np


def cloud(ndim=3, count=2000):
    """A third of the points lie on bin borders. `row` numbers them."""
    rng = np.random.default_rng(ndim)
    positions = rng.uniform(-15, 15, (count, ndim)).astype("f4")
    positions[::3] = (positions[::3] / 5).round() * 5
    return SimpleNamespace(
        positions=positions,
        attributes={
            "row": np.arange(count, dtype="i4"),
            "color": rng.integers(0, 256, (count, 3), dtype="u1"),
        },
        gene=rng.choice(["Actb", "Gapdh", "Sox2"], count),
        ids=rng.integers(0, 12, count),
    )


def paths():
    rng = np.random.default_rng(1)
    offsets = np.cumsum([0, 1, *rng.integers(2, 30, 39)])
    steps = rng.normal(0, 2, (offsets[-1], 3))
    walks = [steps[a:b].cumsum(axis=0) + rng.uniform(-8, 8, 3) for a, b in pairwise(offsets)]
    return SimpleNamespace(
        positions=np.concatenate(walks).astype("f4"),
        offsets=offsets,
        row=np.arange(offsets[-1], dtype="i4"),
        weight=rng.random(40).astype("f4"),
    )


def linked(width, count=300):
    """Three interleaved objects, whose links stay within them."""
    rng = np.random.default_rng(width)
    owners = rng.integers(0, 3, (400, 1))
    links = np.stack([rng.choice(count // 3, width, replace=False) for _ in owners]) * 3 + owners
    return SimpleNamespace(
        positions=rng.uniform(-9, 9, (count, 3)).astype("f4"),
        links=links,
        row=np.arange(count, dtype="i4"),
        ids=np.arange(count) % 3,
        weight=np.arange(400, dtype="f4"),
    )


def tree(count=300):
    rng = np.random.default_rng(7)
    parents = np.array([-1, *(rng.integers(max(0, node - 3), node) for node in range(1, count))])
    positions = np.full((count, 3), 4, "f4")
    for node in range(1, count):
        positions[node] = positions[parents[node]] + rng.normal(0, 1.5, 3)
    return SimpleNamespace(positions=positions, parents=parents, row=np.arange(count, dtype="i4"))


def write_all(folder, old):
    from zarr_vectors.multiresolution.coarsen import build_pyramid
    from zarr_vectors.types.graphs import write_graph
    from zarr_vectors.types.lines import write_lines
    from zarr_vectors.types.meshes import write_mesh
    from zarr_vectors.types.points import write_points
    from zarr_vectors.types.polylines import write_polylines

    def write(writer, name, *arrays, size=10.0, **options):
        ndim = np.shape(arrays[0][0])[-1]
        if writer in (write_points, write_polylines):
            options["bin_shape"] = (size / 2,) * ndim
        writer(str(folder / name), *arrays, chunk_shape=(size,) * ndim, **options)

    for ndim, size in ((2, 10.0), (3, 10.0), (4, 20.0)):
        points = cloud(ndim)
        values = points.attributes
        write(write_points, f"points{ndim}", points.positions, size=size, vertex_attributes=values)
    points = cloud()
    write(
        write_points,
        "objects",
        points.positions,
        size=20.0,
        vertex_attributes=points.attributes,
        object_ids=points.ids,
        object_attributes={"mass": np.arange(12, dtype="f4") * 2},
        groups={0: [1, 2], 1: [7]},
        group_attributes={"rank": np.array([5, 6], "i4")},
    )
    tracts = paths()
    write(
        write_polylines,
        "paths",
        np.split(tracts.positions, tracts.offsets[1:-1]),
        size=20.0,
        vertex_attributes={"row": np.split(tracts.row, tracts.offsets[1:-1])},
        object_attributes={"weight": tracts.weight},
        groups={0: [3, 4], 1: [9]},
    )
    write(write_lines, "lines", points.positions[:200].reshape(-1, 2, 3), size=20.0)
    for name in ("paths", "lines", "objects"):
        build_pyramid(str(folder / name), factors=[(1.0, 1.0)], cross_level_depth=1)
    graph = linked(2)
    write(
        write_graph,
        "graph",
        graph.positions,
        graph.links,
        vertex_attributes={"row": graph.row},
        **({} if old else {"link_attributes": {"weight": graph.weight}, "object_ids": graph.ids}),
    )
    mesh = linked(3)
    options = {"vertex_attributes": {"row": mesh.row}} | ({} if old else {"object_ids": mesh.ids})
    write(write_mesh, "mesh", mesh.positions, mesh.links, **options)
    neuron = tree()
    edges = np.stack([neuron.row[1:], neuron.parents[1:]], axis=1)
    options = {"kind": "skeleton", "vertex_attributes": {"row": neuron.row}}
    write(write_graph, "skeleton", neuron.positions, edges, size=20.0, **options)
    if old:
        return
    values = points.attributes | {"gene": points.gene}
    options = {"size": 20.0, "vertex_attributes": values}
    write(write_points, "sharded", points.positions, compressor="blosc", shard_shape=2, **options)
    write(write_points, "by_gene", points.positions, chunk_by_attribute="gene", **options)
    # Its Draco streams drop and reorder vertices, which only one chunk of used ones survives.
    used, faces = np.unique(mesh.links, return_inverse=True)
    write(write_mesh, "draco", mesh.positions[used] + 10, faces, size=100.0, encoding="draco")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write_all(Path(sys.argv[1]), old=sys.argv[2] == "0.7")
