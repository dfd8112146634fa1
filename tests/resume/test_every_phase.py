"""Wherever a job is stopped, no store looks complete too early, and the same call finishes it."""

# ruff: noqa: B023 (each lambda is called within its turn of the loop)

import os
import re
import shutil

import pytest

import zvnumba as zn
from tests.support.interruptions import STOPS, interrupt, watched
from tests.support.points import contents

WORKERS = 2


def moments(watch, how, since=""):
    """Return changes to stop at: one of each kind, or all with ZVNUMBA_TEST_EVERY_CHANGE=1."""
    first = next(n for n, (_, path) in enumerate(watch.changes) if since in path)
    kinds, phase = {}, ""
    for number, (action, path) in list(enumerate(watch.changes))[first:]:
        if how == "full disk" and action != "write":
            continue
        phase = found[1] if (found := re.search(r"exchange/([^/]+)/", path)) else phase
        kind = re.sub(r"/\d/(vert|zarr).*|(?<=/)\d+$", "", path)
        every = os.environ.get("ZVNUMBA_TEST_EVERY_CHANGE")
        kinds[number if every else (action, kind, phase)] = number
    # A kill leaves most behind. The other two share their clean-up, and take fewer moments.
    return sorted(kinds.values())[how == "ctrl-c" :: 1 if every or how == "kill" else 3]


def published(store):
    return {key: data for key, data in contents(store).items() if not key.startswith(".zvnumba")}


def resume(job, stopped, whole):
    """Finish the job; only tasks that were running or being recorded may be done twice."""
    with watched() as second:
        job()
    assert set(stopped.tasks + second.tasks) == set(whole.tasks)
    assert len(stopped.tasks & second.tasks) <= WORKERS


def test_the_job_has_every_phase(whole):
    phases = {phase for phase, _ in whole.tasks}
    assert phases == {"scatter-0", "write", "step-1", "step-2"}
    assert {("scatter-0", 2), ("write", 2)} <= set(whole.tasks)
    assert ("delete", f"{whole.store}/1") in whole.changes
    assert any("exchange/scatter-0/" in path for _, path in whole.changes)


@pytest.mark.parametrize("how", STOPS)
def test_a_new_store(build, whole, tmp_path, how):
    for moment in moments(whole, how):
        store = tmp_path / str(moment)
        stopped = interrupt(lambda: build(store), how, moment)
        if not (store / "zarr.json").exists():
            with pytest.raises(zn.StoreError):
                zn.open_store(store)
            resume(lambda: build(store), stopped, whole)
        elif (store / ".zvnumba/swap.json").exists():
            assert published(store) == whole.files
            resume(lambda: build(store), stopped, whole)
        assert contents(store) == whole.files, whole.changes[moment]
        shutil.rmtree(store)


@pytest.fixture(scope="module")
def old(build, tmp_path_factory):
    """A store of the same level 0 with other coarse levels."""
    store = tmp_path_factory.mktemp("old") / "store"
    build(store, levels=None, ratios=[4, 8, 16])
    return store


@pytest.mark.parametrize("how", STOPS)
@pytest.mark.parametrize("command", ["overwrite", "coarsen"])
def test_an_existing_store(build, whole, old, tmp_path, command, how):
    store, before = tmp_path / "store", contents(old)

    def job():
        if command == "overwrite":
            build(store, overwrite=True)
        else:
            zn.build_pyramid(store, levels=2, workers=WORKERS)

    shutil.copytree(old, store)
    with watched() as alone:
        job()
    assert contents(store) == whole.files
    for moment in moments(alone, how, since="/step-2/" if command == "overwrite" else "job.json"):
        shutil.rmtree(store)
        shutil.copytree(old, store)
        stopped = interrupt(job, how, moment)
        if published(store) not in (before, whole.files):
            # Between the renames of the swap, which needs no room on the disk.
            assert how != "full disk" and (store / ".zvnumba/swap.json").exists()
            if command == "coarsen":
                assert zn.validate(store).ok, alone.changes[moment]
            else:
                assert not (store / "zarr.json").exists()
        if published(store) != whole.files or (store / ".zvnumba/swap.json").exists():
            resume(job, stopped, alone)
        assert contents(store) == whole.files, alone.changes[moment]


@pytest.mark.parametrize("options", [{"shard": 2, "chunk_shape": 16}, {"format_version": "0.7"}])
def test_a_job_that_is_killed_again_and_again(build, tmp_path, options):
    build(tmp_path / "whole", **options)
    for path in ("scatter-0/1", "/0/vertices/", "/write/2", "/step-1/", "/2/vertices/", "swap"):
        interrupt(lambda: build(tmp_path / "store", **options), "kill", path)
    assert "Resuming the unfinished job." in build(tmp_path / "store", **options).notes
    assert contents(tmp_path / "store") == contents(tmp_path / "whole")


def test_workers_and_memory_may_change(build, whole, tmp_path):
    stopped = interrupt(lambda: build(tmp_path), "kill", "/write/2")
    resume(lambda: build(tmp_path, workers=1, memory="1GiB"), stopped, whole)
    assert contents(tmp_path) == whole.files


@pytest.mark.parametrize(("how", "reads_again"), [("ctrl-c", False), ("kill", True)])
def test_slabs_held_in_memory(build, whole, tmp_path, how, reads_again):
    interrupt(lambda: build(tmp_path, memory="1GiB", workers=1), how, "/write/2")
    with watched() as second:
        build(tmp_path, memory="1GiB", workers=1)
    assert (("scatter-0", 0) in second.tasks) == reads_again
    assert ("write", 0) not in second.tasks
    assert contents(tmp_path) == whole.files
