"""Coarsen one store among many, and leave a receipt by which a second run knows to skip it.

A small store is one task, which writes the levels into a folder of its own. Whoever holds the
store's lock swaps that folder in, so a cluster's task that runs twice or late harms nothing.
"""

import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

from zvnumba.engine import coarsen
from zvnumba.engine.options import Options
from zvnumba.engine.runtime import staging
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.session import Session, hold_output, identity_of
from zvnumba.engine.runtime.workers import check_places
from zvnumba.errors import ZVError
from zvnumba.format.metadata import Level
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import StoreReader
from zvnumba.tasks import Progress, Runner

R = TypeVar("R")

Describe = Callable[[Backend, Sequence[str], float], R]
"""Makes the result of a store from its notes and the time at which its work began. Picklable."""

_RECEIPT = f"{staging.WORK}/coarsened"
_HELD_SHARE = 16
"""The part of a small store's memory in which one level passes to the next, without scratch."""


@dataclass(frozen=True)
class Outcome(Generic[R]):
    """What became of one store: a `result`, or an `error`."""

    store: Backend
    result: R | None = None
    error: ZVError | OSError | None = None
    skipped: bool = False
    """Whether an earlier run had finished it."""
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Pending:
    """A store to coarsen, which has so many `vertices`, and the options as they apply to it."""

    store: Backend
    vertices: int
    options: Options


def attempt_alone(runner: Runner, describe: Describe[R], pending: Pending) -> Outcome[R]:
    """Coarsen a store with all the workers and the whole budget."""

    def work(session: Session, reader: StoreReader) -> None:
        check_places(runner, {"output": session.claim.work, "scratch": session.job.folder})
        coarsen.coarsen(session, reader, None)

    return _attempt(copy(runner), describe, pending, work, resumes=True)


class SmallAttempts(Generic[R]):
    """Coarsens each store as one task within `share` bytes. Many threads may call it at once.

    As many compute as `runner` has workers. They give up once `stopped` is set.
    """

    def __init__(
        self,
        runner: Runner,
        share: int,
        describe: Describe[R],
        stopped: threading.Event,
    ) -> None:
        self._runner, self._share, self._describe = copy(runner), share, describe
        self._runner.progress = _Silent(stopped)
        self._computing = threading.Semaphore(runner.workers)

    def __call__(self, pending: Pending) -> Outcome[R]:
        return _attempt(copy(self._runner), self._result, pending, self._work, resumes=False)

    def _result(self, store: Backend, notes: Sequence[str], began: float) -> R:
        # It looks at every file, and threads that both make many system calls slow each other.
        with self._computing if store.is_local else nullcontext():
            return self._describe(store, notes, began)

    def _work(self, session: Session, store: StoreReader) -> None:
        job, claim = session.job, session.claim
        options = replace(job.options, memory=self._share, workers=1, scheduler=None)
        make = partial(_make_levels, options, claim.work, job.folder)
        if job.executor.on_cluster:
            (made,) = job.executor.runner.map("Coarsening", make, [store.backend])
        else:
            with self._computing:
                made = make(store.backend, self._runner.progress)
        for note in made.notes:
            job.note(note)
        claim.adopt(made.folder)
        coarsen.publish(session, store, made.levels, None)


def has_receipt(store: Backend, options: Options) -> bool:
    """Say whether an earlier run finished the store, and neither it nor the options changed."""
    found = store.get(_RECEIPT)
    return bool(found) and found == _receipt(store, options)


def remove_receipt(store: Backend) -> None:
    with suppress(ZVError, OSError):  # The store is complete all the same.
        store.delete_key(_RECEIPT)
        if store.is_local:
            os.rmdir(store.child(staging.WORK).url)


def _receipt(store: Backend, options: Options) -> bytes:
    state = coarsen.fingerprint(store), str(store.stamp(staging.ROOT))
    return identity_of(options, *state).encode()


def _attempt(
    runner: Runner,
    describe: Describe[R],
    pending: Pending,
    work: Callable[[Session, StoreReader], None],
    *,
    resumes: bool,
) -> Outcome[R]:
    began, store, options = time.monotonic(), pending.store, pending.options
    try:
        with hold_output(runner, store, options) as session:
            coarsen.run(session, None, work, resumes=resumes)
            store.put(_RECEIPT, _receipt(store, options))
        notes = session.job.notes
        return Outcome(store, describe(store, notes, began), notes=notes)
    except (ZVError, OSError) as error:
        return Outcome(store, error=error)


@dataclass(frozen=True)
class _Made:
    """The `levels` that a task has written into the job's `folder`."""

    folder: str
    levels: list[Level]
    notes: list[str]


def _make_levels(
    options: Options,
    work: Backend,
    scratch: Backend,
    store: Backend,
    progress: Progress | None = None,
) -> _Made:
    name = f"levels-{os.urandom(8).hex()}"
    job = Job(Runner(1, progress or Progress(), inline=True), options, scratch.child(name))
    job.exchange.room = job.budget.data // _HELD_SHARE
    levels = coarsen.make_levels(job, StoreReader(store), work.child(name), None)
    job.folder.delete()
    return _Made(name, levels, job.notes)


class _Silent(Progress):
    """The progress of one store among others. It passes on Ctrl-C, which its thread cannot hear."""

    def __init__(self, stopped: threading.Event) -> None:
        self._stopped = stopped

    def start(self, stage: str, label: str, total: int) -> None:
        self.advance(stage, 0)

    def advance(self, stage: str, amount: int) -> None:
        if self._stopped.is_set():
            raise KeyboardInterrupt
