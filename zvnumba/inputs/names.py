"""Attribute names, which become folder names: keep them safe, and distinct on every system."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence

from zvnumba.errors import InputError
from zvnumba.format.schema import Schema

RENAMED = "renamed"
"""The provenance entry that maps stored names to the names they had in the input."""

_FORBIDDEN = re.compile(r'[/\\\x00-\x1f\x7f<>:"|?*]' if os.name == "nt" else r"[/\\\x00-\x1f\x7f]")
_ZARR_FILES = ("zarr.json", ".zarray", ".zattrs", ".zgroup")
_MAX_BYTES = 255


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def distinct(
    names: Sequence[str], reserved: Collection[str] = (), fold: Callable[[str], str] = _folded
) -> list[str]:
    """Give `_2`, `_3`, ... to each name that an earlier or a reserved one equals, case aside."""
    given = {fold(name) for name in names}
    taken = {fold(name) for name in reserved}
    result = []
    for name in names:
        candidate, number = name, 1
        while fold(candidate) in taken or (number > 1 and fold(candidate) in given):
            number += 1
            candidate = f"{name}_{number}"
        taken.add(fold(candidate))
        result.append(candidate)
    return result


def original_name(schema: Schema, name: str) -> str:
    """Return what the input called the stored attribute `name`."""
    return str(schema.provenance.get(RENAMED, {}).get(name, name))


def check_safe(name: str, owner: str, remedy: str = "Rename it.") -> None:
    """Refuse an attribute name of the input `owner` that cannot be a folder's."""
    if found := _FORBIDDEN.search(name):
        cause = f"it contains {found.group()!r}"
    elif not name.strip(". "):
        cause = "it is empty or only dots"
    elif name.startswith("__") or name.lower() in _ZARR_FILES:
        cause = "Zarr reserves it"
    elif len(name.encode(errors="replace")) > _MAX_BYTES:
        cause = f"it is longer than {_MAX_BYTES} bytes"
    else:
        return
    raise InputError(f"{owner}: the attribute name {name!r} is unsafe as a path: {cause}. {remedy}")
