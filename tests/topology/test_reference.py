"""zarr-vectors reads our geometry at every level, and we coarsen the geometry that it wrote."""

import json
import subprocess
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from zarr_vectors.types import graphs, lines, meshes, points, polylines
from zarr_vectors.validate import validate

import zvnumba as zn
from tests.support.geometry_model import KINDS, PATHS, check_pyramid, random_shape, read

pytestmark = pytest.mark.filterwarnings("ignore")

GRID = {"chunk_shape": 16, "bin_shape": 1, "ratios": [1, 4]}


def corners(positions, links):
    return Counter(map(bytes, positions[links].reshape(len(links), -1)))


def assert_read_alike(store, kind, level):
    ours, store = read(store, kind, level), str(store)
    if kind == "line":
        found = lines.read_lines(store, level=level)
        assert_array_equal(found["endpoints"].reshape(ours.positions.shape), ours.positions)
    elif kind in PATHS:
        found = polylines.read_polylines(store, level=level)
        paths = [np.concatenate(pieces) for pieces in found["polylines"]]
        assert_array_equal(np.concatenate(paths), ours.positions)
        assert_array_equal(np.repeat(found["object_ids"], list(map(len, paths))), ours.ids)
    elif kind == "point_cloud":
        assert_array_equal(points.read_points(store, level=level)["positions"], ours.positions)
    else:
        found = (meshes.read_mesh if kind == "mesh" else graphs.read_graph)(store, level=level)
        names = ("vertices", "faces") if kind == "mesh" else ("positions", "edges")
        assert len(ours.links)
        assert_array_equal(found[names[0]], ours.positions)
        assert corners(*map(found.get, names)) == corners(ours.positions, ours.links)
    if kind in PATHS:
        assert_array_equal(found["vertex_attributes"]["height"], ours.attributes["height"])


@pytest.mark.parametrize("kind", KINDS)
def test_the_reference_validates_and_reads_every_level(tmp_path, kind):
    shape, store = random_shape(kind, 5, objects=5, size=60), tmp_path / "s"
    shape.positions[:, 1:] = np.abs(shape.positions[:, 1:])  # Each array costs it a millisecond.
    shape.write(store, **GRID, sparsity=[1, 0.6], cross_level="explicit")
    report = validate(str(store), level=5)
    assert report.ok, report.errors
    for level in range(3):
        assert_read_alike(store, kind, level)


OLD_READER = """
import json, sys
from zarr_vectors.types.meshes import read_mesh
from zarr_vectors.types.polylines import read_polylines
from zarr_vectors.validate import validate
found = {"errors": [e for store in sys.argv[1:] for e in validate(store, level=5).errors]}
for level in range(3):
    paths = read_polylines(sys.argv[1], level=level)["polylines"]
    mesh = read_mesh(sys.argv[2], level=level)
    found[level] = (
        [row for path in paths for piece in path for row in piece.tolist()],
        mesh["vertices"][mesh["faces"]].tolist(),
    )
print(json.dumps(found))
"""


def test_the_old_reference_reads_paths_and_faces_of_0_7(tmp_path, old_reference):
    stores = {kind: tmp_path / kind for kind in ("polyline", "mesh")}
    for kind, store in stores.items():
        random_shape(kind, 2, objects=3, size=80).write(store, **GRID, format_version="0.7")
    command = [old_reference, "-c", OLD_READER, *stores.values()]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert found.pop("errors") == []
    for level, (steps, faces) in enumerate(found.values()):
        mesh = read(stores["mesh"], "mesh", level)
        assert steps == read(stores["polyline"], "polyline", level).positions.tolist()
        assert sorted(faces) == sorted(mesh.positions[mesh.links].tolist())


@pytest.mark.parametrize("kind", ["point_cloud", "line", "polyline", "graph", "skeleton", "mesh"])
def test_stores_of_the_reference_are_coarsened(tmp_path, kind):
    shape, store = random_shape(kind, 4, objects=4, size=50), str(tmp_path / "s")
    del shape.attributes["colour"]
    height, grid = shape.attributes["height"], {"chunk_shape": (16.0,) * 3, "bin_shape": (2.0,) * 3}
    owned = {"vertex_attributes": {"height": height}, "object_ids": shape.ids, **grid}
    if kind == "point_cloud":
        points.write_points(store, shape.positions, **owned)
    elif kind == "line":
        paired = {"height": height.reshape(-1, 2)}
        lines.write_lines(
            store, shape.positions.reshape(-1, 2, 3), vertex_attributes=paired, **grid
        )
    elif kind == "polyline":
        cuts = np.flatnonzero(np.diff(shape.ids)) + 1
        paths, values = np.split(shape.positions, cuts), {"height": np.split(height, cuts)}
        polylines.write_polylines(store, paths, vertex_attributes=values, **grid)
    elif kind == "mesh":
        meshes.write_mesh(store, shape.positions, shape.links, **owned)
    else:
        if kind == "skeleton":  # It takes one root for each object.
            orphans = np.flatnonzero((shape.parents < 0) & (np.diff(shape.ids, prepend=-1) == 0))
            shape.links = np.concatenate([shape.links, np.column_stack([orphans, orphans - 1])])
        graphs.write_graph(store, shape.positions, shape.links, kind=kind, **owned)
    zn.build_pyramid(store, ratios=[1, 2], cross_level="implicit")
    check_pyramid(store, shape, 2, [1, 2])
    report = zn.validate(store, level=5)
    assert report.ok, report
