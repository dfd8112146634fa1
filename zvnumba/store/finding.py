"""Find the stores in a folder, below a bucket's prefix, or by a pattern."""

import json
import os
import re
from fnmatch import fnmatchcase
from functools import partial

from zvnumba.errors import StoreError
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.zarr_v3.nodes import NODE

_WILDCARD = re.compile(r"[*?\[]")
_WORK_FOLDER = ".zvnumba"


def find_stores(place: Backend) -> list[Backend]:
    """Return `place` if it is a store, else the stores below it or matching it, by name.

    Stores that are damaged or unfinished count, so that their faults come to light.
    """
    if not place.can_list:
        return [place]
    if found := _stores_in(place):
        return found
    pattern: list[str] = []
    while _WILDCARD.search(place.url) and not place.children():
        try:
            place, step = place.parent()
        except StoreError:  # The name of a bucket is no pattern.
            return []
        pattern.insert(0, step)
    matches = _matches(pattern, place) if pattern else []
    return [store for found in overlap.gather(place, _stores_in, matches) for store in found]


def _stores_in(place: Backend) -> list[Backend]:
    try:
        root = place.get(NODE)
        node = {} if root is None else json.loads(root)
        if "zarr_vectors" in (node.get("attributes") or {}):
            return [place]
    except (StoreError, ValueError, AttributeError, TypeError):
        return [place]
    if node.get("node_type") == "array":
        return []
    names = place.children()
    if _WORK_FOLDER in names or (names and place.url.endswith(".zarrvectors")):
        return [place]
    below = overlap.gather(place, _stores_in, _visible(place, names))
    return [store for found in below for store in found]


def _matches(pattern: list[str], place: Backend) -> list[Backend]:
    if not pattern:
        return [place]
    step, rest = pattern[0], pattern[1:]
    if step == "**":
        # What a store holds is no other store.
        below = [] if place.size(NODE) is not None else _visible(place, place.children())
        found = [_matches(rest, place), *overlap.gather(place, partial(_matches, pattern), below)]
    elif _WILDCARD.search(step):
        names = [name for name in place.children() if fnmatchcase(name, step)]
        found = overlap.gather(place, partial(_matches, rest), _visible(place, names))
    else:
        found = [_matches(rest, place.child(step))]
    return sorted((match for matches in found for match in matches), key=lambda match: match.url)


def _visible(place: Backend, names: list[str]) -> list[Backend]:
    """Return the children that are not hidden, nor links that lead back to a folder above."""
    children = [place.child(name) for name in names if not name.startswith(".")]
    return [child for child in children if not (child.is_local and _leads_back(child.url))]


def _leads_back(path: str) -> bool:
    if not os.path.islink(path):
        return False
    target = os.path.realpath(path)
    while (folder := os.path.dirname(path)) != path:
        if os.path.realpath(folder) == target:
            return True
        path = folder
    return False
