"""Nothing is published, deleted or trusted on the strength of what a power cut would lose."""

import errno
import os
import shutil
import socket
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import zvnumba as zn
from tests.support.interruptions import interrupt, watched
from tests.support.points import contents
from zvnumba.engine.runtime import journal
from zvnumba.store.backends import volume

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names descriptors through /proc")


class Disk:
    """Knows which files have been flushed as they now are, by their inodes."""

    def __init__(self, monkeypatch):
        self._flushed, fsync = set(), os.fsync

        def spy(descriptor):
            self._flushed.add(self._state(descriptor))
            fsync(descriptor)

        def spy_on_all(descriptor):
            for path in Path(os.readlink(f"/proc/self/fd/{descriptor}")).rglob("*"):
                with suppress(FileNotFoundError):
                    self._flushed.add(self._state(path))
            return True

        monkeypatch.setattr(os, "fsync", spy)
        monkeypatch.setattr(volume, "_sync_file_system", spy_on_all)

    @staticmethod
    def _state(file):
        status = os.stat(file)
        return status.st_ino, status.st_mtime_ns, status.st_size

    def unflushed(self, folder):
        """Return the files and folders below `folder`, a job's own aside, that could be lost."""
        paths = [p for p in folder.rglob("*") if ".zvnumba" not in p.relative_to(folder).parts]
        return [path for path in paths if self._state(path) not in self._flushed]


@pytest.fixture(params=["file by file", "all at once"])
def disk(monkeypatch, request):
    unwritten = 1 << 40 if request.param == "file by file" else 0
    monkeypatch.setattr(volume, "_unwritten_bytes", lambda: unwritten)
    return Disk(monkeypatch)


@pytest.mark.parametrize("resumed", [False, True])
def test_a_new_store_is_on_disk_before_its_root(build, disk, tmp_path, resumed):
    at_the_root = []

    def look(number, action, path):
        if action == "move" and path.endswith(".zvnumba/zarr.json"):
            at_the_root.append(disk.unflushed(tmp_path))

    if resumed:
        interrupt(lambda: build(tmp_path), "kill", "/step-2/")
    with watched(when=look):
        build(tmp_path)
    assert at_the_root == [[]]
    assert not disk.unflushed(tmp_path)


@pytest.mark.parametrize("command", ["overwrite", "coarsen"])
def test_a_replacement_is_on_disk_before_the_old_is_touched(build, whole, disk, tmp_path, command):
    store, seen = tmp_path / "store", []
    shutil.copytree(whole.store, store)

    def look(number, action, path):
        if action == "write" and path.endswith("swap.json"):
            staged = store / ".zvnumba/new"
            seen.append((len(contents(staged)), disk.unflushed(staged)))

    with watched(when=look):
        build(store, overwrite=True) if command == "overwrite" else zn.build_pyramid(
            store, levels=2
        )
    ((count, unflushed),) = seen
    assert count > 5 and not unflushed


def test_a_task_on_a_worker_ends_only_once_its_cells_are_on_disk(
    build, disk, tmp_path, monkeypatch
):
    record, seen = journal.Journal.record, []

    def look(self, task, result):
        if task.stage == "write":
            seen.append([path for path in disk.unflushed(tmp_path / "0") if path.is_file()])
        record(self, task, result)

    monkeypatch.setattr(journal.Journal, "record", look)
    on_loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **on_loopback) as cluster, Client(cluster):
        build(tmp_path, memory="1GiB")
    assert seen and not seen[-1]


def test_a_failed_flush_keeps_the_old_store_and_none_of_the_new(
    build, whole, tmp_path, monkeypatch
):
    store, fsync = tmp_path / "store", os.fsync
    shutil.copytree(whole.store, store)

    def fail_for_cells(descriptor):
        if "/vertices/c/" in os.readlink(f"/proc/self/fd/{descriptor}"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", fail_for_cells)
    monkeypatch.setattr(volume, "_sync_file_system", lambda descriptor: False)
    with pytest.raises(zn.StoreError, match="Cannot flush"):
        build(store, overwrite=True, compressor="lz4")
    assert contents(store) == whole.files


def test_another_machine_trusts_only_what_was_flushed(build, whole, disk, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_FLUSH_SECONDS", 0)
    interrupt(lambda: build(tmp_path), "kill", "/step-2/")
    for cell in filter(Path.is_file, disk.unflushed(tmp_path)):
        cell.write_bytes(b"")
    monkeypatch.setattr(socket, "gethostname", lambda: "another")
    build(tmp_path)
    assert contents(tmp_path) == whole.files
