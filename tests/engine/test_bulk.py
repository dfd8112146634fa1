"""Many stores are found, coarsened side by side as each would be alone, and not done twice."""

import shutil
import sys
import threading

import pytest
from zarr.storage import MemoryStore

import zvnumba as zn
from tests.support.points import contents, terrain
from tests.support.servers import s3_server
from tests.support.small_shapes import WRITERS
from zvnumba.engine import bulk, coarsen
from zvnumba.store.backends.locate import open_backend
from zvnumba.store.finding import find_stores

NAMES = ["a.zarrvectors", "b[1].zarrvectors", "deep/er/c", "deep/d.zarrvectors"]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """A folder of stores that have level 0 alone, and the files of each once it is coarsened."""
    folder, alone = tmp_path_factory.mktemp("stores"), tmp_path_factory.mktemp("alone")
    for seed, name in enumerate(NAMES):
        positions, attributes = terrain(3000 + seed, seed)
        kinds = {"kind": attributes["kind"]}
        zn.write_points(folder / name, positions, attributes=kinds, chunk_shape=256, bin_shape=16)
    (folder / "notes.txt").write_text("no store")
    shutil.copytree(folder, alone, dirs_exist_ok=True)
    for name in NAMES:
        zn.build_pyramid(alone / name, levels=2)
    return folder, contents(alone)


@pytest.fixture
def stores(originals, tmp_path):
    return shutil.copytree(originals[0], tmp_path / "stores")


@pytest.fixture
def made(monkeypatch):
    """The stores whose levels have been made, with the memory budget of each."""
    seen, make_levels = [], coarsen.make_levels

    def spy(job, store, *rest):
        seen.append((store.backend.url, job.budget.data))
        return make_levels(job, store, *rest)

    monkeypatch.setattr(coarsen, "make_levels", spy)
    return seen


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("", NAMES),
        ("deep", NAMES[2:]),
        ("*.zarrvectors", NAMES[:2]),
        ("**/*.zarrvectors", [*NAMES[:2], NAMES[3]]),
        ("d*/e?", NAMES[2:3]),
        (NAMES[1], NAMES[1:2]),
        ("none*", []),
        ("notes.txt", []),
    ],
)
def test_stores_are_found(stores, given, expected):
    (stores / "deep/back").symlink_to(stores)
    found = find_stores(open_backend(stores / given))
    assert [store.url for store in found] == sorted(str(stores / name) for name in expected)


def test_each_is_as_if_alone_and_all_share_the_budget(originals, stores, made):
    twice = [stores, stores / NAMES[0]]
    done = zn.build_pyramids(twice, levels=2, workers=2, memory="1280MiB")
    assert done.ok and not done.skipped
    assert [result.store for result in done.results] == sorted(str(stores / n) for n in NAMES)
    assert contents(stores) == originals[1] and not list(stores.rglob(".zvnumba"))
    assert [budget for _, budget in made] == [512 << 20] * len(NAMES)
    assert not zn.build_pyramids(stores, levels=2).skipped


def test_as_many_compute_at_once_as_there_are_workers(stores, monkeypatch):
    pair, inside, counts, make_levels = threading.Barrier(2), [], [], coarsen.make_levels

    def in_pairs(*arguments):
        inside.append(None)
        pair.wait(timeout=60)
        levels = make_levels(*arguments)
        counts.append(len(inside))
        inside.pop()
        return levels

    monkeypatch.setattr(coarsen, "make_levels", in_pairs)
    zn.build_pyramids(stores, levels=2, workers=2)
    assert max(counts) == 2


def test_a_store_that_is_large_or_needs_more_than_its_share(originals, stores, made, monkeypatch):
    monkeypatch.setattr(bulk, "_MOST_SMALL_VERTICES", 3002)
    make_levels = coarsen.make_levels

    def greedy(job, store, *rest):
        if store.backend.url.endswith(NAMES[0]):
            job.budget.require("This store", 600 << 20)
        return make_levels(job, store, *rest)

    monkeypatch.setattr(coarsen, "make_levels", greedy)
    zn.build_pyramids(stores, levels=2, workers=2, memory="1280MiB")
    assert {url for url, budget in made if budget == 1 << 30} == {
        str(stores / NAMES[0]),
        str(stores / NAMES[3]),
    }
    assert contents(stores) == originals[1]


