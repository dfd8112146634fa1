"""Read one cell per chunk, in the two ways that generations lay cells out.

From 0.9 on, an array of cells is one Zarr array of byte strings over the chunk grid. In 0.7 it is
a group with one uint8 array, a *blob*, per chunk. Payloads are the same in both.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from math import prod
from typing import Any

import numpy as np

from zvnumba import buffers
from zvnumba.errors import StoreError
from zvnumba.format import vlen
from zvnumba.format.fields import Fields, located
from zvnumba.format.generations import Dialect, refuse_features
from zvnumba.format.metadata import ChunkRange, chunk_key, parse_chunk_key
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Chunk
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.spans import Fetched, Span
from zvnumba.store.windows import Extent, WholeWindow, Window, open_window
from zvnumba.store.zarr_v3 import blosc, codecs, nodes, shards
from zvnumba.store.zarr_v3.zarr_array import ZarrArray

_PACKED = "__shard_"
_SMALL_BYTES = 1 << 20


class StoredCells(ABC):
    """An array of cells, open for reading. `block` is its attributes as 0.9 spells them."""

    def __init__(
        self, backend: Backend, path: str, node: dict[str, Any], dialect: Dialect, rank: int
    ) -> None:
        self.backend, self.path, self.node, self.rank = backend, path, node, rank
        self.block = Fields(dialect.unwrap(node["attributes"])[0], "the array's attributes")
        refuse_features(self.block)

    def place(self, chunk: Chunk | None = None) -> str:
        where = nodes.place(self.backend, self.path)
        return where if chunk is None else f"{where}, chunk {chunk_key(chunk)}"

    @cached_property
    def occupied(self) -> frozenset[Chunk]:
        """The chunks that have a cell."""
        with located(self.place()):
            return frozenset(self._list())

    @property
    @abstractmethod
    def by_range(self) -> bool:
        """Whether the codecs let a part of a cell be read alone."""

    def read(self, chunk: Chunk, into: str | None = None) -> np.ndarray | None:
        """Return a cell's payload as writable uint8; None if the array does not list the chunk."""
        if chunk not in self.occupied:
            return None
        with located(self.place(chunk)):
            return self._read(chunk, into)

    def size(self, chunk: Chunk) -> int:
        """Return the bytes in a cell's payload, where possible without reading all of it."""
        return self.window(chunk).size if chunk in self.occupied else 0

    def window(self, chunk: Chunk) -> Window:
        """Open a cell that must be there, to read ranges of its payload."""
        return self.windows([chunk])[0]

    def windows(self, chunks: Sequence[Chunk], whole: Sequence[bool] | None = None) -> list[Window]:
        """Open several cells; neighbours in a shard share a request.

        `whole` marks those that will be read whole: from an object store they are fetched at once.
        """
        listed = [chunk for chunk in chunks if chunk in self.occupied]
        with located(self.place(listed[0] if len(listed) == 1 else None)):
            extents = dict(zip(listed, self._extents(listed), strict=True))
        if whole is None or self.backend.is_local:
            whole = [False] * len(chunks)
        heads = {
            chunk: extent.head(is_whole)
            for chunk, is_whole in zip(chunks, whole, strict=True)
            if (extent := extents.get(chunk))
        }
        fetched, windows = Fetched(self.backend, heads.values()), []
        for chunk in chunks:
            place, window = self.place(chunk), None
            if extent := extents.get(chunk):
                with located(place):
                    head = fetched.get(heads[chunk])
                    window = open_window(place, self.backend, extent, heads[chunk], head)
            windows.append(window or WholeWindow(place, partial(self.require, chunk)))
        return windows

    def read_small(self, chunks: Sequence[Chunk], outs: Sequence[np.ndarray]) -> bool:
        """Fill each flat uint8 array with a whole payload of its size, or say that it did not.

        This is a short cut for small files. The caller then reads the cells in another way, which
        also finds what is wrong, if anything.
        """
        return False

    def require(self, chunk: Chunk, into: str | None = None) -> np.ndarray:
        """Return the payload of a cell that must be there."""
        payload = self.read(chunk, into)
        if payload is None:
            raise StoreError(f"{self.place(chunk)}: the array has no such cell")
        return payload

    @abstractmethod
    def stored(self) -> frozenset[Chunk]:
        """Return the chunks whose data is in the array's files, whatever its nodes say."""

    @abstractmethod
    def _extents(self, chunks: Sequence[Chunk]) -> list[Extent | None]:
        """Return where each cell is stored; None for one that cannot be read by range."""

    @abstractmethod
    def _list(self) -> Iterable[Chunk]: ...

    @abstractmethod
    def _read(self, chunk: Chunk, into: str | None) -> np.ndarray: ...

    @abstractmethod
    def storage(self) -> tuple[list[dict[str, Any]], tuple[int, ...] | None]:
        """Return the codecs of a cell, and the shape of a shard."""


