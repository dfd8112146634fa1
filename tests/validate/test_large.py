"""Heavy chunks are checked in pieces, light ones in batches, and requests overlap."""

import shutil
import threading
import time
import tracemalloc

import numpy as np
import pytest
import zarr

import zvnumba as zn
from tests.support.validation import cell, put
from zvnumba.store.backends.local import LocalBackend
from zvnumba.store.read import batches
from zvnumba.validate import loads, survey

ROWS = 20_000
KIND = "0/vertex_attributes/kind"


def write(store, rows, **options):
    rng = np.random.default_rng(0)
    values = {"heat": rng.random(rows), "kind": np.array(["a", "b"])[np.arange(rows) % 2]}
    zn.write_points(store, rng.uniform(0, 8, (rows, 3)), attributes=values, **options)
    return store


def use_pieces_of(monkeypatch, size):
    for module in (batches, loads, survey):
        monkeypatch.setattr(module, "PIECE_BYTES", size)


class Remote(LocalBackend):
    """Counts requests for data, and how many wait at once."""

    is_local = False

    def __init__(self, path):
        super().__init__(path)
        self.lock, self.requests, self.waiting, self.most = threading.Lock(), 0, 0, 0

    def get(self, key, start=0, length=None):
        if "/c/" in key:
            with self.lock:
                self.requests += 1
                self.waiting += 1
                self.most = max(self.most, self.waiting)
            time.sleep(0.02)
            with self.lock:
                self.waiting -= 1
        return super().get(key, start, length)


@pytest.mark.parametrize("options", [{"shard": 2}, {"format_version": "0.7"}])
def test_a_heavy_chunk_is_never_held_whole(tmp_path, monkeypatch, options):
    store = write(tmp_path / "store", 600_000, chunk_shape=8, bin_shape=1, **options)
    whole = zn.validate(store, level=5)
    use_pieces_of(monkeypatch, 1 << 19)
    assert zn.validate(Remote(store), level=5) == whole
    tracemalloc.start()
    report = zn.validate(store, level=5, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.ok
    assert report == whole
    assert peak < 600_000 * 24 / 2


@pytest.fixture(scope="module")
def one_chunk(tmp_path_factory):
    store = tmp_path_factory.mktemp("one") / "store"
    return write(store, ROWS, chunk_shape=8, bin_shape=1, compressor="none")


@pytest.mark.parametrize(
    ("damage", "name", "words"),
    [
        (cell("0/vertices", put("f8", 3 * 15_000, np.nan)), "vertices_finite", "row 15000"),
        (cell("0/vertices", put("f8", 3 * 19_999, 9)), "vertices_in_chunk", "row 19999 at [9.0"),
        (cell("0/vertices", put("f8", 3 * 18_000, 0.5)), "points_in_bins", "row 18000 at [0.5"),
        (cell("0/vertices", lambda payload: payload[:-8]), "vertices_decode", "inside a"),
        (cell(KIND, lambda payload: payload[:-1] + b"\x07"), "attribute_codes", "none of the 2"),
        (cell(KIND, lambda payload: payload[:-4]), "attribute_rows", "20,000 vertices"),
    ],
)
def test_damage_in_a_late_piece_is_reported_alike(
    one_chunk, tmp_path, monkeypatch, damage, name, words
):
    store = shutil.copytree(one_chunk, tmp_path / "store")
    damage(store)
    whole = zn.validate(store, level=5)
    use_pieces_of(monkeypatch, 5000)
    assert zn.validate(store, level=5) == whole
    assert words in next(check.message for check in whole.errors if check.name == name)


@pytest.fixture(scope="module")
def light(tmp_path_factory):
    """512 chunks in 8 shards."""
    store = tmp_path_factory.mktemp("light") / "store"
    return write(store, ROWS, chunk_shape=1, bin_shape=0.5, shard=4)


def test_neighbours_in_a_shard_share_a_request(light):
    remote = Remote(light)
    report = zn.validate(remote, level=5)
    assert report == zn.validate(light, level=5)
    messages = {check.name: check.message for check in report.checks}
    assert messages["attribute_rows"] == "holds in 1,024 cells"
    assert remote.requests < 4 * 512 / 10


def test_one_damaged_cell_in_a_shard_is_named(light, tmp_path):
    store = shutil.copytree(light, tmp_path / "store")
    array = zarr.open_array(store / "0/vertex_attributes/heat")
    cells = array[4:, :4, 4:]
    cells[1, 2, 3] = cells[1, 2, 3][8:]
    array[4:, :4, 4:] = cells
    (error,) = zn.validate(store).errors
    assert error.where == "level=0 array=vertex_attributes/heat chunk=5.2.7"


def test_one_thread_keeps_many_requests_in_flight(tmp_path):
    remote = Remote(write(tmp_path / "store", ROWS, chunk_shape=2, bin_shape=1))
    assert zn.validate(remote, workers=1).ok
    assert remote.most > 16


@pytest.mark.parametrize(("memory", "most"), [("1GiB", 3), ("80MiB", 1)])
def test_only_as_many_tasks_run_as_fit(tmp_path, monkeypatch, memory, most):
    store = write(tmp_path / "store", 500, chunk_shape=(4, 4, 8), bin_shape=4)
    running, seen, read = [], [], survey._read_chunks

    def watched(*arguments):
        running.append(1)
        time.sleep(0.2)
        seen.append(len(running))
        running.pop()
        return read(*arguments)

    monkeypatch.setattr(loads, "TASK_BYTES", 1)
    monkeypatch.setattr(survey, "_read_chunks", watched)
    assert zn.validate(store, workers=3, memory=memory).ok
    assert max(seen) == most
