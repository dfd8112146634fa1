"""Appending as a job: known inputs, refusals, older stores, buckets and interruptions."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from zarr_vectors.types.points import read_points, write_points
from zarr_vectors.validate import validate

import zvnumba as zn
from tests.support.appending import assert_as_built, frame
from tests.support.interruptions import STOPS, watched
from tests.support.points import assert_pyramid, contents, read, terrain
from tests.support.scans import assert_same_points, make_scan, sorted_rows
from tests.support.servers import s3_server

GRID = {"chunk_shape": 32, "bin_shape": 4, "ratios": [1, 4]}
GOLDEN = Path(__file__).parents[1] / "golden" / "1.0.0"


def halves(below):
    positions, attributes = terrain(2500)
    new = positions[:, 0] < 3 if below else positions[:, 0] > 3
    return [frame(positions, {"height": attributes["height"]}, rows) for rows in (~new, new)]


def test_a_folder_can_be_appended_every_night(tmp_path, cli):
    incoming, store = tmp_path / "incoming", tmp_path / "store"
    zn.build(make_scan(incoming / "monday.las", seed=1), store)
    make_scan(incoming / "tuesday.laz", 300, seed=2)
    night = cli("append", store, incoming)
    assert night.code == 0 and "800 vertices" in night.out
    assert "passed over" in night.err and "monday.las" in night.err
    before = contents(store)
    (incoming / "monday.las").rename(incoming / "renamed.las")
    make_scan(incoming / "tuesday.las", 300, seed=2)
    assert "nothing new" in cli("append", store, incoming).err
    assert contents(store) == before
    assert "monday.las (500), tuesday.laz (300)" in cli("info", store).out
    make_scan(incoming / "monday.las", 100, seed=3)
    result = zn.append(store, incoming)
    assert result.vertex_count == 900
    assert any("same name" in note for note in result.notes)


def test_a_store_that_lists_no_sources_knows_its_files_by_their_points(tmp_path):
    incoming, store = tmp_path / "incoming", tmp_path / "store"
    zn.build(make_scan(incoming / "a.las", seed=1), store)
    root = json.loads((store / "zarr.json").read_text())
    del root["attributes"]["zvnumba"]["sources"]
    (store / "zarr.json").write_text(json.dumps(root))
    make_scan(incoming / "b.las", 200, seed=2)
    assert [zn.append(store, incoming).vertex_count for _ in range(2)] == [700, 700]


def test_a_dry_run_writes_nothing(tmp_path, cli):
    first, second = halves(below=True)
    zn.build(first, tmp_path / "s", **GRID)
    second.to_parquet(tmp_path / "new.parquet")
    before = contents(tmp_path / "s")
    planned = cli("append", tmp_path / "s", tmp_path / "new.parquet", "--dry-run", "--json").json
    assert contents(tmp_path / "s") == before
    result = zn.append(tmp_path / "s", second)
    assert planned["vertex_count"] == 2500 and planned["plan"]["tasks"]
    assert [each["chunk_count"] for each in planned["levels"]] == [
        level.chunk_count for level in result.levels
    ]


POINTS = terrain(500)[0]
REFUSED = {
    "different coordinate systems": ({"crs": "EPSG:25832"}, POINTS + 1, {"crs": "EPSG:25833"}),
    "2-D point cloud": ({}, POINTS[:, :2], {}),
    "would round.*--dtype float32": ({"dtype": "f4"}, POINTS + 1, {}),
    "would round.*--dtype int32": ({"dtype": "i4"}, POINTS + 1, {}),
    "are float64": ({}, POINTS + 1, {"dtype": "f4"}),
    "links between levels.*zvnumba coarsen": (
        {"ratios": [2], "cross_level": "explicit"},
        POINTS + 1,
        {},
    ),
    "skip-invalid": ({}, np.array([[0, np.nan, 0]]), {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_appended_changes_nothing(tmp_path, message):
    built, new, options = REFUSED[message]
    zn.build(POINTS, tmp_path / "s", **built)
    before = contents(tmp_path / "s")
    for dry_run in (True, False):
        with pytest.raises(zn.ZVError, match=message):
            zn.append(tmp_path / "s", new, dry_run=dry_run, **options)
        assert contents(tmp_path / "s") == before


def test_only_plain_points_grow(tmp_path):
    zn.write_points(tmp_path / "objects", POINTS, object_ids=np.arange(500) // 10)
    zn.build(make_scan(tmp_path / "a.las"), tmp_path / "compact", compact=True)
    finer = make_scan(tmp_path / "b.las", scales=(1e-4,) * 3)
    for name, new, message in [
        ("objects", POINTS, "has objects.*zvnumba build"),
        ("compact", POINTS, "--compact"),
        ("compact", finer, "--compact"),
        ("nothing", POINTS, "no Zarr Vectors store"),
    ]:
        with pytest.raises(zn.ZVError, match=message):
            zn.append(tmp_path / name, new)
    assert not (tmp_path / "nothing").exists()


def test_positions_that_fit_the_type_or_may_be_rounded_are_taken(tmp_path):
    zn.build(POINTS, tmp_path / "s", dtype="f4")
    zn.append(tmp_path / "s", np.array([[0.5, 1e6, -3]]))
    assert zn.append(tmp_path / "s", POINTS + 0.1, dtype="f4").vertex_count == 1001
    expected = np.vstack([POINTS, [[0.5, 1e6, -3]], POINTS + 0.1]).astype("f4")
    found = zn.read_points(tmp_path / "s").positions
    np.testing.assert_array_equal(sorted_rows(found), sorted_rows(expected))


@pytest.mark.parametrize("generation", ["0.7", "0.9", "0.10"])
def test_a_store_of_the_first_release_grows(tmp_path, generation):
    with tarfile.open(GOLDEN / f"format-{generation}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    store = tmp_path / "plain_points"
    old = zn.read_points(store)
    zn.build_pyramid(store, ratios=[2])  # Its links between levels go.
    zn.write_points(tmp_path / "new", old.positions - 40, attributes=old.attributes)
    result = zn.append(store, tmp_path / "new")
    doubled = {name: np.concatenate([v, v]) for name, v in old.attributes.items()}
    zn.write_points(
        tmp_path / "all", np.vstack([old.positions, old.positions - 40]), attributes=doubled
    )
    assert_same_points(read(store), read(tmp_path / "all"))
    assert len(result.levels) == 2 and zn.validate(store, level=5).ok


@pytest.mark.parametrize("compressor", [None, "zstd"])
def test_a_store_of_the_reference_grows_and_it_reads_the_result(tmp_path, compressor):
    store, points = str(tmp_path / "store"), POINTS.astype("f4")
    old, new = points[points[:, 0] > 0], points[points[:, 0] <= 0]
    write_points(store, old, chunk_shape=(8.0,) * 3, bin_shape=(4.0,) * 3, compressor=compressor)
    assert_pyramid(zn.append(store, new), {})
    np.testing.assert_array_equal(sorted_rows(read_points(store)["positions"]), sorted_rows(points))
    assert validate(store, level=5).ok and zn.validate(store, level=5).ok


@pytest.mark.parametrize(
    ("below", "storage"), [(True, {}), (False, {"shard": 2}), (False, {"format_version": "0.7"})]
)
def test_a_store_in_a_bucket_grows(tmp_path, below, storage):
    inputs = halves(below)
    with s3_server() as server:
        url, access = f"{server.bucket}/store", {"storage_options": server.options}
        zn.build(inputs[0], url, **GRID, **storage, **access)
        zn.append(url, inputs[1], **access)
        zn.build(inputs, tmp_path / "built", **GRID, **storage)
        for level in range(3):
            found = zn.read_points(url, level=level, **access)
            assert_same_points(found, zn.read_points(tmp_path / "built", level=level))
        assert zn.validate(url, level=5, **access).ok


@pytest.mark.parametrize(
    ("how", "below", "storage"),
    [
        ("kill", False, {}),
        ("kill", True, {"shard": 2}),
        ("ctrl-c", True, {}),
        ("full disk", False, {"format_version": "0.7"}),
    ],
)
def test_after_any_interruption_the_same_call_completes_it(tmp_path, how, below, storage):
    inputs, first, store = halves(below), tmp_path / "first", tmp_path / "store"
    zn.build(inputs[0], first, **GRID, **storage)
    shutil.copytree(first, store)
    with watched() as watch:
        zn.append(store, inputs[1], workers=1)
    assert_as_built(store, inputs, **GRID, **storage)
    old, new, seen = contents(first), contents(store), set()
    changes = [
        n for n, (action, _) in enumerate(watch.changes) if how != "full disk" or action == "write"
    ]
    for stop in changes[2 :: max(len(changes) // 25, 1)]:
        shutil.rmtree(store)
        shutil.copytree(first, store)
        with watched(how, lambda number, *_, stop=stop: number == stop), pytest.raises(STOPS[how]):
            zn.append(store, inputs[1], workers=1)
        left = {key: data for key, data in contents(store).items() if ".zvnumba" not in key}
        if "zarr.json" in left:
            assert left in (old, new)
        else:
            with pytest.raises(zn.StoreError, match="unfinished"):
                zn.open_store(store)
        seen.add("zarr.json" in left)
        zn.append(store, inputs[1])
        assert contents(store) == new
    assert seen == ({True} if how == "full disk" else {True, False})
