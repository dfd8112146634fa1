"""Write chunks that have objects: gather each, sort it by object and cut it into fragments.

A fragment is an object's vertices in one chunk, in input order. A path has one for each unbroken
run, and a skeleton that leaves parents implied starts another at each root.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from zvkernels.sorting import order_rows
from zvnumba.engine.level0.chunks import RoutedChunk, vertex_arrays
from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import gather
from zvnumba.engine.objects.index import Fragments
from zvnumba.engine.runtime.exchange import Exchange, Sent
from zvnumba.errors import InputError
from zvnumba.format import arrays
from zvnumba.format.metadata import chunk_key
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES, Chunk, Column
from zvnumba.scratch import storable
from zvnumba.store.write.cell_writer import CellBatch
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call

FragmentValues = np.ndarray | Mapping[Chunk, np.ndarray]


@storable
@dataclass(frozen=True)
class SourceRows:
    """The row in the source of each vertex of a chunk, and of each that begins a fragment."""

    rows: np.ndarray
    firsts: np.ndarray


@storable
@dataclass(frozen=True)
class ObjectReport:
    """What a task sent under the keys of its chunks."""

    fragments: Sent
    """`Fragments` whose objects are still given by id."""
    source_rows: Sent
    """`SourceRows`, if there are links."""
    positions: Sent
    """The vertices, if Draco is to compress them with their faces."""


@dataclass(frozen=True)
class WriteObjects:
    """The task that writes the vertices and fragments of level 0."""

    records: Records
    writer: LevelWriter
    exchange: Exchange
    roots: np.ndarray | None
    """The source rows that must begin a fragment."""
    attributes: Mapping[Column, FragmentValues]
    ids: np.ndarray | None
    """The objects to which arrays among the fragment `attributes` align."""
    draco: bool

    def __call__(self, call: Call[list[RoutedChunk]]) -> ObjectReport:
        records, fragments, source_rows, positions = self.records, [], [], []
        position_array, *attribute_arrays = vertex_arrays(records.schema)
        with self.writer.cells() as out:
            for own in call.work:
                data = gather(records, self.exchange, own.route)
                batch, rows = records.columns(data, order_rows(records.object_keys(data)))
                assert batch.object_ids is not None and rows is not None
                if self.draco:
                    positions.append((own.chunk, batch.positions.copy()))
                else:
                    out.put(position_array, own.chunk, batch.positions)
                for array, values in zip(attribute_arrays, batch.attributes.values(), strict=True):
                    out.put(array, own.chunk, values)
                found = self._put_fragments(out, own.chunk, batch.object_ids, rows)
                fragments.append((own.chunk, found))
                if records.schema.geometry in LINKED_GEOMETRIES:
                    source_rows.append(
                        (own.chunk, SourceRows(rows.copy(), rows[found.offsets[:-1]]))
                    )
        return ObjectReport(
            self.exchange.send(call.name, fragments),
            self.exchange.send(f"{call.name}-rows", source_rows),
            self.exchange.send(f"{call.name}-positions", positions),
        )

    def _put_fragments(
        self, out: CellBatch, chunk: Chunk, ids: np.ndarray, rows: np.ndarray
    ) -> Fragments:
        opens, paths = np.ones(len(ids) + 1, bool), self.records.schema.geometry in PATH_GEOMETRIES
        np.not_equal(ids[1:], ids[:-1], out=opens[1:-1])
        if paths:
            opens[1:-1] |= np.diff(rows) != 1
        if self.roots is not None:
            opens[:-1] |= self.roots.take(np.searchsorted(self.roots, rows), mode="clip") == rows
        offsets = np.flatnonzero(opens)
        out.put_ranges(chunk, offsets)
        objects = ids[offsets[:-1]]
        for column, values in self.attributes.items():
            own = self._values(column, values, chunk, objects)
            out.put(arrays.fragment_attribute(column), chunk, own.astype(column.dtype))
        return Fragments(offsets, objects, rows[offsets[:-1]] if paths else None)

    def _values(
        self, column: Column, values: FragmentValues, chunk: Chunk, ids: np.ndarray
    ) -> np.ndarray:
        if isinstance(values, np.ndarray):
            assert self.ids is not None
            return values.take(np.searchsorted(self.ids, ids), axis=0, mode="clip")
        if len(values.get(chunk, ())) != len(ids):
            raise InputError(
                f"{self.records.source.name}: fragment attribute {column.name!r} has "
                f"{len(values.get(chunk, ())):,} rows for the {len(ids):,} fragments of "
                f"chunk {chunk_key(chunk)}."
            )
        return values[chunk]
