"""Decoded rows kept in scratch, for inputs that are costly to decode or cannot be entered midway.

A file holds fixed-size records, then the packed words of each column of text, then a sealed
summary. The summary has checksums of the rest, which a resumed job verifies first.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from zvkernels.records import checksums
from zvnumba.buffers import reuse
from zvnumba.errors import StoreError, ZVError
from zvnumba.format.ragged import offsets_of
from zvnumba.inputs.tables.records import BLOCK_BYTES, MIN_BLOCK_ROWS, Place, RecordPart, strided
from zvnumba.inputs.tables.table import Block
from zvnumba.inputs.tables.values import Profile, Text, Values, merged, profile_of, renumbered
from zvnumba.inputs.tables.vocabulary import Vocabulary, some_words
from zvnumba.scratch import SEAL_BYTES, checksum, pack, seal, sealed_size, storable, unpack, unseal
from zvnumba.store.backends.backend import Backend, Bytes
from zvnumba.tasks.cutting import cut

_CHECKED_BYTES = 1 << 23
_FEW_WORDS = 1 << 15
"""Bytes of words that cost little to load with every read."""


@storable
@dataclass(frozen=True)
class _StagedColumn:
    """A column's stored type and `Profile`. Text is codes, and has `word_bytes` of packed words."""

    dtype: str
    shape: tuple[int, ...]
    gaps: bool
    span: tuple[int, int] | None
    word_bytes: int


@storable
@dataclass(frozen=True)
class _StagedSummary:
    rows: int
    columns: dict[str, _StagedColumn]
    facts: Any
    pieces: list[tuple[int, int]] = field(default_factory=list)
    """The size and checksum of each piece of the file before the summary."""


class Staged(RecordPart):
    """Rows in one scratch file. `facts` are whatever the reader kept with them."""

    def __init__(self, scratch: Backend, key: str, summary: _StagedSummary) -> None:
        places = _places(summary.columns)
        super().__init__(scratch, key, key, summary.rows, places)
        self.facts = summary.facts
        self.outlines: dict[str, Profile] = {}
        """The profile of each column, less its words."""
        self._spelled: dict[str, tuple[int, int]] = {}
        """The first byte and the size of the words of each column of text."""
        end = summary.rows * next(iter(places.values())).stride
        for name, column in summary.columns.items():
            dtype = None if column.word_bytes else np.dtype(column.dtype)
            self.outlines[name] = Profile(dtype, column.shape, column.gaps, column.span)
            if column.word_bytes:
                self._spelled[name] = end, column.word_bytes
                end += column.word_bytes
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

    def _words(self, name: str) -> Vocabulary:
        first, size = self._spelled[name]
        packed = np.empty(size, np.uint8)
        self.load(packed, first)
        words: Vocabulary = unpack(packed)
        ends = words.offsets
        # Kernels index with these.
        if ends[0] or ends[-1] != len(words.data) or (ends[1:] < ends[:-1]).any():
            raise self.cut_short()
        return words


def _places(columns: dict[str, _StagedColumn]) -> dict[str, Place]:
    """Lay out the columns of a summary. A number that may be absent has a flag beside it."""
    fields, size = {}, 0
    for name, column in columns.items():
        dtype = np.dtype((column.dtype, column.shape))
        if column.gaps and not column.word_bytes:
            dtype = np.dtype([("value", dtype), ("absent", bool, column.shape)])
        fields[name] = dtype, size
        size += dtype.itemsize
    return {name: Place(dtype, first, size) for name, (dtype, first) in fields.items()}


def folder(*identity: object) -> str:
    """Return a scratch prefix that changes with anything in `identity`."""
    return "rows-" + hashlib.sha256(repr(identity).encode()).hexdigest()[:24]


def stage(scratch: Backend, key: str, block: Block, facts: Any = None) -> Staged:
    """Write `block` under `key`."""
    arrays, columns, spellings = {}, {}, []
    for name, values in block.items():
        if isinstance(values, Text):
            kept, codes = renumbered(values.codes, len(values.words))
            spellings.append(np.concatenate(pack(Vocabulary.of(some_words(values.words, kept)))))
            arrays[name] = codes.astype(np.min_scalar_type(-len(kept) - 1))
            profile, word_bytes = Profile(None, gaps=codes.min(initial=0) < 0), len(spellings[-1])
        else:
            arrays[name], profile, word_bytes = values, profile_of(values), 0
        dtype = arrays[name].dtype.newbyteorder("<").str
        columns[name] = _StagedColumn(
            dtype, profile.shape, bool(profile.gaps), profile.span, word_bytes
        )
    summary = _StagedSummary(len(next(iter(block.values()))), columns, facts)

    def content() -> Iterator[Bytes]:
        for piece in chain(_records(arrays, _places(columns), summary.rows), spellings):
            summary.pieces.append((len(piece), checksum(piece)))
            yield piece
        yield seal(summary)

    scratch.put_parts(key, content())
    return Staged(scratch, key, summary)


def _records(
    arrays: dict[str, np.ndarray], places: dict[str, Place], rows: int
) -> Iterator[np.ndarray]:
    stride = next(iter(places.values())).stride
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
    length = sealed_size(scratch.get(key, size - SEAL_BYTES) or b"") if size > SEAL_BYTES else 0
    summary = unseal(scratch.get(key, size - length) or b"") if 0 < length <= size else None
    if summary is None:
        return None
    sizes, expected = np.array(summary.pieces, np.int64).reshape(-1, 2).T
    ends = offsets_of(sizes)
    if ends[-1] != size - length:
        return None
    for run in cut(sizes, _CHECKED_BYTES):
        starts = ends[run.start : run.stop + 1] - ends[run.start]
        data = reuse("staged", int(starts[-1]), np.uint8)
        whole = scratch.read_into(key, int(ends[run.start]), data) == len(data)
        if not whole or (checksums(data, starts) != expected[run.start : run.stop]).any():
            return None
    return Staged(scratch, key, summary)


def profiles_of(parts: Sequence[Staged], names: Sequence[str], name: str) -> dict[str, Profile]:
    """Merge the parts' profiles, holding the words of one part at a time."""
    filled = [part for part in parts if part.rows] or parts[:1]
    return {
        column: merged((part.profile(column) for part in filled), f"{name}: column {column!r}")
        for column in names
    }
