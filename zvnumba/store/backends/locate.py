"""Turn what a user calls a location into a backend. A local path imports no cloud library."""

import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from zvnumba.errors import OptionError, UnsupportedError, imported, require
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.clouds import VARIABLE_PREFIXES
from zvnumba.store.backends.local import LocalBackend

Location = Any
"""A path, a URL, a `Backend` or a zarr `Store`."""

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def open_backend(location: Location, storage_options: Mapping[str, Any] | None = None) -> Backend:
    """Return the backend rooted at `location`, which need not exist.

    `storage_options` are the keywords of `obstore.store.from_url`, and apply to URLs only.
    """
    if isinstance(location, Backend):
        return location
    if isinstance(location, str | os.PathLike):
        text = os.fsdecode(location)
        if not text:
            raise OptionError("A location cannot be empty: give a path or a URL.")
        if not is_url(text):
            return LocalBackend(os.path.expanduser(text))
        return _open_url(text, storage_options)
    if imported("zarr"):
        from zvnumba.store.backends.zarr_store import wrap

        if (backend := wrap(location)) is not None:
            return backend
    raise OptionError(f"Expected a path, a URL or a zarr store, not {type(location).__name__}.")


def _open_url(url: str, storage_options: Mapping[str, Any] | None) -> Backend:
    scheme, _, rest = url.partition("://")
    scheme = "gs" if scheme.lower() == "gcs" else scheme.lower()
    if scheme == "file":
        from urllib.request import url2pathname

        return LocalBackend(url2pathname(urlsplit(url).path))
    if scheme in ("http", "https"):
        require("urllib3", "cloud", "A URL")
        from zvnumba.store.backends.web import WebBackend

        try:
            return WebBackend(url, storage_options)
        except ValueError as error:
            raise OptionError(f"Cannot open {url.partition('?')[0]}: {error}") from error
    if scheme not in VARIABLE_PREFIXES:
        raise UnsupportedError(
            f"{url}: '{scheme}' is not a known scheme. Use s3, gs, az, http, https or file."
        )
    from zvnumba.store.backends.remote import RemoteBackend

    return RemoteBackend.from_url(f"{scheme}://{rest}", storage_options)


def split(
    location: Location, storage_options: Mapping[str, Any] | None = None
) -> tuple[Backend, str]:
    """Return the backend that holds one file or folder, and its key there."""
    return open_backend(location, storage_options).parent()
