"""As much of S3 as a job uses, in memory on loopback, with a delay before every answer.

It runs on one thread and copies little, so that it takes few of the cycles that it measures. It
checks no signatures. Keys begin with their bucket's name.
"""

import asyncio
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from html import escape, unescape
from urllib.parse import parse_qsl, unquote, urlsplit

_PAGE_KEYS = 1000
_STREAM_BYTES = 1 << 26


@dataclass
class Request:
    method: str
    key: str
    query: dict[str, str]
    headers: dict[str, str]
    body: bytes


@dataclass
class Answer:
    status: int = 200
    body: bytes | memoryview = b""
    headers: dict[str, str] = field(default_factory=dict)


def _xml(tag: str, *contents: object) -> str:
    return f"<{tag}>{''.join(map(str, contents))}</{tag}>"


class Bucket:
    """`log` has the time of arrival, the method and the target of each request."""

    def __init__(self) -> None:
        self.delay = 0.0
        self.bytes_sent = 0
        self.objects: dict[str, bytes] = {}
        self.log: list[tuple[float, str, str]] = []
        self.environment: dict[str, str] = {}
        self._tags: dict[str, str] = {}
        self._parts: dict[str, dict[int, bytes]] = {}

    def put(self, key: str, data: bytes) -> str:
        self.objects[key], self._tags[key] = data, f'"{time.monotonic_ns()}"'
        return self._tags[key]

    def clear(self, prefix: str) -> None:
        self.objects = {k: v for k, v in self.objects.items() if not k.startswith(prefix)}

    def below(self, prefix: str) -> dict[str, bytes]:
        return {k.removeprefix(prefix): v for k, v in self.objects.items() if k.startswith(prefix)}

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while True:
                first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().splitlines()
                method, target, _ = first.split()
                self.log.append((time.monotonic(), method, target))
                headers = {k.lower(): v for k, _, v in (line.partition(": ") for line in lines)}
                body = await reader.readexactly(int(headers.get("content-length", 0)))
                await asyncio.sleep(self.delay)
                url = urlsplit(target)
                query = dict(parse_qsl(url.query, keep_blank_values=True))
                answer = self._answer(Request(method, unquote(url.path[1:]), query, headers, body))
                fields = answer.headers | {"Content-Length": str(len(answer.body))}
                head = [f"HTTP/1.1 {answer.status} -", *map(": ".join, fields.items()), "", ""]
                writer.write("\r\n".join(head).encode())
                if method != "HEAD":
                    self.bytes_sent += len(answer.body)
                    await _send(writer, memoryview(answer.body))
        writer.close()

    def _answer(self, request: Request) -> Answer:
        if "list-type" in request.query:
            return self._list(request)
        if "uploads" in request.query or "uploadId" in request.query:
            return self._upload(request)
        if "delete" in request.query:
            names = re.findall("<Key>(.*?)</Key>", request.body.decode())
            for name in names:
                self.objects.pop(f"{request.key.rstrip('/')}/{unescape(name)}", None)
            deleted = (_xml("Deleted", _xml("Key", name)) for name in names)
            return Answer(body=_xml("DeleteResult", *deleted).encode())
        if request.method == "DELETE":
            self.objects.pop(request.key, None)
            return Answer(204)
        return self._write(request) if request.method == "PUT" else self._read(request)

    def _read(self, request: Request) -> Answer:
        if request.key not in self.objects:
            return Answer(404)
        data = memoryview(self.objects[request.key])
        headers = {"ETag": self._tags[request.key]}
        if "range" not in request.headers:
            return Answer(200, data, headers)
        low, high = request.headers["range"].removeprefix("bytes=").split("-")
        wanted = (
            slice(int(low), int(high) + 1 if high else None) if low else slice(-int(high), None)
        )
        start, stop, _ = wanted.indices(len(data))
        if start >= stop:
            return Answer(416)
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(data)}"
        return Answer(206, data[start:stop], headers)

    def _write(self, request: Request) -> Answer:
        tag = self._tags[request.key] if request.key in self.objects else None
        if request.headers.get("if-match", tag) != tag:
            return Answer(412)
        if "if-none-match" in request.headers and tag:
            return Answer(412)
        if (source := request.headers.get("x-amz-copy-source")) is None:
            return Answer(headers={"ETag": self.put(request.key, request.body)})
        tag = self.put(request.key, self.objects[unquote(source).lstrip("/")])
        return Answer(body=_xml("CopyObjectResult", _xml("ETag", tag)).encode())

    def _upload(self, request: Request) -> Answer:
        """An object has one upload at a time, so that needs no name of its own."""
        if "uploads" in request.query:
            self._parts[request.key] = {}
            return Answer(body=_xml("InitiateMultipartUploadResult", _xml("UploadId", 1)).encode())
        if request.method == "PUT":
            self._parts[request.key][int(request.query["partNumber"])] = request.body
            return Answer(headers={"ETag": request.query["partNumber"]})
        parts = self._parts.pop(request.key)
        if request.method == "DELETE":
            return Answer(204)
        tag = self.put(request.key, b"".join(part for _, part in sorted(parts.items())))
        return Answer(body=_xml("CompleteMultipartUploadResult", _xml("ETag", tag)).encode())

    def _list(self, request: Request) -> Answer:
        prefix = request.query.get("prefix", "")
        rows = {}
        for rest, data in self.below(f"{request.key.rstrip('/')}/{prefix}").items():
            if "delimiter" in request.query and "/" in rest:
                name = f"{prefix}{rest.partition('/')[0]}/"
                rows[name] = _xml("CommonPrefixes", _xml("Prefix", escape(name)))
            else:
                key, size = _xml("Key", escape(prefix + rest)), _xml("Size", len(data))
                modified = _xml("LastModified", "2000-01-01T00:00:00Z")
                rows[prefix + rest] = _xml("Contents", key, size, modified)
        names = sorted(name for name in rows if name > request.query.get("continuation-token", ""))
        page = [rows[name] for name in names[:_PAGE_KEYS]]
        if len(names) > _PAGE_KEYS:
            page.append(_xml("NextContinuationToken", escape(names[_PAGE_KEYS - 1])))
        return Answer(body=_xml("ListBucketResult", *page).encode())


async def _send(writer: asyncio.StreamWriter, body: memoryview) -> None:
    """Write in steps, since the transport copies whatever the socket does not take at once."""
    for start in range(0, len(body), 1 << 20):
        writer.write(body[start : start + (1 << 20)])
        await writer.drain()


@contextmanager
def serve() -> Iterator[Bucket]:
    """Yield a bucket whose `environment` leads a command to it."""
    bucket, started = Bucket(), threading.Event()
    loop, ended = asyncio.new_event_loop(), asyncio.Event()

    async def listen() -> None:
        server = await asyncio.start_server(
            bucket.converse, "127.0.0.1", 0, limit=_STREAM_BYTES, backlog=1024
        )
        bucket.environment = {
            "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
        }
        started.set()
        await ended.wait()
        server.close()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(listen())

    thread = threading.Thread(target=run)
    thread.start()
    started.wait()
    try:
        yield bucket
    finally:
        loop.call_soon_threadsafe(ended.set)
        thread.join()
