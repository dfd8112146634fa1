"""The `zarr.json` of groups and arrays: reading it, and writing it."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.overlap import Writes

NODE = "zarr.json"


def join(*parts: object) -> str:
    return "/".join(str(part) for part in parts if part != "")


def place(backend: Backend, path: str = "") -> str:
    """Name a node in a message."""
    return f"{backend.url}: {path}" if path else backend.url


def read_node(backend: Backend, path: str = "") -> dict[str, Any] | None:
    """Return the JSON of the node at `path`, of which only `attributes` is checked.

    None if there is no such node; `StoreError` if it is not a JSON object.
    """
    key = join(path, NODE)
    data = backend.get(key)
    if data is None:
        return None
    try:
        node = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise StoreError(f"{place(backend, key)} is not valid JSON: {error}") from error
    if isinstance(node, dict) and node.get("attributes") is None:
        node["attributes"] = {}
    if not isinstance(node, dict) or not isinstance(node["attributes"], dict):
        raise StoreError(f"{place(backend, key)} is not a JSON object with attributes")
    return node


def _native(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be written as JSON")


def encode(node: dict[str, Any]) -> bytes:
    return json.dumps(node, default=_native, sort_keys=True).encode()


def write_node(
    backend: Backend | Writes, path: str, node: dict[str, Any], *, atomic: bool = True
) -> None:
    backend.put(join(path, NODE), encode(node), atomic=atomic)


def group_node(attributes: dict[str, Any] | None = None) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}


def array_node(
    shape: Sequence[int],
    chunk_shape: Sequence[int],
    data_type: Any,
    fill_value: Any,
    codecs: list[dict[str, Any]],
    attributes: dict[str, Any] | None = None,
) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk_shape)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill_value,
        "codecs": codecs,
        "attributes": attributes or {},
        "storage_transformers": [],
    }
