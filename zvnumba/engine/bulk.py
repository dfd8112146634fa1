"""Coarsen many stores within one budget: the small ones side by side, then the large ones in turn.

The work on a small store is mostly Python, which threads cannot share. So where there are many,
each worker is a process. Until all are done, each finished store keeps a receipt.
"""

import pickle
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from zvnumba.engine import attempts
from zvnumba.engine.attempts import Describe, Outcome, Pending, SmallAttempts
from zvnumba.engine.options import Options
from zvnumba.engine.plan.estimates import TASK_POINTS
from zvnumba.engine.runtime.budget import Budget, processes_within, with_reserve
from zvnumba.errors import OptionError, ResourceError, UnsupportedError, ZVError
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.locate import open_backend
from zvnumba.store.read.reader import StoreReader
from zvnumba.tasks import Progress, Runner
from zvnumba.tasks.processes import Process, can_spawn

R = TypeVar("R")

_OptionsFor = Callable[[StoreReader], Options]

_MOST_SMALL_VERTICES = 16 * TASK_POINTS
"""An interruption costs all the work on a small store, which is to be seconds."""
_STORES_PER_PROCESS = 16
"""A process takes as long to start as this many of the smallest stores take."""
_OPEN_PER_THREAD = 3
"""While one store has the thread, others wait for the disk or the scheduler."""
_FEWEST_OPEN_AFAR, _MOST_OPEN = 16, 256
_RECOUNT_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class _Lane(Generic[R]):
    """Where small stores are coarsened: this process, or another."""

    submit: Callable[[Pending], Future[Outcome[R]]]
    threads: Callable[[], int]
    """Counts those that compute just now."""


