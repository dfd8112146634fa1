"""The one way a function becomes a kernel: serial, without the GIL, cached on disk.

Numba is imported when the first kernel is called, so work that needs none does not wait for it.
A kernel calls only kernels of its own module, because Numba does not notice that a callee in
another file has changed and would keep a stale cache.

In hot loops a truth value is added or masked in place of a branch that could not be predicted.
"""

import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., object])

_lock = threading.Lock()


class Kernel:
    """A function that is compiled, or loaded from the cache, on first use."""

    def __init__(self, function: Callable[..., object]) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self._dispatcher())(*arguments)

    def __reduce__(self) -> str:
        return self.py_func.__name__

    @property
    def _numba_type_(self) -> Any:
        """How Numba sees this kernel when another one calls it."""
        return self._dispatcher()._numba_type_

    def _dispatcher(self) -> Any:
        with _lock:
            if self._compiled is None:
                from zvkernels.dispatch import dispatcher

                self._compiled = dispatcher(self.py_func)
        return self._compiled


def kernel(function: F) -> F:
    return cast(F, Kernel(function))
