"""Sort the points of one chunk, or of many at once, by base bin, and reduce each bin to partials.

A bin's rows are added up in runs of `RUN_ROWS`, and then the runs. A heavy chunk is cut between
runs, so its sums are the same whether or not it is cut, and wherever.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zvkernels import bins as kernels
from zvnumba import buffers
from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.groups import keys_of
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.plan.steps import Grid
from zvnumba.format.ragged import plain, spans
from zvnumba.model import Batch
from zvnumba.store.write.cell_writer import CellBatch

RUN_ROWS = 1 << 14


@dataclass(frozen=True)
class Bins:
    """The occupied bins of `chunks` (n, D) on `grid`; chunk c has `firsts[c]:firsts[c + 1]`.

    Bin b is number `numbers[b]` of its chunk, and has the sorted rows `starts[b]:starts[b + 1]`.
    """

    grid: Grid
    chunks: np.ndarray
    firsts: np.ndarray
    numbers: np.ndarray
    starts: np.ndarray

    def put_indexes(self, out: CellBatch) -> None:
        """Put each chunk's fragment index, which lists all its bins."""
        count = self.grid.bin_count
        for chunk, (a, b) in zip(keys_of(self.chunks), pairwise(self.firsts.tolist()), strict=True):
            out.put_bins(chunk, count, self.numbers[a:b], self.starts[a : b + 1])


def sort_by_bin(
    numbers: np.ndarray, grid: Grid, chunks: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, Bins]:
    """Return the stable order of rows with these bin `numbers`, and their bins, in reused arrays.

    Chunk c has the rows `offsets[c]:offsets[c + 1]`.
    """
    room = min(len(numbers), len(chunks) * grid.bin_count) + 1
    order = buffers.reuse("order", len(numbers), np.int64)
    occupied = buffers.reuse("occupied", room, np.int64)
    starts = buffers.reuse("starts", room, np.int64)
    firsts, table = np.empty(len(chunks) + 1, np.int64), np.zeros(grid.bin_count, np.int32)
    kernels.sort_bins(numbers, plain(offsets), table, order, firsts, occupied, starts)
    return order, Bins(
        grid, plain(chunks), firsts, occupied[: firsts[-1]], starts[: firsts[-1] + 1]
    )


def reduce_runs(
    rules: Aggregation,
    bins: Bins,
    order: np.ndarray | None,
    batch: Batch,
    skipped: int = 0,
    first_copy: int = 0,
) -> Partials:
    """Return a row of partials for each run, keyed by its chunk and then its bin.

    `skipped` rows of the first bin lie in earlier pieces. Copies of a position are numbered from
    `first_copy` on; see `draws`.
    """
    keys = kernels.bin_keys(bins.chunks, bins.firsts, bins.numbers, np.array(bins.grid.bins))
    starts, sizes = bins.starts, np.diff(bins.starts)
    earlier = np.zeros(len(keys), np.int64)
    if sizes.max(initial=0) > RUN_ROWS:
        runs = -(-sizes // RUN_ROWS)
        earlier = spans(earlier, runs) * RUN_ROWS
        keys = keys.repeat(runs, axis=0)
        starts = np.append(starts[:-1].repeat(runs) + earlier, starts[-1])
    earlier[: -(-int(sizes[:1].sum()) // RUN_ROWS)] += skipped
    return partials.reduce_groups(
        rules, keys, order, starts, batch.positions, batch.attributes, earlier + first_copy
    )


def reduce_bins(
    rules: Aggregation, bins: Bins, order: np.ndarray | None, batch: Batch, first_copy: int = 0
) -> Partials:
    """Return a row of partials for each bin of whole chunks, keyed by its chunk and then itself."""
    runs = reduce_runs(rules, bins, order, batch, first_copy=first_copy)
    return runs if len(runs) == len(bins.numbers) else runs.merge(runs.keys)


def piece_borders(starts: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut a chunk whose bins meet at `starts` into `count` pieces, of at least a run on average.

    Returns, for the start of each piece and the end of the last, its bin and its row in that bin.
    """
    wanted = np.arange(count + 1) * starts[-1] // count
    bins = np.searchsorted(starts, wanted, "right") - 1
    return bins, (wanted - starts[bins]) // RUN_ROWS * RUN_ROWS
