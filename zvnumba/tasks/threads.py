"""Run a graph on this machine's threads, within a memory budget."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any

from zvnumba import buffers
from zvnumba.errors import ResourceError
from zvnumba.sizes import describe_bytes
from zvnumba.tasks.graph import Call, Outcome, Stage, TaskId, execute


class MemoryGate:
    """Lets a task start only when its memory fits beside that of the running ones.

    A task works in the buffers that an earlier task of its stage left. While they lie idle they
    count against the budget, and are freed when a task needs the room.
    """

    def __init__(self, budget: int) -> None:
        self._budget, self._running = budget, 0
        self._idle: list[tuple[str, buffers.Workspace]] = []
        self._changed = threading.Condition()

    @contextmanager
    def admit(self, stage: str, need: int) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(
                lambda: self._running + need <= self._budget or not self._running
            )
            workspace = self._take(stage)
            if self._running + workspace.size > self._budget:
                workspace = buffers.Workspace()
            need = max(need, workspace.size)
            self._running += need
            while self._idle and self._running + self._idle_bytes() > self._budget:
                del self._idle[0]
        try:
            with buffers.using(workspace):
                yield
        finally:
            with self._changed:
                self._running -= need
                self._idle.append((stage, workspace))
                self._changed.notify_all()

    def forget(self, stage: str) -> None:
        """Free the buffers of a stage that has ended."""
        with self._changed:
            self._idle = [(name, each) for name, each in self._idle if name != stage]

    def _take(self, stage: str) -> buffers.Workspace:
        for place, (name, _) in enumerate(self._idle):
            if name == stage:
                return self._idle.pop(place)[1]
        return buffers.Workspace()

    def _idle_bytes(self) -> int:
        return sum(workspace.size for _, workspace in self._idle)


def run(
    stages: Sequence[Stage[Any, Any]],
    known: Mapping[TaskId, Any],
    finished: Callable[[TaskId, Outcome], None],
    workers: int,
    budget: int,
) -> None:
    """Run the tasks whose results are not `known`; call `finished` in this thread after each.

    Tasks see the context variables of the caller.
    """
    from dask.local import get_async

    gate, context = MemoryGate(budget), copy_context()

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
    graph, left = {}, dict.fromkeys((stage.name for stage in stages), 0)
    for stage, task in todo:
        waits = [keys[need] for need in stage.tasks[task.number].needs if need not in known]
        graph[keys[task]] = (partial(in_context, stage, task), *waits)
        left[stage.name] += 1
    tasks = {key: task for task, key in keys.items()}

    def after(key: str, outcome: Outcome, *_: object) -> None:
        task = tasks[key]
        left[task.stage] -= 1
        if not left[task.stage]:
            gate.forget(task.stage)
        finished(task, outcome)

    hooks = [(None, None, None, after, None)]
    # The threads end with the graph, so that none writes after a failure.
    with ThreadPoolExecutor(workers, thread_name_prefix="zvnumba") as pool:
        get_async(pool.submit, workers, graph, list(graph), callbacks=hooks, chunksize=1)