class Bulk(Generic[R]):
    """One run over many stores."""

    def __init__(self, runner: Runner, options: Options, describe: Describe[R]) -> None:
        self._runner, self._options, self._describe = runner, options, describe
        self._threads, self._counted = runner.threads(), time.monotonic()

    def run(self, stores: Sequence[Backend], options_for: _OptionsFor) -> Iterator[Outcome[R]]:
        """Yield an outcome for each store as it ends. A store may add to the options."""
        farthest = min(stores, key=lambda store: store.is_local)
        pending, finished, worth_retrying = [], [], False
        for found in overlap.gather(farthest, partial(self._look_at, options_for), stores):
            if isinstance(found, Pending):
                pending.append(found)
                continue
            finished += [found.store] if found.skipped else []
            yield found
        for outcome in self._coarsen(pending):
            if outcome.error is None:
                finished.append(outcome.store)
            elif not isinstance(outcome.error, OptionError | UnsupportedError):
                worth_retrying = True
            yield outcome
        if not worth_retrying:
            with ThreadPoolExecutor(_FEWEST_OPEN_AFAR) as pool:  # A disk makes it wait too.
                list(pool.map(attempts.remove_receipt, finished))

    def _look_at(self, options_for: _OptionsFor, store: Backend) -> Outcome[R] | Pending:
        began = time.monotonic()
        try:
            reader = StoreReader(store)
            vertices, options = reader.level(0).meta.vertex_count, options_for(reader)
            if attempts.has_receipt(store, options):
                return Outcome(store, self._describe(store, (), began), skipped=True)
        except (ZVError, OSError) as error:
            return Outcome(store, error=error)
        return Pending(store, vertices, options)

    def _coarsen(self, pending: Sequence[Pending]) -> Iterator[Outcome[R]]:
        # A store with more than half of a thread's share would keep the others waiting at the end.
        fair = sum(each.vertices for each in pending) // (2 * self._threads)
        most = min(max(fair, TASK_POINTS), _MOST_SMALL_VERTICES)
        small = sorted((each for each in pending if each.vertices <= most), key=_largest_first)
        alone = [each for each in pending if each.vertices > most]
        progress = self._runner.progress
        with ExitStack() as closing:
            lanes = self._open_lanes([each.store for each in small], closing)
            for each, outcome in self._side_by_side(small, lanes):
                if isinstance(outcome.error, ResourceError):  # It may fit the whole budget.
                    alone.append(each)
                    continue
                for note in outcome.notes:
                    progress.note(f"{outcome.store.url}: {note}")
                yield outcome
        for each in alone:
            progress.note(f"Coarsening {each.store.url}")
            yield attempts.attempt_alone(self._runner, self._describe, each)

    def _side_by_side(
        self, small: Sequence[Pending], lanes: Sequence[_Lane[R]]
    ) -> Iterator[tuple[Pending, Outcome[R]]]:
        is_near = all(each.store.is_local for each in small)
        fewest = 1 if is_near else -(-_FEWEST_OPEN_AFAR // len(lanes))
        waiting = deque(small)
        running: dict[Future[Outcome[R]], tuple[_Lane[R], Pending]] = {}
        while waiting or running:
            held = Counter(lane for lane, _ in running.values())
            for lane in lanes:
                threads = lane.threads()
                wanted = min(max(_OPEN_PER_THREAD * threads, fewest), _MOST_OPEN) if threads else 0
                for _ in range(min(wanted - held[lane], len(waiting))):
                    each = waiting.popleft()
                    running[lane.submit(each)] = lane, each
            for future in wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED).done:
                _, each = running.pop(future)
                try:
                    outcome = future.result()
                except ResourceError as error:  # Its process died.
                    outcome = Outcome(each.store, error=error)
                yield each, outcome

    def _open_lanes(self, stores: Sequence[Backend], closing: ExitStack) -> list[_Lane[R]]:
        """Return this process's lane and those of its helpers, which stop with `closing`."""
        options, own = self._options, copy(self._runner)
        processes = self._count_processes(stores)
        if own.client is None:
            share = with_reserve(Budget(options.memory).data_beside(processes) // own.workers)
        else:
            share = min([options.memory, *own.worker_memory()])
        lanes: list[_Lane[R]] = []
        for _ in range(processes - 1):
            threads = self._runner.workers // processes
            runner = Runner(threads, Progress())
            with suppress(OSError):  # This process takes over the threads of one that cannot start.
                helper = Process(partial(SmallAttempts, runner, share, self._describe))
                closing.callback(helper.close)
                lanes.append(_Lane(helper.submit, partial(_threads_of, helper, threads)))
                own.workers -= threads
        stopped = threading.Event()
        pool = closing.enter_context(ThreadPoolExecutor(_MOST_OPEN, "zvnumba-store"))
        closing.callback(stopped.set)
        here = SmallAttempts(own, share, self._describe, stopped)
        count = self._cluster_threads if own.client else own.threads
        return [_Lane(lambda each: pool.submit(here, each), count), *lanes]

    def _count_processes(self, stores: Sequence[Backend]) -> int:
        """Return how many processes are worth starting and fit the budget, this one among them."""
        options, runner = self._options, self._runner
        worth = len(stores) // _STORES_PER_PROCESS
        count = min(runner.workers, worth, processes_within(options.memory))
        if count < 2 or runner.client is not None or not can_spawn():
            return 1
        scratch = (
            [open_backend(options.scratch, options.storage_options)] if options.scratch else []
        )
        if not all(place.is_shared for place in (*stores, *scratch)):
            return 1
        try:
            pickle.dumps((options, stores))
        except (pickle.PicklingError, AttributeError, TypeError):  # A provider of credentials, say.
            return 1
        return count

    def _cluster_threads(self) -> int:
        """A cluster may have grown since it was last asked."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._threads, self._counted = self._runner.threads(), time.monotonic()
        return self._threads


def _largest_first(pending: Pending) -> int:
    return -pending.vertices


def _threads_of(helper: Process, threads: int) -> int:
    return threads if helper.is_alive else 0
