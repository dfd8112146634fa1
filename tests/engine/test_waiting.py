"""A task that waits for the network lends its worker to another, within the budget."""

import threading
import time
from contextlib import nullcontext

import pytest

from zvnumba import waits
from zvnumba.tasks import Progress, Runner, Stage, Task


def most_at_once(meet, during, budget, afar=True, memory=1 << 30):
    """Run tasks of one byte on two workers, in groups of `meet`; return the most at once."""
    runner, together = Runner(2, Progress(), memory=memory), threading.Barrier(meet, timeout=60)
    inside, seen = [], []
    if afar:
        with waits.waiting():
            pass

    def work(call):
        with during():
            inside.append(None)
            together.wait()
            time.sleep(0.02)
            seen.append(len(inside))
            inside.pop()

    stage = Stage("work", "", work, [Task(None, memory=1)] * 12)
    runner.run([stage], {}, lambda task, result: None, budget)
    return max(seen)


@pytest.mark.parametrize(("budget", "most"), [(100, 6), (8, 4), (3, 2), (1, 1)])
def test_waiting_tasks_overlap_as_far_as_half_the_budget_allows(budget, most):
    assert most_at_once(most, waits.waiting, budget) == most


@pytest.mark.parametrize(("mebibytes", "most"), [(100, 2), (640, 4)])
def test_a_job_with_little_memory_gets_few_spare_threads(mebibytes, most):
    assert most_at_once(most, waits.waiting, 100, memory=mebibytes << 20) == most


def test_computing_tasks_keep_to_the_workers():
    assert most_at_once(2, nullcontext, 100) == 2


def test_a_job_that_has_sent_no_request_has_no_spare_threads():
    assert most_at_once(2, waits.waiting, 100, afar=False) == 2


def test_a_task_may_wait_while_it_holds_a_lock_that_others_need():
    runner, lock = Runner(1, Progress(), memory=1 << 30), threading.Lock()
    with waits.waiting():
        pass

    def work(number):
        with lock, waits.waiting(), waits.waiting():
            time.sleep(0.01)
        return number

    assert runner.map("Working", work, range(9)) == list(range(9))
