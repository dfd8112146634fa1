"""The dry runs: the plan that a job would make, and the levels it expects. Nothing is written."""

from dataclasses import replace
from math import ceil

import numpy as np

from zvnumba.engine.aggregate import groups
from zvnumba.engine.append import survey_addition
from zvnumba.engine.build import plan_points
from zvnumba.engine.coarsen import request_for
from zvnumba.engine.growth.level0 import Addition, grown_root, is_recast
from zvnumba.engine.growth.patch import can_patch
from zvnumba.engine.objects.level0 import SourceObjects
from zvnumba.engine.objects.stored import count_vertices
from zvnumba.engine.plan import estimates
from zvnumba.engine.plan.layout import choose_layout, plan_before_grid
from zvnumba.engine.plan.plan import LevelSummary, Plan, Stages, check_disk, foreseen
from zvnumba.engine.plan.point_tasks import plan_level0
from zvnumba.engine.plan.schedule import schedule_for
from zvnumba.engine.plan.sharding import Files
from zvnumba.engine.plan.slabs import cut_slabs, held_bytes, sample_slabs
from zvnumba.engine.plan.steps import Schedule
from zvnumba.engine.plan.survey import take_survey
from zvnumba.engine.pyramid.stored_points import plan_stored_points
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.target import Target
from zvnumba.inputs.source import Source
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import StoreReader

Forecast = tuple[tuple[LevelSummary, ...], Plan]


def forecast_build(job: Job, source: Source, store: Backend, scratch: Backend) -> Forecast:
    """Plan a build from a sample of its input, or refuse as the build would."""
    survey = take_survey(job, source)
    objects = SourceObjects(job, survey.records) if source.schema.has_objects else None
    slabs = cut_slabs(job, survey.expected, survey.patches)
    scatter = plan_before_grid(job, survey, slabs)[0]
    layout = choose_layout(job, survey, sample_slabs(survey.expected, slabs))
    if survey.expected.scattered and layout.scatter.tasks != scatter.tasks:
        # The sample has thinned the points of every bin.
        layout = replace(layout, density=max(layout.density, estimates.USUAL_DENSITY))
    target = Target(store, layout.root(job), layout.encoding(job))
    if objects:
        stages: Stages = [scatter, objects.write_stage(layout, target)]
    else:
        level0, merges, _ = plan_points(job, layout, target)
        stages = [scatter, *level0.stages, *merges]
    grid, chunks, stored = layout.grid, layout.occupied.chunks, survey.expected.stored
    size = int(source.count * stored)
    base = LevelSummary(0, source.count, len(chunks), grid.bin_shape, grid.chunk_shape, size)
    schedule = schedule_for(job.options, target.root)
    coarse = _coarse_levels(schedule, base, chunks, source.count / layout.density, stored)
    stages = _with_the_rest(stages, [base, *coarse])
    check_disk(stages, store, scratch)
    plan = job.executor.check(stages, held_bytes(survey.expected, slabs))
    return (base, *coarse), replace(plan, files=layout.files(job).count(target.encoding.shard))


def forecast_coarsen(job: Job, store: StoreReader, scratch: Backend) -> Forecast:
    """Plan the pyramid of a store from the sizes of its chunks, or refuse as `coarsen` would."""
    request = request_for(job.options, store, store.backend, None)
    level, meta = request.level0, request.level0.meta
    size = store.backend.bytes_below("0")
    base = LevelSummary(
        0, meta.vertex_count, len(level.chunks), meta.bin_shape, meta.chunk_shape, size
    )
    stages: Stages = []
    coarse, files = [], 0
    if request.makes_levels:
        if not level.schema.has_objects:
            stages = plan_stored_points(job, request)[0]
        bins = estimates.occupied_bins(count_vertices(job, level), request.schedule.steps[0].base)
        chunks = level.chunk_table[:, -level.root.ndim :]
        coarse = _coarse_levels(request.schedule, base, chunks, bins, size / meta.vertex_count)
        steps = [
            step
            for step in request.schedule.steps
            if step.bin_shape in {c.bin_shape for c in coarse}
        ]
        counted = Files.of(chunks, steps, len(level.schema.columns) + 3, level.folder.has_blobs)
        files = replace(counted, levels=counted.levels[1:]).count(request.target.encoding.shard)
    stages = _with_the_rest(stages, coarse)
    check_disk(stages, store.backend, scratch)
    return (base, *coarse), replace(job.executor.check(stages), files=files)


def forecast_append(job: Job, store: StoreReader, addition: Addition, scratch: Backend) -> Forecast:
    """Plan an append from a sample of the new points, or refuse as the append would."""
    survey, old = survey_addition(job, addition), addition.old
    slabs = cut_slabs(job, survey.expected, survey.patches)
    scatter = plan_before_grid(job, survey, slabs)[0]
    layout = choose_layout(job, survey, sample_slabs(survey.expected, slabs))
    whole = is_recast(job, old, survey) or not can_patch(old)
    touched, old_counts = layout.occupied.chunks, np.diff(addition.starts)
    counts = layout.occupied.counts.copy()
    again = groups.among(old.chunk_table, touched)
    counts[groups.among(touched, old.chunk_table)] += old_counts[again]
    layout = replace(layout, occupied=replace(layout.occupied, counts=counts))
    target = Target(store.backend, grown_root(job, old.root, layout), old.encoding)
    stages = [
        scatter,
        *plan_level0(job, layout, target.writer(0, old.meta.chunk_shape), None).stages,
    ]
    chunks = groups.group(np.vstack([old.chunk_table, touched]))[0]
    count, stored = addition.joined.count, survey.expected.stored
    size = store.backend.bytes_below("0") + int(addition.new.count * stored)
    base = LevelSummary(0, count, len(chunks), old.meta.bin_shape, old.meta.chunk_shape, size)
    bins = estimates.occupied_bins(old_counts, layout.grid) + addition.new.count / layout.density
    coarse = _coarse_levels(schedule_for(job.options, target.root), base, chunks, bins, stored)
    share = 1 if whole else counts.sum() / count
    rewritten = [
        replace(each, stored_bytes=int(share * each.stored_bytes)) for each in [base, *coarse]
    ]
    stages = list(_with_the_rest(stages, rewritten))
    check_disk(stages, store.backend, scratch)
    plan = job.executor.check(stages, held_bytes(survey.expected, slabs))
    return (base, *coarse), replace(plan, files=layout.files(job).count(old.encoding.shard))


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
