"""The tiles hold what the store holds. They are made small here, so that there are many."""

import tarfile
from pathlib import Path

import laspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import zvnumba as zn
from tests.support.servers import http_server
from tests.support.viewing import (
    as_set,
    ask,
    assert_shows_all,
    drawn_links,
    drawn_points,
    finest,
    places,
    walk,
)
from zvnumba.store.read.rows import CellRows
from zvnumba.view import levels, paths
from zvnumba.view.cache import remembering
from zvnumba.view.chunks import piece_of_runs

SURVEY = np.array([500_000.0, 6_600_000.0, 300.0])
MOST = 400


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(levels, "POINTS_PER_TILE", MOST)
    monkeypatch.setattr(levels, "LINKED_VERTICES_PER_TILE", MOST)
    monkeypatch.setattr(paths, "VERTICES_PER_TILE", MOST)


def in_order(rows, decimals=4):
    rows = np.round(np.asarray(rows, "f8"), decimals)
    return rows[np.lexsort(rows.T)]


def tripod(seed, count=4000):
    """Millimetre points, very dense in the middle, with repeats and a stray far away."""
    rng = np.random.default_rng(seed)
    offsets = rng.normal(size=(count, 3)) * 10 ** rng.uniform(-2.5, 1.3, (count, 1))
    offsets[: count // 8], offsets[-1] = offsets[0], 900
    return np.round(SURVEY + offsets * [1, 1, 0.1], 3)


@given(seed=st.integers(0, 2**32), runs=st.integers(0, 30), pieces=st.integers(1, 5))
def test_the_pieces_of_runs_are_their_rows(seed, runs, pieces):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 50, runs)
    starts = np.cumsum(counts + rng.choice([0, 3, 5000], runs)) - counts
    found = [piece_of_runs(starts, counts, n, pieces).numbers().tolist() for n in range(pieces)]
    expected = [
        row for at, count in zip(starts, counts, strict=True) for row in range(at, at + count)
    ]
    assert [row for piece in found for row in piece] == expected
    assert np.ptp([len(piece) for piece in found]) <= 1


@pytest.mark.parametrize(("bins", "shard"), [(1, None), (16, 4)])
def test_every_point_is_in_one_tile_and_no_tile_is_large(tmp_path, bins, shard):
    store, points = tmp_path / "store", tripod(bins)
    zn.write_points(store, points, chunk_shape=16, bin_shape=16 / bins, levels=2, shard=shard)
    with zn.view(store) as viewer:
        tiles = finest(viewer)
    assert_array_equal(in_order(drawn_points(tiles)), in_order(points))
    assert max(len(places(tile)) for tile in tiles) <= 2 * MOST


def test_a_heavy_chunk_is_read_by_ranges(tmp_path, monkeypatch):
    monkeypatch.setattr(levels, "POINTS_PER_TILE", 20_000)
    points = np.random.default_rng(0).uniform(0, 64, (1_000_000, 3))
    zn.write_points(tmp_path / "store", points, chunk_shape=64, bin_shape=4, levels=1)
    read, read_ranges = [], CellRows.read_ranges

    def counting(self, ranges, out, fetched=None):
        read.append(len(out))
        return read_ranges(self, ranges, out, fetched)

    with zn.view(tmp_path / "store") as viewer:
        ask(viewer, "children", path="0")
        monkeypatch.setattr(CellRows, "read_ranges", counting)
        count = len(places(ask(viewer, "tile", path="0.5")))
    assert 0 < count <= sum(read) < len(points) / 4


def test_each_coarse_point_is_replaced_by_the_child_that_it_lies_in(tmp_path):
    zn.write_points(tmp_path / "store", tripod(0), chunk_shape=16, bin_shape=0.5, levels=3)
    with zn.view(tmp_path / "store") as viewer:
        parents = [path for path, tile, is_leaf in walk(viewer) if tile.level and not is_leaf]
        assert len(parents) > 2
        for path in parents:
            own = places(ask(viewer, "tile", path=path))
            family = ask(viewer, "children", path=path)
            assert sorted(family.elements) == list(range(len(own)))
            counts = [child["elements"] for child in family.children]
            bounds = np.repeat([child["bounds"] for child in family.children], counts, axis=0)
            assert_allclose(
                own[family.elements].clip(*bounds.swapaxes(0, 1)), own[family.elements], 0, 1e-5
            )


def test_a_first_part_of_a_tile_leaves_no_gap_wider_than_asked(tmp_path, monkeypatch):
    monkeypatch.setattr(levels, "POINTS_PER_TILE", 5000)
    points = np.random.default_rng(0).uniform(0, [60, 60, 1], (3000, 3)) ** 2 / 60
    zn.write_points(tmp_path / "store", points, chunk_shape=64)
    with zn.view(tmp_path / "store") as viewer:
        part = places(ask(viewer, "tile", path="0", spacing=2))
        whole = places(ask(viewer, "tile", path="0"))
    assert len(part) < len(whole) / 2
    assert_array_equal(part, whole[: len(part)])
    assert np.abs(whole[:, None] - part).max(axis=2).min(axis=1).max() < 2


