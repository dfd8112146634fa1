import pickle

import numpy as np
import obstore.store
import pytest
import zarr

from tests.support.servers import QUICK_RETRIES, http_server
from zvnumba.errors import OptionError, StoreError, UnsupportedError
from zvnumba.store.backends.bucket import PART_BYTES
from zvnumba.store.backends.locate import open_backend, split

VALUE = np.random.default_rng(0).bytes(5000)


@pytest.mark.parametrize("how", ["refuse", "forget"])
def test_transient_errors_are_retried(s3, how):
    backend = open_backend(f"{s3.bucket}/root", s3.options)
    s3.fail_every(2, how)
    for n in range(4):
        backend.put(f"a/{n}", VALUE)
    backend.move("a", "b")
    assert list(backend.walk()) == [(f"b/{n}", len(VALUE)) for n in range(4)]
    assert backend.get("b/3", 10, 20) == VALUE[10:30]
    assert s3.faults > 4


def test_a_download_that_breaks_off_is_completed(s3):
    backend = open_backend(s3.bucket, s3.options)
    backend.put("key", VALUE)
    s3.fault = lambda request: None if s3.faults else "cut"
    assert backend.get("key") == VALUE
    assert s3.faults == 1


@pytest.mark.parametrize("how", ["refuse", "forbid"])
def test_a_lasting_error_is_never_taken_for_a_missing_key(s3, how):
    backend = open_backend(s3.bucket, s3.options)
    s3.fault = lambda request: how
    for call in (backend.get, backend.size, backend.children, lambda key: backend.get(key, 1, 2)):
        with pytest.raises(StoreError, match=f"{s3.bucket}/key") as caught:
            call("key")
        assert "\n" not in str(caught.value)


def test_large_values_go_in_parts(s3):
    backend = open_backend(s3.bucket, s3.options)
    data = np.arange(PART_BYTES // 4 + 1000, dtype=np.uint32)
    s3.fault = lambda request: "refuse" if "partNumber" in request.query and not s3.faults else None
    backend.put("key", data)
    assert sum("partNumber" in request.query for request in s3.requests) == 3
    out = np.empty_like(data)
    assert backend.read_into("key", 0, out.view(np.uint8)) == data.nbytes
    assert np.array_equal(out, data)


def test_an_interrupted_move_has_no_root_and_can_be_finished(s3):
    backend = open_backend(s3.bucket, s3.options)
    keys = ["0/c/0", "0/c/1", "0/zarr.json", "zarr.json"]
    for key in keys:
        backend.put(f"old/{key}", b"x")
    s3.fault = lambda request: "forbid" if request.path.endswith("new/0/c/1") else None
    with pytest.raises(StoreError):
        backend.move("old", "new")
    s3.fault = lambda request: None
    assert backend.get("new/zarr.json") is None
    backend.move("old", "new")
    assert [key for key, _ in backend.walk()] == [f"new/{key}" for key in keys]


def test_settings_from_the_environment(s3, monkeypatch):
    for name, value in s3.environment.items():
        monkeypatch.setenv(name, value)
    open_backend(s3.bucket).put("key", VALUE)
    assert open_backend(s3.bucket, s3.options).get("key") == VALUE


def test_mistakes_are_named(s3):
    with pytest.raises(OptionError, match="colour"):
        open_backend(s3.bucket, {**s3.options, "colour": "red"})
    with pytest.raises(StoreError, match="s3://no-such-bucket/key"):
        open_backend("s3://no-such-bucket", s3.options).put("key", b"")


def test_a_zarr_object_store_is_used_directly():
    store = zarr.storage.ObjectStore(obstore.store.MemoryStore())
    zarr.create_group(store, path="a", attributes={"n": 1})
    open_backend(store).move("a", "b")
    assert zarr.open_group(store, path="b", mode="r").attrs["n"] == 1


@pytest.mark.parametrize(
    ("url", "options", "kind"),
    [
        ("gs://bucket/a/b", {"skip_signature": True}, obstore.store.GCSStore),
        ("az://box/a/b", {"account_name": "x", "account_key": "eA=="}, obstore.store.AzureStore),
    ],
)
def test_other_clouds_are_configured_without_a_request(url, options, kind):
    above, name = split(url, options)
    assert (above.url, name) == (url.removesuffix("/b"), "b")
    assert isinstance(pickle.loads(pickle.dumps(above))._store, kind)


@pytest.mark.parametrize("ranges", [True, False])
def test_http_reads_with_or_without_range_support(tmp_path, ranges):
    (tmp_path / "a b").mkdir()
    (tmp_path / "a b/é.bin").write_bytes(VALUE)
    with http_server(tmp_path, ranges=ranges) as server:
        server.fail_every(3)
        url = f"{server.url}/a%20b/%C3%A9.bin?signature=secret"
        backend, key = split(url, {"retry_config": QUICK_RETRIES})
        backend = pickle.loads(pickle.dumps(backend))
        assert (backend.size(key), backend.get(key), backend.get("no")) == (5000, VALUE, None)
        assert backend.get(key, 100, 50) == VALUE[100:150]
        assert backend.get(key, -16) == VALUE[-16:]
        assert backend.get(key, 6000, 1) == b""
        assert backend.stamp(key) == backend.stamp(key)
        with backend.open(key) as file:
            file.seek(4990)
            assert file.read() == VALUE[4990:]
        assert {request.query for request in server.requests} == {"signature=secret"}
        server.fault = lambda request: "forbid"
        with pytest.raises(StoreError) as caught:
            backend.get(key)
        assert "secret" not in str(caught.value)


def test_http_cannot_list_or_write(tmp_path):
    with http_server(tmp_path) as server:
        backend = open_backend(f"{server.url}/store")
        assert not backend.can_list
        with pytest.raises(UnsupportedError, match="no listing"):
            backend.children()
        with pytest.raises(StoreError, match="read-only"):
            backend.put("key", b"")
        assert server.requests == []
