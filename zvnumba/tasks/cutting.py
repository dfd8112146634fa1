"""Cut a list of work into tasks of about equal load.

The cut depends on neither workers nor memory, so neither do a store's bytes or a resumed job.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from zvnumba.tasks.graph import Task

T = TypeVar("T")

_MOST_ITEMS = 256
_FEWEST_TASKS = 16
"""Small jobs get tasks of a lighter load, down to this fraction of it, to keep all workers busy."""


def tasks_of(
    items: Sequence[T], loads: ArrayLike, load: int, memory: Callable[[np.ndarray], int]
) -> list[Task[Sequence[T]]]:
    """Return tasks of consecutive `items`. `memory` gives a task's from the loads of its items."""
    each = np.asarray(loads, np.int64)
    parts = [slice(run.start, run.stop) for run in cut(each, load)]
    return [Task(items[part], memory=memory(each[part])) for part in parts]


def cut(loads: ArrayLike, load: int, starts: np.ndarray | None = None) -> list[range]:
    """Return runs of consecutive items whose `loads` add up to about `load`.

    With `starts`, the items `starts[g]:starts[g + 1]` stay in one run.
    """
    before = np.concatenate([[0], np.cumsum(loads, dtype=np.int64)])
    if starts is None:
        starts = np.arange(len(before))
    size = int(np.clip(before[-1] // _FEWEST_TASKS, load // _FEWEST_TASKS + 1, load))
    # A run ends where the running load or count of items passes a multiple of its limit.
    numbers = before[starts[:-1]] // size + starts[:-1] // _MOST_ITEMS
    borders = starts[np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))]
    return [range(start, stop) for start, stop in pairwise(borders.tolist())]
