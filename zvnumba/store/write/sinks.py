"""Put cells where a generation wants them: in an array over the chunk grid, or a blob for each."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np

from zvkernels.repeats import is_constant
from zvnumba.format import vlen
from zvnumba.format.generations import Dialect
from zvnumba.format.metadata import ChunkRange, chunk_key
from zvnumba.format.ragged import as_bytes, plain
from zvnumba.format.schema import Chunk
from zvnumba.store.backends.backend import Backend, Bytes
from zvnumba.store.backends.overlap import Writes
from zvnumba.store.write.shared_files import WHOLE_CELLS, CellSizes, Portion, SharedFile
from zvnumba.store.zarr_v3 import codecs, frames, nodes, shards
from zvnumba.store.zarr_v3.codecs import Encoding
from zvnumba.store.zarr_v3.zarr_array import VLEN_TYPE

_LONG_BLOB_CHUNK = 1 << 23
_SMALL_CELL = 512
"""In a shard, a cell of up to this many bytes is not worth the time that compressing it takes."""


def blob_node(size: int, compression: list[dict[str, Any]], chunk: int = 0) -> dict[str, Any]:
    """Return the node of a blob of `size` bytes, in one Zarr chunk unless `chunk` is given."""
    steps = [{"name": "bytes"}, *compression]
    return nodes.array_node([size], [chunk or max(size, 1)], "uint8", 0, steps)


def write_blob(
    writes: Writes, path: str, payload: np.ndarray, encoding: Encoding, typesize: int
) -> None:
    if payload.nbytes:
        writes.put(f"{path}/c/0", encoding.compress(as_bytes(payload), typesize))
    node = blob_node(payload.nbytes, encoding.codecs(typesize))
    nodes.write_node(writes, path, node, atomic=False)


def write_long_blob(
    backend: Backend,
    path: str,
    parts: Iterable[bytes],
    size: int,
    encoding: Encoding,
    typesize: int,
) -> None:
    """Write `parts`, `size` bytes in all, as a blob of several Zarr chunks, one at a time."""
    step, held, number = min(size, _LONG_BLOB_CHUNK), bytearray(), 0
    with Writes(backend) as writes:
        for part in chain(parts, [bytes(-size % step)]):
            held += part
            while len(held) >= step:
                writes.put(f"{path}/c/{number}", encoding.compress(as_bytes(held[:step]), typesize))
                del held[:step]
                number += 1
    nodes.write_node(backend, path, blob_node(size, encoding.codecs(typesize), step))


class CellSink(ABC):
    """Writes cells and the nodes above them. `flush` starts the writes that were held back.

    Given a list of `portions`, it leaves its share of shards there instead of writing them.
    """

    def __init__(
        self,
        writes: Writes,
        grid: ChunkRange,
        encoding: Encoding,
        dialect: Dialect,
        portions: list[Portion] | None = None,
    ) -> None:
        self.writes, self.grid, self.encoding, self.dialect = writes, grid, encoding, dialect
        self._portions = portions

    @abstractmethod
    def put(self, path: str, chunk: Chunk, payload: np.ndarray, typesize: int) -> None: ...

    def put_many(
        self, path: str, chunks: Sequence[Chunk], data: np.ndarray, ends: list[int], typesize: int
    ) -> None:
        """Put the bytes `data[ends[c]:ends[c + 1]]` as the cell of each chunk c."""
        for chunk, (start, stop) in zip(chunks, pairwise(ends), strict=True):
            self.put(path, chunk, data[start:stop], typesize)

    @abstractmethod
    def put_compressed(
        self, path: str, chunk: Chunk, data: bytes, size: int, typesize: int
    ) -> None:
        """Put a cell of `size` bytes that has been compressed, behind its `prefix`."""

    def put_part(
        self, path: str, chunk: Chunk, data: np.ndarray, offset: int, size: int, typesize: int
    ) -> None:
        """Leave as a portion the bytes from `offset` on of a cell of `size` bytes."""
        assert self._portions is not None, "a cell in parts is a shared file"
        prefix = as_bytes(self.prefix(size))
        if offset:
            edges, body = frames.compress_part(self.encoding, data, len(prefix) + offset, typesize)
        else:
            framed = np.concatenate([prefix, data])
            edges, body = frames.compress_part(self.encoding, framed, 0, typesize)
        file, slot = self._place(path, chunk, size, typesize)
        self._portions.append(Portion(file, slot, offset, lambda: edges, lambda: body))

    @abstractmethod
    def prefix(self, size: int) -> bytes:
        """Return what is compressed in front of a payload of `size` bytes."""

    @abstractmethod
    def _place(self, path: str, chunk: Chunk, size: int, typesize: int) -> tuple[SharedFile, int]:
        """Return the file of a cell, and its slot there."""

    def flush(self) -> None:  # noqa: B027 (only shards are held back)
        pass

    @abstractmethod
    def node(self, block: dict[str, Any], chunks: Iterable[Chunk], typesize: int) -> dict[str, Any]:
        """Return the node of an array whose cells are `chunks`."""


class GridSink(CellSink):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._shards: dict[tuple[str, int], dict[int, bytes]] = defaultdict(dict)
        """The cells by slot, for each file and its typesize."""
        self._homes: dict[Chunk, tuple[str, int]] = {}
        self._constants: dict[tuple[bytes, int], Bytes] = {}
        """The stored cell for a value and a size."""

    def _home(self, chunk: Chunk) -> tuple[str, int]:
        """Return a chunk's file within any array, and its slot there."""
        if chunk not in self._homes:
            index, slot = self.grid.index(chunk), 0
            if self.encoding.shard:
                index, slot = shards.locate(index, self.encoding.shard)
            self._homes[chunk] = nodes.join("c", *index), slot
        return self._homes[chunk]

    def prefix(self, size: int) -> bytes:
        return vlen.CELL_PREFIX.pack(1, size)

    def _place(self, path: str, chunk: Chunk, size: int, typesize: int) -> tuple[SharedFile, int]:
        file, slot = self._home(chunk)
        return SharedFile(f"{path}/{file}", typesize), slot

    def put(self, path: str, chunk: Chunk, payload: np.ndarray, typesize: int) -> None:
        self.put_many(path, [chunk], as_bytes(payload), [0, payload.nbytes], typesize)

    def put_many(
        self, path: str, chunks: Sequence[Chunk], data: np.ndarray, ends: list[int], typesize: int
    ) -> None:
        small = _SMALL_CELL if self.encoding.shard else -1
        header, memory = frames.uncompressed_header(self.encoding, typesize), data.data
        # Most flags of a scan have one value. Their cells in a chunk are compressed once for all.
        constant = typesize <= 8 and self.encoding.compressor != "none" and len(data) > small
        constant = constant and is_constant(plain(data, np.uint8), typesize)
        for chunk, (start, stop) in zip(chunks, pairwise(ends), strict=True):
            stored: Bytes
            if stop - start <= small:
                prefix = self.prefix(stop - start)
                stored = header(len(prefix) + stop - start) + prefix + memory[start:stop]
            elif constant:
                stored = self._constant_cell(data[start:stop], typesize)
            else:
                stored = self.encoding.compress(vlen.frame_cell(data[start:stop]), typesize)
            self._store(path, chunk, stored, typesize)

    def _constant_cell(self, payload: np.ndarray, typesize: int) -> Bytes:
        key = payload[:typesize].tobytes(), len(payload)
        if key not in self._constants:
            self._constants[key] = self.encoding.compress(vlen.frame_cell(payload), typesize)
        return self._constants[key]

    def put_compressed(
        self, path: str, chunk: Chunk, data: bytes, size: int, typesize: int
    ) -> None:
        self._store(path, chunk, data, typesize)

    def _store(self, path: str, chunk: Chunk, data: Bytes, typesize: int) -> None:
        file, slot = self._home(chunk)
        if self.encoding.shard is None:
            self.writes.put(f"{path}/{file}", data)
        else:
            self._shards[f"{path}/{file}", typesize][slot] = bytes(data)

    def flush(self) -> None:
        while self._shards and self.encoding.shard:
            (key, typesize), cells = self._shards.popitem()
            if self._portions is not None:
                self._portions.append(_portion(SharedFile(key, typesize), cells))
                continue
            parts = shards.assemble(cells, self.encoding.shard)
            # The shards are in memory already, so sending them takes none of the budget.
            self.writes.start(partial(self.writes.backend.put_parts, key, parts))

    def node(self, block: dict[str, Any], chunks: Iterable[Chunk], typesize: int) -> dict[str, Any]:
        block = block | {"nonempty_chunks": sorted({chunk_key(chunk) for chunk in chunks})}
        if any(self.grid.origin):
            block["chunk_grid_origin"] = list(self.grid.origin)
        rank, shard = len(self.grid.shape), self.encoding.shard
        steps = [codecs.VLEN_BYTES, *self.encoding.codecs(typesize)]
        steps = [shards.describe(steps, rank)] if shard else steps
        attributes = self.dialect.wrap(block)
        return nodes.array_node(
            self.grid.shape, shard or (1,) * rank, VLEN_TYPE, "", steps, attributes
        )


