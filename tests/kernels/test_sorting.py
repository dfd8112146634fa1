import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.support import twins
from zvkernels import binning, sorting

SEEDS = st.integers(0, 2**32)
ROWS = st.sampled_from([0, 1, 2, 100, 5000])


@given(seed=SEEDS, rows=ROWS, size=st.sampled_from([1, 7, 4096]))
def test_counting_sort_is_stable(seed, rows, size):
    numbers = np.random.default_rng(seed).integers(0, size, rows, "i4")
    starts, order = np.full(size + 1, -1), np.empty(rows, "i8")
    sorting.counting_sort(numbers, starts, order)
    expected = twins.counting_sort(numbers, size)
    assert_array_equal(order, expected[0])
    assert_array_equal(starts, expected[1])


@given(
    seed=SEEDS, rows=ROWS, bits=st.lists(st.sampled_from([0, 1, 5, 31, 63]), min_size=1, max_size=5)
)
def test_order_rows_and_run_starts(seed, rows, bits):
    rng = np.random.default_rng(seed)
    keys = np.column_stack([rng.integers(-(2**b), 2**b - 1, rows, endpoint=b > 0) for b in bits])
    order = sorting.order_rows(keys)
    assert_array_equal(order, twins.order_rows(keys))
    counts = np.unique(keys, axis=0, return_counts=True)[1]
    assert_array_equal(sorting.run_starts(keys[order]), np.r_[0, np.cumsum(counts)])
    assert_array_equal(sorting.order_rows(keys[order]), np.arange(rows))


@given(seed=SEEDS, ndim=st.integers(2, 4), dtype=st.sampled_from(["f4", "f8"]))
def test_grid_coordinates_round_down(seed, ndim, dtype):
    rng = np.random.default_rng(seed)
    positions = (rng.integers(-4000, 4000, (300, ndim)) * rng.choice([0.25, 1e6])).astype(dtype)
    shape = rng.choice([0.07, 0.5, 3.0], ndim)
    expected = np.floor(positions.astype("f8") / shape)
    assert_array_equal(binning.grid_coordinates(positions, shape), expected)


@given(seed=st.integers(0, 2**32), ndim=st.integers(2, 4), shared=st.booleans())
def test_count_outside(seed, ndim, shared):
    rng = np.random.default_rng(seed)
    positions, shape = rng.integers(-8, 8, (50, ndim)) / 2, rng.choice([0.7, 2.0], ndim)
    cells, bounds = rng.integers(-1, 1, (1 if shared else 50, ndim)), np.outer([-1.5, 1], shape > 0)
    inside = (np.floor(positions / shape) == cells) & (positions >= -1.5) & (positions <= 1)
    assert binning.count_outside(positions, shape, cells, bounds) == (~inside).sum()


@given(seed=SEEDS, width=st.integers(1, 4), reach=st.sampled_from([2, 40, 2**62]))
def test_number_rows_numbers_by_first_appearance(seed, width, reach):
    keys = np.random.default_rng(seed).integers(-reach, reach, (6000, width))
    numbers = np.empty(len(keys), np.int32)
    distinct = sorting.number_rows(keys, numbers)
    assert_array_equal(distinct, keys[np.sort(np.unique(keys, axis=0, return_index=True)[1])])
    assert_array_equal(distinct[numbers], keys)
