"""Streamlines and meshes have phases of their own, and resume from each."""

import shutil
from functools import partial

import pytest

from tests.support.interruptions import interrupt, watched
from tests.support.points import contents
from tests.support.small_shapes import WRITERS


@pytest.mark.parametrize("geometry", WRITERS)
def test_a_kill_in_each_phase(tmp_path, geometry):
    store = tmp_path / "store"
    job = partial(WRITERS[geometry], store, workers=1)
    with watched() as whole:
        job()
    files = contents(store)
    assert "2/zarr.json" in files
    # Each of these moments is the end of a task, before the journal has heard of it.
    records = [n for n, (_, path) in enumerate(whole.changes) if "/journal/" in path]
    for moment in records[2 :: max(len(records) // 12, 1)]:
        shutil.rmtree(store)
        stopped = interrupt(job, "kill", moment)
        assert not (store / "zarr.json").exists()
        with watched() as second:
            job()
        assert contents(store) == files, whole.changes[moment - 1]
        twice = {task for task in stopped.tasks & second.tasks if "scatter" not in task[0]}
        assert len(twice) <= 1
