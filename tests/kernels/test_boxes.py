import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from zvkernels.boxes import rows_in_box, spread_runs


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
@given(seed=st.integers(0, 2**32), count=st.integers(0, 300), ndim=st.integers(2, 4))
def test_rows_in_box_match_a_mask(dtype, seed, count, ndim):
    rng = np.random.default_rng(seed)
    positions = (rng.integers(-4, 5, (count, ndim)) + 6_000_000).astype(dtype)
    lo = rng.integers(-5, 1, ndim) + rng.choice([0, 0.1], ndim) + 6_000_000
    hi = lo + rng.choice([0, 4, 7, np.inf], ndim)
    out = np.empty(count, np.int64)
    found = rows_in_box(positions, lo, hi, out)
    wide = positions.astype("f8")
    assert_array_equal(out[:found], np.flatnonzero(((wide >= lo) & (wide < hi)).all(axis=1)))


def test_nan_is_in_no_box():
    positions = np.array([[np.nan, 0.0], [0.0, 0.0]])
    out = np.empty(2, np.int64)
    assert rows_in_box(positions, np.full(2, -np.inf), np.full(2, np.inf), out) == 1
    assert out[0] == 1


@given(seed=st.integers(0, 2**32), runs=st.integers(0, 40), width=st.integers(1, 25))
def test_spread_runs_matches_slicing(seed, runs, width):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 6, runs)
    starts = rng.permutation(runs) * 6
    source = rng.integers(1, 256, (counts.sum(), width), dtype=np.uint8)
    expected = np.zeros((runs * 6, width), np.uint8)
    for start, piece in zip(starts, np.split(source, np.cumsum(counts)), strict=False):
        expected[start : start + len(piece)] = piece
    out = np.zeros_like(expected)
    spread_runs(source, counts, starts, out)
    assert_array_equal(out, expected)
