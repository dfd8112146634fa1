"""The outline of a store in a bucket answers as the bucket does, and spares it the requests."""

import pickle
from collections import Counter
from functools import partial

import pytest

import zvnumba as zn
from tests.support.points import contents, terrain
from tests.support.servers import s3_server
from tests.support.small_shapes import WRITERS
from zvnumba.engine import migrate
from zvnumba.store.backends import outline
from zvnumba.store.backends.locate import open_backend


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


def upload(s3, tmp_path, write=WRITERS["mesh"], **options):
    write(tmp_path / "store", **options)
    bucket = open_backend(f"{s3.bucket}/{tmp_path.name}", s3.options)
    for key, data in contents(tmp_path / "store").items():
        bucket.put(key, data)
    return bucket


@pytest.mark.parametrize("most_bytes", [1 << 20, 2000])
@pytest.mark.parametrize("generation", ["0.7", "0.9"])
def test_it_answers_as_the_store_does(s3, tmp_path, monkeypatch, generation, most_bytes):
    monkeypatch.setattr(outline, "_MOST_BYTES", most_bytes)
    view = outline.with_outline(upload(s3, tmp_path, format_version=generation))
    local, asked = open_backend(tmp_path / "store"), {"", "absent", "9"}
    for key in contents(tmp_path / "store"):
        steps = key.split("/")[:3]
        asked |= {"/".join(steps[:depth]) for depth in range(len(steps) + 1)}
    for path in sorted(asked):
        assert view.children(path) == local.children(path)
        for key in (f"{path}/zarr.json".lstrip("/"), f"{path}/absent/zarr.json".lstrip("/")):
            assert (view.get(key), view.size(key)) == (local.get(key), local.size(key))
    assert view.get("zarr.json", 2, 5) == local.get("zarr.json", 2, 5)
    assert pickle.loads(pickle.dumps(view)).get("zarr.json") == local.get("zarr.json")


def test_validating_asks_for_each_node_of_points_once_and_for_no_absent_one(s3, tmp_path):
    positions, attributes = terrain(2000)
    write = partial(zn.write_points, positions=positions, attributes=attributes)
    bucket = upload(s3, tmp_path, write, levels=2)
    s3.requests.clear()
    assert zn.validate(bucket).ok
    asked = Counter(seen.path for seen in s3.requests if seen.path.endswith("zarr.json"))
    stored = [key for key in contents(tmp_path / "store") if key.endswith("zarr.json")]
    assert set(asked.values()) == {1} and len(asked) == len(stored)


def test_a_node_that_cannot_be_read_is_still_an_error(s3, tmp_path, monkeypatch):
    bucket = upload(s3, tmp_path)
    forbidden = "0/vertices/zarr.json"
    monkeypatch.setattr(
        s3, "fault", lambda seen: "forbid" if seen.path.endswith(forbidden) else None
    )
    assert not zn.validate(bucket).ok


def test_a_source_that_changes_behind_its_outline_is_not_migrated(s3, tmp_path, monkeypatch):
    bucket, check = upload(s3, tmp_path), migrate.check

    def change_after(*arguments):
        check(*arguments)
        bucket.put("0/zarr.json", bucket.get("0/zarr.json") + b" ")

    monkeypatch.setattr(migrate, "check", change_after)
    with pytest.raises(zn.StoreError, match="changed while it was being read"):
        zn.migrate(bucket, tmp_path / "copy", format_version="0.10")
