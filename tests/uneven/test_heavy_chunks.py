"""A chunk that one task cannot hold goes in pieces, and the store has the same bytes."""

import laspy
import numpy as np
import pytest
import zarr
from numcodecs import blosc
from zarr_vectors.types.points import read_points
from zarr_vectors.validate import validate

import zvnumba as zn
from tests.support.interruptions import interrupt, watched
from tests.support.points import assert_holds, assert_pyramid, contents
from tests.support.uneven import stage_names, tripod, write_las
from zvnumba.engine.level0 import heavy
from zvnumba.engine.plan import slabs, stored_pieces

GRID = {
    "chunk_shape": 64,
    "bin_shape": 2,
    "attributes": ["intensity", "classification", "gps_time"],
}
AMPLE, SCARCE = {"memory": "4GiB", "workers": 1}, {"memory": "48MiB", "workers": 2}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """At the tripod's feet, single bins hold several runs of rows."""
    folder, positions = tmp_path_factory.mktemp("scans"), tripod(300_000)
    write_las(folder / "ordered.las", positions)
    write_las(folder / "shuffled.las", np.random.default_rng(1).permutation(positions))
    return folder


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ordered.las", {"shard": False}),
        ("ordered.las", {"shard": 4, "method": "thin"}),
        ("ordered.las", {"shard": 2, "compressor": "none", "levels": 0}),
        ("shuffled.las", {"shard": 4, "compressor": "lz4", "ratios": [3, 6]}),
        ("shuffled.las", {"format_version": "0.7", "levels": 1}),
    ],
)
def test_pieces_give_the_bytes_of_one_task(scans, tmp_path, name, options):
    for run, in_pieces in ((AMPLE, False), (SCARCE, True)):
        with watched() as watch:
            zn.build(scans / name, tmp_path / str(in_pieces), **GRID, **options, **run)
        assert (("piece", 2) in watch.tasks) == in_pieces
    assert contents(tmp_path / "True") == contents(tmp_path / "False")


def test_listed_and_copied_parts_give_the_same_bytes(tmp_path, monkeypatch):
    """The second file's rows are in no order within one chunk, so its parts must be copied."""
    positions = tripod(200_000)
    jumbled = np.random.default_rng(2).uniform(2, 30, (90_000, 3)) + np.array([5e5, 5.4e6, 64])
    files = [tmp_path / f"{name}.las" for name in "abc"]
    for file, part in zip(files, (positions[:99_999], jumbled, positions[99_999:]), strict=True):
        write_las(file, part, offsets=positions[0])
    forms, fetch = set(), heavy.HeavyChunks._fetch

    def watched_fetch(self, parts, starts, stops):
        forms.add(frozenset(part.listed for part in parts))
        return fetch(self, parts, starts, stops)

    monkeypatch.setattr(heavy.HeavyChunks, "_fetch", watched_fetch)
    zn.build(files, tmp_path / "cached", **GRID, **SCARCE)
    assert {True, False} in forms
    forms.clear()
    monkeypatch.setattr(slabs, "available_memory", lambda: 0)
    zn.build(files, tmp_path / "copied", **GRID, **SCARCE)
    assert forms == {frozenset([False])}
    zn.build(files, tmp_path / "whole", **GRID, **AMPLE)
    assert (
        contents(tmp_path / "cached")
        == contents(tmp_path / "copied")
        == contents(tmp_path / "whole")
    )


@pytest.fixture(scope="module")
def built(scans, tmp_path_factory):
    store = tmp_path_factory.mktemp("built") / "store"
    return zn.build(scans / "ordered.las", store, shard=4, **GRID, **SCARCE)


def test_the_values_are_the_sources(scans, built):
    scan = laspy.read(scans / "ordered.las")
    assert_holds(built.store, scan.xyz, {name: np.array(scan[name]) for name in GRID["attributes"]})
    assert_pyramid(built, {"intensity": "mean", "classification": "mode", "gps_time": "mean"})
    assert zn.validate(built.store, level=5, strict=True).ok


