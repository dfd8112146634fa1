"""Selections from our own stores equal a NumPy filter, and touch only what they need."""

import json
import pickle
import subprocess
import sys
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.geometry_model import random_shape
from tests.support.reading import Watched, in_box, runs_inside
from tests.support.servers import http_server
from zvnumba.api.handle import open_reader
from zvnumba.export import frame as frames
from zvnumba.query import source
from zvnumba.query.paths import iter_paths
from zvnumba.query.selection import Selection

COUNT = 240_000
EDGE = st.sampled_from([-np.inf, -64, -33.3, -1, 0, 0.5, 7, 8, 40.1, 64, np.inf])
BOXES = st.lists(st.tuples(EDGE, EDGE).map(sorted), min_size=3, max_size=3).map(np.transpose)


@pytest.fixture(scope="module")
def cloud():
    """Four chunks of several Blosc blocks each, with many points on bin borders."""
    rng = np.random.default_rng(0)
    positions = rng.uniform((-64, -64, 0), (64, 64, 8), (COUNT, 3))
    positions[::5] = np.floor(positions[::5])
    return positions, {
        "row": np.arange(COUNT),
        "color": rng.integers(0, 256, (COUNT, 3), dtype="u1"),
        "gene": rng.choice(np.array(["Actb", "Sox2", None]), COUNT),
    }


@pytest.fixture(scope="module")
def written(cloud, tmp_path_factory):
    def write(**options):
        store = tmp_path_factory.mktemp("cloud") / "cloud.zarrvectors"
        grid = {"chunk_shape": (64, 64, 8), "bin_shape": (1, 2, 4)}
        zn.write_points(store, cloud[0], attributes=cloud[1], **grid, **options)
        return store

    return write


@pytest.fixture(scope="module")
def scan(written):
    return written(levels=2)


@pytest.fixture(
    scope="module",
    params=[
        {},
        {"shard": 2, "compressor": "lz4"},
        {"compressor": "none"},
        {"format_version": "0.7"},
    ],
    ids=str,
)
def layout(request, written):
    return zn.open_store(written(**request.param))


@given(box=BOXES)
def test_a_box_equals_a_filter(cloud, layout, box):
    positions, attributes = cloud
    found = zn.read_points(layout, bbox=box, attributes=["row", "color"])
    rows = found.attributes["row"]
    assert_array_equal(np.sort(rows), np.flatnonzero(in_box(positions, box)))
    assert_array_equal(found.positions, positions[rows])
    assert_array_equal(found.attributes["color"], attributes["color"][rows])


def test_tiles_return_each_vertex_once_at_every_level(scan):
    for level in zn.open_store(scan).levels:
        tiles = [
            zn.read_points(scan, level=level, bbox=([x, y, -np.inf], [x + 48, y + 48, np.inf]))
            for x, y in product((-64, -16, 32), repeat=2)
        ]
        joined = np.concatenate([tile.positions for tile in tiles])
        whole = zn.read_points(scan, level=level).positions
        assert_array_equal(joined[np.lexsort(joined.T)], whole[np.lexsort(whole.T)])


def test_a_small_box_reads_a_part_of_one_cell_of_the_chosen_arrays(scan):
    backend = Watched(scan)
    zn.read_points(backend, bbox=([3, 3, 0], [6, 60, 8]), attributes=["row"])
    (cell,) = backend.cells("0/vertices")
    assert backend.bytes_of("0/vertices") < (scan / cell).stat().st_size / 2
    assert len(backend.cells("0/vertex_attributes/row")) == 1
    assert not backend.cells("0/vertex_attributes/color")


def test_chunks_end_to_end_are_the_level(scan, cloud):
    whole, parts = zn.read_points(scan), list(zn.open_store(scan).iter_chunks())
    assert len(parts) == 4
    assert_array_equal(np.concatenate([part.positions for part in parts]), whole.positions)
    genes = np.concatenate([part.attributes["gene"] for part in parts])
    assert genes.tolist() == cloud[1]["gene"][whole.attributes["row"]].tolist()


