"""Ranges of cells that plain Zarr wrote, in every way that Blosc lays out its blocks."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from zarr.codecs import BloscCodec, ZstdCodec

from zvnumba.errors import StoreError
from zvnumba.format.generations import DIALECTS
from zvnumba.store.backends.local import LocalBackend
from zvnumba.store.cells import GridCells
from zvnumba.store.zarr_v3.nodes import read_node

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have a Zarr V3 specification")


def stored(folder, payload, compressors, shards=None):
    array = zarr.create_array(
        folder / "a",
        shape=(2,),
        chunks=(1,),
        shards=shards,
        dtype="variable_length_bytes",
        compressors=compressors,
        attributes={"nonempty_chunks": ["0", "1"]},
    )
    array[:] = np.array([b"other", payload.tobytes()], object)
    backend = LocalBackend(folder)
    return GridCells(backend, "a", read_node(backend, "a"), DIALECTS["0.9"], 1)


def blosc(cname="zstd", shuffle="shuffle", typesize=8, blocksize=4096, clevel=1):
    return BloscCodec(
        cname=cname, shuffle=shuffle, typesize=typesize, blocksize=blocksize, clevel=clevel
    )


@pytest.mark.parametrize("shards", [None, (2,)])
@pytest.mark.parametrize(
    "codec",
    [
        None,
        blosc(),
        blosc(typesize=24),
        blosc(blocksize=128),
        blosc(clevel=0),
        blosc("lz4"),
        blosc("blosclz", "bitshuffle", 4),
        blosc("zlib", "noshuffle", 1, 0),
    ],
)
def test_any_range_equals_a_slice(tmp_path, codec, shards):
    rng = np.random.default_rng(0)
    for size in (1, 4088, 2 * 65536 - 8, 200_003):
        payload = rng.integers(0, 4, size, dtype="u1")
        payload[size // 2 : size // 2 + 9000] = rng.integers(0, 256, min(size - size // 2, 9000))
        window = stored(tmp_path / str(size), payload, codec, shards).window((1,))
        assert window.by_range
        assert window.size == size
        edges = np.clip([0, 1, 4087, 4088, 4089, 8184, 65528, size - 3, size], 0, size)
        for start, stop in [(0, size), *np.sort(rng.choice(edges, (20, 2))).tolist()]:
            guarded = np.full(stop - start + 16, 255, np.uint8)
            window.read_into(start, guarded[8:-8])
            assert_array_equal(guarded, np.pad(payload[start:stop], 8, constant_values=255))
        ranges = np.sort(rng.integers(0, size + 1, 12)).reshape(-1, 2).tolist()
        expected = np.concatenate([payload[start:stop] for start, stop in ranges])
        window.read_ranges(ranges, out := np.empty_like(expected))
        assert_array_equal(out, expected)


def test_other_codecs_are_read_whole(tmp_path):
    window = stored(tmp_path, np.arange(99, dtype="u1"), ZstdCodec()).window((1,))
    assert not window.by_range
    window.read_ranges([(3, 5), (97, 99)], out := np.empty(4, "u1"))
    assert out.tolist() == [3, 4, 97, 98]


def test_damage_is_an_error_or_leaves_the_cell_to_be_read_whole(tmp_path):
    payload = np.random.default_rng(0).integers(0, 4, 50_000, dtype="u1")
    cells, file = stored(tmp_path, payload, blosc()), tmp_path / "a/c/1"
    good = file.read_bytes()
    for damaged in (good[:-1], good[:10], good[:16] + b"\xff" * 8 + good[24:]):
        file.write_bytes(damaged)
        assert not cells.window((1,)).by_range
    file.write_bytes(good[:100] + bytes(len(good) - 100))
    with pytest.raises(StoreError, match="chunk 1: the blosc data is damaged"):
        cells.window((1,)).read_into(0, np.empty(50_000, np.uint8))
