"""Write chunks of plain points: gather them, sort them by bin and put their columns as cells.

Light chunks go through each kernel together, as one bundle.
"""

from dataclasses import dataclass

import numpy as np

from zvnumba.engine.aggregate.bins import Bins, reduce_bins, sort_by_bin
from zvnumba.engine.aggregate.groups import keys_of
from zvnumba.engine.level0.chunks import vertex_arrays
from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import gather, group_by_chunk
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.pyramid.point_chunks import NO_REPORT, FirstStep, Share, StepReport
from zvnumba.engine.runtime.exchange import Exchange, Route
from zvnumba.engine.runtime.sharing import leave
from zvnumba.format.ragged import offsets_of
from zvnumba.model import Batch
from zvnumba.store.write.cell_writer import CellBatch
from zvnumba.store.write.shared_files import Portion
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call


@dataclass(frozen=True)
class Bundle:
    """Ascending `chunks` (n, D) of `counts` points, whose records lie along `route`."""

    chunks: np.ndarray
    counts: np.ndarray
    route: Route


@dataclass(frozen=True)
class WritePoints:
    """The task that writes level 0, and hands each bundle to the pyramid while it is in cache.

    The task of a heavy chunk has no bundles. It hands on what the chunk's pieces reduced.
    """

    records: Records
    grid: Grid
    patch: np.ndarray
    writer: LevelWriter
    exchange: Exchange
    first_step: FirstStep | None

    def __call__(self, call: Call[Share[Bundle]]) -> StepReport:
        portions: list[Portion] | None = [] if call.work.shared else None
        if self.first_step is None:
            with self.writer.cells(portions) as out:
                for bundle in call.work.bundles:
                    self._write(out, bundle)
            return NO_REPORT.leaving(leave(self.exchange, call.name, portions))
        rules = self.first_step.level.rules
        with self.writer.cells(portions) as out, self.first_step.collect(portions) as pyramid:
            for bundle in call.work.bundles:
                batch, bins = self._write(out, bundle)
                pyramid.add(reduce_bins(rules, bins, None, batch))
            pyramid.add_pieces(self.exchange, call.upstream)
        return pyramid.send(self.exchange, call.name, portions)

    def _write(self, out: CellBatch, bundle: Bundle) -> tuple[Batch, Bins]:
        """Put a bundle's chunks; return their rows and bins."""
        records, chunks, offsets = self.records, bundle.chunks, offsets_of(bundle.counts)
        data = gather(records, self.exchange, bundle.route)
        if len(chunks) > 1:
            data = group_by_chunk(records, data, self.patch, self.grid)
        numbers = records.bin_numbers(data, self.grid, chunks, offsets)
        order, bins = sort_by_bin(numbers, self.grid, chunks, offsets)
        batch = records.columns(data, order)[0]
        columns, keys = (batch.positions, *batch.attributes.values()), keys_of(chunks)
        for array, values in zip(vertex_arrays(records.schema), columns, strict=True):
            out.put_many(array, keys, values, offsets)
        bins.put_indexes(out)
        return batch, bins
