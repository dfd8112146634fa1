"""Tell from a store's own metadata whether it has a node.

Hosts that keep their listing private answer 403 for a missing key, and so cannot be asked.
"""

import json
from collections.abc import Callable
from typing import Any

from zvnumba.errors import StoreError
from zvnumba.format.fields import Fields
from zvnumba.format.generations import DIALECTS, parse_root
from zvnumba.format.links import parse_signed
from zvnumba.format.metadata import CONTENTS, OWN_KEY, Level, Root
from zvnumba.format.schema import LINKED_GEOMETRIES

Read = Callable[[str], bytes | None]

_NODE = "zarr.json"
_ZARR_V2_FILES = (".zattrs", ".zgroup", ".zarray", ".zmetadata")


def may_be_absent(read: Read, key: str) -> bool:
    """Say whether `key` is metadata that the store does not claim to have.

    `read` fetches the store's keys. Data, the root and whatever is in doubt must be there.
    """
    *path, file = key.split("/")
    if file in _ZARR_V2_FILES:
        return True
    if file != _NODE or not path:
        return False
    try:
        return not _is_declared(read, path)
    except (StoreError, ValueError, KeyError, TypeError, RecursionError):
        return False


def _attributes(read: Read, path: list[str]) -> Any:
    data = read("/".join([*path, _NODE]))
    return None if data is None else json.loads(data)["attributes"]


def _is_declared(read: Read, path: list[str]) -> bool:
    root = parse_root(_attributes(read, []))
    dialect = DIALECTS[root.generation]
    levels = dialect.declared_levels(root)
    if len(path) == 1 or not path[0].isdecimal():
        return path[0] in levels
    attributes = _attributes(read, path[:1])
    if attributes is None:
        return False
    level = dialect.parse_level(root, int(path[0]), attributes)
    family, below = path[1], path[2:]
    if family not in level.arrays_present:
        return False
    if not below:
        return True
    if family == "links" and len(below) == 1:
        return _has_links(root, level, parse_signed(below[0]), levels)
    if family == "links" and (attributes := _attributes(read, path[:3])) is not None:
        block = Fields(dialect.unwrap(attributes)[0], "links")
        return below[1] in block.child(OWN_KEY, {}).child(CONTENTS, {}).texts("links", ())
    recorded = Fields(level.own, OWN_KEY).child(CONTENTS, {})
    return family not in recorded or below[0] in recorded.texts(family)


def _has_links(root: Root, level: Level, delta: int, levels: list[str]) -> bool:
    if delta == 0:
        return root.geometry in LINKED_GEOMETRIES
    kinds = ("implicit", "explicit") if delta > 0 else ("explicit",)
    depth = root.cross_level_depth or 0
    return (
        CONTENTS in level.own  # Other writers name a kind of storage whether they use it or not.
        and root.cross_level_storage in kinds
        and (depth < 0 or abs(delta) <= depth)
        and str(level.index + delta) in levels
    )
