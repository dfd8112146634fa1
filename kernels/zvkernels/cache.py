"""A disk cache that processes may fill together, and that fails no job when it cannot be used.

This is the one module that relies on the private parts of Numba's cache.
"""

import inspect
import os
import pickle
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


def install(dispatcher: Any) -> None:
    """Give a dispatcher the cache; raise `AttributeError` or `TypeError` if it would not fit."""
    inspect.signature(dispatcher._cache.load_overload).bind("signature", "context")
    inspect.signature(dispatcher._cache.save_overload).bind("signature", "compiled")
    dispatcher._cache = _SharedCache(dispatcher.py_func)


class _CheckedFiles:
    """Keeps a checksum with each entry: damaged machine code would crash, or give wrong values."""

    def __init__(self, files: Any) -> None:
        inspect.signature(files.save).bind("key", "data")
        inspect.signature(files.load).bind("key")
        self._files, self._dump, self.flush = files, files._dump, files.flush

    def save(self, key: object, data: object) -> None:
        pickled = self._dump(data)
        self._files.save(key, (key, zlib.crc32(pickled), pickled))

    def load(self, key: object) -> object:
        if (entry := self._files.load(key)) is None:
            return None
        saved_key, checksum, pickled = entry
        return (
            pickle.loads(pickled) if (saved_key, checksum) == (key, zlib.crc32(pickled)) else None
        )


class _SharedCache(FunctionCache):
    """Numba numbers a function's files from its index, so two processes that save different
    signatures at once would pair one's signature with the other's code. Hence the lock.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        inspect.signature(self._load_overload).bind("signature", "context")
        inspect.signature(rtsys.initialize).bind("context")
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method first imports all that a compiler could need, which takes longer than
        # loading every kernel. Compiled code needs the runtime alone.
        rtsys.initialize(context)
        # Unpickling a damaged file may raise anything. The kernel is then compiled again.
        with suppress(Exception), self._locked(exclusive=False):
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError), self._locked(exclusive=True):
            with suppress(Exception):
                super().save_overload(signature, compiled)
                return
            self.flush()  # The index is damaged: start it anew.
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
