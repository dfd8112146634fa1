import errno
import fcntl
import json
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from zvnumba.errors import StoreError
from zvnumba.store.backends import lock
from zvnumba.store.backends.locate import open_backend

HOLD = """
import pickle, sys
from zvnumba.store.backends.lock import exclusive
with exclusive(pickle.load(sys.stdin.buffer), "lock"):
    print("held", flush=True)
    sys.stdin.read()
"""


def foreign_lease(expires):
    holder = {"host": "elsewhere", "namespace": "", "pid": 1, "started": 0, "expires": expires}
    return json.dumps(holder).encode()


def test_a_second_holder_is_refused_and_nothing_is_left(backend):
    for _ in range(2):
        with lock.exclusive(backend, "lock") as confirm:
            refused = pytest.raises(StoreError, match=f"in use .*process {os.getpid()}")
            with refused, lock.exclusive(backend, "lock"):
                pass
            confirm()
        assert list(backend.walk()) == []


def test_folders_made_for_the_lock_go_with_it(tmp_path):
    with pytest.raises(KeyError), lock.exclusive(open_backend(tmp_path / "a"), "b/lock"):
        raise KeyError
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("backend", ["local", "s3"], indirect=True)
def test_a_killed_holder_is_replaced_at_once(backend):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD], **pipes) as holder:
        try:
            holder.stdin.write(pickle.dumps(backend))
            holder.stdin.flush()
            assert holder.stdout.readline() == b"held\n"
            with pytest.raises(StoreError, match=str(holder.pid)), lock.exclusive(backend, "lock"):
                pass
        finally:
            holder.kill()
    with lock.exclusive(backend, "lock"):
        assert json.loads(backend.get("lock"))["pid"] == os.getpid()


def test_contending_threads_never_overlap(tmp_path):
    backend, inside, counts = open_backend(tmp_path), [], []

    def contend(_):
        try:
            with lock.exclusive(backend, "lock"):
                inside.append(1)
                time.sleep(0.001)
                counts.append(len(inside))
                inside.pop()
        except StoreError:
            pass

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(contend, range(400)))
    assert set(counts) == {1}


def test_a_file_system_without_locks_goes_by_the_record(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    backend = open_backend(tmp_path)
    refused = pytest.raises(StoreError, match="remove the file")
    with lock.exclusive(backend, "lock"), refused, lock.exclusive(backend, "lock"):
        pass


def test_another_hosts_lease_holds_until_it_runs_out(s3):
    backend = open_backend(s3.bucket, s3.options)
    backend.put("lock", foreign_lease(time.time() + 100))
    with pytest.raises(StoreError, match=r"elsewhere.*runs out"), lock.exclusive(backend, "lock"):
        pass
    backend.put("lock", foreign_lease(time.time() - 1))
    with lock.exclusive(backend, "lock"):
        assert json.loads(backend.get("lock"))["pid"] == os.getpid()


def test_conditional_puts_have_one_winner(s3):
    backend = open_backend(s3.bucket, s3.options)
    assert [backend.put_if("key", data, None) for data in (b"a", b"b")] == [True, False]
    _, version = backend.get_versioned("key")
    assert [backend.put_if("key", data, version) for data in (b"c", b"d")] == [True, False]
    assert backend.get("key") == b"c"


def test_a_lease_survives_a_lost_answer_and_is_renewed(s3, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.01)
    backend, renewed = open_backend(s3.bucket, s3.options), threading.Event()
    s3.fault = lambda request: "forget" if request.method == "PUT" and not s3.faults else None
    with lock.exclusive(backend, "lock"):
        s3.fault = lambda request: renewed.set() if request.method == "PUT" else None
        assert renewed.wait(60)
    assert s3.faults == 1
    assert backend.get("lock") is None


def test_a_lost_lease_is_noticed_and_left_to_its_new_holder(s3):
    backend, record = open_backend(s3.bucket, s3.options), foreign_lease(time.time() + 100)
    with lock.exclusive(backend, "lock") as confirm:
        backend.put("lock", record)
        with pytest.raises(StoreError, match="lost its lease"):
            confirm()
    assert backend.get("lock") == record


@pytest.fixture(params=[errno.ENOTSUP, 524, None], ids=["ENOTSUP", "524", "each node alone"])
def unlocked(request, tmp_path, monkeypatch):
    """A folder where every job is refused the system's lock, or granted it on its own machine."""

    def flock(*_):
        if request.param:
            raise OSError(request.param, "refused")

    def on_its_own_machine(this_process=lock._Holder.this_process):
        return replace(this_process(), host=os.urandom(4).hex(), kernel=os.urandom(4).hex())

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock._Holder, "this_process", on_its_own_machine)
    return open_backend(tmp_path)


def test_without_shared_locks_the_lease_keeps_machines_apart(unlocked, tmp_path):
    test_contending_threads_never_overlap(tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_without_shared_locks_a_stalled_holder_loses_its_lease(unlocked, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", -1)
    stalled = lock.exclusive(unlocked, "lock")
    confirm_stalled = stalled.__enter__()
    monkeypatch.setattr(lock, "LEASE_SECONDS", 100)
    with lock.exclusive(unlocked, "lock") as confirm:
        record = unlocked.get("lock")
        with pytest.raises(StoreError, match="lost its lease"):
            confirm_stalled()
        stalled.__exit__(None, None, None)
        assert unlocked.get("lock") == record
        confirm()
        with pytest.raises(StoreError, match="runs out in"), lock.exclusive(unlocked, "lock"):
            pass


def test_a_turn_that_a_dead_job_left_is_outwaited(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_TURN_SECONDS", 0.05)
    (tmp_path / "lock.turn").mkdir()
    with lock.exclusive(open_backend(tmp_path), "lock"):
        assert [path.name for path in tmp_path.iterdir()] == ["lock"]
