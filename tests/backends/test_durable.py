"""Flushing reaches exactly what was changed."""

import errno
import os
import queue
import sys

import pytest

from zvnumba.errors import ResourceError
from zvnumba.store.backends import durable
from zvnumba.store.backends.local import LocalBackend

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names descriptors through /proc")


@pytest.fixture
def synced(monkeypatch, tmp_path):
    """The paths that `fsync` has been given in the test's folder."""
    paths, fsync = set(), os.fsync

    def spy(descriptor):
        path = os.path.relpath(os.readlink(f"/proc/self/fd/{descriptor}"), tmp_path)
        if not path.startswith(".."):
            paths.add(path)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", spy)
    return paths


def test_a_recording_flushes_its_files_and_the_folders_that_changed(tmp_path, synced):
    backend = LocalBackend(tmp_path)
    for key in ("other/file", "from/moved", "emptied/gone"):
        backend.put(key, b"earlier")
    with durable.recording() as changes:
        backend.put("a/b/whole", b"1")
        backend.put("plain", b"2", atomic=False)
        backend.append("log", b"3")
        backend.put("brief", b"4")
        backend.delete("brief")
        backend.delete("emptied/gone")
        backend.move("from/moved", "to/moved")
    backend.put("later", b"5")
    assert not synced
    changes.flush()
    assert synced == {"a/b/whole", "plain", "log", ".", "a", "a/b", "emptied", "from", "to"}


def test_a_backend_flushes_a_prefix_or_one_key(tmp_path, synced):
    backend = LocalBackend(tmp_path)
    for key in ("a/b/c", "a/d", "e/f"):
        backend.put(key, b"1")
    backend.flush("a")
    assert synced == {".", "a", "a/b", "a/b/c", "a/d"}
    synced.clear()
    backend.flush("e/f")
    assert synced == {".", "e", "e/f"}


def test_a_full_disk_is_reported_and_a_file_system_that_cannot_sync_is_not(tmp_path, monkeypatch):
    backend = LocalBackend(tmp_path)
    backend.put("key", b"1")

    def refuse(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", refuse)
    code = errno.EINVAL
    backend.flush()
    code = errno.ENOSPC
    with pytest.raises(ResourceError, match=r"Cannot flush .*Free some space"):
        backend.flush()


def test_a_file_that_is_read_no_more_leaves_the_cache(tmp_path, monkeypatch):
    advised = queue.Queue()
    monkeypatch.setattr(durable, "_AHEAD_SECONDS", 0.001)
    monkeypatch.setattr(os, "posix_fadvise", lambda file, *_: advised.put(os.fstat(file).st_ino))
    with durable.recording() as changes, durable.flushing_ahead(changes, str(tmp_path / "scratch")):
        changes.is_read_no_more = True
        for key in ("scratch/a", "cell"):
            LocalBackend(tmp_path).put(key, b"1")
        assert advised.get(timeout=60) == (tmp_path / "cell").stat().st_ino
