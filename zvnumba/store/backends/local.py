"""The backend for a folder on a file system.

This is the hot path: a put is open, write and close. No descriptor outlives a call, and folders
are made only once a write finds them missing.
"""

import os
import re
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from zvnumba import buffers
from zvnumba.format.ragged import as_bytes
from zvnumba.store.backends import durable, fence
from zvnumba.store.backends.backend import Backend, Bytes
from zvnumba.store.backends.failures import failure

_WINDOW_BYTES = 1 << 18
_BINARY = getattr(os, "O_BINARY", 0)
_WRITE = os.O_WRONLY | os.O_CREAT | _BINARY
_ABSENT = (FileNotFoundError, NotADirectoryError)
_NO_VALUE = (*_ABSENT, IsADirectoryError)
_PARTIAL = re.compile(r"\.[0-9a-f]{16}\.partial")


class LocalBackend(Backend):
    is_local = True
    reads_ranges = hasattr(os, "pread") and sys.maxsize > 2**32

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.url = os.path.abspath(path)

    def path(self, key: str = "") -> str:
        """Return the absolute path of a key."""
        key = key.strip("/")
        return f"{self.url.rstrip(os.sep)}{os.sep}{key}" if key else self.url

    def parent(self) -> tuple["LocalBackend", str]:
        folder, name = os.path.split(self.url)
        return LocalBackend(folder), name

    def child(self, prefix: str) -> "LocalBackend":
        return LocalBackend(self.path(prefix))

    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        try:
            with open(self.path(key), "rb", buffering=0) as file:
                if start == 0 and length is None:
                    return file.readall()
                # A length read from a damaged file must not size the buffer.
                size = os.fstat(file.fileno()).st_size
                start = max(size + start, 0) if start < 0 else min(start, size)
                wanted = size - start if length is None else min(length, size - start)
                file.seek(start)
                parts = []
                while wanted > 0 and (part := file.read(wanted)):
                    parts.append(part)
                    wanted -= len(part)
                return b"".join(parts)
        except _NO_VALUE:
            return None
        except OSError as error:
            raise failure("read", self.path(key), error) from error

    def read_into(self, key: str, start: int, out: np.ndarray) -> int:
        view, filled = out.data, 0
        try:
            with open(self.path(key), "rb", buffering=0) as file:
                if start:
                    file.seek(start)
                while filled < len(view) and (count := file.readinto(view[filled:])):
                    filled += count
        except _NO_VALUE:
            return 0
        except OSError as error:
            raise failure("read", self.path(key), error) from error
        return filled

    def read_ranges(self, key: str, ranges: np.ndarray, out: np.ndarray) -> bool:
        from zvkernels.files import read_ranges

        with suppress(OSError), open(self.path(key), "rb", buffering=0) as file:
            window = buffers.reuse("window", _WINDOW_BYTES, np.uint8)
            return self.reads_ranges and read_ranges(file.fileno(), ranges, window, out)
        return False

    def open(self, key: str) -> BinaryIO:
        try:
            return open(self.path(key), "rb")
        except OSError as error:
            raise failure("read", self.path(key), error) from error

    def put(self, key: str, data: Bytes, *, atomic: bool = True) -> None:
        path = self.path(key)
        if atomic or fence.gate_for(path):
            self.put_parts(key, (data,))
        else:
            _write(path, os.O_TRUNC, (data,), path)
            durable.note_file(path)

    def put_parts(self, key: str, parts: Iterable[Bytes]) -> None:
        self._replace(self.path(key), parts, flush=False)

    def put_durably(self, key: str, data: Bytes) -> None:
        self._replace(self.path(key), (data,), flush=True)

    def _replace(self, path: str, parts: Iterable[Bytes], *, flush: bool) -> None:
        gate = fence.gate_for(path)
        folder = gate.folder.url if gate else os.path.dirname(path)
        partial = os.path.join(folder, f".{os.urandom(8).hex()}.partial")
        try:
            _write(partial, os.O_EXCL, parts, path, make_folder=gate is None)
            if flush:
                durable.flush_file(partial)
            _rename_into_place(partial, path)
        except BaseException:
            with suppress(OSError):
                os.unlink(partial)
            if gate:
                gate.check()
            raise
        if flush:
            durable.note_entry(path)
        else:
            durable.note_file(path)

    def append(self, key: str, data: Bytes) -> None:
        path = self.path(key)
        fence.check(path)
        _write(path, os.O_APPEND, (data,), path)
        durable.note_file(path)

    def flush(self, prefix: str = "") -> None:
        changes = durable.Changes()
        changes.add_tree(self.path(prefix))
        changes.flush()

    def size(self, key: str) -> int | None:
        status = self._status(key)
        return None if status is None else status.st_size

    def stamp(self, key: str) -> str | None:
        status = self._status(key)
        return None if status is None else f"{status.st_size}-{status.st_mtime_ns}"

    def children(self, prefix: str = "") -> list[str]:
        return [entry.name for entry in self._entries(prefix) if not _PARTIAL.fullmatch(entry.name)]

    def walk(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        for key, entry in self._files(prefix.strip("/")):
            try:
                size = entry.stat().st_size
            except _ABSENT:
                continue
            except OSError as error:
                raise failure("read", entry.path, error) from error
            if not _PARTIAL.fullmatch(entry.name):
                yield key, size

    def sweep(self) -> None:
        for key, entry in self._files(""):
            if _PARTIAL.fullmatch(entry.name):
                self.delete(key)

    def delete(self, prefix: str = "") -> None:
        path = self.path(prefix)
        fence.check(path)
        try:
            if stat.S_ISDIR(os.lstat(path).st_mode):
                shutil.rmtree(path)
            else:
                os.unlink(path)
        except OSError as error:
            if os.path.lexists(path) or not isinstance(error, _ABSENT):
                raise failure("remove", path, error) from error
        else:
            durable.note_entry(path)

    def move(self, source: str, target: str) -> None:
        old, new = self.path(source), self.path(target)
        fence.check(new)
        if not os.path.lexists(old):
            return
        try:
            os.makedirs(os.path.dirname(new), exist_ok=True)
            os.replace(old, new)
        except OSError as error:
            raise failure(f"move {old} to", new, error) from error
        durable.note_entry(old)
        durable.note_entry(new)

    def copy(self, source: str, target: str) -> None:
        new = self.path(target)
        try:
            os.makedirs(os.path.dirname(new), exist_ok=True)
            os.link(self.path(source), new)
        except OSError:  # The name is taken, or the file system has no hard links.
            super().copy(source, target)
        else:
            durable.note_entry(new)

    def _status(self, key: str) -> os.stat_result | None:
        try:
            status = os.stat(self.path(key))
        except _ABSENT:
            return None
        except OSError as error:
            raise failure("read", self.path(key), error) from error
        return None if stat.S_ISDIR(status.st_mode) else status

    def _entries(self, prefix: str) -> list[os.DirEntry[str]]:
        try:
            with os.scandir(self.path(prefix)) as entries:
                return sorted(entries, key=lambda entry: entry.name)
        except _ABSENT:
            return []
        except OSError as error:
            raise failure("list", self.path(prefix), error) from error

    def _files(self, prefix: str) -> Iterator[tuple[str, os.DirEntry[str]]]:
        for entry in self._entries(prefix):
            key = f"{prefix}/{entry.name}" if prefix else entry.name
            if not entry.is_dir():
                yield key, entry
            elif not (entry.is_symlink() and self._leads_back(prefix, entry.path)):
                yield from self._files(key)

    def _leads_back(self, prefix: str, link: str) -> bool:
        """Say whether a link in `prefix` names a folder that the walk is already inside."""
        steps = prefix.split("/")
        inside = (self.path("/".join(steps[:depth])) for depth in range(len(steps) + 1))
        return any(os.path.samefile(link, folder) for folder in inside)


def _rename_into_place(partial: str, path: str) -> None:
    try:
        try:
            os.replace(partial, path)
        except FileNotFoundError:
            if not os.path.exists(partial):
                raise
            os.makedirs(os.path.dirname(path), exist_ok=True)
            os.replace(partial, path)
    except OSError as error:
        raise failure("write", path, error) from error


def _write(
    path: str, mode: int, parts: Iterable[Bytes], name: str, *, make_folder: bool = True
) -> None:
    """Write `parts` to `path`. Errors call the file `name`; those of `parts` pass unchanged."""
    try:
        try:
            descriptor = os.open(path, _WRITE | mode, 0o666)
        except FileNotFoundError:
            if not make_folder:
                raise
            os.makedirs(os.path.dirname(path), exist_ok=True)
            descriptor = os.open(path, _WRITE | mode, 0o666)
    except OSError as error:
        raise failure("write", name, error) from error
    try:
        for part in parts:
            view = as_bytes(part).data
            try:
                while view:
                    view = view[os.write(descriptor, view) :]
            except OSError as error:
                raise failure("write", name, error) from error
    finally:
        try:
            os.close(descriptor)
        except OSError as error:  # Network file systems report a full disk only now.
            raise failure("write", name, error) from error
