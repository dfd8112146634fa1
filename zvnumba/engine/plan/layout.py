"""The second step of a build: sort the input into patches, and choose the grid from the census."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from zvnumba.engine.level0.scatter import Census, ChunkRoutes, SortedSlab
from zvnumba.engine.plan import gridding
from zvnumba.engine.plan.costs import MOST_WHOLE_ROWS
from zvnumba.engine.plan.plan import Stages, foreseen
from zvnumba.engine.plan.schedule import schedule_for
from zvnumba.engine.plan.sharding import Files
from zvnumba.engine.plan.slabs import Slabs, bucket_stage, scatter_stage
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.plan.survey import Survey
from zvnumba.engine.runtime.job import Job
from zvnumba.format.metadata import Root
from zvnumba.format.specs import with_specs
from zvnumba.store.zarr_v3.codecs import Encoding
from zvnumba.tasks import Stage

_TRIES = 4
_WITH_PYRAMID = 1.1
"""The coarse levels and the fragment indexes add about a tenth to level 0."""
_POINT_ARRAYS, _OBJECT_ARRAYS = 2, 4
"""Beside the attributes: vertices and fragments, and with objects some arrays of links."""

log = logging.getLogger("zvnumba")


@dataclass(frozen=True)
class Layout:
    """The grid, and where the stage `scatter` has put the rows of each chunk."""

    survey: Survey
    scatter: Stage[Any, SortedSlab]
    grid: Grid
    density: float
    """Points in an occupied base bin."""
    stacked: bool
    bounds: np.ndarray
    occupied: ChunkRoutes
    cached: bool
    """See `SortSlab.cached`."""

    def files(self, job: Job) -> Files:
        """Return what tells the number of files in the store."""
        count, schema = int(self.occupied.counts.sum()), self.survey.records.schema
        schedule = schedule_for(job.options, self.root(job))
        kept = schedule.foretell(count, schedule.of_surface(count / self.density))
        arrays = len(schema.columns) + (_OBJECT_ARRAYS if schema.has_objects else _POINT_ARRAYS)
        steps = [schedule.steps[number] for number in kept]
        return Files.of(self.occupied.chunks, steps, arrays, job.options.format_version == "0.7")

    def encoding(self, job: Job) -> Encoding:
        """Return the encoding that was asked for, with shards if files would be very many."""
        records, asked, counts = self.survey.records, self.survey.encoding, self.occupied.counts
        files = self.files(job)
        if job.options.shard is not None or not files.very_many(int(counts.sum())):
            return asked
        unsharded = f"about {round(files.count(None), -2):,} files"
        if files.blobs:
            job.note(f"The store will have {unsharded}: format 0.7 has no shards. 0.9 has them.")
            return asked
        # A task with objects owns whole shards.
        most = MOST_WHOLE_ROWS / gridding.vertex_weight(records)
        shard = files.choose_shard(counts, most if records.schema.has_objects else np.inf)
        if shard:
            job.note(
                f"Keeping {' x '.join(map(str, shard))} chunks in a shard, since the store would "
                f"have {unsharded}. --no-shard turns this off."
            )
        return replace(asked, shard=shard)

    def root(self, job: Job, links_convention: str = "implicit_sequential") -> Root:
        schema = self.survey.records.schema
        own: dict[str, Any] = {"source": schema.provenance} if schema.provenance else {}
        if job.options.compact:
            own["snap"] = self.survey.records.form.affine[2].tolist()
        root = Root(
            job.options.format_version,
            schema.axes,
            (schema.geometry,),
            self.grid.chunk_shape,
            self.grid.bin_shape,
            (tuple(self.bounds[0].tolist()), tuple(self.bounds[1].tolist())),
            links_convention,
            crs=schema.crs,
            own=own,
        )
        return with_specs(root, schema.columns)


def plan_before_grid(job: Job, survey: Survey, slabs: Slabs) -> Stages:
    """Return the plan as far as the sample can tell it."""
    stored = int(_WITH_PYRAMID * survey.expected.stored * survey.records.source.count)
    scatter = scatter_stage(job, "scatter-0", survey.expected, slabs, survey.patch)
    if slabs.buckets:
        scatter = replace(scatter, scratch_bytes=2 * scatter.scratch_bytes)
    return [scatter, foreseen("write", stored)]


def choose_layout(job: Job, survey: Survey, slabs: Slabs) -> Layout:
    """Scatter the slabs, and settle the grid. If they are a sample, the counts are scaled up.

    In the rare case that the patches cannot serve, the slabs are scattered again into others.
    """
    patch, scale = survey.patch, survey.records.source.count / slabs.rows
    for attempt in range(_TRIES):
        scatter = _scatter(job, f"scatter-{attempt}", survey, slabs, patch)
        census = Census(patch, job.executor.results(scatter))
        settle = partial(_settle, job, survey, scatter, census, attempt == _TRIES - 1, scale)
        verdict = job.executor.once(f"grid-{attempt}", settle)
        if verdict.grid is not None:
            break
        log.info("Retrying %s with patches of %s", scatter.name, verdict.retry)
        job.exchange.drop(scatter.name)
        patch = np.array(verdict.retry)
    assert verdict.grid is not None, "the last try takes any patch"
    occupied = census.by_chunk(verdict.grid.chunk_shape)
    if scale > 1:
        occupied = replace(occupied, counts=np.ceil(occupied.counts * scale).astype(np.int64))
    grid, density = verdict.grid, verdict.density
    return Layout(
        survey, scatter, grid, density, verdict.stacked, census.bounds, occupied, slabs.cached
    )


def _scatter(
    job: Job, name: str, survey: Survey, slabs: Slabs, patch: np.ndarray
) -> Stage[Any, SortedSlab]:
    """Sort the input into patches; return the stage that holds the result."""
    scatter = scatter_stage(job, name, survey.expected, slabs, patch)
    if not slabs.buckets:
        return scatter
    buckets = bucket_stage(job, scatter, slabs)
    if any(task not in job.executor.finished for task in buckets.ids):
        restore_slabs(job, scatter, set(map(str, scatter.ids)))
        job.executor.run([buckets])
    job.exchange.drop(scatter.name)
    return buckets


def restore_slabs(job: Job, scatter: Stage[Any, SortedSlab], files: set[str]) -> None:
    """Sort again those of the slabs in `files` that were lost with an interrupted job."""
    needed = (task for task in scatter.ids if str(task) in files)
    lost = {task for task in needed if not job.exchange.intact(job.executor.finished[task].sent)}
    if lost:
        log.info("Retrying %d tasks of %s, whose scratch was lost", len(lost), scatter.name)
        job.executor.run([scatter], again=lost)


def _settle(
    job: Job,
    survey: Survey,
    scatter: Stage[Any, SortedSlab],
    census: Census,
    last: bool,
    scale: float,
) -> gridding.Verdict:
    restore_slabs(job, scatter, set(map(str, scatter.ids)))
    return gridding.settle(
        survey.expected, job.exchange, census, survey.aspect, survey.asked, last, scale
    )
