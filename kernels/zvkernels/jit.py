"""The one way a function becomes a kernel: serial, without the GIL, cached on disk.

A kernel calls only kernels of its own module, because Numba does not notice that a callee in
another file has changed and would keep a stale cache.
"""

import os
from collections.abc import Callable
from typing import TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """Compile `function` on first use. `ZVNUMBA_NO_CACHE=1` turns the disk cache off."""
    # NumPy's error model drops the zero test before each division, which blocks vectorising.
    options = {"nogil": True, "error_model": "numpy"}
    if not os.environ.get("ZVNUMBA_NO_CACHE"):
        try:
            return cast(F, numba.njit(cache=True, **options)(function))
        except RuntimeError:
            pass  # A read-only install with no writable cache folder: compile in each process.
    return cast(F, numba.njit(**options)(function))
