"""Bring to disk the files and folders that a job changed, and nothing else on the machine.

Writes stay in the operating system's cache, where a power cut loses them. `recording` collects what
the local backend changes, so that the wait for the disk can be put off and shared by many files.
"""

import ctypes
import errno
import os
import sys
import threading
from collections.abc import Callable, Container, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache

from zvnumba.errors import ZVError
from zvnumba.store.backends.failures import failure
from zvnumba.store.backends.volume import Volume, device_of

_CONCURRENT_SYNCS = 8  # A file system commits the syncs that wait together in one go.
_FEWEST_SYNCS_A_THREAD = 16
_FEWEST_FOR_THE_VOLUME = 24
_AHEAD_SECONDS = 0.2
_SYNC_FILE_RANGE_WRITE = 2
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EROFS)


class Changes:
    """The absolute paths of files that were written, and of folders whose entries changed.

    Safe to share between threads. Paths that have since been moved or removed are passed over.
    `home` is a folder that exists and stays where it is, and in which most changes will lie.
    """

    def __init__(self, home: str | None = None) -> None:
        self.volume, self._home = Volume(home), home
        self._above_home: set[str] = set()
        """The folders that lead to `home`, once they are on disk."""
        self.failure: ZVError | None = None
        """The first failed flush. The system reports a lost write once, so no later one is good."""
        self.is_read_no_more = False
        """Whether files may leave the system's cache once they are on disk.

        Later writes then reuse their memory, which beats fresh memory, and the input stays cached.
        """
        self._files: set[str] = set()
        self._unstarted: list[str] = []
        self._folders: dict[str, int | None] = {}
        """The device of each."""
        self._adding, self._flushing = threading.Lock(), threading.Lock()

    def add_file(self, path: str) -> None:
        with self._adding:
            self._files.add(path)
            self._unstarted.append(path)
            self._add_folder(os.path.dirname(path))

    def add_entry(self, path: str) -> None:
        """Note that the name `path` has come or gone."""
        with self._adding:
            self._add_folder(os.path.dirname(path))

    def _add_folder(self, folder: str) -> None:
        if self._folders.get(folder) is None:
            self._folders[folder] = device_of(folder)

    def add_tree(self, top: str) -> None:
        """Take the file `top`, or all that lies below the folder `top`, as just written."""
        self.add_entry(top)
        if os.path.isfile(top):
            self.add_file(top)
        for folder, _, names in os.walk(top):
            self.add_entry(folder)
            for name in names:
                self.add_file(os.path.join(folder, name))

    def start_flush(self, but: str | None = None) -> list[str]:
        """Ask the disk to begin on the files, without waiting; return them. Only Linux can."""
        with self._adding:
            paths, self._unstarted = self._unstarted, []
        return _start_writing(_outside(but, paths))

    def flush(self, but: str | None = None) -> None:
        """Return once all of it is on disk, `but` for what lies in that folder."""
        with self._flushing:
            if self.failure:
                raise self.failure
            with self._adding:
                files, folders = _outside(but, self._files), _outside(but, self._folders)
                self._files.difference_update(files)
                devices = [self._folders.pop(folder) for folder in folders]
                unstarted, self._unstarted = self._unstarted, []
            if len(files) + len(folders) >= _FEWEST_FOR_THE_VOLUME and self.volume.flush(devices):
                self._note_way_home()
                return
            _start_writing(_outside(but, unstarted))
            try:
                self._flush_each(files, folders)
            except ZVError as error:
                self.failure = error
                raise

    def _flush_each(self, files: list[str], changed: list[str]) -> None:
        # Windows opens no folder, and NTFS logs their changes itself.
        folders = set() if sys.platform == "win32" else _with_ancestors(changed, self._above_home)
        _sync_side_by_side([*files, *folders])
        if self._home in folders:
            self._note_way_home()

    def _note_way_home(self) -> None:
        if self._home and not self._above_home:
            self._above_home = _with_ancestors([self._home], set()) - {self._home}


_recorded: ContextVar[Changes | None] = ContextVar("zvnumba_changes", default=None)


@contextmanager
def recording(home: str | None = None) -> Iterator[Changes]:
    """Collect what this context changes through local backends. The innermost recording gets it."""
    changes = Changes(home)
    token = _recorded.set(changes)
    try:
        yield changes
    finally:
        _recorded.reset(token)
        changes.volume.close()


@contextmanager
def flushing_ahead(changes: Changes, but: str | None) -> Iterator[None]:
    """Keep the disk busy with `changes` as they come, so that little is left for their flush."""
    ended = threading.Event()

    def keep_starting() -> None:
        started: list[str] = []
        while not ended.wait(_AHEAD_SECONDS):
            if changes.is_read_no_more:
                _forget(started)
            started = changes.start_flush(but)

    threading.Thread(target=keep_starting, name="zvnumba-flush", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def note_file(path: str) -> None:
    if (changes := _recorded.get()) is not None:
        changes.add_file(path)


def note_entry(path: str) -> None:
    if (changes := _recorded.get()) is not None:
        changes.add_entry(path)


def flush_file(path: str) -> None:
    """Return once the contents of one file are on disk."""
    _sync([path])


def _start_writing(paths: list[str]) -> list[str]:
    if (start := _sync_file_range()) is None:
        return []
    for path in paths:
        with suppress(OSError), _opened(path) as descriptor:  # `flush` reports any failure.
            start(descriptor, 0, 0, _SYNC_FILE_RANGE_WRITE)
    return paths


def _forget(paths: Iterable[str]) -> None:
    """Let the system reuse the memory of those pages of the files that are on disk."""
    for path in paths:
        with suppress(OSError), _opened(path) as descriptor:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _outside(folder: str | None, paths: Iterable[str]) -> list[str]:
    if folder is None:
        return list(paths)
    inside = os.path.join(os.path.normpath(folder), "")
    return [path for path in paths if not (os.path.normpath(path) + os.sep).startswith(inside)]


def _sync_side_by_side(paths: list[str]) -> None:
    count = min(len(paths) // _FEWEST_SYNCS_A_THREAD, _CONCURRENT_SYNCS)
    if count < 2:
        _sync(paths)
        return
    with ThreadPoolExecutor(count, "zvnumba-flush") as pool:
        list(pool.map(_sync, (paths[first::count] for first in range(count))))


def _with_ancestors(folders: Iterable[str], known: Container[str]) -> set[str]:
    """Add the folders above, up to the mount point or the `known` ones: any of them may be new."""
    found = set()
    device = cache(_device)
    for folder in folders:
        while folder not in found:
            found.add(folder)
            parent = os.path.dirname(folder)
            if parent not in known and device(folder) in (None, device(parent)):
                folder = parent
    return found


def _device(folder: str) -> int | None:
    """Return None for a folder that has gone. `os.path.ismount` costs a call for each ancestor."""
    try:
        return os.lstat(folder).st_dev
    except OSError:
        return None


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