@pytest.mark.parametrize("then", ["the same", "other options", "a store rewritten"])
def test_a_second_run_skips_what_was_finished(originals, stores, made, monkeypatch, then):
    publish, finished = coarsen.publish, []

    def two_and_no_more(session, store, *rest):
        with turn:
            if len(finished) == 2:
                raise KeyboardInterrupt
            finished.append(store.backend.url)
        publish(session, store, *rest)

    turn = threading.Lock()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(coarsen, "publish", two_and_no_more)
        zn.build_pyramids(stores, levels=1 if then == "other options" else 2, workers=1)
    assert all(zn.validate(stores / name).ok for name in NAMES)
    if then == "a store rewritten":
        zn.remove_resolution_level(finished.pop(), 2)
    made.clear()
    done = zn.build_pyramids(stores, levels=2)
    skipped = set() if then == "other options" else set(finished)
    assert set(done.skipped) == skipped and len(done.results) == len(NAMES)
    assert {url for url, _ in made} == {str(stores / name) for name in NAMES} - skipped
    assert contents(stores) == originals[1]


def test_a_failure_stops_no_other_and_only_it_is_tried_again(cli, originals, stores):
    cell = next(path for path in (stores / NAMES[0] / "0/vertices/c").rglob("*") if path.is_file())
    whole = cell.read_bytes()
    cell.write_bytes(whole[:-9])
    with pytest.raises(zn.StoreError, match="0/vertices"):
        zn.build_pyramids(stores, levels=2)
    done = zn.build_pyramids([stores, stores / "none*"], levels=2, raise_errors=False)
    assert list(done.errors) == [str(stores / NAMES[0]), str(stores / "none*")]
    assert not done.ok and len(done.skipped) == 3
    cell.write_bytes(whole)
    again = cli("coarsen", stores, "--levels", 2)
    assert again.code == 0 and "Skipped 3" in again.err and "4 of 4 stores coarsened" in again.out
    assert contents(stores) == originals[1]


def test_a_dry_run_plans_each(cli, originals, stores):
    done = cli("coarsen", stores / "*.zarrvectors", "--levels", 2, "--dry-run", "--json")
    assert [bool(report["plan"]) for report in done.json["stores"]] == [True, True]
    assert contents(stores) == contents(originals[0])


def test_stores_with_objects_and_links(tmp_path):
    options = {"ratios": [1, 2], "cross_level": "explicit"}
    for name, write in WRITERS.items():
        write(tmp_path / "alone" / name)
        shutil.copytree(tmp_path / "alone" / name, tmp_path / "together" / name)
        zn.build_pyramid(tmp_path / "alone" / name, **options)
    zn.build_pyramids(tmp_path / "together", **options)
    assert contents(tmp_path / "together") == contents(tmp_path / "alone")


def test_a_prefix_and_a_glob_in_a_bucket(originals):
    with s3_server() as s3:
        bucket = open_backend(f"{s3.bucket}/all", s3.options)
        for key, data in contents(originals[0]).items():
            bucket.put(key, data)
        given = [f"{bucket.url}/deep", f"{bucket.url}/*.zarrvectors"]
        assert len(zn.build_pyramids(given, levels=2, storage_options=s3.options).results) == 4
        assert {key: bucket.get(key) for key, _ in bucket.walk()} == originals[1]


def test_each_store_keeps_its_own_method_and_seed(stores, tmp_path):
    zn.build_pyramid(stores / NAMES[0], levels=1, method="thin", seed=7)
    alone = shutil.copytree(stores, tmp_path / "alone")
    for name in NAMES:
        zn.build_pyramid(alone / name, levels=2)
    zn.build_pyramids(stores, levels=2)
    assert contents(stores) == contents(alone)
    assert b'"thin"' in (stores / NAMES[0] / "2/zarr.json").read_bytes()


