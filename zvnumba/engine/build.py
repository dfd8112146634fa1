"""Build a store from a source: survey it, choose the grid, write level 0, merge, publish."""

from dataclasses import replace

import numpy as np

from zvnumba.engine.aggregate import method
from zvnumba.engine.level0 import chunks
from zvnumba.engine.objects.level0 import SourceObjects
from zvnumba.engine.plan.layout import Layout, choose_layout, plan_before_grid
from zvnumba.engine.plan.plan import Stages
from zvnumba.engine.plan.point_tasks import PointStages, plan_level0
from zvnumba.engine.plan.schedule import schedule_for
from zvnumba.engine.plan.slabs import cut_slabs
from zvnumba.engine.plan.survey import Survey, take_survey
from zvnumba.engine.pyramid.cross_level import link_levels
from zvnumba.engine.pyramid.driver import build_levels, describe_pyramid, note_shortfall
from zvnumba.engine.pyramid.objects import ObjectLevels, PyramidRequest
from zvnumba.engine.pyramid.points import PointLevels
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.session import Session
from zvnumba.engine.runtime.target import Target, declare_attributes
from zvnumba.errors import InputError
from zvnumba.format.metadata import Level
from zvnumba.format.sources import with_sources
from zvnumba.inputs.source import Source
from zvnumba.sizes import MIB
from zvnumba.store.read.reader import StoreReader
from zvnumba.store.write.writer import root_bytes

_CACHED_STORE_BYTES = 256 * MIB
"""A larger point cloud is not kept in the system's cache while it is written."""
_THIN_LEVEL = 256
"""A step of more than this from level 0 to level 1 is worth a note."""


def build(session: Session, source: Source, fingerprint: str) -> None:
    """Write `source` as a new store with its pyramid, or go on with an interrupted attempt.

    Its `fingerprint` must be the same at the end.
    """
    job, options = session.job, session.job.options
    survey = take_survey(job, source)
    write_levels = _build_objects if source.schema.has_objects else _build_points
    target, base, coarse = write_levels(session, survey)
    if coarse and options.cross_level != "none":
        link_levels(job, _request(job, target), coarse)
    note_shortfall(job, coarse)
    if source.fingerprint() != fingerprint:
        raise InputError(f"{source.name} changed while it was being read.")
    root = describe_pyramid(target.root, coarse, options.cross_level, options.cross_level_depth)
    root = with_sources(method.record(root, options), source.listed_inputs())
    session.claim.publish(root_bytes(root, [base, *coarse]))


def _build_points(session: Session, survey: Survey) -> tuple[Target, Level, list[Level]]:
    job, schema = session.job, survey.records.schema
    layout = _lay_out(session, survey)
    target = Target(session.claim.target, layout.root(job), layout.encoding(job))
    level0, merges, pyramid = plan_points(job, layout, target)
    session.check_disk([*level0.stages, *merges])
    stored = survey.expected.stored * survey.records.source.count
    session.claim.unflushed.is_read_no_more = stored > _CACHED_STORE_BYTES
    chunks.run_writing(job, [layout.scatter], [*level0.stages, *merges], level0.routes)
    writer = target.writer(0, layout.grid.chunk_shape)
    base = chunks.finish_arrays(layout, writer, chunks.vertex_arrays(schema))
    writer.finish(base)
    schedule = schedule_for(job.options, target.root)
    coarse = build_levels(job, schedule, pyramid, base.vertex_count)
    if coarse and not schedule.named and base.vertex_count > _THIN_LEVEL * coarse[0].vertex_count:
        job.note(
            f"Level 1 keeps only 1 point in {base.vertex_count // coarse[0].vertex_count:,}. "
            "A smaller --bin-shape keeps more, unless the points are copies of each other."
        )
    return target, base, coarse


def _build_objects(session: Session, survey: Survey) -> tuple[Target, Level, list[Level]]:
    job = session.job
    objects = SourceObjects(job, survey.records)
    layout = _lay_out(session, survey)
    root = layout.root(job, objects.convention)
    target = Target(session.claim.target, root, layout.encoding(job))
    write = objects.write_stage(layout, target)
    session.check_disk([write])
    chunks.run_writing(job, [layout.scatter], [write], chunks.routes_of_tasks(write))
    base = objects.finish(layout, target, job.executor.results(write))
    request = _request(job, target)
    coarse = build_levels(job, request.schedule, ObjectLevels(job, request), base.vertex_count)
    return replace(target, root=declare_attributes(root, request.level0)), base, coarse


def plan_points(
    job: Job, layout: Layout, target: Target
) -> tuple[PointStages, Stages, PointLevels]:
    """Return the stages of level 0, those that share their graph, and the rule of levels."""
    survey, count = layout.survey, int(layout.occupied.counts.sum())
    records, schedule = survey.records, schedule_for(job.options, target.root)
    expected = schedule.of_surface(count / layout.density)
    pyramid = PointLevels(
        job, target, schedule, records.schema, survey.rules, count, expected, survey.expected.stored
    )
    first_step = pyramid.first_step() if schedule.steps and schedule.continues(0, count) else None
    level0 = plan_level0(job, layout, target.writer(0, layout.grid.chunk_shape), first_step)
    merges = pyramid.plan(level0.senders, first_step.inline) if first_step else []
    return level0, merges, pyramid


def _lay_out(session: Session, survey: Survey) -> Layout:
    job = session.job
    slabs = cut_slabs(job, survey.expected, survey.patches)
    session.check_disk(plan_before_grid(job, survey, slabs))
    # A resumed job keeps its slabs, whatever its memory and workers.
    layout = choose_layout(job, survey, job.executor.once("slabs", lambda: slabs))
    _note_rounding(job, layout)
    return layout


def _request(job: Job, target: Target) -> PyramidRequest:
    stored = StoreReader(target.backend, root=target.root).level(0)
    return PyramidRequest(stored, target, schedule_for(job.options, target.root))


def _note_rounding(job: Job, layout: Layout) -> None:
    records = layout.survey.records
    given, stored = records.source.schema.dtype, records.schema.dtype
    if job.options.compact:
        error = records.form.affine[2].max() / 2
        job.note(
            f"--compact moves positions by up to {error:.2g}. "
            "Export to LAS recovers the source's integers exactly."
        )
    elif stored.kind == "f" and not np.can_cast(given, stored):
        error = np.spacing(np.abs(layout.bounds).max().astype(stored)) / 2
        job.note(f"--dtype {stored} moves positions by up to {error:.2g}.")
    elif stored.kind != "f" and given.kind == "f":
        job.note(f"--dtype {stored} rounds positions to whole numbers.")
