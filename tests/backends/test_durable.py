"""Flushing reaches exactly what was changed."""

import errno
import os
import queue
import sys

import pytest

from zvnumba.errors import ResourceError
from zvnumba.store.backends import durable, volume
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


@pytest.fixture
def whole_flushes(monkeypatch):
    """What each call that flushes a whole file system is to return; they are taken off the list."""
    answers = []
    monkeypatch.setattr(volume, "_kind", lambda device: "ext4")
    monkeypatch.setattr(volume, "_FIRST_TO_REPORT", (0, 0))
    monkeypatch.setattr(volume, "_unwritten_bytes", lambda: 0)
    monkeypatch.setattr(volume, "_sync_file_system", lambda descriptor: answers.pop())
    return answers


def write_many(folder, name):
    keys = {f"{name}/{number}" for number in range(30)}
    for key in keys:
        LocalBackend(folder).put(key, b"1")
    return keys


def test_many_files_are_flushed_with_one_call(tmp_path, synced, whole_flushes):
    whole_flushes.append(True)
    with durable.recording(str(tmp_path)) as changes:
        write_many(tmp_path, "a")
        changes.flush()
    assert not whole_flushes and synced == {"."}


@pytest.mark.parametrize("obstacle", ["much unwritten", "network", "old kernel", "two devices"])
def test_each_file_is_flushed_where_one_call_will_not_do(
    tmp_path, synced, whole_flushes, monkeypatch, obstacle
):
    patches = {
        "much unwritten": (volume, "_unwritten_bytes", lambda: 1 << 30),
        "network": (volume, "_kind", lambda device: "nfs4"),
        "old kernel": (volume, "_FIRST_TO_REPORT", (999, 0)),
        "two devices": (durable, "device_of", lambda folder: -1),
    }
    monkeypatch.setattr(*patches[obstacle])
    with durable.recording(str(tmp_path)) as changes:
        keys = write_many(tmp_path, "a")
        changes.flush()
    assert synced == {".", "a", *keys}


def test_after_a_lost_write_only_the_files_themselves_are_believed(tmp_path, synced, whole_flushes):
    whole_flushes += [True, False]
    with durable.recording(str(tmp_path)) as changes:
        for name in "ab":
            keys = write_many(tmp_path, name)
            changes.flush()
            assert keys < synced


def test_the_real_call_succeeds_and_the_machine_tells_what_is_unwritten(tmp_path):
    descriptor = os.open(tmp_path, os.O_RDONLY)
    assert volume._sync_file_system(descriptor)
    os.close(descriptor)
    assert not volume._sync_file_system(-1)
    assert volume._kind(os.stat("/proc").st_dev) == "proc"
    assert 0 <= volume._unwritten_bytes() < 1 << 44


def test_the_way_to_a_home_is_flushed_once(tmp_path, synced):
    backend = LocalBackend(tmp_path / "way/home")
    backend.put("lock", b"")
    with durable.recording(backend.url) as changes:
        for expected in ({".", "way"}, set()):
            synced.clear()
            backend.put("key", b"1")
            changes.flush()
            assert synced == {"way/home", "way/home/key", *expected}