def test_a_coarse_point_leads_to_a_stored_one_with_all_its_fields(data, tmp_path):
    scan = data / "laz/tiles/ign_77050_627760.laz"
    zn.build(scan, tmp_path / "store", chunk_shape=32, bin_shape=2, levels=2)
    with zn.view(tmp_path / "store") as viewer:
        assert ask(viewer, "children").children[0]["level"] == 2
        vertex = ask(viewer, "vertex", path="0", index=7)
    shown, records = dict(vertex.rows), laspy.read(scan)
    same = (np.abs(records.xyz - [float(shown[axis]) for axis in "xyz"]) < 1e-7).all(axis=1)
    assert (vertex.level, same.sum()) == (0, 1)
    assert int(shown["intensity"]) == records.intensity[same][0]
    assert float(shown["gps_time"]) == records.gps_time[same][0]


def test_paths_are_thinned_by_object_and_all_come_in_the_end(tmp_path):
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(200, 20, 3)).cumsum(axis=1) + rng.uniform(-30, 30, (200, 1, 3))
    walks = walks.round(2)
    zn.write_polylines(tmp_path / "store", list(walks), chunk_shape=40, levels=1)
    segments = np.stack([walks[:, :-1], walks[:, 1:]], axis=2)
    with zn.view(tmp_path / "store") as viewer:
        first = as_set(drawn_links([ask(viewer, "tile", path="0")]))
        last = drawn_links(finest(viewer))
    shown = [as_set(own) for own in segments if as_set(own) & first]
    assert 5 < len(shown) < 50
    assert first == set().union(*shown)
    assert len(last) == 200 * 19
    assert as_set(last) == as_set(segments.reshape(-1, 2, 3))


def test_the_tiles_of_a_mesh_have_every_face(tmp_path):
    x, y = np.mgrid[:40, :40].reshape(2, -1)
    positions = np.column_stack([x, y, np.sin(x / 5).round(2)]) + SURVEY
    corner = np.flatnonzero((x < 39) & (y < 39))[:, None]
    faces = np.concatenate([corner + np.array([0, 40, 41]), corner + np.array([0, 41, 1])])
    zn.write_mesh(tmp_path / "store", positions, faces, chunk_shape=24, bin_shape=3, levels=1)
    with zn.view(tmp_path / "store") as viewer:
        coarse, tiles = ask(viewer, "tile", path="0"), finest(viewer)
    assert 0 < len(coarse.links) < faces.size / 4
    assert len(tiles) > 4
    assert as_set(drawn_links(tiles)) == as_set(positions[faces])


@pytest.mark.parametrize("frames", [True, False])
def test_the_steps_of_the_slider_divide_the_points(tmp_path, frames):
    points = np.random.default_rng(0).uniform(0, 20, (3000, 4)).round(2)
    if frames:
        points[:, 0] = points[:, 0] // 4 * 0.1
    axes = [{"name": "t", "type": "time"}, *({"name": name} for name in "zyx")]
    zn.write_points(tmp_path / "store", points, axes=axes, chunk_shape=16, bin_shape=2, levels=2)
    with zn.view(tmp_path / "store") as viewer:
        slider = ask(viewer, "store").slider
        steps = [drawn_points(finest(viewer, step=step)) for step in range(slider["steps"])]
    assert slider["frames"] == frames
    assert_array_equal(in_order(np.concatenate(steps)), in_order(points[:, :0:-1]))
    first = points[points[:, 0] < slider["start"] + slider["width"]]
    assert_array_equal(in_order(steps[0]), in_order(first[:, :0:-1]))


@pytest.mark.parametrize("generation", ["0.7", "0.9", "0.10"])
def test_every_geometry_of_every_generation(tmp_path, generation):
    archive = Path(__file__).parents[1] / f"golden/1.0.0/format-{generation}.tar.xz"
    with tarfile.open(archive) as tar:
        tar.extractall(tmp_path, filter="data")
    assert len(list(tmp_path.iterdir())) == 8
    for store in tmp_path.iterdir():
        assert_shows_all(store)
    if generation == "0.7":
        return  # Its chunks are found by listing, which HTTP lacks.
    with http_server(tmp_path) as server:
        assert_shows_all(tmp_path / "mesh", f"{server.url}/mesh")
        assert {request.method for request in server.requests} <= {"GET", "HEAD"}
        assert all(request.path.startswith("/mesh/") for request in server.requests)


def test_what_is_remembered_is_bounded_by_its_bytes():
    calls = []

    def make(name):
        calls.append(name)
        return {"values": [np.zeros(4000, np.uint8)]}

    remembered = remembering(make, 10_000)
    for name in "abacab":
        remembered(name)
    assert calls == list("abcb")
