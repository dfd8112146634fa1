"""Run one command and measure the whole process: time, memory and scratch."""

import json
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

PROJECT = Path(__file__).resolve().parents[1]
Command = Sequence[Any]

_WATCH_SECONDS = 0.25
_SCRATCH_EVERY = 8


class Failed(Exception):
    """A contender ended with an error or gave a wrong result."""


@dataclass
class Run:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    scratch_bytes: int
    stdout: str
    stderr: str
    output_bytes: int = 0

    @property
    def report(self) -> dict[str, Any]:
        """The JSON object on the last line of stdout, if there is one."""
        last = self.stdout.strip().rpartition("\n")[2]
        return json.loads(last) if last.startswith("{") else {}


def zvnumba(*arguments: Any) -> Command:
    return [sys.executable, "-m", "zvnumba", *arguments]


def program(name: str, *arguments: Any) -> Command:
    """Return the command that calls `module.function` of `benchmarks.programs`."""
    return [sys.executable, "-m", "benchmarks.programs", name, *arguments]


def files_in(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    return [Path(folder, name) for folder, _, names in os.walk(path) for name in names]


def size_of(path: Path) -> int:
    total = 0
    for file in files_in(path):
        with suppress(FileNotFoundError):
            total += file.stat().st_size
    return total


def measure(
    command: Command,
    environment: Mapping[str, str] | None = None,
    scratch: Path | None = None,
    limit: float | None = None,
) -> Run:
    """Run `command`, and end it after `limit` seconds.

    Peak memory is the larger of its own and the sampled sum over its tree.
    """
    words = [json.dumps(word) if isinstance(word, dict) else str(word) for word in command]
    peaks, ended = {"memory": 0, "scratch": 0}, threading.Event()
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        began = time.perf_counter()
        process = subprocess.Popen(
            words, stdout=out, stderr=err, cwd=PROJECT, env={**os.environ, **(environment or {})}
        )
        watcher = threading.Thread(target=_watch, args=(process.pid, scratch, peaks, ended))
        watcher.start()
        stopper = threading.Timer(
            limit or threading.TIMEOUT_MAX, os.kill, (process.pid, signal.SIGKILL)
        )
        stopper.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - began
            process.returncode = os.waitstatus_to_exitcode(status)
        finally:
            stopper.cancel()
            ended.set()
            process.kill()
            watcher.join()
        out.seek(0)
        err.seek(0)
        stdout, stderr = (file.read().decode(errors="replace") for file in (out, err))
    if limit and seconds >= limit:
        raise Failed(f"{shlex.join(words)} was stopped at the limit of {limit:g} s")
    if process.returncode:
        said = (stderr.strip() or stdout)[-1500:]
        raise Failed(f"{shlex.join(words)} ended with {process.returncode}:\n{said}")
    own_peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    cpu = usage.ru_utime + usage.ru_stime
    return Run(seconds, cpu, max(own_peak, peaks["memory"]), peaks["scratch"], stdout, stderr)


def _watch(pid: int, scratch: Path | None, peaks: dict[str, int], ended: threading.Event) -> None:
    turn = 0
    while not ended.wait(_WATCH_SECONDS):
        with suppress(psutil.Error):
            root = psutil.Process(pid)
            held = sum(member.memory_info().rss for member in [root, *root.children(True)])
            peaks["memory"] = max(peaks["memory"], held)
        if scratch is not None and turn % _SCRATCH_EVERY == 0:
            peaks["scratch"] = max(peaks["scratch"], size_of(scratch))
        turn += 1
