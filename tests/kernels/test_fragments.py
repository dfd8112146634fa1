"""The fragment index against bytes put together with `struct`."""

import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zvnumba.errors import StoreError
from zvnumba.format import fragments
from zvnumba.format.fragments import FragmentIndex

runs = st.builds(lambda a, n: list(range(a, a + n)), st.integers(0, 90), st.integers(0, 10))
lists = st.lists(runs | st.lists(st.integers(0, 99), max_size=5), max_size=140)


def packed(members):
    """Return the index of `members`, each a `range` or a list of rows."""
    ranges = [m for m in members if isinstance(m, range)]
    listed = [m for m in members if not isinstance(m, range)]
    data = struct.pack("<4sHHII", b"GFVZ", 1, 0, len(members), len(ranges))
    if not members:
        return data
    bits = sum(isinstance(m, range) << place for place, m in enumerate(members))
    data += bits.to_bytes(8 * -(-len(members) // 64), "little")
    data += b"".join(struct.pack("<qq", m.start, len(m)) for m in ranges)
    data += np.cumsum([0, *map(len, listed)]).astype("<u4").tobytes()
    return data + b"".join(struct.pack("<q", row) for m in listed for row in m)


def members_of(index, chosen=None):
    offsets, rows = index.gather(chosen)
    return [part.tolist() for part in np.split(rows, offsets[1:-1])][: len(offsets) - 1]


@given(st.lists(st.integers(0, 9), max_size=140))
def test_ranges_have_the_specified_bytes(counts):
    starts = np.cumsum([0, *counts])
    expected = packed([range(a, a + n) for a, n in zip(starts, counts, strict=False)])
    assert fragments.encode_ranges(starts).tobytes() == expected
    assert fragments.decode(expected, starts[-1]).tiles(starts[-1])
    assert not fragments.decode(expected).tiles(starts[-1] + 1)


@given(lists, st.data())
def test_any_mix_decodes_and_gathers(members, data):
    mixed = [
        range(m[0], m[-1] + 1) if len(m) > 1 and set(np.diff(m)) == {1} else m for m in members
    ]
    index = fragments.decode(packed(mixed), 100)
    assert members_of(index) == members
    assert fragments.encode(index).tobytes() == packed(mixed)
    chosen = data.draw(st.lists(st.integers(0, len(members) - 1))) if members else []
    assert members_of(index, np.array(chosen, int)) == [members[at] for at in chosen]


@given(lists)
def test_runs_become_ranges(members):
    rows = np.array([row for member in members for row in member], int)
    index = FragmentIndex.from_lists(np.cumsum([0, *map(len, members)]), rows)
    assert index.is_range.tolist() == [set(np.diff(m)) <= {1} for m in members]
    assert members_of(fragments.decode(fragments.encode(index))) == members


@pytest.mark.parametrize("member", [range(8, 11), range(-1, 2), [10], [3, -1]])
def test_rows_outside_the_cell_are_refused(member):
    with pytest.raises(StoreError, match="fragment 1 names rows outside"):
        fragments.decode(packed([range(10), member]), 10)


def test_every_truncation_is_refused():
    data = packed([range(4), [5, 2], range(0)])
    for length in range(len(data)):
        with pytest.raises(StoreError):
            fragments.decode(data[:length])


@settings(max_examples=200)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=70), st.integers(0, 2**32), st.booleans())
def test_a_tiling_is_recognised_only_where_decoding_finds_one(counts, seed, damaged):
    rng, starts = np.random.default_rng(seed), np.r_[0, np.cumsum(counts)]
    payload, rows = fragments.encode_ranges(starts), int(starts[-1])
    if damaged:
        payload[rng.integers(len(payload))] ^= 1 << rng.integers(8)
    filled = fragments.filled_if_tiling(payload, rows)
    assert damaged or filled == np.count_nonzero(counts)
    if filled is not None:
        index = fragments.decode(payload, rows)
        assert (index.tiles(rows), np.count_nonzero(index.counts)) == (True, filled)
    assert fragments.filled_if_tiling(payload, rows + 2**20) is None
