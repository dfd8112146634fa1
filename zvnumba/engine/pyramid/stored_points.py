"""The pass over a stored level 0 of plain points, from which `coarsen` makes their pyramid."""

from dataclasses import dataclass

import numpy as np

from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.bins import reduce_bins, sort_by_bin
from zvnumba.engine.aggregate.method import Aggregation, point_aggregation
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.aggregate.recognise import stored_sampler, vertex_columns
from zvnumba.engine.level0.records import bin_numbers
from zvnumba.engine.objects.stored import count_vertices
from zvnumba.engine.plan import estimates
from zvnumba.engine.plan.plan import Stages
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.pyramid.objects import PyramidRequest
from zvnumba.engine.pyramid.point_chunks import FirstStep, StepReport
from zvnumba.engine.pyramid.points import PointLevels, Senders
from zvnumba.engine.runtime.exchange import Exchange
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.sharing import cut_by_shard
from zvnumba.errors import StoreError
from zvnumba.format.metadata import chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.model import Batch
from zvnumba.store.read.reader import LevelReader
from zvnumba.tasks import Call, Stage, Task

_MOST_LISTED_BINS = 1 << 22


def plan_stored_points(job: Job, request: PyramidRequest) -> tuple[Stages, PointLevels]:
    """Return the pass over level 0 with the stages that share its graph, and the rule of levels."""
    base, schedule = request.level0, request.schedule
    total, chunks, counts = base.meta.vertex_count, base.chunks, count_vertices(job, base)
    sample = stored_sampler(base)
    columns = vertex_columns(base.schema, sample)
    rules = point_aggregation(columns, job.options, total, sample, job.note)
    grid = schedule.steps[0].base
    expected = schedule.of_surface(estimates.occupied_bins(counts, grid))
    stored = estimates.stored_bytes(base)
    pyramid = PointLevels(
        job, request.target, schedule, base.schema, rules, total, expected, stored, request.first
    )
    first_step = pyramid.first_step(whole_chunks=base.meta.rank == base.root.ndim)
    reduce = _ReduceChunks(base, grid, rules, first_step, job.exchange)
    job.budget.require(
        f"The fullest chunk of {base.backend.url} holds {counts.max():,} points and",
        reduce.bytes_for(int(counts.max())),
        "regrid the store with `zvnumba build STORE -o NEW`",
    )
    # Chunks that hold no vertex send nothing.
    filled = np.flatnonzero(counts)
    places, counts = base.chunk_table[filled, -base.root.ndim :], counts[filled]
    writer = request.target.writer(request.first, grid.chunk_shape)
    cuts = cut_by_shard(writer, places, counts, estimates.TASK_POINTS)
    tasks = [
        Task(
            [chunks[number] for number in filled[own]],
            weight=int(counts[own].sum()),
            memory=reduce.bytes_for(int(counts[own].max())),
        )
        for own in cuts
    ]
    stage = Stage("reduce", "Reading", reduce, tasks)
    senders = Senders.of(stage, [places[own] for own in cuts], [counts[own] for own in cuts])
    return [stage, *pyramid.plan(senders, first_step.inline)], pyramid


@dataclass(frozen=True)
class _ReduceChunks:
    """The task that reduces stored chunks, summing in the order that `build` sums in."""

    level: LevelReader
    grid: Grid
    rules: Aggregation
    first_step: FirstStep
    exchange: Exchange

    def bytes_for(self, rows: int) -> int:
        schema = self.level.schema
        widths = [8 * schema.ndim, *(column.row_bytes for column in schema.columns)]
        occupied = min(rows, self.grid.bin_count)
        reduced = 4 * occupied * partials.row_bytes(self.rules, schema.ndim)
        return rows * (sum(widths) + 2 * max(widths) + 12) + reduced

    def __call__(self, call: Call[list[Chunk]]) -> StepReport:
        with self.first_step.collect() as pyramid:
            for chunk in call.work:
                pyramid.add(chunk[-len(self.grid.bins) :], self._reduce(chunk))
        return pyramid.send(self.exchange, call.name)

    def _reduce(self, chunk: Chunk) -> Partials:
        place, batch = chunk[-len(self.grid.bins) :], self._read(chunk)
        if self.grid.bin_count > _MOST_LISTED_BINS:
            return self._reduce_sparse(chunk, batch)
        numbers = bin_numbers(batch.positions, self.grid, place)
        if numbers is None:
            raise self._misplaced(chunk)
        order, starts = sort_by_bin(numbers, self.grid)
        return reduce_bins(self.rules, self.grid, place, order, starts, batch, self._copies(chunk))

    def _read(self, chunk: Chunk) -> Batch:
        positions, attributes = self.level.positions(chunk, "positions"), {}
        for number, rule in enumerate(self.rules):
            name = rule.column.name
            attributes[name] = self.level.attribute(name, chunk, f"attribute {number}")
            if len(attributes[name]) != len(positions):
                raise StoreError(
                    f"{self.level.backend.url}: in chunk {chunk_key(chunk)} of level 0, {name} has "
                    f"{len(attributes[name]):,} rows for {len(positions):,} vertices."
                )
        return Batch(positions, attributes)

    def _reduce_sparse(self, chunk: Chunk, batch: Batch) -> Partials:
        """For grids with too many bins to count through."""
        bins = np.array(self.grid.bins)
        first = bins * chunk[-len(bins) :]
        found = np.floor(batch.positions / np.array(self.grid.bin_shape))
        if not ((found >= first - 1) & (found <= first + bins)).all():
            raise self._misplaced(chunk)
        keys = np.clip(found.astype(np.int64), first, first + bins - 1)
        return partials.reduce(
            self.rules, keys, batch.positions, batch.attributes, self._copies(chunk)
        )

    def _copies(self, chunk: Chunk) -> int:
        """Chunks by attribute may hold the same positions, so each numbers its copies apart."""
        return chunk[0] << 32 if len(chunk) > len(self.grid.bins) else 0

    def _misplaced(self, chunk: Chunk) -> StoreError:
        url = self.level.backend.url
        return StoreError(
            f"{url}: chunk {chunk_key(chunk)} of level 0 holds vertices that lie outside it. "
            f"`zvnumba build {url} -o NEW` files them anew."
        )
