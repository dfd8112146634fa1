import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.support import twins
from zvkernels import records

SEEDS = st.integers(0, 2**32)
ROWS = st.sampled_from([0, 1, 255, 256, 257, 1500])
KINDS = {
    records.SCALED: "<i4",
    records.FLOAT32: "<f4",
    records.FLOAT64: "<f8",
    records.INT64: "<i8",
    records.UINT64: "<u8",
}
CASES = {
    "seed": SEEDS,
    "rows": ROWS,
    "ndim": st.integers(2, 4),
    "kind": st.sampled_from(list(KINDS)),
}


def make(seed, rows, ndim, kind, step=0.0, narrow=False):
    """Return odd-sized records, their form and affine, and the positions that they decode to."""
    rng = np.random.default_rng(seed)
    layout = [("p", KINDS[kind], ndim), ("bits", "u1"), ("a", "<u2"), ("b", "<f4"), ("c", "<f8")]
    table = np.zeros(rows, layout)
    walk = np.cumsum(rng.normal(0, 1, (rows, ndim)), axis=0)
    table["p"] = np.abs(walk) if kind == records.UINT64 else walk
    table["p"][::7] = np.rint(table["p"][::7])  # On the borders of cells and bins.
    for name in ("bits", "a", "b", "c"):
        table[name] = rng.integers(0, 256, rows)
    affine = np.array([rng.uniform(0.3, 1, ndim), rng.normal(0, 3, ndim), np.full(ndim, step)])
    positions = table["p"].astype("f8")
    if kind == records.SCALED:
        positions = positions * affine[0] + affine[1]
    if step:
        positions = np.rint(positions / step) * step
    positions = positions.astype("f4") if narrow else positions
    return table, np.array([table.itemsize, kind, narrow]), affine, positions


def runs_of(table, form, affine, shape):
    starts, cells = np.empty(len(table), "i8"), np.empty((len(table), len(shape)), "i8")
    extremes = np.empty((2, len(shape)), "i8")
    found = records.patch_runs(table.view("u1"), form, affine, shape, starts, cells, extremes)
    return starts[:found], cells[:found], extremes.view("f8")


@given(**CASES, side=st.sampled_from([0.07, 2.0, 1e6]))
def test_patch_runs_and_bounds(seed, rows, ndim, kind, side):
    table, form, affine, positions = make(seed, rows, ndim, kind)
    starts, cells, bounds = runs_of(table, form, affine, np.full(ndim, side))
    expected = twins.patch_runs(positions, side)
    assert_array_equal(starts, expected[0])
    assert_array_equal(cells, expected[1])
    if rows:
        assert_array_equal(bounds, [positions.min(axis=0), positions.max(axis=0)])


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf])
def test_one_bad_coordinate_shows_in_the_bounds(bad):
    table, form, affine, _ = make(0, 1000, 3, records.FLOAT64)
    table["p"][613, 1] = bad
    bounds = runs_of(table, form, affine, np.ones(3))[2]
    assert np.isfinite(bounds).all(axis=0).tolist() == [True, False, True]


@given(**CASES)
def test_bin_numbers_clamp_and_count_strays(seed, rows, ndim, kind):
    table, form, affine, positions = make(seed, rows, ndim, kind)
    side, corner, bins = (
        np.array([2.0, 0.7, 4, 1])[:ndim],
        np.full(ndim, -5),
        np.arange(9, 9 + ndim),
    )
    out = np.empty(rows, "i4")
    strays = records.bin_numbers(table.view("u1"), form, affine, side, corner, bins, out)
    assert_array_equal(out, twins.bin_numbers(positions, side, corner, bins))
    local = np.floor(positions / side) - corner
    assert strays == ((local < -1) | (local > bins)).sum()


@given(**CASES, step=st.sampled_from([0.0, 0.25]), narrow=st.booleans())
def test_unpack_gives_columns_in_order(seed, rows, ndim, kind, step, narrow):
    table, form, affine, positions = make(seed, rows, ndim, kind, step, narrow)
    order = np.random.default_rng(seed).permutation(rows)
    names = ["bits", "a", "b", "c"]
    expected = [positions[order], (table["bits"][order] >> 3) & 7]
    expected += [table[name][order] for name in names[1:]]
    starts = np.cumsum([0] + [column.nbytes for column in expected])
    moves = [
        (table.dtype.fields[name][1], table[name].itemsize, start, table[name].itemsize, 3, 7)
        for name, start in zip(names, starts[1:], strict=False)
    ]
    out = np.zeros(starts[-1], "u1")
    records.unpack(table.view("u1"), form, affine, order, np.array(moves), 0, out)
    assert out.tobytes() == b"".join(column.tobytes() for column in expected)


@given(seed=SEEDS, rows=ROWS, width=st.integers(1, 27))
def test_interleave_touches_only_its_bytes(seed, rows, width):
    rng = np.random.default_rng(seed)
    column, out = rng.integers(0, 256, (rows, width), "u1"), rng.integers(0, 256, (rows, 31), "u1")
    expected = out.copy()
    expected[:, 3 : 3 + width] = column
    records.interleave(column.reshape(-1), width, 3, 31, out.reshape(-1))
    assert_array_equal(out, expected)


@given(seed=SEEDS)
def test_copy_runs(seed):
    rng = np.random.default_rng(seed)
    data = rng.integers(0, 256, (100, 7), "u1")
    runs = np.column_stack([rng.integers(0, 90, 20), rng.integers(0, 11, 20)])
    expected = np.concatenate([data[first : first + count] for first, count in runs])
    out = np.empty(expected.size, "u1")
    assert records.copy_runs(data.reshape(-1), 7, runs + np.array([50, 0]), 50, out) == out.size
    assert_array_equal(out, expected.reshape(-1))


@given(seed=SEEDS, size=st.integers(17, 300))
def test_checksums_notice_flips_zeros_and_swaps(seed, size):
    rng = np.random.default_rng(seed)
    piece = rng.integers(1, 256, size, "u1")
    flipped, swapped = piece.copy(), np.r_[piece[8:16], piece[:8], piece[16:]]
    flipped[rng.integers(size)] ^= 1 << rng.integers(8, dtype="u1")
    data = np.concatenate([piece, piece, flipped, swapped, np.zeros_like(piece)])
    sums = records.checksums(data, np.arange(6) * size)
    assert sums[0] == sums[1]
    assert len(set(sums[1:].tolist())) == 4


@given(seed=st.integers(0, 2**32), size=st.integers(1, 40))
def test_runs_are_dealt_to_their_groups_in_order(seed, size):
    rng = np.random.default_rng(seed)
    counts, numbers = rng.integers(1, 9, 50), rng.integers(0, 7, 50).astype(np.int32)
    rows, totals = rng.integers(0, 256, (counts.sum(), size), np.uint8), np.zeros(7, np.int64)
    records.count_runs(counts, numbers, totals)
    assert_array_equal(totals, np.bincount(numbers, counts, 7))
    out = np.empty_like(rows)
    records.deal_runs(rows.ravel(), size, counts, numbers, np.cumsum(totals) - totals, out.ravel())
    assert_array_equal(out, rows[np.argsort(numbers.repeat(counts), kind="stable")])
