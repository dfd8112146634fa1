"""Requests overlap, stay within their budget, and have all ended when their caller goes on."""

import threading
import time

import numpy as np
import pytest
from zarr.storage import MemoryStore

from zvnumba.errors import StoreError
from zvnumba.store.backends import overlap
from zvnumba.store.backends.locate import open_backend


@pytest.fixture
def remote():
    return open_backend(MemoryStore())


def test_requests_wait_side_by_side_and_results_come_in_order(remote):
    together = threading.Barrier(20, timeout=20)

    def request(item):
        together.wait()
        return -item

    assert overlap.gather(remote, request, range(40)) == [-item for item in range(40)]


def test_local_requests_run_in_the_callers_thread(tmp_path):
    threads = overlap.gather(open_backend(tmp_path), lambda _: threading.get_ident(), range(3))
    assert set(threads) == {threading.get_ident()}


@pytest.mark.parametrize("seed", range(3))
def test_unread_results_stay_within_the_budget(remote, seed):
    sizes = np.random.default_rng(seed).integers(0, 130, 200).tolist()
    held = {}

    def request(index):
        held[index] = sizes[index]
        return index

    for index in overlap.in_order(remote, request, range(200), sizes.__getitem__, budget=100):
        unread = list(held.copy().values())
        assert sum(unread) <= 100 or len(unread) == 1
        del held[index]
    assert not held


def test_requests_may_wait_for_requests_when_every_thread_is_taken(remote):
    def count(depth):
        return sum(overlap.gather(remote, count, [depth - 1] * 20)) if depth else 1

    assert count(3) == 8000


def test_a_buffer_may_be_reused_as_soon_as_its_write_has_started(remote):
    buffer = np.zeros(40, np.uint8)
    with overlap.Writes(remote, budget=100) as writes:
        for number in range(50):
            buffer[:] = number
            writes.put(str(number), buffer)
        writes.put("larger than the budget", bytes(101))
    assert all(remote.get(str(number)) == bytes([number]) * 40 for number in range(50))
    assert remote.size("larger than the budget") == 101


@pytest.mark.parametrize("where", ["request", "caller"])
def test_nothing_lands_after_a_failure_is_raised(remote, where):
    begun, landed = threading.Event(), []

    def slow():
        begun.set()
        time.sleep(0.05)
        landed.append(True)

    def fail():
        begun.wait(20)
        raise StoreError("refused")

    with pytest.raises(StoreError, match="refused"), overlap.Writes(remote) as writes:
        if where == "request":
            writes.start(fail)
        writes.start(slow)
        if where == "caller":
            fail()
    assert landed
