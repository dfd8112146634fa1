"""Give freed memory back to the system, which the GNU C library does not do by itself.

Cutting a tile takes large arrays for a moment and leaves small ones for long. The small ones split
the holes that the large ones leave, so the heap grows while what it holds does not.
"""

import ctypes
import sys
import threading

import psutil

_GROWTH_BYTES = 128 << 20


class HeapTrimmer:
    """Call it after each piece of work, from any thread."""

    def __init__(self) -> None:
        library = ctypes.CDLL(None) if sys.platform == "linux" else None
        self._trim = getattr(library, "malloc_trim", None)
        self._process, self._trimming = psutil.Process(), threading.Lock()
        self._least = self._resident()

    def __call__(self) -> None:
        if self._trim is None:
            return
        with self._trimming:
            resident = self._resident()
            self._least = min(self._least, resident)
            if resident > self._least + _GROWTH_BYTES:
                self._trim(ctypes.c_size_t(0))
                self._least = self._resident()

    def _resident(self) -> int:
        return int(self._process.memory_info().rss)
