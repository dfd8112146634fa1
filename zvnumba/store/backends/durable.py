"""Bring to disk the files and folders that a job changed, and nothing else on the machine.

Writes stay in the operating system's cache, where a power cut loses them. `recording` collects what
the local backend changes, so that the wait for the disk can be put off and shared by many files.
"""

import ctypes
import errno
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache

from zvnumba.store.backends.failures import failure

_CONCURRENT_SYNCS = 8  # A file system commits the syncs that wait together in one go.
_SYNC_FILE_RANGE_WRITE = 2
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EROFS)


@dataclass
class Changes:
    """The absolute paths of files that were written, and of folders whose entries changed.

    Picklable. Paths that have since been moved or removed are passed over.
    """

    files: set[str] = field(default_factory=set)
    folders: set[str] = field(default_factory=set)

    def update(self, other: "Changes") -> None:
        self.files |= other.files
        self.folders |= other.folders

    def start_flush(self) -> None:
        """Ask the disk to begin on the files, without waiting. Only Linux can."""
        if (start := _sync_file_range()) is None:
            return
        for path in self.files:
            with suppress(OSError), _opened(path) as descriptor:  # `flush` reports any failure.
                start(descriptor, 0, 0, _SYNC_FILE_RANGE_WRITE)

    def flush(self) -> None:
        """Return once all of it is on disk."""
        self.start_flush()
        paths = list(self.files)
        if sys.platform != "win32":  # Windows opens no folder, and NTFS logs their changes itself.
            paths += _with_ancestors(self.folders)
        shares = [paths[first::_CONCURRENT_SYNCS] for first in range(_CONCURRENT_SYNCS)]
        with ThreadPoolExecutor(_CONCURRENT_SYNCS, "zvnumba-flush") as pool:
            list(pool.map(_sync, filter(None, shares)))


_recorded: ContextVar[Changes | None] = ContextVar("zvnumba_changes", default=None)


@contextmanager
def recording() -> Iterator[Changes]:
    """Collect what this thread changes through local backends. The innermost recording gets it."""
    changes = Changes()
    token = _recorded.set(changes)
    try:
        yield changes
    finally:
        _recorded.reset(token)


def note_file(path: str) -> None:
    if (changes := _recorded.get()) is not None:
        changes.files.add(path)
        changes.folders.add(os.path.dirname(path))


def note_entry(path: str) -> None:
    """Note that the name `path` has come or gone."""
    if (changes := _recorded.get()) is not None:
        changes.folders.add(os.path.dirname(path))


def _with_ancestors(folders: set[str]) -> set[str]:
    """Add the folders above, up to the mount point: any of them may be new."""
    found = set()
    for folder in folders:
        while folder not in found:
            found.add(folder)
            if not os.path.ismount(folder):
                folder = os.path.dirname(folder)
    return found


@cache
def _sync_file_range() -> Callable[[int, int, int, int], int] | None:
    if sys.platform != "linux":
        return None
    function = getattr(ctypes.CDLL(None), "sync_file_range", None)
    if function is not None:
        function.argtypes = [ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint]
    return function


@contextmanager
def _opened(path: str) -> Iterator[int]:
    # Windows syncs only what is open for writing.
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync(paths: list[str]) -> None:
    for path in paths:
        try:
            with _opened(path) as descriptor:
                os.fsync(descriptor)
                if sys.platform == "darwin" and path == paths[-1]:
                    import fcntl

                    # There `fsync` stops at the drive's own cache. This empties all of it.
                    fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            # A folder that may be written to but not read cannot be opened.
            unreadable = isinstance(error, PermissionError) and os.path.isdir(path)
            if error.errno not in _CANNOT_SYNC and not unreadable:
                raise failure("flush", path, error) from error
