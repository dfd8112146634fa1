"""What a task of a graph does on a cluster's worker."""

import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import psutil

from zvnumba import buffers
from zvnumba.tasks.graph import Call, Outcome, TaskId, execute

Escort = Callable[[], AbstractContextManager[object]]
"""Entered on a worker around each task. Picklable."""

_CROWDED = 0.5
"""The share of its memory limit above which a worker keeps no buffers between tasks.

Dask starts to spill at 0.6, and pauses the worker at 0.8 until its memory has fallen again.
"""


class Shared:
    """What all tasks of a stage have in common. Each worker gets it once.

    Its tasks hand each other their buffers, which go when Dask drops it at the stage's end.
    """

    def __init__(self, function: Callable[[Call[Any]], Any], escort: Escort) -> None:
        self.function, self.escort = function, escort
        self.idle: list[buffers.Workspace] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, (self.function, self.escort)


@dataclass(frozen=True)
class Own:
    """What one task has to itself. `known` has the results of the needs that ended earlier."""

    task: TaskId
    work: Any
    needs: tuple[TaskId, ...]
    known: Mapping[TaskId, Any]


_stages: WeakSet[Shared] = WeakSet()
_lending = threading.Lock()


def start(own: Own, shared: Shared, *fresh: Outcome) -> Outcome:
    """Run a task, given the outcomes of those of its needs that are in the same graph."""
    waited = iter(fresh)
    upstream = [own.known[need] if need in own.known else next(waited).result for need in own.needs]
    with _lending:
        workspace = shared.idle.pop() if shared.idle else buffers.Workspace()
        # The task was planned to have a thread's memory to itself.
        for other in _stages:
            if other is not shared and other.idle and not workspace.size:
                other.idle.pop()
        _stages.add(shared)
    try:
        with shared.escort(), buffers.using(workspace):
            return execute(shared.function, Call(own.task, own.work, upstream))
    finally:
        with _lending:
            shared.idle.append(workspace)
            if _is_crowded():
                workspace.arenas.clear()  # A traceback may hold on to it.
                for stage in _stages:
                    stage.idle.clear()


def _is_crowded() -> bool:
    from distributed import get_worker

    limit = get_worker().memory_manager.memory_limit
    return limit is not None and psutil.Process().memory_info().rss > _CROWDED * limit
