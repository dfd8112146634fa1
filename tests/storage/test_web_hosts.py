"""Reading from servers, on loopback, that behave as common web hosts do."""

import shutil

import numpy as np
import obstore.store
import pytest
import zarr
from werkzeug.utils import redirect
from werkzeug.wrappers import Response

import zvnumba as zn
from tests.support.interruptions import write_scan
from tests.support.points import contents
from tests.support.servers import QUICK_RETRIES, http_server
from tests.support.small_shapes import WRITERS
from zvnumba.store.backends.locate import open_backend, split

OPTIONS = {"chunk_shape": 128, "attributes": ["intensity"], "levels": 1}
PAGE = "\n<!DOCTYPE html><html>index</html>"


def forbids_missing(environ, answer):
    return Response(status=403) if answer.status_code == 404 else None


def refuses_head(environ, answer):
    return Response(status=403) if environ["REQUEST_METHOD"] == "HEAD" else None


def shows_a_page(environ, answer):
    return Response(PAGE) if answer.status_code == 404 else None


def states_no_length(environ, answer):
    answer.direct_passthrough = False
    headers = {name: value for name, value in answer.headers if name == "Content-Range"}
    if "Content-Range" in headers:
        headers["Content-Range"] = headers["Content-Range"].partition("/")[0] + "/*"
    return Response(iter([answer.data]), answer.status, headers)


def redirects(environ, answer):
    return None if environ["QUERY_STRING"] else redirect("?moved")


HABITS = [forbids_missing, refuses_head, shows_a_page, states_no_length, redirects]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    zn.build(write_scan(folder / "a.laz", 3000), folder / "points", **OPTIONS)
    WRITERS["mesh"](folder / "mesh", chunk_shape=32, format_version="0.10")
    WRITERS["streamlines"](folder / "streamlines", chunk_shape=32)
    return folder


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("habit", HABITS)
def test_any_range_of_a_file(tmp_path, habit, ranges):
    rng = np.random.default_rng(0)
    value = rng.bytes(3000)
    (tmp_path / "file").write_bytes(value)
    (tmp_path / "empty").touch()
    spans = [(0, None), (3000, 5), (-4000, None), *rng.integers((-3500, 0), 3500, (8, 2)).tolist()]
    with http_server(tmp_path, ranges=ranges, habit=habit) as web:
        backend = open_backend(web.url)
        assert (backend.size("file"), backend.size("empty")) == (3000, 0)
        for start, length in spans:
            assert backend.get("file", start, length) == value[start:][:length]


@pytest.mark.parametrize("habit", HABITS)
def test_files_and_stores_as_inputs(folder, tmp_path, habit):
    with http_server(folder, habit=habit) as web:
        zn.build(f"{web.url}/a.laz", tmp_path / "file", **OPTIONS)
        assert zn.build(f"{web.url}/points", tmp_path / "store", **OPTIONS).vertex_count == 3000
        assert zn.validate(f"{web.url}/points").ok
        with pytest.raises(zn.ZVError, match=r"b\.laz.* (does not exist|403 Forbidden)"):
            zn.build(f"{web.url}/b.laz", tmp_path / "none")
    assert contents(tmp_path / "file") == contents(folder / "points")


@pytest.mark.parametrize("name", ["points", "mesh", "streamlines"])
def test_a_403_is_an_absence_only_where_the_store_claims_nothing(folder, name):
    with http_server(folder, habit=forbids_missing) as web:
        url = f"{web.url}/{name}"
        assert zn.validate(url).ok
        assert zn.list_resolution_levels(url) == zn.list_resolution_levels(folder / name)
        asked = {seen.path.removeprefix(f"/{name}/") for seen in web.requests}
        stored = asked & contents(folder / name).keys()
        assert len(stored) > 10 and asked - stored
        for key in stored:
            web.fault = lambda seen, key=key: "forbid" if seen.path == f"/{name}/{key}" else None
            with pytest.raises(zn.StoreError, match="403"):
                open_backend(url).get(key)


def test_a_url_is_sent_as_it_was_written(tmp_path):
    sent = []
    with http_server(tmp_path, habit=lambda environ, _: sent.append(environ["RAW_URI"])) as web:
        for path in ("/a%2Bb+c%2Fd.laz?X-Amz-Signature=a%2Fb", "/x//y%20z.laz"):
            backend, key = split(web.url + path)
            backend.get(key)
            assert sent.pop() == path
        open_backend(f"{web.url}/a+b/").get("c+d #/zarr.json")
        assert sent == ["/a+b/c%2Bd%20%23/zarr.json"]


def test_passwords_and_headers_go_to_the_named_host_only(tmp_path):
    sent = []

    def note(environ, answer):
        sent.append((environ.get("HTTP_AUTHORIZATION"), environ.get("HTTP_X_KEY")))

    (tmp_path / "file").write_bytes(b"1")
    with (
        http_server(tmp_path, habit=note) as mirror,
        http_server(tmp_path, habit=lambda *a: note(*a) or redirect(f"{mirror.url}/file")) as web,
    ):
        options = {"client_options": {"default_headers": {"X-Key": "k"}}}
        backend = open_backend(web.url.replace("//", "//me:pass@"), options)
        assert backend.get("file") == b"1"
    assert sent == [("Basic bWU6cGFzcw==", "k"), (None, None)]
    assert "pass" not in backend.url


def test_a_wrong_or_broken_answer_is_never_taken_for_the_data(tmp_path):
    def shifted(environ, answer):
        return Response(b"abc", 206, {"Content-Range": "bytes 2-4/9"})

    (tmp_path / "file").write_bytes(bytes(range(200)))
    with http_server(tmp_path) as web:
        web.fault = lambda seen: "cut" if web.faults < 2 else None
        backend = open_backend(web.url, {"retry_config": QUICK_RETRIES})
        assert backend.get("file") == bytes(range(200))
    with http_server(tmp_path, habit=shifted) as web:
        for span in ((1, 3), (2, 5)):
            with pytest.raises(zn.StoreError, match="another range"):
                open_backend(web.url).get("file", *span)


def test_zarrs_own_web_store(folder):
    with http_server(folder) as web:
        store = obstore.store.HTTPStore(f"{web.url}/points", client_options={"allow_http": True})
        assert len(zn.read_points(zarr.storage.ObjectStore(store)).positions) == 3000


def test_trx_over_http(data, tmp_path):
    shutil.copy(data / "trx/small.trx", tmp_path)
    zn.build(tmp_path / "small.trx", tmp_path / "local", levels=0)
    with http_server(tmp_path) as web:
        zn.build(f"{web.url}/small.trx", tmp_path / "web", levels=0)
    assert contents(tmp_path / "web") == contents(tmp_path / "local")
