"""The backend for a web server: read-only, with no listing.

It sends nothing but GET, as a presigned URL is good for one method only, and it sends the URL that
it was given letter for letter. A server may ignore ranges and need not state lengths.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, TypeVar
from urllib.parse import quote, unquote, urlsplit

from urllib3 import BaseHTTPResponse

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.store.backends import declared, network
from zvnumba.store.backends.backend import Bytes, Forbidden
from zvnumba.store.backends.bucket import BucketBackend
from zvnumba.store.backends.web_client import RequestFailed, WebClient

R = TypeVar("R")

_MISSING = (404, 410)
_PARTIAL, _FORBIDDEN, _PAST_THE_END = 206, 403, 416
_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html)", re.IGNORECASE)
"""How the page begins that a host may show for a folder, or for every key that it lacks."""
_PROBE_BYTES = 64
_STREAM_BYTES = 1 << 20


@dataclass(frozen=True)
class _Status:
    size: int
    version: str


class WebBackend(BucketBackend):
    can_list = False

    def __init__(self, url: str, storage_options: Mapping[str, Any] | None = None) -> None:
        options = storage_options or {}
        # The query may be a signature: it goes with every request and into no message.
        self._given = parts = urlsplit(url)._replace(fragment="")
        self._given_name = unquote(parts.path).strip("/")
        super().__init__(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}", self._given_name)
        self._client = WebClient(
            network.client_options(options.get("client_options")),
            network.retry_config(options.get("retry_config")),
        )

    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        if length == 0:
            return None if self.size(key) is None else b""
        span = None
        if start < 0:
            span = str(start)
        elif length is not None:
            span = f"{start}-{start + length - 1}"
        elif start:
            span = f"{start}-"
        read = partial(_read_range, start, length)
        data = self._request(key, span, read)
        if start < 0 and data == b"":  # Some servers refuse an end that is longer than the whole.
            return self._request(key, None, read)
        return data

    def size(self, key: str) -> int | None:
        status = self._status(key)
        return None if status is None else status.size

    def stamp(self, key: str) -> str | None:
        status = self._status(key)
        return None if status is None else f"{status.size}-{status.version}"

    def children(self, prefix: str = "") -> list[str]:
        raise UnsupportedError(f"Cannot list {self._where(prefix)}: HTTP has no listing.")

    def walk(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        raise UnsupportedError(f"Cannot list {self._where(prefix)}: HTTP has no listing.")

    def put(self, key: str, data: Bytes, *, atomic: bool = True) -> None:
        self._refuse_writing(key)

    def put_parts(self, key: str, parts: Iterable[Bytes]) -> None:
        self._refuse_writing(key)

    def put_if(self, key: str, data: bytes, version: Any) -> bool:
        self._refuse_writing(key)

    def get_versioned(self, key: str) -> tuple[bytes, Any] | None:
        self._refuse_writing(key)  # Only a writer asks for a version.

    def remove(self, keys: list[str]) -> None:
        self._refuse_writing(keys[0])

    def _refuse_writing(self, key: str) -> NoReturn:
        raise StoreError(f"Cannot write {self._where(key)}: HTTP is read-only.")

    def _status(self, key: str) -> _Status | None:
        status = self._request(key, f"0-{_PROBE_BYTES - 1}", _read_status)
        if status is not None and status.size < 0:
            return self._request(key, None, _read_status)
        return status

    def _request(
        self, key: str, span: str | None, read: Callable[[BaseHTTPResponse], R | None]
    ) -> R | None:
        def check_and_read(answer: BaseHTTPResponse) -> R | None:
            if answer.status in _MISSING:
                return None
            if answer.status < 300 or answer.status == _PAST_THE_END:
                return read(answer)
            message = f"Cannot read {self._where(key)}: the server answers {answer.status}"
            if answer.status == _FORBIDDEN:
                raise Forbidden(
                    f"{message} Forbidden. Check that it exists, that you may read it, and that "
                    "a signed URL has not expired."
                )
            raise StoreError(f"{message} {answer.reason}.")

        try:
            return self._client.get(self._address(key), span, check_and_read)
        except RequestFailed as error:
            raise StoreError(f"Cannot read {self._where(key)}: {error}") from error
        except Forbidden:
            if self._may_be_absent(key):
                return None
            raise

    def _may_be_absent(self, key: str) -> bool:
        """Ask the store at the given URL about a key that the server will not speak of."""
        store = self._at(self._given_name)
        inside = f"{self._name(key)}/".startswith(f"{self._given_name}/".lstrip("/"))
        return inside and declared.may_be_absent(store.get, store._key(self._name(key)))

    def _address(self, key: str) -> str:
        name, given = self._name(key), self._given
        if name == self._given_name:
            return given.geturl()
        if name.startswith(f"{self._given_name}/"):
            path = given.path.rstrip("/") + quote(name.removeprefix(self._given_name))
        else:
            path = f"/{quote(name)}"
        return given._replace(path=path).geturl()


def _content_range(answer: BaseHTTPResponse) -> tuple[int, int, int]:
    """Return the start and the end of a partial answer, and the whole size or -1."""
    found = re.fullmatch(r"bytes[ =](\d+)-(\d+)/(\d+|\*)", answer.headers.get("Content-Range", ""))
    if found is None:
        raise RequestFailed("the server sends part of it without saying which")
    return int(found[1]), int(found[2]) + 1, -1 if found[3] == "*" else int(found[3])


def _pieces(answer: BaseHTTPResponse) -> Iterator[bytes]:
    return iter(partial(answer.read, _STREAM_BYTES), b"")


def _read_status(answer: BaseHTTPResponse) -> _Status | None:
    version = answer.headers.get("ETag") or answer.headers.get("Last-Modified", "")
    if answer.status == _PAST_THE_END:
        return _Status(0, version)
    head = answer.read(_PROBE_BYTES)
    if _PAGE.match(head):
        return None
    if answer.status == _PARTIAL:
        return _Status(_content_range(answer)[2], version)
    if (length := answer.headers.get("Content-Length", "")).isdecimal():
        return _Status(int(length), version)
    return _Status(len(head) + sum(map(len, _pieces(answer))), version)


def _read_range(start: int, length: int | None, answer: BaseHTTPResponse) -> bytes | None:
    if answer.status == _PAST_THE_END:
        return b""
    if answer.status != _PARTIAL:
        return _cut_from_whole(start, length, answer)
    first, stop, size = _content_range(answer)
    data = answer.read()
    if start < 0:
        start = max((stop if size < 0 else size) + start, 0)
    ends_early = stop < size and (length is None or stop < start + length)
    if first > start or ends_early or len(data) != stop - first:
        raise RequestFailed("the server sends another range than the one asked for")
    return None if first == 0 and _PAGE.match(data) else data[start - first :][:length]


def _cut_from_whole(start: int, length: int | None, answer: BaseHTTPResponse) -> bytes | None:
    """Read an answer that ignores the range no further than needed, and keep only the range."""
    kept, position = bytearray(), 0
    for piece in _pieces(answer):
        if position == 0 and _PAGE.match(piece):
            return None
        kept += piece[max(start - position, 0) :]
        position += len(piece)
        if start < 0:
            del kept[:start]
        elif length is not None and len(kept) >= length:
            break
    return bytes(memoryview(kept)[:length])
