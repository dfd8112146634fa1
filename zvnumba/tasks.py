"""Run one function over many items with Dask: on threads, or on a distributed cluster."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from zvnumba.errors import OptionError, ResourceError, require

T = TypeVar("T")
R = TypeVar("R")


class Progress:
    """Receives word of a job's progress. This base class ignores it."""

    def start(self, label: str, total: int) -> None:
        """A phase of `total` units of work begins."""

    def advance(self, amount: int) -> None: ...

    def finish(self) -> None: ...

    def note(self, message: str) -> None:
        """Something the user should know."""


class Runner:
    """Runs the phases of a job. Make one with `open_runner`."""

    def __init__(self, workers: int, progress: Progress, client: Any = None) -> None:
        self.workers = workers
        self.progress = progress
        self.client = client
        # One pool for all phases, so that each thread's buffers are reused.
        self._pool = ThreadPoolExecutor(workers, thread_name_prefix="zvnumba")

    def map(
        self,
        label: str,
        function: Callable[[T], R],
        items: Sequence[T],
        *,
        weights: Sequence[int] | None = None,
        limit: int | None = None,
    ) -> list[R]:
        """Return `function(item)` for each item, in order; the first failure is raised.

        `weights` give each item's share of the progress bar. `limit` caps how many calls run at
        once on this machine. On a cluster `function` is sent once to each worker.
        """
        if not items:
            return []
        shares = [1] * len(items) if weights is None else weights
        self.progress.start(label, sum(shares))
        try:
            if self.client is None:
                return self._on_threads(function, items, shares, limit or self.workers)
            return self._on_cluster(function, items, shares)
        finally:
            self.progress.finish()

    def close(self) -> None:
        """Wait for running tasks, so that none writes after the job has ended."""
        self._pool.shutdown(wait=True, cancel_futures=True)

    def _on_threads(
        self, function: Callable[[T], R], items: Sequence[T], shares: Sequence[int], limit: int
    ) -> list[R]:
        from dask.local import get_async

        def call(index: int) -> R:
            return function(items[index])

        def done(key: tuple[str, int], *_: object) -> None:
            self.progress.advance(shares[key[1]])

        keys = [("task", index) for index in range(len(items))]
        graph = {key: (call, key[1]) for key in keys}
        hooks = [(None, None, None, done, None)]
        width = min(limit, self.workers)
        return list(get_async(self._pool.submit, width, graph, keys, callbacks=hooks, chunksize=1))

    def _on_cluster(
        self, function: Callable[[T], R], items: Sequence[T], shares: Sequence[int]
    ) -> list[R]:
        from distributed import KilledWorker, as_completed

        # A task rather than scattered data, so that it outlives the worker that held it.
        shared = self.client.submit(_unwrap, _Opaque(function), pure=False)
        wrapped = [_Opaque(item) for item in items]
        futures = self.client.map(_call, [shared] * len(items), wrapped, pure=False)
        order = {future.key: index for index, future in enumerate(futures)}
        results: list[Any] = [None] * len(items)
        try:
            for future, result in as_completed(futures, with_results=True):
                results[order[future.key]] = result
                self.progress.advance(shares[order[future.key]])
                future.release()
        except KilledWorker as error:
            raise ResourceError(
                f"Workers keep dying on one task, most often for lack of memory: {error}"
            ) from error
        finally:
            self.client.cancel(futures)
        return results


class _Opaque:
    """Keeps Dask from reading tuples and strings inside an argument as tasks and keys."""

    def __init__(self, value: Any) -> None:
        self.value = value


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
        runner.close()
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