def test_the_frame_is_lazy_and_reads_only_the_columns_in_use(scan, cloud, monkeypatch):
    monkeypatch.setattr(frames, "_PARTITION_ROWS", COUNT // 2)
    backend, box = Watched(scan), ([-10, -10, 0], [20, 30, 5])
    frame = zn.open_store(backend).to_dask(bbox=box)
    assert list(frame.columns) == ["x", "y", "z", "row", "red", "green", "blue", "gene"]
    assert frame.npartitions == 2
    assert not backend.cells("0/vertices")
    inside = in_box(cloud[0], box)
    assert frame.green.sum().compute() == cloud[1]["color"][inside, 1].sum()
    assert backend.cells("0/vertex_attributes/color")
    assert not backend.cells("0/vertex_attributes/row")
    table = pickle.loads(pickle.dumps(frame)).compute().sort_values("row")
    assert_array_equal(table[["x", "y", "z"]], cloud[0][inside])
    assert [gene if gene == gene else None for gene in table.gene] == list(cloud[1]["gene"][inside])
    assert len(zn.open_store(scan).to_dask(bbox=([99] * 3, [100] * 3)).compute()) == 0


def test_level_by_budget(scan):
    store = zn.open_store(scan)
    counts = [level["vertex_count"] for level in store.info()["levels"]]
    assert [store.choose_level(most) for most in (COUNT, COUNT - 1, counts[1] - 1, 1)] == [
        0,
        1,
        2,
        2,
    ]
    assert store.choose_level(COUNT // 50, bbox=([0, 0, 0], [12, 12, 8])) == 0


def test_an_open_store_describes_itself_and_follows_changes(tmp_path, cli):
    path = tmp_path / "<small>.zarrvectors"
    zn.write_points(path, np.array([[0.0, 1, 2], [9, 8, 7]]), attributes={"a": ["u", "v"]})
    store = zn.open_store(path)
    assert (store.geometry, store.axes, store.levels) == ("point_cloud", ("x", "y", "z"), (0,))
    assert store.bounds.tolist() == [[0, 1, 2], [9, 8, 7]]
    assert "a (2 categories)" in repr(store)
    assert "&lt;small&gt;" in store._repr_html_()
    assert "x  0 to 9" in cli("info", path).out
    assert cli("info", path, "--json").json == {"ok": True, **store.info()}
    with pytest.raises(zn.OptionError, match="open it with mode='r\\+'"):
        zn.build_pyramid(store)
    zn.write_points(path, np.zeros((5, 3)), overwrite=True)
    assert len(zn.read_points(pickle.loads(pickle.dumps(store))).positions) == 5
    assert len(zn.read_points(store).positions) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bbox": ([0, 0], [1, 1])}, "a number for each of x, y, z"),
        ({"bbox": ([2, 0, 0], [1, 1, 1])}, "is not below"),
        ({"bbox": ([np.nan, 0, 0], [1, 1, 1])}, "is not below"),
        ({"attributes": ["colour"]}, "no attribute 'colour'; this level has row, color, gene"),
        ({"level": 7}, "level 7"),
        ({"object_ids": [1]}, "has no objects"),
        ({"whole": True}, "has no objects"),
    ],
)
def test_bad_options(scan, options, message):
    with pytest.raises(zn.ZVError, match=message):
        zn.read_points(scan, **options)


def test_what_is_no_store_or_another_geometry_is_refused(scan, tmp_path, cli):
    with pytest.raises(zn.OptionError, match="use read_points, not read_mesh"):
        zn.read_mesh(scan)
    outcome = cli("info", tmp_path)
    assert (outcome.code, str(tmp_path) in outcome.err) == (1, True)


