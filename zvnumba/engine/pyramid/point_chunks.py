"""The tasks that make the chunks of a point cloud's coarse levels.

A step joins the partials sent to each of its chunks, writes their metanodes, and sends them on,
coarser, to the next step. Partials are keyed by a chunk and then a bin, so that many chunks go
through the kernels together. The order of every sum is fixed by the grid, never by the tasks.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from zvkernels.sorting import order_rows, run_starts
from zvnumba.engine.aggregate import groups
from zvnumba.engine.aggregate.bins import sort_by_bin
from zvnumba.engine.aggregate.groups import Key, keys_of
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.level0.records import bin_numbers
from zvnumba.engine.plan.steps import Ratio
from zvnumba.engine.pyramid.level import CoarseLevel
from zvnumba.engine.runtime.exchange import NOTHING, Exchange, Route, Sent, pieces_of, routes_of
from zvnumba.engine.runtime.sharing import NONE_LEFT, Left, leave
from zvnumba.format import arrays, fragments
from zvnumba.format.ragged import offsets_of, plain
from zvnumba.scratch import concatenate, storable
from zvnumba.store.write.cell_writer import CellBatch
from zvnumba.store.write.shared_files import Portion
from zvnumba.tasks import Call

T = TypeVar("T")

_WORKING_COPIES = 6
_BUNDLE_BYTES = 2 << 20


@dataclass(frozen=True)
class Share(Generic[T]):
    """A task's chunks, in `bundles`, and whether it shares their files with other tasks."""

    bundles: list[T]
    shared: bool


def bundles_of(numbers: np.ndarray, loads: np.ndarray, load: int) -> list[np.ndarray]:
    """Return ascending bundles of `numbers`: light ones of about `load` together, others alone."""
    alone = loads > load // 2
    filled = offsets_of(np.where(alone, 0, loads))[:-1] // load
    borders = np.flatnonzero((np.diff(filled) != 0) | alone[1:] | alone[:-1]) + 1
    return [np.sort(bundle) for bundle in np.split(numbers, borders)]


@storable
@dataclass(frozen=True)
class StepReport:
    """The chunks that a task wrote, their counts of vertices, and what it sent to the next step."""

    chunks: np.ndarray
    counts: np.ndarray
    sent: Sent
    left: Left

    def leaving(self, left: Left) -> "StepReport":
        return replace(self, left=left)


NO_REPORT = StepReport(np.empty((0, 0), np.int64), np.empty(0, np.int64), NOTHING, NONE_LEFT)


@storable
@dataclass(frozen=True)
class PieceReport:
    """What a piece of a heavy chunk reduced, and what it compressed."""

    runs: Sent
    left: Left


def send_piece(
    exchange: Exchange, name: str, runs: Partials | None, portions: Sequence[Portion] = ()
) -> PieceReport:
    sent = NOTHING if runs is None else exchange.send(name, [((0,), runs)])
    return PieceReport(sent, leave(exchange, name, portions))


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

    def write(self, out: CellBatch, nodes: Partials) -> tuple[np.ndarray, np.ndarray]:
        """Put the chunks of `nodes`, a row per metanode; return them and their counts."""
        homes = plain(nodes.keys[:, : len(self.carry)])
        offsets = run_starts(homes)
        chunks = homes[offsets[:-1]]
        self.put(out, chunks, offsets, self.level.vertices(nodes, homes))
        return chunks, np.diff(offsets)

    def put(
        self, out: CellBatch, chunks: np.ndarray, offsets: np.ndarray, columns: list[np.ndarray]
    ) -> None:
        """Put vertices that ascend by bin; chunk c has the rows `offsets[c]:offsets[c + 1]`."""
        level, base, keys = self.level, self.level.step.base, keys_of(chunks)
        if self.root_bins:
            numbers, stray = bin_numbers(columns[0], base, chunks, offsets)
            assert stray is None, "metanodes were placed in their chunk"
            order, bins = sort_by_bin(numbers, base, chunks, offsets)
            columns = [values.take(order, axis=0) for values in columns]
            bins.put_indexes(out)
        else:
            indexes = fragments.encode_single_ranges(np.diff(offsets))
            out.put_many(arrays.vertex_fragments(), keys, indexes, np.arange(len(keys) + 1))
        for array, values in zip(level.vertex_arrays, columns, strict=True):
            out.put_many(array, keys, values, offsets)

    def _bins(self, partials: Partials) -> np.ndarray:
        """Return the bins of this step in which partials per bin of `carry` lie."""
        ratio, bins = self.level.step.ratio, partials.keys[:, len(self.carry) :]
        return bins if self.carry == ratio else bins * self.carry // ratio


