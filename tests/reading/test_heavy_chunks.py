"""One heavy chunk beside many light ones: it is read in pieces, and they are read together."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.reading import Watched, in_box
from tests.support.servers import http_server
from zvnumba.api import handle
from zvnumba.api.handle import open_reader
from zvnumba.export import frame
from zvnumba.format.fragments import FragmentIndex
from zvnumba.query import pieces, prefetch

HEAVY, LIGHT, PIECE = 600_000, 500, 20_000
BOX = ([3.2, 1, 0], [3.9, 2, 8])
LAYOUTS = [{"shard": False}, {"shard": 8}, {"compressor": "none"}, {"format_version": "0.7"}]


@pytest.fixture(scope="module")
def positions():
    rng = np.random.default_rng(0)
    far = rng.uniform((8, 0, 0), (64, 64, 8), (LIGHT, 3))
    return np.concatenate([rng.uniform(0, 8, (HEAVY, 3)), far])


def write(folder, positions, **options):
    attributes = {"row": np.arange(len(positions), dtype="u4")}
    grid = {"chunk_shape": 8, "bin_shape": (0.25, 0.25, 8), "levels": 0}
    zn.write_points(folder / "store", positions, attributes=attributes, **grid, **options)
    return folder / "store"


@pytest.fixture(scope="module", params=LAYOUTS, ids=str)
def store(request, positions, tmp_path_factory):
    return write(tmp_path_factory.mktemp("heavy"), positions, **request.param)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", PIECE)
    monkeypatch.setattr(pieces, "_BATCH_ROWS", PIECE)
    monkeypatch.setattr(handle, "_CHUNK_ROWS", PIECE)
    monkeypatch.setattr(frame, "_SMALL_LEVEL", PIECE)
    monkeypatch.setattr(frame, "_PARTITION_ROWS", 10 * PIECE)
    monkeypatch.setattr(prefetch, "_thread_count", lambda _: 1)


def test_any_rows_of_a_cell(store):
    whole, backend = zn.read_points(store), Watched(store)
    level, chunk = open_reader(backend).level(0), (0, 0, 0)
    assert level.counts(level.chunks).sum() == HEAVY + LIGHT
    cell, numbers = level.rows(chunk), level.rows(chunk, "row")
    assert (cell.count, cell.by_range) == (HEAVY, True)
    for start, stop in [(0, 0), (0, 1), (21_000, 70_000), (HEAVY - 5, HEAVY)]:
        assert_array_equal(cell.read(start, stop), whole.positions[start:stop])
        assert_array_equal(numbers.read(start, stop), whole.attributes["row"][start:stop])
    assert sum(size for _, size in backend.reads) < HEAVY * 24 / 3
    with pytest.raises(zn.StoreError, match=r"chunk 0\.0\.0: the cell has only"):
        cell.read(HEAVY - 1, HEAVY + 1)


def test_a_box_reads_little_of_it(store, positions):
    backend = Watched(store)
    found = zn.read_points(backend, bbox=BOX)
    assert_array_equal(np.sort(found.attributes["row"]), np.flatnonzero(in_box(positions, BOX)))
    assert sum(size for _, size in backend.reads) < HEAVY * 24 / 5


def test_it_is_iterated_in_less_memory_than_it_takes(store, small_pieces):
    whole, at = zn.read_points(store), 0
    tracemalloc.start()
    for part in zn.open_store(store).iter_chunks():
        assert 0 < len(part) <= PIECE
        assert_array_equal(part.positions, whole.positions[at : at + len(part)])
        assert_array_equal(part.attributes["row"], whole.attributes["row"][at : at + len(part)])
        at += len(part)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert at == HEAVY + LIGHT
    assert peak < HEAVY * 24 / 2


def test_a_frame_cuts_it_into_partitions(store, positions, small_pieces):
    lazy = zn.open_store(store).to_dask()
    assert lazy.map_partitions(len).compute().tolist() == [10 * PIECE] * 3 + [LIGHT]
    table = zn.open_store(store).to_dask(where="1 <= y < 2").compute()
    assert_array_equal(np.sort(table.row), np.flatnonzero(positions[:, 1] // 1 == 1))
    assert_array_equal(table[["x", "y", "z"]], positions[table.row])


@pytest.mark.parametrize("shard", [False, 8])
def test_over_http_a_box_fetches_its_blocks_and_light_chunks_share_requests(
    tmp_path, positions, shard
):
    store = write(tmp_path, positions, shard=shard)
    with http_server(tmp_path) as server:
        url = f"{server.url}/{store.name}"
        found = zn.read_points(url, bbox=BOX)
        spans = [seen.range for seen in server.requests if "/vertices/c/" in seen.path]
        before = len(server.requests)
        light = zn.read_points(url, where="x > 9")
        later = [seen for seen in server.requests[before:] if "/c/" in seen.path]
    assert_array_equal(np.sort(found.attributes["row"]), np.flatnonzero(in_box(positions, BOX)))
    ends = [span.removeprefix("bytes=").split("-") for span in spans]
    assert len(spans) == (3 if shard else 2)  # A shard's index, the cell's head, and its blocks.
    assert sum(int(last) - int(first or 0) for first, last in ends) < HEAVY * 24 / 6
    assert_array_equal(np.sort(light.attributes["row"]), np.flatnonzero(positions[:, 0] > 9))
    assert len(later) == (4 if shard else 2 * 56)


def test_objects_in_pieces(tmp_path, positions, small_pieces):
    points = positions[:70_000]
    ids = np.random.default_rng(0).integers(0, 50, len(points))
    store = write(tmp_path, points, object_ids=ids)
    parts = list(zn.open_store(store).iter_chunks(object_ids=range(5, 45), where="z < 4"))
    rows = np.concatenate([part.attributes["row"] for part in parts])
    assert len(parts) == 4
    assert_array_equal(np.sort(rows), np.flatnonzero((ids >= 5) & (ids < 45) & (points[:, 2] < 4)))
    assert_array_equal(np.concatenate([part.object_ids for part in parts]), ids[rows])
    whole = zn.read_points(store, where="row in (3, 69999)", whole=True)
    assert len(whole) == np.isin(ids, ids[[3, 69999]]).sum()


def test_a_part_of_a_fragment_index():
    lists = [[0, 1, 2, 3], [9, 2, 5], [], [4, 5, 6], [8, 0]]
    offsets = np.cumsum([0, *map(len, lists)])
    index = FragmentIndex.from_lists(offsets, np.concatenate(lists).astype(int))
    offsets, rows = index.within(2, 6).gather()
    assert [part.tolist() for part in np.split(rows, offsets[1:-1])] == [
        [2, 3],
        [2, 5],
        [],
        [4, 5],
        [],
    ]
