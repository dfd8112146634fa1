"""The dry runs: the plan that a job would make, and the levels it expects. Nothing is written."""

from dataclasses import replace
from math import ceil

import numpy as np

from zvnumba.engine.aggregate import groups
from zvnumba.engine.build import plan_points
from zvnumba.engine.coarsen import request_for
from zvnumba.engine.level0.scatter import ChunkRoutes
from zvnumba.engine.objects.level0 import SourceObjects
from zvnumba.engine.objects.stored import count_vertices
from zvnumba.engine.plan import estimates
from zvnumba.engine.plan.layout import Layout, choose_layout, plan_before_grid
from zvnumba.engine.plan.plan import LevelSummary, Plan, Stages, check_disk, foreseen
from zvnumba.engine.plan.schedule import schedule_for
from zvnumba.engine.plan.slabs import Slabs, cut_slabs, held_bytes
from zvnumba.engine.plan.steps import Schedule
from zvnumba.engine.plan.survey import Survey, take_survey
from zvnumba.engine.pyramid.stored_points import plan_stored_points
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.target import Target
from zvnumba.inputs.source import Source
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import StoreReader

_ROWS_READ = 6_000_000

Forecast = tuple[tuple[LevelSummary, ...], Plan]


def forecast_build(job: Job, source: Source, store: Backend, scratch: Backend) -> Forecast:
    """Plan a build from a part of its input, or refuse as the build would."""
    survey = take_survey(job, source)
    objects = SourceObjects(job, survey.records) if source.schema.has_objects else None
    slabs = cut_slabs(job, survey.expected)
    scatter = plan_before_grid(job, survey, slabs)[0]
    layout = _likely_layout(job, survey, slabs)
    target = Target(store, layout.root(job), survey.encoding)
    if objects:
        stages: Stages = [scatter, objects.write_stage(layout, target)]
    else:
        write, merges, _ = plan_points(job, layout, target)
        stages = [scatter, write, *merges]
    grid, chunks, stored = layout.grid, layout.occupied.chunks, survey.expected.stored
    size = int(source.count * stored)
    base = LevelSummary(0, source.count, len(chunks), grid.bin_shape, grid.chunk_shape, size)
    schedule = schedule_for(job.options, target.root)
    coarse = _coarse_levels(schedule, base, chunks, source.count / layout.density, stored)
    stages = _with_the_rest(stages, [base, *coarse])
    check_disk(stages, store, scratch)
    return (base, *coarse), job.executor.check(stages, held_bytes(survey.expected, slabs))


def forecast_coarsen(job: Job, store: StoreReader, scratch: Backend) -> Forecast:
    """Plan the pyramid of a store from the sizes of its chunks, or refuse as `coarsen` would."""
    request = request_for(job.options, store, store.backend, None)
    level, meta = request.level0, request.level0.meta
    size = sum(size for _, size in store.backend.walk("0"))
    base = LevelSummary(
        0, meta.vertex_count, len(level.chunks), meta.bin_shape, meta.chunk_shape, size
    )
    stages: Stages = []
    coarse = []
    if request.makes_levels:
        if not level.schema.has_objects:
            stages = plan_stored_points(job, request)[0]
        bins = estimates.occupied_bins(count_vertices(job, level), request.schedule.steps[0].base)
        chunks = level.chunk_table[:, -level.root.ndim :]
        coarse = _coarse_levels(request.schedule, base, chunks, bins, size / meta.vertex_count)
    stages = _with_the_rest(stages, coarse)
    check_disk(stages, store.backend, scratch)
    return (base, *coarse), job.executor.check(stages)


def _likely_layout(job: Job, survey: Survey, slabs: Slabs) -> Layout:
    """Return the layout of the first slabs, grown to stand for all of them."""
    total = survey.records.source.count
    some = slabs.starts[: max(int(np.searchsorted(slabs.starts, _ROWS_READ, "right")), 2)]
    # Consecutive slabs fill whole patches, unless the rows come in no order.
    scale = total / some[-1] if survey.expected.scattered else 1.0
    layout = choose_layout(job, survey, replace(slabs, starts=some), scale)
    seen = layout.occupied
    if some[-1] == total:
        return layout
    if survey.expected.scattered:
        grown = replace(seen, counts=np.ceil(seen.counts * scale).astype(np.int64))
        return replace(layout, occupied=grown, density=estimates.USUAL_DENSITY)
    # The slabs hold only parts of most chunks, so the fullest stands for a whole one.
    count = ceil(total / (0.7 * seen.counts.max()))
    chunks = np.zeros((count, seen.chunks.shape[1]), np.int64)
    chunks[:, 0], chunks[:, 1] = np.divmod(np.arange(count), ceil(count**0.5))
    grown = ChunkRoutes(chunks, np.full(count, total // count), [seen.routes[0]] * count)
    bounds = np.array([chunks.min(axis=0), chunks.max(axis=0) + 0.5]) * layout.grid.chunk_shape
    return replace(layout, occupied=grown, bounds=bounds)


def _coarse_levels(
    schedule: Schedule, base: LevelSummary, chunks: np.ndarray, base_bins: float, stored: float
) -> list[LevelSummary]:
    expected, levels = schedule.of_surface(base_bins), []
    for index, number in enumerate(schedule.foretell(base.vertex_count, expected), 1):
        step, count = schedule.steps[number], ceil(expected[number])
        parents = min(len(groups.group(chunks // step.growth)[0]), count)
        size = int(estimates.METANODE_SIZE * stored * count)
        levels.append(LevelSummary(index, count, parents, step.bin_shape, step.chunk_shape, size))
    return levels


def _with_the_rest(stages: Stages, levels: list[LevelSummary]) -> Stages:
    """Add what the `levels` hold beyond the stages that can be planned beforehand."""
    rest = sum(level.stored_bytes for level in levels) - sum(stage.store_bytes for stage in stages)
    return [*stages, foreseen("later", max(rest, 0))]
