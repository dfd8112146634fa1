import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from zvkernels import checks

seeds = st.integers(0, 2**32 - 1)
sizes = st.sampled_from([0, 1, 2, 17, 200])
dimensions = st.integers(1, 4)


def summary(wrong):
    rows = np.flatnonzero(wrong)
    return len(rows), rows[0] if len(rows) else -1


@given(seeds, sizes, dimensions, st.sampled_from(["f4", "f8"]))
def test_rows_outside(seed, rows, ndim, dtype):
    rng = np.random.default_rng(seed)
    values = [*range(6_000_000, 6_000_009), np.nan, np.inf, -np.inf]
    positions = rng.choice(values, (rows, ndim)).astype(dtype)
    low, high = np.full(ndim, 6_000_001.0), rng.choice([6_000_007.0, 6_000_007.9], ndim)
    inside = ((positions >= low) & (positions <= high)).all(axis=1)
    assert checks.rows_outside(positions, low, high) == summary(~inside)


@given(seeds, sizes, dimensions, st.sampled_from(["f4", "f8"]))
def test_rows_astray(seed, rows, ndim, dtype):
    rng = np.random.default_rng(seed)
    bins, size = rng.integers(1, 4, ndim), rng.choice([0.5, 2.0], ndim)
    low, slack = rng.integers(-9, 9, ndim) * 1.0, rng.choice([0, 0.125], ndim)
    numbers = np.sort(rng.integers(0, bins.prod(), rows))
    corners = low + np.stack(np.unravel_index(numbers, bins), axis=1) * size
    positions = (corners + rng.integers(-1, 10, (rows, ndim)) / 8 * size).astype(dtype)
    counts = np.bincount(numbers, minlength=bins.prod())
    wrong = ((positions < corners - slack) | (positions > corners + size + slack)).any(axis=1)
    found = checks.rows_astray(positions, counts.cumsum() - counts, counts, bins, low, size, slack)
    assert found == summary(wrong)


@given(seeds, sizes, st.integers(0, 6))
def test_rows_uncovered(seed, rows, fragments):
    rng = np.random.default_rng(seed)
    is_range = rng.random(fragments) < 0.7
    starts, stops = np.sort(rng.integers(0, rows + 1, (2, fragments)), axis=0)
    listed = rng.integers(0, max(rows, 1), rows // 2)
    numbers = np.arange(rows)[:, None]
    in_range = ((numbers >= starts) & (numbers < stops) & is_range).any(axis=1)
    found = checks.rows_uncovered(is_range, starts.copy(), stops - starts, listed, rows)
    assert found == summary(~in_range & ~np.isin(np.arange(rows), listed))
