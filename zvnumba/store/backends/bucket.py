"""What all object stores share: flat names, no folders and no rename.

A subclass supplies the requests; this module builds prefixes, seekable readers and moves on them.
"""

import copy
import io
from abc import abstractmethod
from contextlib import closing
from typing import Any, BinaryIO, Self

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend

PART_BYTES = 16 << 20
"""How much is sent in one request where a value is streamed."""

_RANGE_BYTES = 4 << 20
_READ_AHEAD = 1 << 20


class BucketBackend(Backend):
    is_local = False

    def __init__(self, base: str, prefix: str = "") -> None:
        self._base = base
        self._place(prefix.strip("/"))

    @abstractmethod
    def put_if(self, key: str, data: bytes, version: Any) -> bool:
        """Write only if the value is still at `version` (None: is absent); say whether it was."""

    @abstractmethod
    def get_versioned(self, key: str) -> tuple[bytes, Any] | None:
        """Return a value and the version to give `put_if`."""

    @abstractmethod
    def _remove(self, keys: list[str]) -> None:
        """Remove exactly these keys."""

    def parent(self) -> tuple[Self, str]:
        if not self._prefix:
            raise StoreError(f"{self.url} has nothing above it: add a name to the location.")
        folder, _, name = self._prefix.rpartition("/")
        return copy.copy(self)._place(folder), name

    def child(self, prefix: str) -> Self:
        return copy.copy(self)._place(self._name(prefix))

    def read_into(self, key: str, start: int, out: np.ndarray) -> int:
        def fill(at: int) -> int:
            part = self.get(key, start + at, min(_RANGE_BYTES, len(out) - at)) or b""
            out[at : at + len(part)] = np.frombuffer(part, np.uint8)
            return len(part)

        if len(out) <= _RANGE_BYTES:
            return fill(0) if len(out) else 0
        places = range(0, len(out), _RANGE_BYTES)
        filled = 0
        with closing(overlap.in_order(self, fill, places, lambda _: _RANGE_BYTES)) as counts:
            for count in counts:
                filled += count
                if count < _RANGE_BYTES:
                    break
        return filled

    def open(self, key: str) -> BinaryIO:
        size = self.size(key)
        if size is None:
            raise StoreError(f"Cannot read {self._where(key)}: there is no such object.")
        return io.BufferedReader(_RangeReader(self, key, size), _READ_AHEAD)

    def delete(self, prefix: str = "") -> None:
        for batch in reversed(self._in_publishing_order(prefix)):
            self._remove([key for key, _ in batch])

    def move(self, source: str, target: str) -> None:
        source, target = source.strip("/"), target.strip("/")

        def copy_one(entry: tuple[str, int]) -> None:
            key, size = entry
            self._copy(key, f"{target}/{key[len(source) :].lstrip('/')}".strip("/"), size)

        batches = self._in_publishing_order(source)
        for batch in batches:
            overlap.gather(self, copy_one, batch)
        for batch in reversed(batches):
            self._remove([key for key, _ in batch])

    def _copy(self, source: str, target: str, size: int) -> None:
        with io.BufferedReader(_RangeReader(self, source, size)) as reader:
            self.put_file(target, reader)

    def _in_publishing_order(self, prefix: str) -> list[list[tuple[str, int]]]:
        """Return what is at or below `prefix` in batches: data, then metadata from the leaves up.

        Copied in this order and removed in the reverse, a partial tree never looks complete.
        """
        prefix = prefix.strip("/")
        entries = list(self.walk(prefix))
        if self._name(prefix) and (size := self.size(prefix)) is not None:
            entries.append((prefix, size))
        batches: dict[float, list[tuple[str, int]]] = {}
        for key, size in entries:
            is_node = key.rpartition("/")[2] == "zarr.json"
            batches.setdefault(-key.count("/") if is_node else -np.inf, []).append((key, size))
        return [batches[rank] for rank in sorted(batches)]

    def _place(self, prefix: str) -> Self:
        self._prefix = prefix
        self.url = f"{self._base}/{prefix}" if prefix else self._base
        return self

    def _name(self, key: str) -> str:
        """Return a key's full name in the underlying store."""
        return f"{self._prefix}/{key.strip('/')}".strip("/")

    def _key(self, name: str) -> str:
        return name[len(self._prefix) :].lstrip("/")

    def _where(self, key: str) -> str:
        return f"{self.url}/{key}" if key else self.url


class _RangeReader(io.RawIOBase):
    """An object as a seekable file: each read is a range request."""

    def __init__(self, backend: BucketBackend, key: str, size: int) -> None:
        self._backend, self._key, self._size = backend, key, size
        self._position = 0
        self.name = backend._where(key)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        position = origins[whence] + offset
        if position < 0:
            raise OSError(f"Cannot seek before the start of {self.name}")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        out = np.frombuffer(buffer, np.uint8)[: max(self._size - self._position, 0)]
        if self._backend.read_into(self._key, self._position, out) < len(out):
            raise StoreError(f"{self.name} changed or vanished while it was being read.")
        self._position += len(out)
        return len(out)

    def readall(self) -> bytes:
        rest = bytearray(max(self._size - self._position, 0))
        self.readinto(rest)
        return bytes(rest)