@pytest.fixture
def helpers(monkeypatch):
    """The processes that are started, which two stores are enough for."""
    started = []

    class Watched(bulk.Process):
        def __init__(self, make):
            super().__init__(make)
            started.append(self._process)

    monkeypatch.setattr(bulk, "_STORES_PER_PROCESS", 1)
    monkeypatch.setattr(bulk, "Process", Watched)
    return started


def test_a_helper_process_takes_its_share_and_ends(originals, stores, made, helpers, caplog):
    with caplog.at_level("INFO", "zvnumba"):
        done = zn.build_pyramids(stores, levels=2, workers=2, memory="1536MiB")
    assert done.ok and contents(stores) == originals[1]
    assert [budget for _, budget in made] == [512 << 20] * 3, "the other is made in the helper"
    assert [helper.poll() for helper in helpers] == [0]
    assert helpers[0].pid in {record.process for record in caplog.records}


def test_a_helper_reports_a_damaged_store(stores, made, helpers):
    smallest = stores / NAMES[0]
    next(path for path in (smallest / "0/vertices/c").rglob("*") if path.is_file()).unlink()
    done = zn.build_pyramids(stores, levels=2, workers=2, memory="2GiB", raise_errors=False)
    assert helpers and str(smallest) not in dict(made)
    assert list(done.errors) == [str(smallest)] and len(done.results) == 3
    assert isinstance(done.errors[str(smallest)], zn.StoreError)


def test_the_stores_of_a_killed_helper_are_done_here(originals, stores, helpers, monkeypatch):
    make_levels = coarsen.make_levels

    def kill_first(*arguments):
        helpers[0].kill()
        return make_levels(*arguments)

    monkeypatch.setattr(coarsen, "make_levels", kill_first)
    assert zn.build_pyramids(stores, levels=2, workers=2, memory="2GiB").ok
    assert helpers[0].poll() not in (None, 0) and contents(stores) == originals[1]


def test_ctrl_c_ends_the_helpers_and_leaves_no_lock(originals, stores, helpers, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(coarsen, "publish", interrupted)
        zn.build_pyramids(stores, levels=2, workers=2, memory="2GiB")
    assert [helper.poll() for helper in helpers] == [0]
    assert not list(stores.rglob("lock")) and not list(stores.rglob("levels-*"))
    zn.build_pyramids(stores, levels=2, workers=1)
    assert contents(stores) == originals[1]


@pytest.mark.parametrize("obstacle", ["little memory", "stores in memory", "no interpreter"])
def test_threads_do_the_work_where_processes_cannot(
    originals, stores, helpers, monkeypatch, obstacle
):
    given, memory = stores, "900MiB" if obstacle == "little memory" else "2GiB"
    if obstacle == "stores in memory":
        given = [MemoryStore() for _ in NAMES]
        for name, store in zip(NAMES, given, strict=True):
            for key, data in contents(stores / name).items():
                open_backend(store).put(key, data)
    if obstacle == "no interpreter":
        monkeypatch.setattr(sys, "executable", str(stores / "python"))
    done = zn.build_pyramids(given, levels=2, workers=2, memory=memory)
    assert not helpers and [len(result.levels) for result in done.results] == [3] * len(NAMES)


def test_helpers_reach_a_bucket(originals, made, helpers, monkeypatch):
    monkeypatch.setattr(bulk, "_FEWEST_OPEN_AFAR", 1)
    with s3_server() as s3:
        bucket = open_backend(f"{s3.bucket}/all", s3.options)
        for key, data in contents(originals[0]).items():
            bucket.put(key, data)
        zn.build_pyramids(
            bucket.url, levels=2, workers=2, memory="2GiB", storage_options=s3.options
        )
        assert helpers and len(made) == 3
        assert {key: bucket.get(key) for key, _ in bucket.walk()} == originals[1]
