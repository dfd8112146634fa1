import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from zvkernels.tiles import DEPTH, first_box, leading_depths, morton_codes, point_gaps

SEEDS = st.integers(0, 2**32)


@given(seed=SEEDS, count=st.integers(0, 50), shift=st.integers(0, 9))
def test_morton_codes_interleave_bits(seed, count, shift):
    cells = np.random.default_rng(seed).integers(0, 2 ** (DEPTH + shift), (count, 3), dtype="i4")
    cells[:1] = 2 ** (DEPTH + shift) - 1
    expected = np.zeros(count, np.int64)
    for bit in range(DEPTH):
        digits = (cells.astype("i8") >> (shift + bit) & 1) @ [4, 2, 1]
        expected += digits << (3 * bit)
    assert_array_equal(morton_codes(cells, shift), expected)


@given(seed=SEEDS, count=st.integers(0, 200), bits=st.integers(1, 63), group=st.integers(2, 9))
def test_depths_and_gaps_match_counting_octants(seed, count, bits, group):
    codes = np.sort(np.random.default_rng(seed).integers(0, 2**bits - 1, count, endpoint=True))
    leading, gaps = np.full(count, DEPTH + 1), np.zeros(count)
    for depth in range(DEPTH + 1):
        octants = codes >> 3 * (DEPTH - depth)
        _, firsts, sizes = np.unique(octants, return_index=True, return_counts=True)
        leading[firsts] = np.minimum(leading[firsts], depth)
        sizes = np.repeat(sizes, sizes)
        gaps = np.where((sizes >= group) | (depth == 0), 2.0**-depth / np.sqrt(sizes), gaps)
    assert_array_equal(leading_depths(codes), leading)
    assert_allclose(point_gaps(leading_depths(codes), group), gaps, rtol=1e-6)


@given(seed=SEEDS, count=st.integers(0, 100), boxes=st.integers(0, 6), ndim=st.integers(2, 4))
def test_first_box_matches_masks(seed, count, boxes, ndim):
    rng = np.random.default_rng(seed)
    positions = rng.integers(0, 5, (count, ndim)) + 6e6
    positions[:1] = np.nan
    lows = rng.integers(-1, 3, (boxes, ndim)) + 6e6
    highs = lows + rng.choice([0, 2, 4, np.inf], (boxes, ndim))
    expected = np.full(count, -1)
    for box in reversed(range(boxes)):
        expected[((positions >= lows[box]) & (positions < highs[box])).all(axis=1)] = box
    assert_array_equal(first_box(positions, lows, highs), expected)
