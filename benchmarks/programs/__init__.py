"""Functions that run in a process of their own, to be timed or to keep the driver small."""

import os
import time
from collections.abc import Callable
from typing import Any

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that `call` takes, and its result."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def timed_read(read: Callable[[], tuple[Any, dict[str, Any]]]) -> dict[str, Any]:
    """Time a read of positions and attributes twice: the first call also loads code."""
    first = timed(read)[0]
    second, (positions, attributes) = timed(read)
    found = {"points": len(positions), "attributes": sorted(attributes)}
    return {"first_call": first, "second_call": second, **found}
