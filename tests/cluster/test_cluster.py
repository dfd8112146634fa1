"""A cluster writes the bytes that threads write, and its failures are found or survived."""

import os
import sys
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from zarr.storage import MemoryStore

import zvnumba as zn
from tests.support.interruptions import write_scan
from tests.support.points import contents, terrain
from tests.support.servers import s3_server
from tests.support.small_shapes import WRITERS
from zvnumba.engine.runtime.journal import Journal
from zvnumba.errors import InputError
from zvnumba.store.backends.locate import open_backend
from zvnumba.tasks import open_runner

GRID = {"chunk_shape": 128, "levels": 3}
# The one path that names another folder in each process.
HERE = Path("/proc/self/cwd")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")


def tasks_done(address):
    """Return how many tasks each worker has run."""
    with Client(address, set_as_default=False) as client:
        return client.run(lambda dask_worker: dask_worker.state.executed_count)


def after_task(monkeypatch, phase, action):
    """Call `action` once, when the driver hears of the first finished task of `phase`."""
    record, pending = Journal.record, [action]

    def record_and_act(journal, task, result):
        record(journal, task, result)
        if task.stage.startswith(phase) and pending:
            pending.pop()()

    monkeypatch.setattr(Journal, "record", record_and_act)


def test_the_commands_with_a_scheduler(cli, cluster, scan, threaded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    there, before = ("--scheduler", cluster.address), tasks_done(cluster.address)
    build = ("build", os.path.relpath(scan), "--chunk-shape", 128, *there)
    assert cli(*build, "-o", "planned", "--dry-run").code == 0
    assert cli(*build, "-o", "whole", "--levels", 3, "--scratch", "scratch").code == 0
    assert cli(*build, "-o", "later", "--levels", 0).code == 0
    assert cli("coarsen", "later", "--levels", 3, *there).code == 0
    assert cli("validate", "later", *there).code == 0
    assert contents("whole") == contents("later") == threaded
    assert not contents("scratch") and not os.path.exists("planned")
    assert all(count > before[worker] for worker, count in tasks_done(cluster.address).items())


@pytest.mark.parametrize("kind", ["array", "frame", "dask array", "memory map", "csv"])
def test_an_active_client_and_inputs_in_memory(cluster, tmp_path, kind):
    positions, attributes = terrain(20_000)
    frame = pd.DataFrame(positions, columns=list("xyz")).assign(kind=attributes["kind"])
    np.save(tmp_path / "points.npy", positions)
    frame[:2000].to_csv(tmp_path / "points.csv", index=False)
    source = {
        "array": positions,
        "frame": frame,
        "dask array": dask.array.from_array(positions, chunks=(7000, 3)),
        "memory map": np.load(tmp_path / "points.npy", mmap_mode="r"),
        "csv": tmp_path / "points.csv",
    }[kind]
    zn.build(source, tmp_path / "threads", **GRID)
    before = sum(tasks_done(cluster.address).values())
    with Client(cluster.address) as client:
        zn.build(source, tmp_path / "workers", **GRID)
        assert client.status == "running"
    assert sum(tasks_done(cluster.address).values()) > before
    assert contents(tmp_path / "workers") == contents(tmp_path / "threads")


@pytest.mark.parametrize("geometry", WRITERS)
def test_objects_and_links(cluster, tmp_path, geometry):
    WRITERS[geometry](tmp_path / "threads")
    WRITERS[geometry](tmp_path / "workers", scheduler=cluster.address)
    assert contents(tmp_path / "workers") == contents(tmp_path / "threads")


def test_appending(cluster, scan, tmp_path):
    more = write_scan(tmp_path / "more.las", 20_000, seed=1)
    for name, scheduler in (("threads", None), ("cluster", cluster.address)):
        zn.build(scan, tmp_path / name, chunk_shape=128, shard=2)
        zn.append(tmp_path / name, more, scheduler=scheduler)
    assert contents(tmp_path / "cluster") == contents(tmp_path / "threads")


def test_many_small_stores_are_a_task_each(cluster, tmp_path):
    for place in ("threads", "workers"):
        for seed in range(4):
            zn.write_points(tmp_path / place / str(seed), terrain(3000, seed)[0], chunk_shape=256)
    zn.build_pyramids(tmp_path / "threads", levels=2)
    before = sum(tasks_done(cluster.address).values())
    zn.build_pyramids(tmp_path / "workers", levels=2, scheduler=cluster.address)
    assert sum(tasks_done(cluster.address).values()) == before + 4
    assert contents(tmp_path / "workers") == contents(tmp_path / "threads")


def test_everything_in_an_object_store(cluster, scan, tmp_path):
    options = {"chunk_shape": 256, "levels": 2, "attributes": ["intensity"], "shard": True}
    zn.build(scan, tmp_path, **options)
    with s3_server() as s3:
        bucket = open_backend(s3.bucket, s3.options)
        bucket.put("scan.laz", scan.read_bytes())
        there = {"scheduler": cluster.address, "storage_options": s3.options}
        zn.build(f"{s3.bucket}/scan.laz", f"{s3.bucket}/store", **options, **there)
        store = bucket.child("store")
        assert {key: store.get(key) for key, _ in store.walk()} == contents(tmp_path)


@on_linux
@pytest.mark.parametrize("role", ["input", "scratch", "output"])
def test_a_place_that_workers_cannot_see(cluster, scan, tmp_path, monkeypatch, role):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "input").write_bytes(scan.read_bytes())
    (tmp_path / "input").rename("input.laz")
    place = {name: tmp_path / name for name in ("input", "scratch", "output")} | {role: HERE / role}
    before = tasks_done(cluster.address)
    with pytest.raises(zn.ResourceError, match=f"2 of 2 workers cannot see the {role} {HERE}"):
        source = place["input"].with_suffix(".laz")
        zn.build(source, place["output"], scratch=place["scratch"], scheduler=cluster.address)
    assert tasks_done(cluster.address) == before
    assert list(contents(tmp_path)) == ["input.laz"]


