"""Serve the page and one store on loopback.

Every path starts with a random token, so other users of the machine cannot read the store, and
the Host header must name loopback, so a web site cannot either. No part of a request is ever used
as a file's name: the page's files are read once, and tiles are found by numbers.
"""

import logging
import re
import secrets
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from socketserver import TCPServer
from typing import Any
from urllib.parse import parse_qsl

from zvnumba.errors import OptionError, ResourceError, ZVError
from zvnumba.store.read.reader import StoreReader
from zvnumba.view.answers import Answers
from zvnumba.view.heap import HeapTrimmer
from zvnumba.view.tree import Address

_LOG = logging.getLogger("zvnumba")
_LOOPBACK = "127.0.0.1"
_LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)
"""With any port, since a tunnel may end at another."""
_PATH = re.compile(r"([0-9]{1,7}(\.[0-9]{1,7}){0,63})?")
_WHOLE_NUMBER = re.compile(r"[0-9]{1,9}")
_LONGEST_TARGET = 4096
_IDLE_SECONDS = 30
_CUTTING_THREADS = 4  # Each has buffers of its own, so their number bounds the memory.
_TEXT = "text/plain; charset=utf-8"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class _RefusedError(Exception):
    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


class Server(ThreadingHTTPServer):
    """Listens from the start, and answers once `start` is called."""

    request_queue_size = 64

    def __init__(self, store: StoreReader, port: int) -> None:
        self.answers = Answers(store)
        self.token = secrets.token_urlsafe(24)
        self.page, self.trim_heap = _read_page(), HeapTrimmer()
        self.cutters = ThreadPoolExecutor(_CUTTING_THREADS, thread_name_prefix="zvnumba-view")
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise ResourceError(
                f"Port {port} cannot be used ({error.strerror}). "
                "Give another --port, or none for a free one."
            ) from error
        self.url = f"http://{_LOOPBACK}:{self.server_address[1]}/{self.token}/"

    def server_bind(self) -> None:
        """Bind without looking up the machine's name, which takes seconds when it is offline."""
        TCPServer.server_bind(self)

    def start(self) -> None:
        """Serve on a thread that does not keep the process alive."""
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()
        # Kernels load while the browser starts. A failure here is met again by the page.
        self.cutters.submit(self.answers.legend, "auto")

    def stop(self) -> None:
        self.shutdown()
        self.server_close()
        self.cutters.shutdown(wait=False, cancel_futures=True)
        self.token = secrets.token_urlsafe(24)  # Connections that are still open get no more.

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A page that was closed, or no longer wants a tile, is no error."""
        if not isinstance(sys.exception(), OSError | CancelledError):
            _LOG.exception("The viewer failed to answer a request.")


def _read_page() -> dict[str, tuple[str, bytes]]:
    """Return the type and the bytes of each file of the page, by its name in a URL."""
    page = {}
    for file in (files("zvnumba.view") / "page").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            page[file.name] = (f"{kind}; charset=utf-8", file.read_bytes())
    page[""] = page.pop("index.html")
    return page


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    default_request_version = "HTTP/1.0"  # So that even nonsense is answered with a status.
    timeout = _IDLE_SECONDS
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        try:
            name, query = self._checked_target()
            if name in self.server.page:
                self._send(HTTPStatus.OK, *self.server.page[name])
                return
            question = _question(self.server.answers, name, query)
            answer = self.server.cutters.submit(question).result()
        except _RefusedError as refusal:
            self.send_error(refusal.status, str(refusal))
        except OptionError as error:
            self.send_error(HTTPStatus.BAD_REQUEST, str(error))
        except (ZVError, OSError) as error:
            self.send_error(HTTPStatus.INTERNAL_SERVER_ERROR, str(error))
        except Exception as error:
            self.send_error(HTTPStatus.INTERNAL_SERVER_ERROR, f"The server failed: {error!r}")
            raise
        else:
            self._send(HTTPStatus.OK, "application/octet-stream", answer)
            self.server.trim_heap()

    def _checked_target(self) -> tuple[str, dict[str, str]]:
        """Return the name that follows the token, and the query."""
        if len(self.path) > _LONGEST_TARGET:
            raise _RefusedError(HTTPStatus.REQUEST_URI_TOO_LONG, "The address is too long.")
        if self.headers.get("Content-Length", "0") != "0" or "Transfer-Encoding" in self.headers:
            raise _RefusedError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "A request has no body.")
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not _LOOPBACK_HOST.fullmatch(hosts[0]):
            raise _RefusedError(HTTPStatus.FORBIDDEN, "The viewer answers only as localhost.")
        path, _, query = self.path.partition("?")
        token, slash, name = path.removeprefix("/").partition("/")
        if not slash or not secrets.compare_digest(token.encode(), self.server.token.encode()):
            raise _RefusedError(HTTPStatus.FORBIDDEN, "Open the whole address that was printed.")
        return name, dict(parse_qsl(query))

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        """Answer in plain text and hang up. An unknown method or version is the client's fault."""
        if code == HTTPStatus.NOT_IMPLEMENTED:
            code = HTTPStatus.METHOD_NOT_ALLOWED
        elif code == HTTPStatus.HTTP_VERSION_NOT_SUPPORTED:
            code = HTTPStatus.BAD_REQUEST
        self.close_connection = True
        with suppress(OSError):
            self._send(code, _TEXT, (message or HTTPStatus(code).phrase).encode(errors="replace"))

    def _send(self, status: int, kind: str, body: bytes) -> None:
        self.send_response_only(status)
        headers = _HEADERS | {"Content-Type": kind, "Content-Length": str(len(body))}
        if self.close_connection:
            headers["Connection"] = "close"
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing: the paths hold the token."""


def _question(answers: Answers, name: str, query: dict[str, str]) -> Callable[[], bytes]:
    """Check a request's query, and return the call that answers it."""
    color = query.get("color", "auto")
    if name == "store":
        return lambda: answers.store
    if name == "legend":
        return lambda: answers.legend(color)
    if name not in ("tile", "children", "vertex"):
        raise _RefusedError(HTTPStatus.NOT_FOUND, "There is no such page.")
    address = _address(query)
    if name == "children":
        return lambda: answers.children(address, color)
    if name == "vertex":
        index = _whole_number(query, "index")
        return lambda: answers.vertex(address, color, index)
    spacing = _spacing(query)
    return lambda: answers.tile(address, color, spacing)


def _address(query: dict[str, str]) -> Address:
    path = query.get("path", "")
    if not _PATH.fullmatch(path):
        raise OptionError("'path' must be whole numbers with dots between them.")
    step = _whole_number(query, "step") if "step" in query else None
    return Address(step, tuple(map(int, path.split("."))) if path else ())


def _whole_number(query: dict[str, str], name: str) -> int:
    if not _WHOLE_NUMBER.fullmatch(query.get(name, "")):
        raise OptionError(f"{name!r} must be a whole number.")
    return int(query[name])


def _spacing(query: dict[str, str]) -> float:
    with suppress(ValueError):
        if (spacing := float(query.get("spacing", "0"))) >= 0:
            return spacing
    raise OptionError("'spacing' must be a number that is not negative.")
