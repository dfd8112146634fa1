"""Bring the coarse levels up to a level 0 that has grown.

The blocks that new points reach are coarsened from level 0 as a small pyramid of their own, whose
vertices then replace the old ones in those blocks. If the store now needs other levels, or its
old values cannot stay, the whole pyramid is made again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from zvkernels.sorting import order_rows
from zvnumba.engine.aggregate import groups
from zvnumba.engine.aggregate.method import Aggregation, asked_modes
from zvnumba.engine.aggregate.rules import rules_for
from zvnumba.engine.growth.level0 import Grown
from zvnumba.engine.growth.patch import Changes, Patch, can_patch
from zvnumba.engine.growth.reach import Reach, count_bins, has_exact_borders
from zvnumba.engine.growth.recipe import coarse_levels, steps_of
from zvnumba.engine.plan.schedule import schedule_for
from zvnumba.engine.plan.steps import Schedule
from zvnumba.engine.pyramid.driver import build_levels
from zvnumba.engine.pyramid.level import CoarseLevel
from zvnumba.engine.pyramid.objects import PyramidRequest
from zvnumba.engine.pyramid.point_chunks import PointStep
from zvnumba.engine.pyramid.stored_points import Subset, plan_stored_points
from zvnumba.engine.runtime.exchange import Exchange
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.session import Session
from zvnumba.engine.runtime.sharing import Left, Sharers, cut_chunks, leave
from zvnumba.engine.runtime.target import Target
from zvnumba.errors import StoreError
from zvnumba.format import arrays
from zvnumba.format.metadata import Level
from zvnumba.format.schema import Chunk
from zvnumba.scratch import storable
from zvnumba.store.backends.overlay import Overlay
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.write.shared_files import Portion
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call, Stage, Task, TaskId

_REACHED = "reached"
_TASK_VERTICES = 250_000
_WORKING_COPIES = 5


def update_levels(
    session: Session, store: StoreReader, grown: Grown
) -> tuple[list[Level], Changes]:
    """Stage the coarse levels of the `grown` store; return them, and what publishes them."""
    job, place, old = session.job, session.claim.target, coarse_levels(store)
    staged = Overlay(place, store.backend, (key for key, _ in place.walk("0")))
    base = LevelReader(staged, grown.root, grown.level)
    schedule = schedule_for(job.options, grown.root)
    rules = _rules(job, base)
    numbers = steps_of(schedule, old)
    if numbers and not grown.recast and _can_splice(store, schedule, numbers, rules):
        reaches = [Reach.of(step, grown.touched) for step in schedule.steps[: numbers[-1] + 1]]
        counts = _count_steps(job, store, base, reaches, numbers)
        if _keeps_levels(schedule, base.meta.vertex_count, counts, numbers):
            reached = _coarsen_reached(session, base, schedule, reaches, rules)
            levels, changes = [], Changes()
            for meta, number in zip(old, numbers, strict=True):
                level = replace(meta, vertex_count=counts[number])
                target = Target(place, grown.root, store.level(meta.index).encoding)
                coarse = CoarseLevel(target, schedule.steps[number], meta.index, base.dtype, rules)
                step = PointStep(coarse, coarse.step.ratio, schedule.root_bins)
                splice = _Splice(
                    store.level(meta.index), reached.level(number + 1), reaches[number], step
                )
                level, own = splice.run(job, level, base.chunk_table)
                levels.append(level)
                changes.add(own)
            return levels, changes
    encoding = store.level(old[0].index if old else 0).encoding
    levels = _coarsen(session, PyramidRequest(base, Target(place, grown.root, encoding), schedule))
    return levels, Changes(*([str(level.index) for level in each] for each in (old, levels)))


def _rules(job: Job, base: LevelReader) -> Aggregation:
    columns = base.schema.columns
    return Aggregation.of(rules_for(columns, asked_modes(job.options, columns)), job.options)


def _can_splice(
    store: StoreReader, schedule: Schedule, numbers: Sequence[int], rules: Aggregation
) -> bool:
    """Say whether every old level was made by these `rules`, and can take new cells."""
    steps = [schedule.steps[number] for number in numbers]
    for meta, step in zip(coarse_levels(store), steps, strict=True):
        target = Target(store.backend, store.root, store.level(0).encoding)
        ours = CoarseLevel(target, step, meta.index, store.level(0).dtype, rules).describe(0, 0, 0)
        same = all(meta.own.get(key) == value for key, value in ours.own.items())
        same &= meta.coarsening_method == ours.coarsening_method
        if not (same and meta.vertex_count and can_patch(store.level(meta.index))):
            return False
    return has_exact_borders(steps[0].base, steps)


def _count_steps(
    job: Job, store: StoreReader, base: LevelReader, reaches: Sequence[Reach], numbers: list[int]
) -> list[int]:
    """Return the vertices that each step leaves now. The steps `numbers` are the old levels."""
    before, counts = store.level(0), []
    old_counts = dict(
        zip(numbers, (meta.vertex_count for meta in coarse_levels(store)), strict=True)
    )
    for number, reach in enumerate(reaches):
        step, chunks = reach.step, base.chunk_table
        if number not in old_counts:
            counts.append(count_bins(job, f"bins-{number}", base, step, chunks))
            continue
        now = count_bins(job, f"bins-{number}", base, step, chunks[reach.has_chunks(chunks)])
        chunks = before.chunk_table[reach.has_chunks(before.chunk_table)]
        counts.append(
            old_counts[number] + now - count_bins(job, f"old-bins-{number}", before, step, chunks)
        )
    return counts


def _keeps_levels(schedule: Schedule, count: int, counts: list[int], numbers: list[int]) -> bool:
    """Say whether a build would make just the steps `numbers` its levels."""
    ends = len(counts) == len(schedule.steps) or not schedule.continues(len(numbers), counts[-1])
    return schedule.foretell(count, counts) == numbers and ends


def _coarsen(
    session: Session, request: PyramidRequest, subset: Subset | None = None
) -> list[Level]:
    if not request.makes_levels:
        return []
    job = session.job
    stages, pyramid = plan_stored_points(job, request, subset)
    session.check_disk(stages)
    job.executor.run(stages)
    return build_levels(job, request.schedule, pyramid, request.level0.meta.vertex_count)


def _coarsen_reached(
    session: Session,
    base: LevelReader,
    schedule: Schedule,
    reaches: Sequence[Reach],
    rules: Aggregation,
) -> StoreReader:
    """Make every step of the chunks in reach; step n is level n + 1 of the result."""
    within = np.any([reach.has_chunks(base.chunk_table) for reach in reaches], axis=0)
    every_step = replace(schedule, steps=schedule.steps[: len(reaches)], named=True)
    encoding = replace(base.encoding, compressor="lz4")
    target = Target(session.claim.target.child(_REACHED), base.root, encoding)
    _coarsen(session, PyramidRequest(base, target, every_step), Subset(within, rules))
    return StoreReader(target.backend, base.root)


@storable
@dataclass(frozen=True)
class _Spliced:
    """The chunks that a task wrote, and by how many vertices they outnumber the old ones."""

    chunks: list[Chunk]
    added: int
    left: Left


@dataclass(frozen=True)
class _Splice:
    """One level: the vertices of `fresh` within `reach`, and those of `old` outside it."""

    old: LevelReader
    fresh: LevelReader
    reach: Reach
    step: PointStep

    def run(self, job: Job, level: Level, below: np.ndarray) -> tuple[Level, Changes]:
        """Stage the `level`, which stands on the chunks `below` of level 0."""
        patch, coarse = Patch(job, self.old, self.step.level.target), self.step.level
        chunks = self._chunks_in_reach(below)
        stage, joins = self._plan(job, patch.writer, chunks)
        job.executor.run([stage, *joins])
        results = job.executor.results(stage)
        if self.old.meta.vertex_count + sum(each.added for each in results) != level.vertex_count:
            url = self.old.backend.url
            raise StoreError(
                f"{url}: level {level.index} does not agree with level 0. "
                f"Run `zvnumba coarsen {url}`, and then append again."
            )
        fresh = [tuple(chunk) for each in results for chunk in each.chunks]
        kept = groups.keys_of(self.old.chunk_table[~groups.among(self.old.chunk_table, chunks)])
        level = replace(level, chunk_count=len(fresh) + len(kept), deferred_presence=False)
        written = [*coarse.vertex_arrays, arrays.vertex_fragments()]
        return level, patch.finish(written, fresh, kept, level)

    def _chunks_in_reach(self, below: np.ndarray) -> np.ndarray:
        """Return the chunks that have vertices in the reached blocks, or had."""
        step = self.reach.step
        present = groups.group(np.vstack([self.old.chunk_table, self.fresh.chunk_table]))[0]
        if not step.nested:  # Its chunks are level 0's, and a vertex may move to another.
            return present[self.reach.has_chunks(present)]
        return present[groups.among(present, below[self.reach.has_chunks(below)] // step.growth)]

    def _plan(
        self, job: Job, writer: LevelWriter, chunks: np.ndarray
    ) -> tuple[Stage[tuple[list[Chunk], bool], _Spliced], list[Stage[object, object]]]:
        counts = np.zeros(len(chunks), np.int64)
        for level in (self.old, self.fresh):
            held = groups.among(chunks, level.chunk_table)
            counts[held] += level.counts(groups.keys_of(chunks[held]))
        row = 24 * chunks.shape[1] + sum(column.row_bytes for column in self.fresh.schema.columns)
        name, sharers, tasks = f"splice-{writer.index}", Sharers(), []
        for number, cut in enumerate(cut_chunks(writer, chunks, counts, _TASK_VERTICES)):
            own = counts[cut.chunks]
            memory = row * int(_WORKING_COPIES * own.max() + own.sum())
            work = groups.keys_of(chunks[cut.chunks]), cut.shared is not None
            tasks.append(Task(work, int(own.sum()), memory + 32 * self.reach.step.base.bin_count))
            sharers.add(cut.shared, [TaskId(name, number)])
        write = partial(self._write, job.exchange, writer)
        stage = Stage(name, f"Level {writer.index}", write, tasks)
        return stage, sharers.stages(job, f"join-{name}", writer, [stage])

    def _write(
        self, exchange: Exchange, writer: LevelWriter, call: Call[tuple[list[Chunk], bool]]
    ) -> _Spliced:
        chunks, shared = call.work
        portions: list[Portion] | None = [] if shared else None
        written, added = [], 0
        with writer.cells(portions) as out:
            for chunk in chunks:
                before, old = self._rows(self.old, chunk, inside=False)
                _, fresh = self._rows(self.fresh, chunk, inside=True)
                columns = [
                    np.concatenate(parts) for parts in zip(*filter(None, [old, fresh]), strict=True)
                ]
                count = len(columns[0])
                added += count - before
                if count:
                    bins = np.floor(columns[0].astype(np.float64) / self.reach.step.bin_shape)
                    order = order_rows(bins.astype(np.int64))
                    columns = [values.take(order, axis=0) for values in columns]
                    self.step.put(out, np.array([chunk]), np.array([0, count]), columns)
                    written.append(chunk)
        return _Spliced(written, added, leave(exchange, call.name, portions))

    def _rows(self, level: LevelReader, chunk: Chunk, inside: bool) -> tuple[int, list[np.ndarray]]:
        """Return a chunk's count of vertices, and the columns of those `inside` reach or not."""
        if chunk not in level.cells("vertices").occupied:
            return 0, []
        positions = level.positions(chunk)
        count, chosen = len(positions), self.reach.has_positions(positions) == inside
        columns = self.fresh.schema.columns
        if not chosen.any():
            return count, [positions[:0], *(np.empty((0, *c.shape), c.dtype) for c in columns)]
        values = [level.attribute(column.name, chunk, rows=count) for column in columns]
        return count, [rows[chosen] for rows in (positions, *values)]
