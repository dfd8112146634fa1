"""The backend for S3, Google Cloud Storage and Azure, through obstore.

obstore retries refused connections and 5xx answers with backoff. A download or listing that
breaks off part way is started again here.
"""

import io
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any, BinaryIO, Self, TypeVar

from zvnumba import waits
from zvnumba.errors import OptionError, StoreError, require
from zvnumba.format.ragged import as_bytes
from zvnumba.store.backends import clouds, fence, overlap
from zvnumba.store.backends.backend import Bytes, Listing
from zvnumba.store.backends.bucket import PART_BYTES, BucketBackend
from zvnumba.store.backends.odd_keys import LiteralS3, is_odd

T = TypeVar("T")

obstore = require("obstore", "cloud", "A URL")
_problems = require("obstore.exceptions", "cloud", "A URL")
_stores = require("obstore.store", "cloud", "A URL")

_MISSING = (FileNotFoundError, _problems.NotFoundError)
_FAILURES = (_problems.BaseError, OSError, ValueError, NotImplementedError)
_DOWNLOAD_ATTEMPTS = 4
_LARGEST_COPY = 4 << 30  # S3 copies at most 5 GB in one request.
_MOST_PARTS = 10_000  # S3's limit for one upload.
_CONCURRENT_PARTS = 2
_FILE_UPLOAD_BYTES = 64 << 20
"""How much of a file is on its way at once, unless two parts are more."""
_PAGE_KEYS = 1000
_PAGES_IN_TURN = 3
"""Splitting a listing by folders costs about as many round trips."""
_SPLIT_DEPTH = 3
"""How many folders deep a long listing is split, so that its pages come side by side."""


