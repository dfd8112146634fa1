"""The plan of a build, estimated from a few slabs of the input. Nothing is written."""

from dataclasses import dataclass, replace
from math import ceil, prod

import numpy as np

from zvnumba.engine import budget, levels, scatter, sizing
from zvnumba.engine.job import Job
from zvnumba.engine.outline import Outline
from zvnumba.engine.steps import Grid, Schedule
from zvnumba.inputs.source import Source
from zvnumba.store.backends.backend import Backend

_ROWS_READ = 6_000_000


@dataclass(frozen=True)
class LevelSummary:
    """One level of a store, or of a plan; then its counts and size are estimates."""

    index: int
    vertex_count: int
    chunk_count: int
    bin_shape: tuple[float, ...]
    chunk_shape: tuple[float, ...]
    stored_bytes: int


@dataclass(frozen=True)
class Plan:
    """What a build expects to need. `memory_bytes` is its peak: on a cluster, a worker thread's."""

    tasks: int
    memory_bytes: int
    scratch_bytes: int
    store_bytes: int


def forecast(
    job: Job, source: Source, store: Backend, scratch: Backend
) -> tuple[tuple[LevelSummary, ...], Plan]:
    """Return the expected levels and needs, or refuse as the build would."""
    outline = Outline(job, source)
    size, total = outline.sizing, source.count
    slabs = size.slabs(job, *size.slab_rows(job))
    some = slabs.starts[: max(int(np.searchsorted(slabs.starts, _ROWS_READ, "right")), 2)]
    # Consecutive slabs fill whole cells, unless the rows come in no order.
    scale = total / some[-1] if size.scattered else 1.0
    scattered, grid, density = outline.scatter(replace(slabs, starts=some), scale)
    counts = np.array([scatter.rows_of(r) for r in scattered.chunks(grid.chunk_shape).values()])
    whole, counts = some[-1] == total, counts * scale
    # The slabs hold only parts of most chunks, so the fullest stands for a whole one.
    fullest = int(counts.max())
    chunks = len(counts) if whole or size.scattered else ceil(total / (0.7 * fullest))
    write = size.chunk_bytes(fullest, grid.bin_count, density)
    size.check_chunk(job, "The fullest chunk likely", fullest, write)
    size.check_disk(store, scratch, slabs)
    schedule = levels.schedule(
        job.options, outline.root(grid, scattered.bounds * (total / some[-1]))
    )
    density = sizing.USUAL_DENSITY if scale > 1 else density
    expected = _levels(grid, schedule, total, chunks, density, size.stored)
    task = max(write, scatter.slab_bytes(outline.records, int(np.diff(slabs.starts).max())))
    held = 0 if size.listed else int(slabs.starts[slabs.held]) * outline.records.size
    memory = min(held + task * (1 if job.runner.client else job.runner.workers), job.budget)
    writes = min(chunks, max(total // sizing.TASK_POINTS, 16))
    merges = sum(min(level.chunk_count, max(writes // 16, 16)) for level in expected[2:])
    plan = Plan(
        len(slabs.starts) - 1 + writes + merges,
        min(budget.with_reserve(memory), job.memory),
        size.scratch_bytes(slabs),
        sum(level.stored_bytes for level in expected),
    )
    return expected, plan


def _levels(
    grid: Grid, schedule: Schedule, count: int, chunks: int, density: float, stored: float
) -> tuple[LevelSummary, ...]:
    """Return the levels of a surface: doubling the bin leaves a quarter of the vertices."""
    found = [LevelSummary(0, count, chunks, grid.bin_shape, grid.chunk_shape, int(count * stored))]
    for step in schedule.steps:
        if not schedule.continues(len(found) - 1, found[-1].vertex_count):
            break
        power = 2 / len(step.ratio)
        left = ceil(count / density / prod(step.ratio) ** power)
        if schedule.keeps(left, found[-1].vertex_count):
            spread = min(ceil(chunks / prod(step.growth) ** power), left)
            shapes = step.bin_shape, step.chunk_shape
            found.append(LevelSummary(len(found), left, spread, *shapes, int(1.5 * left * stored)))
    return tuple(found)
