"""Run calls in a second interpreter, for work that is mostly Python and so holds the GIL.

The standard library's pools would import the user's script again, or fork a process that has
threads. This one starts afresh, and ends when its input does, so it never outlives its parent.
"""

import gc
import logging
import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from logging.handlers import QueueHandler
from types import SimpleNamespace
from typing import IO, Any, TypeVar, cast

from zvnumba.errors import ResourceError

R = TypeVar("R")

# Ctrl-C is for the parent. The child finds its packages where the parent does.
_PROGRAM = f"""
import pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:], level = pickle.load(sys.stdin.buffer)
from {__name__} import serve
serve(level)
"""
_MOST_THREADS = 256

log = logging.getLogger("zvnumba")


def can_spawn() -> bool:
    """Say whether `sys.executable` is Python, and not a program that embeds or bundles it."""
    name = os.path.basename(sys.executable or "").lower()
    return name.startswith("python") and not getattr(sys, "frozen", False)


class Process:
    """Holds the object that `make(stopped)` returns there, and calls it on many threads at once.

    `stopped` is an event that is set when the calls should give up. Their log is passed on.
    """

    def __init__(self, make: Callable[[threading.Event], Callable[[Any], Any]]) -> None:
        setup = pickle.dumps((sys.path, log.getEffectiveLevel())) + pickle.dumps(make)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
        )
        self._requests = cast(IO[bytes], self._process.stdin)
        self._waiting: dict[int, Future[Any]] = {}
        self._numbers, self._changing = count(), threading.Lock()
        self.is_alive = True
        self._send(setup)
        self._listener = threading.Thread(target=self._listen, name="zvnumba-process", daemon=True)
        self._listener.start()

    def submit(self, argument: object) -> Future[Any]:
        """Start a call. It fails with `ResourceError` if the process dies."""
        number, future = next(self._numbers), Future[Any]()
        request = pickle.dumps((number, argument))
        with self._changing:
            if not self.is_alive:
                future.set_exception(self._death())
                return future
            self._waiting[number] = future
        self._send(request)
        return future

    def close(self) -> None:
        """Have the calls give up, and wait for the process to end after them."""
        with suppress(OSError):
            self._requests.close()
        self._listener.join()

    def _send(self, data: bytes) -> None:
        with suppress(OSError):  # The listener tells of a dead process.
            self._requests.write(data)
            self._requests.flush()

    def _listen(self) -> None:
        try:
            with cast(IO[bytes], self._process.stdout) as answers:
                for answer in _messages(answers):
                    if isinstance(answer, logging.LogRecord):
                        log.handle(answer)
                        continue
                    number, result, trace = answer
                    if trace is None:
                        self._waiting.pop(number).set_result(result)
                    else:
                        self._waiting.pop(number).set_exception(RuntimeError(trace))
        finally:
            self._process.kill()
            self._process.wait()
            with self._changing:
                self.is_alive = False
            for future in self._waiting.values():
                future.set_exception(self._death())

    def _death(self) -> ResourceError:
        return ResourceError(f"A helper process ended with status {self._process.returncode}.")


def serve(log_level: int) -> None:
    """Be the other end of a `Process`."""
    gc.set_threshold(200_000, 2, 2)  # As in `cli.app.program`.
    answers, answering = os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # What a library prints is no answer.

    def send(message: object) -> None:
        data = pickle.dumps(message)
        with answering, suppress(OSError):
            answers.write(data)
            answers.flush()

    log.setLevel(log_level)
    log.addHandler(QueueHandler(SimpleNamespace(put_nowait=send)))
    stopped = threading.Event()
    work = pickle.load(sys.stdin.buffer)(stopped)

    def answer(number: int, argument: object) -> None:
        try:
            send((number, work(argument), None))
        except BaseException:  # noqa: BLE001  The parent raises it.
            send((number, None, traceback.format_exc()))

    with ThreadPoolExecutor(_MOST_THREADS, "zvnumba-call") as pool:
        for number, argument in _messages(sys.stdin.buffer):
            pool.submit(answer, number, argument)
        stopped.set()
    os._exit(0)  # The parent waits, and has no use for an orderly end of every module.


def _messages(stream: IO[bytes]) -> Iterator[Any]:
    """Yield what was pickled into a stream, until it ends or breaks off."""
    while True:
        try:
            yield pickle.load(stream)
        except (EOFError, pickle.UnpicklingError):
            return