class RemoteBackend(BucketBackend):
    def __init__(self, store: Any, base: str, prefix: str = "") -> None:
        super().__init__(base, prefix)
        self._store = store

    @classmethod
    def from_url(cls, url: str, storage_options: Mapping[str, Any] | None) -> "RemoteBackend":
        """Open a URL whose scheme is one of `clouds.VARIABLE_PREFIXES`."""
        scheme, _, rest = url.partition("://")
        host, _, prefix = rest.partition("/")
        try:
            store = clouds.connect(scheme, host, storage_options)
        except (*_FAILURES, TypeError) as error:
            raise OptionError(f"Cannot open {scheme}://{host}: {clouds.explain(error)}") from error
        return cls(store, f"{scheme}://{host}", prefix)

    def __copy__(self) -> Self:
        return type(self)(self._store, self._base, self._prefix)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (pickle.dumps(self._store), self._base, self._prefix)

    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        with self._reporting("read", key):
            try:
                if start == 0 and length is None:
                    return self._download(key, None)[0]
                return self._get_range(key, start, length)
            except _MISSING:
                return None

    def get_versioned(self, key: str) -> tuple[bytes, Any] | None:
        with self._reporting("read", key):
            try:
                data, meta = self._download(key, None)
            except _MISSING:
                return None
        return data, {name: meta[name] for name in ("e_tag", "version") if meta[name]}

    def put(self, key: str, data: Bytes, *, atomic: bool = True) -> None:
        view = as_bytes(data)
        if gate := fence.gate_for(self._where(key)):
            self._put_through(gate, key, (data,))
            return
        if len(view) > PART_BYTES:
            self._upload(key, (view,), PART_BYTES, _CONCURRENT_PARTS)
            return
        whole = data if isinstance(data, bytes) else view.tobytes()
        with self._reporting("write", key):
            obstore.put(self._store, self._name(key), whole, use_multipart=False)

    def put_parts(self, key: str, parts: Iterable[Bytes]) -> None:
        if gate := fence.gate_for(self._where(key)):
            self._put_through(gate, key, parts)
            return
        rest, first = _copied(parts), []
        size = 0
        for piece in rest:
            first.append(piece)
            size += len(piece)
            if size > PART_BYTES:
                self._upload(key, chain(first, rest), PART_BYTES, _CONCURRENT_PARTS)
                return
        self.put(key, b"".join(first))

    def put_file(self, key: str, file: BinaryIO) -> None:
        start = file.tell()
        size = file.seek(0, io.SEEK_END) - start
        file.seek(start)
        if size <= PART_BYTES or fence.gate_for(self._where(key)):
            super().put_file(key, file)
            return
        part_bytes = max(PART_BYTES // 2, -(-size // _MOST_PARTS))
        pieces = iter(partial(file.read, PART_BYTES // 2), b"")
        self._upload(key, pieces, part_bytes, max(_FILE_UPLOAD_BYTES // part_bytes, 2))

    def _upload(self, key: str, parts: Iterable[Bytes], part_bytes: int, at_once: int) -> None:
        """Write a value in parts. After any failure obstore aborts the upload."""
        failures: list[Exception] = []

        def pieces() -> Iterator[bytes]:
            try:
                yield from _copied(parts)
            except Exception as error:
                failures.append(error)
                raise

        try:
            with self._reporting("write", key):
                obstore.put(
                    self._store,
                    self._name(key),
                    pieces(),
                    chunk_size=part_bytes,
                    max_concurrency=at_once,
                )
        except StoreError:
            if failures:  # Those of the source are not the bucket's.
                raise failures[0] from None
            raise

    def put_if(self, key: str, data: bytes, version: Any) -> bool:
        mode = "create" if version is None else version
        with self._reporting("write", key):
            try:
                obstore.put(self._store, self._name(key), data, mode=mode)
            except (_problems.AlreadyExistsError, _problems.PreconditionError):
                return False
        return True

    def size(self, key: str) -> int | None:
        meta = self._head(key)
        return None if meta is None else meta["size"]

    def stamp(self, key: str) -> str | None:
        meta = self._head(key)
        return meta and f"{meta['size']}-{meta['e_tag'] or meta['last_modified'].isoformat()}"

    def children(self, prefix: str = "") -> list[str]:
        name = self._name(prefix)
        with self._reporting("list", prefix):
            try:
                folders, sizes = self._list_folder(name)
                names = [*folders, *sizes]
            except _problems.InvalidPathError:
                if not self._is_s3:
                    raise
                names = list(LiteralS3(self._store).list(name))
        start = len(name) + 1 if name else 0
        steps = {found[start:].partition("/")[0] for found in names}
        return sorted(step for step in steps if not is_odd(step))

    def walk(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        yield from self.listing(prefix).sizes.items()

    def listing(self, prefix: str = "") -> Listing:
        name = self._name(prefix)
        with self._reporting("list", prefix):
            try:
                sizes = self._with_markers(name, self._list_tree(name, _SPLIT_DEPTH))
            except _problems.InvalidPathError:
                if not self._is_s3:
                    raise
                sizes = LiteralS3(self._store).list(name)
        found, start = Listing({}), len(self._prefix) + 1 if self._prefix else 0
        for full, size in sorted(sizes.items()):
            if is_odd(full):
                found.unreachable.append(full[start:])
            else:
                found.sizes[full[start:]] = size
        return found

    @property
    def _is_s3(self) -> bool:
        return isinstance(self._store, _stores.S3Store)

    def _list_folder(self, name: str) -> tuple[list[str], dict[str, int]]:
        found = _until_whole(lambda: obstore.list_with_delimiter(self._store, name or None))
        return found["common_prefixes"], {meta["path"]: meta["size"] for meta in found["objects"]}

    def _list_tree(self, name: str, depth: int) -> dict[str, int]:
        """Return the sizes by name. A page waits for the one before, but a folder need not."""

        def in_one_go() -> dict[str, int] | None:
            sizes: dict[str, int] = {}
            for page in obstore.list(self._store, name or None, chunk_size=_PAGE_KEYS):
                if depth and len(sizes) + len(page) >= _PAGES_IN_TURN * _PAGE_KEYS:
                    return None
                sizes |= {meta["path"]: meta["size"] for meta in page}
            return sizes

        if (sizes := _until_whole(in_one_go)) is not None:
            return sizes
        folders, sizes = self._list_folder(name)
        # Very many folders are likely small ones, which would each cost a request.
        if len(folders) > _PAGE_KEYS:
            return self._list_tree(name, 0)
        for below in overlap.in_order(self, partial(self._list_tree, depth=depth - 1), folders):
            sizes |= below
        return sizes

    def _with_markers(self, name: str, sizes: dict[str, int]) -> dict[str, int]:
        """Give folder markers back the slash that obstore takes off their names."""
        empty = [found for found, size in sizes.items() if size == 0 or found == name]
        bucket = self._at("")
        for found, size in zip(empty, overlap.gather(self, bucket.size, empty), strict=True):
            if size is None or found == name:
                sizes[f"{found}/"] = sizes.pop(found)
            else:
                sizes[found] = size  # The marker of a folder of the same name may have hidden it.
        return sizes

    def _remove_all(self, tree: Listing) -> None:
        super()._remove_all(tree)
        if tree.unreachable and self._is_s3:
            start = f"{self._prefix}/" if self._prefix else ""
            with self._reporting("remove", tree.unreachable[0]):
                names = [start + key for key in tree.unreachable]
                overlap.gather(self, LiteralS3(self._store).remove, names)

    def remove(self, keys: list[str]) -> None:
        with self._reporting("remove", keys[0]):
            try:
                _until_whole(lambda: obstore.delete(self._store, list(map(self._name, keys))))
            except _MISSING:  # S3 takes that for done, but the others stop there.
                if len(keys) > 1:
                    overlap.gather(self, self.remove, [[key] for key in keys])

    def _copy(self, source: str, target: str, size: int) -> None:
        if size > _LARGEST_COPY:
            super()._copy(source, target, size)
            return
        with self._reporting("write", target):
            obstore.copy(self._store, self._name(source), self._name(target))

    def _head(self, key: str) -> Any:
        with self._reporting("read", key):
            try:
                return obstore.head(self._store, self._name(key))
            except _MISSING:
                return None

    def _download(self, key: str, span: Any) -> tuple[bytes, Any]:
        attempts = _DOWNLOAD_ATTEMPTS
        while True:
            options = {} if span is None else {"range": span}
            answer = _until_whole(
                partial(obstore.get, self._store, self._name(key), options=options)
            )
            meta = answer.meta
            try:
                return answer.bytes().to_bytes(), meta
            except _problems.GenericError:
                attempts -= 1
                if not attempts:
                    raise

    def _get_range(self, key: str, start: int, length: int | None) -> bytes | None:
        if length == 0:
            return None if self.size(key) is None else b""
        span: Any = {"suffix": -start}
        if start >= 0:
            span = {"offset": start} if length is None else (start, start + length)
        try:
            return self._download(key, span)[0][:length]
        except (_problems.GenericError, _problems.NotSupportedError, NotImplementedError):
            # Servers refuse a range past the end, and Azure one from the end.
            size = self.size(key)
            if size is None:
                return None
            first = max(size + start, 0) if start < 0 else start
            stop = size if length is None else min(first + length, size)
            if first >= stop:
                return b""
            return self._download(key, (first, stop))[0]

    @contextmanager
    def _reporting(self, action: str, key: str) -> Iterator[None]:
        try:
            with waits.waiting():
                yield
        except _FAILURES as error:
            raise StoreError(
                f"Cannot {action} {self._where(key)}: {clouds.explain(error)}"
            ) from error


def _restore(store: bytes, base: str, prefix: str) -> RemoteBackend:
    return RemoteBackend(clouds.restore(store), base, prefix)


def _copied(parts: Iterable[Bytes]) -> Iterator[bytes]:
    """Yield copies, of a part's size at most: an upload goes on while its source is reused."""
    for part in parts:
        if isinstance(part, bytes) and len(part) <= PART_BYTES:
            yield part
            continue
        view = as_bytes(part)
        for start in range(0, len(view), PART_BYTES):
            yield view[start : start + PART_BYTES].tobytes()


def _until_whole(request: Callable[[], T]) -> T:
    """Repeat a request whose answer breaks off, which obstore does not."""
    for _ in range(_DOWNLOAD_ATTEMPTS - 1):
        try:
            return request()
        except _problems.GenericError as error:
            if "response body" not in clouds.explain(error):
                raise
    return request()
