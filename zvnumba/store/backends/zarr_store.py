"""The backend for a zarr `Store` object: in memory, a zip file, fsspec or the user's own."""

import threading
import zlib
from collections.abc import AsyncIterator, Coroutine, Iterable, Iterator
from typing import Any, TypeVar

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore, ObjectStore, StorePath

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.ragged import as_bytes
from zvnumba.store.backends import fence
from zvnumba.store.backends.backend import Backend, Bytes
from zvnumba.store.backends.bucket import BucketBackend
from zvnumba.store.backends.local import LocalBackend

T = TypeVar("T")

_STAMP_BYTES = 1 << 16
_conditional_writes = threading.Lock()


def wrap(store: object) -> Backend | None:
    """Return the backend for a zarr store or store path, and None for anything else."""
    if isinstance(store, StorePath):
        inner = wrap(store.store)
        return inner and inner.child(store.path)
    if not isinstance(store, Store):
        return None
    # Going round zarr's event loop is faster, but only zarr enforces `read_only`.
    if type(store) is LocalStore and not store.read_only:
        return LocalBackend(store.root)
    if type(store) is ObjectStore and not store.read_only:
        from obstore.store import HTTPStore

        from zvnumba.store.backends.remote import RemoteBackend
        from zvnumba.store.backends.web import WebBackend

        if isinstance(web := store.store, HTTPStore):
            options = {"client_options": web.client_options, "retry_config": web.retry_config}
            return WebBackend(web.url, options)
        return RemoteBackend(store.store, str(store))
    return ZarrBackend(store)


class ZarrBackend(BucketBackend):
    is_shared = False

    def __init__(self, store: Store) -> None:
        super().__init__(str(store))
        self._store = store
        self.can_list = store.supports_listing
        self._run("open", "", store._ensure_open())

    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        span: ByteRequest | None = None
        if start or length is not None:
            # Stores differ on ranges that pass either end, so none is asked for one.
            size = self.size(key)
            if size is None:
                return None
            start = max(size + start, 0) if start < 0 else start
            if start >= size or length == 0:
                return b""
            span = OffsetByteRequest(start)
            if length is not None:
                span = RangeByteRequest(start, min(start + length, size))
        request = self._store.get(self._name(key), default_buffer_prototype(), span)
        value = self._run("read", key, request)
        return None if value is None else value.to_bytes()

    def get_versioned(self, key: str) -> tuple[bytes, Any] | None:
        value = self.get(key)
        return None if value is None else (value, value)

    def put(self, key: str, data: Bytes, *, atomic: bool = True) -> None:
        self.put_parts(key, (data,))

    def put_parts(self, key: str, parts: Iterable[Bytes]) -> None:
        if self._store.read_only or not self._store.supports_deletes:
            raise StoreError(
                f"Cannot write {self._where(key)}: the store is read-only or cannot delete keys."
            )
        if gate := fence.gate_for(self._where(key)):
            self._put_through(gate, key, parts)
            return
        whole = b"".join([as_bytes(part).tobytes() for part in parts])
        value = default_buffer_prototype().buffer.from_bytes(whole)
        self._run("write", key, self._store.set(self._name(key), value))

    def put_if(self, key: str, data: bytes, version: Any) -> bool:
        # Zarr has no compare-and-swap, so this is exact only among the threads of one process.
        with _conditional_writes:
            if self.get(key) != version:
                return False
            self.put(key, data)
            return True

    def size(self, key: str) -> int | None:
        async def measure(name: str) -> int | None:
            return await self._store.getsize(name) if await self._store.exists(name) else None

        return self._run("read", key, measure(self._name(key)))

    def stamp(self, key: str) -> str | None:
        # Zarr keeps no modification time; the size and both ends stand in for it.
        size = self.size(key)
        if size is None:
            return None
        ends = (self.get(key, start, _STAMP_BYTES) or b"" for start in (0, -_STAMP_BYTES))
        return f"{size}-{zlib.crc32(b''.join(ends))}"

    def children(self, prefix: str = "") -> list[str]:
        name = self._name(prefix)
        return sorted(set(self._list(prefix, self._store.list_dir(name))) - {""})

    def walk(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        name = self._name(prefix)
        for found in sorted(self._list(prefix, self._store.list_prefix(name and f"{name}/"))):
            if (size := self.size(self._key(found))) is not None:
                yield self._key(found), size

    def remove(self, keys: list[str]) -> None:
        for key in keys:
            self._run("remove", key, self._store.delete(self._name(key)))

    def _list(self, prefix: str, names: AsyncIterator[str]) -> list[str]:
        async def collect() -> list[str]:
            return [name async for name in names]

        if not self.can_list:
            raise UnsupportedError(f"Cannot list {self._where(prefix)}: the store has no listing.")
        return self._run("list", prefix, collect())

    def _run(self, action: str, key: str, request: Coroutine[Any, Any, T]) -> T:
        try:
            return sync(request)
        except Exception as error:  # A foreign store may raise anything; nothing is swallowed.
            raise StoreError(f"Cannot {action} {self._where(key)}: {error}") from error
