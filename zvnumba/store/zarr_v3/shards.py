"""Zarr's `sharding_indexed` layout: encoded chunks end to end, and a table of where they are."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.fields import Fields
from zvnumba.format.ragged import as_bytes, offsets_of
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend, Bytes
from zvnumba.store.backends.spans import Span
from zvnumba.store.zarr_v3 import codecs

NAME = "sharding_indexed"
MAX_SLOTS = 1 << 24

_EMPTY = 2**64 - 1
_PART_BYTES = 1 << 16
_CACHE_BYTES = 1 << 25


def describe(inner: list[dict[str, Any]], rank: int) -> dict[str, Any]:
    """Return the codec of shards whose chunks hold one cell each."""
    settings = {
        "chunk_shape": [1] * rank,
        "codecs": inner,
        "index_codecs": [codecs.LITTLE_ENDIAN, {"name": "crc32c"}],
        "index_location": "end",
    }
    return {"name": NAME, "configuration": settings}


def locate(index: Sequence[int], slots: Sequence[int]) -> tuple[tuple[int, ...], int]:
    """Return the shard of the chunk at `index`, and its slot there."""
    slot = 0
    for at, size in zip(index, slots, strict=True):
        slot = slot * size + at % size
    return tuple(at // size for at, size in zip(index, slots, strict=True)), slot


def assemble(cells: Mapping[int, bytes], shape: Sequence[int]) -> Iterator[Bytes]:
    """Yield the parts of a shard of `shape` that holds `cells`, keyed by slot."""
    slots = sorted(cells)
    ordered = [cells[slot] for slot in slots]
    # Small cells go out together, since each part costs a call of the system.
    sizes = np.array([len(cell) for cell in ordered])
    borders = np.flatnonzero(np.diff(offsets_of(sizes)[:-1] // _PART_BYTES)) + 1
    for start, stop in pairwise([0, *borders.tolist(), len(slots)]):
        yield b"".join(ordered[start:stop])
    yield table(np.array(slots), sizes, shape)


def table(slots: np.ndarray, sizes: np.ndarray, shape: Sequence[int]) -> bytes:
    """Return what ends a shard whose cells, of `sizes` bytes and end to end, fill `slots`."""
    entries = np.full((prod(shape), 2), _EMPTY, np.uint64)
    entries[slots, 0], entries[slots, 1] = offsets_of(sizes)[:-1], sizes
    return entries.tobytes() + codecs.checksum(entries.tobytes())


class ShardReader:
    """Fetches single chunks of one array's shards by byte range, keeping the tables it has seen."""

    def __init__(self, backend: Backend, slots: tuple[int, ...], settings: Fields) -> None:
        self._backend, self.slots = backend, slots
        self._codecs = parse_codecs(settings, "index_codecs")
        names = [codec["name"] for codec in self._codecs]
        if names not in (["bytes"], ["bytes", "crc32c"]) or not codecs.is_direct(self._codecs):
            raise UnsupportedError(f"a shard index with the codecs {names} is not supported")
        if prod(slots) > MAX_SLOTS:
            raise UnsupportedError(f"shards of {prod(slots)} chunks are not supported")
        self._size = 16 * prod(slots) + 4 * (len(names) - 1)
        self._at_end = settings.text("index_location", "end") == "end"
        self._tables: dict[str, np.ndarray | None] = {}

    def _table(self, key: str) -> np.ndarray | None:
        tables = self._tables
        if key not in tables:
            if len(tables) * self._size > _CACHE_BYTES:
                tables = self._tables = {}
            data = self._backend.get(key, -self._size if self._at_end else 0, self._size)
            if data is not None and len(data) != self._size:
                raise StoreError(f"the shard {key} is shorter than its index")
            if data is None:
                tables[key] = None
            else:
                table = codecs.decompress(self._codecs, as_bytes(data))
                tables[key] = table.view(np.uint64).reshape(-1, 2)
        return tables[key]

    def occupied(self, key: str) -> np.ndarray:
        """Return the (n, rank) positions within the shard `key` that hold a chunk."""
        table = self._table(key)
        filled = np.zeros(0, np.int64) if table is None else np.flatnonzero(table[:, 0] != _EMPTY)
        return np.stack(np.unravel_index(filled, self.slots), axis=1)

    def spans(self, homes: Sequence[tuple[str, int]]) -> list[Span | None]:
        """Return where the chunk in each (shard, slot) lies, as the shard's index claims."""
        unseen = {key for key, _ in homes if key not in self._tables}
        overlap.gather(self._backend, self._table, sorted(unseen))
        return [self._span(key, slot) for key, slot in homes]

    def _span(self, key: str, slot: int) -> Span | None:
        table = self._table(key)
        if table is None:
            return None
        offset, length = table[slot].tolist()
        # Both are `_EMPTY` in a free slot, and nothing else that large can be asked for.
        return None if offset + length >= 2**63 else Span(key, offset, offset + length)

    def fetch(self, key: str, slot: int) -> bytes | None:
        """Return the encoded chunk in `slot` of the shard `key`; None if there is none."""
        table = self._table(key)
        if table is None or table[slot, 0] == _EMPTY:
            return None
        offset, length = table[slot].tolist()
        # Asking for a range may allocate it, so a large one is first held against the file.
        fits = offset + length < 1 << 26 or offset + length <= (self._backend.size(key) or 0)
        data = self._backend.get(key, offset, length) if fits else None
        if data is None or len(data) != length:
            raise StoreError(f"the index of the shard {key} points past its end")
        return data


def parse_codecs(holder: Fields, key: str) -> list[dict[str, Any]]:
    """Return a checked list of codecs, each with a name and a configuration."""
    entries = [{"name": e} if isinstance(e, str) else e for e in holder.items(key)]
    if not entries:
        raise StoreError(f"{key!r} is empty")
    chain = [Fields(entry, "a codec") for entry in entries]
    return [
        {"name": codec.text("name"), "configuration": codec.child("configuration", {}).raw}
        for codec in chain
    ]
