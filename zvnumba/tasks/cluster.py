"""Run a graph on the workers of a dask.distributed cluster."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from zvnumba.errors import ResourceError
from zvnumba.tasks.graph import Call, Outcome, Stage, TaskId, dask_key, execute

Guard = Callable[[], None]
"""Called on a worker before each task; it raises if the worker is unfit."""


@dataclass(frozen=True)
class _Shared:
    """What all tasks of a stage have in common. Each worker gets it once."""

    function: Callable[[Call[Any]], Any]
    guard: Guard | None


@dataclass(frozen=True)
class _Own:
    """What one task has to itself. `known` has the results of the needs that ended earlier."""

    task: TaskId
    work: Any
    needs: tuple[TaskId, ...]
    known: Mapping[TaskId, Any]


def run(
    stages: Sequence[Stage[Any, Any]],
    known: Mapping[TaskId, Any],
    finished: Callable[[TaskId, Outcome], None],
    client: Any,
    guard: Guard | None,
) -> None:
    """Run the tasks whose results are not `known`; call `finished` in this thread after each."""
    from distributed import KilledWorker, as_completed

    if client.status in ("closing", "closed"):
        raise ResourceError("The cluster's scheduler is gone. Run the command again to resume.")
    token = os.urandom(8).hex()
    graph = _graph(stages, known, guard, token)
    tasks = {dask_key(t, token): t for stage in stages for t in stage.ids if t not in known}
    futures = client.get(graph, list(tasks), sync=False)
    try:
        for future, outcome in as_completed(futures, client.loop, with_results=True):
            if isinstance(outcome, CancelledError):
                raise outcome
            finished(tasks.pop(future.key), outcome)
            future.release()
    except KilledWorker as error:
        raise ResourceError(
            f"Workers keep dying on one task, most often for lack of memory: {error}"
        ) from error
    except CancelledError as error:
        raise ResourceError(
            f"The cluster dropped the job's tasks: {error} Run the command again to resume."
        ) from error
    finally:
        if tasks and client.status == "running":
            _stop(client, futures, token)


def thread_memory(client: Any) -> list[int]:
    """Return the bytes that each thread may use on the workers that have a limit."""
    workers = client.run_on_scheduler(_worker_limits)
    return [memory // threads for memory, threads in workers if memory]


def _graph(
    stages: Sequence[Stage[Any, Any]], known: Mapping[TaskId, Any], guard: Guard | None, token: str
) -> dict[Any, Any]:
    """Return Dask's form of the stages. Partials keep Dask from reading arguments as keys."""
    graph: dict[Any, Any] = {}
    for place, stage in enumerate(stages):
        # A task rather than scattered data, so that it outlives the worker that held it.
        shared = (f"setup-{token}", place)
        graph[shared] = (partial(_Shared, stage.function, guard),)
        for task, planned in zip(stage.ids, stage.tasks, strict=True):
            if task not in known:
                earlier = {need: known[need] for need in planned.needs if need in known}
                waits = [dask_key(need, token) for need in planned.needs if need not in known]
                own = _Own(task, planned.work, planned.needs, earlier)
                graph[dask_key(task, token)] = (partial(_start, own), shared, *waits)
    return graph


def _start(own: _Own, shared: _Shared, *fresh: Outcome) -> Outcome:
    if shared.guard:
        shared.guard()
    waited = iter(fresh)
    upstream = [own.known[need] if need in own.known else next(waited).result for need in own.needs]
    return execute(shared.function, Call(own.task, own.work, upstream))


def _stop(client: Any, futures: list[Any], token: str) -> None:
    """Cancel tasks and wait for those that run, so that none writes after a failure."""
    with suppress(OSError):
        client.cancel(futures)
        while any(client.run(_is_running, token, on_error="ignore").values()):
            time.sleep(0.05)


def _worker_limits(dask_scheduler: Any) -> list[tuple[int, int]]:
    return [(worker.memory_limit, worker.nthreads) for worker in dask_scheduler.workers.values()]


def _is_running(token: str, dask_worker: Any) -> bool:
    state = dask_worker.state
    tasks = (*state.executing, *state.long_running, *state.ready)
    return any(token in str(task.key) for task in tasks)
