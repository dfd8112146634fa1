"""Find out, before the work starts, whether a cluster's workers can do it."""

import os
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from zvnumba._version import __version__
from zvnumba.errors import ResourceError, ZVError
from zvnumba.files.source import Source
from zvnumba.store.backend import Backend
from zvnumba.tasks import Runner

_MOST_INPUTS = 64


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
            _on_workers(runner, f"the {role} {place.url}", partial(_touch, place.child(token)))
        finally:
            place.delete(token)


def check_source(runner: Runner, source: Source) -> None:
    """Refuse workers that cannot read the input."""
    if runner.client is not None:
        _on_workers(runner, f"the input {source.name}", partial(_peek, source))


def _on_workers(runner: Runner, what: str, check: Callable[[], str | None]) -> None:
    try:
        answers = runner.client.run(check, on_error="return")
    except ImportError as error:
        raise ResourceError(f"The cluster cannot import zvnumba: {error}.") from error
    if failed := {worker: answer for worker, answer in sorted(answers.items()) if answer}:
        worker, cause = next(iter(failed.items()))
        raise ResourceError(
            f"{len(failed)} of {len(answers)} workers cannot see {what}. The worker {worker} says: "
            f"{cause} Inputs, --scratch and the output must be on a file system or object store "
            "that all workers share."
        )


def _touch(place: Backend) -> str | None:
    try:
        version = place.get("driver")
        if version is None:
            return "a file that was just written there is missing."
        if version != __version__.encode():
            return f"it runs zvnumba {__version__}, not {version.decode()}."
        place.put(os.urandom(8).hex(), b"")
    except ZVError as error:
        return str(error)
    return None


def _peek(source: Source) -> str | None:
    starts = getattr(source, "starts", np.array([0, 0]))[:-1]
    try:
        for start in starts[:: -(-len(starts) // _MOST_INPUTS)].tolist():
            source.read(start, start + 1)
    except ZVError as error:
        return str(error)
    return None
