"""Follow paths through metanodes, and measure them.

Run r of a ragged list is `rows[offsets[r]:offsets[r + 1]]`.
"""

import numpy as np

from zvkernels.jit import kernel


@kernel
def trace(
    offsets: np.ndarray,
    rows: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    table: np.ndarray,
    repeats: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Join runs into paths and replace each row by `table[row]`; return them as a ragged list.

    Path p is the runs `order[starts[p]:starts[p + 1]]`. An entry equal to the one before it in
    its path is left out unless `repeats` is set.
    """
    total = 0
    for run in order:
        total += offsets[run + 1] - offsets[run]
    steps = np.empty(total, np.int64)
    ends = np.zeros(len(starts), np.int64)
    end = 0
    for path in range(len(starts) - 1):
        last = -1
        for i in range(starts[path], starts[path + 1]):
            for entry in range(offsets[order[i]], offsets[order[i] + 1]):
                step = table[rows[entry]]
                steps[end] = step
                end += repeats or step != last
                last = step
        ends[path + 1] = end
    return ends, steps[:end]


@kernel
def measure_runs(
    positions: np.ndarray, offsets: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the length (runs,) of each run of float64 `positions`, and their sum (runs, D)."""
    lengths = np.zeros(len(offsets) - 1)
    sums = np.zeros((len(lengths), positions.shape[1]))
    for run in range(len(lengths)):
        for entry in range(offsets[run], offsets[run + 1]):
            here, before = rows[entry], rows[max(entry - 1, offsets[run])]
            square = 0.0
            for axis in range(positions.shape[1]):
                sums[run, axis] += positions[here, axis]
                square += (positions[here, axis] - positions[before, axis]) ** 2
            lengths[run] += np.sqrt(square)
    return lengths, sums