def test_a_store_of_which_workers_get_a_copy(cluster, scan):
    with pytest.raises(zn.ZVError, match="cannot see the output"):
        zn.build(scan, MemoryStore(), scheduler=cluster.address)


@on_linux
def test_a_worker_that_was_not_there_to_be_checked(cluster, scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("zvnumba.engine.runtime.workers.check_places", lambda runner, places: None)
    with pytest.raises(zn.ResourceError, match=r"A worker on .* cannot see the output"):
        zn.build(scan, HERE / "store", scratch=tmp_path / "scratch", scheduler=cluster.address)
    assert not contents(tmp_path)


def test_a_connection_lost_between_phases(cluster):
    with open_runner(scheduler=cluster.address) as runner:
        assert runner.map("Testing", abs, [-1, 2]) == [1, 2]
        runner.client.close()
        with pytest.raises(zn.ResourceError, match="scheduler is gone"):
            runner.map("Testing", abs, [-1, 2])


def test_no_task_runs_on_after_a_failure(cluster, tmp_path):
    def task(number):
        import time

        (tmp_path / f"began-{number}").touch()
        while not (tmp_path / f"began-{1 - number}").exists():
            time.sleep(0.01)
        if number == 0:
            raise InputError("the first task fails")
        time.sleep(0.5)
        (tmp_path / "ended").touch()

    with open_runner(scheduler=cluster.address) as runner:
        with pytest.raises(zn.InputError, match="the first task fails"):
            runner.map("Testing", task, [0, 1])
        assert (tmp_path / "ended").exists()


@pytest.mark.parametrize("first", ["threads", "cluster"])
def test_a_job_resumes_on_the_other_kind(cluster, scan, threaded, tmp_path, monkeypatch, first):
    def press_ctrl_c():
        raise KeyboardInterrupt

    schedulers = [None, cluster.address] if first == "threads" else [cluster.address, None]
    after_task(monkeypatch, "write", press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        zn.build(scan, tmp_path, scheduler=schedulers[0], **GRID)
    result = zn.build(scan, tmp_path, scheduler=schedulers[1], **GRID)
    assert "Resuming the unfinished job." in result.notes
    assert contents(tmp_path) == threaded


def test_a_worker_killed_in_the_middle_of_a_shard(cluster, scan, tmp_path):
    """The worker that gets there first sends itself SIGKILL, with a file half written."""
    flag, options = tmp_path / "died", GRID | {"shard": 2, "attributes": ["intensity"]}

    def arm():
        import signal

        from zvnumba.store.zarr_v3 import shards

        def assemble(cells, slots, whole=shards.assemble):
            for part in whole(cells, slots):
                yield part
                try:
                    flag.touch(exist_ok=False)
                except FileExistsError:
                    continue
                os.kill(os.getpid(), signal.SIGKILL)

        shards.assemble = assemble

    zn.build(scan, tmp_path / "threads", **options)
    with Client(cluster.address) as client:
        client.run(arm)
        zn.build(scan, tmp_path / "workers", **options)
        assert flag.exists() and len(client.nthreads()) == 1
    assert contents(tmp_path / "workers") == contents(tmp_path / "threads")


def test_a_scheduler_that_dies(cluster, scan, threaded, tmp_path, monkeypatch):
    """This ends the module's cluster, so it comes last."""

    def kill_all():
        for process in cluster.processes:
            process.kill()

    after_task(monkeypatch, "scatter", kill_all)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        pytest.raises(zn.ResourceError, match="again to resume"),
    ):
        zn.build(scan, tmp_path, scheduler=cluster.address, **GRID)
    assert "Resuming the unfinished job." in zn.build(scan, tmp_path, **GRID).notes
    assert contents(tmp_path) == threaded
