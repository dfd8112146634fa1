"""Cut work into tasks, and run what has to stay with the driver's arrays."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from zvnumba.engine import budget
from zvnumba.engine.job import Job
from zvnumba.format.ragged import offsets_of
from zvnumba.tasks import Runner

T = TypeVar("T")
R = TypeVar("R")

_MOST_ITEMS = 256
_FEWEST_TASKS = 16


def batches(
    name: str, items: Sequence[T], loads: Sequence[int] | np.ndarray, load: int
) -> list[tuple[str, Sequence[T]]]:
    """Group consecutive `items` into tasks of about `load`, each named for its scratch file.

    The groups depend on neither workers nor memory, so a resumed job has the same.
    """
    before = offsets_of(loads)
    size = int(np.clip(before[-1] // _FEWEST_TASKS, load // 16 + 1, load))
    numbers = before[:-1] // size + np.arange(len(items)) // _MOST_ITEMS
    cuts = np.flatnonzero(np.diff(numbers, prepend=-1, append=-1)).tolist()
    return [(f"{name}/{n}", items[a:b]) for n, (a, b) in enumerate(pairwise(cuts))]


def group_numbers(order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the group of each row, given groups as `tables.group` makes them."""
    numbers = np.empty_like(order)
    numbers[order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return numbers


def in_driver(job: Job, label: str, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Run `function` on this machine's threads, even if the job has a cluster."""
    return Runner(job.runner.workers, job.runner.progress).map(label, function, items)


def require_in_driver(job: Job, what: str, need: int, other_way: str = "") -> None:
    """Refuse work that needs more memory than the driver may use."""
    have = budget.usable(job.options.memory)
    if need > have:
        raise budget.too_little(what, need, have, other_way)
