"""Flush a whole file system with one call, where that is as safe as flushing each file, and faster.

Flushing a file or a folder is a trip to the disk, and a small store has hundreds. Linux's `syncfs`
makes one trip for all, but also waits for what others have written, so it serves only while the
machine has little unwritten. It tells of lost writes from Linux 5.8 on, and then only of those
since its descriptor was opened. Network and FUSE file systems may not pass it on.
"""

import ctypes
import os
import re
import sys
import threading
from collections.abc import Iterable
from functools import cache
from pathlib import Path

_TRUSTED = ("ext4", "xfs", "f2fs", "tmpfs")
_FIRST_TO_REPORT = (5, 8)
_MOST_UNWRITTEN_BYTES = 64 << 20


class Volume:
    """The file system that holds `folder`. Open it before the writes that it is to flush."""

    def __init__(self, folder: str | None) -> None:
        self._descriptor, self._using = _open(folder) if folder else None, threading.Lock()

    def flush(self, devices: Iterable[int | None]) -> bool:
        """Say whether all that was written to `devices` is now on disk. None is no device."""
        with self._using:
            if self._descriptor is None:
                return False
            try:
                device = os.fstat(self._descriptor).st_dev
                if set(devices) - {None, device}:
                    return False
                if _unwritten_bytes() > _MOST_UNWRITTEN_BYTES:
                    return False
                if _sync_file_system(self._descriptor):
                    # Without a journal, ext4 writes its last blocks after it has emptied the
                    # drive's cache. This empties the cache again.
                    os.fsync(self._descriptor)
                    return True
            except OSError:
                pass
        # The lost write may be another program's. Only our files can tell, also at later flushes.
        self.close()
        return False

    def close(self) -> None:
        with self._using:
            if self._descriptor is not None:
                os.close(self._descriptor)
                self._descriptor = None


def device_of(folder: str) -> int | None:
    """Return None for a folder that has gone."""
    try:
        return os.stat(folder).st_dev
    except OSError:
        return None


def _open(folder: str) -> int | None:
    if sys.platform != "linux":
        return None
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    device = device_of(folder)
    try:
        if release < _FIRST_TO_REPORT or device is None or _kind(device) not in _TRUSTED:
            return None
        return os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError:
        return None


def _kind(device: int) -> str | None:
    """Return the type of the file system that is mounted from `device`."""
    number = f"{os.major(device)}:{os.minor(device)}".encode()
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        if line.split(b" ", 3)[2] == number:
            return line.partition(b" - ")[2].split()[0].decode()
    return None


def _unwritten_bytes() -> int:
    found = re.findall(r"^(?:Dirty|Writeback): +(\d+) kB", Path("/proc/meminfo").read_text(), re.M)
    return sum(map(int, found)) << 10


def _sync_file_system(descriptor: int) -> bool:
    return bool(_libc().syncfs(descriptor) == 0)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
