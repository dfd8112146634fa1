"""Configure obstore's client for a bucket, and put its failures into words that help."""

import os
import pickle
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from zvnumba.errors import require
from zvnumba.store.backends import network

VARIABLE_PREFIXES = {
    "s3": "AWS",
    "s3a": "AWS",
    "gs": "GOOGLE",
    "az": "AZURE",
    "azure": "AZURE",
    "abfs": "AZURE",
    "abfss": "AZURE",
    "adl": "AZURE",
}
"""The schemes of buckets, and how the names of their environment variables begin."""

_ANONYMOUS = "anonymous@"
_AMAZON = "https://s3.amazonaws.com"
_NO_CREDENTIALS = (
    "No credentials were found in the environment or in storage_options. For a public bucket, put "
    "anonymous@ before its name, as in s3://anonymous@bucket/key."
)
_ADVICE = {
    "/latest/api/token": _NO_CREDENTIALS,
    "/computeMetadata/": _NO_CREDENTIALS,
    "/metadata/identity/": _NO_CREDENTIALS,
    "incorrectly configured region": "Set AWS_REGION to the bucket's region.",
    "AuthorizationHeaderMalformed": "Set AWS_REGION to the bucket's region.",
    "InvalidCertificate": network.CERTIFICATE_ADVICE,
    "empty path segment": "A name cannot have // in it: correct it, or rename that object.",
}
"""What to do, by a phrase in obstore's account of a failure."""


def connect(scheme: str, host: str, storage_options: Mapping[str, Any] | None) -> Any:
    """Return the obstore store of a bucket. `storage_options` are keywords of its `from_url`."""
    options, cloud = dict(storage_options or {}), VARIABLE_PREFIXES[scheme]
    client = network.client_options(options.pop("client_options", None), cloud)
    retry = network.retry_config(options.pop("retry_config", None))
    given = {name.lower(): value for name, value in (options.get("config", {}) | options).items()}
    variables = {k.lower(): v for k, v in os.environ.items() if k.startswith(f"{cloud}_")}
    endpoints = [str(value) for name, value in (variables | given).items() if "endpoint" in name]
    if any(endpoint.startswith("http:") for endpoint in endpoints):
        client.setdefault("allow_http", True)  # obstore refuses what the user chose, unless told.
    # In abfs://, what stands before the @ is the container.
    if host.startswith(_ANONYMOUS) and not scheme.startswith("abfs"):
        host = host.removeprefix(_ANONYMOUS)
        if not any(name.endswith("skip_signature") for name in given):
            options["skip_signature"] = True
        if cloud == "AWS" and not endpoints and not any(name.endswith("region") for name in given):
            options |= _region_of(host, client, retry)
    stores = require("obstore.store", "cloud", "A URL")
    return stores.from_url(
        f"{scheme}://{host}", client_options=client, retry_config=retry, **options
    )


def restore(pickled: bytes) -> Any:
    """Return a pickled store. The tasks of a process share one, and with it its connections."""
    settings = [
        (k, v) for k, v in os.environ.items() if k.startswith(("AWS_", "GOOGLE_", "AZURE_"))
    ]
    return _restored(pickled, os.getpid(), tuple(settings))


@lru_cache(maxsize=16)
def _restored(pickled: bytes, process: int, environment: tuple[tuple[str, str], ...]) -> Any:
    return pickle.loads(pickled)


def explain(error: Exception) -> str:
    """Return the part of obstore's message that is meant for people, and any advice."""
    text = " ".join(str(error).partition("\n\nDebug source")[0].split())
    advice = next((advice for sign, advice in _ADVICE.items() if sign in str(error)), None)
    text = network.without_queries(text)
    return f"{text.rstrip('.: ')}. {advice}" if advice else text


def _region_of(bucket: str, client: dict[str, Any], retry: dict[str, Any]) -> dict[str, str]:
    """Ask Amazon where a public bucket is. Even a refusal or a redirect says so."""
    require("urllib3", "cloud", "A URL")
    from zvnumba.store.backends.web_client import RequestFailed, WebClient

    try:
        region = WebClient(client, retry).get(
            f"{_AMAZON}/{bucket}?max-keys=0",
            None,
            lambda answer: answer.headers.get("x-amz-bucket-region"),
        )
    except RequestFailed as error:
        raise OSError(f"its region cannot be found: {error}") from error
    return {"region": region} if region else {}
