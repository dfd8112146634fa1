"""The backend for S3, Google Cloud Storage, Azure and plain HTTP, through obstore.

obstore retries refused connections and 5xx answers with backoff. A download or listing that
breaks off part way is started again here.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from zvnumba.errors import OptionError, StoreError, UnsupportedError, require
from zvnumba.format.ragged import as_bytes
from zvnumba.store.backends.backend import Bytes
from zvnumba.store.backends.bucket import PART_BYTES, BucketBackend

T = TypeVar("T")

obstore = require("obstore", "cloud", "A URL")
_problems = require("obstore.exceptions", "cloud", "A URL")
_stores = require("obstore.store", "cloud", "A URL")

_MISSING = (FileNotFoundError, _problems.NotFoundError)
_FAILURES = (_problems.BaseError, OSError, ValueError, NotImplementedError)
_BUCKET_SCHEMES = ("s3", "s3a", "gs", "az", "azure", "abfs", "abfss", "adl")
_CLIENT = {"timeout": timedelta(minutes=5), "connect_timeout": timedelta(seconds=10)}
_RETRY = {
    "max_retries": 8,
    "retry_timeout": timedelta(minutes=3),
    "backoff": {
        "init_backoff": timedelta(milliseconds=100),
        "max_backoff": timedelta(seconds=8),
        "base": 2,
    },
}
_DOWNLOAD_ATTEMPTS = 4
_LARGEST_COPY = 4 << 30  # S3 copies at most 5 GB in one request.
_CONCURRENT_PARTS = 2


class RemoteBackend(BucketBackend):
    def __init__(self, store: Any, base: str, prefix: str = "") -> None:
        super().__init__(base, prefix)
        self._store = store
        self.can_list = not isinstance(store, _stores.HTTPStore)

    @classmethod
    def from_url(cls, url: str, storage_options: Mapping[str, Any] | None) -> "RemoteBackend":
        """Open a URL. `storage_options` are the keywords of `obstore.store.from_url`."""
        scheme, _, rest = url.partition("://")
        scheme = "gs" if scheme.lower() == "gcs" else scheme.lower()
        host, _, prefix = rest.partition("/")
        options = dict(storage_options or {})
        client = {**_CLIENT, **options.pop("client_options", {})}
        retry = {**_RETRY, **options.pop("retry_config", {})}
        if scheme not in (*_BUCKET_SCHEMES, "http", "https"):
            raise UnsupportedError(
                f"{url}: '{scheme}' is not a known scheme. Use s3, gs, az, http, https or file."
            )
        if scheme == "http" or _names_plain_endpoint(options):
            client.setdefault("allow_http", True)
        root = f"{scheme}://{host}"
        try:
            if scheme in _BUCKET_SCHEMES:
                store = _stores.from_url(root, client_options=client, retry_config=retry, **options)
            else:
                # The query may be a signature: it goes with every request and into no message.
                parts = urlsplit(url)
                address = parts._replace(path="/", fragment="").geturl()
                store = _stores.HTTPStore(address, client_options=client, retry_config=retry)
                root, prefix = f"{scheme}://{parts.netloc.rpartition('@')[2]}", unquote(parts.path)
        except (*_FAILURES, TypeError) as error:
            raise OptionError(f"Cannot open {root}: {_cause(error)}") from error
        return cls(store, root, prefix)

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
        view = as_bytes(data).data
        if len(view) > PART_BYTES:
            self.put_parts(key, (view,))
            return
        with self._writing(key):
            obstore.put(self._store, self._name(key), bytes(view), use_multipart=False)

    def put_parts(self, key: str, parts: Iterable[Bytes]) -> None:
        with self._writing(key):
            writer = obstore.open_writer(
                self._store,
                self._name(key),
                buffer_size=PART_BYTES,
                max_concurrency=_CONCURRENT_PARTS,
            )
        # Closing publishes the object, so a failure must leave the writer open.
        for view in (as_bytes(part).data for part in parts):
            with self._writing(key):
                for start in range(0, len(view), PART_BYTES):
                    # A copy, since the upload goes on while the caller reuses its buffer.
                    writer.write(bytes(view[start : start + PART_BYTES]))
        with self._writing(key):
            writer.close()

    def put_if(self, key: str, data: bytes, version: Any) -> bool:
        mode = "create" if version is None else version
        with self._writing(key):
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
        name = self._name(prefix) or None
        with self._listing(prefix):
            found = _until_whole(lambda: obstore.list_with_delimiter(self._store, name))
        names = {*found["common_prefixes"], *(meta["path"] for meta in found["objects"])}
        return sorted(name.rpartition("/")[2] for name in names - {self._name(prefix)})

    def walk(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        name = self._name(prefix)

        def entries() -> list[tuple[str, int]]:
            batches = obstore.list(self._store, name or None, chunk_size=1000)
            found = (meta for batch in batches for meta in batch if meta["path"] != name)
            return [(self._key(meta["path"]), meta["size"]) for meta in found]

        with self._listing(prefix):
            yield from _until_whole(entries)

    def _remove(self, keys: list[str]) -> None:
        with self._writing(keys[0], "remove"):
            _until_whole(lambda: obstore.delete(self._store, [self._name(key) for key in keys]))

    def _copy(self, source: str, target: str, size: int) -> None:
        if size > _LARGEST_COPY:
            super()._copy(source, target, size)
            return
        with self._writing(target):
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
        except (_problems.GenericError, _problems.NotSupportedError, NotImplementedError) as error:
            # Servers refuse a range past the end, Azure one from the end, some web servers any.
            size = self.size(key)
            if size is None:
                return None
            first = max(size + start, 0) if start < 0 else start
            stop = size if length is None else min(first + length, size)
            if first >= stop:
                return b""
            if not self.can_list and re.search("range.* not supported", str(error), re.IGNORECASE):
                return self._cut_from_stream(key, first, stop)
            return self._download(key, (first, stop))[0]

    def _cut_from_stream(self, key: str, start: int, stop: int) -> bytes:
        parts, position = [], 0
        for part in obstore.get(self._store, self._name(key)).stream(min_chunk_size=1 << 20):
            parts.append(bytes(memoryview(part)[max(start - position, 0) : stop - position]))
            position += len(part)
            if position >= stop:
                break
        return b"".join(parts)

    @contextmanager
    def _reporting(self, action: str, key: str) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            raise StoreError(f"Cannot {action} {self._where(key)}: {_cause(error)}") from error

    def _writing(self, key: str, action: str = "write") -> Any:
        if not self.can_list:
            raise StoreError(f"Cannot {action} {self._where(key)}: HTTP is read-only.")
        return self._reporting(action, key)

    def _listing(self, prefix: str) -> Any:
        if not self.can_list:
            raise UnsupportedError(f"Cannot list {self._where(prefix)}: HTTP has no listing.")
        return self._reporting("list", prefix)


def _until_whole(request: Callable[[], T]) -> T:
    """Repeat a request whose answer breaks off, which obstore does not."""
    for _ in range(_DOWNLOAD_ATTEMPTS - 1):
        try:
            return request()
        except _problems.GenericError as error:
            if "response body" not in _cause(error):
                raise
    return request()


def _names_plain_endpoint(options: Mapping[str, Any]) -> bool:
    """Say whether the user chose an http:// endpoint, which obstore refuses unless told."""
    clouds = {k: v for k, v in os.environ.items() if k.startswith(("AWS_", "AZURE_"))}
    settings = {**clouds, **options.get("config", {}), **options}
    return any("endpoint" in k.lower() and str(v).startswith("http:") for k, v in settings.items())


def _cause(error: Exception) -> str:
    """Return the part of obstore's message that is meant for people, without URL queries."""
    text = " ".join(str(error).partition("\n\nDebug source")[0].split())
    return re.sub(r"(https?://[^\s?]*)\?\S*", r"\1", text)
