"""Numba's side of a kernel: its compile options and its disk cache."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


def dispatcher(function: Callable[..., object]) -> Any:
    """Return what compiles `function` for each signature. `ZVNUMBA_NO_CACHE=1` skips the disk."""
    # NumPy's error model drops the zero test before each division, which blocks vectorising.
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    if not os.environ.get("ZVNUMBA_NO_CACHE"):
        # A read-only install may have no writable cache folder: then each process compiles.
        with suppress(RuntimeError):
            compiled._cache = _SharedCache(function)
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


class _SharedCache(FunctionCache):
    """A cache that processes may fill together, and that fails no job when it cannot be used.

    Numba numbers a function's files from its index, so two processes that save different
    signatures at once would pair one's signature with the other's code.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError), self._locked(exclusive=False):
            # Numba's own method first imports all that a compiler could need, which takes longer
            # than loading every kernel. Compiled code needs the runtime alone.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError), self._locked(exclusive=True):
            super().save_overload(signature, compiled)

    @contextmanager
    def _locked(self, exclusive: bool) -> Iterator[None]:
        if sys.platform == "win32":
            yield
            return
        import fcntl

        with open(os.path.join(self.cache_path, "zvkernels.lock"), "a+b") as lock:
            with suppress(OSError):  # Some cluster file systems are mounted without locks.
                fcntl.flock(lock, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
            yield
