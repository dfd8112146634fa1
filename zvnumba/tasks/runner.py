"""Choose where tasks run, and report on them as they end."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

from zvnumba import waits
from zvnumba.errors import OptionError, ResourceError, require
from zvnumba.tasks import cluster, threads
from zvnumba.tasks.graph import Call, Outcome, Progress, Stage, Task, TaskId
from zvnumba.tasks.worker import Escort

T = TypeVar("T")
R = TypeVar("R")

_TASKS_PER_WORKER_AFAR = 3
"""How many tasks may be under way for each worker, in a job that waits for the network."""
_MEMORY_PER_THREAD = 160 << 20
"""Beside its task's memory, a thread has requests in flight and may keep a process for LAZ."""

log = logging.getLogger("zvnumba")


class Runner:
    """Runs stages on threads, or on the cluster of `client`. Make one with `open_runner`.

    With `inline`, the one worker is the calling thread, which spares a short job its threads. The
    job's whole `memory` bounds the threads that are added while tasks wait for the network.
    """

    def __init__(
        self,
        workers: int,
        progress: Progress,
        client: Any = None,
        *,
        inline: bool = False,
        memory: int = 0,
    ) -> None:
        self.workers, self._inline, self._memory = workers, inline, memory
        self.progress = progress
        self.client = client
        self._earlier_waits = waits.count()
        self._worker_memory: list[int] | None = None
        self.escorting: Callable[[], AbstractContextManager[Escort]] = _no_escort
        """Entered around each graph on a cluster. It yields the escort of that graph's tasks."""

    def run(
        self,
        stages: Sequence[Stage[Any, Any]],
        known: Mapping[TaskId, Any],
        done: Callable[[TaskId, Any], None],
        budget: int = sys.maxsize,
    ) -> None:
        """Run, as one graph, the tasks whose results are not `known`; raise the first failure.

        `done` hears of each result in this thread, and never before those that it needed.
        On threads, the tasks that run at once stay within `budget` bytes.
        """
        watch = _Watch(stages, known, done, self.progress)
        try:
            if watch.idle:
                return
            if self.client is None:
                count = 0 if self._inline else self.tasks_at_once()
                threads.run(stages, known, watch.finished, self.workers, budget, count)
            else:
                with self.escorting() as escort:
                    cluster.run(stages, known, watch.finished, self.client, escort)
        finally:
            watch.close()

    def map(
        self,
        label: str,
        function: Callable[[T], R],
        items: Sequence[T],
        *,
        weights: Sequence[int] | None = None,
        limit: int | None = None,
    ) -> list[R]:
        """Return `function(item)` for each item. At most `limit` calls run at once on threads."""
        shares = [1] * len(items) if weights is None else weights
        tasks = [Task(item, share, memory=1) for item, share in zip(items, shares, strict=True)]
        name = label.partition(" ")[0].lower()
        stage = Stage(name, label, partial(_call_with_work, function), tasks)
        results: dict[TaskId, R] = {}
        self.run([stage], {}, results.__setitem__, limit or sys.maxsize)
        return [results[task] for task in stage.ids]

    def tasks_at_once(self) -> int:
        """Return the most tasks under way on threads: more once the job has used the network."""
        if waits.count() == self._earlier_waits:
            return self.workers
        fitting = max(self._memory // _MEMORY_PER_THREAD, self.workers)
        return min(self.workers * _TASKS_PER_WORKER_AFAR, fitting)

    def worker_memory(self) -> list[int]:
        """Return the bytes that each thread may use on the cluster's workers that have a limit."""
        if self._worker_memory is None:
            self._worker_memory = [] if self.client is None else cluster.thread_memory(self.client)
        return self._worker_memory

    def threads(self) -> int:
        """Return how many tasks can run at once just now; at least one."""
        if self.client is None or self.client.status != "running":
            return self.workers
        return max(sum(self.client.nthreads().values()), 1)


def _no_escort() -> AbstractContextManager[Escort]:
    return nullcontext(nullcontext)


def _call_with_work(function: Callable[[T], R], call: Call[T]) -> R:
    return function(call.work)


class _Watch:
    """Follows the tasks of one graph for the progress display and the log."""

    def __init__(
        self,
        stages: Sequence[Stage[Any, Any]],
        known: Mapping[TaskId, Any],
        done: Callable[[TaskId, Any], None],
        progress: Progress,
    ) -> None:
        self._done, self._progress, self._began = done, progress, time.monotonic()
        self._stages = {stage.name: stage for stage in stages}
        self._left = {
            stage.name: {task for task in stage.ids if task not in known} for stage in stages
        }
        self._seconds: dict[str, float] = {}
        self._early: dict[TaskId, list[tuple[TaskId, Outcome]]] = {}
        self.idle = not any(self._left.values())
        if not self.idle:
            self._start(next(stage for stage in stages if self._left[stage.name]))

    def finished(self, task: TaskId, outcome: Outcome) -> None:
        stage = self._stages[task.stage]
        planned = stage.tasks[task.number]
        for need in planned.needs:
            # A cluster may report a task before one that it waited for.
            if need in self._left.get(need.stage, ()):
                self._early.setdefault(need, []).append((task, outcome))
                return
        if stage.name not in self._seconds:
            self._start(stage)
        self._done(task, outcome.result)
        self._left[stage.name].remove(task)
        self._seconds[stage.name] += outcome.seconds
        self._display(stage.name).advance(stage.name, planned.weight)
        if not self._left[stage.name]:
            self._display(stage.name).finish(stage.name)
            busy, spent = self._seconds.pop(stage.name), time.monotonic() - self._began
            log.info("%s ended after %.2f s; its tasks took %.2f s", stage.name, spent, busy)
        for waiting in self._early.pop(task, ()):
            self.finished(*waiting)

    def close(self) -> None:
        for name in self._seconds:
            self._display(name).finish(name)

    def _display(self, name: str) -> Progress:
        """A stage without a label is not shown."""
        return self._progress if self._stages[name].label else Progress()

    def _start(self, stage: Stage[Any, Any]) -> None:
        total = sum(stage.tasks[task.number].weight for task in self._left[stage.name])
        self._display(stage.name).start(stage.name, stage.label, total)
        self._seconds[stage.name] = 0.0


@contextmanager
def open_runner(
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    memory: int = 0,
) -> Iterator[Runner]:
    """Yield a runner on `scheduler`, else on the active Client, else on threads."""
    from dask.system import CPU_COUNT

    if workers is not None and workers < 1:
        raise OptionError(f"--workers must be at least 1, not {workers}.")
    client = _connect(scheduler) if scheduler else _active_client()
    runner = Runner(workers or CPU_COUNT, progress or Progress(), client, memory=memory)
    try:
        yield runner
    finally:
        if scheduler:
            client.close()


def _connect(address: str) -> Any:
    distributed = require("distributed", "cluster", "--scheduler")
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ResourceError(f"No Dask scheduler answers at {address}: {error}") from error


def _active_client() -> Any:
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        return distributed.default_client()
    except ValueError:
        return None
