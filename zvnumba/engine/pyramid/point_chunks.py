"""The tasks that make the chunks of a point cloud's coarse levels.

A step joins the partials sent to each of its chunks, writes their metanodes, and sends them on,
coarser, to the next step. The order of every sum is fixed by the grid, never by the tasks.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from zvkernels.sorting import counting_sort
from zvnumba.engine.aggregate import groups
from zvnumba.engine.aggregate.groups import Key
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.level0.records import bin_numbers
from zvnumba.engine.plan.steps import Ratio
from zvnumba.engine.pyramid.level import CoarseLevel
from zvnumba.engine.runtime.exchange import NOTHING, Exchange, Route, Sent, routes_of
from zvnumba.engine.runtime.target import put_ranges
from zvnumba.format.schema import Chunk
from zvnumba.scratch import storable
from zvnumba.store.write.cell_writer import CellBatch
from zvnumba.tasks import Call

_WORKING_COPIES = 6


@storable
@dataclass(frozen=True)
class StepReport:
    """The chunks that a task wrote, their counts of vertices, and what it sent to the next step."""

    chunks: np.ndarray
    counts: np.ndarray
    sent: Sent


NO_REPORT = StepReport(np.empty((0, 0), np.int64), np.empty(0, np.int64), NOTHING)


@dataclass(frozen=True)
class PointStep:
    """A level as its tasks see it. The partials sent to it have a row per bin of `carry`."""

    level: CoarseLevel
    carry: Ratio
    root_bins: bool
    """Whether its chunks list level 0's bins as their fragments."""

    def address(self, partials: Partials, ratio: Ratio) -> list[tuple[Key, Partials]]:
        """Share out `partials`, now per bin of `ratio`, among the chunks of this step.

        Where bins cross chunk borders, they go to groups of whole bins instead.
        """
        partials, step = _coarsen(partials, ratio, self.carry), self.level.step
        places = self._bins(partials) // np.maximum(step.span // step.ratio, 1)
        return partials.split(self.level.within_bounds(places) if step.nested else places)

    def assign(self, partials: Partials) -> list[tuple[Key, Partials]]:
        """Share out the partials of whole bins among the chunks of the bins' centroids."""
        bins = self._bins(partials)
        chunks = self.level.within_bounds(self.level.chunks_of_centroids(partials.merge(bins)))
        return partials.split(chunks.take(groups.numbers(bins), axis=0))

    def write(self, out: CellBatch, chunk: Chunk, partials: Partials) -> Partials:
        """Put a chunk; return its partials with a row per metanode."""
        level, base = self.level, self.level.step.base
        nodes = _coarsen(partials, self.carry, level.step.ratio)
        columns, starts = level.vertices(nodes, np.array(chunk)), np.array([0, len(nodes)])
        if self.root_bins:
            numbers = bin_numbers(columns[0], base, chunk)
            assert numbers is not None, "metanodes were placed in their chunk"
            starts, order = np.empty(base.bin_count + 1, np.int64), np.empty(len(nodes), np.int64)
            counting_sort(numbers, starts, order)
            columns = [values.take(order, axis=0) for values in columns]
        for array, values in zip(level.vertex_arrays, columns, strict=True):
            out.put(array, chunk, values)
        put_ranges(out, chunk, starts)
        return nodes

    def _bins(self, partials: Partials) -> np.ndarray:
        """Return the bins of this step in which partials per bin of `carry` lie."""
        ratio = self.level.step.ratio
        return partials.keys if self.carry == ratio else partials.keys * self.carry // ratio


class StepOutput:
    """What one task writes of `step`, if anything, and what it sends to the `following` one."""

    def __init__(
        self, out: CellBatch, step: PointStep | None, following: PointStep | None, ratio: Ratio
    ) -> None:
        """The partials that will be added have a row per bin of `ratio`."""
        self._out, self._step, self._following, self._ratio = out, step, following, ratio
        self._chunks: list[Chunk] = []
        self._counts: list[int] = []
        self._onward: list[tuple[Key, Partials]] = []

    def add(self, chunk: Chunk, partials: Partials) -> None:
        step, following, ratio = self._step, self._following, self._ratio
        if step is not None:
            partials, ratio = _coarsen(partials, ratio, step.carry), step.carry
            nodes = step.write(self._out, chunk, partials)
            self._chunks.append(chunk)
            self._counts.append(len(nodes))
            if following and not np.remainder(following.carry, step.level.step.ratio).any():
                partials, ratio = nodes, step.level.step.ratio
        if following is not None:
            self._onward += following.address(partials, ratio)

    def send(self, exchange: Exchange, name: str) -> StepReport:
        sent = exchange.send(name, self._onward)
        return StepReport(np.array(self._chunks, np.int64), np.array(self._counts, np.int64), sent)


@dataclass(frozen=True)
class FirstStep:
    """Takes the partials of level 0's base bins.

    If the first step has level 0's chunks, it is written at once; else the partials are sent to it.
    """

    step: PointStep
    following: PointStep | None
    inline: bool

    @property
    def level(self) -> CoarseLevel:
        return self.step.level

    @contextmanager
    def collect(self) -> Iterator[StepOutput]:
        base = (1,) * len(self.step.carry)
        with self.level.writer.cells() as out:
            if self.inline:
                yield StepOutput(out, self.step, self.following, base)
            else:
                yield StepOutput(out, None, self.step, base)


def merge_chunks(
    exchange: Exchange, step: PointStep, following: PointStep | None, call: Call[list[Key]]
) -> StepReport:
    """The task that writes some chunks of `step` from what their children sent."""
    with step.level.writer.cells() as out:
        output = StepOutput(out, step, following, step.carry)
        for chunk, route in zip(call.work, _routes(call), strict=True):
            output.add(chunk, _receive(exchange, route))
    return output.send(exchange, call.name)


def assign_bins(exchange: Exchange, step: PointStep, call: Call[list[Key]]) -> StepReport:
    """The task that, where bins cross chunk borders, sends each bin on to its chunk."""
    items = [item for route in _routes(call) for item in step.assign(_receive(exchange, route))]
    return StepReport(NO_REPORT.chunks, NO_REPORT.counts, exchange.send(call.name, items))


def merge_memory(loads: Sequence[int] | np.ndarray) -> int:
    """Return the memory of a task whose chunks receive these `loads` of partials, in bytes."""
    return int(_WORKING_COPIES * np.max(loads) + 2 * np.sum(loads))


def received_memory(call: Call[list[Key]]) -> int:
    return merge_memory([route.nbytes for route in _routes(call)])


def _routes(call: Call[list[Key]]) -> list[Route]:
    routes = routes_of(report.sent for report in call.upstream)
    return [routes[key] for key in call.work]


def _receive(exchange: Exchange, route: Route) -> Partials:
    partials: Partials = exchange.receive_joined(route)
    return partials if len(route.files) == 1 else partials.merge(partials.keys)


def _coarsen(partials: Partials, ratio: Ratio, coarser: Ratio) -> Partials:
    if ratio == coarser:
        return partials
    return partials.merge(partials.keys // np.floor_divide(coarser, ratio))
