"""Numba's side of a kernel: its compile options, and which disk cache it gets."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core import event


def dispatcher(function: Callable[..., object]) -> Any:
    """Return what compiles `function` for each signature. `ZVNUMBA_NO_CACHE=1` skips the disk."""
    # NumPy's error model drops the zero test before each division, which blocks vectorising.
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    if os.environ.get("ZVNUMBA_NO_CACHE") or compiled is function:
        return compiled
    # A read-only install may have no writable cache folder: then each process compiles.
    with suppress(RuntimeError):
        try:
            from zvkernels.cache import install

            install(compiled)
        except (ImportError, AttributeError, TypeError):  # This Numba is different inside.
            return numba.njit(cache=True, **options)(function)
    return compiled


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` whenever a kernel is not in the cache and starts to compile."""

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            callback()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
