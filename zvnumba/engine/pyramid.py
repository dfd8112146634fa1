"""Build the coarse levels of a point cloud from one pass over level 0.

Each level-0 chunk is reduced to partials per base bin. A step joins the partials sent to its
chunks, writes their metanodes, and sends them on, coarser, to the next step. The order of every
sum is fixed by the grid, never by the tasks.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from zvkernels.binning import grid_coordinates
from zvkernels.sorting import counting_sort
from zvnumba.engine import metanodes, partials, tables
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.job import Job
from zvnumba.engine.partials import Rule
from zvnumba.engine.records import bin_numbers
from zvnumba.engine.steps import Ratio, Schedule
from zvnumba.engine.tables import Key, Table
from zvnumba.engine.target import Target, put_ranges, written
from zvnumba.format import arrays
from zvnumba.format.arrays import CellArray
from zvnumba.format.metadata import Level
from zvnumba.format.schema import Chunk, Schema

Reducer = Callable[[Any], Generator[tuple[Chunk, Table], None, None]]
"""Yields the partials, per base bin, of each level-0 chunk of a task."""

_TASK_BYTES = 16 << 20
_WORKING_COPIES = 6


@dataclass(frozen=True)
class Pyramid:
    """The coarse levels to make, numbered from `first`."""

    target: Target
    schedule: Schedule
    schema: Schema
    rules: tuple[Rule, ...]
    first: int = 1

    @cached_property
    def arrays(self) -> list[CellArray]:
        """The positions and attributes of every coarse level."""
        columns = [*(rule.result for rule in self.rules), metanodes.COUNT_COLUMN]
        return [arrays.vertices(self.schema.dtype), *map(arrays.vertex_attribute, columns)]

    def first_pass(
        self, exchange: Exchange, reducer: Reducer, *, whole: bool = True
    ) -> "FirstPass":
        """Return the task of the pass over level 0. `whole` says that no chunk comes in parts."""
        stage = _Stage(self, 0, self.first)
        inline = whole and stage.step.nested and max(stage.step.growth) == 1
        return FirstPass(stage, exchange, reducer, inline)

    def finish(
        self, job: Job, first_pass: "FirstPass", sent: list[Table], count: int
    ) -> list[Level]:
        """Run the steps, given the first pass's results and the vertices of level 0."""
        levels: list[Level] = []
        for number in range(len(self.schedule.steps)):
            if not self.schedule.continues(len(levels), count):
                break
            stage = _Stage(self, number, self.first + len(levels))
            if number or not first_pass.inline:
                sent = stage.run(job, sent)
            chunks, counts = written(sent)
            if self.schedule.keeps(int(counts.sum()), count):
                count = int(counts.sum())
                levels.append(stage.finish(chunks, count, levels[-1].index if levels else 0))
            else:
                job.once(f"skip-{number}", partial(self.target.backend.delete, str(stage.index)))
        return levels


