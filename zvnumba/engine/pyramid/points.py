"""The coarse levels of a point cloud, planned as a graph in which a chunk waits for its children.

Whether a step becomes a level is known only when all its chunks are. So the steps that are
expected to become levels are written ahead, in one graph. If one then turns out to merge too
little, it is taken back with those after it, and they are made again under their right numbers.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from zvnumba.engine.aggregate import groups, partials
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.plan.estimates import METANODE_SIZE
from zvnumba.engine.plan.plan import Stages
from zvnumba.engine.plan.steps import Schedule
from zvnumba.engine.pyramid import point_chunks
from zvnumba.engine.pyramid.level import CoarseLevel
from zvnumba.engine.pyramid.point_chunks import FirstStep, PointStep, Receivers, StepReport
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.sharing import Cut, Sharers, cut_chunks
from zvnumba.engine.runtime.target import Target
from zvnumba.format import arrays
from zvnumba.format.metadata import Level
from zvnumba.format.ragged import spans
from zvnumba.format.schema import Chunk, Schema
from zvnumba.store.backends import overlap
from zvnumba.tasks import Stage, Task, TaskId
from zvnumba.tasks.cutting import cut

_TASK_BYTES = 16 << 20

log = logging.getLogger("zvnumba")


@dataclass(frozen=True)
class Senders:
    """Who sends to which chunk: task `tasks[i]` of `stage` sends `loads[i]` to `chunks[i]`."""

    stage: Stage[Any, StepReport]
    tasks: np.ndarray
    chunks: np.ndarray
    loads: np.ndarray

    @classmethod
    def of(
        cls, stage: Stage[Any, StepReport], chunks: Sequence[Any], loads: Sequence[Any]
    ) -> "Senders":
        """`chunks` and `loads` have an entry for each task."""
        tasks = np.repeat(np.arange(len(chunks)), [len(own) for own in chunks])
        return cls(stage, tasks, np.concatenate(chunks), np.concatenate(loads))


@dataclass(frozen=True)
class _Attempt:
    """A step that `stage` writes as `level`."""

    level: CoarseLevel
    stage: Stage[Any, StepReport]


def _write_nodes(level: CoarseLevel, chunks: Sequence[Chunk], described: Level) -> None:
    written = (*level.vertex_arrays, arrays.vertex_fragments())
    level.writer.finish_arrays((array, chunks) for array in written)
    level.writer.finish(described)


class PointLevels:
    """The rule of `build_levels` for plain points, with levels numbered from `first`.

    Level 0 has `count` vertices of `stored` bytes each, and each step is `expected` to leave
    about so many.
    """

    def __init__(
        self,
        job: Job,
        target: Target,
        schedule: Schedule,
        schema: Schema,
        rules: Aggregation,
        count: int,
        expected: Sequence[float],
        stored: float,
        first: int = 1,
    ) -> None:
        self._job, self._target, self._schedule = job, target, schedule
        self._schema, self._rules, self._first = schema, rules, first
        self._count, self._expected = float(count), np.array(expected, np.float64)
        self._stored = METANODE_SIZE * stored
        self._level0: Stage[Any, StepReport] | None = None
        self._attempts: dict[int, _Attempt] = {}
        self._tried: set[int] = set()
        self._unfinished: list[Callable[[], None]] = []

    def first_step(self, whole_chunks: bool = True) -> FirstStep:
        """Return what the pass over level 0 gives its partials to."""
        step = self._schedule.steps[0]
        inline = whole_chunks and step.nested and max(step.growth) == 1
        return FirstStep(self._step(0, self._first), self._following(0, self._first), inline)

    def plan(self, level0: Senders, inline: bool) -> Stages:
        """Return the stages that can share a graph with the pass over level 0.

        `level0` has the chunks of that pass, with loads that follow their occupied bins.
        """
        self._level0 = level0.stage
        if inline:
            self._attempts[0] = _Attempt(self._step(0, self._first).level, level0.stage)
            return self._plan_ahead(0, self._first, level0, self._count)
        if not self._schedule.steps[0].nested:
            return []
        senders = self._to_parents(level0, np.array(self._schedule.steps[0].base.bins), 0)
        return self._plan_from(0, self._first, senders, self._count)

    def can_shrink(self, number: int, made: int, count: int) -> bool:
        return True

    def merge(self, number: int, index: int) -> int:
        if number not in self._attempts:
            source = self._attempts[number - 1].stage if number else self._level0
            assert source is not None, "the pass over level 0 has been planned"
            senders = self._as_sent(source)
            if not self._schedule.steps[number].nested:
                senders = self._as_sent(self._assign_stage(number, index, senders))
            self._job.executor.run(self._plan_from(number, index, senders, self._count))
        count = sum(int(report.counts.sum()) for report in self._reports(number))
        self._expected[number:] *= count / self._expected[number]
        return count

    def keep(self, number: int, parent: int) -> Level:
        level, reports = self._attempts[number].level, self._reports(number)
        chunks = [tuple(chunk) for report in reports for chunk in report.chunks.tolist()]
        count = sum(int(report.counts.sum()) for report in reports)
        described = replace(level.describe(parent, count, len(chunks)), fragments_tile=True)
        self._unfinished.append(partial(_write_nodes, level, chunks, described))
        self._count = count
        return described

    def finish(self) -> None:
        overlap.gather(self._target.backend, lambda write: write(), self._unfinished)

    def discard(self, number: int) -> None:
        """Take back step `number`, if it was written, and the steps written ahead of it."""
        for later in sorted(step for step in self._attempts if step >= number):
            attempt = self._attempts[later] if later == number else self._attempts.pop(later)
            log.info("Taking back step %d, written as level %d", later, attempt.level.index)
            delete = partial(self._target.backend.delete, str(attempt.level.index))
            self._job.executor.once(f"discard-{attempt.stage.name}", delete)

    def _step(self, number: int, index: int) -> PointStep:
        schedule = self._schedule
        level = CoarseLevel(
            self._target, schedule.steps[number], index, self._schema.dtype, self._rules
        )
        return PointStep(level, schedule.carry(number), schedule.root_bins)

    def _following(self, number: int, index: int) -> PointStep | None:
        last = number + 1 == len(self._schedule.steps)
        return None if last else self._step(number + 1, index + 1)

    def _reports(self, number: int) -> list[StepReport]:
        return self._job.executor.results(self._attempts[number].stage)

    def _plan_from(self, number: int, index: int, senders: Senders, below: float) -> Stages:
        """Return the stage of step `number` above `below` vertices, and those to write ahead."""
        step = self._step(number, index)
        chunks, order, starts = groups.group(senders.chunks)
        loads = np.add.reduceat(senders.loads[order], starts[:-1])
        cuts = cut_chunks(step.level.writer, chunks, loads, _TASK_BYTES)
        name = f"step-{number}-as-{index}" if number in self._tried else f"step-{number}"
        merge = partial(
            point_chunks.merge_chunks, self._job.exchange, step, self._following(number, index)
        )
        stage = Stage(
            name,
            f"Level {index}",
            merge,
            _receiving_tasks(senders, cuts),
            store_bytes=int(self._expected[number] * self._stored),
            scratch_bytes=int(loads.sum()),
            upstream_memory=point_chunks.received_memory,
        )
        self._attempts[number] = _Attempt(step.level, stage)
        self._tried.add(number)
        sharers = Sharers()
        for task, own in zip(stage.ids, cuts, strict=True):
            sharers.add(own.shared, [task])
        joins = sharers.stages(self._job, f"join-{name}", step.level.writer, [stage])
        written = Senders.of(
            stage, [chunks[c.chunks] for c in cuts], [loads[c.chunks] for c in cuts]
        )
        return [stage, *joins, *self._plan_ahead(number, index, written, below)]

    def _plan_ahead(self, number: int, index: int, written: Senders, below: float) -> Stages:
        """Return the stages after step `number`, while they are likely and their chunks known."""
        schedule, left = self._schedule, self._expected[number]
        made = index - self._first + 1
        if number + 1 == len(schedule.steps):
            return []
        if not (schedule.keeps(left, below) and schedule.continues(made, left)):
            return []
        step, following = schedule.steps[number], schedule.steps[number + 1]
        if not (step.nested and following.nested) or (following.span % step.span).any():
            return []
        senders = self._to_parents(written, step.span, number + 1)
        return self._plan_from(number + 1, index + 1, senders, left)

    def _to_parents(self, children: Senders, span: np.ndarray, number: int) -> Senders:
        """Return what chunks of `span` base bins are expected to send to step `number`."""
        level = self._step(number, self._first).level
        parents = level.within_bounds(children.chunks // (level.step.span // span))
        total = self._expected[number] * partials.row_bytes(self._rules, self._schema.ndim)
        loads = np.ceil(children.loads * (total / max(children.loads.sum(), 1))).astype(np.int64)
        return replace(children, chunks=parents, loads=loads)

    def _as_sent(self, stage: Stage[Any, StepReport]) -> Senders:
        """Return what the tasks of `stage` did send."""
        sent = [report.sent for report in self._job.executor.results(stage)]
        keys = [each.keys.reshape(-1, self._schema.ndim) for each in sent]
        return Senders.of(stage, keys, [each.sizes for each in sent])

    def _assign_stage(self, number: int, index: int, senders: Senders) -> Stage[Any, StepReport]:
        _, order, starts = groups.group(senders.chunks)
        loads = np.add.reduceat(senders.loads[order], starts[:-1])
        tasks = _receiving_tasks(
            senders, [Cut(np.array(run), None) for run in cut(loads, _TASK_BYTES)]
        )
        assign = partial(point_chunks.assign_bins, self._job.exchange, self._step(number, index))
        return Stage(f"assign-{number}", f"Level {index}", assign, tasks)


def _receiving_tasks(senders: Senders, cuts: Sequence[Cut]) -> list[Task[Receivers]]:
    """Return a task for each cut of the ascending chunks that are sent to."""
    chunks, order, starts = groups.group(senders.chunks)
    loads, counts, tasks = np.add.reduceat(senders.loads[order], starts[:-1]), np.diff(starts), []
    for each in cuts:
        own = np.sort(each.chunks)
        sending = senders.tasks[order[spans(starts[own], counts[own])]]
        needs = tuple(TaskId(senders.stage.name, task) for task in np.unique(sending).tolist())
        work = Receivers(chunks[own], each.shared is not None)
        tasks.append(Task(work, memory=point_chunks.merge_memory(loads[own]), needs=needs))
    return tasks
