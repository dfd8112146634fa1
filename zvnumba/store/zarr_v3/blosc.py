"""Blosc frames: made and expanded on the calling thread, and their header.

Blosc's own threads write blocks in the order they finish, so the bytes would vary between runs.
numcodecs has only one switch for them, for the whole process. It is off while a call of ours
runs, and then goes back to what the user had.
"""

import struct
import threading
from dataclasses import dataclass

import numpy as np
from numcodecs import blosc

from zvnumba.errors import StoreError

HEADER = struct.Struct("<BBBBIII")
MAX_EXPANSION = 1 << 15
"""Zstandard's best case is a run of 128 KiB in four bytes, and no other codec does better."""


class _WithoutBloscThreads:
    """Turns `blosc.use_threads` off for as long as any thread is inside."""

    _OFF = 0
    """numcodecs takes it for False, but it can be told from a False that the user sets."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._users_setting: bool | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if blosc.use_threads is not self._OFF:
                self._users_setting = blosc.use_threads
                blosc.use_threads = self._OFF

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and blosc.use_threads is self._OFF:
                blosc.use_threads = self._users_setting


_without_blosc_threads = _WithoutBloscThreads()


def largest_input() -> int:
    """Return the most bytes that one frame can hold."""
    return int(blosc.MAX_BUFFERSIZE)


def shuffle_width(typesize: int) -> int:
    """Return the item size by which rows of `typesize` bytes are shuffled."""
    return typesize if typesize <= blosc.MAX_TYPESIZE else 1


def compress(data: np.ndarray, name: str, level: int, block_bytes: int, typesize: int) -> bytes:
    """Shuffle and compress flat uint8 `data` with the codec `name`, without holding the GIL."""
    with _without_blosc_threads:
        frame: bytes = blosc.compress(
            data, name.encode(), level, blosc.SHUFFLE, block_bytes, shuffle_width(typesize)
        )
    return frame


def decompress(frame: np.ndarray, out: np.ndarray) -> None:
    """Expand `frame` into the flat uint8 `out`, which it must fill exactly, or raise StoreError."""
    size = read_header(frame, len(frame)).size
    if size != len(out):
        raise StoreError(f"the Blosc data expands to {size} bytes, not {len(out)}")
    if not size:
        return
    try:
        with _without_blosc_threads:
            blosc.decompress(frame, out)
    except (RuntimeError, ValueError) as error:
        raise StoreError(f"the blosc data is damaged: {error}") from error


@dataclass(frozen=True)
class Header:
    """The start of a frame of `stored` bytes, which expand to `size` in blocks of `block`."""

    version: int
    codec_version: int
    flags: int
    typesize: int
    size: int
    block: int
    stored: int


def read_header(head: np.ndarray, length: int) -> Header:
    """Return the checked header of a frame of `length` bytes that starts with `head`."""
    if len(head) < HEADER.size:
        raise StoreError(f"{length} bytes are too few for Blosc data")
    header = Header(*HEADER.unpack_from(head.data))
    if header.stored != length:
        raise StoreError(f"the Blosc data has {length} bytes, but its header says {header.stored}")
    too_large = header.size > min(largest_input(), length * MAX_EXPANSION)
    if too_large or (header.size and not 0 < header.block <= header.size):
        raise StoreError(f"the Blosc header claims {header.size} bytes in blocks of {header.block}")
    return header
