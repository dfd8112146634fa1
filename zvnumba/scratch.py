"""The one container and the one checksum of all that a job keeps in scratch. No pickles.

A value is an array, a JSON scalar, a list, a tuple, a dictionary with text keys, or a `storable`
dataclass of values. It is kept as a JSON description followed by the bytes of its arrays.
"""

import json
import struct
from collections.abc import Sequence
from dataclasses import fields
from math import prod
from typing import Any, TypeVar

import numpy as np

from zvkernels.records import checksums

T = TypeVar("T")

_KINDS: dict[str, Any] = {}
_FIELDS: dict[type, list[str]] = {}
_SEAL = struct.Struct("<qq")  # The length of the packed value, and its checksum.
SEAL_BYTES = _SEAL.size


def storable(kind: type[T]) -> type[T]:
    """Let the instances of a dataclass be packed."""
    if _KINDS.setdefault(kind.__name__, kind) is not kind:
        raise TypeError(f"two storable classes are called {kind.__name__}")
    _FIELDS[kind] = [field.name for field in fields(_KINDS[kind.__name__])]
    return kind


def pack(value: object) -> list[np.ndarray]:
    """Return flat uint8 arrays that hold `value` when joined; their total is a multiple of 8."""
    parts: list[np.ndarray] = []
    head = json.dumps(_describe(value, parts)).encode()
    head += b" " * (-len(head) % 8)
    return [np.frombuffer(len(head).to_bytes(8, "little") + head, np.uint8), *parts]


def unpack(data: np.ndarray) -> Any:
    """Return the value in the uint8 array `data`. Its arrays are views of `data`."""
    at = 8 + int.from_bytes(data[:8].tobytes(), "little")
    return _Unpacker(data, at).build(json.loads(data[8:at].tobytes()))


# Neither of these is a closure. One that calls itself is a reference cycle, which would keep the
# arrays in memory until the garbage collector came by.


def _describe(value: object, parts: list[np.ndarray]) -> object:
    """Return `value` as JSON, having added the bytes of its arrays to `parts`."""
    if isinstance(value, np.ndarray):
        parts.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        if value.nbytes % 8:
            parts.append(np.zeros(-value.nbytes % 8, np.uint8))
        return "array", value.dtype.str, value.shape
    if (names := _FIELDS.get(type(value))) is not None:
        return type(value).__name__, *(_describe(getattr(value, name), parts) for name in names)
    if isinstance(value, dict):
        return "dict", {key: _describe(item, parts) for key, item in value.items()}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return kind, *(_describe(item, parts) for item in value)
    return value.item() if isinstance(value, np.generic) else value


class _Unpacker:
    def __init__(self, data: np.ndarray, at: int) -> None:
        self._data, self._at = data, at

    def build(self, description: Any) -> Any:
        if not isinstance(description, list):
            return description
        kind, *rest = description
        if kind == "array":
            dtype, shape = np.dtype(rest[0]), rest[1]
            start, size = self._at, prod(shape) * dtype.itemsize
            self._at += size + -size % 8
            return self._data[start : start + size].view(dtype).reshape(shape)
        if kind == "dict":
            return {key: self.build(item) for key, item in rest[0].items()}
        items = [self.build(item) for item in rest]
        if kind == "list":
            return items
        return tuple(items) if kind == "tuple" else _KINDS[kind](*items)


def concatenate(values: Sequence[T]) -> T:
    """Join values of one form, row after row in each of their arrays.

    Scalars must agree. A class whose values may differ in form has a method `in_one_form`.
    """
    first: Any = values[0]
    if len(values) == 1 or first is None or isinstance(first, int):
        return values[0]
    others: Sequence[Any] = values
    joined: Any
    if isinstance(first, np.ndarray):
        joined = np.concatenate(others)
    elif isinstance(first, dict):
        joined = {key: concatenate([value[key] for value in others]) for key in first}
    elif isinstance(first, list):
        joined = [concatenate(items) for items in zip(*others, strict=True)]
    else:
        names = _FIELDS[type(first)]
        others = first.in_one_form(others) if hasattr(first, "in_one_form") else others
        joined = type(first)(*(concatenate([getattr(v, name) for v in others]) for name in names))
    return joined


def checksum(data: np.ndarray) -> int:
    """Return the checksum of writable uint8 `data`. `zvkernels.records.checksums` does many."""
    return int(checksums(data, np.array([0, len(data)]))[0])


def seal(value: object) -> bytes:
    """Return `value` between two copies of its length and checksum, to be read from either end."""
    body = np.concatenate(pack(value))
    mark = _SEAL.pack(len(body), checksum(body))
    return mark + body.tobytes() + mark


def sealed_size(mark: bytes) -> int:
    """Return the size of the sealed value that begins or ends with the `SEAL_BYTES` of `mark`."""
    return max(_SEAL.unpack(mark)[0], 0) + 2 * SEAL_BYTES if len(mark) == SEAL_BYTES else 0


def unseal(data: bytes) -> Any | None:
    """Return the value that was sealed as `data`; None if that is torn or damaged."""
    body = np.frombuffer(data[SEAL_BYTES:-SEAL_BYTES], np.uint8).copy()
    mark = _SEAL.pack(len(body), checksum(body))
    return unpack(body) if len(body) and data[:SEAL_BYTES] == mark == data[-SEAL_BYTES:] else None
