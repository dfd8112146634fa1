"""Decode LAZ chunks without holding up other threads.

lazrs keeps the GIL while it works, so each thread hands its chunks to a process of its own
through shared memory, and sleeps meanwhile: n threads use n cores. A chunk that crashes the
decoder costs only that process. Where no process can be started, lazrs runs in this one.
"""

import marshal
import mmap
import os
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, cast

import lazrs
import numpy as np

from zvnumba.errors import ResourceError
from zvnumba.inputs.las import laz_helper
from zvnumba.inputs.las.laz_helper import Request

_local = threading.local()


class Decoder:
    """Decodes in this process. Put chunks at the start of `reserve`'s array, then `decode`."""

    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)
        self._owner = os.getpid()

    @property
    def usable(self) -> bool:
        return self._owner == os.getpid()

    def reserve(self, size: int) -> np.ndarray:
        """Return at least `size` bytes: room for chunks and, behind them, their records."""
        if size > len(self._memory):
            self._memory = self._allocate(size + size // 4)
        return self._memory

    def decode(self, request: Request) -> str | None:
        """Decode the records; return what is wrong with the chunks, or None."""
        return laz_helper.decode(self._memory.data, request)

    def _allocate(self, size: int) -> np.ndarray:
        return np.empty(size, np.uint8)


class _Remote(Decoder):
    """Decodes in a helper process, which ends with the thread that holds this object."""

    def __init__(self) -> None:
        super().__init__()
        self._file = _anonymous_file()
        library = str(Path(lazrs.__file__).parents[1])
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", laz_helper.__file__, library, str(self._file.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            pass_fds=[self._file.fileno()],
            # glibc would return the decoder's tables to the system after every chunk.
            env=os.environ | {"RAYON_NUM_THREADS": "1", "MALLOC_TRIM_THRESHOLD_": str(64 << 20)},
            # Ctrl-C is for the parent, which would take a dead helper for a damaged file.
            start_new_session=True,
        )
        self._requests = cast(IO[bytes], self._process.stdin)
        self._answers = cast(IO[bytes], self._process.stdout)
        self._stop = weakref.finalize(self, _stop, self._process, self._file, self._owner)
        self._answer()

    @property
    def usable(self) -> bool:
        return super().usable and self._stop.alive

    def decode(self, request: Request) -> str | None:
        try:
            marshal.dump((len(self._memory), request), self._requests)
            self._requests.flush()
            return self._answer()
        except (EOFError, BrokenPipeError):
            status = self._process.wait()
            self._stop()
            if status in (-signal.SIGKILL, -signal.SIGTERM):
                raise ResourceError(
                    "A process that decodes LAZ was killed, most often for lack of memory."
                ) from None
            return f"the decoder crashed with status {status}"
        except BaseException:
            self._stop()  # Its answer would be taken for that of the next request.
            raise

    def _answer(self) -> str | None:
        return cast(str | None, marshal.load(self._answers))

    def _allocate(self, size: int) -> np.ndarray:
        self._file.truncate(size)
        return np.frombuffer(mmap.mmap(self._file.fileno(), size), np.uint8)


def thread_decoder() -> Decoder:
    """Return this thread's decoder."""
    decoder: Decoder | None = getattr(_local, "decoder", None)
    if decoder is None or not decoder.usable:
        try:
            decoder = _Remote() if _can_spawn() else Decoder()
        except (OSError, EOFError):
            decoder = Decoder()
        _local.decoder = decoder
    return decoder


def _can_spawn() -> bool:
    return os.name == "posix" and bool(sys.executable) and not getattr(sys, "frozen", False)


def _anonymous_file() -> IO[bytes]:
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("laz"), "r+b", buffering=0)
    return tempfile.TemporaryFile(buffering=0)


def _stop(process: subprocess.Popen[bytes], file: IO[bytes], owner: int) -> None:
    if owner == os.getpid():  # A forked child must leave its parent's helpers alone.
        process.kill()
        process.wait()
    for stream in filter(None, (process.stdin, process.stdout, file)):
        with suppress(BrokenPipeError):
            stream.close()
