"""A store in a bucket whose nodes and folders have been fetched beforehand, side by side.

Readers look at nodes one at a time, and a job that reads a whole store looks at hundreds, many of
them absent. Fetched by depth, they all take a few round trips.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from zvnumba.errors import StoreError
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend, Listing
from zvnumba.store.backends.read_only import ReadOnly
from zvnumba.store.zarr_v3 import nodes

_CONTAINERS = ("links", "_attributes")
"""How the names of a level's folders end that hold nodes and no cells."""
_MOST_CHILDREN = 256
_MOST_BYTES = 32 << 20


def with_outline(backend: Backend, level: int | None = None) -> Backend:
    """Return `backend` for reading, with its outline fetched if that saves time.

    With `level`, the others get only their own node.
    """
    return backend if backend.is_local or not backend.can_list else Outline(backend, level)


class Outline(ReadOnly):
    """Answers from what it has fetched. All else, and what could not be fetched, is asked anew."""

    is_local = False

    def __init__(self, store: Backend, level: int | None) -> None:
        self._store, self._level, self.url = store, level, store.url
        self._nodes: dict[str, bytes | None] = {}
        self._children: dict[str, list[str]] = {}
        self._visit("")

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker of a cluster needs few of the nodes.
        return _itself, (self._store,)

    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        if self._is_absent(key):
            return None
        if key in self._nodes and start == 0 and length is None:
            return self._nodes[key]
        return self._store.get(key, start, length)

    def size(self, key: str) -> int | None:
        if (node := self._nodes.get(key)) is not None:
            return len(node)
        return None if self._is_absent(key) else self._store.size(key)

    def children(self, prefix: str = "") -> list[str]:
        if prefix in self._children:
            return list(self._children[prefix])
        return [] if self._is_absent(prefix) else self._store.children(prefix)

    def walk(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        return self._store.walk(prefix)

    def listing(self, prefix: str = "") -> Listing:
        return self._store.listing(prefix)

    def _holder(self, key: str) -> Backend:
        return self._store

    def _is_absent(self, key: str) -> bool:
        """Say whether the listing of a folder above `key` shows that it is not there."""
        steps = [step for step in key.split("/") if step]
        listings = (self._children.get("/".join(steps[:depth])) for depth in range(len(steps)))
        return any(
            names is not None and step not in names
            for step, names in zip(steps, listings, strict=True)
        )

    def _visit(self, path: str) -> None:
        """Fetch the node `path` and, if it holds others, those too."""
        if not self._is_entered(path):
            self._fetch_node(path)
            return
        overlap.both(self._store, partial(self._fetch_node, path), partial(self._list, path))
        names = [name for name in self._children.get(path, ()) if name != nodes.NODE]
        below = [f"{path}/{name}" for name in names] if path else list(filter(str.isdecimal, names))
        overlap.gather(self._store, self._visit, below[:_MOST_CHILDREN])

    def _is_entered(self, path: str) -> bool:
        """Say whether `path` is the root, a level that is wanted, or a container in a level."""
        if "/" not in path:
            return not path or self._level is None or path == str(self._level)
        return path.count("/") == 1 and path.endswith(_CONTAINERS)

    def _fetch_node(self, path: str) -> None:
        key = nodes.join(path, nodes.NODE)
        with suppress(StoreError):
            node = self._store.get(key)
            # Each array of a large store lists all its chunks.
            if sum(map(len, filter(None, [node, *self._nodes.values()]))) <= _MOST_BYTES:
                self._nodes[key] = node

    def _list(self, path: str) -> None:
        with suppress(StoreError):
            self._children[path] = self._store.children(path)


def _itself(backend: Backend) -> Backend:
    return backend
