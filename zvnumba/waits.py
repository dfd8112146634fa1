"""Tell whoever runs tasks that one is waiting for the network, so that another can use its core."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Listener = Callable[[bool], None]
"""Is given True when a wait begins, and False when it ends."""


class _Local(threading.local):
    listener: Listener | None = None


_local = _Local()
_count = 0


def count() -> int:
    """Return a number that grows whenever this process waits for the network."""
    return _count


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Have `listener` hear of this thread's waits."""
    outer, _local.listener = _local.listener, listener
    try:
        yield
    finally:
        _local.listener = outer


@contextmanager
def waiting() -> Iterator[None]:
    """Mark a wait for the network. One within another counts for nothing."""
    global _count
    _count += 1
    if (listener := _local.listener) is None:
        yield
        return
    listener(True)
    try:
        with listening(None):
            yield
    finally:
        listener(False)