@pytest.mark.parametrize("damage", ["missing", "truncated", "swapped"])
def test_a_damaged_cell_is_named(tmp_path, damage):
    positions = np.array([[0.5, 0, 0], [1.5, 0, 0], [1.6, 0, 0]])
    zn.write_points(tmp_path / "s", positions, attributes={"a": [1, 2, 3]}, chunk_shape=1)
    other, cell = (tmp_path / f"s/0/vertex_attributes/a/c/{x}/0/0" for x in (0, 1))
    cell.write_bytes(other.read_bytes() if damage == "swapped" else cell.read_bytes()[:-1])
    if damage == "missing":
        cell.unlink()
    with pytest.raises(zn.StoreError, match=r"vertex_attributes/a, chunk 1\.0\.0"):
        zn.read_points(tmp_path / "s")


def test_a_plain_read_loads_neither_numba_nor_zarr(scan):
    program = (
        "import sys, zvnumba as zn; zn.read_points(sys.argv[1], bbox=([0, 0, 0], [9, 9, 9]));"
        "zn.open_store(sys.argv[1]).info(); print({'numba', 'zarr', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, scan], text=True) == "set()\n"


def test_regridding_points_keeps_every_value(layout, cloud, tmp_path):
    zn.build(layout.url, tmp_path / "new", chunk_shape=32, levels=0, attributes=["row", "gene"])
    found = zn.read_points(tmp_path / "new")
    order = np.argsort(found.attributes["row"])
    assert_array_equal(found.positions[order], cloud[0], strict=True)
    assert found.attributes["gene"][order].tolist() == cloud[1]["gene"].tolist()
    assert zn.open_store(tmp_path / "new").info()["levels"][0]["chunk_count"] == 16


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    """For each kind of object, the geometry and its store; `row` numbers the vertices."""
    made = {}
    for kind in ("point_cloud", "line", "streamline", "graph", "skeleton", "mesh"):
        shape = random_shape(kind, 3, objects=12, gaps=True, weights=True)
        shape.attributes["row"] = np.arange(len(shape.ids))
        store = tmp_path_factory.mktemp(kind) / "store"
        shape.write(store, chunk_shape=8, bin_shape=2, ratios=[1])
        made[kind] = shape, zn.open_store(store)
    return made


SMALL = st.sampled_from([-np.inf, -4, -0.125, 0, 2, 8, np.inf])
SELECTIONS = {
    "box": st.none()
    | st.lists(st.tuples(SMALL, SMALL).map(sorted), min_size=3, max_size=3).map(np.transpose),
    "chosen": st.none() | st.lists(st.integers(0, 11)),
    "whole": st.booleans(),
}


def select(shape, box, chosen, whole):
    """Return a selection as options, and the mask of the vertices in it."""
    ids = None if chosen is None else np.unique(shape.ids)[chosen]
    kept = in_box(shape.positions, box) & (True if ids is None else np.isin(shape.ids, ids))
    kept = np.isin(shape.ids, shape.ids[kept]) if whole else kept
    return {"bbox": box, "object_ids": ids, "whole": whole}, kept


@pytest.mark.parametrize("kind", ["point_cloud", "graph", "skeleton", "mesh"])
@given(**SELECTIONS)
def test_vertices_and_the_links_among_them(shapes, kind, box, chosen, whole):
    shape, store = shapes[kind]
    options, kept = select(shape, box, chosen, whole)
    found = getattr(zn, f"read_{kind}".replace("point_cloud", "points"))(store, **options)
    rows = found.attributes["row"]
    assert_array_equal(np.sort(rows), np.flatnonzero(kept))
    assert_array_equal(found.object_ids, shape.ids[rows])
    assert_array_equal(found.objects, np.unique(shape.ids[kept]))
    if shape.links is not None:
        links = rows[found.faces if kind == "mesh" else found.edges]
        actual = np.column_stack([links, found.link_attributes["weight"]])
        expected = np.column_stack([shape.links, shape.link_attributes["weight"]])
        assert sorted(actual.tolist()) == sorted(expected[kept[shape.links].all(axis=1)].tolist())


@pytest.mark.parametrize("kind", ["line", "streamline"])
@given(**SELECTIONS)
def test_runs_of_paths(shapes, kind, box, chosen, whole):
    shape, store = shapes[kind]
    options, kept = select(shape, box, chosen, whole)
    runs = [run for run in runs_inside(shape.ids, kept) if kind != "line" or len(run) == 2]
    found = zn.read_polylines(store, **options)
    assert [found.attributes["row"][a:b].tolist() for a, b in pairwise(found.offsets)] == runs
    assert found.object_ids.tolist() == [shape.ids[run[0]] for run in runs]


@given(box=SELECTIONS["box"])
def test_a_box_cuts_paths_that_share_vertices(shapes, box):
    store = shapes["streamline"][1]
    whole, found = (zn.read_polylines(store, level=1, bbox=bbox) for bbox in (None, box))
    ids, inside = np.repeat(whole.object_ids, np.diff(whole.offsets)), in_box(whole.positions, box)
    assert_array_equal(found.positions, whole.positions[inside])
    assert np.diff(found.offsets).tolist() == list(map(len, runs_inside(ids, inside)))


@pytest.mark.parametrize("kind", ["streamline", "skeleton", "mesh"])
def test_one_object_touches_only_its_chunks(shapes, kind):
    shape, store = shapes[kind]
    backend, one = Watched(store.url), shape.ids[0]
    read = {"streamline": zn.read_polylines, "skeleton": zn.read_skeleton, "mesh": zn.read_mesh}
    read[kind](backend, object_ids=[one])
    own = np.unique(shape.positions[shape.ids == one] // 8, axis=0)
    assert len(backend.cells("0/vertices")) == len(own) < store.info()["levels"][0]["chunk_count"]
    with pytest.raises(zn.OptionError, match="has no object 9999"):
        read[kind](store, object_ids=[one, 9999])
    with pytest.raises(zn.OptionError, match="no group 'CC'; this level has no groups"):
        read[kind](store, groups="CC")


def test_blocks_of_paths_end_to_end_are_the_level(shapes):
    shape, store = shapes["streamline"]
    blocks = list(iter_paths(Selection(open_reader(store).level(0)), None, vertices=40))
    assert len(blocks) > 2
    assert_array_equal(np.concatenate([block.positions for block in blocks]), shape.positions)


def test_a_frame_of_objects_has_their_ids(shapes, monkeypatch):
    monkeypatch.setattr(frames, "_PARTITION_ROWS", 30)
    shape, store = shapes["graph"]
    table = store.to_dask(attributes=["row"]).compute().sort_values("row")
    assert_array_equal(table.object_id, shape.ids)


@pytest.mark.parametrize("kind", ["point_cloud", "line", "streamline", "graph", "mesh"])
def test_regridding_keeps_objects_and_links(shapes, kind, tmp_path):
    shape, store = shapes[kind]
    zn.build(store.url, tmp_path / "new", chunk_shape=16, levels=0)
    found = zn.read_points(tmp_path / "new")
    rows = found.attributes["row"]
    assert_array_equal(np.sort(rows), np.arange(len(shape.ids)))
    assert_array_equal(found.positions, shape.positions[rows])
    assert_array_equal(found.object_ids, shape.ids[rows])
    if shape.links is not None:
        linked = getattr(zn, f"read_{kind}")(tmp_path / "new")
        links = linked.attributes["row"][linked.faces if kind == "mesh" else linked.edges]
        actual = np.column_stack([links, linked.link_attributes["weight"]])
        expected = np.column_stack([shape.links, shape.link_attributes["weight"]])
        assert sorted(actual.tolist()) == sorted(expected.tolist())
    elif kind != "point_cloud":
        assert_array_equal(zn.read_polylines(tmp_path / "new").positions, shape.positions)


@pytest.mark.parametrize("version", ["0.7", "0.9", "0.10"])
def test_named_groups_and_fragment_attributes_are_read_and_regridded(tmp_path, version, cli):
    paths = [np.array([[x, y, 0] for x in range(6)], "f4") for y in range(3)]
    by_chunk = {(0, 0, 0): np.array([1, 2, 3]), (1, 0, 0): np.array([4, 5, 6])}
    zn.write_polylines(
        tmp_path / "old",
        paths,
        object_attributes={"side": ["left", "mid", "right"]},
        fragment_attributes={"bundle": np.array([0.5, 1.5, 2.5]), "piece": by_chunk},
        groups={"outer": [0, 2], "inner": [1]},
        chunk_shape=4,
        format_version=version,
    )
    found = zn.read_polylines(tmp_path / "old", groups="outer", bbox=([3, 0, 0], [9, 9, 9]))
    assert found.object_attributes["side"].tolist() == ["left", "right"]
    assert found.fragment_attributes["piece"].tolist() == [1, 4, 4, 3, 6, 6]
    points = zn.read_points(tmp_path / "old", groups=[1])
    assert points.fragment_attributes["piece"].tolist() == [2, 2, 2, 2, 5, 5]
    outcome = cli(
        "export", tmp_path / "old", "-o", tmp_path / "p.tck", "--groups", "inner", "--json"
    )
    assert outcome.json["vertex_count"] == 6

    notes = zn.build(tmp_path / "old", tmp_path / "new", chunk_shape=2, levels=0).notes
    assert any("other fragments: piece of" in note for note in notes)
    found = zn.read_polylines(tmp_path / "new", groups="inner")
    assert_array_equal(found.positions, paths[1])
    assert {k: v.tolist() for k, v in found.fragment_attributes.items()} == {"bundle": [1.5] * 6}


def test_a_coordinate_offset_is_shown_and_survives_regridding(tmp_path, cli):
    zn.write_points(tmp_path / "old", np.array([[0.25, 1, 2]], "f4"))
    root = json.loads((tmp_path / "old/zarr.json").read_text())
    root["attributes"]["zarr_vectors"]["coordinate_offset"] = [1e9, 0, 0]
    (tmp_path / "old/zarr.json").write_text(json.dumps(root))
    assert "1000000000, 0, 0" in cli("info", tmp_path / "old").out
    assert "coordinate offset" in zn.export(tmp_path / "old", tmp_path / "p.csv").notes[0]
    zn.build(tmp_path / "old", tmp_path / "new")
    assert zn.read_points(tmp_path / "new").positions.tolist() == [[1e9 + 0.25, 1, 2]]


def test_a_sharded_store_is_read_over_http_by_byte_range(written, cloud):
    store, box = written(shard=2), ([3, 3, 0], [30, 60, 8])
    with http_server(store.parent) as server:
        opened = zn.open_store(f"{server.url}/{store.name}")
        found = zn.read_points(opened, bbox=box, attributes=["row"])
        assert opened.info()["bytes"] is None
    assert_array_equal(np.sort(found.attributes["row"]), np.flatnonzero(in_box(cloud[0], box)))
    cells = [seen for seen in server.requests if "/c/" in seen.path]
    # For each of three arrays: the shard's index, a cell's head and, unless that is all, blocks.
    assert len(cells) == 8
    assert all(seen.range for seen in cells)


def test_regridding_paths_in_many_blocks_gives_the_bytes_of_a_direct_build(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_MOST_VERTICES", 120_000)
    steps = np.random.default_rng(0).normal(0, 1, (3000, 100, 3)).astype("f4")
    arrays = {"polylines": steps.cumsum(axis=1).reshape(-1, 3), "offsets": np.arange(3001) * 100}
    zn.write_polylines(tmp_path / "old", **arrays, chunk_shape=64)
    zn.write_polylines(tmp_path / "direct", **arrays, chunk_shape=128, bin_shape=8)
    zn.build(tmp_path / "old", tmp_path / "new", chunk_shape=128, bin_shape=8, levels=0)
    new, direct = (
        {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}
        for root in (tmp_path / "new/0", tmp_path / "direct/0")
    )
    assert new == direct != {}
