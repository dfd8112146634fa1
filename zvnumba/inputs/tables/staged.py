"""Decoded rows kept in scratch, for inputs that are costly to decode or cannot be entered midway.

A file holds fixed-size records, then their words as JSON, a JSON summary, and the summary's
length. The summary has a checksum of the rest, which a resumed job verifies first.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import google_crc32c
import numpy as np

from zvnumba.buffers import reuse
from zvnumba.errors import StoreError, ZVError
from zvnumba.inputs.tables.records import BLOCK_BYTES, MIN_BLOCK_ROWS, Place, RecordPart, strided
from zvnumba.inputs.tables.table import Block
from zvnumba.inputs.tables.values import Profile, Text, Values, merged, profile_of, renumbered
from zvnumba.store.backends.backend import Backend, Bytes

_CHECKED_BYTES = 1 << 23
_FEW_WORDS = 1 << 14
"""Bytes of words that cost little to load with every read."""


class Staged(RecordPart):
    """Rows in one scratch file. `facts` are whatever JSON the reader kept with them."""

    def __init__(self, scratch: Backend, key: str, summary: dict[str, Any]) -> None:
        self.facts = summary["facts"]
        self.outlines: dict[str, Profile] = {}
        """The profile of each column, less its words."""
        self._spelled: dict[str, tuple[int, int]] = {}
        for name, (code, shape, gaps, span, words) in summary["columns"].items():
            dtype = None if words else np.dtype(code)
            self.outlines[name] = Profile(dtype, tuple(shape), gaps, span and tuple(span))
            if words:
                self._spelled[name] = words
        places = _places(summary["columns"])
        self._words_at = summary["rows"] * next(iter(places.values())).stride
        super().__init__(scratch, key, key, summary["rows"], places)
        self.cheap &= sum(size for _, size in self._spelled.values()) <= _FEW_WORDS

    def profile(self, name: str) -> Profile:
        outline = self.outlines[name]
        return replace(outline, words=self._words(name)) if name in self._spelled else outline

    def values(self, name: str, view: np.ndarray) -> Values:
        if name in self._spelled:
            return Text(view, self._words(name))
        return np.ma.array(view["value"], mask=view["absent"]) if view.dtype.names else view

    def cut_short(self) -> ZVError:
        return StoreError(
            f"The scratch file {self.backend.url}/{self.key} is lost or short. "
            "Run the command again to rebuild it."
        )

    def _words(self, name: str) -> list[str]:
        first, size = self._spelled[name]
        raw = np.empty(size, np.uint8)
        self.load(raw, self._words_at + first)
        return list(json.loads(raw.tobytes()))


def _places(columns: dict[str, Any]) -> dict[str, Place]:
    """Lay out the columns of a summary. A number that may be absent has a flag beside it."""
    fields, size = {}, 0
    for name, (code, shape, gaps, _, words) in columns.items():
        dtype = np.dtype((code, tuple(shape)))
        if gaps and not words:
            dtype = np.dtype([("value", dtype), ("absent", bool, tuple(shape))])
        fields[name] = dtype, size
        size += dtype.itemsize
    return {name: Place(dtype, first, size) for name, (dtype, first) in fields.items()}


def folder(*identity: object) -> str:
    """Return a scratch prefix that changes with anything in `identity`."""
    return "rows-" + hashlib.sha256(repr(identity).encode()).hexdigest()[:24]


def stage(scratch: Backend, key: str, block: Block, facts: Any = None) -> Staged:
    """Write `block` under `key`."""
    arrays, columns, spelling = {}, {}, bytearray()
    for name, values in block.items():
        profile, words = profile_of(values), None
        if isinstance(values, Text):
            codes = renumbered(values.codes, len(values.words))[1]
            values = codes.astype(np.min_scalar_type(-len(profile.words) - 1))
            spelled = json.dumps(profile.words).encode()
            words = len(spelling), len(spelled)
            spelling += spelled
        arrays[name], code = values, values.dtype.newbyteorder("<").str
        columns[name] = code, profile.shape, profile.gaps, profile.span, words
    places, rows = _places(columns), len(next(iter(block.values())))
    stride = next(iter(places.values())).stride
    size = rows * stride + len(spelling)
    summary = {"rows": rows, "size": size, "crc": 0, "facts": facts, "columns": columns}

    def content() -> Iterator[Bytes]:
        for piece in chain[Bytes](_records(arrays, places, rows, stride), [bytes(spelling)]):
            summary["crc"] = google_crc32c.extend(summary["crc"], piece)
            yield piece
        text = json.dumps(summary).encode()
        yield text + len(text).to_bytes(8, "little")

    scratch.put_parts(key, content())
    return Staged(scratch, key, summary)


def _records(
    arrays: dict[str, np.ndarray], places: dict[str, Place], rows: int, stride: int
) -> Iterator[np.ndarray]:
    step = max(BLOCK_BYTES // 2 // stride, MIN_BLOCK_ROWS)
    for first in range(0, rows, step):
        count = min(step, rows - first)
        memory = reuse("staged", count * stride, np.uint8)
        for name, array in arrays.items():
            view, values = strided(memory, count, places[name]), array[first : first + step]
            if view.dtype.names:
                view["absent"], view = np.ma.getmaskarray(values), view["value"]
            view[...] = values
        yield memory


def restage(scratch: Backend, key: str) -> Staged | None:
    """Return what an earlier run staged under `key`, if it is still there and sound."""
    size = scratch.size(key) or 0
    length = int.from_bytes(scratch.get(key, size - 8) or b"", "little") if size > 8 else 0
    if not 0 < length <= size - 8:
        return None
    try:
        summary = json.loads(scratch.get(key, size - 8 - length, length) or b"")
    except ValueError:
        return None
    body, check = size - 8 - length, 0
    if not isinstance(summary, dict) or summary.get("size") != body:
        return None
    for first in range(0, body, _CHECKED_BYTES):
        piece = scratch.get(key, first, min(_CHECKED_BYTES, body - first))
        check = google_crc32c.extend(check, piece or b"")
    return Staged(scratch, key, summary) if check == summary.get("crc") else None


def profiles_of(parts: Sequence[Staged], names: Sequence[str], name: str) -> dict[str, Profile]:
    """Merge the parts' profiles, holding the words of one part at a time."""
    filled = [part for part in parts if part.rows] or parts[:1]
    return {
        column: merged((part.profile(column) for part in filled), f"{name}: column {column!r}")
        for column in names
    }
