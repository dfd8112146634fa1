from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from zvkernels import bins as kernels
from zvkernels import fragments, records, repeats


@pytest.mark.parametrize(("seed", "ndim"), [(0, 1), (1, 2), (2, 3), (3, 4)])
@pytest.mark.parametrize("sizes", [[0], [1], [3, 0, 900, 40], [5000, 2]])
def test_many_chunks_sort_as_each_would_alone(seed, ndim, sizes):
    rng = np.random.default_rng(seed)
    bins, chunks = rng.integers(2, 14, ndim), rng.integers(-9, 9, (len(sizes), ndim))
    offsets, count = np.cumsum([0, *sizes]), bins.prod()
    numbers = rng.integers(0, count, offsets[-1]).astype(np.int32)
    room = min(len(numbers), len(sizes) * count) + 1
    table, order = np.zeros(count, np.int32), np.empty(len(numbers), np.int64)
    firsts, occupied, starts = (np.empty(n, np.int64) for n in (len(sizes) + 1, room, room))
    kernels.sort_bins(numbers, offsets, table, order, firsts, occupied, starts)

    homes = np.repeat(np.arange(len(sizes)), sizes)
    distinct, counts = np.unique(homes * count + numbers, return_counts=True)
    assert_array_equal(order, np.lexsort((numbers, homes)))
    assert_array_equal(firsts, np.searchsorted(distinct, np.arange(len(sizes) + 1) * count))
    assert_array_equal(occupied[: firsts[-1]], distinct % count)
    assert_array_equal(starts[: firsts[-1] + 1], np.cumsum([0, *counts]))
    assert not table.any()

    places, local = chunks[distinct // count], np.unravel_index(distinct % count, bins)
    expected = np.column_stack([places, places * bins + np.column_stack(local)])
    assert_array_equal(kernels.bin_keys(chunks, firsts, occupied, bins), expected)
    for chunk, (a, b) in enumerate(pairwise(firsts)):
        every = np.empty(count + 1, np.int64)
        kernels.spread_starts(occupied[a:b], starts[a : b + 1], every)
        assert_array_equal(np.diff(every), np.bincount(numbers[homes == chunk], minlength=count))
        assert every[0] == 0


def test_bin_numbers_of_many_chunks_name_the_one_with_a_stray():
    positions = np.array([[0.5, 1.5], [3.5, 0.5], [-3.5, 7.5], [-0.5, 4.0]])
    form, out = np.array([16, records.FLOAT64, 0]), np.empty(4, np.int32)

    def run(corners):
        given = (
            np.zeros((3, 2)),
            np.ones(2),
            np.array(corners),
            np.array([0, 2, 4]),
            np.full(2, 4),
        )
        return records.bin_numbers_by_chunk(positions.ravel().view("u1"), form, *given, out)

    assert run([[0, 0], [-4, 4]]) == -1
    assert out.tolist() == [1, 12, 3, 12]
    assert run([[0, 0], [4, 4]]) == 1


@pytest.mark.parametrize("front", [[5, 6], [5, -1, -1, -1, -1], [7]])
@pytest.mark.parametrize("occupied", [[], [0], [8], [0, 1, 5, 7, 8], list(range(9))])
def test_runs_of_a_tiling_expand_to_its_table(front, occupied):
    counts = np.zeros(9, np.int64)
    counts[occupied] = np.arange(len(occupied)) + 3
    starts = np.cumsum([10, *counts[occupied]])
    pairs, ends, left = fragments.tiling_runs(
        np.array(front), 9, np.array(occupied, np.int64), starts
    )
    table = np.column_stack([np.cumsum(counts) - counts, counts])
    found = pairs.repeat(np.diff(ends, prepend=0), axis=0)
    assert [*found.ravel(), *left] == [*front, *table.ravel()]


@pytest.mark.parametrize(("total", "rest"), [(64, 0), (64, 12), (100, 4), (127, 15)])
def test_runs_compress_to_shuffled_zstandard_blocks(total, rest):
    from numcodecs import zstd

    rng = np.random.default_rng(total)
    words, ends = rng.integers(0, 2, (4, 16), np.uint8), np.array([1, 31, 33, total])
    tail, out = rng.integers(0, 256, rest, np.uint8), np.empty(16 + 64 * 4 + 160 * 5, np.uint8)
    end = repeats.compress_runs(words, ends, tail, 64, out)
    if total == 64 and rest:
        assert end == -1, "a block of a few bytes cannot shrink"
        return
    data, blocks = words.repeat(np.diff(ends, prepend=0), axis=0), -(-total // 64)
    for block, (a, b) in enumerate(pairwise([*out[16 : 16 + 4 * blocks].view("<i4"), end])):
        expected = data[64 * block : 64 * block + 64].T.tobytes()
        expected += tail.tobytes() if block == blocks - 1 else b""
        assert zstd.decompress(out[a + 4 : b].tobytes()) == expected
