"""Coarsen many stores within one budget: the small ones side by side, then the large ones in turn.

A small store is one task, which writes the levels into a folder of its own. The driver holds the
store's lock meanwhile and swaps that folder in, so a task that runs twice or late harms nothing.

Until all are done, each finished store keeps a receipt, by which a second run knows to skip it.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

from zvnumba.engine import coarsen
from zvnumba.engine.options import Options
from zvnumba.engine.plan.estimates import TASK_POINTS
from zvnumba.engine.runtime import staging
from zvnumba.engine.runtime.budget import Budget, with_reserve
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.session import Session, hold_output, identity_of
from zvnumba.engine.runtime.workers import check_places
from zvnumba.errors import OptionError, ResourceError, UnsupportedError, ZVError
from zvnumba.format.metadata import Level
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import StoreReader
from zvnumba.tasks import Progress, Runner

R = TypeVar("R")

_RECEIPT = f"{staging.WORK}/coarsened"
_MOST_SMALL_VERTICES = 16 * TASK_POINTS
"""An interruption costs all the work on a small store, which is to be seconds."""
_OPEN_PER_THREAD = 2
"""While one store has the thread, another waits for the disk or the scheduler."""
_FEWEST_OPEN_AFAR, _MOST_OPEN = 16, 256
_RECOUNT_SECONDS = 1.0


@dataclass(frozen=True)
class Outcome(Generic[R]):
    """What became of one store: a `result`, or an `error`."""

    store: Backend
    result: R | None = None
    error: ZVError | OSError | None = None
    skipped: bool = False
    """Whether an earlier run had finished it."""


@dataclass(frozen=True)
class _Pending:
    store: Backend
    vertices: int


class Bulk(Generic[R]):
    """One run over many stores. `describe(store, notes, began)` makes the result of each."""

    def __init__(
        self,
        runner: Runner,
        options: Options,
        describe: Callable[[Backend, Sequence[str], float], R],
    ) -> None:
        self._runner, self._options, self._describe = runner, options, describe
        self._stopped = threading.Event()
        self._computing = threading.Semaphore(runner.workers)
        self._threads, self._counted = runner.threads(), time.monotonic()
        if runner.client is None:
            share = with_reserve(Budget(options.memory).data // runner.workers)
        else:
            share = min([options.memory, *runner.worker_memory()])
        self._small = replace(options, memory=share, workers=1, scheduler=None)

    def run(self, stores: Sequence[Backend]) -> Iterator[Outcome[R]]:
        """Yield an outcome for each store as it ends."""
        farthest = min(stores, key=lambda store: store.is_local)
        pending, finished, worth_retrying = [], [], False
        for found in overlap.gather(farthest, self._look_at, stores):
            if isinstance(found, _Pending):
                pending.append(found)
                continue
            finished += [found.store] if found.skipped else []
            yield found
        for outcome in self._coarsen(pending, farthest):
            if outcome.error is None:
                finished.append(outcome.store)
            elif not isinstance(outcome.error, OptionError | UnsupportedError):
                worth_retrying = True
            yield outcome
        if not worth_retrying:
            overlap.gather(farthest, _remove_receipt, finished)

    def _look_at(self, store: Backend) -> Outcome[R] | _Pending:
        began = time.monotonic()
        try:
            vertices = StoreReader(store).level(0).meta.vertex_count
            receipt = store.get(_RECEIPT)
            if receipt and receipt == self._receipt(store):
                return Outcome(store, self._describe(store, (), began), skipped=True)
        except (ZVError, OSError) as error:
            return Outcome(store, error=error)
        return _Pending(store, vertices)

    def _coarsen(self, pending: Sequence[_Pending], farthest: Backend) -> Iterator[Outcome[R]]:
        # A store with more than half of a thread's share would keep the others waiting at the end.
        fair = sum(each.vertices for each in pending) // (2 * self._threads)
        most = min(max(fair, TASK_POINTS), _MOST_SMALL_VERTICES)
        small = sorted((each for each in pending if each.vertices <= most), key=_largest_first)
        alone = [each.store for each in pending if each.vertices > most]
        for outcome in self._side_by_side([each.store for each in small], farthest):
            if isinstance(outcome.error, ResourceError):  # It may fit the whole budget.
                alone.append(outcome.store)
            else:
                yield outcome
        for store in alone:
            self._runner.progress.note(f"Coarsening {store.url}")
            yield self._attempt(store, copy(self._runner), self._with_all_workers)

    def _side_by_side(self, stores: Sequence[Backend], farthest: Backend) -> Iterator[Outcome[R]]:
        waiting = deque(stores)
        running: set[Future[Outcome[R]]] = set()
        with ThreadPoolExecutor(_MOST_OPEN, "zvnumba-store") as pool:
            try:
                while waiting or running:
                    while waiting and len(running) < self._open_at_once(farthest):
                        running.add(pool.submit(self._attempt_small, waiting.popleft()))
                    ended, running = wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED)
                    yield from (future.result() for future in ended)
            except BaseException:
                self._stopped.set()
                raise

    def _open_at_once(self, farthest: Backend) -> int:
        """Return how many stores to hold locked. A cluster may have grown since the last time."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._threads, self._counted = self._runner.threads(), time.monotonic()
        is_near = farthest.is_local and self._runner.client is None
        fewest = 1 if is_near else _FEWEST_OPEN_AFAR
        return min(max(_OPEN_PER_THREAD * self._threads, fewest), _MOST_OPEN)

    def _attempt_small(self, store: Backend) -> Outcome[R]:
        runner = copy(self._runner)
        runner.progress = _Beside(store.url, self._runner.progress, self._stopped)
        return self._attempt(store, runner, self._as_one_task)

    def _attempt(
        self, store: Backend, runner: Runner, work: Callable[[Session, StoreReader], None]
    ) -> Outcome[R]:
        began = time.monotonic()
        try:
            with hold_output(runner, store, self._options) as session:
                coarsen.run(session, None, work)
                store.put(_RECEIPT, self._receipt(store))
            return Outcome(store, self._describe(store, session.job.notes, began))
        except (ZVError, OSError) as error:
            return Outcome(store, error=error)

    def _with_all_workers(self, session: Session, store: StoreReader) -> None:
        job = session.job
        check_places(job.executor.runner, {"output": session.claim.work, "scratch": job.folder})
        coarsen.coarsen(session, store, None)

    def _as_one_task(self, session: Session, store: StoreReader) -> None:
        job, claim = session.job, session.claim
        make = partial(_make_levels, self._small, claim.work, job.folder)
        if job.executor.on_cluster:
            (made,) = job.executor.runner.map("Coarsening", make, [store.backend])
        else:
            with self._computing:
                made = make(store.backend, _Beside(store.backend.url, Progress(), self._stopped))
        for note in made.notes:
            job.note(note)
        claim.adopt(made.folder)
        coarsen.publish(session, store, made.levels, None)

    def _receipt(self, store: Backend) -> bytes:
        """Return what holds until the options or the store change."""
        state = coarsen.fingerprint(store), str(store.stamp(staging.ROOT))
        return identity_of(self._options, *state).encode()


def _largest_first(pending: _Pending) -> int:
    return -pending.vertices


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
    job = Job(Runner(1, progress or Progress()), options, scratch.child(name))
    levels = coarsen.make_levels(job, StoreReader(store), work.child(name), None)
    job.folder.delete()
    return _Made(name, levels, job.notes)


class _Beside(Progress):
    """The progress of one store among others. It passes on Ctrl-C, which its thread cannot hear."""

    def __init__(self, name: str, shown: Progress, stopped: threading.Event) -> None:
        self._name, self._shown, self._stopped = name, shown, stopped

    def note(self, message: str) -> None:
        self._shown.note(f"{self._name}: {message}")

    def start(self, stage: str, label: str, total: int) -> None:
        self.advance(stage, 0)

    def advance(self, stage: str, amount: int) -> None:
        if self._stopped.is_set():
            raise KeyboardInterrupt


def _remove_receipt(store: Backend) -> None:
    with suppress(ZVError, OSError):  # The store is complete all the same.
        store.delete_key(_RECEIPT)
        if store.is_local:
            os.rmdir(store.child(staging.WORK).url)
