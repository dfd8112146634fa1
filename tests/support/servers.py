"""Servers on loopback that log their requests and can be told to fail: moto's S3, and HTTP."""

import itertools
import logging
import threading
import uuid
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from urllib.request import ProxyHandler, Request, build_opener

from werkzeug.exceptions import HTTPException
from werkzeug.serving import make_server
from werkzeug.utils import send_from_directory
from werkzeug.wrappers import Response

QUICK_RETRIES = {
    "max_retries": 6,
    "backoff": {
        "init_backoff": timedelta(milliseconds=1),
        "max_backoff": timedelta(milliseconds=5),
        "base": 2,
    },
}


@dataclass(frozen=True)
class Seen:
    method: str
    path: str
    query: str
    range: str | None


class Server:
    """Wraps a WSGI application.

    `fault(request)` returns None to let a request through, or how it is to fail: "refuse" (503),
    "forbid" (403), "forget" (done, yet answered 500) or "cut" (half the body, then a hang-up).
    """

    def __init__(self, application):
        self.application = application
        self.requests, self.faults = [], 0
        self.fault = lambda request: None
        self.url = ""

    def fail_every(self, period, how="refuse"):
        """Fail each `period`th request, but no request twice, so that a retry always cures it."""
        counter, failed = itertools.count(1), set()

        def fault(request):
            if next(counter) % period or request in failed:
                return None
            failed.add(request)
            return how

        self.fault = fault

    def __call__(self, environ, start_response):
        request = Seen(
            environ["REQUEST_METHOD"],
            environ["PATH_INFO"],
            environ["QUERY_STRING"],
            environ.get("HTTP_RANGE"),
        )
        self.requests.append(request)
        fault = self.fault(request)
        if fault is None:
            return self.application(environ, start_response)
        self.faults += 1
        if fault in ("refuse", "forbid"):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            return Response(status=503 if fault == "refuse" else 403)(environ, start_response)
        answer = Response.from_app(self.application, environ, buffered=True)
        if fault == "forget":
            return Response(status=500)(environ, start_response)
        start_response(answer.status, answer.headers.to_wsgi_list())
        return [answer.data[: len(answer.data) // 2]]

    @contextmanager
    def running(self, tls=None):
        """`tls` is the files of a certificate and of its key."""
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        listener = make_server("127.0.0.1", 0, self, threaded=True, ssl_context=tls)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{listener.server_port}"
        thread = threading.Thread(target=listener.serve_forever, args=(0.02,), daemon=True)
        thread.start()
        try:
            yield self
        finally:
            listener.shutdown()
            thread.join()
            listener.server_close()


@contextmanager
def s3_server():
    """Yield a server with `bucket` (a URL), `options` for Python, `environment` for commands."""
    from moto.server import create_backend_app

    with Server(create_backend_app("s3")).running() as server:
        name = f"bucket-{uuid.uuid4().hex}"
        build_opener(ProxyHandler({})).open(Request(f"{server.url}/{name}", method="PUT")).close()
        settings = {
            "endpoint": server.url,
            "region": "us-east-1",
            "access_key_id": "dummy",
            "secret_access_key": "dummy",
        }
        server.bucket = f"s3://{name}"
        server.options = {**settings, "retry_config": QUICK_RETRIES}
        server.environment = {f"AWS_{key.upper()}": value for key, value in settings.items()}
        yield server


def http_server(folder, *, ranges=True, habit=None, tls=None):
    """Serve the files of a folder, with no listing. `habit(environ, answer)` may give another."""

    def application(environ, start_response):
        path = environ["PATH_INFO"].encode("latin-1").decode().lstrip("/")
        try:
            answer = send_from_directory(folder, path, environ, conditional=ranges)
        except HTTPException as refused:
            answer = refused.get_response(environ)
        return ((habit and habit(environ, answer)) or answer)(environ, start_response)

    return Server(application).running(tls)
