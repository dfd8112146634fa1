"""Read chunks on threads, a few ahead of the consumer, and deliver them in order."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from zvnumba.store.backends.backend import Backend

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 16
_REMOTE_THREADS = 8
_MOST_AHEAD = 6
"""More results in waiting would only take memory: their consumer is one thread."""


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return threads that outlive a query, so that the next one finds their buffers warm.

    A forked child has none of its parent's threads, hence a pool per process.
    """
    return ThreadPoolExecutor(threads, thread_name_prefix="zvnumba-read")


def _thread_count(backend: Backend) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(max(cores or 1, 1 if backend.is_local else _REMOTE_THREADS), _MOST_THREADS)


def ahead(backend: Backend, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield `function(item)` in order, holding a few unread results.

    `function` must not itself wait for `ahead` or `gather`.
    """
    threads = _thread_count(backend)
    return _deliver(_pool(threads, os.getpid()), min(threads, _MOST_AHEAD) + 1, function, items)


def gather(backend: Backend, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Return `function(item)` for all items; one slow item does not leave threads idle."""
    threads = _thread_count(backend)
    return list(_deliver(_pool(threads, os.getpid()), 64 * threads, function, items))


def _deliver(
    pool: ThreadPoolExecutor, window: int, function: Callable[[T], R], items: Iterable[T]
) -> Iterator[R]:
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
