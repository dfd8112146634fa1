"""The plan as data and as a graph, its estimates of memory, and what a job leaves alone."""

import logging
import os
import tracemalloc
from collections import defaultdict

import numpy as np
import pytest

import zvnumba as zn
from tests.support.interruptions import UNJOURNALLED
from tests.support.points import contents, terrain
from tests.support.uneven import stage_names, tripod, write_las
from zvnumba import buffers, scratch
from zvnumba.engine.plan import estimates, stored_pieces
from zvnumba.sizes import MIB
from zvnumba.tasks import TaskId, threads
from zvnumba.tasks.graph import dask_key


@pytest.fixture
def graphs(monkeypatch):
    """The stages of every graph that runs."""
    seen, run = [], threads.run
    monkeypatch.setattr(
        threads, "run", lambda stages, *rest: (seen.append(stages), run(stages, *rest))
    )
    return seen


def test_a_coarse_chunk_waits_for_its_children_alone(tmp_path, graphs, monkeypatch):
    monkeypatch.setattr(estimates, "TASK_POINTS", 5000)
    monkeypatch.setattr("zvnumba.engine.pyramid.points._TASK_BYTES", 20_000)
    zn.write_points(tmp_path / "store", terrain(60_000)[0], chunk_shape=32, bin_shape=4, levels=3)
    stages = {stage.name: stage for stage in graphs[-1]}
    assert list(stages) == ["write", "step-1", "step-2"]
    for coarse, fine in (("step-1", "write"), ("step-2", "step-1")):
        needs = [task.needs for task in stages[coarse].tasks]
        assert {need for own in needs for need in own} == set(stages[fine].ids)
        assert len(needs) > 1 and max(map(len, needs)) < len(stages[fine].tasks)


def test_the_dashboard_files_tasks_by_stage():
    from dask.utils import key_split

    keys = [dask_key(TaskId(name, 3), "0123456789abcdef") for name in ("write", "step-2")]
    assert [key_split(key) for key in keys] == ["write", "step_2"]


def test_a_dry_run_has_the_stages_that_run(cli, tmp_path, graphs):
    positions, store = terrain(120_000)[0], tmp_path / "store"
    zn.write_points(store, positions, levels=0)
    before = contents(store)
    plan = zn.build_pyramid(store, levels=2, dry_run=True)
    assert "Nothing was written" in cli("coarsen", store, "--dry-run").out
    assert contents(store) == before
    built = zn.build_pyramid(store, levels=2)
    assert {stage.name for stage in graphs[-1]} <= stage_names(plan)
    assert 0.5 < plan.levels[1].vertex_count / built.levels[1].vertex_count < 2
    assert 0.5 < plan.plan.files / (len(contents(store)) - len(before)) < 2


def test_the_log_has_the_plan_and_each_stages_time(cli, tmp_path, caplog):
    scan = write_las(tmp_path / "scan.las", tripod(3000))
    with caplog.at_level(logging.INFO, "zvnumba"):
        zn.build(scan, tmp_path / "logged")
    assert "Planned write: " in caplog.text and "write ended after" in caplog.text
    assert "Planned" not in cli("build", scan, "-o", tmp_path / "quiet").err
    assert "Planned write" in cli("build", scan, "-o", tmp_path / "told", "-v").err


def test_a_job_does_not_flush_the_whole_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sync", lambda: pytest.fail("os.sync"), raising=False)
    for overwrite in (False, True):
        assert zn.write_points(tmp_path / "store", terrain(500)[0], overwrite=overwrite).levels


