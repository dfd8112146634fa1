"""Write the chunks of level 0 that new points touch, each as its old rows and then the new ones."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zvnumba.engine.aggregate import groups
from zvnumba.engine.growth.patch import Changes, Patch, can_patch
from zvnumba.engine.level0 import chunks
from zvnumba.engine.level0.scatter import Census, SortedSlab
from zvnumba.engine.plan.layout import Layout, choose_layout, plan_before_grid
from zvnumba.engine.plan.point_tasks import plan_level0
from zvnumba.engine.plan.slabs import cut_slabs, scatter_stage
from zvnumba.engine.plan.survey import Survey
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.session import Session
from zvnumba.engine.runtime.target import Target
from zvnumba.errors import StoreError
from zvnumba.format import arrays
from zvnumba.format.metadata import Level, Root
from zvnumba.format.schema import Column
from zvnumba.format.sources import ListedSource
from zvnumba.format.specs import with_specs
from zvnumba.inputs.joining.rows import Rows
from zvnumba.inputs.source import Source
from zvnumba.store.read.reader import LevelReader
from zvnumba.tasks import Stage


@dataclass(frozen=True)
class Addition:
    """`joined` has the rows of the `old` level, chunk c from `starts[c]` on, and then `new`."""

    old: LevelReader
    starts: np.ndarray
    joined: Source
    new: Source
    sources: list[ListedSource]
    """The new inputs."""


@dataclass(frozen=True)
class Grown:
    """The staged level 0. The new points lie in the `touched` chunks (n, D).

    `recast` says that the attributes of the old points are stored differently now.
    """

    root: Root
    level: Level
    changes: Changes
    touched: np.ndarray
    recast: bool


def grow(session: Session, addition: Addition, survey: Survey) -> Grown:
    """Stage level 0 with the new points in it."""
    job, old = session.job, addition.old
    slabs = cut_slabs(job, survey.expected, survey.patches)
    session.check_disk(plan_before_grid(job, survey, slabs))
    layout = choose_layout(job, survey, job.executor.once("slabs", lambda: slabs))
    touched, recast = layout.occupied.chunks, is_recast(job, old, survey)
    whole = recast or not can_patch(old)
    again = np.ones(len(old.chunks), bool) if whole else groups.among(old.chunk_table, touched)
    target = Target(session.claim.target, grown_root(job, old.root, layout), old.encoding)
    patch = Patch(job, old, target, whole)
    stored = _scatter_stored(session, addition, layout, again)
    if stored:
        slabs_in_order = [*job.executor.results(stored), *job.executor.results(layout.scatter)]
        census = Census(layout.occupied.patch, slabs_in_order)
        layout = replace(layout, occupied=census.by_chunk(old.meta.chunk_shape))
    fresh = layout.occupied.chunks
    if groups.among(old.chunk_table[~again], fresh).any():
        raise StoreError(
            f"{old.backend.url}: a chunk of level 0 holds vertices that lie outside it. "
            f"`zvnumba build {old.backend.url} INPUT... -o NEW` files them anew."
        )
    plan = plan_level0(job, layout, patch.writer, None)
    session.check_disk(plan.stages)
    chunks.run_writing(job, [layout.scatter, *filter(None, [stored])], plan.stages, plan.routes)
    counts = np.concatenate([layout.occupied.counts, np.diff(addition.starts)[~again]])
    level = replace(
        old.meta,
        vertex_count=int(counts.sum()),
        chunk_count=len(counts),
        fragments_tile=whole or old.meta.fragments_tile,
        deferred_presence=False,
        own=old.meta.own | {"fullest_chunk": int(counts.max())},
    )
    written = [*chunks.vertex_arrays(survey.records.schema), arrays.vertex_fragments()]
    kept = groups.keys_of(old.chunk_table[~again])
    changes = patch.finish(written, groups.keys_of(fresh), kept, level)
    return Grown(target.root, level, changes, touched, recast)


def grown_root(job: Job, root: Root, layout: Layout) -> Root:
    """Return `root` with what the new points add to it."""
    schema, corners = layout.survey.records.schema, np.vstack([root.bounds, layout.bounds])
    bounds = tuple(corners.min(axis=0).tolist()), tuple(corners.max(axis=0).tolist())
    own = root.own | layout.root(job).own
    root = replace(root, bounds=bounds, axes=schema.axes, crs=schema.crs, own=own)
    return with_specs(root, schema.columns)


def is_recast(job: Job, old: LevelReader, survey: Survey) -> bool:
    """Say whether the old points need other cells for some attribute, and tell the user so."""
    before = {column.name: column for column in old.schema.columns}
    columns = survey.records.schema.columns
    changed = [c.name for c in columns if not _holds_alike(before.get(c.name), c)]
    if changed:
        job.note(
            "Every chunk is written again, since the stored points need new values, codes or "
            f"types for: {', '.join(changed)}."
        )
    return bool(changed)


def _holds_alike(old: Column | None, new: Column) -> bool:
    """New words that sort after all the old ones leave the codes of those as they are."""
    if old is None or (old.dtype, old.missing) != (new.dtype, new.missing):
        return False
    words = old.categories or ()
    same_gaps = set(old.no_data) == set(new.no_data) or old.label is None
    return (new.categories or ())[: len(words)] == words and same_gaps


def _scatter_stored(
    session: Session, addition: Addition, layout: Layout, again: np.ndarray
) -> Stage[Any, SortedSlab] | None:
    """Sort the rows of the old chunks that are written `again`; return the stage that has them."""
    if not again.any():
        return None
    job, starts = session.job, addition.starts
    records = copy(layout.survey.records)
    url = addition.old.backend.url
    records.source = Rows(addition.joined, url, starts[:-1][again], starts[1:][again])
    expected = replace(layout.survey.expected, records=records, scattered=False)
    slabs = job.executor.once("stored slabs", lambda: replace(cut_slabs(job, expected, 0), held=0))
    stage = scatter_stage(job, "stored", expected, slabs, layout.occupied.patch)
    session.check_disk([stage])
    return replace(stage, label="Reading the store")
