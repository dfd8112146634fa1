"""List and remove the S3 keys that obstore cannot name, through botocore.

S3 allows any text as a key. obstore drops the last slash of a folder marker (`dir/`), and gives up
a whole listing over one key with `//`, `.` or `..` in it. Other tools leave both kinds in buckets.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from zvnumba.errors import require
from zvnumba.store.backends import network

_ODD = re.compile(r"(^|/)\.{0,2}(/|$)|[\x00-\x1f\x7f]")


def is_odd(name: str) -> bool:
    """Say whether obstore cannot name this key."""
    return _ODD.search(name) is not None


class LiteralS3:
    """The bucket of an obstore `S3Store`, with its settings. Failures are raised as `OSError`."""

    def __init__(self, store: Any) -> None:
        purpose = "A bucket with folder markers or with // in a key"
        session = require("botocore.session", "cloud", purpose).Session()
        from botocore import UNSIGNED
        from botocore.config import Config

        aws = {k[4:].lower(): v for k, v in os.environ.items() if k.startswith("AWS_")}
        settings, client = aws | store.config, store.client_options or {}
        if store.credential_provider is not None:
            settings |= store.credential_provider()
        self._bucket = {"Bucket": settings["bucket"]}
        self._prefix = f"{store.prefix}/" if store.prefix else ""
        if settings.get("request_payer", "false").lower() != "false":
            self._bucket["RequestPayer"] = "requester"
        endpoint = store.config.get("endpoint") or _first(
            aws, "endpoint_url_s3", "endpoint_url", "endpoint"
        )
        hosted = network.is_set(settings.get("virtual_hosted_style_request"))
        if endpoint and hosted:  # obstore's endpoint has the bucket in it already.
            endpoint = endpoint.replace(f"//{settings['bucket']}.", "//", 1)
        proxy = client.get("proxy_url")
        self._client = session.create_client(
            "s3",
            endpoint_url=endpoint,
            region_name=_first(settings, "region", "default_region") or "us-east-1",
            aws_access_key_id=settings.get("access_key_id"),
            aws_secret_access_key=settings.get("secret_access_key"),
            aws_session_token=_first(settings, "token", "session_token"),
            verify=False if network.is_set(client.get("allow_invalid_certificates")) else None,
            config=Config(
                signature_version=UNSIGNED
                if network.is_set(settings.get("skip_signature"))
                else None,
                s3={"addressing_style": "virtual" if hosted else "path"},
                proxies={"http": proxy, "https": proxy} if proxy else None,
            ),
        )

    def list(self, folder: str) -> dict[str, int]:
        """Return the size of each key below `folder`, by its name as it is stored."""
        prefix = f"{self._prefix}{folder}/" if folder else self._prefix
        with _as_os_error():
            pages = self._client.get_paginator("list_objects_v2")
            return {
                entry["Key"].removeprefix(self._prefix): entry["Size"]
                for page in pages.paginate(**self._bucket, Prefix=prefix)
                for entry in page.get("Contents", ())
            }

    def remove(self, name: str) -> None:
        with _as_os_error():
            self._client.delete_object(**self._bucket, Key=self._prefix + name)


def _first(settings: dict[str, Any], *names: str) -> Any:
    return next((settings[name] for name in names if settings.get(name)), None)


@contextmanager
def _as_os_error() -> Iterator[None]:
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        yield
    except (BotoCoreError, ClientError) as error:
        raise OSError(str(error)) from error
