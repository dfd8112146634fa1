"""Build the coarse levels of a level 0 that has objects.

Every object keeps its id, its attributes and its groups at every level. One that a level drops
has an empty manifest there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from zvnumba.engine.aggregate import method
from zvnumba.engine.aggregate.recognise import (
    no_sample,
    stored_sampler,
    vertex_columns,
    with_labels,
)
from zvnumba.engine.aggregate.rules import note_averaged
from zvnumba.engine.objects import fragment_values, measures, needs, sparsity
from zvnumba.engine.objects.fragment_values import ObjectValues
from zvnumba.engine.objects.stored import StoredLevel
from zvnumba.engine.plan.steps import Schedule, Step
from zvnumba.engine.pyramid.level import CoarseLevel
from zvnumba.engine.pyramid.linked import Linked
from zvnumba.engine.pyramid.object_chunks import (
    MergeReport,
    chunk_counts,
    vertices_are_fragments,
    write_chunks,
)
from zvnumba.engine.pyramid.streamed import Streamed
from zvnumba.engine.pyramid.thin_paths import ThinPaths, paths_to_keep
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.target import Target
from zvnumba.errors import StoreError
from zvnumba.format import arrays
from zvnumba.format.metadata import Level
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES
from zvnumba.model import Objects
from zvnumba.store.read.reader import LevelReader

_ALWAYS_KEPT = {
    "skeleton": "roots, branch points and ends",
    "mesh": "every piece, hole and handle",
}


@dataclass(frozen=True)
class PyramidRequest:
    """Coarse levels to make from a stored level 0, numbered from `first`, into `target`.

    When coarsening a store, `target` starts empty and is laid over it afterwards.
    """

    level0: LevelReader
    target: Target
    schedule: Schedule
    first: int = 1
    beside: Sequence[LevelReader] = ()
    """Coarse levels that stay, finer first. Their objects are chosen first, so that levels nest."""

    @property
    def makes_levels(self) -> bool:
        """Whether there is any step to try."""
        count = self.level0.meta.vertex_count
        return bool(self.level0.chunks and self.schedule.steps) and self.schedule.continues(
            0, count
        )


class ObjectLevels:
    """The rule of `build_levels` for vertices that have objects."""

    def __init__(self, job: Job, request: PyramidRequest) -> None:
        level = request.level0
        self.job, self.request, self.geometry = job, request, level.root.geometry
        family = level.link_family() if self.geometry in LINKED_GEOMETRIES else None
        columns = vertex_columns(level.schema, stored_sampler(level))
        of_links = with_labels(family.columns if family else (), no_sample)
        self.rules = needs.rules(job.options, columns, of_links)
        if request.makes_levels:
            note_averaged(self.rules.vertices, job.note)
            note_averaged(self.rules.links, job.note)
        self._chosen: tuple[float, np.ndarray] | None = None
        self._merged: dict[int, tuple[CoarseLevel, float, list[MergeReport]]] = {}
        self._below = level.meta.vertex_count, 1.0
        """The vertices and the share of objects of the last level that was kept."""

    def can_shrink(self, number: int, made: int, count: int) -> bool:
        present = int(self.stored.present.sum())
        if not present:
            url = self.request.level0.backend.url
            raise StoreError(f"{url}: no object of level 0 has a vertex.")
        share = sparsity.share_at(self.job.options.sparsity, made)
        if self.rules.vertices.thin and self.geometry in _ALWAYS_KEPT:
            return self._can_thin(share, count)
        # Objects that merge apart keep a vertex each, however coarse the step.
        least = 1 if self.geometry in PATH_GEOMETRIES else sparsity.size(share, present)
        if self.request.schedule.keeps(least, count):
            return True
        if least > 1:
            self.job.note(
                f"Each of the {least:,} objects keeps a vertex of its own, so the pyramid ends "
                f"at {count:,} vertices. --sparsity drops objects to go further."
            )
        return False

    def merge(self, number: int, index: int) -> int:
        schedule, share = self.request.schedule, self._share(index)
        level, following = self.level(schedule.steps[number], index), None
        if isinstance(self.merger, ThinPaths) and self.job.options.sparsity is None:
            share = self._share_of_paths(self.merger, number)
        last = (
            number + 1 == len(schedule.steps) or index - self.request.first + 1 == schedule.levels
        )
        if not last and self._share(index + 1) == share:
            following = schedule.steps[number + 1]
        reports = self.merger.merge(f"merge-{number}", level, self.kept(share), following)
        self._merged[number] = level, share, reports
        return sum(int(report.counts.sum()) for report in reports)

    def keep(self, number: int, parent: int) -> Level:
        name, (level, share, reports) = f"merge-{number}", self._merged[number]
        present = self.job.executor.once(
            f"{name}-written", partial(self._write, name, level, reports)
        )
        counts = chunk_counts(reports)
        chunks, count = list(counts), sum(counts.values())
        shared = self.geometry in PATH_GEOMETRIES and not level.rules.thin
        self._below = count, share
        described = replace(
            level.describe(parent, count, len(chunks), self.rules.links),
            object_count=present,
            object_sparsity=share,
            sparsity_strategy=self.job.options.sparsity_strategy.partition(":")[0],
            fragments_tile=not shared,
            shared_fragments=shared,
            preserves_object_ids=True,
            inherited_num_objects=self._index_rows(),
        )
        of_fragments = [arrays.vertex_fragments(), *map(arrays.fragment_attribute, self._values)]
        written = (*of_fragments, *level.vertex_arrays)
        level.writer.finish_arrays((array, chunks) for array in written)
        level.writer.finish(described)
        self.discard(number)
        if not (parent or level.rules.thin):
            self._advise()
        return described

    def finish(self) -> None:
        """Each level is complete when it is kept."""

    def discard(self, number: int) -> None:
        if self._merged.pop(number, None):
            self.job.exchange.drop(f"merge-{number}")

    @cached_property
    def stored(self) -> StoredLevel:
        return StoredLevel(self.job, self.request.level0)

    @cached_property
    def merger(self) -> Linked | Streamed | ThinPaths:
        first = self.request.schedule.steps[0]
        if self.geometry in LINKED_GEOMETRIES:
            return Linked(self.job, self.stored, self.rules, first)
        if self.geometry in PATH_GEOMETRIES and self.rules.vertices.thin:
            return ThinPaths(self.job, self.stored, first)
        return Streamed(self.job, self.stored)

    def level(self, step: Step, index: int) -> CoarseLevel:
        dtype = self.request.level0.schema.dtype
        return CoarseLevel(self.request.target, step, index, dtype, self.rules.vertices)

    def kept(self, share: float) -> np.ndarray | None:
        """Mark the objects of a level that has this `share` of them; None is all."""
        if share == 1:
            return None
        if self._chosen is None or self._chosen[0] != share:
            self._chosen = share, sparsity.keep(self._ranking, share, len(self.stored.ids))
        return self._chosen[1]

    @cached_property
    def _ranking(self) -> np.ndarray:
        """The rows of the objects present, from the last to be dropped to the first."""
        rows = self._by_strategy()
        for level in self.request.beside:
            stored = StoredLevel(self.job, level)
            dropped = ~np.isin(self.stored.ids[rows], stored.ids[stored.present])
            rows = rows[np.argsort(dropped, kind="stable")]
        return rows

    def _by_strategy(self) -> np.ndarray:
        strategy, rows = self.job.options.sparsity_strategy, np.flatnonzero(self.stored.present)
        drawn = sparsity.lots(self.stored.ids[rows], self.job.options.seed)
        if strategy == "random":
            return rows[np.argsort(drawn)]
        if strategy == "length":
            return rows[sparsity.by_value(self._measure().lengths[rows], drawn)]
        if strategy == "spatial_coverage":
            return rows[sparsity.by_coverage(self._measure().centres[rows], drawn)]
        attributes = self._objects.attributes
        name, highest = sparsity.ranking_attribute(strategy, attributes)
        return rows[sparsity.by_value(attributes[name][rows], drawn, highest=highest)]

    def _measure(self) -> measures.Measures:
        if isinstance(self.merger, Linked):
            return self.merger.measure()
        return measures.of_runs(self.job, self.stored)

    def _advise(self) -> None:
        """Name the other method, once, where merging misleads."""
        job, base = self.job, self.request.level0
        if any(method.ADVICE in note for note in job.notes):
            return
        if self.geometry == "streamline":
            job.note(
                "Merged streamlines run from bin to bin, which changes their length and course. "
                f"{method.ADVICE} keeps real ones."
            )
        elif advice := method.label_advice(
            self.rules.vertices.rules, job.options, stored_sampler(base)
        ):
            job.note(advice)

    def _can_thin(self, share: float, count: int) -> bool:
        assert isinstance(self.merger, Linked)
        if self.request.schedule.keeps(self.merger.fewest(self.kept(share)), count):
            return True
        self.job.note(
            f"--method thin keeps {_ALWAYS_KEPT[self.geometry]}, so the pyramid ends at "
            f"{count:,} vertices. --sparsity drops objects to go further."
        )
        return False

    def _share_of_paths(self, paths: ThinPaths, number: int) -> float:
        """Return the share that step `number` keeps if no --sparsity names one."""
        schedule, (below, share) = self.request.schedule, self._below
        left = self._ranking[: sparsity.size(share, len(self._ranking))]
        open_ended = not schedule.named and schedule.levels is None
        steps_left = len(schedule.steps) - number if open_ended else None
        sizes = paths.sizes(schedule.steps[number])[left]
        return paths_to_keep(sizes, below, steps_left) / len(self._ranking)

    @cached_property
    def _objects(self) -> Objects:
        level = self.request.level0
        return Objects(
            self.stored.ids, level.object_attributes(), level.groups(), level.group_attributes()
        )

    @cached_property
    def _values(self) -> ObjectValues:
        if vertices_are_fragments(self.request.target.root, self.rules.vertices):
            if self.request.level0.fragment_columns:
                self.job.note("In format 0.7, only level 0 of paths has fragment attributes.")
            return {}
        return fragment_values.by_object(self.job, self.stored)

    def _share(self, index: int) -> float:
        return sparsity.share_at(self.job.options.sparsity, index - self.request.first)

    def _write(self, name: str, level: CoarseLevel, reports: Sequence[MergeReport]) -> int:
        """Write all of a merged step but its vertex arrays' nodes; return its number of objects."""
        present = write_chunks(self.job, name, level, reports, self._objects, self._values)
        self.merger.write_links(name, level)
        return present

    def _index_rows(self) -> int:
        ids = self.stored.ids
        return int(ids[-1]) + 1 if self.request.target.root.generation == "0.7" else len(ids)
