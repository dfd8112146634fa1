"""Write one file so that it appears whole or not at all."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from zvnumba.errors import OptionError, StoreError
from zvnumba.store.backends.locate import split


@contextmanager
def new_file(
    target: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None
) -> Iterator[Path]:
    """Yield a temporary local path; what is written there becomes `target` on success."""
    backend, name = split(target, storage_options)
    folder = Path(backend.url) if backend.is_local else None

    def check() -> None:
        if folder and (folder / name).is_dir():
            raise OptionError(f"{target} is a folder; name a file to write.")
        if not overwrite and backend.size(name) is not None:
            raise StoreError(f"{target} exists. Pass --overwrite to replace it.")

    check()
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".zvnumba-", suffix=".partial", dir=folder) as scratch:
        path = Path(scratch, name)
        yield path
        check()
        if folder:
            if backend.size(name) is not None:  # A power cut must not lose both.
                backend.child(Path(scratch).name).flush()
            os.replace(path, folder / name)
        else:
            with path.open("rb") as file:
                backend.put_file(name, file)
