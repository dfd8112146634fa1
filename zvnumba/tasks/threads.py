"""Run a graph on this machine's threads, within a memory budget."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any

from zvnumba import buffers, waits
from zvnumba.errors import ResourceError
from zvnumba.sizes import describe_bytes
from zvnumba.tasks.graph import Call, Outcome, Stage, TaskId, execute


class MemoryGate:
    """Lets a task start only when a worker is free, and its memory fits beside the running ones.

    A task that waits for the network frees its worker, and goes on later without asking: it may
    hold a lock that the others need. Tasks beyond one for each worker get half of the budget at
    most, which leaves room for their requests.

    A task works in the buffers that an earlier one left, since fresh memory is slow. Those that it
    has no use for count against the budget, as idle ones do, and are freed when room is needed.
    """

    def __init__(self, budget: int, workers: int = 1) -> None:
        self._budget, self._workers, self._running = budget, workers, 0
        self._tasks = self._computing = 0
        self._idle: list[buffers.Workspace] = []
        self._used: dict[str, set[str]] = defaultdict(set)
        """The buffers that the tasks of each stage have asked for."""
        self._changed = threading.Condition()

    @contextmanager
    def admit(self, stage: str, need: int) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: self._has_room(need))
            self._tasks += 1
            self._computing += 1
            workspace = self._take(stage, need)
            need = self._need_with(workspace, stage, need)
            self._running += need
            while self._idle and self._running + sum(w.size for w in self._idle) > self._budget:
                del self._idle[0]
        try:
            with buffers.using(workspace), waits.listening(self._hear):
                yield
        finally:
            with self._changed:
                self._running -= need
                self._tasks -= 1
                self._computing -= 1
                self._used[stage] |= workspace.asked
                self._idle.append(workspace)
                self._changed.notify_all()

    def _has_room(self, need: int) -> bool:
        if self._tasks < self._workers:
            return self._running + need <= self._budget or not self._running
        return self._computing < self._workers and self._running + need <= self._budget // 2

    def _hear(self, is_waiting: bool) -> None:
        with self._changed:
            self._computing += -1 if is_waiting else 1
            if self._computing < self._workers:
                self._changed.notify_all()

    def _take(self, stage: str, need: int) -> buffers.Workspace:
        """Return the idle workspace that suits a task best, less what there is no room for."""
        used = self._used[stage]
        if not self._idle:
            return buffers.Workspace()
        workspace = max(self._idle, key=lambda each: each.size_of(used))
        self._idle.remove(workspace)
        workspace.asked = set()
        room = min(self._budget - self._running, max(need, self._budget // self._workers))
        if self._need_with(workspace, stage, need) > room:
            workspace.keep(used)
        if self._need_with(workspace, stage, need) > room:
            workspace.keep(())
        return workspace

    def _need_with(self, workspace: buffers.Workspace, stage: str, need: int) -> int:
        own = workspace.size_of(self._used[stage])
        return max(need, own) + workspace.size - own


def run(
    stages: Sequence[Stage[Any, Any]],
    known: Mapping[TaskId, Any],
    finished: Callable[[TaskId, Outcome], None],
    workers: int,
    budget: int,
    threads: int,
) -> None:
    """Run the tasks whose results are not `known`; call `finished` in this thread after each.

    As many as `threads` are under way at once; with 0, this thread runs them in turn. Tasks see
    the context variables of the caller.
    """
    from dask.local import get_async, get_sync

    gate, context = MemoryGate(budget, workers), copy_context()

    def start(stage: Stage[Any, Any], task: TaskId, *fresh: Outcome) -> Outcome:
        planned, waited = stage.tasks[task.number], iter(fresh)
        upstream = [known[need] if need in known else next(waited).result for need in planned.needs]
        call, memory = Call(task, planned.work, upstream), planned.memory
        if stage.upstream_memory:
            memory = stage.upstream_memory(call)
            if memory > budget:
                raise ResourceError(
                    f"{stage.label}: one task needs about {describe_bytes(memory)}, but the memory "
                    f"budget leaves {describe_bytes(budget)}. Raise --memory and run the command "
                    "again to resume."
                )
        with gate.admit(stage.name, memory):
            return execute(stage.function, call)

    def in_context(stage: Stage[Any, Any], task: TaskId, *fresh: Outcome) -> Outcome:
        return context.copy().run(start, stage, task, *fresh)

    # Other things being equal Dask starts with the greatest key, and inputs are best read from
    # the front.
    todo = [(stage, task) for stage in stages for task in stage.ids if task not in known]
    keys = {task: f"task-{len(todo) - place:09d}" for place, (_, task) in enumerate(todo)}
    graph = {}
    for stage, task in todo:
        waits = [keys[need] for need in stage.tasks[task.number].needs if need not in known]
        graph[keys[task]] = (partial(in_context, stage, task), *waits)
    tasks = {key: task for task, key in keys.items()}

    def after(key: str, outcome: Outcome, *_: object) -> None:
        finished(tasks[key], outcome)

    hooks = [(None, None, None, after, None)]
    if not threads:
        get_sync(graph, list(graph), callbacks=hooks, chunksize=1)
        return
    # The threads end with the graph, so that none writes after a failure.
    with ThreadPoolExecutor(threads, thread_name_prefix="zvnumba") as pool:
        get_async(pool.submit, threads, graph, list(graph), callbacks=hooks, chunksize=1)
