"""Read a store of any generation through one model. Readers are picklable and thread-safe.

Nodes are opened on first use, so a damaged array stops only those who ask for it. Positions are
as stored: `Root.coordinate_offset` is not added. Text attributes of vertices come as codes.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from zvnumba.errors import OptionError, StoreError
from zvnumba.format.fields import located
from zvnumba.format.generations import DIALECTS, parse_root
from zvnumba.format.links import LinkCell, LinkFamily, LinkRecords, parse_signed
from zvnumba.format.manifests import Manifests
from zvnumba.format.metadata import Level, Root
from zvnumba.format.schema import Chunk, Schema
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.folder import read_level
from zvnumba.store.read.link_reader import StoredLinks, open_links
from zvnumba.store.read.object_reader import StoredObjects
from zvnumba.store.read.rows import CellRows, open_attribute, open_positions
from zvnumba.store.read.vertex_reader import VertexReader, column_named
from zvnumba.store.zarr_v3 import nodes

_CELLS_AT_ONCE = 256


class StoreReader:
    """A store, open for reading. `root` stands in for a root node that is not written yet."""

    def __init__(self, backend: Backend, root: Root | None = None) -> None:
        self.backend = backend
        self.root = root or _read_root(backend)
        self._levels: dict[int, LevelReader] = {}

    @cached_property
    def level_indices(self) -> tuple[int, ...]:
        """The levels, ascending: every group with a number for its name, listed or not."""
        backend = self.backend
        declared = DIALECTS[self.root.generation].declared_levels(self.root)
        names = backend.children() if backend.can_list else declared
        numbers = sorted({int(n) for n in names if n.isdecimal() and n == str(int(n))})
        sizes = overlap.gather(backend, backend.size, [f"{n}/{nodes.NODE}" for n in numbers])
        return tuple(n for n, size in zip(numbers, sizes, strict=True) if size is not None)

    def level(self, index: int) -> "LevelReader":
        if index not in self._levels:
            is_number = isinstance(index, int | np.integer) and not isinstance(index, bool)
            meta = read_level(self.backend, self.root, int(index)) if is_number else None
            if meta is None and index == 0:
                raise StoreError(f"{self.backend.url} has no level 0.")
            if meta is None:
                known = ", ".join(map(str, self.level_indices)) or "none"
                raise OptionError(f"{self.backend.url} has no level {index!r}; it has {known}.")
            self._levels[index] = LevelReader(self.backend, self.root, meta)
        return self._levels[index]


def _read_root(backend: Backend) -> Root:
    node = nodes.read_node(backend)
    if node is None:
        if backend.can_list and "0" in backend.children():
            raise StoreError(
                f"{backend.url} has no root zarr.json, so it is unfinished. "
                "Run the command that was writing it again."
            )
        raise StoreError(f"There is no Zarr Vectors store at {backend.url}: it has no zarr.json.")
    with located(backend.url):
        return parse_root(node["attributes"])


class LevelReader(VertexReader):
    """One level: its vertices, links and objects. Its node need not be written yet."""

    def __init__(self, backend: Backend, root: Root, meta: Level) -> None:
        super().__init__(backend, root, meta)
        self._links: dict[int, StoredLinks | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return LevelReader, (self.backend, self.root, self.meta)

    @cached_property
    def schema(self) -> Schema:
        root, implied = self.root, self._class_column
        source = root.own.get("source")
        return Schema(
            root.geometry,
            self.dtype,
            root.axes,
            self.stored_columns + ((implied[0],) if implied else ()),
            self.objects.exist,
            root.crs,
            source if isinstance(source, dict) else {},
        )

    def rows(self, chunk: Chunk, name: str | None = None, count: int | None = None) -> CellRows:
        """Open a chunk's positions, or its attribute `name`, to read ranges of rows.

        `count` is the number of the chunk's vertices, if the caller knows it.
        """
        if name is None:
            return open_positions(self, [chunk])[0]
        count = self.count(chunk) if count is None else count
        return open_attribute(self, column_named(self.schema.columns, name), [chunk], [count])[0]

    def counts(self, chunks: Sequence[Chunk]) -> np.ndarray:
        """Return the number of vertices in each of `chunks`, in few requests."""
        step = self.open_at_once
        groups = (chunks[start : start + step] for start in range(0, len(chunks), step))
        return np.array(
            [c.count for group in groups for c in open_positions(self, group)], np.int64
        )

    @cached_property
    def by_range(self) -> bool:
        """Whether some rows of a chunk's positions can be read without decoding all."""
        return bool(self.chunks) and not self.is_draco and self.cells("vertices").by_range

    @property
    def open_at_once(self) -> int:
        """How many cells to open together. One that is not read by range is held whole."""
        return _CELLS_AT_ONCE if self.by_range else 1

    @cached_property
    def link_deltas(self) -> tuple[int, ...]:
        """The differences in level over which this level has links, ascending."""
        folders = ("links", "cross_chunk_links") if self.folder.has_blobs else ("links",)
        if self.backend.can_list:
            with self.folder.at("links"):
                found = {parse_signed(n) for f in folders for n in self.folder.children(f)}
        else:
            levels = StoreReader(self.backend, self.root).level_indices
            found = {0, *(index - self.meta.index for index in levels)}
        return tuple(delta for delta in sorted(found) if self.stored_links(delta))

    def stored_links(self, delta: int = 0) -> StoredLinks | None:
        if delta not in self._links:
            self._links[delta] = open_links(self, delta)
        return self._links[delta]

    def link_family(self, delta: int = 0) -> LinkFamily | None:
        """Describe the links to level `index + delta`; None if there are none."""
        stored = self.stored_links(delta)
        return stored.family if stored else None

    def link_cells(
        self, chunk: Chunk, delta: int = 0, attributes: Sequence[str] | None = None
    ) -> list[LinkCell]:
        """Return the links stored under `chunk`, Draco faces included, each link under one chunk.

        `links.unfile` gives them their direction back. Rows are not held against their chunks.
        """
        stored = self.stored_links(delta)
        return stored.cells(chunk, attributes) if stored else []

    def links(
        self, chunk: Chunk, delta: int = 0, attributes: Sequence[str] | None = None
    ) -> LinkRecords:
        """Return the links of `link_cells`, and the parents that a skeleton's order implies.

        Follow lines and polylines through their manifests instead: other writers store wrong rows
        for their crossings. A link that has no value of an attribute gets `arrays.absent_value`.
        """
        stored = self.stored_links(delta)
        if stored is None:
            none = np.zeros((0, 2), np.int64)
            return LinkRecords(np.zeros((0, self.meta.rank), np.int64), none, none)
        return stored.records(chunk, attributes)

    @cached_property
    def objects(self) -> StoredObjects:
        """The object index, and the tables about objects and groups."""
        return StoredObjects(self)

    def object_ids(self) -> np.ndarray:
        """Return all ids, ascending and read-only. An object's *row* is its place among them."""
        return self.objects.ids

    def manifests(self, rows: np.ndarray | slice = slice(None)) -> Manifests:
        """Return the manifests of the objects in `rows`, in that order."""
        return self.objects.manifests(rows)

    def object_attributes(self, rows: np.ndarray | slice = slice(None)) -> dict[str, np.ndarray]:
        """Return every object attribute, for the objects in `rows`. Text comes as text."""
        return {name: self.objects.attribute(name)[rows] for name in self.objects.attribute_names}

    def groups(self) -> tuple[np.ndarray, ...]:
        """Return the int64 object ids of each group."""
        return self.objects.groups()

    def group_attributes(self) -> dict[str, np.ndarray]:
        return self.objects.group_attributes()