def _paths(count):
    steps = np.random.default_rng(0).normal(0, 0.5, (count // 100, 100, 3))
    return list(
        steps.cumsum(axis=1) + np.random.default_rng(1).uniform(0, 60, (count // 100, 1, 3))
    )


def _surface(side):
    corners = np.arange(side * side).reshape(side, side)
    a, b, c, d = (
        corners[i : side - 1 + i, j : side - 1 + j].ravel() for i in (0, 1) for j in (0, 1)
    )
    x, y = np.divmod(corners.ravel(), side)
    return np.c_[x, y, np.sin(x / 9) * 4], np.r_[np.c_[a, b, c], np.c_[b, d, c]]


def every_job(folder, points, **run):
    """Run every kind of task; return the files of all the stores."""
    folder.mkdir()
    scan = write_las(folder / "scan.las", tripod(points))
    grid = {"chunk_shape": 64, "bin_shape": 1, "shard": 4}
    zn.build(scan, folder / "points", **grid, **run)
    zn.build_pyramid(folder / "points", ratios=[3, 6], **run)
    zn.migrate(folder / "points", folder / "copy", format_version="0.10", **run)
    zn.write_polylines(folder / "paths", _paths(points // 4), levels=2, **run)
    zn.write_mesh(folder / "mesh", *_surface(int(np.sqrt(points / 8))), levels=2, **run)
    (folder / "scan.las").unlink()
    return contents(folder)


def test_reused_buffers_hold_nothing_that_a_task_relies_on(tmp_path, monkeypatch):
    """A buffer is spoiled whenever its name is asked for, so two users of one name clash."""
    monkeypatch.setattr(stored_pieces, "_PIECE_ROWS", 40_000)
    clean, carve = every_job(tmp_path / "clean", 120_000, memory="96MiB", workers=2), buffers.carve

    def poisoned(name, sizes):
        if (old := buffers._local.workspace.arenas.pop(name, None)) is not None:
            old[: old.touched] = 0xA5
        block, offsets = carve(name, sizes)
        block[: offsets[-1] + sizes[-1]] = 0x5A
        return block, offsets

    monkeypatch.setattr(buffers, "carve", poisoned)
    assert every_job(tmp_path / "poisoned", 120_000, memory="96MiB", workers=2) == clean


def test_no_kind_of_task_allocates_more_than_its_estimate(tmp_path, graphs, monkeypatch):
    monkeypatch.setattr(stored_pieces, "_PIECE_ROWS", 100_000)
    run = {"memory": "128MiB", "workers": 1}
    every_job(tmp_path / "compiling", 4000, **run)
    shares, execute = defaultdict(list), threads.execute

    def peak_of(function, call):
        with buffers.using(workspace := buffers.Workspace()):
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            outcome = execute(function, call)
            peak = tracemalloc.get_traced_memory()[1] - before
        # The slack of a buffer is never touched, and so never resident.
        return outcome, peak - sum(len(each) - each.touched for each in workspace.arenas.values())

    def measured(function, call):
        if call.task.stage in UNJOURNALLED:
            return execute(function, call)
        stage = next(stage for stage in graphs[-1] if stage.name == call.task.stage)
        expected = stage.tasks[call.task.number].memory
        if stage.upstream_memory:
            expected = stage.upstream_memory(call)
        kind = stage.name.partition("-")[0]
        outcome, peak = peak_of(function, call)
        if peak > expected:  # It may have loaded a kernel.
            outcome, peak = peak_of(function, call)
        shares[kind].append(peak / (expected + 2 * MIB))
        return outcome

    monkeypatch.setattr(threads, "execute", measured)
    tracemalloc.start()
    try:
        every_job(tmp_path / "measured", 700_000, **run)
    finally:
        tracemalloc.stop()
    worst = {kind: round(max(each), 2) for kind, each in shares.items()}
    assert {"scatter", "sort", "piece", "write", "join", "step", "reduce", "chunks"} <= set(worst)
    assert max(worst.values()) <= 1.1, worst
    assert min(worst[kind] for kind in ("scatter", "sort", "piece", "write")) > 0.3, worst


def test_scratch_keeps_values_and_notices_damage():
    value = {"rows": np.arange(15, dtype="u2").reshape(5, 3), "more": [None, (1.5, "é")]}
    sealed = scratch.seal(value)
    found = scratch.unseal(sealed)
    assert found["more"] == value["more"] and np.array_equal(found["rows"], value["rows"])
    assert scratch.unseal(sealed[:-1]) is None
    for at in range(len(sealed)):
        assert scratch.unseal(sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :]) is None
