"""Merge paths, and points with ids, one region at a time.

A region is the least box of whole bins and whole chunks, which nearly always is one coarse chunk.
Each level-0 chunk sends its region the partials of its bins and its paths traced through them. A
region joins these, and passes them on if the next step can be made from this one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from zvkernels.paths import trace
from zvkernels.sorting import order_rows
from zvnumba.engine.aggregate import groups, partials
from zvnumba.engine.aggregate.groups import Key
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.level0.records import bin_numbers
from zvnumba.engine.objects.stored import StoredChunk, StoredChunks, StoredLevel
from zvnumba.engine.plan.steps import Step
from zvnumba.engine.pyramid.level import CoarseLevel
from zvnumba.engine.pyramid.object_chunks import MergeReport, Placement, send_chunks
from zvnumba.engine.runtime.exchange import Exchange, Route, Sent, routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.errors import StoreError
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.scratch import concatenate, storable
from zvnumba.store.read.reader import LevelReader
from zvnumba.tasks import Call, Stage
from zvnumba.tasks.cutting import tasks_of

_OBJECT, _FIRST, _LAST = range(3)
_TASK_BYTES = 8 << 20
_WORKING_COPIES = 6


@storable
@dataclass(frozen=True)
class _Traced:
    """Partials, and for paths the runs through them: run r is the next `sizes[r]` of `steps`.

    `runs` has each run's object, and the first and last entry of the level-0 manifest it covers.
    """

    nodes: Partials
    runs: np.ndarray
    sizes: np.ndarray
    steps: np.ndarray

    def narrow(self) -> "_Traced":
        """Return the form in which it is sent."""
        return replace(self, steps=self.steps.astype(np.uint32))

    @classmethod
    def join(cls, parts: Sequence["_Traced"]) -> "_Traced":
        """Lay some that were sent end to end."""
        firsts = offsets_of([len(part.nodes) for part in parts])
        joined = concatenate(parts)
        steps = np.repeat(firsts[:-1], [len(part.steps) for part in parts])
        steps += joined.steps
        return replace(joined, steps=steps)

    def merge(self, factor: np.ndarray | None, repeats: bool) -> "_Traced":
        """Join what shares a bin `factor` times as large, and the runs that follow each other."""
        keys = self.nodes.keys.copy()
        if factor is not None:
            keys[:, -len(factor) :] //= factor
        merged = replace(self, nodes=self.nodes.merge(keys))
        return merged.renumber(groups.numbers(keys), repeats) if len(self.runs) else merged

    def renumber(self, numbers: np.ndarray, repeats: bool) -> "_Traced":
        """Return the runs, joined where they follow each other, with `numbers[step]` as steps."""
        order = order_rows(self.runs[:, :_LAST].copy())
        runs = self.runs.take(order, axis=0)
        apart = (np.diff(runs[:, _OBJECT]) != 0) | (runs[1:, _FIRST] != runs[:-1, _LAST] + 1)
        starts = np.flatnonzero(np.concatenate([[True], apart, [True]]))
        joined = runs.take(starts[:-1], axis=0)
        joined[:, _LAST] = runs[starts[1:] - 1, _LAST]
        offsets, steps = trace(offsets_of(self.sizes), self.steps, order, starts, numbers, repeats)
        return _Traced(self.nodes, joined, np.diff(offsets), steps)


def _region(step: Step) -> np.ndarray:
    """Return a region's size in base bins."""
    return np.lcm(step.span, step.ratio)


def base_bins(
    level: LevelReader, step: Step, own: StoredChunk, positions: np.ndarray
) -> np.ndarray:
    """Return, in a reused array, the number in its level-0 chunk of each position's base bin."""
    chunks = np.array([own.chunk[-positions.shape[1] :]])
    numbers, stray = bin_numbers(positions, step.base, chunks, np.array([0, len(positions)]))
    if stray is not None:
        raise StoreError(f"{level.place(own.chunk)}: a vertex lies outside the chunk.")
    return numbers


def coarse_bins(step: Step, own: StoredChunk, numbers: np.ndarray) -> np.ndarray:
    """Return the bins of `step` that hold the base bins `numbers` of a level-0 chunk."""
    bins = step.base.bins
    corner = np.multiply(own.chunk[-len(bins) :], bins)
    return (np.column_stack(np.unravel_index(numbers, bins)) + corner) // step.ratio


@dataclass(frozen=True)
class _SentAhead:
    """What the tasks of an earlier step sent to the regions of `step`, in files below `folder`."""

    step: Step
    sent: list[Sent]
    folder: str


