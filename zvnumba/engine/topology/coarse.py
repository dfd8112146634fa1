"""Build the coarse levels of a level 0 that has objects.

Every object keeps its id, its attributes and its groups at every level. One that a level drops
has an empty manifest there.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from zvnumba.engine import metanodes
from zvnumba.engine.job import Job
from zvnumba.engine.seam import PyramidRequest
from zvnumba.engine.steps import Step
from zvnumba.engine.tables import Table
from zvnumba.engine.target import written
from zvnumba.engine.topology import fragment_values, needs, sparsity
from zvnumba.engine.topology.cells import Layer, Values
from zvnumba.engine.topology.linked import Linked
from zvnumba.engine.topology.stored import StoredLevel
from zvnumba.engine.topology.streamed import Streamed
from zvnumba.errors import StoreError
from zvnumba.format.metadata import Level
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES
from zvnumba.model import Objects


class Coarsener:
    """A stored level 0, with what merges its vertices and what chooses among its objects."""

    def __init__(self, job: Job, request: PyramidRequest) -> None:
        level = request.level0
        self.job, self.request, self.geometry = job, request, level.root.geometry
        family = level.link_family() if self.geometry in LINKED_GEOMETRIES else None
        self.rules = needs.rules(
            job.options, level.schema.columns, family.columns if family else ()
        )
        self.stored = StoredLevel(job, level)
        self._chosen: tuple[float, np.ndarray] | None = None

    @cached_property
    def objects(self) -> Objects:
        level = self.request.level0
        return Objects(
            self.stored.ids, level.object_attributes(), level.groups(), level.group_attributes()
        )

    @cached_property
    def values(self) -> Values:
        if self.layer(self.request.schedule.steps[0], 1).stepwise:
            if self.request.level0.fragment_columns:
                self.job.note("In format 0.7, only level 0 of paths has fragment attributes.")
            return {}
        return fragment_values.by_object(self.job, self.stored)

    @cached_property
    def merger(self) -> Linked | Streamed:
        if self.geometry in LINKED_GEOMETRIES:
            return Linked(self.job, self.stored, self.rules, self.request.schedule.steps[0])
        return Streamed(self.job, self.stored)

    def layer(self, step: Step, index: int) -> Layer:
        dtype = self.request.level0.schema.dtype
        return Layer(self.request.target, step, index, dtype, self.rules.vertices)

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
            return rows[sparsity.by_value(self.merger.measure()[0][rows], drawn)]
        if strategy == "spatial_coverage":
            return rows[sparsity.by_coverage(self.merger.measure()[1][rows], drawn)]
        name, highest = sparsity.ranking_attribute(strategy, self.objects.attributes)
        return rows[sparsity.by_value(self.objects.attributes[name][rows], drawn, highest=highest)]

    def write(self, name: str, layer: Layer, sent: Sequence[Table]) -> int:
        """Write all of a merged step but its vertex arrays' nodes; return its number of objects."""
        present = layer.write(self.job, name, sent, self.objects, self.values)
        self.merger.write_links(name, layer)
        return present

    def finish(
        self, layer: Layer, sent: Sequence[Table], share: float, present: int, parent: int
    ) -> Level:
        (chunks, counts), paths = written(sent), self.geometry in PATH_GEOMETRIES
        rules = (*self.rules.links, *layer.rules)
        level = replace(
            metanodes.level(layer.step, layer.index, parent, rules, int(counts.sum()), len(chunks)),
            object_count=present,
            object_sparsity=share,
            sparsity_strategy=self.job.options.sparsity_strategy.partition(":")[0],
            fragments_tile=not paths,
            shared_fragments=paths,
            preserves_object_ids=True,
            inherited_num_objects=self._index_rows(),
        )
        writer = layer.writer
        layer.finish_arrays(writer, chunks, self.values)
        writer.finish(level)
        return level

    def _index_rows(self) -> int:
        ids = self.stored.ids
        return int(ids[-1]) + 1 if self.request.target.root.generation == "0.7" else len(ids)


def build_levels(job: Job, request: PyramidRequest) -> list[Level]:
    """Write the levels that the schedule keeps, and return them."""
    maker, schedule, shares = Coarsener(job, request), request.schedule, job.options.sparsity
    count, present = int(maker.stored.counts.sum()), int(maker.stored.present.sum())
    if not present:
        raise StoreError(f"{request.level0.backend.url}: no object of level 0 has a vertex.")
    levels: list[Level] = []
    for number, step in enumerate(schedule.steps):
        made, name = len(levels), f"merge-{number}"
        share = sparsity.share_at(shares, made)
        # Objects that merge apart keep a vertex each, however coarse the step.
        least = 1 if maker.geometry in PATH_GEOMETRIES else sparsity.size(share, present)
        if not schedule.continues(made, count):
            break
        if not schedule.keeps(least, count):
            if least > 1:
                job.note(
                    f"Each of the {least:,} objects keeps a vertex of its own, so the pyramid ends "
                    f"at {count:,} vertices. --sparsity drops objects to go further."
                )
            break
        goes_on = sparsity.share_at(shares, made + 1) == share and made + 1 != schedule.levels
        following = next(iter(schedule.steps[number + 1 :]), None) if goes_on else None
        layer = maker.layer(step, request.first + made)
        sent = maker.merger.merge(name, layer, maker.kept(share), following)
        if schedule.keeps(int(written(sent)[1].sum()), count):
            objects = job.once(f"{name}-written", partial(maker.write, name, layer, sent))
            parent = levels[-1].index if levels else 0
            levels.append(maker.finish(layer, sent, share, objects, parent))
            count = levels[-1].vertex_count
        job.exchange.drop(name)
    return levels
