"""Grids, types and stored levels that are unusual, and stored levels that are damaged."""

import numpy as np
import pytest
from zarr_vectors.types import meshes, polylines

import zvnumba as zn
from tests.support.geometry_model import check_pyramid, coarsen, random_shape, read

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("kind", ["polyline", "mesh"])
def test_integer_positions_in_four_dimensions(tmp_path, kind):
    shape = random_shape(kind, 0, ndim=4, objects=3)
    shape.positions = np.abs(shape.positions * 8).astype("i2")
    bins, ratios = (4, 8, 4, 16), [(1, 1, 1, 1), (4, 2, 2, 1)]
    shape.write(tmp_path / "s", chunk_shape=64, bin_shape=bins, ratios=ratios)
    check_pyramid(tmp_path / "s", shape, bins, ratios)


@pytest.mark.parametrize("growth", [None, 1])
@pytest.mark.parametrize("kind", ["point_cloud", "polyline", "graph"])
def test_vertices_on_borders_that_floats_cannot_hit(tmp_path, kind, growth):
    shape = random_shape(kind, 0, ndim=2, size=50)
    shape.positions = np.rint(shape.positions / 2).astype("f8") * 3.5
    shape.write(
        tmp_path / "s",
        chunk_shape=7,
        bin_shape=0.07,
        ratios=[1, 3, 150],
        chunk_growth=growth,
        cross_level="implicit",
    )
    for level in (1, 2, 3):
        counts = zn.read_points(tmp_path / "s", level=level).attributes["source_count"]
        assert counts.sum() == len(shape.ids)
    report = zn.validate(tmp_path / "s", level=5)
    assert report.ok, report


def test_a_level_chunked_by_attribute_is_coarsened(tmp_path):
    shape, store = random_shape("polyline", 0, ndim=2), str(tmp_path / "s")
    cuts = np.flatnonzero(np.diff(shape.ids)) + 1
    polylines.write_polylines(
        store,
        np.split(shape.positions, cuts),
        vertex_attributes={"side": np.split(shape.ids % 2, cuts)},
        chunk_by_attribute="side",
        chunk_shape=(8.0, 8.0),
        bin_shape=(1.0, 1.0),
    )
    zn.build_pyramid(store, ratios=[2])
    shape.attributes = {"side": shape.ids % 2}
    found = read(store, "polyline", 1)
    assert np.array_equal(found.positions, coarsen(shape, 2)[0].positions)
    with pytest.raises(zn.UnsupportedError, match="chunked by attribute"):
        zn.build_pyramid(store, ratios=[2], cross_level="implicit")


def test_a_draco_mesh_of_the_reference_is_coarsened(tmp_path):
    shape, store = random_shape("mesh", 0, objects=1, size=200), str(tmp_path / "s")
    grid = {"chunk_shape": (64.0,) * 3, "bin_shape": (1.0,) * 3}
    meshes.write_mesh(store, shape.positions + 32, shape.links, encoding="draco", **grid)
    zn.build_pyramid(store, ratios=[2])
    fine, coarse = read(store, "mesh"), read(store, "mesh", 1)
    assert len(coarse.links) == len(coarsen(fine, 2)[0].links) > 0


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([0, 1, 1, 0], "has a cycle"),
        ([1, 0, 1, 2], "several parents"),
        ([1, 0, 2, 9], "chunk 0.0: a link names a vertex that is not there"),
    ],
)
def test_damaged_links_are_refused(tmp_path, rows, message):
    zn.write_skeleton(
        tmp_path / "s",
        np.eye(3, 2),
        [-1, 0, 1],
        link_attributes={"w": [1, 2]},
        chunk_shape=4,
        compressor="none",
    )
    cell = tmp_path / "s/0/links/0/0.0/c/0/0"
    cell.write_bytes(cell.read_bytes()[:8] + bytes(rows))
    with pytest.raises(zn.StoreError, match=message):
        zn.build_pyramid(tmp_path / "s", ratios=[1])
