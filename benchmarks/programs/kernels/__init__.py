"""Time each kernel on one core, against NumPy and against copying memory.

The tests' oracles are written to be obvious. The twins here are the fastest plain NumPy we know,
and each is checked against its kernel. A kernel that walks its input step by step has no twin.
"""

import pkgutil
from collections.abc import Callable
from importlib import import_module
from itertools import chain
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from numba.core.errors import TypingError

import zvkernels
from benchmarks.programs import timed
from benchmarks.programs.kernels import encoding, files, points, topology, validation
from benchmarks.programs.kernels.case import Case
from zvkernels.jit import Kernel

_COPY_BYTES_PER_ROW = 256


def run(scan: Path, rows: int, repeats: int) -> dict[str, Any]:
    source = np.ones(rows * _COPY_BYTES_PER_ROW, np.uint8)
    target = source.copy()
    bandwidth = 2 * source.nbytes / _median(lambda: np.copyto(target, source), repeats)
    random = np.random.default_rng(0)
    others = (module.cases(rows, random) for module in (encoding, topology, files, validation))
    table, wrong = [], []
    for case in chain(points.cases(scan, rows), *others):
        try:
            table.append(_time(case, bandwidth, repeats))
        except (AssertionError, TypeError, TypingError) as error:
            wrong.append(f"{_name(case.kernel)}: {str(error)[:300]}")
    untimed = sorted(_all_kernels() - {row["label"] for row in table})
    return {"bandwidth": bandwidth, "kernels": table, "untimed": untimed, "wrong": wrong}


def _time(case: Case, bandwidth: float, repeats: int) -> dict[str, Any]:
    arguments = [a.copy() if isinstance(a, np.ndarray) else a for a in case.arguments]
    times = []
    for _ in range(repeats + 1):
        for argument, original in zip(arguments, case.arguments, strict=True):
            if isinstance(argument, np.ndarray):
                np.copyto(argument, original)
        elapsed, returned = timed(lambda: case.kernel(*arguments))
        times.append(elapsed)
    seconds, twin = median(times[1:]), None
    if case.twin:
        found = case.result(returned, *arguments)
        for ours, theirs in zip(_as_tuple(found), _as_tuple(case.twin()), strict=True):
            if np.asarray(ours).dtype.kind == "f":
                np.testing.assert_allclose(ours, theirs, rtol=1e-9)
            else:
                np.testing.assert_array_equal(ours, theirs)
        twin = _median(case.twin, repeats)
    arrays = [a for a in (*arguments, *_as_tuple(returned)) if isinstance(a, np.ndarray)]
    moved = case.moved or sum(array.nbytes for array in arrays)
    return {
        "label": _name(case.kernel),
        "kernel ms": 1e3 * seconds,
        "NumPy ms": twin and 1e3 * twin,
        "times NumPy": twin and twin / seconds,
        "GB/s": moved / seconds / 1e9,
        "% of copying": 100 * moved / seconds / bandwidth,
    }


def _median(call: Callable[[], Any], repeats: int) -> float:
    return median(timed(call)[0] for _ in range(repeats))


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _name(kernel: Any) -> str:
    return f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"


def _all_kernels() -> set[str]:
    modules = (
        import_module(f"zvkernels.{m.name}") for m in pkgutil.iter_modules(zvkernels.__path__)
    )
    members = (value for module in modules for value in vars(module).values())
    return {_name(k) for k in members if isinstance(k, Kernel) and k.__name__[0] != "_"}
