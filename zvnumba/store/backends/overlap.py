"""Keep many requests in flight, within a budget of bytes.

An object store takes tens of milliseconds to answer, however little is asked. Here requests wait
side by side, on threads that only wait: they should not compute, nor use `zvnumba.buffers`. A local
backend answers at once, so its requests run in the caller's thread. Requests may start others.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache, partial
from types import TracebackType
from typing import Any, Generic, Self, TypeVar

from zvnumba import waits
from zvnumba.format.ragged import as_bytes
from zvnumba.store.backends.backend import Backend, Bytes

T = TypeVar("T")
R = TypeVar("R")

BUDGET = 16 << 20
"""The bytes that one caller has in flight: 500 MB/s where a request takes 30 ms."""

_MOST_REQUESTS = 256
"""In flight at once, for one caller and for all of a process together."""


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked child has none of its parent's threads, hence a pool per process."""
    return ThreadPoolExecutor(_MOST_REQUESTS, thread_name_prefix="zvnumba-request")


def _result(future: Future[R]) -> R:
    if future.done():
        return future.result()
    with waits.waiting():
        return future.result()


class _Window(Generic[R]):
    """The requests that one caller has started and not yet collected, oldest first."""

    def __init__(self, budget: int) -> None:
        self._free = budget
        self._started: deque[tuple[Future[R], Callable[[], R], int]] = deque()

    def __len__(self) -> int:
        return len(self._started)

    def blocks(self, size: int) -> bool:
        """Say whether a request of `size` bytes must wait for an older one."""
        return bool(self) and (size > self._free or len(self) >= _MOST_REQUESTS)

    def start(self, request: Callable[[], R], size: int) -> None:
        self._free -= size
        future = _pool(os.getpid()).submit(copy_context().run, request)
        self._started.append((future, request, size))

    def collect(self) -> R:
        """Return the result of the oldest request."""
        future, request, size = self._started[0]
        try:
            # What no thread has taken up runs here, so requests that wait for others cannot jam.
            result = request() if future.cancel() else _result(future)
        finally:
            if future.done():
                self._started.popleft()
                self._free += size
        return result

    def abandon(self) -> None:
        """Drop what has not begun and outwait the rest, so that nothing happens afterwards."""
        wait([future for future, _, _ in self._started if not future.cancel()])
        self._started.clear()


def in_order(
    backend: Backend,
    request: Callable[[T], R],
    items: Iterable[T],
    size: Callable[[T], int] | None = None,
    budget: int = BUDGET,
) -> Generator[R, None, None]:
    """Yield `request(item)` for each item, in order, while later ones are on their way.

    `size(item)` is the bytes that a result holds. Those not yet yielded stay within `budget`, or
    are one result that is larger by itself.
    """
    if backend.is_local:
        yield from map(request, items)
        return
    window: _Window[R] = _Window(budget)
    try:
        for item in items:
            needed = size(item) if size else 0
            while window.blocks(needed):
                yield window.collect()
            window.start(partial(request, item), needed)
        while window:
            yield window.collect()
    finally:
        window.abandon()


def gather(backend: Backend, request: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Return `request(item)` for all items. A failure is raised once the rest have ended."""
    return list(in_order(backend, request, items))


def both(backend: Backend, first: Callable[[], T], second: Callable[[], R]) -> tuple[T, R]:
    """Return the results of two requests."""
    requests: list[Callable[[], Any]] = [first, second]
    one, other = gather(backend, lambda request: request(), requests)
    return one, other


class Writes:
    """Writes that go on while their caller works. They land in any order.

    Leaving the `with` block waits for all of them and raises the first failure. For one thread.
    """

    def __init__(self, backend: Backend, budget: int = BUDGET) -> None:
        self.backend, self._budget = backend, budget
        self._window: _Window[object] = _Window(budget)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            if error is None:
                self.wait()
        finally:
            self._window.abandon()

    def put(self, key: str, data: Bytes, *, atomic: bool = False) -> None:
        """Start to write a value. `data` may be reused on return."""
        view = as_bytes(data)
        if not self._runs_here(len(view)) and not isinstance(data, bytes):
            self._make_room(len(view))
            data = view.tobytes()
        self.start(partial(self.backend.put, key, data, atomic=atomic), len(view))

    def start(self, request: Callable[[], object], size: int = 0) -> None:
        """Start any request, which holds `size` bytes until it ends."""
        if self._runs_here(size):
            request()
        else:
            self._make_room(size)
            self._window.start(request, size)

    def wait(self) -> None:
        """Return once everything started so far has landed."""
        while self._window:
            self._window.collect()

    def _runs_here(self, size: int) -> bool:
        return self.backend.is_local or size > self._budget

    def _make_room(self, size: int) -> None:
        while self._window.blocks(size):
            self._window.collect()
