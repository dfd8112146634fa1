"""Hand data from task to task, by key, through scratch.

A sender writes one file and returns a small index; only indexes pass through the scheduler.
Every piece carries a checksum, so lost or damaged scratch is never taken for data.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from zvkernels.records import checksums
from zvnumba import buffers
from zvnumba.engine.aggregate import groups
from zvnumba.engine.aggregate.groups import Key
from zvnumba.errors import StoreError
from zvnumba.format.ragged import offsets_of
from zvnumba.scratch import concatenate, pack, storable, unpack
from zvnumba.store.backends.backend import Backend
from zvnumba.store.zarr_v3 import blosc

_START, _STORED, _SIZE, _CHECKSUM, _MARKS = range(5)
_BLOSC_LIMIT = 2**31 - 64


class ScratchLost(StoreError):
    """A scratch file is missing, short or damaged."""


@storable
@dataclass(frozen=True)
class Sent:
    """The index of a scratch file: the key of each piece, and where it lies."""

    file: str
    keys: np.ndarray
    pieces: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return self.pieces[:, _SIZE]


NOTHING = Sent("", np.empty((0, 1), np.int64), np.empty((0, _MARKS), np.int64))


@dataclass(frozen=True)
class Route:
    """The pieces sent under one key, in sender order."""

    files: np.ndarray
    pieces: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return self.pieces[:, _SIZE]

    @property
    def nbytes(self) -> int:
        return int(self.sizes.sum())

    @property
    def marks(self) -> np.ndarray:
        """The numbers that the sender attached to each piece."""
        return self.pieces[:, _MARKS:]

    def __getitem__(self, chosen: slice | np.ndarray) -> "Route":
        return Route(self.files[chosen], self.pieces[chosen])


def pieces_of(indexes: Iterable[Sent]) -> tuple[np.ndarray, Route]:
    """Return the keys of all pieces and the pieces themselves, in sender order."""
    sent = [index for index in indexes if len(index.keys)] or [NOTHING]
    files = np.repeat(np.array([s.file for s in sent], object), [len(s.keys) for s in sent])
    keys = np.concatenate([index.keys for index in sent])
    return keys, Route(files, np.concatenate([index.pieces for index in sent]))


def routes_of(indexes: Iterable[Sent]) -> dict[Key, Route]:
    """Return the route of each key, ascending."""
    keys, everything = pieces_of(indexes)
    return {key: everything[own] for key, own in groups.members(keys).items()}


class Exchange:
    """Safe to share between threads. Files held in memory stay in this process."""

    def __init__(self, scratch: Backend) -> None:
        self.scratch = scratch
        self.held: dict[str, np.ndarray] = {}
        self.room = 0
        """The bytes up to which `send` holds values too. It suits a job that never resumes."""

    def send(self, name: str, items: Sequence[tuple[Key, object]]) -> Sent:
        """Store keyed values in the file `name` and return its index."""
        if not items:
            return NOTHING
        packed = [pack(value) for _, value in items]
        starts = offsets_of([sum(map(len, parts)) for parts in packed])
        size = int(starts[-1])
        hold = size < self.room and size + self.held_bytes <= self.room
        data = np.empty(size, np.uint8) if hold else buffers.reuse("sent", size, np.uint8)
        np.concatenate([part for parts in packed for part in parts], out=data)
        keys = np.array([key for key, _ in items], np.int64)
        shuffle = 0 if self.scratch.is_local else 8
        return self.send_pieces(name, keys, data, starts, shuffle, hold=hold)

    def send_pieces(
        self,
        name: str,
        keys: np.ndarray,
        data: np.ndarray,
        starts: np.ndarray,
        shuffle: int = 0,
        *,
        marks: np.ndarray | None = None,
        hold: bool = False,
    ) -> Sent:
        """Store `data[starts[i]:starts[i + 1]]` under `keys[i]` and return the index.

        A `shuffle` above 0 compresses each piece as rows of that many bytes. With `hold`, `data`
        itself is kept in memory.
        """
        stored = sizes = np.diff(starts)
        if hold:
            self.held[name] = data
        elif shuffle:
            parts = [squeeze(data[a:b], shuffle) for a, b in pairwise(starts.tolist())]
            stored = np.array([len(part) for part in parts], np.int64)
            self.scratch.put_parts(name, parts)
        else:
            self.scratch.put(name, data, atomic=False)
        columns = [offsets_of(stored)[:-1], stored, sizes, checksums(data, starts)]
        return Sent(name, keys, np.column_stack(columns if marks is None else [*columns, marks]))

    def receive(self, route: Route) -> list[Any]:
        """Return the values sent along `route`."""
        data = np.empty(route.nbytes, np.uint8)
        self.fetch(route, data)
        return [unpack(data[a:b]) for a, b in pairwise(offsets_of(route.sizes).tolist())]

    def receive_joined(self, route: Route) -> Any:
        """Return the values sent along `route` as one, row after row."""
        return concatenate(self.receive(route))

    def fetch(self, route: Route, out: np.ndarray) -> None:
        """Fill the uint8 array `out` with the route's pieces, end to end."""
        if not len(route.files):
            return
        starts, pieces = offsets_of(route.sizes), route.pieces
        # Pieces of different files are kept apart by giving each file its own stretch of bytes.
        place = pieces[:, _START] + (offsets_of(route.files[1:] != route.files[:-1]) << 40)
        gap = 1 << 15 if self.scratch.is_local else 1 << 20
        for a, b in pairwise(groups.neighbours(place, place + pieces[:, _STORED], gap).tolist()):
            self._fetch_span(route.files[a], pieces[a:b], out[starts[a] : starts[b]])
        wrong = np.flatnonzero(checksums(out, starts) != pieces[:, _CHECKSUM])
        if len(wrong):
            raise self._lost(route.files[wrong[0]], "damaged")

    def intact(self, sent: Sent) -> bool:
        """Say whether the file behind `sent` is there, at its full length."""
        length = int(sent.pieces[:, _STORED].sum())
        return sent.file in self.held or self.scratch.size(sent.file) == length

    @property
    def held_bytes(self) -> int:
        return sum(map(len, self.held.values()))

    def spill(self) -> None:
        """Move what is held in memory to scratch."""
        for name in list(self.held):
            self.scratch.put(name, self.held.pop(name), atomic=False)

    def drop(self, prefix: str) -> None:
        """Free the file `prefix`, or all files below `prefix/`, once they have been read."""
        for name in [name for name in self.held if f"{name}/".startswith(f"{prefix}/")]:
            del self.held[name]
        self.scratch.delete(prefix)

    def _fetch_span(self, name: str, pieces: np.ndarray, out: np.ndarray) -> None:
        first, stop = int(pieces[0, _START]), int(pieces[-1, _START] + pieces[-1, _STORED])
        if name in self.held:
            span = self.held[name][first:stop]
        else:
            plain = stop - first == len(out) and (pieces[:, _STORED] == pieces[:, _SIZE]).all()
            span = out if plain else buffers.reuse("span", stop - first, np.uint8)
            if self.scratch.read_into(name, first, span) != len(span):
                raise self._lost(name, "missing or short")
            if plain:
                return
        at = 0
        for start, stored, size in pieces[:, :_CHECKSUM].tolist():
            piece = span[start - first : start - first + stored]
            if stored == size:
                out[at : at + size] = piece
            elif not _expand(piece, out[at : at + size]):
                raise self._lost(name, "damaged")
            at += size

    def _lost(self, name: str, state: str) -> ScratchLost:
        return ScratchLost(f"The scratch file {self.scratch.url}/{name} is {state}.")


def squeeze(piece: np.ndarray, row_bytes: int) -> bytes | np.ndarray:
    """Return `piece` compressed, or as it is if that would be no shorter."""
    if len(piece) > _BLOSC_LIMIT:
        return piece
    packed = blosc.compress(piece, "lz4", 5, 1 << 17, row_bytes)
    return packed if len(packed) < len(piece) else piece


def _expand(piece: np.ndarray, out: np.ndarray) -> bool:
    try:
        blosc.decompress(piece, out)
    except StoreError:
        return False
    return True