class StepOutput:
    """What one task writes of `step`, if anything, and what it sends to the `following` one."""

    def __init__(
        self, out: CellBatch, step: PointStep | None, following: PointStep | None, ratio: Ratio
    ) -> None:
        """The partials that will be added have a row per bin of `ratio`."""
        self._out, self._step, self._following, self._ratio = out, step, following, ratio
        self._written: list[tuple[np.ndarray, np.ndarray]] = []
        self._onward: list[tuple[Key, Partials]] = []

    def add(self, partials: Partials) -> None:
        """Take all the partials of some chunks, ascending by key."""
        step, following, ratio = self._step, self._following, self._ratio
        if step is not None:
            partials, ratio = _coarsen(partials, ratio, step.carry), step.carry
            nodes = _coarsen(partials, ratio, step.level.step.ratio)
            self._written.append(step.write(self._out, nodes))
            if following and not np.remainder(following.carry, step.level.step.ratio).any():
                partials, ratio = nodes, step.level.step.ratio
        if following is not None:
            self._onward += following.address(partials, ratio)

    def add_pieces(self, exchange: Exchange, pieces: Sequence[PieceReport]) -> None:
        """Take what the `pieces` of a heavy chunk reduced, if there are any."""
        if pieces:
            runs: Partials = exchange.receive_joined(pieces_of(piece.runs for piece in pieces)[1])
            self.add(runs.merge(runs.keys))

    def send(self, exchange: Exchange, name: str, portions: Sequence[Portion] | None) -> StepReport:
        chunks, counts = NO_REPORT.chunks, NO_REPORT.counts
        if self._written:
            chunks, counts = map(np.concatenate, zip(*self._written, strict=True))
        sent = exchange.send(name, self._onward)
        return StepReport(chunks, counts, sent, leave(exchange, name, portions))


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
    def collect(self, portions: list[Portion] | None) -> Iterator[StepOutput]:
        base = (1,) * len(self.step.carry)
        with self.level.writer.cells(portions) as out:
            if self.inline:
                yield StepOutput(out, self.step, self.following, base)
            else:
                yield StepOutput(out, None, self.step, base)


@dataclass(frozen=True)
class Receivers:
    """The `chunks` (n, D) of a task, and whether it shares their files with other tasks."""

    chunks: np.ndarray
    shared: bool = False


def merge_chunks(
    exchange: Exchange, step: PointStep, following: PointStep | None, call: Call[Receivers]
) -> StepReport:
    """The task that writes some chunks of `step` from what their children sent."""
    portions: list[Portion] | None = [] if call.work.shared else None
    with step.level.writer.cells(portions) as out:
        output = StepOutput(out, step, following, step.carry)
        for partials in _receive(exchange, call):
            output.add(partials)
    return output.send(exchange, call.name, portions)


def assign_bins(exchange: Exchange, step: PointStep, call: Call[Receivers]) -> StepReport:
    """The task that, where bins cross chunk borders, sends each bin on to its chunk."""
    items = [item for partials in _receive(exchange, call) for item in step.assign(partials)]
    return replace(NO_REPORT, sent=exchange.send(call.name, items))


def merge_memory(loads: Sequence[int] | np.ndarray) -> int:
    """Return the memory of a task whose chunks receive these `loads` of partials, in bytes."""
    bundle = max(np.max(loads), min(np.sum(loads), 3 * _BUNDLE_BYTES // 2))
    return int(_WORKING_COPIES * bundle + 2 * np.sum(loads))


def received_memory(call: Call[Receivers]) -> int:
    return merge_memory([route.nbytes for route in _routes(call)])


def _routes(call: Call[Receivers]) -> list[Route]:
    routes = routes_of(report.sent for report in call.upstream)
    return [routes[key] for key in keys_of(call.work.chunks)]


def _receive(exchange: Exchange, call: Call[Receivers]) -> Iterator[Partials]:
    """Yield, a bundle at a time, what was sent to the task's chunks, keyed by them and the bin."""
    routes, ndim = _routes(call), call.work.chunks.shape[1]
    loads = np.array([route.nbytes for route in routes])
    for bundle in bundles_of(np.arange(len(routes)), loads, _BUNDLE_BYTES):
        received = [exchange.receive(routes[number]) for number in bundle]
        partials: Partials = concatenate([piece for pieces in received for piece in pieces])
        homes = call.work.chunks[bundle].repeat([sum(map(len, own)) for own in received], axis=0)
        # What several chunks sent to one bin is added up in the order of those chunks.
        keys = np.column_stack([homes, partials.keys[:, ndim:], partials.keys[:, :ndim]])
        order = order_rows(keys)
        del received
        keys = plain(keys[:, : 2 * ndim]).take(order, axis=0)
        yield partials.take(order).merge(keys)


def _coarsen(partials: Partials, ratio: Ratio, coarser: Ratio) -> Partials:
    """Join, within each chunk, the partials per bin of `ratio` into bins of `coarser`."""
    if ratio == coarser:
        return partials
    return partials.merge(partials.keys // [*(1 for _ in ratio), *np.floor_divide(coarser, ratio)])
