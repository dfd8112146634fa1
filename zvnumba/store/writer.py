"""Write a store of any generation: cells from parallel tasks, then the nodes above them.

The order is cells, each array's node, the level's node, the root. Every step may be repeated, and
the bytes depend on neither the tasks nor the store's location.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from zvnumba.errors import ResourceError
from zvnumba.format import arrays, draco
from zvnumba.format.arrays import CellArray
from zvnumba.format.fields import located
from zvnumba.format.generations import DIALECTS
from zvnumba.format.links import LinkFamily, LinkRecords
from zvnumba.format.metadata import Grid, Level, Root, chunk_key, chunk_multiple
from zvnumba.format.schema import Chunk, Column
from zvnumba.store import link_writer, nodes
from zvnumba.store.backend import Backend
from zvnumba.store.cells import BlobSink, CellSink, GridSink
from zvnumba.store.codecs import Encoding
from zvnumba.store.folder import CONTENTS, Folder
from zvnumba.store.object_writer import ObjectWriter

_ATTRIBUTE_FOLDERS = (
    "vertex_attributes",
    "fragment_attributes",
    "object_attributes",
    "group_attributes",
)


def write_root(backend: Backend, root: Root, levels: Sequence[Level]) -> None:
    """Write the root node, listing `levels`. Attributes that `root` was read with are kept."""
    attributes = DIALECTS[root.generation].root_attributes(root, levels)
    nodes.write_node(backend, "", nodes.group_node(attributes))


class LevelWriter(Folder):
    """Writes level `index`. Picklable; tasks share it, each owning whole chunks or whole shards.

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
        self.grid = grid = Grid.over(root.bounds, self.chunk_shape)
        if classes is not None:
            self.grid = Grid((0, *grid.origin), (classes, *grid.shape))
        self._finished: dict[str, None] = {}

    @property
    def origin(self) -> Chunk:
        """The chunk from which shards are counted."""
        return self.grid.origin

    def _sink(self) -> CellSink:
        kind = BlobSink if self.has_blobs else GridSink
        return kind(self.backend, self.grid, self.encoding, self.dialect)

    def typesize(self, array: CellArray) -> int:
        """Return the unit, in bytes, by which the cells of `array` are shuffled."""
        # Whole rows keep the axes apart, and each axis compresses better alone.
        return array.dtype.itemsize * (self.root.ndim if array.path == "vertices" else 1)

    @contextmanager
    def cells(self) -> Iterator["CellBatch"]:
        """Open a batch of cells. Shards are written, whole, when it ends without an error."""
        sink = self._sink()
        yield CellBatch(self, sink)
        sink.flush()

    def finish_array(self, array: CellArray, chunks: Iterable[Chunk]) -> None:
        """Write the node of an array whose cells, all written, are those of `chunks`."""
        node = self._sink().node(array.block, chunks, self.typesize(array))
        nodes.write_node(self.backend, self.key(array.path), node)
        self._finished[array.path] = None

    def link_family(
        self,
        width: int,
        *,
        delta: int = 0,
        target_chunk_shape: Sequence[float] | None = None,
        dtype: DTypeLike = np.int64,
        columns: Sequence[Column] = (),
        directed: bool = False,
        embedded: bool = False,
    ) -> LinkFamily:
        """Describe the links of `width` endpoints from this level to level `index + delta`.

        A link's direction or winding is kept whether or not the family is `directed`, which only
        files it under its first endpoint. With `embedded`, faces within a chunk are left to
        `put_draco`.
        """
        shapes = (self.chunk_shape, tuple(target_chunk_shape or self.chunk_shape))
        if self.has_blobs:
            # 0.7 does not anchor chunks of other levels, and its reference reads only int64 rows.
            shapes, dtype = (self.root.chunk_shape,) * 2, np.int64
        own, target = (chunk_multiple(self.root, shape, len(self.origin)) for shape in shapes)
        return LinkFamily(
            *(delta, width, own, target, np.dtype(dtype), tuple(columns)),
            directed=directed or delta != 0,
            parent_first=directed and delta == 0 and self.root.geometry == "skeleton",
            embedded=embedded,
        )

    def finish_links(self, family: LinkFamily, receipts: Iterable[np.ndarray]) -> int:
        """Write a family's nodes, given what every `put_links` returned; return its link count."""
        return link_writer.finish(self, family, receipts)

    def objects(self, ids: np.ndarray) -> ObjectWriter:
        """Return the writer of the object index, for all the level's objects in ascending `ids`."""
        folder = Folder(self.backend, self.root, self.index)
        return ObjectWriter(folder, self.encoding, len(self.origin), ids)

    def finish(self, level: Level) -> None:
        """Write the level's node, after all else in it. Attributes are later read in the order in
        which this writer finished them.
        """
        present, contents = self.children(""), {}
        for folder in set(_ATTRIBUTE_FOLDERS).intersection(present):
            found = self.children(folder)
            ordered = (path.partition("/") for path in self._finished)
            first = [name for head, _, name in ordered if head == folder and name in found]
            contents[folder] = list(dict.fromkeys([*first, *found]))
            self.write_group(folder)
        level = replace(level, arrays_present=tuple(present), own=level.own | {CONTENTS: contents})
        attributes = self.dialect.level_attributes(self.root, level)
        nodes.write_node(self.backend, self.key(""), nodes.group_node(attributes))


class CellBatch:
    """The cells that one task writes. Each cell is put once."""

    def __init__(self, writer: LevelWriter, sink: CellSink) -> None:
        self.writer, self._sink = writer, sink

    def put(self, array: CellArray, chunk: Chunk, values: np.ndarray) -> None:
        """Store rows of the array's type, or a payload already encoded as uint8.

        `values` may be reused on return. An array from `zvnumba.buffers` is not copied.
        """
        if values.dtype != array.dtype and values.dtype != np.uint8:
            raise TypeError(f"{array.path} holds {array.dtype}, not {values.dtype}")
        writer, key = self.writer, self.writer.key(array.path)
        if values.nbytes + 8 > writer.encoding.limit:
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

    def put_links(self, family: LinkFamily, records: LinkRecords) -> np.ndarray:
        """Store links with their attributes; return an int64 receipt for `finish_links`.

        Each goes under the chunk that `links.home_slots` names, which must be this task's. Links
        between the same chunks must come in one call. Receipts may be concatenated.
        """
        return link_writer.put(self, family, records)
