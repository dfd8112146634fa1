import errno
import os
import subprocess
import sys

import pytest
import zarr

from zvnumba.errors import OptionError, ResourceError, StoreError, UnsupportedError
from zvnumba.store.backends.local import LocalBackend
from zvnumba.store.backends.locate import open_backend


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_is_named_and_leaves_the_old_value(tmp_path, monkeypatch, code):
    def full(descriptor, data):
        raise OSError(code, os.strerror(code))

    backend = LocalBackend(tmp_path)
    backend.put("cell", b"old")
    with monkeypatch.context() as patch, pytest.raises(ResourceError, match=r"cell: .*Free some"):
        patch.setattr(os, "write", full)
        backend.put("cell", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"cell": b"old"}


def test_short_writes_are_continued(tmp_path, monkeypatch):
    write = os.write
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", lambda descriptor, data: write(descriptor, data[:3]))
        LocalBackend(tmp_path).put("cell", b"0123456789", atomic=False)
    assert (tmp_path / "cell").read_bytes() == b"0123456789"


def test_a_file_in_the_way_is_a_store_error(tmp_path):
    (tmp_path / "file").write_text("x")
    with pytest.raises(StoreError, match="file/cell"):
        LocalBackend(tmp_path).put("file/cell", b"")


def test_append(tmp_path):
    for part in (b"a", b"bc"):
        LocalBackend(tmp_path).append("new/journal", part)
    assert (tmp_path / "new/journal").read_bytes() == b"abc"


def test_a_killed_write_is_hidden_and_swept(tmp_path):
    script = f"""
import os
from zvnumba.store.backends.local import LocalBackend
LocalBackend({str(tmp_path)!r}).put_parts("a/key", (b"x" if n else os._exit(3) for n in (1, 0)))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 3
    backend = LocalBackend(tmp_path)
    assert len(os.listdir(tmp_path / "a")) == 1
    assert backend.children("a") == list(backend.walk()) == []
    backend.sweep()
    assert os.listdir(tmp_path / "a") == []


def test_links_are_followed_once_and_never_deleted_through(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "real/file").write_text("x")
    (tmp_path / "real/up").symlink_to(tmp_path)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    backend = LocalBackend(tmp_path)
    assert list(backend.walk()) == [("link/file", 1), ("real/file", 1)]
    backend.delete("link")
    assert list(backend.walk()) == [("real/file", 1)]


def test_ways_to_name_a_folder(tmp_path, monkeypatch):
    folder = tmp_path / "a b"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for location in (folder, "a b/", "~/a b", folder.as_uri(), zarr.storage.LocalStore(folder)):
        assert open_backend(location).url == str(folder)


def test_what_is_no_location():
    for location in ("", 7):
        with pytest.raises(OptionError):
            open_backend(location)
    with pytest.raises(UnsupportedError, match="'ftp' is not a known scheme"):
        open_backend("ftp://127.0.0.1/scan.las")


def test_read_only_zarr_stores_are_read_but_not_written(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "a.zip", mode="w") as archive:
        zarr.create_group(archive, path="inner")
    zarr.create_group(tmp_path / "folder", path="inner")
    for store in (
        zarr.storage.ZipStore(tmp_path / "a.zip", mode="r"),
        zarr.storage.LocalStore(tmp_path / "folder", read_only=True),
    ):
        backend = open_backend(store)
        assert backend.children() == ["inner", "zarr.json"]
        assert b'"group"' in backend.get("inner/zarr.json", 1)
        with pytest.raises(StoreError, match="read-only"):
            backend.put("key", b"")
        store.close()
