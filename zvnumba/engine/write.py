"""Write level 0: gather each chunk, sort it, turn it into columns, and put its cells."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from zvkernels.binning import occupied_bins
from zvkernels.sorting import counting_sort, order_rows
from zvnumba import buffers
from zvnumba.engine import partials
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.partials import Rule
from zvnumba.engine.records import Records
from zvnumba.engine.scatter import gather
from zvnumba.engine.seam import ChunkHook
from zvnumba.engine.steps import Grid
from zvnumba.engine.tables import Table
from zvnumba.engine.target import put_ranges
from zvnumba.errors import InputError
from zvnumba.format import arrays
from zvnumba.format.arrays import CellArray
from zvnumba.format.schema import Chunk, Schema
from zvnumba.model import Batch
from zvnumba.store.write.writer import LevelWriter

Routes = Sequence[tuple[Chunk, Route]]


def sort_by_bin(numbers: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return, in reused arrays, the stable order by bin number and the start of every bin."""
    order = buffers.reuse("order", len(numbers), np.int64)
    starts = buffers.reuse("starts", grid.bin_count + 1, np.int64)
    counting_sort(numbers, starts, order)
    return order, starts


def reduce_bins(
    rules: Sequence[Rule],
    grid: Grid,
    chunk: Chunk,
    order: np.ndarray | None,
    starts: np.ndarray,
    batch: Batch,
) -> Table:
    """Return the partials of a chunk's occupied base bins."""
    bins = np.array(grid.bins, np.int64)
    keys, kept = occupied_bins(starts, bins * chunk, bins)
    return partials.reduce_groups(rules, keys, order, kept, batch.positions, batch.attributes)


def vertex_arrays(schema: Schema) -> list[CellArray]:
    """Return the array of positions, then those of the attributes."""
    return [arrays.vertices(schema.dtype), *map(arrays.vertex_attribute, schema.columns)]


@dataclass(frozen=True)
class WriteChunks:
    """The task that writes whole chunks, or whole shards."""

    records: Records
    grid: Grid
    writer: LevelWriter
    exchange: Exchange
    hook: ChunkHook | None = None
    skip_vertices: bool = False

    def __call__(self, task: tuple[str, Routes]) -> Table:
        """Write the chunks; return the index of what the hook, if any, has to pass on."""
        name, routes = task
        items = []
        with self.writer.cells() as out:
            for chunk, route in routes:
                if self.hook is None:
                    self._write_points(out, chunk, route)
                    continue
                data = gather(self.records, self.exchange, route)
                batch, rows = self.records.columns(data, order_rows(self.records.object_keys(data)))
                assert batch.object_ids is not None and rows is not None
                self._put(out, chunk, batch)
                items += self.hook(out, chunk, batch.positions, batch.object_ids, rows)
        return self.exchange.send(name, items)

    def reduce(
        self, rules: Sequence[Rule], routes: Routes
    ) -> Generator[tuple[Chunk, Table], None, None]:
        """Write the chunks, and yield each one's partials while its rows are still in cache."""
        with self.writer.cells() as out:
            for chunk, route in routes:
                batch, starts = self._write_points(out, chunk, route)
                yield chunk, reduce_bins(rules, self.grid, chunk, None, starts, batch)

    def _write_points(self, out: Any, chunk: Chunk, route: Route) -> tuple[Batch, np.ndarray]:
        data = gather(self.records, self.exchange, route)
        numbers = self.records.form.bin_numbers(data, self.grid, chunk)
        if numbers is None:
            raise InputError(f"{self.records.source.name} changed while it was being read.")
        order, starts = sort_by_bin(numbers, self.grid)
        batch = self.records.columns(data, order)[0]
        self._put(out, chunk, batch)
        put_ranges(out, chunk, starts)
        return batch, starts

    @cached_property
    def _arrays(self) -> list[CellArray]:
        return vertex_arrays(self.records.schema)

    def _put(self, out: Any, chunk: Chunk, batch: Batch) -> None:
        cells = zip(self._arrays, (batch.positions, *batch.attributes.values()), strict=True)
        for array, values in list(cells)[self.skip_vertices :]:
            out.put(array, chunk, values)
