"""Sort a chunk's points by base bin, and reduce each bin to partials."""

import numpy as np

from zvkernels.binning import occupied_bins
from zvkernels.sorting import counting_sort
from zvnumba import buffers
from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.plan.steps import Grid
from zvnumba.format.schema import Chunk
from zvnumba.model import Batch


def sort_by_bin(numbers: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return, in reused arrays, the stable order by bin number and the start of every bin."""
    order = buffers.reuse("order", len(numbers), np.int64)
    starts = buffers.reuse("starts", grid.bin_count + 1, np.int64)
    counting_sort(numbers, starts, order)
    return order, starts


def reduce_bins(
    rules: Aggregation,
    grid: Grid,
    chunk: Chunk,
    order: np.ndarray | None,
    starts: np.ndarray,
    batch: Batch,
    first_copies: int = 0,
) -> Partials:
    """Return the partials of a chunk's occupied base bins."""
    bins = np.array(grid.bins, np.int64)
    keys, kept = occupied_bins(starts, bins * chunk, bins)
    positions, attributes = batch.positions, batch.attributes
    return partials.reduce_groups(rules, keys, order, kept, positions, attributes, first_copies)
