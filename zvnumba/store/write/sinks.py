"""Put cells where a generation wants them: in an array over the chunk grid, or a blob for each."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from zvnumba.format import vlen
from zvnumba.format.generations import Dialect
from zvnumba.format.metadata import ChunkRange, chunk_key
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Chunk
from zvnumba.store.backends.backend import Backend, Bytes
from zvnumba.store.backends.overlap import Writes
from zvnumba.store.zarr_v3 import codecs, nodes, shards
from zvnumba.store.zarr_v3.codecs import Encoding
from zvnumba.store.zarr_v3.zarr_array import VLEN_TYPE

_LONG_BLOB_CHUNK = 1 << 23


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
    """Writes cells and the nodes above them. `flush` starts the writes that were held back."""

    def __init__(
        self, writes: Writes, grid: ChunkRange, encoding: Encoding, dialect: Dialect
    ) -> None:
        self.writes, self.grid, self.encoding, self.dialect = writes, grid, encoding, dialect

    @abstractmethod
    def put(self, path: str, chunk: Chunk, payload: np.ndarray, typesize: int) -> None: ...

    @abstractmethod
    def flush(self) -> None: ...

    @abstractmethod
    def node(self, block: dict[str, Any], chunks: Iterable[Chunk], typesize: int) -> dict[str, Any]:
        """Return the node of an array whose cells are `chunks`."""


class GridSink(CellSink):
    def __init__(
        self, writes: Writes, grid: ChunkRange, encoding: Encoding, dialect: Dialect
    ) -> None:
        super().__init__(writes, grid, encoding, dialect)
        self._shards: dict[str, dict[int, bytes]] = {}
        self._homes: dict[Chunk, tuple[str, int]] = {}

    def put(self, path: str, chunk: Chunk, payload: np.ndarray, typesize: int) -> None:
        if chunk not in self._homes:
            index, slot = self.grid.index(chunk), 0
            if self.encoding.shard:
                index, slot = shards.locate(index, self.encoding.shard)
            self._homes[chunk] = nodes.join("c", *index), slot
        file, slot = self._homes[chunk]
        data: Bytes = self.encoding.compress(vlen.frame_cell(payload), typesize)
        if self.encoding.shard is None:
            self.writes.put(f"{path}/{file}", data)
        else:
            self._shards.setdefault(f"{path}/{file}", {})[slot] = bytes(data)

    def flush(self) -> None:
        while self._shards and self.encoding.shard:
            key, cells = self._shards.popitem()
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


class BlobSink(CellSink):
    def put(self, path: str, chunk: Chunk, payload: np.ndarray, typesize: int) -> None:
        write_blob(self.writes, f"{path}/{chunk_key(chunk)}", payload, self.encoding, typesize)

    def flush(self) -> None:
        """Blobs are not held back."""

    def node(self, block: dict[str, Any], chunks: Iterable[Chunk], typesize: int) -> dict[str, Any]:
        return nodes.group_node(self.dialect.wrap(block))
