"""Turn what a user calls a location into a backend. A local path imports no cloud library."""

import os
import re
import sys
from collections.abc import Mapping
from typing import Any

from zvnumba.errors import OptionError
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.local import LocalBackend

Location = Any
"""A path, a URL, a `Backend` or a zarr `Store`."""

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def open_backend(location: Location, storage_options: Mapping[str, Any] | None = None) -> Backend:
    """Return the backend rooted at `location`, which need not exist.

    `storage_options` go to obstore and apply to URLs only.
    """
    if isinstance(location, Backend):
        return location
    if isinstance(location, str | os.PathLike):
        text = os.fsdecode(location)
        if not text:
            raise OptionError("A location cannot be empty: give a path or a URL.")
        if not is_url(text):
            return LocalBackend(os.path.expanduser(text))
        if text.startswith("file://"):
            from urllib.parse import urlsplit
            from urllib.request import url2pathname

            return LocalBackend(url2pathname(urlsplit(text).path))
        from zvnumba.store.backends.remote import RemoteBackend

        return RemoteBackend.from_url(text, storage_options)
    if "zarr" in sys.modules:
        from zvnumba.store.backends.zarr_store import wrap

        if (backend := wrap(location)) is not None:
            return backend
    raise OptionError(f"Expected a path, a URL or a zarr store, not {type(location).__name__}.")


def split(
    location: Location, storage_options: Mapping[str, Any] | None = None
) -> tuple[Backend, str]:
    """Return the backend that holds one file or folder, and its key there."""
    return open_backend(location, storage_options).parent()
