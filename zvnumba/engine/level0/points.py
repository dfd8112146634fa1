"""Write chunks of plain points: gather each, sort it by bin and put its columns as cells."""

from dataclasses import dataclass

import numpy as np

from zvnumba.engine.aggregate.bins import reduce_bins, sort_by_bin
from zvnumba.engine.level0.chunks import RoutedChunk, vertex_arrays
from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import gather
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.pyramid.point_chunks import NO_REPORT, FirstStep, StepReport
from zvnumba.engine.runtime.exchange import Exchange
from zvnumba.engine.runtime.target import put_ranges
from zvnumba.errors import InputError
from zvnumba.model import Batch
from zvnumba.store.write.cell_writer import CellBatch
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call


@dataclass(frozen=True)
class WritePoints:
    """The task that writes level 0, and hands each chunk to the pyramid while it is in cache."""

    records: Records
    grid: Grid
    writer: LevelWriter
    exchange: Exchange
    first_step: FirstStep | None

    def __call__(self, call: Call[list[RoutedChunk]]) -> StepReport:
        if self.first_step is None:
            with self.writer.cells() as out:
                for own in call.work:
                    self._write(out, own)
            return NO_REPORT
        rules = self.first_step.level.rules
        with self.writer.cells() as out, self.first_step.collect() as pyramid:
            for own in call.work:
                batch, starts = self._write(out, own)
                pyramid.add(
                    own.chunk, reduce_bins(rules, self.grid, own.chunk, None, starts, batch)
                )
        return pyramid.send(self.exchange, call.name)

    def _write(self, out: CellBatch, own: RoutedChunk) -> tuple[Batch, np.ndarray]:
        """Put a chunk; return its rows, and the start of every bin."""
        data = gather(self.records, self.exchange, own.route)
        numbers = self.records.form.bin_numbers(data, self.grid, own.chunk)
        if numbers is None:
            raise InputError(f"{self.records.source.name} changed while it was being read.")
        order, starts = sort_by_bin(numbers, self.grid)
        batch = self.records.columns(data, order)[0]
        columns = (batch.positions, *batch.attributes.values())
        for array, values in zip(vertex_arrays(self.records.schema), columns, strict=True):
            out.put(array, own.chunk, values)
        put_ranges(out, own.chunk, starts)
        return batch, starts