@lru_cache(maxsize=4)  # The arrays of a level nearly always list the same chunks.
def _parse_keys(keys: tuple[str, ...], rank: int) -> frozenset[Chunk]:
    return frozenset(parse_chunk_key(key, rank) for key in keys)


class GridCells(StoredCells):
    """Generations 0.9 and 0.10. With `deferred`, cells are found by listing files."""

    def __init__(self, *arguments: Any, deferred: bool = False) -> None:
        super().__init__(*arguments)
        self.array = ZarrArray(self.backend, self.path, self.node)
        if not self.array.is_vlen or len(self.array.shape) != self.rank:
            raise StoreError(f"the array is not one of byte strings in {self.rank} dimensions")
        origin = self.block.coordinates("chunk_grid_origin", (0,) * self.rank, self.rank)
        self.grid = ChunkRange(origin, self.array.shape)
        self._deferred = deferred

    def _list(self) -> Iterable[Chunk]:
        if not self._deferred and "nonempty_chunks" in self.block:
            keys = self.block.items("nonempty_chunks")
            if set(map(type, keys)) - {str}:
                raise StoreError("'nonempty_chunks' must be a list of names")
            return _parse_keys(keys, self.rank)
        return self.stored()

    def stored(self) -> frozenset[Chunk]:
        with located(self.place()):
            places = np.array(list(self._stored()), np.int64).reshape(-1, self.rank)
        return frozenset(map(tuple, (places + self.grid.origin).tolist()))

    def _stored(self) -> Iterable[Any]:
        shape = self.array.chunk_shape
        for index in self.array.stored():
            if prod(shape) == 1:
                yield index
            elif (items := self.array.items(index)) is not None:
                filled = (items.stops > items.starts).reshape(shape)
                yield from np.argwhere(filled) + np.multiply(index, shape)

    @property
    def by_range(self) -> bool:
        return self.array.by_range and prod(self.array.chunk_shape) == 1

    @property
    def is_direct(self) -> bool:
        """Whether each cell is stored on its own, in codecs that need no help from Zarr."""
        return codecs.is_direct(self.array.codecs) and prod(self.array.chunk_shape) == 1

    def spans(self, chunks: Sequence[Chunk]) -> list[Span | None]:
        """Return where each of these direct cells is stored; None if its shard lacks it."""
        indices = np.array(chunks, np.int64).reshape(-1, self.rank) - self.grid.origin
        outside = ((indices < 0) | (indices >= self.grid.shape)).any(axis=1)
        if outside.any():
            self.grid.index(chunks[int(outside.argmax())])  # This raises, with the reason.
        return self.array.spans(indices)

    def read_small(self, chunks: Sequence[Chunk], outs: Sequence[np.ndarray]) -> bool:
        array, most = self.array, max(map(len, outs)) + vlen.CELL_PREFIX.size
        is_own_file = self.backend.is_local and array.shards is None
        if not (is_own_file and most <= _SMALL_BYTES and self.by_range and len(array.codecs) > 1):
            return False
        if not self.occupied.issuperset(chunks):
            return False
        # Blosc adds no more than its header. One byte beyond shows a file that is too long.
        stored = buffers.reuse("stored", most + blosc.HEADER.size + 1, np.uint8)
        plain = buffers.reuse("window.block", most, np.uint8)
        with suppress(StoreError):
            for chunk, out in zip(chunks, outs, strict=True):
                length = self.backend.read_into(array.key(self.grid.index(chunk)), 0, stored)
                cell = plain[: vlen.CELL_PREFIX.size + len(out)]
                blosc.decompress(stored[:length], cell)
                out[:] = vlen.split_cell(cell)
            return True
        return False

    def _extents(self, chunks: Sequence[Chunk]) -> list[Extent | None]:
        array = self.array
        if not self.by_range:
            return [None] * len(chunks)
        spans = self.spans(chunks)
        return [span and Extent(span, is_blosc=len(array.codecs) > 1) for span in spans]

    def _read(self, chunk: Chunk, into: str | None) -> np.ndarray:
        index, slot = shards.locate(self.grid.index(chunk), self.array.chunk_shape)
        data = self.array.chunk(index, into)
        if data is None:
            raise StoreError("the cell is listed in 'nonempty_chunks', but its data is missing")
        count = prod(self.array.chunk_shape)
        return vlen.split_cell(data) if count == 1 else vlen.split(data, count)[slot].copy()

    def storage(self) -> tuple[list[dict[str, Any]], tuple[int, ...] | None]:
        return self.array.codecs, self.array.shards.slots if self.array.shards else None


