"""Run one function over many items with Dask: on threads, or on a distributed cluster."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from zvnumba.errors import OptionError, ResourceError, require

T = TypeVar("T")
R = TypeVar("R")


class Progress:
    """Receives word of a job's progress. This base class ignores it."""

    _told = False

    def start(self, label: str, total: int) -> None:
        """A phase of `total` units of work begins."""

    def advance(self, amount: int) -> None: ...

    def finish(self) -> None: ...

    def note(self, message: str) -> None:
        """Something the user should know."""

    def compiling(self) -> None:
        """A kernel is being compiled."""
        if not self._told:
            self._told = True
            self.note("Compiling kernels. This takes some seconds, on the first run only.")


class Runner:
    """Runs the phases of a job. Make one with `open_runner`."""

    def __init__(self, workers: int, progress: Progress, client: Any = None) -> None:
        self.workers = workers
        self.progress = progress
        self.client = client
        self.guard: Callable[[], None] | None = None
        """Called on a cluster's worker before each task; it raises if the worker is unfit."""

    def map(
        self,
        label: str,
        function: Callable[[T], R],
        items: Sequence[T],
        *,
        weights: Sequence[int] | None = None,
        limit: int | None = None,
        done: Callable[[int, R], None] | None = None,
    ) -> list[R]:
        """Return `function(item)` for each item, in order; the first failure is raised.

        `weights` give each item's share of the progress bar. `limit` caps how many calls run at
        once on this machine. `done` hears of each (index, result) as it comes, in this thread.
        On a cluster `function` is sent once to each worker.
        """
        if not items:
            return []
        shares = [1] * len(items) if weights is None else weights

        def finished(index: int, result: R) -> None:
            if done:
                done(index, result)
            self.progress.advance(shares[index])

        self.progress.start(label, sum(shares))
        try:
            if self.client is None:
                return self._on_threads(function, items, finished, limit or self.workers)
            return self._on_cluster(function, items, finished)
        finally:
            self.progress.finish()

    def worker_memory(self) -> list[int]:
        """Return the bytes that each thread may use on the cluster's workers that have a limit."""
        if self.client is None:
            return []
        workers = self.client.run_on_scheduler(_worker_limits)
        return [memory // threads for memory, threads in workers if memory]

    def _on_threads(
        self,
        function: Callable[[T], R],
        items: Sequence[T],
        finished: Callable[[int, R], None],
        limit: int,
    ) -> list[R]:
        from dask.local import get_async

        def call(index: int) -> R:
            return function(items[index])

        def after(key: str, result: R, *_: object) -> None:
            finished(graph[key][1], result)

        # Dask starts with the greatest key, and inputs are best read from the front.
        keys = [f"task-{len(items) - index:09d}" for index in range(len(items))]
        graph = {key: (call, index) for index, key in enumerate(keys)}
        hooks = [(None, None, None, after, None)]
        width = min(limit, self.workers)
        # The threads end with the phase: their buffers are freed, and none writes after a failure.
        with ThreadPoolExecutor(width, thread_name_prefix="zvnumba") as pool:
            return list(get_async(pool.submit, width, graph, keys, callbacks=hooks, chunksize=1))

    def _on_cluster(
        self, function: Callable[[T], R], items: Sequence[T], finished: Callable[[int, R], None]
    ) -> list[R]:
        from distributed import KilledWorker, as_completed

        if self.client.status in ("closing", "closed"):
            raise ResourceError("The cluster's scheduler is gone. Run the command again to resume.")
        token = os.urandom(8).hex()
        # A task rather than scattered data, so that it outlives the worker that held it.
        work = _Opaque(partial(_guarded, self.guard, function))
        shared = self.client.submit(_unwrap, work, pure=False)
        keys = [f"zvnumba-{token}-{index}" for index in range(len(items))]
        wrapped = [_Opaque(item) for item in items]
        futures = self.client.map(_call, [shared] * len(items), wrapped, key=keys)
        order = {future.key: index for index, future in enumerate(futures)}
        results: list[Any] = [None] * len(items)
        left = len(items)
        try:
            for future, result in as_completed(futures, self.client.loop, with_results=True):
                if isinstance(result, CancelledError):
                    raise result
                results[order[future.key]] = result
                finished(order[future.key], result)
                future.release()
                left -= 1
        except KilledWorker as error:
            raise ResourceError(
                f"Workers keep dying on one task, most often for lack of memory: {error}"
            ) from error
        except CancelledError as error:
            raise ResourceError(
                f"The cluster dropped the job's tasks: {error} Run the command again to resume."
            ) from error
        finally:
            if left and self.client.status == "running":
                self._stop(futures, token)
        return results

    def _stop(self, futures: list[Any], token: str) -> None:
        """Cancel tasks and outwait those that run, so that none writes after a failure."""
        with suppress(OSError):
            self.client.cancel(futures)
            while any(self.client.run(_is_running, token, on_error="ignore").values()):
                time.sleep(0.05)


class _Opaque:
    """Keeps Dask from reading tuples and strings inside an argument as tasks and keys."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _worker_limits(dask_scheduler: Any) -> list[tuple[int, int]]:
    return [(worker.memory_limit, worker.nthreads) for worker in dask_scheduler.workers.values()]


def _is_running(token: str, dask_worker: Any) -> bool:
    state = dask_worker.state
    tasks = (*state.executing, *state.long_running, *state.ready)
    return any(token in str(task.key) for task in tasks)


def _guarded(guard: Callable[[], None] | None, function: Callable[[T], R], item: T) -> R:
    if guard:
        guard()
    return function(item)


def _unwrap(box: _Opaque) -> Any:
    return box.value


def _call(function: Callable[[Any], R], item: _Opaque) -> R:
    return function(item.value)


@contextmanager
def open_runner(
    workers: int | None = None, scheduler: str | None = None, progress: Progress | None = None
) -> Iterator[Runner]:
    """Yield a runner on `scheduler`, else on the active Client, else on threads."""
    from dask.system import CPU_COUNT

    if workers is not None and workers < 1:
        raise OptionError(f"--workers must be at least 1, not {workers}.")
    client = _connect(scheduler) if scheduler else _active_client()
    runner = Runner(workers or CPU_COUNT, progress or Progress(), client)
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
