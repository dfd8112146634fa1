"""Whole jobs against moto's S3 server and a web server, both on loopback."""

import pytest
from zarr.storage import MemoryStore

import zvnumba as zn
from tests.support.interruptions import write_scan
from tests.support.points import contents
from tests.support.scans import assert_same_points
from tests.support.servers import http_server, s3_server
from zvnumba.store.backends.locate import open_backend

OPTIONS = {"chunk_shape": 64, "attributes": ["intensity"], "levels": 2}
SHARDED = OPTIONS | {"chunk_shape": 16, "shard": 4}
BOX = [(17, 17, -100), (30, 30, 100)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds two scans, and the `plain` and the `sharded` store of both."""
    folder = tmp_path_factory.mktemp("local")
    scans = [write_scan(folder / "a.las", 8000), write_scan(folder / "b.laz", 8000, seed=1)]
    zn.build(scans, folder / "plain", **OPTIONS)
    zn.build(scans, folder / "sharded", **SHARDED)
    return folder


@pytest.fixture
def s3():
    with s3_server() as server:
        server.files = open_backend(server.bucket, server.options)
        yield server


def objects(backend):
    return {key: backend.get(key) for key, _ in backend.walk()}


def scans(folder):
    return [folder / "a.las", folder / "b.laz"]


def heal(s3):
    s3.fault = lambda request: None


def test_input_scratch_and_store_through_transient_errors(s3, folder):
    for scan in scans(folder):
        s3.files.put(f"scans/{scan.name}", scan.read_bytes())
    store, there = f"{s3.bucket}/store", {"storage_options": s3.options}
    s3.fail_every(5)
    job = {"scratch": f"{s3.bucket}/scratch", "memory": "12MiB", "workers": 2, **there}
    zn.build(f"{s3.bucket}/scans/*.la?", store, **OPTIONS | {"levels": 1}, **job)
    s3.fail_every(7, "forget")
    zn.build_pyramid(store, levels=2, **job)
    s3.fail_every(3, "cut")
    assert zn.validate(store, **there).ok
    assert len(list(s3.files.walk("store"))) == len(contents(folder / "plain"))
    assert_same_points(zn.read_points(store, **there), zn.read_points(folder / "plain"))
    heal(s3)
    assert s3.faults > 20
    assert any("/exchange/scatter-0/" in request.path for request in s3.requests)
    assert s3.files.children() == ["scans", "store"]
    assert objects(s3.files.child("store")) == contents(folder / "plain")


def test_the_commands_take_their_settings_from_the_environment(
    cli, s3, folder, tmp_path, monkeypatch
):
    for name, value in s3.environment.items():
        monkeypatch.setenv(name, value)
    store = f"{s3.bucket}/store"
    build = ("build", folder / "a.las", "-o", store, "--attributes", "intensity", "--shard")
    assert cli(*build).code == 0
    assert "exists already" in cli(*build).err
    assert cli("validate", store).code == 0
    assert "8,000" in cli("info", store).out
    assert cli("export", store, "-o", f"{s3.bucket}/again.las").code == 0
    zn.build(f"{s3.bucket}/again.las", tmp_path, attributes=["intensity"])
    assert_same_points(zn.read_points(tmp_path), zn.read_points(store))


@pytest.mark.parametrize("refused", ["/new/1/vertices/c/", "/store/1/vertices/c/"])
def test_an_overwrite_that_is_refused_part_way_resumes(s3, folder, tmp_path, refused):
    def build(**options):
        there = {"storage_options": s3.options, "scratch": tmp_path}
        return zn.build(scans(folder), f"{s3.bucket}/store", **OPTIONS | options, **there)

    build(levels=0, chunk_shape=256)
    store = s3.files.child("store")
    before = objects(store)
    s3.fault = lambda seen: "forbid" if seen.method == "PUT" and refused in seen.path else None
    with pytest.raises(zn.StoreError, match=r"Cannot write s3://.*/1/vertices/c/"):
        build(overwrite=True)
    heal(s3)
    if "new" in refused:
        assert before.items() <= objects(store).items()
    else:
        assert store.get("zarr.json") is None
    build(overwrite=True)
    assert objects(store) == contents(folder / "plain")
    assert not contents(tmp_path)


def test_a_second_job_on_one_prefix_is_refused(s3, folder, monkeypatch):
    from zvnumba.engine.runtime.staging import Claim

    def build():
        return zn.build(folder / "a.las", f"{s3.bucket}/s", storage_options=s3.options, **OPTIONS)

    def second_job_then_publish(claim, root, publish=Claim.publish):
        with pytest.raises(zn.StoreError, match="in use by another job"):
            build()
        publish(claim, root)

    monkeypatch.setattr(Claim, "publish", second_job_then_publish)
    assert build().vertex_count == 8000


def test_a_zarr_store_as_output(folder):
    store = MemoryStore()
    zn.build(scans(folder), store, **OPTIONS)
    assert objects(open_backend(store)) == contents(folder / "plain")


def test_a_box_fetches_ranges_of_shards(s3, folder):
    files = contents(folder / "sharded")
    for key, data in files.items():
        s3.files.put(key, data)
    s3.requests.clear()
    s3.fail_every(4, "cut")
    found = zn.read_points(s3.bucket, bbox=BOX, storage_options=s3.options)
    assert_same_points(found, zn.read_points(folder / "sharded", bbox=BOX))
    assert len(found.positions) > 100 and s3.faults
    ranges = {(r.path, r.range) for r in s3.requests if "/c/" in r.path and r.method == "GET"}
    assert ranges and all(span for _, span in ranges)
    ends = [span.removeprefix("bytes=").split("-") for _, span in ranges]
    fetched = sum(int(last) - int(first or 1) + 1 for first, last in ends)
    shards = {path.split("/", 2)[2] for path, _ in ranges}
    assert fetched < sum(len(files[key]) for key in shards) / 4


@pytest.mark.parametrize(
    ("name", "ranges"), [("plain", True), ("sharded", True), ("sharded", False)]
)
def test_reading_over_http(folder, name, ranges):
    with http_server(folder, ranges=ranges) as web:
        url = f"{web.url}/{name}"
        for query in ({"bbox": BOX}, {"level": 2}):
            assert_same_points(zn.read_points(url, **query), zn.read_points(folder / name, **query))
        assert zn.list_resolution_levels(url) == zn.list_resolution_levels(folder / name)
        assert zn.validate(url).ok
        with pytest.raises(zn.ZVError, match="HTTP"):
            zn.build_pyramid(url)
    assert {request.method for request in web.requests} <= {"GET", "HEAD"}


def test_format_0_7_needs_a_listing(folder, tmp_path):
    zn.build(folder / "a.las", tmp_path, format_version="0.7", **OPTIONS)
    with http_server(tmp_path) as web, pytest.raises(zn.UnsupportedError, match="HTTP"):
        zn.read_points(web.url)


def test_inputs_over_http(folder, tmp_path):
    with http_server(folder) as web:
        zn.build([f"{web.url}/{scan.name}" for scan in scans(folder)], tmp_path, **OPTIONS)
    assert contents(tmp_path) == contents(folder / "plain")
