"""What all object stores share: flat names, no folders and no rename.

A subclass supplies the requests; this module builds prefixes, seekable readers and moves on them.
"""

import copy
import io
import os
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, suppress
from typing import Any, BinaryIO, Self

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.format.ragged import as_bytes
from zvnumba.store.backends import fence, overlap
from zvnumba.store.backends.backend import Backend, Bytes, Listing

PART_BYTES = 16 << 20
"""How much is sent in one request where a value is streamed."""

_RANGE_BYTES = 4 << 20
_READ_AHEAD = 1 << 20
_REMOVED_KEYS = 250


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
    def remove(self, keys: list[str]) -> None:
        """Remove exactly these keys. A missing one is no error."""

    def parent(self) -> tuple[Self, str]:
        if not self._prefix:
            raise StoreError(f"{self.url} has nothing above it: add a name to the location.")
        folder, _, name = self._prefix.rpartition("/")
        return self._at(folder), name

    def child(self, prefix: str) -> Self:
        return self._at(self._name(prefix))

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
        return io.BufferedReader(_RangeReader(self, key, size))

    def delete(self, prefix: str = "") -> None:
        fence.check(self._where(prefix))
        self._remove_all(self._tree(prefix))

    def delete_key(self, key: str) -> None:
        fence.check(self._where(key))
        self.remove([key])

    def move(self, source: str, target: str) -> None:
        source, target = source.strip("/"), target.strip("/")
        fence.check(self._where(target))
        tree = self._tree(source)

        def copy_one(key: str) -> None:
            copied = f"{target}/{key[len(source) :].lstrip('/')}".strip("/")
            self._copy(key, copied, tree.sizes[key])

        for batch in _in_publishing_order(tree.sizes):
            overlap.gather(self, copy_one, batch)
        self._remove_all(tree)

    def copy(self, source: str, target: str) -> None:
        size = self.size(source)
        if size is None:
            raise StoreError(f"{self._where(source)} is missing.")
        self._copy(source, target, size)

    def _put_through(self, gate: fence.Gate, key: str, parts: Iterable[Bytes]) -> None:
        """Upload a value into a gate, and have the store copy it into place."""
        assert isinstance(gate.folder, BucketBackend)
        bucket, waiting, size = self._at(""), gate.folder._name(os.urandom(8).hex()), 0

        def counted() -> Iterator[Bytes]:
            nonlocal size
            for part in parts:
                size += len(as_bytes(part))
                yield part

        with fence.behind(None):
            try:
                bucket.put_parts(waiting, counted())
                # Unlike a folder, a prefix comes back with an upload.
                gate.check()
                bucket._copy(waiting, self._name(key), size)
            finally:
                with suppress(StoreError):  # Closing the gate removes it too.
                    bucket.remove([waiting])

    def _remove_all(self, tree: Listing) -> None:
        for batch in reversed(_in_publishing_order(tree.sizes)):
            shares = [batch[at : at + _REMOVED_KEYS] for at in range(0, len(batch), _REMOVED_KEYS)]
            overlap.gather(self, self.remove, shares)

    def _copy(self, source: str, target: str, size: int) -> None:
        with io.BufferedReader(_RangeReader(self, source, size)) as reader:
            self.put_file(target, reader)

    def _tree(self, prefix: str) -> Listing:
        """Return what is at or below `prefix`."""
        prefix = prefix.strip("/")
        if not self._name(prefix):
            return self.listing()
        tree, size = overlap.both(self, lambda: self.listing(prefix), lambda: self.size(prefix))
        if size is not None:
            tree.sizes[prefix] = size
        return tree

    def _at(self, prefix: str) -> Self:
        other = copy.copy(self)
        other._place(prefix)
        return other

    def _place(self, prefix: str) -> None:
        self._prefix = prefix
        self.url = f"{self._base}/{prefix}" if prefix else self._base

    def _name(self, key: str) -> str:
        """Return a key's full name in the underlying store."""
        return f"{self._prefix}/{key.strip('/')}".strip("/")

    def _key(self, name: str) -> str:
        return name[len(self._prefix) :].lstrip("/")

    def _where(self, key: str) -> str:
        return f"{self.url}/{key}" if key else self.url


def _in_publishing_order(keys: Collection[str]) -> list[list[str]]:
    """Return the keys in two batches, of which the second holds the topmost nodes.

    Copied in this order and removed in the reverse, a partial tree never looks complete.
    """
    depths = {key: key.count("/") for key in keys if key.rpartition("/")[2] == "zarr.json"}
    top = min(depths.values(), default=0)
    last = [key for key, depth in depths.items() if depth == top]
    return [[key for key in keys if depths.get(key) != top], last]


class _RangeReader(io.RawIOBase):
    """An object as a seekable file. The longer it is read in order, the further it reads ahead."""

    def __init__(self, backend: BucketBackend, key: str, size: int) -> None:
        self._backend, self._key, self._size = backend, key, size
        self._position = 0
        self._ahead, self._ahead_start = np.empty(0, np.uint8), 0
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
        at = self._position - self._ahead_start
        if len(out) and not 0 <= at < len(self._ahead):
            wanted = _READ_AHEAD
            if at == len(self._ahead):
                wanted = min(max(2 * len(self._ahead), wanted), overlap.BUDGET)
            if len(out) >= wanted:
                return self._advance(self._fetch(out))
            ahead = np.empty(min(wanted, self._size - self._position), np.uint8)
            self._ahead, self._ahead_start, at = self._fetch(ahead), self._position, 0
        known = self._ahead[at : at + len(out)]
        out[: len(known)] = known
        return self._advance(known)

    def readall(self) -> bytes:
        rest = np.empty(max(self._size - self._position, 0), np.uint8)
        self._advance(self._fetch(rest))
        return rest.tobytes()

    def _fetch(self, out: np.ndarray) -> np.ndarray:
        if self._backend.read_into(self._key, self._position, out) < len(out):
            raise StoreError(f"{self.name} changed or vanished while it was being read.")
        return out

    def _advance(self, data: np.ndarray) -> int:
        self._position += len(data)
        return len(data)
