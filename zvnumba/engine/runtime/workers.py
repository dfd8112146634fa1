"""Find out whether a cluster's workers can do the work, and let only current tasks write."""

import os
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from zvnumba._version import __version__
from zvnumba.errors import ResourceError, ZVError
from zvnumba.inputs.source import Source
from zvnumba.store.backends import durable, fence
from zvnumba.store.backends.backend import Backend
from zvnumba.tasks import Runner
from zvnumba.tasks.cluster import ask_workers
from zvnumba.tasks.worker import Escort

_MOST_INPUTS = 64
_ADVICE = (
    "Inputs, --scratch and the output must be on a file system or object store that all workers "
    "share."
)


def wait_for_workers(runner: Runner) -> None:
    """Return once the cluster, if there is one, has a worker."""
    if runner.client is not None and not runner.client.nthreads():
        runner.progress.note("Waiting for the cluster's first worker.")
        # An adaptive cluster starts none until it has a task.
        runner.map("Waiting", abs, [0])


def check_places(runner: Runner, places: Mapping[str, Backend]) -> None:
    """Refuse workers that do not read and write the same `places` as this process."""
    if runner.client is None:
        return
    for role, place in places.items():
        token = f"probe-{os.urandom(8).hex()}"
        place.put(f"{token}/driver", __version__.encode())
        try:
            _check_place(runner, f"the {role} {place.url}", place.child(token))
        finally:
            place.delete(token)


def guard_tasks(runner: Runner, store: Backend, work: Backend, scratch: Backend) -> None:
    """Have each graph's tasks write through gates that close with it, and flush what they wrote.

    `work` is the job's folder in `store`.
    """

    @contextmanager
    def escorting() -> Iterator[Escort]:
        with ExitStack() as closing:
            gates = [fence.Gate.open(store, work)]
            closing.callback(gates[0].close)
            if fence.leading_to(gates, scratch.url) is None:
                gates.append(fence.Gate.open(scratch, scratch))
                closing.callback(gates[1].close)
            yield partial(_escort, gates)

    runner.escorting = escorting


def check_source(runner: Runner, source: Source) -> None:
    """Refuse workers that cannot read the input."""
    if runner.client is not None:
        _refuse(f"the input {source.name}", _ask(runner, partial(_peek, source)))


def _check_place(runner: Runner, what: str, probe: Backend) -> None:
    answers = _ask(runner, partial(_touch, probe))
    for worker, answer in answers.items():
        if answer is None and probe.size(_mark(worker)) is None:
            answers[worker] = "a file that it wrote there did not arrive."
    _refuse(what, answers)


def _ask(runner: Runner, check: Callable[..., str | None]) -> dict[str, object]:
    """Return each worker's complaint, or None. One that dies meanwhile is left out."""
    from distributed.comm import CommClosedError

    answers = ask_workers(runner.client, check)
    for worker, answer in answers.items():
        if isinstance(answer, ImportError):
            raise ResourceError(f"The worker {worker} lacks a package: {answer}.")
    return {w: answer for w, answer in answers.items() if not isinstance(answer, CommClosedError)}


def _refuse(what: str, answers: Mapping[str, object]) -> None:
    if failed := sorted(worker for worker, answer in answers.items() if answer):
        raise ResourceError(
            f"{len(failed)} of {len(answers)} workers cannot see {what}. The worker {failed[0]} "
            f"says: {str(answers[failed[0]]).rstrip('.')}. {_ADVICE}"
        )


@contextmanager
def _escort(gates: Sequence[fence.Gate]) -> Iterator[None]:
    # A worker that joined later was never checked. If the task is stale, nobody hears of this.
    for role, gate in zip(("output", "scratch"), gates, strict=False):
        if not gate.is_open():
            raise ResourceError(
                f"A worker on {socket.gethostname()} cannot see the {role} {gate.url}. {_ADVICE}"
            )
    home = gates[0].url if gates[0].folder.is_local else None
    with fence.behind(partial(fence.leading_to, gates)), durable.recording(home) as changes:
        yield
        changes.flush()


def _mark(worker: str) -> str:
    return worker.encode().hex()


def _touch(place: Backend, dask_worker: Any) -> str | None:
    try:
        version = place.get("driver")
        if version is None:
            return "a file that was just written there is missing."
        if version != __version__.encode():
            return f"it runs zvnumba {__version__}, not {version.decode()}."
        place.put(_mark(dask_worker.address), b"")
    except ZVError as error:
        return str(error)
    return None


def _peek(source: Source) -> str | None:
    # This runs on a worker's event loop, where a Dask collection cannot be computed.
    parts = [part for part in getattr(source, "parts", [source]) if not part.lazy]
    try:
        for part in parts[:: len(parts) // _MOST_INPUTS + 1]:
            part.read(0, 1)
    except ZVError as error:
        return str(error)
    return None
