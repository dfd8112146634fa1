"""How to reach a server: timeouts, retries, proxies and certificates, in obstore's words.

The defaults give way to the environment, and the environment to `storage_options`.
"""

import os
import re
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

from zvnumba.errors import OptionError

CERTIFICATE_ADVICE = "If a private authority signed its certificate, name that in SSL_CERT_FILE."

_TIMEOUTS = {"timeout": timedelta(minutes=5), "connect_timeout": timedelta(seconds=10)}
_RETRY = {
    "max_retries": 8,
    "retry_timeout": timedelta(minutes=3),
    "backoff": {
        "init_backoff": timedelta(milliseconds=100),
        "max_backoff": timedelta(seconds=8),
        "base": 2,
    },
}
_CLOUD_VARIABLES = (
    "allow_http",
    "allow_invalid_certificates",
    "connect_timeout",
    "timeout",
    "proxy_url",
    "proxy_ca_certificate",
    "proxy_excludes",
    "user_agent",
)
_UNIT_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}


def client_options(given: Mapping[str, Any] | None, cloud: str | None = None) -> dict[str, Any]:
    """Return the options of the HTTP client. `cloud` is the prefix of its variables, as in AWS."""
    options: dict[str, Any] = dict(_TIMEOUTS)
    bundles = ["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"]
    if cloud:
        bundles.insert(0, f"{cloud}_CA_BUNDLE")
        for name in _CLOUD_VARIABLES:
            if value := os.environ.get(f"{cloud}_{name.upper()}"):
                options[name] = value
    variable = next((name for name in bundles if os.environ.get(name)), None)
    # Both clients read SSL_CERT_FILE by themselves.
    if variable and os.environ[variable] != os.environ.get("SSL_CERT_FILE"):
        options["root_certificate"] = _certificates(variable)
    return options | {name.lower(): value for name, value in (given or {}).items()}


def retry_config(given: Mapping[str, Any] | None) -> dict[str, Any]:
    return _RETRY | dict(given or {})


def without_queries(message: str) -> str:
    """Take the queries off the URLs in a message, since they may be signatures."""
    return re.sub(r"(/[^\s?]*)\?\S*", r"\1", message)


def is_set(value: object) -> bool:
    """Read a switch that may have come as text."""
    return str(value).lower() in ("1", "true", "on", "yes", "y")


def seconds(duration: timedelta | str) -> float:
    """Read a duration, which may be text such as `1m 30s`."""
    if isinstance(duration, timedelta):
        return duration.total_seconds()
    spans = re.findall(r"(\d+) *(ns|us|ms|[smhd])[a-z]*", str(duration))
    if not spans:
        raise OptionError(f"{duration!r} is not a duration such as 30s or 2m.")
    return sum(int(count) * _UNIT_SECONDS[unit] for count, unit in spans)


def _certificates(variable: str) -> str:
    """Return the certificates in the file or the folder that an environment variable names."""
    path = Path(os.environ[variable])
    try:
        files = [file for file in path.iterdir() if file.is_file()] if path.is_dir() else [path]
        text = "".join(file.read_text("latin-1") for file in files)
    except OSError as error:
        raise OptionError(
            f"{variable} names {path}, which cannot be read: {error.strerror}. Correct or unset it."
        ) from error
    found = re.findall("-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", text, re.DOTALL)
    if not found:
        raise OptionError(f"{variable} names {path}, which holds no PEM certificate.")
    return "\n".join(found)
