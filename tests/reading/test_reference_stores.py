"""Stores that zarr-vectors 0.9.2 and 0.2.0 wrote read back as what was put in."""

import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import zvnumba as zn
from tests.support import reading_stores as made
from tests.support.reading import in_box, runs_inside
from tests.support.viewing import assert_shows_all

EDGE = st.sampled_from([-np.inf, -15, -10, -5, -2.5, 0, 3.3, 5, 10, 15, np.inf])


def boxes(ndim=3):
    return st.lists(st.tuples(EDGE, EDGE).map(sorted), min_size=ndim, max_size=ndim).map(
        np.transpose
    )


def write(python, folder, generation):
    subprocess.run([python, made.__file__, folder, generation], check=True, timeout=300)
    return folder


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    return write(sys.executable, tmp_path_factory.mktemp("new"), "0.9")


@pytest.fixture(scope="module")
def old(tmp_path_factory, old_reference):
    return write(old_reference, tmp_path_factory.mktemp("old"), "0.7")


@pytest.fixture(scope="module", params=["new", "old"])
def folder(request):
    return request.getfixturevalue(request.param)


def assert_points(found, cloud, kept):
    rows = found.attributes["row"]
    assert_array_equal(np.sort(rows), np.flatnonzero(kept))
    assert_array_equal(found.positions, cloud.positions[rows], strict=True)
    assert_array_equal(found.attributes["color"], cloud.attributes["color"][rows], strict=True)


@pytest.mark.parametrize("ndim", [2, 3, 4])
def test_points_whole(folder, ndim):
    found = zn.read_points(folder / f"points{ndim}")
    assert_points(found, made.cloud(ndim), np.ones(2000))
    assert found.object_ids is None


@given(box=boxes())
def test_points_in_a_box(folder, box):
    cloud = made.cloud()
    assert_points(zn.read_points(folder / "points3", bbox=box), cloud, in_box(cloud.positions, box))


@pytest.mark.parametrize("name", ["sharded", "by_gene"])
def test_shards_text_and_chunking_by_attribute(new, name):
    cloud, box = made.cloud(), ([-5, -20, 0], [10, 5, 15])
    found = zn.read_points(new / name, bbox=box)
    assert_points(found, cloud, in_box(cloud.positions, box))
    assert found.attributes["gene"].tolist() == cloud.gene[found.attributes["row"]].tolist()


def test_points_by_object_and_group(folder):
    cloud, box = made.cloud(), ([-5, -20, 0], [10, 5, 15])
    found = zn.read_points(folder / "objects", object_ids=[11], groups=[0], bbox=box)
    assert_points(found, cloud, np.isin(cloud.ids, [1, 2, 11]) & in_box(cloud.positions, box))
    assert_array_equal(found.object_ids, cloud.ids[found.attributes["row"]])
    assert found.objects.tolist() == [1, 2, 11]
    assert found.object_attributes["mass"].tolist() == [2, 4, 22]
    assert [group.tolist() for group in found.groups] == [[1, 2], [7]]
    assert found.group_attributes["rank"].tolist() == [5, 6]


def test_paths_whole(folder):
    tracts, found = made.paths(), zn.read_polylines(folder / "paths")
    assert_array_equal(found.positions, tracts.positions, strict=True)
    assert_array_equal(found.offsets, tracts.offsets)
    assert_array_equal(found.attributes["row"], tracts.row)
    assert_array_equal(found.object_attributes["weight"], tracts.weight)
    assert zn.read_polylines(folder / "paths", groups=[1, 0]).object_ids.tolist() == [3, 4, 9]


@given(box=boxes())
def test_a_box_cuts_paths_into_runs(folder, box):
    tracts, found = made.paths(), zn.read_polylines(folder / "paths", bbox=box)
    ids = np.repeat(np.arange(40), np.diff(tracts.offsets))
    runs = runs_inside(ids, in_box(tracts.positions, box))
    assert [found.attributes["row"][a:b].tolist() for a, b in pairwise(found.offsets)] == runs
    assert found.object_ids.tolist() == [ids[run[0]] for run in runs]


def test_lines(folder):
    ends, box = made.cloud().positions[:200].reshape(-1, 2, 3), ([-15, -15, -5], [10, 15, 15])
    assert_array_equal(zn.read_lines(folder / "lines").endpoints, ends)
    inside = in_box(ends, box)
    assert_array_equal(zn.read_lines(folder / "lines", bbox=box).endpoints, ends[inside.all(1)])
    either = zn.read_lines(folder / "lines", bbox=box, whole=True)
    assert_array_equal(either.endpoints, ends[inside.any(1)])


