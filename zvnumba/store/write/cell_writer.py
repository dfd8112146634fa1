"""Write a level's arrays of cells: the cells in batches, then the node of each array."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from zvnumba.errors import ResourceError
from zvnumba.format import arrays, draco, vlen
from zvnumba.format.arrays import CellArray
from zvnumba.format.fields import located
from zvnumba.format.metadata import ChunkRange, Root, chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.overlap import Writes
from zvnumba.store.folder import Folder
from zvnumba.store.write.sinks import BlobSink, CellSink, GridSink
from zvnumba.store.zarr_v3 import nodes
from zvnumba.store.zarr_v3.codecs import Encoding


class CellWriter(Folder):
    """Picklable; tasks share it, each owning whole chunks or whole shards of level `index`.

    `classes` is the number of attribute values of a level that is chunked by attribute.
    Generation 0.7 has no shards, so `encoding.shard` means nothing there.
    """

    def __init__(
        self,
        backend: Backend,
        root: Root,
        index: int,
        chunk_shape: Sequence[float],
        encoding: Encoding,
        *,
        classes: int | None = None,
    ) -> None:
        super().__init__(backend, root, index)
        self.chunk_shape, self.encoding = tuple(chunk_shape), encoding
        self.grid = grid = ChunkRange.over(root.bounds, self.chunk_shape)
        if classes is not None:
            self.grid = ChunkRange((0, *grid.origin), (classes, *grid.shape))
        self._finished: dict[str, None] = {}

    @property
    def origin(self) -> Chunk:
        """The chunk from which shards are counted."""
        return self.grid.origin

    def _sink(self, writes: Writes) -> CellSink:
        kind = BlobSink if self.has_blobs else GridSink
        return kind(writes, self.grid, self.encoding, self.dialect)

    def typesize(self, array: CellArray) -> int:
        """Return the unit, in bytes, by which the cells of `array` are shuffled."""
        # Whole rows keep the axes apart, and each axis compresses better alone.
        return array.dtype.itemsize * (self.root.ndim if array.path == "vertices" else 1)

    @contextmanager
    def cells(self) -> Iterator["CellBatch"]:
        """Open a batch of cells, whose writes overlap. All have landed when it ends.

        Shards are written then, whole, unless it ends with an error.
        """
        with Writes(self.backend) as writes:
            sink = self._sink(writes)
            yield CellBatch(self, sink)
            sink.flush()

    def finish_array(self, array: CellArray, chunks: Iterable[Chunk]) -> None:
        """Write the node of an array whose cells, all written, are those of `chunks`."""
        self.finish_arrays([(array, chunks)])

    def finish_arrays(self, filled: Iterable[tuple[CellArray, Iterable[Chunk]]]) -> None:
        """Do what `finish_array` does for several (array, chunks), with the writes overlapping."""
        with Writes(self.backend) as writes:
            sink = self._sink(writes)
            for array, chunks in filled:
                node = sink.node(array.block, chunks, self.typesize(array))
                nodes.write_node(writes, self.key(array.path), node)
                self._finished[array.path] = None


class CellBatch:
    """The cells that one task writes. Each cell is put once."""

    def __init__(self, writer: CellWriter, sink: CellSink) -> None:
        self.writer, self.writes, self._sink = writer, sink.writes, sink

    def put(self, array: CellArray, chunk: Chunk, values: np.ndarray) -> None:
        """Store rows of the array's type, or a payload already encoded as uint8.

        `values` may be reused on return. An array from `zvnumba.buffers` is not copied.
        """
        if values.dtype != array.dtype and values.dtype != np.uint8:
            raise TypeError(f"{array.path} holds {array.dtype}, not {values.dtype}")
        writer, key = self.writer, self.writer.key(array.path)
        if values.nbytes + vlen.CELL_PREFIX.size > writer.encoding.limit:
            raise ResourceError(
                f"Chunk {chunk_key(chunk)} has {values.nbytes} bytes of {array.path}, more than "
                "one cell can hold. Choose a smaller --chunk-shape."
            )
        self._sink.put(key, chunk, values, writer.typesize(array))

    def put_draco(
        self, chunk: Chunk, positions: np.ndarray, faces: np.ndarray, bits: int = draco.DEFAULT_BITS
    ) -> None:
        """Store a chunk's vertices and the faces among them as one Draco stream.

        Finish the array as `arrays.vertices("float32", "draco")`.
        """
        with located(f"Chunk {chunk_key(chunk)}"):
            stream = draco.encode(positions, faces, bits)
        self.put(arrays.vertices(np.float32, "draco"), chunk, stream)
