"""The kernels that look at every vertex of a store being validated."""

from collections.abc import Iterator

import numpy as np

from benchmarks.programs.kernels.case import Case, expand, offsets
from zvkernels import checks

_BINS = np.array([32, 32, 8])


def cases(rows: int, random: np.random.Generator) -> Iterator[Case]:
    numbers = np.sort(random.integers(0, _BINS.prod(), rows))
    counts = np.bincount(numbers, minlength=_BINS.prod())
    starts, corners = offsets(counts)[:-1], np.indices(_BINS).reshape(3, -1).T
    positions = corners[numbers] + random.uniform(0, 1.001, (rows, 3))
    low, size, high = np.zeros(3), np.ones(3), _BINS - 0.01

    def rows_outside() -> tuple[int, int]:
        inside = [(axis >= 0) & (axis <= high[a]) for a, axis in enumerate(positions.T)]
        return _count_and_first(~np.logical_and.reduce(inside))

    def rows_astray() -> tuple[int, int]:
        depths = positions - corners.repeat(counts, axis=0)
        return _count_and_first(np.logical_or.reduce(((depths < 0) | (depths > 1)).T))

    def rows_uncovered() -> tuple[int, int]:
        missed = np.ones(rows + 5, bool)
        missed[expand(starts, counts)] = False
        return _count_and_first(missed)

    yield Case(checks.rows_outside, (positions, low, high), rows_outside)
    yield Case(checks.rows_astray, (positions, starts, counts, _BINS, low, size, low), rows_astray)
    arguments = (np.ones(len(starts), bool), starts, counts, starts[:0], rows + 5)
    yield Case(checks.rows_uncovered, arguments, rows_uncovered)


def _count_and_first(found: np.ndarray) -> tuple[int, int]:
    return np.count_nonzero(found), found.argmax() if found.any() else -1
