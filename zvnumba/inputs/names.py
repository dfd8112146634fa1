"""Attribute names, which become folder names: make them safe, and distinct on every system."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence

from zvnumba.format.schema import SOURCE_COUNT, Schema

RENAMED = {
    "vertex": "renamed",
    "object": "renamed_of_objects",
    "group": "renamed_of_groups",
    "fragment": "renamed_of_fragments",
    "link": "renamed_of_links",
}
"""For each kind of attribute, the provenance entry that maps stored names to the input's."""

_FORBIDDEN = re.compile(r'[/\\\x00-\x1f\x7f<>:"|?*]' if os.name == "nt" else r"[/\\\x00-\x1f\x7f]")
_ZARR_FILES = ("zarr.json", ".zarray", ".zattrs", ".zgroup")
_MAX_BYTES = 255
_CUT_BYTES = 240
"""Leaves room for a number that sets the name apart."""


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


def stored_names(names: Collection[str], reserved: Collection[str] = ()) -> dict[str, str]:
    """Return, in order, the input's name for each stored name. A safe name has the first claim."""
    ordered = sorted(names, key=lambda name: _safe(name) != name)
    stored = dict(zip(ordered, distinct([*map(_safe, ordered)], reserved), strict=True))
    return {stored[name]: name for name in names}


def renamings(sources: Mapping[str, str], kind: str, note: Callable[[str], None]) -> dict[str, str]:
    """Return those of the `stored_names` that differ from the input's, and tell the user."""
    renamed = {name: own for name, own in sources.items() if name != own}
    for name, own in renamed.items():
        reason = "only case sets it apart"
        if own == SOURCE_COUNT:
            reason = "coarse levels use it"
        elif _safe(own) != own:
            reason = "it is unsafe as a path"
        what = "attribute" if kind == "vertex" else f"{kind} attribute"
        note(f"The {what} {own!r} is stored as {name!r}: {reason}.")
    return renamed


def original_name(schema: Schema, name: str, kind: str = "vertex") -> str:
    """Return what the input called the stored attribute `name`."""
    return str(schema.provenance.get(RENAMED[kind], {}).get(name, name))


def _safe(name: str) -> str:
    """Return `name` if it can be a folder's in a Zarr store, or else a name like it."""
    safe = _FORBIDDEN.sub("_", name)
    if safe != name or safe.startswith("__"):  # Zarr reserves the latter.
        safe = safe.strip("._")
    if safe.lower() in _ZARR_FILES:
        safe = safe.replace(".", "_")
    encoded = safe.encode(errors="replace")
    if len(encoded) > _MAX_BYTES:
        safe = encoded[:_CUT_BYTES].decode(errors="ignore")
    return safe if safe.strip(". ") else "unnamed"
