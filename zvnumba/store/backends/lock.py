"""Keep two jobs off one output. A dead job's lock is taken over, and none is left behind.

In a folder the operating system holds the lock. In an object store it is a lease: an object
written conditionally and renewed by a heartbeat.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import psutil

from zvnumba.errors import StoreError
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.bucket import BucketBackend
from zvnumba.store.backends.failures import failure
from zvnumba.store.backends.local import LocalBackend

LEASE_SECONDS = 120.0
HEARTBEAT_SECONDS = 15.0

Confirm = Callable[[], None]

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def exclusive(backend: Backend, key: str) -> AbstractContextManager[Confirm]:
    """Hold the lock named `key`, or raise `StoreError` saying who does.

    The context yields a function that raises `StoreError` if the lock has been lost, as a lease
    is by a process that stalls. Call it before a step that cannot be undone.
    """
    if isinstance(backend, BucketBackend):
        return _Lease(backend, key).held()
    assert isinstance(backend, LocalBackend)
    return _locked_file(backend.path(key))


def _this_process() -> dict[str, Any]:
    # Containers may share a host name and yet number their processes apart.
    namespace = "/proc/self/ns/pid"
    return {
        "host": socket.gethostname(),
        "namespace": os.readlink(namespace) if os.path.islink(namespace) else "",
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
    }


def _parse(record: bytes) -> dict[str, Any]:
    """Return a holder's record, which is empty if it was cut short."""
    try:
        holder = json.loads(record)
    except ValueError:
        return {}
    return holder if isinstance(holder, dict) and holder.keys() >= _this_process().keys() else {}


def _is_dead(holder: dict[str, Any]) -> bool:
    """Say whether the holder is known to be gone, which only its own host can tell."""
    if not holder:
        return True
    here = _this_process()
    if (holder["host"], holder["namespace"]) != (here["host"], here["namespace"]):
        return False
    try:
        process = psutil.Process(holder["pid"])
        # Start times shift a little when the clock is adjusted.
        reused = abs(process.create_time() - holder["started"]) > 2
        return reused or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except psutil.AccessDenied:
        return False


def _in_use(where: str, holder: dict[str, Any], advice: str = "") -> StoreError:
    who = f" (process {holder['pid']} on {holder['host']})" if holder else ""
    return StoreError(
        f"The output is in use by another job{who}, which holds {where}. "
        f"Wait for it to end or choose another output.{advice}"
    )


@contextmanager
def _locked_file(path: str) -> Iterator[Confirm]:
    made, folder = [], os.path.dirname(path)
    while not os.path.lexists(folder):
        made.append(folder)
        folder = os.path.dirname(folder)
    try:
        descriptor = _open_locked(path)
    except OSError as error:
        raise failure("lock", path, error) from error
    try:
        yield lambda: None
    finally:
        if sys.platform == "win32":  # An open file cannot be removed there.
            os.close(descriptor)
        with suppress(OSError):
            os.unlink(path)
        if sys.platform != "win32":
            os.close(descriptor)
        with suppress(OSError):
            for folder in made:
                os.rmdir(folder)


def _open_locked(path: str) -> int:
    while True:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor, path)
            # The last holder may have removed this file after it was opened here.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    os.ftruncate(descriptor, 0)
                    os.lseek(descriptor, 0, os.SEEK_SET)
                    with suppress(OSError):  # A full disk must not stop a job that would free it.
                        os.write(descriptor, json.dumps(_this_process()).encode())
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


def _lock(descriptor: int, path: str) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except PermissionError:
        raise _in_use(path, {}) from None
    except BlockingIOError:
        raise _in_use(path, _parse(os.read(descriptor, 4096))) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        # Some cluster file systems are mounted without locks; the record alone must do.
        if not _is_dead(holder := _parse(os.read(descriptor, 4096))):
            raise _in_use(path, holder, " If that job is gone, remove the file.") from None


class _Lease:
    def __init__(self, backend: BucketBackend, key: str) -> None:
        self._backend, self._key = backend, key
        self._where = f"{backend.url}/{key}"
        self._holder = {**_this_process(), "token": os.urandom(16).hex()}
        self._renewing = threading.Lock()
        self._ended = threading.Event()

    @contextmanager
    def held(self) -> Iterator[Confirm]:
        self._acquire()
        heart = threading.Thread(target=self._beat, name="zvnumba-lease", daemon=True)
        heart.start()
        try:
            yield self._renew
        finally:
            self._ended.set()
            heart.join()
            with suppress(StoreError):  # A lease that cannot be removed runs out by itself.
                if self._is_ours(self._read()[0]):
                    self._backend.delete(self._key)

    def _acquire(self) -> None:
        holder, version = self._read()
        left = holder.get("expires", 0) - time.time()
        if left > 0 and not _is_dead(holder):
            advice = f" If that job is gone, its lease runs out in {left:.0f} s."
            raise _in_use(self._where, holder, advice)
        if not self._write(version):
            raise _in_use(self._where, self._read()[0])

    def _renew(self) -> None:
        with self._renewing:
            holder, version = self._read()
            if not (self._is_ours(holder) and self._write(version)):
                raise StoreError(
                    f"This job lost its lease on {self._where}: another may be writing the same "
                    "output. Run the command again once no other job is."
                )

    def _beat(self) -> None:
        while not self._ended.wait(HEARTBEAT_SECONDS):
            with suppress(StoreError):  # The next beat tries again; a loss shows on confirming.
                self._renew()

    def _read(self) -> tuple[dict[str, Any], Any]:
        record, version = self._backend.get_versioned(self._key) or (b"", None)
        return _parse(record), version

    def _write(self, version: Any) -> bool:
        record = json.dumps({**self._holder, "expires": time.time() + LEASE_SECONDS}).encode()
        # A retried request is refused if its first attempt arrived after all.
        return self._backend.put_if(self._key, record, version) or self._is_ours(self._read()[0])

    def _is_ours(self, holder: dict[str, Any]) -> bool:
        return holder.get("token") == self._holder["token"]
