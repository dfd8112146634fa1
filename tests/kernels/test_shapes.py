import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from zvkernels.shapes import (
    count_delimiters,
    drop_delimiters,
    first_in_cycle,
    gather_list,
    gather_track_rows,
    parents_first,
    walk_lists,
    walk_tracks,
    weld,
)

seeds = st.integers(0, 2**32 - 1)


@given(st.lists(st.integers(0, 5), max_size=8), st.integers(3, 6), st.integers(0, 2), seeds)
def test_track_records_are_walked_and_gathered(lengths, width, tail, seed):
    rng = np.random.default_rng(seed)
    tracks = [rng.integers(-99, 99, (length, width)) for length in lengths]
    records = [np.r_[len(track), track.ravel(), [-7] * tail] for track in tracks]
    words = np.concatenate([[], *records]).astype(np.int32)
    ends = np.cumsum([0, *map(len, records)])
    for size in range(len(words) + 1):
        found = np.zeros(len(lengths), np.int64)
        whole = np.searchsorted(ends, size, "right") - 1
        assert walk_tracks(words[:size], width, tail, found) == (whole, ends[whole])
        assert found[:whole].tolist() == lengths[:whole]
    out = np.empty((sum(lengths), 2), np.int32)
    gather_track_rows(words, found, tail, 1, out)
    assert np.array_equal(out, np.concatenate([np.empty((0, width)), *tracks])[:, 1:3])


def test_a_walk_stops_at_an_impossible_count():
    for count in (-1, 2**31 - 1):
        words = np.array([0, count, 0, 0], np.int32)
        assert walk_tracks(words, 3, 0, np.empty(4, np.int64)) == (1, 1)


@given(st.integers(0, 60), st.integers(1, 9), seeds)
def test_delimiters_are_counted_and_dropped(count, step, seed):
    rng = np.random.default_rng(seed)
    rows = rng.random((count, 3), np.float32)
    rows[rng.random((count, 3)) < 0.6] = np.nan
    gaps = np.isnan(rows).all(axis=1)
    expected = [gaps[start : start + step].sum() for start in range(0, count, step)]
    assert count_delimiters(rows, step).tolist() == expected
    packed, ids = rows.copy(), np.empty(count, np.int64)
    kept = drop_delimiters(packed, 5, ids)
    np.testing.assert_array_equal(packed[:kept], rows[~gaps])
    assert np.array_equal(ids[:kept], 5 + np.cumsum(gaps)[~gaps])


@settings(max_examples=200)
@given(st.integers(0, 8), seeds)
def test_cycles_match_powers_of_the_parent_map(count, seed):
    parents = np.random.default_rng(seed).integers(-2, max(count, 1), count).clip(-1)
    step, ancestors, cyclic = np.append(parents, -1), parents, np.zeros(count, bool)
    for _ in range(count):
        cyclic |= ancestors == np.arange(count)
        ancestors = step[ancestors]
    row = first_in_cycle(parents)
    assert cyclic[row] if cyclic.any() else row == -1
    assert sorted(parents_first(parents)) == list(range(count))


@given(st.integers(1, 50), seeds)
def test_parents_come_first_and_a_good_order_stays(count, seed):
    rng = np.random.default_rng(seed)
    parents = rng.integers(-1, np.arange(count))
    assert np.array_equal(parents_first(parents), np.arange(count))
    moved = np.append(rng.permutation(count), -1)
    shuffled = np.empty(count, np.int64)
    shuffled[moved[:-1]] = moved[parents]
    ranks = np.append(np.argsort(parents_first(shuffled)), -1)
    assert (ranks[shuffled] < ranks[:-1]).all()


@given(st.integers(0, 400), st.integers(1, 4), seeds)
def test_welding_matches_unique(count, width, seed):
    keys = (np.random.default_rng(seed).integers(0, 4, (count, width)) << 30).astype(np.uint32)
    numbers, firsts = weld(keys)
    assert np.array_equal(firsts, np.sort(np.unique(keys, axis=0, return_index=True)[1]))
    assert np.array_equal(keys[firsts][numbers], keys)


@given(st.lists(st.sampled_from([0, 1, 2, 4]), min_size=1, max_size=3), st.booleans(), seeds)
def test_lists_are_walked_and_gathered(heads, big_endian, seed):
    rng = np.random.default_rng(seed)
    layout = np.array([[head, rng.choice([1, 4])] for head in heads])
    sizes = np.where(layout[:, 0], rng.integers(0, 5, (6, len(heads))), 1)
    items = [[rng.bytes(n) for n in record * layout[:, 1]] for record in sizes]
    order = "big" if big_endian else "little"
    records = [
        b"".join(
            int(n if head else 0).to_bytes(head, order) + item
            for head, n, item in zip(heads, counts, own, strict=True)
        )
        for counts, own in zip(sizes, items, strict=True)
    ]
    data, ends = np.frombuffer(b"".join(records), np.uint8), np.cumsum([0, *map(len, records)])
    found = np.empty_like(sizes)
    for size in range(len(data) + 1):
        whole = np.searchsorted(ends, size, "right") - 1
        assert walk_lists(data[:size], layout, big_endian, found) == (whole, ends[whole])
    assert np.array_equal(found, sizes)
    for field in range(len(heads)):
        expected = b"".join(record[field] for record in items)
        assert gather_list(data, layout, sizes, field).tobytes() == expected
