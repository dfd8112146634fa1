"""Plan the tasks that write level 0 of a point cloud: bundles of light chunks, pieces of heavy."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Any

from zvnumba.engine.aggregate.bins import RUN_ROWS
from zvnumba.engine.level0.heavy import GRAIN_ROWS, HeavyChunks, Part
from zvnumba.engine.level0.points import Bundle, WritePoints
from zvnumba.engine.level0.scatter import parts_of, rows_along
from zvnumba.engine.plan import estimates
from zvnumba.engine.plan.costs import MOST_WHOLE_ROWS
from zvnumba.engine.plan.layout import Layout
from zvnumba.engine.pyramid.point_chunks import FirstStep, Share, StepReport, bundles_of
from zvnumba.engine.pyramid.points import Senders
from zvnumba.engine.runtime.exchange import Route
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.sharing import Sharers, cut_chunks, freeing
from zvnumba.format.metadata import chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Stage, Task, TaskId

_BIN_LOAD = 4
"""Reducing an occupied bin is about as much work as writing this many points."""


@dataclass(frozen=True)
class PointStages:
    """All `stages`, the `senders` to the pyramid, and the route that each task gathers."""

    stages: list[Stage[Any, Any]]
    senders: Senders
    routes: list[tuple[TaskId, Route]]


def plan_level0(
    job: Job, layout: Layout, writer: LevelWriter, first_step: FirstStep | None
) -> PointStages:
    """Return the stages that write level 0, or refuse a chunk that the format cannot hold."""
    occupied, records, grid = layout.occupied, layout.survey.records, layout.grid
    counts, expected = occupied.counts, layout.survey.expected
    fullest = int(counts.argmax())
    name = f"Chunk {chunk_key(occupied.chunks[fullest].tolist())}"
    expected.check_cell(name, int(counts[fullest]), layout.stacked)
    bins = estimates.bins_by_chunk(counts, counts.sum() / layout.density, grid.bin_count)
    # A resumed job keeps its tasks, whatever its memory and workers.
    whole, piece = job.executor.once("pieces", lambda: _most_rows(job, layout))
    rules = first_step.level.rules if first_step else None
    heavy = _Heavy(
        layout, HeavyChunks(records, grid, writer, job.exchange, rules, layout.cached), piece
    )
    cuts = cut_chunks(
        writer, occupied.chunks, counts + _BIN_LOAD * bins, estimates.TASK_POINTS, counts > whole
    )
    sharers, routes = Sharers(), []
    tasks: list[Task[Share[Bundle]]] = []
    for cut in cuts:
        own, task = cut.chunks, TaskId("write", len(tasks))
        shared = cut.shared is not None
        sharers.add(cut.shared, [task])
        if counts[own[0]] > whole:
            division, pieces = heavy.add(int(own[0]), int(bins[own[0]]))
            sharers.add(cut.shared, [division, *pieces])
            memory = expected.points_bytes(0, int(bins[own[0]]), grid.bin_count)
            tasks.append(Task(Share[Bundle]([], shared), 0, memory, pieces if first_step else ()))
            continue
        parts = bundles_of(own, counts[own], min(whole, estimates.BUNDLE_POINTS))
        bundles = [Bundle(occupied.chunks[p], counts[p], occupied.route(p)) for p in parts]
        memory = max(
            expected.points_bytes(int(counts[p].sum()), int(bins[p].sum()), grid.bin_count)
            for p in parts
        )
        memory += expected.kept_bytes(int(counts[own].sum()), int(bins[own].sum()), writer.encoding)
        tasks.append(Task(Share(bundles, shared), int(counts[own].sum()), memory))
        routes += [(task, bundle.route) for bundle in bundles]
    function = WritePoints(records, grid, occupied.patch, writer, job.exchange, first_step)
    stored = int(expected.stored * counts.sum())
    write: Stage[Any, StepReport] = Stage(
        "write", "Writing", function, tasks, stored, remedy=estimates.SMALLER_CHUNKS
    )
    stages = [*heavy.stages(job), write]
    senders = Senders.of(
        write, [occupied.chunks[cut.chunks] for cut in cuts], [bins[cut.chunks] for cut in cuts]
    )
    stages += sharers.stages(job, "join", writer, stages)
    return PointStages(stages, senders, routes + heavy.routes)


def _most_rows(job: Job, layout: Layout) -> tuple[int, int]:
    """Return the most rows of a chunk that one task writes, and those of a heavy chunk's piece."""
    expected, sizes = layout.survey.expected, range(2 * RUN_ROWS, MOST_WHOLE_ROWS, RUN_ROWS)
    needs = [expected.chunk_bytes(rows, layout.grid.bin_count, layout.density) for rows in sizes]

    def within(room: int) -> int:
        # A task also keeps what it has compressed, and a piece may be a little over its size.
        return sizes[max(bisect_right(needs, room * 2 // 3) - 1, 0)]

    room = job.budget.data
    shared = within(room if job.executor.on_cluster else room // job.executor.runner.workers)
    whole = max(shared, min(within(room), estimates.TASK_POINTS))
    return whole, min(shared, estimates.TASK_POINTS)


class _Heavy:
    """Collects the tasks of heavy chunks, whose pieces have about `rows` rows."""

    def __init__(self, layout: Layout, tasks: HeavyChunks, rows: int) -> None:
        self._layout, self._functions, self._rows = layout, tasks, rows
        self._sorts: list[Task[Part]] = []
        self._divisions: list[Task[tuple[Chunk, int]]] = []
        self._pieces: list[Task[tuple[Chunk, int]]] = []
        self._spent: list[tuple[list[str], tuple[TaskId, ...]]] = []
        self._counts: list[int] = []

    @property
    def routes(self) -> list[tuple[TaskId, Route]]:
        return [(TaskId("sort", n), task.work.route) for n, task in enumerate(self._sorts)]

    def add(self, number: int, bins: int) -> tuple[TaskId, tuple[TaskId, ...]]:
        """Plan the chunk `number` of `bins` occupied bins; return its division and its pieces."""
        occupied, expected = self._layout.occupied, self._layout.survey.expected
        chunk, count = tuple(occupied.chunks[number].tolist()), int(occupied.counts[number])
        route, bin_count = occupied.route([number]), self._layout.grid.bin_count
        sorts = []
        for part in parts_of(route, self._rows):
            rows = int(rows_along(part).sum())
            sorts.append(TaskId("sort", len(self._sorts)))
            memory = rows * (2 * expected.records.size + 16) + 24 * bin_count
            self._sorts.append(Task(Part(chunk, part), rows, memory))
        division, total = TaskId("divide", len(self._divisions)), -(-count // self._rows)
        self._divisions.append(Task((chunk, total), memory=64 * bin_count, needs=tuple(sorts)))
        rows = count // total + RUN_ROWS
        memory = expected.points_bytes(rows, 2 * bins // total, bin_count) + 24 * rows
        memory += (
            int(2 * rows * expected.stored) + 2 * len(sorts) * GRAIN_ROWS * expected.records.size
        )
        pieces = tuple(TaskId("piece", len(self._pieces) + piece) for piece in range(total))
        self._pieces += [
            Task((chunk, piece), count // total, memory, (division, *sorts))
            for piece in range(total)
        ]
        self._spent.append((list(map(str, sorts)), pieces))
        self._counts.append(count)
        return division, pieces

    def stages(self, job: Job) -> list[Stage[Any, Any]]:
        if not self._counts:
            return []
        functions, expected = self._functions, self._layout.survey.expected
        free = freeing(job, "free-sort", self._spent)
        rows = sum(sorted(self._counts)[-job.executor.runner.workers :] if free else self._counts)
        sorted_bytes, compressed = rows * expected.records.size, int(rows * expected.stored)
        return [
            Stage("sort", "Sorting heavy chunks", functions.sort, self._sorts, 0, sorted_bytes),
            Stage("divide", "", functions.divide, self._divisions),
            Stage("piece", "Writing heavy chunks", functions.write, self._pieces, 0, compressed),
            *free,
        ]