def _portion(file: SharedFile, cells: dict[int, bytes]) -> Portion:
    slots = sorted(cells)
    outline = CellSizes(np.array(slots), np.array([len(cells[slot]) for slot in slots]))
    body = as_bytes(b"".join(cells[slot] for slot in slots))
    return Portion(file, slots[0], WHOLE_CELLS, lambda: outline, lambda: body)


class BlobSink(CellSink):
    def prefix(self, size: int) -> bytes:
        return b""

    def _place(self, path: str, chunk: Chunk, size: int, typesize: int) -> tuple[SharedFile, int]:
        blob, node = f"{path}/{chunk_key(chunk)}", blob_node(size, self.encoding.codecs(typesize))
        return SharedFile(f"{blob}/c/0", typesize, (blob, node)), 0

    def put(self, path: str, chunk: Chunk, payload: np.ndarray, typesize: int) -> None:
        write_blob(self.writes, f"{path}/{chunk_key(chunk)}", payload, self.encoding, typesize)

    def put_compressed(
        self, path: str, chunk: Chunk, data: bytes, size: int, typesize: int
    ) -> None:
        blob, node = f"{path}/{chunk_key(chunk)}", blob_node(size, self.encoding.codecs(typesize))
        self.writes.put(f"{blob}/c/0", data)
        nodes.write_node(self.writes, blob, node, atomic=False)

    def node(self, block: dict[str, Any], chunks: Iterable[Chunk], typesize: int) -> dict[str, Any]:
        return nodes.group_node(self.dialect.wrap(block))