class BlobCells(StoredCells):
    """Generation 0.7, whose own sharding packs cells into blobs that carry an index."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self.node.get("node_type") != "group":
            raise StoreError("the node is not a group of blobs, as format 0.7 has it")
        self._last_pack: tuple[str, np.ndarray] | None = None

    @cached_property
    def _homes(self) -> dict[Chunk, tuple[str, tuple[int, int] | None]]:
        """The blob of each chunk, and its (offset, length) there if it shares the blob."""
        homes: dict[Chunk, tuple[str, tuple[int, int] | None]] = {}
        for name in self.backend.children(self.path):
            if name.startswith(_PACKED):
                node = nodes.read_node(self.backend, f"{self.path}/{name}") or {}
                index = Fields(node.get("attributes"), name).child("shard_index")
                for key in index.raw:
                    offset, length = index.integers(key, length=2)
                    homes.setdefault(parse_chunk_key(key, self.rank), (name, (offset, length)))
            elif name[0] in "-0123456789":
                homes[parse_chunk_key(name, self.rank)] = (name, None)
        return homes

    @property
    def is_packed(self) -> bool:
        """Whether any cells share a blob."""
        return any(span for _, span in self._homes.values())

    def _list(self) -> Iterable[Chunk]:
        return self._homes

    def stored(self) -> frozenset[Chunk]:
        """Zarr writes no file for a blob of zeros, so such a blob counts as not stored."""
        start = len(self.path) + 1
        files = (key[start:].partition("/") for key, _ in self.backend.walk(self.path))
        with_data = {blob for blob, _, name in files if name != nodes.NODE}
        bare = [chunk for chunk, (blob, _) in self._homes.items() if blob not in with_data]
        blobs = [f"{self.path}/{self._homes[chunk][0]}" for chunk in bare]
        arrays = overlap.gather(self.backend, partial(_open_blob, self.backend), blobs)
        lost = {chunk for chunk, array in zip(bare, arrays, strict=True) if array.shape[0]}
        return self.occupied - lost

    @property
    def by_range(self) -> bool:
        """Each blob has codecs of its own; the first one stands for all."""
        with located(self.place()):
            return bool(self._homes) and self._extent(min(self._homes)) is not None

    def _extents(self, chunks: Sequence[Chunk]) -> list[Extent | None]:
        return overlap.gather(self.backend, self._extent, chunks)

    def _extent(self, chunk: Chunk) -> Extent | None:
        name, shared = self._homes[chunk]
        array = _open_blob(self.backend, f"{self.path}/{name}")
        if not array.by_range or array.shape != array.chunk_shape or array.shards:
            return None
        (span,), size = array.spans([(0,)]), array.shape[0] * array.dtype.itemsize
        if span is None or (shared and sum(shared) > size):
            return None
        return Extent(span, is_blosc=len(array.codecs) > 1, size=size, part=shared)

    def _read(self, chunk: Chunk, into: str | None) -> np.ndarray:
        name, span = self._homes[chunk]
        if span is None:
            return read_blob(self.backend, f"{self.path}/{name}", into)
        pack = self._last_pack
        if pack is None or pack[0] != name:
            pack = self._last_pack = (name, read_blob(self.backend, f"{self.path}/{name}"))
        if sum(span) > len(pack[1]):
            raise StoreError(f"the index of {name} points past its end")
        return pack[1][span[0] : sum(span)].copy()

    def storage(self) -> tuple[list[dict[str, Any]], tuple[int, ...] | None]:
        if not self._homes:
            return [], None
        return _open_blob(self.backend, f"{self.path}/{min(self._homes.values())[0]}").codecs, None


def _open_blob(backend: Backend, path: str) -> ZarrArray:
    node = nodes.read_node(backend, path)
    if node is None:
        raise StoreError(f"the blob {path} is missing")
    array = ZarrArray(backend, path, node)
    if len(array.shape) != 1 or array.is_vlen:
        raise StoreError(f"{path} is not a flat array of bytes")
    return array


def read_blob(backend: Backend, path: str, into: str | None = None) -> np.ndarray:
    """Return the bytes of a 0.7 blob."""
    array = _open_blob(backend, path)
    if into is not None and array.shape == array.chunk_shape:
        data = array.chunk((0,), into)
        if data is not None and len(data) == array.shape[0] * array.dtype.itemsize:
            return data
    return as_bytes(array.read())
