"""Keep two jobs off one output. A dead job's lock is taken over, and none is left behind.

The lock is a lease: a record of its holder, renewed by a heartbeat. In an object store it is
written conditionally. In a folder the operating system locks it as well, which settles the matter
on one machine. Between machines the lease decides, since a shared file system may refuse locks, or
grant them on each machine alone.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import psutil

from zvnumba.errors import StoreError
from zvnumba.store.backends import fence
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.bucket import BucketBackend
from zvnumba.store.backends.failures import failure
from zvnumba.store.backends.local import LocalBackend

LEASE_SECONDS = 120.0
HEARTBEAT_SECONDS = 15.0

Confirm = Callable[[], None]

_ENOTSUPP = 524  # Linux's own code, which Cray's DVS and some NFS clients let out.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, _ENOTSUPP)
_RECORD_BYTES = 1024
_TURN_SECONDS = 3.0
_START_TIME_SLACK = 2.0  # Start times shift a little when the clock is adjusted.


def exclusive(backend: Backend, key: str) -> AbstractContextManager[Confirm]:
    """Hold the lock named `key`, or raise `StoreError` saying who does.

    The context yields a function that raises `StoreError` if the lock has been lost, as it is by a
    process that stalls. Call it before a step that cannot be undone. Within the context, a process
    that has stalled does so by itself before it changes anything through a backend.
    """
    if isinstance(backend, BucketBackend):
        return _BucketLease(backend, key).held()
    assert isinstance(backend, LocalBackend)
    return _FileLease(backend.path(key)).held()


@dataclass(frozen=True)
class _Holder:
    host: str
    namespace: str
    """Containers may share a host name and yet number their processes apart."""
    pid: int
    started: float
    expires: float = 0.0
    token: str = ""
    kernel: str = ""
    """Containers with different host names may share a kernel, and so its locks."""

    @classmethod
    def this_process(cls) -> "_Holder":
        namespace, boot = Path("/proc/self/ns/pid"), Path("/proc/sys/kernel/random/boot_id")
        return cls(
            host=socket.gethostname(),
            namespace=os.readlink(namespace) if namespace.is_symlink() else "",
            pid=os.getpid(),
            started=psutil.Process().create_time(),
            token=os.urandom(16).hex(),
            kernel=boot.read_text().strip() if boot.exists() else socket.gethostname(),
        )

    @classmethod
    def parse(cls, record: bytes) -> "_Holder | None":
        """Return None for a record that is empty or was cut short."""
        try:
            found = json.loads(record)
            return cls(**{name: found[name] for name in cls.__annotations__ if name in found})
        except (ValueError, TypeError):
            return None

    def renewed(self) -> bytes:
        return json.dumps(asdict(replace(self, expires=time.time() + LEASE_SECONDS))).encode()

    def is_gone(self, here: "_Holder") -> bool:
        """Say whether the lease has run out, or its process is dead, which only its host knows."""
        if self.expires < time.time():
            return True
        if (self.host, self.namespace) != (here.host, here.namespace):
            return False
        try:
            process = psutil.Process(self.pid)
            reused = abs(process.create_time() - self.started) > _START_TIME_SLACK
            return reused or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True
        except psutil.AccessDenied:
            return False


class _Lease(ABC):
    def __init__(self, where: str) -> None:
        self._where, self._holder = where, _Holder.this_process()
        self._renewing = threading.Lock()
        self._ended = threading.Event()
        self._confirmed = time.time()

    @contextmanager
    def held(self) -> Iterator[Confirm]:
        self._acquire()
        heart = threading.Thread(target=self._beat, name="zvnumba-lease", daemon=True)
        heart.start()
        try:
            with fence.behind(self._confirm_if_due):
                yield self._confirm
        finally:
            self._ended.set()
            heart.join()
            self._release()

    @abstractmethod
    def _acquire(self) -> None: ...

    @abstractmethod
    def _renew(self) -> bool:
        """Extend the lease; return False if it is no longer ours."""

    @abstractmethod
    def _release(self) -> None: ...

    def _confirm(self) -> None:
        with self._renewing, fence.behind(None):
            began = time.time()
            if not self._renew():
                self._confirmed = 0.0
                raise StoreError(
                    f"This job lost its lease on {self._where}: another may be writing the same "
                    "output. Run the command again once no other job is."
                )
            self._confirmed = began

    def _confirm_if_due(self, url: str) -> None:
        if time.time() - self._confirmed > LEASE_SECONDS / 2 and not self._ended.is_set():
            self._confirm()

    def _beat(self) -> None:
        while not self._ended.wait(HEARTBEAT_SECONDS):
            with suppress(StoreError):  # The next beat tries again; a loss shows on confirming.
                self._confirm()

    def _in_use(self, holder: _Holder | None, advice: str = "") -> StoreError:
        who = f" (process {holder.pid} on {holder.host})" if holder else ""
        return StoreError(
            f"The output is in use by another job{who}, which holds {self._where}. "
            f"Wait for it to end or choose another output.{advice}"
        )

    def _refuse_unless_gone(self, holder: _Holder | None) -> None:
        if holder is not None and not holder.is_gone(self._holder):
            left = holder.expires - time.time()
            advice = (
                f" If that job is gone, remove the file, or its lease runs out in {left:.0f} s."
            )
            raise self._in_use(holder, advice)


class _BucketLease(_Lease):
    def __init__(self, backend: BucketBackend, key: str) -> None:
        super().__init__(f"{backend.url}/{key}")
        self._backend, self._key = backend, key

    def _acquire(self) -> None:
        holder, version = self._read()
        self._refuse_unless_gone(holder)
        if not self._write(version):
            raise self._in_use(self._read()[0])

    def _renew(self) -> bool:
        holder, version = self._read()
        return self._is_ours(holder) and self._write(version)

    def _release(self) -> None:
        with suppress(StoreError):  # A lease that cannot be removed runs out by itself.
            if self._is_ours(self._read()[0]):
                self._backend.remove([self._key])

    def _read(self) -> tuple[_Holder | None, Any]:
        record, version = self._backend.get_versioned(self._key) or (b"", None)
        return _Holder.parse(record), version

    def _write(self, version: Any) -> bool:
        # A retried request is refused if its first attempt arrived after all.
        written = self._backend.put_if(self._key, self._holder.renewed(), version)
        return written or self._is_ours(self._read()[0])

    def _is_ours(self, holder: _Holder | None) -> bool:
        return holder is not None and holder.token == self._holder.token


class _FileLease(_Lease):
    """Each holder has a file of its own, so one that was given up on cannot renew the lease."""

    _descriptor = -1

    def _acquire(self) -> None:
        self._made, folder = [], os.path.dirname(self._where)
        while not os.path.lexists(folder):
            self._made.append(folder)
            folder = os.path.dirname(folder)
        try:
            with _turn(f"{self._where}.turn"):
                while not self._take():
                    continue
        except OSError as error:
            raise failure("lock", self._where, error) from error

    def _take(self) -> bool:
        """Return False if the file that was opened has been removed, here or by its last holder."""
        try:
            self._descriptor = os.open(self._where, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(self._where), exist_ok=True)
            return False
        try:
            locked = self._lock()
            holder = self._read()
            if holder is not None and not (locked and holder.kernel == self._holder.kernel):
                self._refuse_unless_gone(holder)
            if holder is None and self._renew():
                return True
        except BaseException:
            os.close(self._descriptor)
            raise
        self._remove()
        return False

    def _lock(self) -> bool:
        """Take the operating system's lock; return False if the file system has none."""
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self._descriptor, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except PermissionError:
            raise self._in_use(None) from None
        except BlockingIOError:
            raise self._in_use(self._read()) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
        return True

    def _read(self) -> _Holder | None:
        return _Holder.parse(os.read(self._descriptor, _RECORD_BYTES))

    def _renew(self) -> bool:
        with suppress(OSError):  # A full disk must not stop a job that would free it.
            os.lseek(self._descriptor, 0, os.SEEK_SET)
            os.write(self._descriptor, self._holder.renewed().ljust(_RECORD_BYTES))
            os.close(os.dup(self._descriptor))  # NFS sends a file's changes when it is closed.
        return self._is_current()

    def _is_current(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), os.stat(self._where))
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ESTALE):
                return False
            raise failure("lock", self._where, error) from error

    def _remove(self) -> None:
        """Close the file, and remove it unless another has taken its place."""
        with ExitStack() as closing:
            closing.callback(os.close, self._descriptor)
            current = self._is_current()
            if sys.platform == "win32":  # An open file cannot be removed there.
                closing.close()
            if current:
                os.unlink(self._where)

    def _release(self) -> None:
        with suppress(OSError, StoreError):
            self._remove()
            for folder in self._made:
                os.rmdir(folder)


@contextmanager
def _turn(path: str) -> Iterator[None]:
    """Let one job at a time look at the lock. Making a folder is atomic on every file system.

    A turn takes a moment, so one that lasts is a dead job's.
    """
    deadline = time.monotonic() + _TURN_SECONDS
    while time.monotonic() < deadline:
        try:
            os.makedirs(path)
            break
        except (FileExistsError, FileNotFoundError):
            time.sleep(0.005)
        except OSError:  # The disk is full, or opening the lock will say what is wrong.
            break
    try:
        yield
    finally:
        with suppress(OSError):
            os.rmdir(path)
