"""Workers that are started on demand, paused for memory, or suspended and woken too late."""

import os
import signal
import sys
import threading
import time

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import zvnumba as zn
from benchmarks.cluster import local_cluster
from tests.support.points import contents
from zvnumba import buffers
from zvnumba.tasks import cluster, open_runner, worker

GRID = {"chunk_shape": 128, "levels": 3}
IN_THIS_PROCESS = {
    "processes": False,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
}
MIB = 1 << 20


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_cluster_that_starts_workers_only_for_tasks(scan, threaded, tmp_path):
    with LocalCluster(n_workers=0, **IN_THIS_PROCESS) as adaptive, Client(adaptive):
        adaptive.adapt(minimum=0, maximum=1, interval="100ms")
        zn.build(scan, tmp_path, **GRID)
    assert contents(tmp_path) == threaded


def test_a_worker_frees_its_buffers_before_dask_would_leave_it_paused(monkeypatch):
    def fill(size):
        """Return the bytes that earlier tasks left."""
        left = buffers._local.workspace.size
        buffers.reuse("block", size, np.uint8).fill(1)
        return left

    class Process:
        """One whose memory is its buffers and nothing else."""

        def memory_info(self):
            sizes = [each.size for stage in worker._stages for each in stage.idle]
            return type("Memory", (), {"rss": sum(sizes)})

    monkeypatch.setattr(worker, "psutil", type("psutil", (), {"Process": Process}))
    watching = {f"distributed.worker.memory.{name}": False for name in ("pause", "spill")}
    with (
        dask.config.set(watching),
        LocalCluster(n_workers=1, memory_limit=20 * MIB, **IN_THIS_PROCESS) as small,
        Client(small),
        open_runner() as runner,
    ):
        assert sorted(runner.map("Light", fill, [MIB] * 3))[1] >= MIB
        assert runner.map("Heavy", fill, [17 * MIB] * 3) == [0, 0, 0]
        runner.map("Light", fill, [MIB])
        wait_until(lambda: not Process().memory_info().rss)


def test_workers_that_stay_paused_are_reported(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_LOOK_SECONDS", 0.1)
    limit = psutil.Process().memory_info().rss // 2
    with LocalCluster(n_workers=1, memory_limit=limit, **IN_THIS_PROCESS) as small, Client(small):
        wait_until(lambda: cluster._all_paused(small.scheduler))
        with open_runner() as runner, pytest.raises(zn.ResourceError, match="paused every worker"):
            runner.map("Testing", abs, [-1])


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_worker_that_wakes_after_the_job(scan, threaded, tmp_path):
    """It stops between writing a cell and putting it in place, and its task then runs on."""
    store, awake = tmp_path / "store", tmp_path / "awake"

    def arm():
        from zvnumba.store.backends import local

        def suspended(partial, path, rename=local._rename_into_place):
            if "/vertices/" not in path:
                return rename(partial, path)
            os.kill(os.getpid(), signal.SIGSTOP)
            try:
                return rename(partial, path)
            finally:
                awake.touch()

        local._rename_into_place = suspended

    def replace_it():
        wait_until(lambda: psutil.Process(sleeper.pid).status() == psutil.STATUS_STOPPED)
        client.run_on_scheduler(give_up, address)
        running.add_workers(1)

    async def give_up(address, dask_scheduler):
        await dask_scheduler.remove_worker(address, stimulus_id="test", close=False)

    with local_cluster(tmp_path / "cluster") as running, Client(running.address) as client:
        (sleeper,) = running.add_workers(1)
        (address,) = client.run(arm)
        threading.Thread(target=replace_it, daemon=True).start()
        zn.build(scan, store, **GRID)
        assert contents(store) == threaded
        # Other bytes under the same names, which the sleeper's cell would spoil.
        zn.build(scan, store, compressor="lz4", overwrite=True, **GRID)
        before = contents(store)
        sleeper.send_signal(signal.SIGCONT)
        wait_until(lambda: awake.exists() or sleeper.poll() is not None)
    assert contents(store) == before != threaded
