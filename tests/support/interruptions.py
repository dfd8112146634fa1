"""Stop a job at any one of the changes it makes to files, and count the tasks that it runs."""

import errno
import os
import threading
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import laspy
import numpy as np
import pytest

import zvnumba as zn
from tests.support.points import terrain
from zvnumba.store.backends import local
from zvnumba.store.backends.failures import failure
from zvnumba.store.backends.local import LocalBackend
from zvnumba.tasks import threads


class Killed(BaseException):
    """Stands for `kill -9`: from here on the job changes nothing, its clean-up included."""


UNJOURNALLED = ("sampling", "reading", "sorting", "locating")
"""Passes over an input, or over the arrays of the driver, which a resumed job repeats."""
STOPS = {"ctrl-c": KeyboardInterrupt, "kill": Killed, "full disk": zn.ResourceError}


class Watch:
    """`changes` are (action, path); `tasks` counts the finished tasks by stage and number."""

    def __init__(self, how, when):
        self.changes, self.tasks, self.stopped = [], Counter(), False
        self._how, self._when, self._lock = how, when, threading.Lock()

    def admit(self, action, path):
        """Log a change, and return the exception that is to stop it, if any."""
        with self._lock:
            first = not self.stopped and self._when(len(self.changes), action, path)
            self.changes.append((action, path))
            self.stopped = self.stopped or first
        if self._how == "full disk" and self.stopped and action == "write":
            return failure("write", path, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
        if self._how == "kill" and self.stopped:
            return Killed()
        return KeyboardInterrupt() if first and self._how == "ctrl-c" else None


@contextmanager
def watched(how=None, when=lambda number, action, path: False):
    """Yield the `Watch` of the jobs run inside. A write that is stopped is left half done."""
    watch, write, execute = Watch(how, when), local._write, threads.execute

    def torn_write(path, mode, parts, name, **options):
        dead = watch.stopped and how == "kill"
        if (stop := watch.admit("write", name)) is None:
            return write(path, mode, parts, name, **options)
        if not dead:
            data = b"".join(bytes(local.as_bytes(part)) for part in parts)
            # Under a name of its own, a killed write's file escapes the clean-up.
            orphan = Path(path).with_name(f".{'0' * 16}.partial")
            killed = how == "kill" and path != name
            write(
                str(orphan) if killed else path, mode & ~os.O_EXCL, [data[: len(data) // 2]], name
            )
        raise stop

    def guarded(action):
        original = getattr(LocalBackend, action)

        def change(backend, key="", *rest):
            if stop := watch.admit(action, backend.path(key)):
                raise stop
            return original(backend, key, *rest)

        return change

    def counted(function, call):
        outcome = execute(function, call)
        if call.task.stage not in UNJOURNALLED:
            watch.tasks[call.task] += 1
        return outcome

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(local, "_write", torn_write)
        patch.setattr(threads, "execute", counted)
        for action in ("delete", "move"):
            patch.setattr(LocalBackend, action, guarded(action))
        yield watch


def interrupt(job, how, when):
    """Run `job` until change number `when`, or until it first touches a path that has `when`."""

    def reached(number, action, path):
        return number == when if isinstance(when, int) else action == "write" and when in path

    with watched(how, reached) as watch, pytest.raises(STOPS[how]):
        job()
    return watch


def write_scan(path, count, seed=0):
    """Write a LAS or LAZ file of points in no order."""
    positions, attributes = terrain(count, seed)
    scan = laspy.create(point_format=0)
    scan.x, scan.y, scan.z = (positions - positions.min(axis=0)).T
    scan.intensity = attributes["color"][:, 0]
    scan.classification = (attributes["color"][:, 1] % 7).astype(np.uint8)
    scan.write(path)
    return path
