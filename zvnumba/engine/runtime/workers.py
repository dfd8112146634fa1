"""Find out, before the work starts, whether a cluster's workers can do it."""

import os
import socket
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from zvnumba._version import __version__
from zvnumba.errors import ResourceError, ZVError
from zvnumba.inputs.source import Source
from zvnumba.store.backends.backend import Backend
from zvnumba.tasks import Runner

_MOST_INPUTS = 64
_ADVICE = (
    "Inputs, --scratch and the output must be on a file system or object store that all workers "
    "share."
)


def wait_for_workers(runner: Runner) -> None:
    """Return once the cluster, if there is one, has a worker."""
    if runner.client is not None and not runner.client.nthreads():
        runner.progress.note("Waiting for the cluster's first worker.")
        runner.client.wait_for_workers(1)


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


def guard_tasks(runner: Runner, store: Backend, key: str) -> None:
    """Have each task look for `key` first, since a worker that joins later was never checked."""
    runner.guard = partial(_look_for, store, key)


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

    answers = runner.client.run(check, on_error="return")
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


def _look_for(store: Backend, key: str) -> None:
    if store.size(key) is None:
        raise ResourceError(
            f"A worker on {socket.gethostname()} cannot see the output {store.url}. {_ADVICE}"
        )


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
