"""Frames made in parts or from runs, held against what Blosc makes and reads."""

from itertools import pairwise

import numpy as np
import pytest
from numcodecs import blosc
from numpy.testing import assert_array_equal

from zvnumba.format import fragments
from zvnumba.store.zarr_v3 import frames
from zvnumba.store.zarr_v3.codecs import Encoding


def _data(rng, kind, size):
    noise = rng.integers(0, 256, size, np.uint8)
    if kind == "smooth":
        return np.cumsum(rng.integers(0, 9, size // 8 + 1)).view(np.uint8)[:size]
    if kind == "mixed":
        noise[size // 2 :] = 0
    return noise


@pytest.mark.parametrize("compressor", ["zstd", "lz4", "none"])
@pytest.mark.parametrize("kind", ["smooth", "noise", "mixed"])
@pytest.mark.parametrize(
    ("typesize", "size"), [(1, 1 << 20), (2, 9_000), (24, 2_400_008), (8, 2_700_000)]
)
def test_parts_join_to_the_bytes_of_one_call(compressor, kind, typesize, size):
    rng, encoding = np.random.default_rng(size), Encoding(compressor)
    data = _data(rng, kind, size)
    for borders in ([], [1 << 19], rng.integers(1, size, 2), rng.integers(1, size, 9)):
        parts = []
        for start, stop in pairwise(np.unique(np.clip([0, *borders, size], 0, size)).tolist()):
            edges, body = frames.compress_part(encoding, data[start:stop], start, typesize)
            parts.append((edges, lambda body=body: body))
        joined = b"".join(map(bytes, frames.join_parts(encoding, parts, typesize)))
        assert joined == bytes(encoding.compress(data, typesize))


@pytest.mark.parametrize("prefix", [b"", b"12345678"])
@pytest.mark.parametrize("count", [1 << 16, 70_001, 70_080, 98_304 - 770, 1 << 18])
@pytest.mark.parametrize("seed", range(4))
def test_a_sparse_index_expands_to_the_plain_one(prefix, count, seed):
    rng = np.random.default_rng(seed)
    ends = [[0, 1, 2, count - 2, count - 1], [], [count - 1], [0]][seed]
    occupied = np.unique(np.array([*ends, *rng.integers(0, count, 10**seed)], np.int64))
    counts = np.zeros(count, np.int64)
    counts[occupied] = rng.integers(1, 10 ** rng.integers(1, 6, len(occupied)))
    every = np.concatenate([[0], np.cumsum(counts)])
    starts = np.append(every[occupied], every[-1]) + 77
    frame = frames.compress_runs(*fragments.ranges_as_runs(prefix, count, occupied, starts))
    assert frame is not None
    expanded = np.frombuffer(blosc.decompress(frame), np.uint8)
    assert expanded[: len(prefix)].tobytes() == prefix
    assert_array_equal(expanded[len(prefix) :], fragments.encode_ranges(every))


def test_runs_that_would_not_shrink_are_turned_down():
    words = np.random.default_rng(0).integers(0, 256, (40_000, 16), np.uint8)
    assert frames.compress_runs(words, np.arange(1, 40_001), np.empty(0, np.uint8)) is None


@pytest.mark.parametrize("compressor", ["zstd", "lz4"])
@pytest.mark.parametrize("size", [8, 9, 100, 520])
def test_blosc_reads_an_uncompressed_frame(compressor, size):
    data = np.random.default_rng(0).bytes(size)
    assert (
        blosc.decompress(frames.uncompressed_header(Encoding(compressor), 24)(size) + data) == data
    )
