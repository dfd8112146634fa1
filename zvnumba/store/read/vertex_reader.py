"""Read what a level holds for each chunk: positions, fragments and the attributes of both."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from zvnumba.errors import OptionError, StoreError, UnsupportedError
from zvnumba.format import draco, fragments
from zvnumba.format.fields import located, parse_dtype
from zvnumba.format.fragments import FragmentIndex
from zvnumba.format.metadata import Level, Root, chunk_key
from zvnumba.format.schema import Chunk, Column
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.cells import StoredCells
from zvnumba.store.folder import StoredFolder
from zvnumba.store.zarr_v3.codecs import Encoding


class VertexReader:
    """The vertices of the level that `meta` describes.

    `into` names a buffer of the calling thread: the result may lie in it, and then holds until the
    name is used again. Without it, results are the caller's own.
    """

    def __init__(self, backend: Backend, root: Root, meta: Level) -> None:
        self.backend, self.root, self.meta = backend, root, meta
        self.folder = StoredFolder(backend, root, meta)

    def cells(self, path: str) -> StoredCells:
        """Return the array of cells at `path` in the level, such as `vertex_attributes/x`."""
        return self.folder.cells(path)

    @cached_property
    def _vertices(self) -> StoredCells | None:
        """None for a level that was declared but never filled."""
        return (
            self.cells("vertices") if self.meta.vertex_count else self.folder.find_cells("vertices")
        )

    @cached_property
    def chunks(self) -> list[Chunk]:
        """The chunks that hold vertices, ascending."""
        chunks = sorted(self._vertices.occupied) if self._vertices else []
        if self.meta.vertex_count and not chunks:
            raise StoreError(
                f"{self.cells('vertices').place()} has no cells, "
                f"but the level claims {self.meta.vertex_count} vertices"
            )
        return chunks

    @cached_property
    def chunk_table(self) -> np.ndarray:
        """`chunks` as int64 rows. The last D columns are the spatial ones."""
        return np.array(self.chunks, np.int64).reshape(-1, self.meta.rank)

    def place(self, chunk: Chunk) -> str:
        """Name a chunk in a message."""
        return f"{self.backend.url}: level {self.meta.index}, chunk {chunk_key(chunk)}"

    @cached_property
    def is_draco(self) -> bool:
        with self.folder.at("vertices"):
            name = self._vertices.block.text("encoding", "raw") if self._vertices else "raw"
            if name not in ("raw", "draco"):
                raise UnsupportedError(f"the encoding {name[:80]!r} is not supported")
        return bool(name == "draco")

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of positions."""
        with self.folder.at("vertices"):
            dtype = parse_dtype(
                self._vertices.block.text("dtype", "f4") if self._vertices else "f4"
            )
            if dtype.kind not in "iuf":
                raise StoreError(f"positions cannot be of the type {dtype}")
        return dtype

    @cached_property
    def encoding(self) -> Encoding:
        """The closest to how this level is stored that zvnumba can write."""
        if self._vertices is None:
            return Encoding()
        with self.folder.at("vertices"):
            codecs, shard = self._vertices.storage()
        settings = {codec["name"]: codec["configuration"] for codec in codecs[1:]}
        settings.pop("crc32c", None)
        blosc = settings.get("blosc", {})
        name = "lz4" if blosc.get("cname") == "lz4" else "zstd" if settings else "none"
        return Encoding(name, shard)

    @cached_property
    def stored_columns(self) -> tuple[Column, ...]:
        """The vertex attributes that have an array."""
        return self._columns("vertex_attributes")

    @cached_property
    def fragment_columns(self) -> tuple[Column, ...]:
        return self._columns("fragment_attributes")

    def _columns(self, folder: str) -> tuple[Column, ...]:
        count = self.count if folder == "vertex_attributes" else self.fragment_count
        names = self.folder.names(folder)
        paths = [f"{folder}/{name}" for name in names]
        overlap.gather(self.backend, self.folder.find_cells, paths)
        return tuple(self.folder.column(name, f"{folder}/{name}", count) for name in names)

    @cached_property
    def _class_column(self) -> tuple[Column, np.ndarray] | None:
        """The attribute by which the level is chunked, if only the chunks tell it; its values."""
        name, given = self.meta.chunk_attribute_name, self.meta.chunk_attribute_values
        if name is None or not given or any(name == c.name for c in self.stored_columns):
            return None
        if all(isinstance(value, str) for value in given):
            names, codes = np.unique(given, return_inverse=True)
            codes = codes.astype(np.min_scalar_type(len(names)))
            return Column(name, codes.dtype, categories=tuple(names.tolist())), codes
        values = np.array(given) if all(isinstance(v, int | float) for v in given) else None
        if values is None or values.dtype.kind not in "biuf":
            raise StoreError(f"{self.backend.url}: 'chunk_attribute_values' are of mixed types")
        return Column(name, values.dtype, label=True), values

    def count(self, chunk: Chunk) -> int:
        """Return the number of vertices in a chunk; where possible from a file's first bytes."""
        if self.is_draco:
            return len(self.positions(chunk))
        cells = self.cells("vertices")
        count, rest = divmod(cells.size(chunk), self.dtype.itemsize * self.root.ndim)
        if rest:
            raise StoreError(f"{cells.place(chunk)}: the cell ends inside a row")
        return count

    def counts(self, chunks: Sequence[Chunk]) -> np.ndarray:
        """Return the `count` of each of `chunks`, in few requests."""
        if self.is_draco:
            return np.array([self.count(chunk) for chunk in chunks], np.int64)
        cells, windows = self.cells("vertices"), self.cells("vertices").windows(chunks)
        # Taken off the list one by one, since a cell in another codec is decoded and then held.
        sizes = np.array([windows.pop().size for _ in chunks], np.int64)[::-1]
        counts, rests = np.divmod(sizes, self.dtype.itemsize * self.root.ndim)
        if rests.any():
            place = cells.place(chunks[int(rests.argmax())])
            raise StoreError(f"{place}: the cell ends inside a row")
        return counts

    def positions(self, chunk: Chunk, into: str | None = None) -> np.ndarray:
        """Return a chunk's (N, D) positions."""
        if self.is_draco:
            return self.draco(chunk)[0]
        return self.as_positions(chunk, self.folder.payload("vertices", chunk, into))

    def as_positions(self, chunk: Chunk, payload: np.ndarray) -> np.ndarray:
        """View bytes of a chunk's cell, which is not a Draco stream, as positions."""
        ndim, dtype = self.root.ndim, self.dtype
        if len(payload) % (ndim * dtype.itemsize):
            place = self.cells("vertices").place(chunk)
            raise StoreError(f"{place}: the cell ends inside a {ndim * dtype.itemsize}-byte row")
        positions = payload.view(dtype).reshape(-1, ndim)
        # A blob that has lost its file reads as zeros, which only one chunk can hold.
        suspect = self.folder.has_blobs and len(positions) and any(chunk[-ndim:])
        if suspect and not (positions[0].any() or positions.any()):
            place = self.cells("vertices").place(chunk)
            raise StoreError(f"{place}: the blob has lost its data, and reads as zeros")
        return positions

    def draco_stream(self, chunk: Chunk, payload: np.ndarray | None = None) -> draco.Stream:
        """Decode a chunk's stream, from `payload` if the caller has its bytes."""
        if payload is None:
            payload = self.folder.payload("vertices", chunk, "draco")
        with located(self.cells("vertices").place(chunk)):
            if self.root.ndim != 3:
                raise StoreError(f"a Draco stream has 3 axes, and the store has {self.root.ndim}")
            return draco.decode(payload)

    def draco(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions and the faces in a chunk's Draco stream."""
        positions, faces, keeps_order = self.draco_stream(chunk)
        if not keeps_order and (len(self.chunks) > 1 or self._has_attributes):
            warnings.warn(
                f"{self.backend.url}: its writer let Draco reorder the vertices, so attributes and "
                "faces across chunks may belong to other vertices than they should.",
                stacklevel=1,
            )
        return positions.astype(self.dtype, copy=False), faces

    @cached_property
    def _has_attributes(self) -> bool:
        return bool(self.folder.names("vertex_attributes"))

    def attribute(
        self, name: str, chunk: Chunk, into: str | None = None, *, rows: int | None = None
    ) -> np.ndarray:
        """Return a vertex attribute of a chunk; with `rows`, raise unless it has that many."""
        if self._class_column and self._class_column[0].name == name:
            values = self._class_column[1]
            if not 0 <= chunk[0] < len(values):
                place = self.cells("vertices").place(chunk)
                raise StoreError(f"{place}: there are only {len(values)} values of {name!r}")
            return np.full(self.count(chunk) if rows is None else rows, values[chunk[0]])
        column = column_named(self.stored_columns, name)
        path = f"vertex_attributes/{name}"
        return self.folder.rows(path, chunk, column.dtype, column.shape, into, rows)

    def fragments(self, chunk: Chunk, rows: int | None = None) -> FragmentIndex:
        """Return a chunk's fragments, checked to lie within its `rows` vertices."""
        rows = self.count(chunk) if rows is None else rows
        payload = self.folder.payload("vertex_fragments", chunk, "fragment index")
        with located(self.cells("vertex_fragments").place(chunk)):
            return fragments.decode(payload, rows)

    def fragment_count(self, chunk: Chunk) -> int:
        payload = self.folder.payload("vertex_fragments", chunk, "fragment index")
        with located(self.cells("vertex_fragments").place(chunk)):
            return fragments.count(payload)

    def fragment_attribute(self, name: str, chunk: Chunk, *, rows: int | None = None) -> np.ndarray:
        """Return a row per fragment of the chunk; with `rows`, raise unless there are that many."""
        column = column_named(self.fragment_columns, name)
        path = f"fragment_attributes/{name}"
        return self.folder.rows(path, chunk, column.dtype, column.shape, None, rows)


def column_named(columns: Sequence[Column], name: str) -> Column:
    """Return the column `name`, or raise an `OptionError` that lists the others."""
    for column in columns:
        if column.name == name:
            return column
    known = ", ".join(column.name for column in columns) or "none"
    raise OptionError(f"There is no attribute {name!r}; this level has {known}.")
