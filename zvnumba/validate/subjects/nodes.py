"""The JSON nodes of a store as they are, trusting nothing. Each is fetched once."""

import json
from dataclasses import dataclass
from typing import Any

from zvnumba.errors import StoreError
from zvnumba.store.backends.backend import Backend
from zvnumba.validate.values import mapping

_DEEPEST = 100


@dataclass(frozen=True)
class Document:
    """One JSON file. `problem` says why it is of no use, and is None if it is."""

    exists: bool
    content: dict[str, Any]
    problem: str | None


@dataclass(frozen=True)
class Node:
    """A path in the store, with its `zarr.json` and its attributes."""

    key: str
    document: Document
    attributes: dict[str, Any]

    @property
    def type(self) -> str | None:
        """`group`, `array`, or None if there is no usable Zarr v3 node here."""
        content = self.document.content
        known = content.get("node_type") in ("group", "array") and content.get("zarr_format") == 3
        return content["node_type"] if known else None

    @property
    def state(self) -> str:
        """Say what is at this path."""
        file = f"{self.key}/zarr.json".lstrip("/")
        if self.type:
            return f"{file} declares {'an array' if self.type == 'array' else 'a group'}"
        return f"{file} {self.document.problem or 'declares no Zarr v3 group or array'}"


class Nodes:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._documents: dict[str, Document] = {}
        self._children: dict[str, list[str]] = {}

    def document(self, key: str) -> Document:
        if key not in self._documents:
            self._documents[key] = self._load(key.lstrip("/"))
        return self._documents[key]

    def node(self, key: str) -> Node:
        document = self.document(f"{key}/zarr.json")
        return Node(key, document, mapping(document.content.get("attributes")))

    def children(self, key: str) -> list[str]:
        """Return the names below `key` that may be nodes. None are found without listing."""
        if key not in self._children:
            names = self.backend.children(key) if self.backend.can_list else []
            self._children[key] = [n for n in names if n != "zarr.json" and not n.startswith(".")]
        return self._children[key]

    def exists(self, key: str) -> bool:
        """True for a node, however damaged, and for a bare folder with something in it."""
        return self.node(key).document.exists or bool(self.children(key))

    def _load(self, key: str) -> Document:
        try:
            data = self.backend.get(key)
        except StoreError as error:
            return Document(True, {}, f"cannot be read: {error}")
        if data is None:
            return Document(False, {}, "not found")
        try:
            content = json.loads(data)
        except (ValueError, RecursionError) as error:
            return Document(True, {}, f"is not valid JSON: {error}")
        if not isinstance(content, dict):
            return Document(True, {}, "does not hold a JSON object")
        if _too_deep(content):
            return Document(True, {}, f"is nested more than {_DEEPEST} deep")
        return Document(True, content, None)


def _too_deep(content: dict[str, Any]) -> bool:
    layer: list[Any] = [content]
    for _ in range(_DEEPEST):
        members = (item.values() if isinstance(item, dict) else item for item in layer)
        layer = [member for group in members for member in group if isinstance(member, dict | list)]
        if not layer:
            return False
    return True
