"""Run a graph on the workers of a dask.distributed cluster."""

import asyncio
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from zvnumba.errors import ResourceError
from zvnumba.tasks import worker
from zvnumba.tasks.graph import Outcome, Stage, TaskId, dask_key

_ANSWER_SECONDS = 30.0
"""A suspended worker answers nothing, and the scheduler takes minutes to give up on it."""
_FEW_TASKS = 2
"""So few each make what they share. Dask would queue them on the one worker that had it."""
_LOOK_SECONDS = 15.0
_PAUSED_LOOKS = 4


def run(
    stages: Sequence[Stage[Any, Any]],
    known: Mapping[TaskId, Any],
    finished: Callable[[TaskId, Outcome], None],
    client: Any,
    escort: worker.Escort,
) -> None:
    """Run the tasks whose results are not `known`; call `finished` in this thread after each."""
    from distributed import KilledWorker, as_completed

    if client.status in ("closing", "closed"):
        raise ResourceError("The cluster's scheduler is gone. Run the command again to resume.")
    token = os.urandom(8).hex()
    graph = _graph(stages, known, escort, token)
    tasks = {dask_key(t, token): t for stage in stages for t in stage.ids if t not in known}
    futures = client.get(graph, list(tasks), sync=False)
    try:
        with _unless_all_paused(client, futures):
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


def ask_workers(client: Any, question: Callable[..., object]) -> dict[str, object]:
    """Return what `question` returns or raises on each worker; nothing if one stays silent."""

    async def ask() -> dict[str, object]:
        # On the client's own loop, its methods return coroutines.
        return await asyncio.wait_for(client.run(question, on_error="return"), _ANSWER_SECONDS)

    try:
        return dict(client.sync(ask))
    except TimeoutError:
        return {}


def _graph(
    stages: Sequence[Stage[Any, Any]],
    known: Mapping[TaskId, Any],
    escort: worker.Escort,
    token: str,
) -> dict[Any, Any]:
    """Return Dask's form of the stages. Partials keep Dask from reading arguments as keys."""
    graph: dict[Any, Any] = {}
    for place, stage in enumerate(stages):
        # A task rather than scattered data, so that it outlives the worker that held it.
        shared: Any = (partial(worker.Shared, stage.function, escort),)
        if len(stage.tasks) > _FEW_TASKS:
            graph[f"setup-{token}", place] = shared
            shared = (f"setup-{token}", place)
        for task, planned in zip(stage.ids, stage.tasks, strict=True):
            if task not in known:
                earlier = {need: known[need] for need in planned.needs if need in known}
                waits = [dask_key(need, token) for need in planned.needs if need not in known]
                own = worker.Own(task, planned.work, planned.needs, earlier)
                graph[dask_key(task, token)] = (partial(worker.start, own), shared, *waits)
    return graph


@contextmanager
def _unless_all_paused(client: Any, futures: list[Any]) -> Iterator[None]:
    """Cancel `futures` and raise if every worker stays paused with nothing left to end."""
    ended, stuck = threading.Event(), threading.Event()

    def watch() -> None:
        looks = 0
        with suppress(OSError, RuntimeError, CancelledError):  # The futures tell of a lost client.
            while looks < _PAUSED_LOOKS:
                if ended.wait(_LOOK_SECONDS):
                    return
                looks = looks + 1 if client.run_on_scheduler(_all_paused) else 0
            stuck.set()
            client.cancel(futures)

    threading.Thread(target=watch, name="zvnumba-watch", daemon=True).start()
    try:
        yield
    except CancelledError:
        if not stuck.is_set():
            raise
        raise ResourceError(
            "Dask has paused every worker for lack of memory, though none runs a task. Give the "
            "workers a higher --memory-limit, then run the command again to resume."
        ) from None
    finally:
        ended.set()


def _stop(client: Any, futures: list[Any], token: str) -> None:
    """Cancel tasks and wait for those that run, so that the workers are free after a failure."""
    with suppress(OSError):
        client.cancel(futures)
        while True in ask_workers(client, partial(_is_running, token)).values():
            time.sleep(0.05)


def _all_paused(dask_scheduler: Any) -> bool:
    workers = dask_scheduler.workers.values()
    return bool(workers) and all(w.status.name == "paused" and not w.executing for w in workers)


def _worker_limits(dask_scheduler: Any) -> list[tuple[int, int]]:
    return [(each.memory_limit, each.nthreads) for each in dask_scheduler.workers.values()]


def _is_running(token: str, dask_worker: Any) -> bool:
    state = dask_worker.state
    tasks = (*state.executing, *state.long_running, *state.ready)
    return any(token in str(task.key) for task in tasks)