class Streamed:
    """Makes the chunks of each step in turn."""

    def __init__(self, job: Job, stored: StoredLevel) -> None:
        self._job, self._stored = job, stored
        self._ahead: _SentAhead | None = None

    def merge(
        self, name: str, level: CoarseLevel, kept: np.ndarray | None, following: Step | None
    ) -> list[MergeReport]:
        """Send the chunks of `level` for the objects `kept`, or all, to files below `name`.

        If the `following` step is given, it is the next to be asked for, with the same objects.
        """
        job, step, source = self._job, level.step, self._ahead
        if source is None or source.step != step:
            source = _SentAhead(step, self._read(f"{name}-read", level, kept), f"{name}-read")
        if following is not None:
            rest = np.remainder(following.ratio, step.ratio)
            if rest.any() or (_region(following) % _region(step)).any():
                following = None
        routes = list(routes_of(source.sent).items())
        loads = [route.nbytes for _, route in routes]
        tasks = tasks_of(routes, loads, _TASK_BYTES, _join_memory)
        join = partial(_join_regions, job.exchange, level, following)
        reports = job.executor.results(Stage(name, f"Level {level.index} merging", join, tasks))
        job.exchange.drop(source.folder)
        onward = [report.onward for report in reports]
        self._ahead = _SentAhead(following, onward, f"{name}-onward") if following else None
        return reports

    def write_links(self, name: str, level: CoarseLevel) -> None:
        """Paths cross chunks by their manifests, so the index writes those links."""

    def _read(self, name: str, level: CoarseLevel, kept: np.ndarray | None) -> list[Sent]:
        base = self._stored.level
        per_vertex = 120 + 3 * sum(column.row_bytes for column in base.schema.columns)
        # Points of different objects do not merge, so each may become a row of partials.
        copies = 1 if base.root.geometry in PATH_GEOMETRIES else 4
        per_vertex += copies * partials.row_bytes(level.rules, base.root.ndim)
        reduce = partial(_reduce_chunks, base, self._job.exchange, level, kept)
        return self._stored.each_chunk(name, f"Level {level.index} merging", reduce, per_vertex)


def _join_memory(loads: np.ndarray) -> int:
    return int(_WORKING_COPIES * loads.max() + 3 * loads.sum())


def _reduce_chunks(
    base: LevelReader,
    exchange: Exchange,
    level: CoarseLevel,
    kept: np.ndarray | None,
    call: Call[StoredChunks],
) -> Sent:
    step, items = level.step, []
    for own in call.work:
        traced = _reduce(base, exchange, level, kept, own)
        if traced is not None:
            region = np.multiply(own.chunk[-len(step.ratio) :], step.base.bins) // _region(step)
            items.append((tuple(region.tolist()), traced.narrow()))
    return exchange.send(call.name, items)


def _reduce(
    base: LevelReader,
    exchange: Exchange,
    level: CoarseLevel,
    kept: np.ndarray | None,
    own: StoredChunk,
) -> _Traced | None:
    step, geometry = level.step, base.root.geometry
    paths = geometry in PATH_GEOMETRIES
    runs = own.runs(base, exchange, kept if paths else None)
    # A vertex counts once, however many objects share it.
    if paths:
        counted = np.zeros(own.count, bool)
        counted[runs.rows] = True
    else:
        owners = runs.first_owners(own.count)
        counted = np.ones(own.count, bool) if kept is None else np.append(kept, True)[owners]
    rows = np.flatnonzero(counted)
    if not len(rows):
        return None
    every = len(rows) == own.count

    def chosen(values: np.ndarray) -> np.ndarray:
        return values if every else values.take(rows, axis=0)

    positions = chosen(base.positions(own.chunk, "positions"))
    numbers = base_bins(base, step, own, positions)
    keys, order, starts = groups.group(
        numbers[:, None] if paths else np.column_stack([chosen(owners), numbers])
    )
    keys = np.column_stack([keys[:, :-1], coarse_bins(step, own, keys[:, -1])])
    names = [rule.column.name for rule in level.rules]
    attributes = {name: chosen(base.attribute(name, own.chunk, rows=own.count)) for name in names}
    nodes = partials.reduce_groups(level.rules, keys, order, starts, positions, attributes)
    nodes = nodes.merge(keys)
    if not paths:
        return _Traced(nodes, np.empty((0, 3), np.int64), rows[:0], rows[:0])
    places = np.empty(own.count, np.int64)
    places[order if every else rows[order]] = np.repeat(groups.numbers(keys), np.diff(starts))
    entries = np.column_stack([runs.objects, runs.places, runs.places])
    traced = _Traced(nodes, entries, np.diff(runs.offsets), runs.rows)
    return traced.renumber(places, repeats=geometry == "line")


def _join_regions(
    exchange: Exchange,
    level: CoarseLevel,
    following: Step | None,
    call: Call[Sequence[tuple[Key, Route]]],
) -> MergeReport:
    step, geometry, chunks, onward = level.step, level.target.root.geometry, [], []
    repeats = geometry == "line"  # A line keeps both its ends, even if they merge.
    for region, route in call.work:
        traced = _Traced.join(exchange.receive(route))
        if len(route.files) > 1:
            traced = traced.merge(None, repeats)
        placement = Placement.of(level, traced.nodes)
        if geometry in PATH_GEOMETRIES:
            objects, places = traced.runs[:, _OBJECT], traced.runs[:, _FIRST]
            fragments = placement.paths(objects, places, offsets_of(traced.sizes), traced.steps)
        else:
            fragments = placement.ranges(traced.nodes.keys[:, 0])
        chunks += placement.fill(level, traced.nodes, fragments)
        if following is not None:
            traced = traced.merge(np.floor_divide(following.ratio, step.ratio), repeats)
            parent = region * _region(step) // _region(following)
            onward.append((tuple(parent.tolist()), traced.narrow()))
    ahead = exchange.send(f"{call.task.stage}-onward/{call.task.number}", onward)
    return replace(send_chunks(exchange, call.name, level, chunks), onward=ahead)