class _Stage:
    """Step `number` of the schedule, written as level `index`."""

    def __init__(self, pyramid: Pyramid, number: int, index: int) -> None:
        self.pyramid, self.number, self.index = pyramid, number, index
        self.step, self.carry = pyramid.schedule.steps[number], pyramid.schedule.carry(number)
        self.writer = pyramid.target.writer(index, self.step.chunk_shape)
        self._corners = grid_coordinates(
            np.array(pyramid.target.root.bounds, np.float64), np.array(self.step.chunk_shape)
        )

    def following(self) -> "_Stage | None":
        """Return the next step, for the sake of sending to it."""
        last = self.number + 1 == len(self.pyramid.schedule.steps)
        return None if last else _Stage(self.pyramid, self.number + 1, self.index + 1)

    def send(self, table: Table, ratio: Ratio) -> list[tuple[Key, Table]]:
        """Deal out partials, now per bin of `ratio`, to the tasks of this step."""
        table = _coarsen(table, ratio, self.carry)
        bins, step = self._bins(table), self.step
        if step.nested:
            return partials.split(table, np.clip(bins // (step.span // step.ratio), *self._corners))
        return partials.split(table, bins // np.maximum(step.span // step.ratio, 1))

    def run(self, job: Job, sent: list[Table]) -> list[Table]:
        name, label = f"step-{self.number}", f"Level {self.index}"
        if not self.step.nested:
            routes = job.exchange.route(sent)
            items = [(f"{name}-seat/{n}", route) for n, route in enumerate(routes.values())]
            seat = partial(self._seat, job.exchange)
            sent = job.phase(f"{name}-seat", label, seat, items, task_bytes=_need(routes))
        routes = job.exchange.route(sent)
        chunks, loads = list(routes), [route.nbytes for route in routes.values()]
        tasks = self.pyramid.target.tasks(self.writer, chunks, loads, _TASK_BYTES)
        return job.phase(
            name,
            label,
            partial(self._fold_chunks, job.exchange),
            [
                (f"{name}/{n}", [(chunks[c], routes[chunks[c]]) for c in t])
                for n, t in enumerate(tasks)
            ],
            task_bytes=_need(routes) + 2 * max(sum(loads[c] for c in task) for task in tasks),
        )

    def fold(
        self, out: Any, chunk: Chunk, table: Table, following: "_Stage | None"
    ) -> tuple[int, list[tuple[Key, Table]]]:
        """Write a chunk from its partials; return its vertex count and what to send on."""
        nodes = _coarsen(table, self.carry, self.step.ratio)
        self._write(out, chunk, nodes)
        if following is None:
            return len(nodes["key"]), []
        if np.remainder(following.carry, self.step.ratio).any():
            return len(nodes["key"]), following.send(table, self.carry)
        return len(nodes["key"]), following.send(nodes, self.step.ratio)

    def finish(self, chunks: Sequence[Chunk], count: int, parent: int) -> Level:
        """Write the level's metadata."""
        rules = self.pyramid.rules
        for array in (*self.pyramid.arrays, arrays.vertex_fragments()):
            self.writer.finish_array(array, chunks)
        level = replace(
            metanodes.level(self.step, self.index, parent, rules, count, len(chunks)),
            fragments_tile=True,
        )
        self.writer.finish(level)
        return level

    def _bins(self, table: Table) -> np.ndarray:
        """Return the bins of this step in which partials per bin of `carry` lie."""
        keys, ratio = table["key"], self.step.ratio
        return keys if self.carry == ratio else keys * self.carry // ratio

    def _receive(self, exchange: Exchange, route: Route) -> Table:
        parts = exchange.receive(route)
        table = tables.concatenate(parts)
        return table if len(parts) == 1 else partials.merge(table, table["key"])

    def _fold_chunks(
        self, exchange: Exchange, task: tuple[str, list[tuple[Chunk, Route]]]
    ) -> Table:
        name, routes = task
        received = ((chunk, self._receive(exchange, route)) for chunk, route in routes)
        return _fold_all(self, exchange, name, received)

    def _seat(self, exchange: Exchange, task: tuple[str, Route]) -> Table:
        """Where bins cross chunk borders, send each bin on to the chunk of its centroid."""
        table = self._receive(exchange, task[1])
        bins = self._bins(table)
        positions = self._place(partials.merge(table, bins)).astype(np.float64)
        seats = np.clip(
            grid_coordinates(positions, np.array(self.step.chunk_shape)), *self._corners
        )
        _, order, starts = tables.group(bins)
        chunks = np.empty_like(bins)
        chunks[order] = np.repeat(seats, np.diff(starts), axis=0)
        return exchange.send(task[0], partials.split(table, chunks))

    def _place(self, nodes: Table, chunk: Chunk | None = None) -> np.ndarray:
        bounds = self.pyramid.target.root.bounds
        return metanodes.place(nodes, self.step, self.pyramid.schema.dtype, bounds, chunk)

    def _write(self, out: Any, chunk: Chunk, nodes: Table) -> None:
        positions = self._place(nodes, chunk)
        columns = metanodes.columns(self.pyramid.rules, nodes).values()
        cells = dict(zip(self.pyramid.arrays, (positions, *columns), strict=True))
        starts = np.array([0, len(positions)])
        if self.pyramid.schedule.root_bins:
            numbers = bin_numbers(positions, self.step.base, chunk)
            assert numbers is not None, "metanodes were placed in their chunk"
            starts = np.empty(self.step.base.bin_count + 1, np.int64)
            order = np.empty(len(positions), np.int64)
            counting_sort(numbers, starts, order)
            cells = {array: values.take(order, axis=0) for array, values in cells.items()}
        for array, values in cells.items():
            out.put(array, chunk, values)
        put_ranges(out, chunk, starts)


@dataclass(frozen=True)
class FirstPass:
    """Reduces a task's level-0 chunks. If the first step has the same chunks, it is done here."""

    stage: _Stage
    exchange: Exchange
    reducer: Reducer
    inline: bool

    def __call__(self, task: tuple[str, Any]) -> Table:
        name, stage = task[0], self.stage
        base = (1,) * len(stage.carry)
        with closing(self.reducer(task[1])) as reduced:
            if self.inline:
                carried = ((chunk, _coarsen(table, base, stage.carry)) for chunk, table in reduced)
                return _fold_all(stage, self.exchange, name, carried)
            items = [item for _, table in reduced for item in stage.send(table, base)]
        return self.exchange.send(name, items)


def _fold_all(
    stage: _Stage, exchange: Exchange, name: str, work: Iterator[tuple[Chunk, Table]]
) -> Table:
    following, chunks, counts, items = stage.following(), [], [], []
    with stage.writer.cells() as out:
        for chunk, table in work:
            count, onward = stage.fold(out, chunk, table, following)
            chunks.append(chunk)
            counts.append(count)
            items += onward
    return {"chunks": np.array(chunks), "counts": np.array(counts), **exchange.send(name, items)}


def _coarsen(table: Table, ratio: Ratio, coarser: Ratio) -> Table:
    if ratio == coarser:
        return table
    return partials.merge(table, table["key"] // np.floor_divide(coarser, ratio))


def _need(routes: dict[Key, Route]) -> int:
    return _WORKING_COPIES * max(route.nbytes for route in routes.values())
