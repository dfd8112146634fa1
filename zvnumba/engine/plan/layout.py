"""The second step of a build: sort the input into patches, and choose the grid from the census."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from zvnumba.engine.level0.scatter import Census, ChunkRoutes, Slab, SortedSlab
from zvnumba.engine.plan import gridding
from zvnumba.engine.plan.plan import Stages, foreseen
from zvnumba.engine.plan.slabs import Slabs, scatter_stage
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.plan.survey import Survey
from zvnumba.engine.runtime.job import Job
from zvnumba.format.metadata import Root
from zvnumba.tasks import Stage

_TRIES = 4
_WITH_PYRAMID = 1.1
"""The coarse levels and the fragment indexes add about a tenth to level 0."""

log = logging.getLogger("zvnumba")


@dataclass(frozen=True)
class Layout:
    """The grid, and where the stage `scatter` has put the rows of each chunk."""

    survey: Survey
    scatter: Stage[Slab, SortedSlab]
    grid: Grid
    density: float
    """Points in an occupied base bin."""
    bounds: np.ndarray
    occupied: ChunkRoutes

    def root(self, job: Job, links_convention: str = "implicit_sequential") -> Root:
        schema = self.survey.records.schema
        own: dict[str, Any] = {"source": schema.provenance} if schema.provenance else {}
        if job.options.compact:
            own["snap"] = self.survey.records.form.affine[2].tolist()
        return Root(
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


def plan_before_grid(job: Job, survey: Survey, slabs: Slabs) -> Stages:
    """Return the plan as far as the sample can tell it."""
    stored = int(_WITH_PYRAMID * survey.expected.stored * survey.records.source.count)
    return [
        scatter_stage(job, "scatter-0", survey.expected, slabs, survey.patch),
        foreseen("write", stored),
    ]


def choose_layout(job: Job, survey: Survey, slabs: Slabs, scale: float = 1) -> Layout:
    """Scatter the slabs, each of whose points stands for `scale`, and settle the grid.

    In the rare case that the patches cannot serve, the slabs are scattered again into others.
    """
    patch = survey.patch
    for attempt in range(_TRIES):
        scatter = scatter_stage(job, f"scatter-{attempt}", survey.expected, slabs, patch)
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
    return Layout(survey, scatter, verdict.grid, verdict.density, census.bounds, occupied)


def restore_slabs(job: Job, scatter: Stage[Slab, SortedSlab], files: set[str]) -> None:
    """Sort again those of the slabs in `files` that were lost with an interrupted job."""
    needed = (task for task in scatter.ids if str(task) in files)
    lost = {task for task in needed if not job.exchange.intact(job.executor.finished[task].sent)}
    if lost:
        log.info("Retrying %d tasks of %s, whose scratch was lost", len(lost), scatter.name)
        job.executor.run([scatter], again=lost)


def _settle(
    job: Job,
    survey: Survey,
    scatter: Stage[Slab, SortedSlab],
    census: Census,
    last: bool,
    scale: float,
) -> gridding.Verdict:
    restore_slabs(job, scatter, set(map(str, scatter.ids)))
    return gridding.settle(
        survey.records, job.exchange, census, survey.aspect, survey.asked, last, scale
    )
