"""Level 0 of a store as the input of a build, so that it can be put on another grid.

Plain points are read in place. Vertices with objects are first copied to scratch, a block at a
time, since their ids, and the order of a path, are known only from the manifests.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.arrays import absent_value
from zvnumba.format.metadata import chunk_key
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES
from zvnumba.format.sources import listed_sources
from zvnumba.inputs.linked.loaded import LinkedSource, check_fits
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tables.staged import folder, stage
from zvnumba.model import Batch, Links, Objects
from zvnumba.query.linked import links_among
from zvnumba.query.objects import ObjectTable, find_references
from zvnumba.query.paths import iter_paths
from zvnumba.query.picks import Pick, whole_chunk
from zvnumba.query.pieces import Query, make_query
from zvnumba.query.points import fragment_values, iter_batches, join
from zvnumba.query.prefetch import gather
from zvnumba.query.row_sets import RowSet
from zvnumba.query.selection import Selection
from zvnumba.query.summary import link_count
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.read.rows import open_positions

_BOOKKEEPING = 96
"""Bytes per vertex that following manifests takes, at worst."""
_BYTES_PER_LINK_END = 24
_MOST_VERTICES = 16_000_000


def open_source(backend: Backend, name: str, context: Context) -> Source:
    """Return level 0 of the store at `backend`, which the user called `name`."""
    level = StoreReader(backend).level(0)
    geometry = level.schema.geometry
    if any(level.root.coordinate_offset or ()):
        context.note(f"The coordinate offset of {name} is added to its positions, in float64.")
    if geometry not in LINKED_GEOMETRIES:
        staged = level.schema.has_objects or geometry in PATH_GEOMETRIES
        return (_Staged if staged else StoredPoints)(level, name, context)
    family = level.link_family()
    ends = (link_count(level) or level.meta.vertex_count) * (family.width if family else 0)
    check_fits(context, name, ends * _BYTES_PER_LINK_END)
    vertices = (_Staged if level.schema.has_objects else StoredPoints)(level, name, context)
    links = links_among(
        level, gather(backend, partial(whole_chunk, level), range(len(level.chunks)))
    )
    return LinkedSource(vertices, geometry, _described(links))


def _described(links: Links) -> Links:
    columns = {n: c for n, c in links.columns.items() if c.label is not None or c.categories}
    return replace(links, columns=columns)


def _per_object(level: LevelReader) -> dict[str, Any]:
    """Return the numeric fragment attributes that have one value for each object, as a row each."""
    columns = [column for column in level.fragment_columns if column.categories is None]
    if not columns or not level.schema.has_objects:
        return {}
    references, found = find_references(level, None, np.ones(len(level.chunks), bool)), {}
    for column in columns:
        values = np.empty((len(references.slots), *column.shape), column.dtype)
        for slot, own in references.by_slot.items():
            values[own] = fragment_values(level, slot, column, references.fragments[own])
        rows = np.full((len(references.ids), *column.shape), absent_value(column.dtype))
        rows[references.owners] = values
        if np.array_equal(rows[references.owners], values, equal_nan=True):
            found[column.name] = rows
    return found


class _Level(Source):
    """Rows in consecutive parts, of which part i begins at row `starts[i]`."""

    starts: np.ndarray

    def __init__(self, level: LevelReader, name: str, context: Context | None) -> None:
        self.name, self._level = name, level
        schema, wanted = level.schema, context.attributes if context else None
        if wanted is not None and set(wanted) <= {column.name for column in schema.columns}:
            schema = replace(schema, columns=tuple(c for c in schema.columns if c.name in wanted))
        offset = level.root.coordinate_offset
        self._offset = offset if any(offset or ()) else None
        self.schema = replace(schema, dtype=np.dtype("<f8")) if self._offset else schema
        scale = schema.provenance.get("las", {}).get("scales")
        if scale and len(scale) == schema.ndim:
            self.resolution = tuple(scale)
        self._of_fragments = _per_object(level)
        left = [c.name for c in level.fragment_columns if c.name not in self._of_fragments]
        if left and context:
            context.note(
                f"Left out, as a new grid has other fragments: {', '.join(left)} of {name}."
            )
        backend = level.backend
        stamps = [backend.stamp(key) for key in ("zarr.json", "0/zarr.json")]
        self._stamp = sha256(repr((backend.url, stamps, schema.columns)).encode()).hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        """Leave behind what only the driver asks for."""
        return super().__getstate__() | {"_of_fragments": {}}

    @abstractmethod
    def _read_parts(self, parts: Sequence[tuple[int, int, int]]) -> Batch:
        """Return the rows `[start, stop)` of each (part, start, stop), end to end."""

    def read(self, start: int, stop: int) -> Batch:
        starts = self.starts
        numbers = np.arange(starts.searchsorted(start, "right") - 1, starts.searchsorted(stop))
        lows = np.maximum(start - starts[numbers], 0)
        highs = np.minimum(stop, starts[numbers + 1]) - starts[numbers]
        parts = zip(numbers.tolist(), lows.tolist(), highs.tolist(), strict=True)
        batch = self._read_parts([part for part in parts if part[1] < part[2]])
        positions = batch.positions + np.array(self._offset) if self._offset else batch.positions
        return Batch(positions, batch.attributes, batch.object_ids)

    def fingerprint(self) -> str:
        return self._stamp

    def objects(self) -> Objects | None:
        if not self.schema.has_objects:
            return None
        return replace(ObjectTable(self._level).of(), fragment_attributes=self._of_fragments)

    def locate(self, row: int) -> str:
        return f"vertex {row} of level 0"


class StoredPoints(_Level):
    """Each chunk is a part. Without a `context`, every attribute is read."""

    def __init__(self, level: LevelReader, name: str, context: Context | None = None) -> None:
        super().__init__(level, name, context)
        self.starts = offsets_of(level.counts(level.chunks))
        self.count, self.sources = int(self.starts[-1]), listed_sources(level.root)
        self.is_store = level.root.geometry == "point_cloud"

    def _read_parts(self, parts: Sequence[tuple[int, int, int]]) -> Batch:
        level, picks = self._level, []
        cells = open_positions(level, [level.chunks[slot] for slot, _, _ in parts])
        for (slot, start, stop), cell in zip(parts, cells, strict=True):
            if cell.count != self.starts[slot + 1] - self.starts[slot]:
                raise InputError(f"{self.name} changed while it was being read.")
            picks.append(Pick(slot, cell, RowSet([(start, stop)])))
        return join(Query(Selection(level), self.schema.columns, (), np.empty(0, np.int64)), picks)

    def breaks(self) -> np.ndarray | None:
        return None if self._level.by_range else np.unique(self.starts[:-1])

    def locate(self, row: int) -> str:
        part = int(self.starts.searchsorted(row, "right")) - 1
        return f"row {row - self.starts[part]} of chunk {chunk_key(self._level.chunks[part])}"


class _Staged(_Level):
    """Each file in scratch is a part."""

    def __init__(self, level: LevelReader, name: str, context: Context) -> None:
        super().__init__(level, name, context)
        self._parts = [
            stage(context.scratch, f"{folder(self._stamp)}/{number}", _block(batch))
            for number, batch in enumerate(self._batches(context.memory))
        ]
        self.starts = offsets_of([part.rows for part in self._parts])
        self.count, self.rereadable = int(self.starts[-1]), context.scratch.is_local

    def _batches(self, memory: int) -> Iterator[Batch]:
        level, names = self._level, [column.name for column in self.schema.columns]
        if level.schema.geometry in PATH_GEOMETRIES:
            row = sum(column.row_bytes for column in self.schema.columns) + 8 * self.schema.ndim
            vertices = max(min(memory // 4 // (2 * row + _BOOKKEEPING), _MOST_VERTICES), 1000)
            for paths in iter_paths(Selection(level), names, vertices=vertices):
                ids = np.repeat(paths.object_ids, np.diff(paths.offsets))
                yield Batch(paths.positions, paths.attributes, ids)
            return
        for batch in iter_batches(make_query(Selection(level), names)):
            if batch.object_ids is not None and batch.object_ids.min() < 0:
                raise InputError(f"{self.name} has objects, and vertices that belong to none.")
            yield batch

    def _read_parts(self, parts: Sequence[tuple[int, int, int]]) -> Batch:
        schema, count = self.schema, sum(stop - start for _, start, stop in parts)
        out = Batch(
            np.empty((count, schema.ndim), self._level.schema.dtype),
            {c.name: np.empty((count, *c.shape), c.dtype) for c in schema.columns},
            np.empty(count, np.int64) if schema.has_objects else None,
        )
        targets, at = _block(out), 0
        for part, start, stop in parts:
            for block in self._parts[part].read(start, stop, list(targets)):
                rows = slice(at, at + len(block["positions"]))
                at = rows.stop
                for key, target in targets.items():
                    target[rows] = block[key]
        return out


def _block(batch: Batch) -> dict[str, Any]:
    attributes = {f"attribute {name}": values for name, values in batch.attributes.items()}
    return {"positions": batch.positions, "ids": batch.object_ids, **attributes}
