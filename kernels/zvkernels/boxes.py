"""Pick rows by half-open box, and move runs of rows into place."""

import numpy as np

from zvkernels.jit import kernel


@kernel
def rows_in_box(positions: np.ndarray, lo: np.ndarray, hi: np.ndarray, out: np.ndarray) -> int:
    """Put the ascending rows with `lo <= p < hi` on every axis into `out`; return how many.

    `out` has room for every row. `lo` and `hi` are float64, and so is the comparison.
    """
    count = 0
    for row in range(positions.shape[0]):
        inside = True
        for axis in range(positions.shape[1]):
            value = np.float64(positions[row, axis])
            inside &= (value >= lo[axis]) & (value < hi[axis])
        out[count] = row
        count += inside
    return count


@kernel
def spread_runs(
    source: np.ndarray, counts: np.ndarray, starts: np.ndarray, out: np.ndarray
) -> None:
    """Copy consecutive runs of `counts` rows of `source` to the rows `starts` of `out`.

    Both are C-contiguous uint8 of shape (rows, bytes per row).
    """
    width = source.shape[1]
    flat_source, flat_out = source.reshape(-1), out.reshape(-1)
    at = 0
    for run in range(len(counts)):
        size = counts[run] * width
        taken = flat_source[at : at + size]
        target = flat_out[starts[run] * width : starts[run] * width + size]
        for byte in range(size):
            target[byte] = taken[byte]
        at += size