@pytest.mark.filterwarnings("ignore")
def test_others_read_it(scans, built):
    positions = laspy.read(scans / "ordered.las").xyz
    assert validate(built.store, level=3).ok
    cells = zarr.open_array(f"{built.store}/0/vertices", mode="r")
    assert sum(map(len, cells[...].ravel())) == positions.nbytes
    for level in built.levels:
        assert len(read_points(built.store, level=level.index)["positions"]) == level.vertex_count
    low, high = np.array([500_001.3, 5_400_001.7, 90]), np.array([500_090.1, 5_400_006.2, 120])
    inside = positions[((positions >= low) & (positions <= high)).all(axis=1)]
    found = read_points(built.store, bbox=(low, high))["positions"]
    assert sorted(map(tuple, found)) == sorted(map(tuple, inside))


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(stored_pieces, "_PIECE_ROWS", 40_000)


def test_coarsening_in_pieces_equals_building(scans, built, tmp_path, small_pieces):
    store = zn.build(scans / "ordered.las", tmp_path / "store", shard=4, levels=0, **GRID).store
    with watched() as watch:
        zn.build_pyramid(store, memory="64MiB")
    assert ("reduce-piece", 3) in watch.tasks
    assert contents(store) == contents(built.store)


def test_migrating_in_pieces_and_back(built, tmp_path, small_pieces):
    with watched() as watch:
        zn.migrate(built.store, tmp_path / "old", format_version="0.7", memory="96MiB")
    assert ("pieces-0", 3) in watch.tasks
    zn.migrate(tmp_path / "old", tmp_path / "back", format_version="0.9", shard=4)
    back, first = contents(tmp_path / "back"), contents(built.store)
    cells = [key for key in first if not key.endswith("zarr.json")]
    assert [back[key] for key in cells] == [first[key] for key in cells]


@pytest.mark.parametrize("place", ["sort/1", "divide/0", "piece/2", "0/vertices/c", "1/vertices/c"])
def test_a_killed_job_resumes_with_any_budget(scans, built, tmp_path, place):
    def job(run):
        return zn.build(scans / "ordered.las", tmp_path / "store", shard=4, **GRID, **run)

    stopped = interrupt(lambda: job(SCARCE), "kill", place)
    with watched() as second:
        job(AMPLE)
    assert len(stopped.tasks & second.tasks) <= SCARCE["workers"]
    assert contents(tmp_path / "store") == contents(built.store)


def test_scratch_is_freed_as_the_job_goes(scans, tmp_path):
    with watched() as watch:
        zn.build(scans / "ordered.las", tmp_path / "store", shard=4, **GRID, **SCARCE)
    paths = [path for _, path in watch.changes]
    freed = next(
        n for n, (act, path) in enumerate(watch.changes) if act == "delete" and "sort/0" in path
    )
    assert freed < paths.index(f"{tmp_path}/store/0/vertices/zarr.json")


def stacked(copies):
    others = np.random.default_rng(0).uniform(0, 100, (1000, 3))
    return np.concatenate([np.tile(others[0], (copies, 1)), others])


def test_copies_of_one_point_build_in_little_memory(tmp_path):
    plan = zn.write_points(tmp_path / "store", stacked(600_000), dry_run=True, **SCARCE)
    assert "piece" in stage_names(plan)
    result = zn.write_points(tmp_path / "store", stacked(600_000), levels=1, **SCARCE)
    assert_holds(result.store, stacked(600_000))
    assert result.levels[0].chunk_count <= 8 and result.levels[1].vertex_count > 500
    assert "Level 1 keeps only 1 point in" in "".join(result.notes)


def test_more_copies_than_a_cell_holds_are_refused_with_a_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(blosc, "MAX_BUFFERSIZE", 6_000_000)
    with pytest.raises(zn.OptionError, match=r"lie at one position.*leave those out") as caught:
        zn.write_points(tmp_path / "store", stacked(300_000))
    assert "--chunk-shape" not in str(caught.value)
    assert not (tmp_path / "store").exists()