def test_coarse_paths_are_those_that_the_reference_reads(new):
    from zarr_vectors.types.polylines import read_polylines

    theirs = [np.concatenate(p) for p in read_polylines(str(new / "paths"), level=1)["polylines"]]
    found = zn.read_polylines(new / "paths", level=1)
    assert_array_equal(found.positions, np.concatenate(theirs))
    assert np.diff(found.offsets).tolist() == list(map(len, theirs))


def test_coarse_levels_keep_collapsed_lines_and_hold_each_vertex_once(folder):
    lines = zn.read_lines(folder / "lines", level=1)
    assert lines.object_ids.tolist() == list(range(100))
    fine = zn.read_lines(folder / "lines").endpoints
    assert_array_equal(lines.endpoints // 20, fine // 20)
    for name in ("objects", "paths"):
        count = zn.open_store(folder / name).info()["levels"][1]["vertex_count"]
        assert len(zn.read_points(folder / name, level=1).positions) == count


@pytest.mark.parametrize("box", [None, ([-9, -9, -3], [5, 9, 9])])
@pytest.mark.parametrize(("name", "width"), [("graph", 2), ("mesh", 3)])
def test_links(folder, name, width, box):
    shape, found = made.linked(width), getattr(zn, f"read_{name}")(folder / name, bbox=box)
    rows = found.attributes["row"]
    assert_array_equal(found.positions, shape.positions[rows])
    expected = shape.links[in_box(shape.positions, box)[shape.links].all(axis=1)]
    links = rows[found.edges if width == 2 else found.faces]
    assert sorted(links.tolist()) == sorted(expected.tolist())


def test_one_object_of_a_graph_with_its_link_attributes(new):
    shape, found = made.linked(2), zn.read_graph(new / "graph", object_ids=[1])
    numbers = found.link_attributes["weight"].astype(int)
    assert_array_equal(np.sort(numbers), np.flatnonzero(shape.links[:, 0] % 3 == 1))
    assert_array_equal(found.attributes["row"][found.edges], shape.links[numbers])


@given(box=boxes())
def test_a_node_whose_parent_is_outside_becomes_a_root(folder, box):
    tree, found = made.tree(), zn.read_skeleton(folder / "skeleton", bbox=box)
    rows, inside = found.attributes["row"], np.append(in_box(tree.positions, box), False)
    assert_array_equal(np.sort(rows), np.flatnonzero(inside))
    expected = np.where(inside[tree.parents[rows]], tree.parents[rows], -1)
    assert_array_equal(np.append(rows, -1)[found.parents], expected)


def test_draco(new):
    shape, found = made.linked(3), zn.read_mesh(new / "draco")
    positions = found.positions - 10
    nearest = np.linalg.norm(positions[:, None] - shape.positions, axis=2).argmin(axis=1)
    assert_allclose(positions, shape.positions[nearest], atol=0.05)
    faces = {frozenset(face) for face in nearest[found.faces].tolist()}
    assert faces == set(map(frozenset, shape.links.tolist()))


def test_info_and_preview_of_every_store(folder, cli, tmp_path):
    for store in sorted(folder.iterdir()):
        summary = cli("info", store, "--json").json
        assert summary["generation"] == {"new": "0.9", "old": "0.7"}[folder.name[:3]]
        files = [path for path in (store / "0").rglob("*") if path.is_file()]
        assert summary["levels"][0]["bytes"] == sum(path.stat().st_size for path in files)
        drawn = zn.preview(store, tmp_path / f"{store.name}.png", size=100, sheet=True)
        assert len(drawn.levels) == len(summary["levels"])


def test_regridding_keeps_paths_and_trees(folder, tmp_path):
    zn.build(folder / "paths", tmp_path / "paths", chunk_shape=8, levels=0)
    tracts, found = made.paths(), zn.read_polylines(tmp_path / "paths")
    assert_array_equal(found.positions, tracts.positions)
    assert_array_equal(found.object_attributes["weight"], tracts.weight)
    assert [group.tolist() for group in found.groups] == [[3, 4], [9]]
    zn.build(folder / "skeleton", tmp_path / "tree", chunk_shape=32, levels=0)
    tree = zn.read_skeleton(tmp_path / "tree")
    rows = tree.attributes["row"]
    assert_array_equal(np.append(rows, -1)[tree.parents], made.tree().parents[rows])


@pytest.mark.parametrize("writer", ["new", "old"])
def test_the_viewer_shows_every_store(request, writer):
    stores = list(request.getfixturevalue(writer).iterdir())
    assert len(stores) > 8
    for store in stores:
        assert_shows_all(store)
