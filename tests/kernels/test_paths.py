from itertools import groupby, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from zvkernels.paths import measure_runs, trace


def ragged(rng, runs, vertices):
    offsets = np.concatenate([[0], np.cumsum(rng.integers(0, 6, runs))]).astype(np.int64)
    return offsets, rng.integers(0, vertices, offsets[-1])


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("runs", [0, 1, 7, 300])
def test_trace_joins_maps_and_collapses(runs, repeats):
    rng = np.random.default_rng(runs)
    offsets, rows = ragged(rng, runs, 20)
    table = rng.integers(0, 3, 20)
    order = rng.integers(0, max(runs, 1), 2 * runs)
    starts = np.sort(np.concatenate([[0, len(order)], rng.integers(0, len(order) + 1, runs)]))

    ends, steps = trace(offsets, rows, order, starts, table, repeats)

    expected = []
    for first, stop in pairwise(starts):
        path = [
            table[row] for run in order[first:stop] for row in rows[offsets[run] : offsets[run + 1]]
        ]
        expected.append(path if repeats else [step for step, _ in groupby(path)])
    assert [steps[a:b].tolist() for a, b in pairwise(ends)] == expected
    assert ends[-1] == len(steps)


@pytest.mark.parametrize("ndim", [2, 3, 4])
@pytest.mark.parametrize("runs", [0, 1, 200])
def test_runs_are_measured(runs, ndim):
    rng = np.random.default_rng(runs)
    positions = rng.normal(5e5, 10, (50, ndim))
    offsets, rows = ragged(rng, runs, 50)

    lengths, sums = measure_runs(positions, offsets, rows)

    pieces = [positions[rows[a:b]] for a, b in pairwise(offsets)]
    assert_allclose(lengths, [np.linalg.norm(np.diff(p, axis=0), axis=1).sum() for p in pieces])
    assert_allclose(sums, np.reshape([p.sum(0) for p in pieces], (-1, ndim)))
