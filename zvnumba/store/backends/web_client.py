"""Send GET requests through urllib3, with the options that obstore takes for a bucket."""

import os
import ssl
import time
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, TypeVar
from urllib.parse import SplitResult, unquote, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3 import BaseHTTPResponse, PoolManager, ProxyManager
from urllib3.exceptions import HTTPError, SSLError

from zvnumba import waits
from zvnumba._version import __version__
from zvnumba.errors import OptionError
from zvnumba.store.backends import network

R = TypeVar("R")

_CONNECTIONS = 128
_MOST_REDIRECTS = 10
_DRAINED_BYTES = 1 << 16
_BUSY_STATUSES = (408, 429)


class RequestFailed(Exception):
    """The server could not be reached or kept failing. The message holds no URL."""


class WebClient:
    """Picklable. Connections are shared by all the clients of a process."""

    def __init__(self, options: Mapping[str, Any], retry: Mapping[str, Any]) -> None:
        self._options, self._retry = options, retry
        self._headers = {"User-Agent": options.get("user_agent", f"zvnumba/{__version__}")}
        self._pools: dict[tuple[int, str, str], PoolManager] = {}
        self._connect_seconds = network.seconds(options["connect_timeout"])
        self._read_seconds = network.seconds(options.get("read_timeout", options["timeout"]))

    def __reduce__(self) -> tuple[Any, ...]:
        return WebClient, (self._options, self._retry)

    def get(self, url: str, span: str | None, read: Callable[[BaseHTTPResponse], R]) -> R:
        """Return what `read` makes of the answer, trying again after a failure that may pass.

        `span` is a byte range such as `0-99`. `read` need not take the whole body.
        """
        backoff = network.retry_config(None)["backoff"] | self._retry["backoff"]
        pause = network.seconds(backoff["init_backoff"])
        deadline = time.monotonic() + network.seconds(self._retry["retry_timeout"])
        retries = self._retry["max_retries"]
        while True:
            try:
                with waits.waiting():
                    return self._attempt(url, span, read)
            except SSLError as error:
                raise RequestFailed(f"{error}. {network.CERTIFICATE_ADVICE}") from error
            except (HTTPError, ConnectionError) as error:
                if not retries or time.monotonic() > deadline:
                    raise RequestFailed(network.without_queries(str(error))) from error
            retries -= 1
            time.sleep(pause)
            pause = min(pause * backoff["base"], network.seconds(backoff["max_backoff"]))

    def _attempt(self, url: str, span: str | None, read: Callable[[BaseHTTPResponse], R]) -> R:
        origin = urlsplit(url)
        for _ in range(_MOST_REDIRECTS):
            parts = urlsplit(url)
            host = parts.netloc.rpartition("@")[2]
            headers = self._headers | ({"Range": f"bytes={span}"} if span else {})
            # The user's own headers may be secrets, so they follow no redirect to another host.
            if _is_same_site(origin, parts):
                headers |= _basic_auth(origin.username, origin.password, "basic_auth")
                headers |= self._options.get("default_headers", {})
            answer = self._pool(parts.scheme, host).urlopen(
                "GET",
                parts._replace(netloc=host).geturl(),
                headers=headers,
                timeout=urllib3.Timeout(connect=self._connect_seconds, read=self._read_seconds),
                retries=False,
                redirect=False,
                preload_content=False,
                decode_content=False,
            )
            try:
                if answer.status >= 500 or answer.status in _BUSY_STATUSES:
                    raise ConnectionError(f"the server answers {answer.status} {answer.reason}")
                if not (location := answer.get_redirect_location()):
                    return read(answer)
            finally:
                _release(answer)
            url = urljoin(url, location)
        raise RequestFailed("the server redirects in a circle")

    def _pool(self, scheme: str, host: str) -> PoolManager:
        key, options = (os.getpid(), scheme, host), self._options
        if key not in self._pools:
            trusted = (options.get(name) for name in ("root_certificate", "proxy_ca_certificate"))
            self._pools[key] = _connections(
                os.getpid(),
                self._proxy(scheme, host),
                tuple(os.fsdecode(text) for text in trusted if text),
                not network.is_set(options.get("allow_invalid_certificates")),
                os.environ.get("SSL_CERT_FILE"),
            )
        return self._pools[key]

    def _proxy(self, scheme: str, host: str) -> str | None:
        if proxy := self._options.get("proxy_url"):
            name = f".{urlsplit(f'//{host}').hostname}"
            excluded = self._options.get("proxy_excludes", "").split(",")
            return None if any(name.endswith(f".{e.strip(' .')}") for e in excluded) else proxy
        proxies = getproxies()
        return None if proxy_bypass(host) else proxies.get(scheme) or proxies.get("all")


@lru_cache(maxsize=8)
def _connections(
    process: int, proxy: str | None, trusted: tuple[str, ...], verify: bool, bundle: str | None
) -> PoolManager:
    """`process` and `bundle` only tell the entries apart: `ssl` reads the bundle by itself."""
    context = ssl.create_default_context()
    if not verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        for certificates in trusted:
            context.load_verify_locations(cadata=certificates)
        settings: dict[str, Any] = {"maxsize": _CONNECTIONS, "ssl_context": context}
        settings["cert_reqs"] = context.verify_mode
        if proxy is None:
            return PoolManager(**settings)
        parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        return ProxyManager(
            f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}",
            proxy_headers=_basic_auth(parts.username, parts.password, "proxy_basic_auth"),
            proxy_ssl_context=context,
            **settings,
        )
    except (ssl.SSLError, HTTPError) as error:
        raise OptionError(f"The proxy or the certificates cannot be used: {error}") from error


def _is_same_site(first: SplitResult, then: SplitResult) -> bool:
    same_host = (first.hostname, first.port) == (then.hostname, then.port)
    return same_host and then.scheme in (first.scheme, "https")


def _basic_auth(user: str | None, password: str | None, header: str) -> dict[str, str]:
    if user is None:
        return {}
    secret: dict[str, Any] = {header: f"{unquote(user)}:{unquote(password or '')}"}
    return urllib3.make_headers(**secret)


def _release(answer: BaseHTTPResponse) -> None:
    """Keep the connection for the next request, unless much of the body is still to come."""
    if answer.length_remaining is not None and answer.length_remaining <= _DRAINED_BYTES:
        answer.drain_conn()
    else:
        answer.close()
    answer.release_conn()
