"""Arrays that a task reuses, because touching fresh memory costs more than filling it.

Every array has spare bytes in front of it, so a cell's prefix can be added without a copy.
"""

import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from math import prod

import numpy as np
from numpy.typing import DTypeLike

HEADROOM = 64


class _Arena(np.ndarray):
    """Marks memory whose arrays were laid out here."""

    starts: frozenset[int]
    touched: int = 0


class Workspace:
    """Buffers by name. A thread has one of its own, unless it is `using` another."""

    def __init__(self) -> None:
        self.arenas: dict[str, _Arena] = {}
        self.asked: set[str] = set()

    @property
    def size(self) -> int:
        """The bytes that have been handed out, and so may be resident."""
        return self.size_of(self.arenas)

    def size_of(self, names: Collection[str]) -> int:
        return sum(arena.touched for name, arena in self.arenas.items() if name in names)

    def keep(self, names: Collection[str]) -> None:
        """Free all other buffers."""
        self.arenas = {name: arena for name, arena in self.arenas.items() if name in names}


class _Local(threading.local):
    def __init__(self) -> None:
        self.workspace = Workspace()


_local = _Local()


@contextmanager
def using(workspace: Workspace) -> Iterator[None]:
    """Have this thread take its buffers from `workspace`."""
    own, _local.workspace = _local.workspace, workspace
    try:
        yield
    finally:
        _local.workspace = own


def carve(name: str, sizes: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    """Return this thread's uint8 block `name` and the offsets of regions of `sizes` bytes in it.

    The block holds until the same thread asks for `name` again.
    """
    offsets, end = [], 0
    for size in sizes:
        offsets.append(end + HEADROOM)
        end += HEADROOM + -(-size // HEADROOM) * HEADROOM
    arenas = _local.workspace.arenas
    _local.workspace.asked.add(name)
    if name not in arenas or len(arenas[name]) < end:
        arenas.pop(name, None)
        # Pages cost nothing until touched, and the slack spares most regrowth.
        arenas[name] = _Arena(end + end // 2, np.uint8)
    arenas[name].starts = frozenset(offsets)
    arenas[name].touched = max(arenas[name].touched, end)
    return arenas[name].view(np.ndarray), offsets


def reuse(name: str, shape: int | Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array that holds until this thread asks for `name` again."""
    size = int(prod(shape) if isinstance(shape, Sequence) else shape) * np.dtype(dtype).itemsize
    block, (start,) = carve(name, [size])
    return block[start : start + size].view(dtype).reshape(shape)


def with_headroom(array: np.ndarray, count: int) -> np.ndarray | None:
    """Return the bytes of `array` and the `count` spare ones before it; None if it has none."""
    owner = array.base
    while isinstance(owner, np.ndarray) and not isinstance(owner, _Arena):
        owner = owner.base
    if not isinstance(owner, _Arena) or not array.flags.c_contiguous:
        return None
    start = array.__array_interface__["data"][0] - owner.__array_interface__["data"][0]
    if start not in owner.starts:
        return None
    return owner.view(np.ndarray)[start - count : start + array.nbytes]


def release() -> None:
    """Give this thread's blocks back."""
    _local.workspace.arenas.clear()
