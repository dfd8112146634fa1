"""The metanode kernels alone, and as the partial aggregates that are made of them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import twins
from zvkernels import metanodes
from zvnumba import OptionError
from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.rules import MODES, rules_for
from zvnumba.format.schema import Column
from zvnumba.scratch import concatenate

SEEDS = st.integers(0, 2**32)
NO_ORDER = np.empty(0, "i8")


def groups(rng, rows=400):
    return np.unique(np.r_[0, rng.integers(0, rows, 30), rows]), rng.permutation(rows)


@given(seed=SEEDS, dtype=st.sampled_from(["u1", "i8", "f8"]))
def test_sums_and_minima(seed, dtype):
    rng = np.random.default_rng(seed)
    (starts, order), values = groups(rng), rng.integers(0, 255, (400, 3)).astype(dtype)
    for rows, ordered in [(NO_ORDER, values), (order, values[order])]:
        expected = twins.group_sums(ordered, starts)
        sums = np.zeros_like(expected)
        metanodes.group_sums(values, rows, starts, sums, np.empty((0, 0), "i8"))
        assert_array_equal(sums, expected)
        least = metanodes.group_minima(values.astype("i8"), rows, starts)
        assert_array_equal(least, np.minimum.reduceat(ordered, starts[:-1]))


@given(seed=SEEDS, labels=st.sampled_from([1, 4, 256]))
def test_tally_leaves_its_table_clean(seed, labels):
    rng = np.random.default_rng(seed)
    (starts, order), codes = groups(rng), rng.integers(0, labels, 400).astype("u1")
    table, sizes, entries = np.zeros(256, "i8"), np.diff(starts), np.empty((401, 2), "i8")
    used = metanodes.tally(codes, order, starts, table, sizes, entries)
    found = np.column_stack([np.repeat(np.arange(len(sizes)), sizes), entries[:used]])
    assert_array_equal(found[twins.order_rows(found)], twins.tallies(codes[order], starts))
    assert not table.any()


@given(seed=SEEDS, low=st.sampled_from([0, 3, 248]), labels=st.integers(1, 8))
def test_tally_few_counts_small_and_large_groups(seed, low, labels):
    rng = np.random.default_rng(seed)
    starts = np.cumsum([0, *rng.permutation([1, 2, 40, 255, 256, 900])])
    codes = (low + rng.integers(0, labels, starts[-1])).astype("u1")
    sizes, entries = np.diff(starts), np.empty((len(codes) + 1, 2), "i8")
    used = metanodes.tally_few(codes, low, starts, sizes, entries)
    found = np.column_stack([np.repeat(np.arange(len(sizes)), sizes), entries[:used]])
    assert_array_equal(found, twins.tallies(codes, starts))


@given(seed=SEEDS, labels=st.sampled_from([1, 30, 5000]), shift=st.sampled_from([0, 32, 50]))
def test_tally_wide_counts_rows_and_merges_lists(seed, labels, shift):
    rng = np.random.default_rng(seed)
    starts = np.cumsum([0, *rng.permutation([1, 2, 40, 1024, 1025, 3000])])
    order, ranks = rng.permutation(starts[-1]), rng.integers(-labels, labels, starts[-1]) << shift

    def tally(values, lists, order, starts):
        sizes, entries = np.diff(starts), np.empty((len(values), 2), "i8")
        table = np.full(1 << 14, -1)
        entries = entries[
            : metanodes.tally_wide(values, lists, order, starts, table, sizes, entries)
        ]
        found = np.column_stack([np.repeat(np.arange(len(sizes)), sizes), entries])
        return found[twins.order_rows(found)], entries, np.cumsum([0, *sizes])

    found, entries, lists = tally(ranks[:, None].copy(), NO_ORDER, order, starts)
    assert_array_equal(found, twins.tallies(ranks[order], starts))
    found, _, _ = tally(entries, lists, np.array([1, 0, 5, 4, 3, 2]), np.array([0, 2, 6]))
    assert_array_equal(found, twins.tallies(ranks[order], starts[[0, 2, 6]]))


def column_of(rng, dtype, rows):
    """Return two channels of few distinct values, the extremes of the type among them."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        pool = np.array([np.nan, np.nan, -0.0, 0.0, -2.5, 1.25, 1000], dtype)
    elif dtype.kind == "b":
        pool = np.array([False, True])
    else:
        limits = np.iinfo(dtype)
        pool = np.array([limits.min, limits.min + 1, 0, 3, limits.max - 1, limits.max], dtype)
    return rng.choice(pool, (rows, 2))


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "sample"])
@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", "i4", "u8", "i8", "f2", "f4", "f8"])
@settings(max_examples=4)
@given(seed=SEEDS, ndim=st.integers(2, 4))
def test_merged_partials_equal_one_exact_aggregate(mode, dtype, seed, ndim):
    rng = np.random.default_rng(seed)
    keys, values = rng.integers(-4, 4, (200, ndim)), column_of(rng, dtype, 200)
    if mode == "sum" and dtype in ("u8", "i8"):
        values = values >> values.dtype.type(9)
    positions = rng.normal(5e6, 10, (200, ndim))
    rules = Aggregation(rules_for([Column("v", values.dtype, (2,))], {"v": mode}))
    halves = [
        partials.reduce(rules, keys[s], positions[s], {"v": values[s]})
        for s in np.split(np.arange(200), 2)
    ]
    table = concatenate(halves)
    table = concatenate([part for _, part in table.split(table.keys % 3)])
    for _ in range(2):
        table = table.merge(table.keys // 2)
    found = partials.finalise(rules, table)["v"]
    assert found.dtype == rules.rules[0].result.dtype
    assert_array_equal(table.keys, np.unique(keys // 4, axis=0))
    for row, key in enumerate(table.keys):
        members = (keys // 4 == key).all(axis=1)
        assert table.counts[row] == members.sum()
        assert_allclose(table.centroids[row], positions[members].mean(axis=0), rtol=1e-14)
        expected = [twins.aggregate(channel, mode) for channel in values[members].T]
        assert_array_equal(found[row], np.array(expected, object).astype(found.dtype))


@pytest.mark.parametrize(
    ("mode", "expected"), [("mode", [2, -1]), ("min", [0, -1]), ("max", [2, -1]), ("count", [3, 0])]
)
def test_missing_text_counts_only_where_there_is_nothing_else(mode, expected):
    column = Column("gene", np.dtype("i1"), categories=("a", "b", "c"), missing=-1)
    rules = Aggregation(rules_for([column], {"gene": mode}))
    codes = np.array([-1, -1, -1, 2, 2, 0, -1], "i1")
    table = partials.reduce(rules, np.array([[0]] * 6 + [[1]]), None, {"gene": codes})
    assert partials.finalise(rules, table)["gene"].tolist() == expected


def test_a_sum_that_overflows_is_refused():
    rules = Aggregation(rules_for([Column("id", np.dtype("i8"))], {"id": "sum"}))
    table = partials.reduce(rules, np.zeros((2, 1), "i8"), None, {"id": np.full(2, 2**62)})
    with pytest.raises(OptionError, match="overflows"):
        partials.finalise(rules, table)
