"""A writer that has been given up on changes nothing, wherever it had got to."""

from functools import partial

import pytest

from zvnumba.errors import StoreError
from zvnumba.store.backends import fence, lock, overlap
from zvnumba.store.backends.bucket import BucketBackend
from zvnumba.store.backends.locate import open_backend


def everything(backend):
    return {key: backend.get(key) for key, _ in backend.walk()}


@pytest.fixture
def gate(backend):
    backend.put("cell", b"current")
    return fence.Gate.open(backend, backend.child("work"))


def behind(gate):
    return fence.behind(partial(fence.leading_to, [gate]))


def test_an_open_gate_lets_values_through_and_leaves_nothing(backend, gate):
    with behind(gate):
        backend.put("cell", b"new", atomic=False)
        backend.child("a").put_parts("b/c", [b"1", b"2"])
    gate.close()
    assert everything(backend) == {"cell": b"new", "a/b/c": b"12"}


def overlapped(backend):
    with overlap.Writes(backend) as writes:
        writes.put("cell", b"stale")


CHANGES = {
    "replace": lambda backend: backend.put("cell", b"stale", atomic=False),
    "create": lambda backend: backend.put_parts("other/cell", [b"stale"]),
    "overlapped": overlapped,
    "delete": lambda backend: backend.delete("cell"),
    "move": lambda backend: backend.move("cell", "other"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_gate_that_a_later_job_has_closed(backend, gate, change):
    fence.close_gates(backend.child("work"), backend.children("work"))
    with behind(gate), pytest.raises(StoreError, match="no longer expects"):
        CHANGES[change](backend)
    assert everything(backend) == {"cell": b"current"}


def test_a_gate_that_closes_in_the_middle_of_a_value(backend, gate):
    def parts():
        yield b"sta"
        with fence.behind(None):
            gate.close()
        yield b"le"

    with behind(gate), pytest.raises(StoreError):
        backend.put_parts("cell", parts())
    assert everything(backend) == {"cell": b"current"}


def test_a_gate_that_closes_just_after_it_was_found_open(s3, monkeypatch):
    backend = open_backend(f"{s3.bucket}/store", s3.options)
    assert isinstance(backend, BucketBackend)
    gate = fence.Gate.open(backend, backend.child("work"))
    monkeypatch.setattr(fence.Gate, "check", fence.Gate.close)
    with behind(gate), pytest.raises(StoreError):
        backend.put("cell", b"stale")
    assert everything(backend) == {}


@pytest.mark.parametrize("change", CHANGES)
def test_a_driver_that_wakes_without_its_lease(backend, monkeypatch, change):
    backend.put("cell", b"current")
    with lock.exclusive(backend, "lock"):
        backend.delete("lock")
        monkeypatch.setattr(lock, "LEASE_SECONDS", 0.0)
        with pytest.raises(StoreError, match="lost its lease"):
            CHANGES[change](backend)
    assert everything(backend) == {"cell": b"current"}
