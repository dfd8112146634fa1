"""A real `dask scheduler` and single-thread `dask worker` processes on loopback."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from benchmarks.measure import PROJECT, Failed

_START_SECONDS = 120
_ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Cluster:
    def __init__(self, folder: Path, environment: Mapping[str, str]) -> None:
        self.address = ""
        self.processes: list[subprocess.Popen[bytes]] = []
        self._folder, self._environment = folder, {**os.environ, **environment}

    def start_scheduler(self) -> None:
        contact = self._folder / "scheduler.json"
        self._start("scheduler", "--port", "0", "--scheduler-file", str(contact))
        self._wait_for(1, "Scheduler at")
        while not self.address:
            try:
                self.address = json.loads(contact.read_text())["address"]
            except (FileNotFoundError, ValueError):
                self._pause()

    def add_workers(self, count: int, *options: str) -> list[subprocess.Popen[bytes]]:
        """Start workers together, and return once all have joined."""
        alone = ("--nthreads", "1", "--no-nanny", "--local-directory", str(self._folder))
        started = [self._start("worker", self.address, *alone, *options) for _ in range(count)]
        self._wait_for(len(self.processes) - 1, "Registered to")
        return started

    def _start(self, *arguments: str) -> subprocess.Popen[bytes]:
        self._deadline = time.monotonic() + _START_SECONDS
        command = [sys.executable, "-m", "dask", *arguments, *_ON_LOOPBACK]
        with (self._folder / "log").open("ab") as log:
            process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=PROJECT, env=self._environment
            )
        self.processes.append(process)
        return process

    def _wait_for(self, times: int, words: str) -> None:
        while (self._folder / "log").read_text().count(words) < times:
            self._pause()

    def _pause(self) -> None:
        if time.monotonic() > self._deadline or self.processes[-1].poll() is not None:
            raise Failed(f"The cluster did not start:\n{(self._folder / 'log').read_text()}")
        time.sleep(0.05)


@contextmanager
def local_cluster(folder: Path, environment: Mapping[str, str] | None = None) -> Iterator[Cluster]:
    """Yield a cluster with no workers yet. Its log and files go in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    cluster = Cluster(folder, environment or {})
    try:
        cluster.start_scheduler()
        yield cluster
    finally:
        for process in reversed(cluster.processes):
            process.kill()
            process.wait()
