"""Keep a writer that has been given up on from changing anything, whenever it wakes.

A process can be suspended between any check and the write that follows it, so on a cluster the
write itself must fail. The driver opens a *gate*, a folder of its own, for the tasks of one graph.
A task writes each value there and then moves it into place, which nothing can do once the driver
has removed the gate. While it is open, a task that runs twice writes the same bytes, each value
whole.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass

from zvnumba.errors import StoreError
from zvnumba.store.backends.backend import Backend

_GATE, _OPEN = "gate-", "open"


@dataclass(frozen=True)
class Gate:
    """Leads to the place `url`, on whose file system or bucket `folder` lies. Picklable."""

    url: str
    folder: Backend

    @classmethod
    def open(cls, place: Backend, work: Backend) -> "Gate":
        """Open a gate to `place`, and keep it in the folder `work`."""
        # No name comes twice, so no machine of a shared file system has it cached as absent.
        folder = work.child(_GATE + os.urandom(8).hex())
        folder.put(_OPEN, b"", atomic=False)
        return cls(place.url, folder)

    def is_open(self) -> bool:
        return self.folder.size(_OPEN) is not None

    def check(self) -> None:
        if not self.is_open():
            raise StoreError(f"The job no longer expects this task to write to {self.url}.")

    def close(self) -> None:
        _close(*self.folder.parent())


def close_gates(work: Backend, names: Iterable[str]) -> None:
    """Close the gates among `names`, the children of `work`. A killed job leaves its own open."""
    for name in names:
        if name.startswith(_GATE):
            _close(work, name)


def _close(work: Backend, name: str) -> None:
    if work.is_local:
        # The rename closes it at one stroke. Only a write that had begun can still add a file.
        closed = _GATE + os.urandom(8).hex()
        work.move(name, closed)
        with suppress(StoreError):
            work.delete(closed)
        work.delete(closed)
    else:
        # Whoever still found the gate open had uploaded before, so the listing has their value.
        work.delete_key(f"{name}/{_OPEN}")
        work.delete(name)


Fence = Callable[[str], Gate | None]
"""Raises if nothing may be changed at a URL; else returns the gate to pass, if there is one."""

_fence: ContextVar[Fence | None] = ContextVar("zvnumba_fence", default=None)


@contextmanager
def behind(fence: Fence | None) -> Iterator[None]:
    """Have `fence` asked before each change that this context makes through a backend."""
    token = _fence.set(fence)
    try:
        yield
    finally:
        _fence.reset(token)


def gate_for(url: str) -> Gate | None:
    """Ask the fence about a write to `url`; return the gate that the value must pass."""
    fence = _fence.get()
    return None if fence is None else fence(url)


def check(url: str) -> None:
    """Ask the fence about a change that cannot pass a gate. Only drivers make those, as a rule."""
    if gate := gate_for(url):
        gate.check()


def leading_to(gates: Sequence[Gate], url: str) -> Gate | None:
    """Return the first of `gates` whose place holds `url`."""
    for gate in gates:
        if url.startswith((f"{gate.url}/", gate.url + os.sep)):
            return gate
    return None
