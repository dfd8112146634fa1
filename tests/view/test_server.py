"""The command, the handle, and what the server refuses."""

import json
import os
import signal
import socket
import sys
from pathlib import Path
from subprocess import PIPE, Popen
from urllib.parse import urlsplit
from zipfile import ZipFile

import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder

import zvnumba as zn
from tests.support.viewing import ask, finest, request


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("served") / "points.zarrvectors"
    zn.write_points(path, np.random.default_rng(0).uniform(0, 9, (500, 3)), chunk_shape=5)
    return path


@pytest.fixture(scope="module")
def viewer(store):
    with zn.view(store) as viewer:
        yield viewer


def test_the_command_opens_the_browser_and_runs_until_interrupted(store):
    command = [sys.executable, "-m", "zvnumba", "view", str(store), "--json"]
    options = {"stdout": PIPE, "stderr": PIPE, "text": True}
    # A shell starts background jobs, and so perhaps these tests, with Ctrl-C ignored.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with Popen(command, env=os.environ | {"BROWSER": "echo browser %s"}, **options) as process:
        try:
            url = json.loads(process.stdout.readline())["url"]
            assert url.startswith("http://127.0.0.1:")
            assert process.stdout.readline() == f"browser {url}\n"
            assert b"<canvas" in request(url)[2]
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
            assert "Traceback" not in process.stderr.read()
        finally:
            process.kill()


def test_a_handle_shows_itself_in_a_notebook_and_frees_its_port(store, monkeypatch):
    opened = []
    monkeypatch.setattr("webbrowser.open", opened.append)
    with zn.view(store) as first:
        assert f'<iframe src="{first.url}"' in first._repr_html_()
        port = urlsplit(first.url).port
        with pytest.raises(zn.ResourceError, match=f"Port {port} cannot be used"):
            zn.view(store, port=port)
    first.close()
    with zn.view(zn.open_store(store), port=port, browser=True) as second:
        assert urlsplit(second.url).port == port
        assert opened == [second.url] != [first.url]


def test_what_is_no_store_or_no_port_is_refused_at_once(cli, store, tmp_path):
    assert "no Zarr Vectors store" in cli("view", tmp_path, "--no-browser").err
    assert cli("view", store, "--port", 70000, "--no-browser").code == 2


def test_build_ends_by_naming_the_command(cli, tmp_path):
    np.save(tmp_path / "a.npy", np.eye(3))
    build = ("build", tmp_path / "a.npy", "-o", tmp_path / "my store")
    assert "zvnumba view" not in cli(*build, "--dry-run").out
    assert cli(*build).out.endswith(f"zvnumba view '{tmp_path}/my store'\n")


def test_it_writes_nothing(viewer, store):
    def state():
        return {path: path.stat().st_mtime_ns for path in store.parent.rglob("*")}

    before = state()
    assert sum(len(tile.cells) for tile in finest(viewer)) == 3 * 500
    ask(viewer, "vertex", path="0", index=0)
    assert state() == before


@pytest.mark.parametrize(
    "target", ["/", "/store", "/wrong/store", "/{token}", "/{token}x/", "/%ff/"]
)
def test_it_needs_the_token(viewer, target):
    token = urlsplit(viewer.url).path.strip("/")
    status, _, body = request(viewer.url, target.format(token=token))
    assert status == 403
    assert token.encode() not in body


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:8000", 200), ("[::1]", 200), ("site.invalid", 403), ("localhost.invalid", 403)],
)
def test_it_answers_only_as_loopback(viewer, host, status):
    assert request(viewer.url, headers={"Host": host})[0] == status


@pytest.mark.parametrize(
    ("target", "status"),
    [
        ("zarr.json", 404),
        ("../server.py", 404),
        ("%2e%2e/server.py", 404),
        ("tile", 400),
        ("tile?path=99", 400),
        ("tile?path=-1", 400),
        ("tile?path=0.0.0", 400),
        ("tile?path=" + "0." * 500 + "0", 400),
        ("tile?path=0&spacing=nan", 400),
        ("tile?path=0&step=3", 400),
        ("tile?path=0&color=../zarr.json", 400),
        ("legend?color=object", 400),
        ("vertex?path=0", 400),
        ("vertex?path=0&index=500", 400),
        ("vertex?path=0&index=" + "9" * 30, 400),
        ("tile?path=" + "0" * 5000, 414),
    ],
    ids=lambda value: str(value)[:32],
)
def test_a_wrong_request_gets_4xx_in_plain_text(viewer, target, status):
    found, headers, _ = request(viewer.url, urlsplit(viewer.url).path + target)
    assert (found, headers.get_content_type()) == (status, "text/plain")


def test_a_body_or_another_method_is_refused_unread(viewer):
    assert request(viewer.url, headers={"Content-Length": str(1 << 40)})[0] == 413
    assert request(viewer.url, method="PUT")[0] == 405
    assert request(viewer.url, headers={f"X-{n}": "" for n in range(200)})[0] == 431


@pytest.mark.parametrize("line", [b"nonsense", b"GET / HTTP/9.9", b"\x00\xff \x16 \x03 \x01"])
def test_what_is_not_http_gets_4xx(viewer, line):
    with socket.create_connection(("127.0.0.1", urlsplit(viewer.url).port), 60) as connection:
        connection.sendall(line + b"\r\n\r\n")
        assert connection.recv(10) == b"HTTP/1.1 4"


def test_the_page_may_load_nothing_from_elsewhere(viewer):
    policy = request(viewer.url)[1]["Content-Security-Policy"]
    sources = {source for rule in policy.split(";") for source in rule.split()[1:]}
    assert policy.startswith("default-src 'none'")
    assert sources == {"'none'", "'self'", "data:"}


def test_the_page_ships_in_the_wheel(tmp_path):
    project = Path(__file__).parents[2]
    (wheel,) = WheelBuilder(str(project)).build(directory=str(tmp_path), versions=["standard"])
    page = {f"zvnumba/view/page/{file.name}" for file in (project / "zvnumba/view/page").iterdir()}
    with ZipFile(wheel) as archive:
        assert "zvnumba/view/page/index.html" in page <= set(archive.namelist())
