"""Write a level's arrays of cells: the cells in batches, then the node of each array."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from zvkernels.bins import spread_starts
from zvnumba import buffers
from zvnumba.errors import ResourceError
from zvnumba.format import arrays, draco, fragments, vlen
from zvnumba.format.arrays import CellArray
from zvnumba.format.fields import located
from zvnumba.format.metadata import ChunkRange, Root, chunk_key
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Chunk
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.overlap import Writes
from zvnumba.store.folder import Folder
from zvnumba.store.write.shared_files import Portion
from zvnumba.store.write.sinks import BlobSink, CellSink, GridSink
from zvnumba.store.zarr_v3 import frames, nodes
from zvnumba.store.zarr_v3.codecs import Encoding

# An index of many bins, few of them occupied, is mostly runs and is compressed as such.
_MANY_BINS = 1 << 16
_SPARSE_SHARE = 32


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

    def _sink(self, writes: Writes, portions: list[Portion] | None = None) -> CellSink:
        kind = BlobSink if self.has_blobs else GridSink
        return kind(writes, self.grid, self.encoding, self.dialect, portions)

    def typesize(self, array: CellArray) -> int:
        """Return the unit, in bytes, by which the cells of `array` are shuffled."""
        # Whole rows keep the axes apart, and each axis compresses better alone.
        return array.dtype.itemsize * (self.root.ndim if array.path == "vertices" else 1)

    @contextmanager
    def cells(self, portions: list[Portion] | None = None) -> Iterator["CellBatch"]:
        """Open a batch of cells, whose writes overlap. All have landed when it ends.

        Shards are written then, whole, unless it ends with an error. A task that shares its
        files with others gives a list, which receives its `portions` of them instead.
        """
        with Writes(self.backend) as writes:
            sink = self._sink(writes, portions)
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
        self._check(array, chunk, values, values.nbytes)
        self._sink.put(self.writer.key(array.path), chunk, values, self.writer.typesize(array))

    def put_many(
        self, array: CellArray, chunks: Sequence[Chunk], values: np.ndarray, offsets: np.ndarray
    ) -> None:
        """Store the rows `values[offsets[c]:offsets[c + 1]]` as the cell of each chunk c."""
        ends = offsets * (values.nbytes // max(len(values), 1))
        sizes = np.diff(ends)
        self._check(array, chunks[int(sizes.argmax())], values, int(sizes.max()))
        key, typesize = self.writer.key(array.path), self.writer.typesize(array)
        self._sink.put_many(key, chunks, as_bytes(values), ends.tolist(), typesize)

    def put_part(
        self, array: CellArray, chunk: Chunk, values: np.ndarray, first: int, total: int
    ) -> None:
        """Leave as a portion the rows from `first` on of a cell of `total` rows."""
        width = values.nbytes // len(values)
        self._check(array, chunk, values, total * width)
        key, typesize = self.writer.key(array.path), self.writer.typesize(array)
        self._sink.put_part(key, chunk, as_bytes(values), first * width, total * width, typesize)

    def put_ranges(self, chunk: Chunk, starts: np.ndarray) -> None:
        """Store a chunk's fragment index, of the ranges between `starts`."""
        room = buffers.reuse("fragments", fragments.ranges_size(len(starts) - 1), np.uint8)
        self.put(arrays.vertex_fragments(), chunk, fragments.encode_ranges(starts, room))

    def put_bins(self, chunk: Chunk, count: int, occupied: np.ndarray, starts: np.ndarray) -> None:
        """Store the fragment index of a chunk of `count` bins.

        The bin `occupied[b]` has the rows `starts[b]:starts[b + 1]`, counted from `starts[0]`.
        """
        sparse = count >= _MANY_BINS and len(occupied) * _SPARSE_SHARE <= count
        if sparse and self.writer.encoding.compressor == "zstd":
            array, size = arrays.vertex_fragments(), fragments.ranges_size(count)
            runs = fragments.ranges_as_runs(self._sink.prefix(size), count, occupied, starts)
            if (frame := frames.compress_runs(*runs)) is not None:
                key, typesize = self.writer.key(array.path), self.writer.typesize(array)
                self._sink.put_compressed(key, chunk, frame, size, typesize)
                return
        every = buffers.reuse("bin starts", count + 1, np.int64)
        spread_starts(occupied, starts, every)
        self.put_ranges(chunk, every)

    def _check(self, array: CellArray, chunk: Chunk, values: np.ndarray, size: int) -> None:
        if values.dtype != array.dtype and values.dtype != np.uint8:
            raise TypeError(f"{array.path} holds {array.dtype}, not {values.dtype}")
        if size + vlen.CELL_PREFIX.size > self.writer.encoding.limit:
            raise ResourceError(
                f"Chunk {chunk_key(chunk)} has {size} bytes of {array.path}, more than "
                "one cell can hold. Choose a smaller --chunk-shape."
            )

    def put_draco(
        self, chunk: Chunk, positions: np.ndarray, faces: np.ndarray, bits: int = draco.DEFAULT_BITS
    ) -> None:
        """Store a chunk's vertices and the faces among them as one Draco stream.

        Finish the array as `arrays.vertices("float32", "draco")`.
        """
        with located(f"Chunk {chunk_key(chunk)}"):
            stream = draco.encode(positions, faces, bits)
        self.put(arrays.vertices(np.float32, "draco"), chunk, stream)
