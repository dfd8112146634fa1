"""Hand data from the tasks of one phase to those of the next, by key, through scratch.

A sender writes one file and returns a small index; only indexes pass through the scheduler.
Every piece carries a checksum, so lost or damaged scratch is never taken for data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zvkernels.records import checksums
from zvnumba import buffers
from zvnumba.engine import tables
from zvnumba.engine.tables import Key, Table
from zvnumba.errors import StoreError
from zvnumba.format.ragged import offsets_of
from zvnumba.store.backends.backend import Backend
from zvnumba.store.zarr_v3 import blosc

_START, _STORED, _SIZE, _CHECKSUM, _MARKS = range(5)
_BLOSC_LIMIT = 2**31 - 64


class ScratchLost(StoreError):
    """A scratch file is missing, short or damaged."""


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


class Exchange:
    """Safe to share between threads. Files held in memory stay in this process."""

    def __init__(self, scratch: Backend) -> None:
        self.scratch = scratch
        self.held: dict[str, np.ndarray] = {}

    def send(self, name: str, items: Sequence[tuple[Key, Table]]) -> Table:
        """Store keyed tables in the file `name` and return its index.

        An index may be merged into a larger task result: its names start with `sent.`.
        """
        if not items:
            return {}
        packed = [tables.pack(table) for _, table in items]
        starts = offsets_of([sum(map(len, parts)) for parts in packed])
        data = buffers.reuse("sent", int(starts[-1]), np.uint8)
        np.concatenate([part for parts in packed for part in parts], out=data)
        keys = np.array([key for key, _ in items], np.int64)
        return self.send_pieces(name, keys, data, starts, 0 if self.scratch.is_local else 8)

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
    ) -> Table:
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
        return {
            "sent.file": np.array([name.encode()]),
            "sent.keys": keys,
            "sent.pieces": np.column_stack(columns if marks is None else [*columns, marks]),
        }

    def route(
        self, indexes: Sequence[Table], rekey: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> dict[Key, Route]:
        """Return the route of each key, ascending. `rekey` maps the (n, K) keys to new ones."""
        keys, everything = self.pieces(indexes)
        distinct, order, starts = tables.group(rekey(keys) if rekey and len(keys) else keys)
        ordered = everything[order]
        bounds = pairwise(starts.tolist())
        return {tuple(k): ordered[a:b] for k, (a, b) in zip(distinct.tolist(), bounds, strict=True)}

    def pieces(self, indexes: Sequence[Table]) -> tuple[np.ndarray, Route]:
        """Return the keys of all pieces and the pieces themselves, in sender order."""
        sent = [index for index in indexes if "sent.file" in index]
        if not sent:
            return np.empty((0, 1), np.int64), Route(np.empty(0), np.empty((0, _MARKS), np.int64))
        names = np.array([file_of(index) for index in sent], object)
        files = np.repeat(names, [len(index["sent.keys"]) for index in sent])
        keys = np.concatenate([index["sent.keys"] for index in sent])
        return keys, Route(files, np.concatenate([index["sent.pieces"] for index in sent]))

    def receive(self, route: Route) -> list[Table]:
        """Return the tables sent along `route`."""
        data = np.empty(route.nbytes, np.uint8)
        self.fetch(route, data)
        return [tables.unpack(data[a:b]) for a, b in pairwise(offsets_of(route.sizes).tolist())]

    def fetch(self, route: Route, out: np.ndarray) -> None:
        """Fill the uint8 array `out` with the route's pieces, end to end."""
        if not len(route.files):
            return
        starts, pieces = offsets_of(route.sizes), route.pieces
        # Pieces of different files are kept apart by giving each file its own stretch of bytes.
        place = pieces[:, _START] + (offsets_of(route.files[1:] != route.files[:-1]) << 40)
        gap = 1 << 15 if self.scratch.is_local else 1 << 20
        for a, b in pairwise(tables.spans(place, place + pieces[:, _STORED], gap).tolist()):
            self._fetch_span(route.files[a], pieces[a:b], out[starts[a] : starts[b]])
        wrong = np.flatnonzero(checksums(out, starts) != pieces[:, _CHECKSUM])
        if len(wrong):
            raise self._lost(route.files[wrong[0]], "damaged")

    def intact(self, index: Table) -> bool:
        """Say whether the file behind `index` is there, at its full length."""
        name = file_of(index)
        length = int(index["sent.pieces"][:, _STORED].sum())
        return name in self.held or self.scratch.size(name) == length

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


def file_of(index: Table) -> str:
    """Return the name under which `index` was sent."""
    return str(index["sent.file"][0].decode())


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
