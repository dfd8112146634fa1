"""Seeded geometry of every kind, and what whichever zarr-vectors runs this file makes of it.

As a script: `write FOLDER` writes the cases, and `read FOLDER` leaves an NPZ beside each store.
"""

import sys
import warnings
from dataclasses import dataclass, field
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path

import numpy as np

PATHS = ("line", "polyline", "streamline")


@dataclass
class Case:
    """No two vertices share a position. The vertices of a path are consecutive and in order."""

    geometry: str
    positions: np.ndarray
    attributes: dict = field(default_factory=dict)
    ids: np.ndarray | None = None
    links: np.ndarray | None = None
    link_attributes: dict = field(default_factory=dict)
    object_attributes: dict = field(default_factory=dict)
    groups: tuple = ()
    group_attributes: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)


def make(geometry, *, ndim=3, count=60, width=None, dtype="f4", objects=True, **options):
    rng = np.random.default_rng([ndim, count])
    positions = rng.uniform(-10, 10, (count, ndim))
    positions[:, 2:] = np.abs(positions[:, 2:])  # Few chunks keep the reference packages quick.
    attributes = {
        "row": np.arange(count, dtype="i4"),
        "color": rng.integers(0, 256, (count, 3), dtype="u1"),
    }
    case = Case(geometry, positions.astype(dtype), attributes, options=options)
    if objects:
        case.ids = np.arange(count) // (2 if geometry == "line" else count // 3)
        case.object_attributes = {"mass": rng.random(case.ids[-1] + 1).astype("f4")}
    if objects and geometry in ("point_cloud", "polyline", "streamline"):
        case.groups = (np.array([0, 2]), np.array([1]))
        case.group_attributes = {"rank": np.array([5, 6], "i4")}
    if geometry == "skeleton":
        children = np.flatnonzero(np.arange(count) % (count // 3))
        back = np.minimum(rng.choice([1, 1, 3], len(children)), children % (count // 3))
        case.links = np.column_stack([children, children - back])
    elif geometry in ("graph", "mesh"):
        size, width = count // 3, width or (2 if geometry == "graph" else 3)
        ends = [rng.choice(size, width, replace=False) + size * (n % 3) for n in range(45)]
        case.links = np.array(ends)
    if geometry == "graph":
        case.link_attributes = {"weight": np.arange(45, dtype="f4")}
    return case


def cases(generation):
    """Return what the package that writes `generation` is given, by name."""
    found = {
        "points2": make("point_cloud", ndim=2, objects=False, pyramid=True),
        "points3": make("point_cloud", objects=False, dtype="f8"),
        "points4": make("point_cloud", ndim=4, objects=False),
        "objects": make("point_cloud"),
        "lines": make("line"),
        "polylines": make("polyline", ndim=2),
        "streamlines": make("streamline", pyramid=True),
        "graph": make("graph"),
        "skeleton": make("skeleton"),
        "mesh": make("mesh"),
        "by_gene": make("point_cloud", ndim=2, objects=False, chunk_by_attribute="gene"),
    }
    genes = np.random.default_rng(0).choice(["Actb", "Gapdh", "Sox2"], 60)
    found["by_gene"].attributes["gene"], found["by_gene"].ids = genes, np.arange(60)
    if generation == "0.7":
        found["sharded"] = make("point_cloud", objects=False, pack=True)
        # 0.2.0 drops the attributes of lines, and cannot tell apart the objects of these two.
        found["lines"].attributes = {}
        for case in (found["skeleton"], found["mesh"]):
            case.ids[:], case.object_attributes = 0, {}
        found["skeleton"].links = np.concatenate([found["skeleton"].links, [[20, 3], [40, 39]]])
        return found
    found["sharded"] = make("mesh", width=4, compressor="blosc", shard_shape=2)
    found["categorical"] = make("point_cloud", ndim=2, objects=False, compressor="zstd")
    found["categorical"].attributes["gene"] = genes
    return found


def write(path, case):
    from zarr_vectors.multiresolution.coarsen import build_pyramid
    from zarr_vectors.types import graphs, lines, meshes, points, polylines

    path, positions, ndim = str(path), case.positions, case.positions.shape[1]
    options = {"chunk_shape": (10.0,) * ndim, "dtype": positions.dtype.name, **case.options}
    pyramid, pack = options.pop("pyramid", False), options.pop("pack", False)
    options |= {"vertex_attributes": dict(case.attributes)}
    options |= {"object_attributes": case.object_attributes or None}
    if case.groups:
        options["groups"] = {number: ids.tolist() for number, ids in enumerate(case.groups)}
        options["group_attributes"] = case.group_attributes
    if case.geometry in ("point_cloud", "polyline", "streamline"):
        options["bin_shape"] = (5.0,) * ndim
    if case.geometry == "point_cloud":
        points.write_points(path, positions, object_ids=case.ids, **options)
    elif case.geometry == "line":
        pairs = {name: v.reshape(-1, 2, *v.shape[1:]) for name, v in case.attributes.items()}
        options["vertex_attributes"] = pairs
        lines.write_lines(path, positions.reshape(-1, 2, ndim), **options)
    elif case.geometry in PATHS:
        cuts = np.flatnonzero(np.diff(case.ids)) + 1
        options["vertex_attributes"] = {n: np.split(v, cuts) for n, v in case.attributes.items()}
        polylines.write_polylines(
            path, np.split(positions, cuts), geometry_type=case.geometry, **options
        )
    elif case.geometry == "mesh":
        meshes.write_mesh(path, positions, case.links, object_ids=case.ids, **options)
    else:
        options |= {"kind": case.geometry, "link_attributes": case.link_attributes or None}
        graphs.write_graph(path, positions, case.links, object_ids=case.ids, **options)
    if pyramid:
        build_pyramid(path, factors=[(2.0, 1.0)], cross_level_depth=1)
    if pack:
        from zarr_vectors.sharding.io import shard_store
        from zarr_vectors.sharding.layout import ShardLayout

        shard_store(path, ShardLayout.OCTREE, 8)


def write_ours(path, case, **options):
    """Write a case with zvnumba, on the grid that `write` uses."""
    import zvnumba as zn

    positions, ndim = case.positions, case.positions.shape[1]
    options = {"chunk_shape": 10, "bin_shape": 5, "attributes": case.attributes, **options}
    if case.ids is not None:
        ids = np.unique(case.ids) if case.geometry in PATHS else case.ids
        options |= {"object_ids": ids, "object_attributes": case.object_attributes}
    if case.groups:
        options |= {"groups": list(case.groups), "group_attributes": case.group_attributes}
    if case.geometry == "point_cloud":
        return zn.write_points(path, positions, **options)
    if case.geometry == "line":
        return zn.write_lines(path, positions.reshape(-1, 2, ndim), **options)
    if case.geometry in PATHS:
        offsets = np.append(np.unique(case.ids, return_index=True)[1], len(positions))
        return zn.write_polylines(
            path, positions, offsets=offsets, geometry=case.geometry, **options
        )
    if case.geometry == "skeleton":
        parents = np.full(len(positions), -1)
        parents[case.links[:, 0]] = case.links[:, 1]
        return zn.write_skeleton(path, positions, parents, **options)
    writer = zn.write_graph if case.geometry == "graph" else zn.write_mesh
    return writer(path, positions, case.links, link_attributes=case.link_attributes, **options)


def read(path, geometry):
    """Return the positions, and the links or steps of paths as the positions of their ends."""
    from zarr_vectors.types import graphs, lines, meshes, points, polylines

    path = str(path)
    if geometry == "point_cloud":
        found = points.read_points(path, attribute_names=["row", "color"])
        return {"positions": found["positions"], **found["vertex_attributes"]}
    if geometry == "line":
        ends = lines.read_lines(path)["endpoints"]
        return {"positions": np.concatenate(ends), "ends": ends}
    if geometry in PATHS:
        walks = [np.concatenate(parts) for parts in polylines.read_polylines(path)["polylines"]]
        steps = [step for walk in walks for step in pairwise(walk)]
        return {"positions": np.concatenate(walks), "ends": np.array(steps)}
    if geometry == "mesh":
        found = meshes.read_mesh(path)
        return {"positions": found["vertices"], "ends": found["vertices"][found["faces"]]}
    found = graphs.read_graph(path)
    return {"positions": found["positions"], "ends": found["positions"][found["edges"]]}


def expected_ends(case):
    """Return what `read` calls `ends`."""
    if case.geometry in PATHS:
        first = np.flatnonzero(np.diff(case.ids) == 0)
        return case.positions[np.column_stack([first, first + 1])]
    return case.positions[case.links]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[2])
    if sys.argv[1] == "write":
        for name, case in cases("0.7" if version("zarr-vectors") == "0.2.0" else "0.9").items():
            write(folder / name, case)
    else:
        for store in sorted(folder.glob("*.zv")):
            np.savez(store.with_suffix(".npz"), **read(store, store.stem.partition("-")[0]))
