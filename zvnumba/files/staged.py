"""Decoded rows kept in scratch, for inputs that are costly to decode or cannot be entered midway.

A file holds its columns end to end, then their words as JSON, a JSON summary, and the summary's
length. It is written whole or not at all, so a resumed job can take it as it is.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from zvnumba.buffers import carve
from zvnumba.errors import StoreError
from zvnumba.files.table import Block, Part
from zvnumba.files.values import Profile, Text, merged, profile_of
from zvnumba.store.backend import Backend, Bytes

_FEW_WORDS = 1 << 14
"""Bytes of words that cost little to load with every read."""

Extent = tuple[int, int]
"""A first byte and a length."""


@dataclass(frozen=True)
class _Entry:
    profile: Profile
    dtype: np.dtype[Any]
    start: int
    mask: int | None
    words: Extent | None


class Staged(Part):
    """Rows in one scratch file. `facts` are whatever JSON the reader kept with them."""

    def __init__(self, scratch: Backend, key: str, summary: dict[str, Any]) -> None:
        self._scratch, self.key = scratch, key
        self.rows = summary["rows"]
        self.facts = summary["facts"]
        self._entries = {}
        for name, (code, shape, gaps, span, start, mask, words) in summary["columns"].items():
            dtype = np.dtype(code)
            profile = Profile(None if words else dtype, tuple(shape), gaps, span and tuple(span))
            self._entries[name] = _Entry(profile, dtype, start, mask, words)
        spelling = sum(entry.words[1] for entry in self._entries.values() if entry.words)
        self.cheap = scratch.is_local and spelling <= _FEW_WORDS

    def outline(self, name: str) -> Profile:
        """Return the profile of a column, less its words."""
        return self._entries[name].profile

    def profile(self, name: str) -> Profile:
        entry = self._entries[name]
        return (
            replace(entry.profile, words=self._words(entry.words)) if entry.words else entry.profile
        )

    def read(self, start: int, stop: int, names: Sequence[str]) -> Iterator[Block]:
        entries = [self._entries[name] for name in names]
        steps = [e.dtype.itemsize * prod(e.profile.shape) for e in entries]
        memory, places = carve("staged", [step * (stop - start) for step in steps])
        block: Block = {}
        for name, entry, step, place in zip(names, entries, steps, places, strict=True):
            raw = memory[place : place + step * (stop - start)]
            self._fill(raw, entry.start + step * start)
            values = raw.view(entry.dtype).reshape(stop - start, *entry.profile.shape)
            if entry.mask is not None:
                mask = np.empty(values.size, np.uint8)
                self._fill(mask, entry.mask + step // entry.dtype.itemsize * start)
                values = np.ma.array(values, mask=mask.view(bool).reshape(values.shape))
            block[name] = Text(values, self._words(entry.words)) if entry.words else values
        yield block

    def _words(self, extent: Extent) -> list[str]:
        raw = np.empty(extent[1], np.uint8)
        self._fill(raw, extent[0])
        return list(json.loads(raw.tobytes()))

    def _fill(self, out: np.ndarray, start: int) -> None:
        if len(out) and self._scratch.read_into(self.key, start, out) != len(out):
            raise StoreError(
                f"The scratch file {self._scratch.url}/{self.key} is lost or short. "
                "Run the command again to rebuild it."
            )


def folder(*identity: object) -> str:
    """Return a scratch prefix that changes with anything in `identity`."""
    return "rows-" + hashlib.sha256(repr(identity).encode()).hexdigest()[:24]


def stage(scratch: Backend, key: str, block: Block, facts: Any = None) -> Staged:
    """Write `block` under `key`."""
    pieces: list[Bytes] = []
    size = 0

    def add(array: np.ndarray) -> Extent:
        nonlocal size
        pieces.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        size += array.nbytes
        return size - array.nbytes, array.nbytes

    columns = {}
    for name, values in block.items():
        profile, mask, words = profile_of(values), None, None
        if isinstance(values, Text):
            array, spelled = _without_unused(values, profile.words)
            words = add(np.frombuffer(json.dumps(spelled).encode(), np.uint8))
        else:
            array = np.ma.getdata(values).astype(profile.dtype, copy=False)
            mask = add(np.ma.getmaskarray(values))[0] if profile.gaps else None
        facets = array.dtype.str, profile.shape, profile.gaps, profile.span
        columns[name] = (*facets, add(array)[0], mask, words)
    rows = len(next(iter(block.values())))
    summary = json.dumps({"rows": rows, "size": size, "facts": facts, "columns": columns}).encode()
    scratch.put_parts(key, [*pieces, summary + len(summary).to_bytes(8, "little")])
    return Staged(scratch, key, json.loads(summary))


def _without_unused(text: Text, used: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    dtype = np.min_scalar_type(-len(used) - 1)
    if len(used) == len(text.words):
        return text.codes.astype(dtype), list(used)
    kept = np.zeros(len(text.words) + 1, bool)
    kept[text.codes] = True
    return np.append(np.cumsum(kept[:-1]) - 1, -1).astype(dtype)[text.codes], list(used)


def restage(scratch: Backend, key: str) -> Staged | None:
    """Return what an earlier run staged under `key`, if all of it is still there."""
    size = scratch.size(key) or 0
    length = int.from_bytes(scratch.get(key, size - 8) or b"", "little") if size > 8 else 0
    if not 0 < length <= size - 8:
        return None
    try:
        summary = json.loads(scratch.get(key, size - 8 - length, length) or b"")
    except ValueError:
        return None
    whole = isinstance(summary, dict) and summary.get("size") == size - 8 - length
    return Staged(scratch, key, summary) if whole else None


def profiles_of(parts: Sequence[Staged], names: Sequence[str], name: str) -> dict[str, Profile]:
    """Merge the parts' profiles, holding the words of one part at a time."""
    filled = [part for part in parts if part.rows] or parts[:1]
    return {
        column: merged((part.profile(column) for part in filled), f"{name}: column {column!r}")
        for column in names
    }
