"""Bytes by key, wherever they live. Stores, scratch and remote inputs all go through this."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from zvnumba.errors import StoreError, UnsupportedError

Bytes = bytes | bytearray | memoryview | np.ndarray
"""Any C-contiguous buffer."""

_COPY_BYTES = 8 << 20


class Forbidden(StoreError):
    """A web server refuses a key, which is also how some say that they lack it."""


@dataclass
class Listing:
    """What lies below a prefix."""

    sizes: dict[str, int]
    unreachable: list[str] = field(default_factory=list)
    """Keys that cannot be read by their names: folder markers, and those with `//` in them."""


class Backend(ABC):
    """A folder or an object-store prefix. Picklable and safe to share between threads.

    Keys use `/`. A missing key gives None; a full disk raises `ResourceError`, and every other
    failure `StoreError`, naming the key.
    """

    url: str
    """An absolute path or a URL."""
    is_local: bool
    is_shared: bool = True
    """Whether a copy in another process is known to reach the same data."""
    reads_ranges: bool = False
    """Whether `read_ranges` works."""
    can_list: bool = True
    """False over plain HTTP, where `children` and `walk` raise `UnsupportedError`."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.url!r})"

    @abstractmethod
    def parent(self) -> tuple["Backend", str]:
        """Return the backend one step up, and this one's name in it."""

    @abstractmethod
    def child(self, prefix: str) -> "Backend":
        """Return the backend rooted at `prefix` below this one."""

    @abstractmethod
    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        """Return a value or a range of it, short if the value ends early.

        A negative `start` counts from the end.
        """

    @abstractmethod
    def read_into(self, key: str, start: int, out: np.ndarray) -> int:
        """Fill the uint8 array `out` from byte `start`; return the bytes read, 0 if missing."""

    @abstractmethod
    def open(self, key: str) -> BinaryIO:
        """Return a seekable reader."""

    @abstractmethod
    def put(self, key: str, data: Bytes, *, atomic: bool = True) -> None:
        """Write a value. With `atomic`, a reader sees all of it or none."""

    @abstractmethod
    def put_parts(self, key: str, parts: Iterable[Bytes]) -> None:
        """Write a value atomically from a stream, consuming each part before asking for more."""

    @abstractmethod
    def size(self, key: str) -> int | None: ...

    @abstractmethod
    def stamp(self, key: str) -> str | None:
        """Return text that changes when the value does."""

    @abstractmethod
    def children(self, prefix: str = "") -> list[str]:
        """Return the sorted names of the keys and folders directly below `prefix`."""

    @abstractmethod
    def walk(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        """Yield (key, size) for everything below `prefix`."""

    def bytes_below(self, prefix: str) -> int:
        return sum(size for _, size in self.walk(prefix))

    @abstractmethod
    def delete(self, prefix: str = "") -> None:
        """Remove a key, or everything below a prefix. Nothing there is no error."""

    @abstractmethod
    def move(self, source: str, target: str) -> None:
        """Move a key or a prefix to a free name. After an interruption, calling again finishes."""

    def listing(self, prefix: str = "") -> Listing:
        """Return what `walk` yields, and the keys that it has to leave out."""
        return Listing(dict(self.walk(prefix)))

    def read_ranges(self, key: str, ranges: np.ndarray, out: np.ndarray) -> bool:
        """Fill `out` with very many ascending (start, size) ranges, or say that it did not.

        The caller then reads them in its own way, which also finds what is wrong, if anything.
        """
        return False

    def copy(self, source: str, target: str) -> None:
        """Give a value a second key. Neither may be changed in place afterwards."""
        with self.open(source) as file:
            self.put_file(target, file)

    def put_file(self, key: str, file: BinaryIO) -> None:
        """Write a value atomically from what is left of an open file."""
        self.put_parts(key, iter(lambda: file.read(_COPY_BYTES), b""))

    def put_durably(self, key: str, data: Bytes) -> None:
        """Write a value so that even a power cut leaves the old one or the new one, whole."""
        self.put(key, data)

    def delete_key(self, key: str) -> None:
        """Remove what is known to be no prefix, which spares an object store the listing."""
        self.delete(key)

    def append(self, key: str, data: Bytes) -> None:
        """Add to the end of a value, creating it if need be. Only local backends can."""
        raise UnsupportedError(f"{self.url}/{key}: an object store cannot append to a value.")

    def flush(self, prefix: str = "") -> None:  # noqa: B027 (an object store's writes are durable)
        """Return once the key, or everything below the prefix, would survive a power cut.

        `durable.recording` does the same for just what a task changed.
        """

    def sweep(self) -> None:  # noqa: B027 (object stores leave nothing to sweep)
        """Remove what killed writers left of their atomic writes. No writer may be running."""
