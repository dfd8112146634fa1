"""The draw of one vertex a group: its kernels, and the partials that carry it."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.thinning import hash_words, lots_of, mix
from zvkernels import draws as kernels
from zvnumba.engine.aggregate import draws, groups, partials
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.rules import rules_for
from zvnumba.format.schema import Column
from zvnumba.scratch import concatenate

SEEDS = st.integers(0, 2**32)
NO_ORDER = np.empty(0, "i8")
ROW = rules_for([Column("row", np.dtype("i8"))], {"row": "sample"})


@given(seed=SEEDS, dtype=st.sampled_from(["u1", "u4", "u8"]))
def test_rows_hash_as_their_twin_does(seed, dtype):
    words = np.random.default_rng(seed).integers(0, np.iinfo(dtype).max, (50, 3), dtype)
    assert_array_equal(kernels.hash_rows(words, seed), hash_words(words, seed))


@given(seed=SEEDS, distinct=st.sampled_from([1, 20, 5000]), shuffled=st.booleans())
def test_copies_get_lots_of_their_own_and_the_least_wins(seed, distinct, shuffled):
    rng = np.random.default_rng(seed)
    # Their low bits are equal, so all ask for the same slot of the table.
    hashes = rng.integers(0, distinct, 400).astype("u8") << np.uint64(40)
    starts = np.unique(np.r_[0, rng.integers(0, 400, 5), 400])
    rows = rng.permutation(400) if shuffled else np.arange(400)
    firsts, expected, winners = rng.integers(0, 2, len(starts) - 1), hashes.copy(), []
    for first, (a, b) in zip(firsts, pairwise(starts), strict=True):
        seen = Counter()
        for row in rows[a:b]:
            if copy := first + seen[hashes[row]]:
                expected[row] = mix(hashes[[row]] ^ mix(np.array([copy], "u8")))[0]
            seen[hashes[row]] += 1
        winners.append(rows[a + expected[rows[a:b]].argmin()])
    order = rows if shuffled else NO_ORDER
    kernels.separate_copies(hashes, order, starts, firsts)
    assert_array_equal(hashes, expected)
    assert_array_equal(kernels.least_rows(hashes, order, starts), winners)


@given(seed=SEEDS, dtype=st.sampled_from(["f8", "f4", "i2"]))
def test_the_draw_does_not_depend_on_the_order_of_merging(seed, dtype):
    rng = np.random.default_rng(seed)
    positions = rng.integers(-6, 6, (300, 2)).astype(dtype)
    keys, rules = positions.astype("i8") // 2, Aggregation(ROW, thin=True, seed=seed)
    shares = [np.flatnonzero(keys[:, 0] % 3 == share) for share in rng.permutation(3)]
    table = concatenate([partials.reduce(rules, keys[s], positions[s], {"row": s}) for s in shares])
    for _ in range(2):
        table = table.merge(table.keys // 2)
    lots = lots_of(positions, seed)
    members = [np.flatnonzero((keys // 4 == key).all(axis=1)) for key in table.keys]
    expected = [rows[lots[rows].argmin()] for rows in members]
    assert_array_equal(partials.finalise(rules, table)["row"], expected)
    assert_array_equal(table.positions.values, positions[expected])


@pytest.mark.parametrize("pieces", [1, 2])
def test_every_copy_of_a_position_has_the_same_chance(pieces):
    bins = 20_000
    positions = np.repeat(np.arange(bins, dtype="f8"), 6)[:, None] + np.zeros(2)
    positions[5::6, 1] = 0.5
    rules, tables = Aggregation(ROW, thin=True), []
    for own in np.split(np.arange(6 * bins).reshape(bins, 6), pieces, axis=1):
        rows = own.ravel()
        keys, before = rows[:, None] // 6, int(rows[0])
        tables.append(partials.reduce(rules, keys, positions[rows], {"row": rows % 6}, before))
    table = concatenate(tables)
    drawn = partials.finalise(rules, table.merge(table.keys))["row"]
    assert_allclose(np.bincount(drawn) / bins, 1 / 6, atol=0.01)


def test_stored_coarse_vertices_win_as_often_as_their_counts_say():
    bins, counts = 20_000, np.array([1, 9, 30, 60])
    positions = np.random.default_rng(0).random((4 * bins, 2))
    lots = draws.of_coarse_vertices(positions, np.tile(counts, bins), 0)
    _, order, starts = groups.group(np.arange(4 * bins)[:, None] // 4)
    drawn = kernels.least_rows(lots, order, starts) % 4
    assert_allclose(np.bincount(drawn) / bins, counts / 100, atol=0.01)
