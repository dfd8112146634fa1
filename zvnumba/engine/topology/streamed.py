"""Merge paths, and points with ids, one tile at a time.

A tile is the least box of whole bins and whole chunks, which nearly always is one coarse chunk.
Each level-0 chunk sends its tile the partials of its bins and its paths traced through them. A
tile joins these, and passes them on if the next step can be made from this one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zvkernels.paths import trace
from zvkernels.sorting import order_rows
from zvnumba.engine import partials, tables
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.job import Job
from zvnumba.engine.records import bin_numbers
from zvnumba.engine.steps import Step
from zvnumba.engine.tables import Key, Table
from zvnumba.engine.topology import measures
from zvnumba.engine.topology.cells import Layer, send_cells
from zvnumba.engine.topology.stored import StoredChunk, StoredLevel
from zvnumba.engine.topology.work import batches, group_numbers
from zvnumba.errors import StoreError
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.store.read.reader import LevelReader

_OBJECT, _FIRST, _LAST = range(3)
_TASK_BYTES = 8 << 20
_WORKING_COPIES = 6


@dataclass(frozen=True)
class _Part:
    """Partials, and for paths the runs through them: run r is `steps[offsets[r]:offsets[r + 1]]`.

    `runs` has each run's object, and the first and last entry of the level-0 manifest it covers.
    """

    nodes: Table
    runs: np.ndarray
    offsets: np.ndarray
    steps: np.ndarray

    def table(self) -> Table:
        steps = self.steps.astype(np.uint32)
        return self.nodes | {"runs": self.runs, "sizes": np.diff(self.offsets), "steps": steps}

    @classmethod
    def of(cls, parts: Sequence[Table]) -> "_Part":
        """Lay the tables of some parts end to end."""
        steps = np.empty(sum(len(part["steps"]) for part in parts), np.int64)
        at = before = 0
        for part in parts:
            own = part.pop("steps")
            np.add(own, np.int64(before), out=steps[at : at + len(own)], dtype=np.int64)
            at, before = at + len(own), before + len(part["key"])
        nodes = tables.concatenate(parts)
        runs, sizes = nodes.pop("runs"), nodes.pop("sizes")
        return cls(nodes, runs, offsets_of(sizes), steps)

    def merge(self, factor: np.ndarray | None, repeats: bool) -> "_Part":
        """Join what shares a bin `factor` times as large, and the runs that follow each other."""
        keys = self.nodes["key"].copy()
        if factor is not None:
            keys[:, -len(factor) :] //= factor
        nodes = partials.merge(self.nodes, keys)
        if not len(self.runs):
            return _Part(nodes, self.runs, self.offsets, self.steps)
        return self.through(nodes, group_numbers(*tables.group(keys)[1:]), repeats)

    def through(self, nodes: Table, numbers: np.ndarray, repeats: bool) -> "_Part":
        """Return the runs through `nodes`, in which a step now has the place `numbers[step]`."""
        order = order_rows(self.runs[:, :_LAST].copy())
        runs = self.runs.take(order, axis=0)
        apart = (np.diff(runs[:, _OBJECT]) != 0) | (runs[1:, _FIRST] != runs[:-1, _LAST] + 1)
        starts = np.flatnonzero(np.concatenate([[True], apart, [True]]))
        joined = runs.take(starts[:-1], axis=0)
        joined[:, _LAST] = runs[starts[1:] - 1, _LAST]
        return _Part(
            nodes, joined, *trace(self.offsets, self.steps, order, starts, numbers, repeats)
        )


def _tile(step: Step) -> np.ndarray:
    """Return a tile's size in base bins."""
    return np.lcm(step.span, step.ratio)


def base_bins(
    level: LevelReader, step: Step, own: StoredChunk, positions: np.ndarray
) -> np.ndarray:
    """Return, in a reused array, the number in its level-0 chunk of each position's base bin."""
    numbers = bin_numbers(positions, step.base, own.chunk[-positions.shape[1] :])
    if numbers is None:
        raise StoreError(f"{own.place(level)}: a vertex lies outside the chunk.")
    return numbers


def coarse_bins(step: Step, own: StoredChunk, numbers: np.ndarray) -> np.ndarray:
    """Return the bins of `step` that hold the base bins `numbers` of a level-0 chunk."""
    bins = step.base.bins
    corner = np.multiply(own.chunk[-len(bins) :], bins)
    return (np.column_stack(np.unravel_index(numbers, bins)) + corner) // step.ratio


class Streamed:
    """Makes the chunks of each step in turn."""

    def __init__(self, job: Job, stored: StoredLevel) -> None:
        self._job, self._stored = job, stored
        self._ahead: tuple[Step, list[Table], str] | None = None

    def measure(self) -> tuple[np.ndarray, np.ndarray]:
        return measures.of_runs(self._job, self._stored)

    def merge(
        self, name: str, layer: Layer, kept: np.ndarray | None, following: Step | None
    ) -> list[Table]:
        """Return the results of `send_cells` for the objects `kept`, or all.

        If the `following` step is given, it is the next to be asked for, with the same objects.
        """
        job, level, label = self._job, self._stored.level, f"Level {layer.index} merging"
        if self._ahead and self._ahead[0] == layer.step:
            _, sent, source = self._ahead
        else:
            source, columns = f"{name}-read", level.schema.columns
            task = partial(_reduce_chunks, level, job.exchange, layer, kept)
            per_vertex = 120 + 3 * sum(column.row_bytes for column in columns)
            # Points of different objects do not merge, so each may become a row of partials.
            copies = 1 if level.root.geometry in PATH_GEOMETRIES else 4
            per_vertex += copies * partials.row_bytes(layer.rules, level.root.ndim)
            need = self._stored.task_bytes(per_vertex)
            sent = job.phase(source, label, task, self._stored.tasks(source), task_bytes=need)
        if following is not None:
            rest = np.remainder(following.ratio, layer.step.ratio)
            if rest.any() or (_tile(following) % _tile(layer.step)).any():
                following = None
        routes = list(job.exchange.route(sent).items())
        loads = [route.nbytes for _, route in routes]
        results = job.phase(
            f"{name}-tiles",
            label,
            partial(_join_tiles, job.exchange, layer, following),
            batches(name, routes, loads, _TASK_BYTES),
            task_bytes=_WORKING_COPIES * max(loads, default=0) + 3 * min(sum(loads), _TASK_BYTES),
        )
        job.exchange.drop(source)
        onward = [{k[1:]: a for k, a in result.items() if k[0] == ">"} for result in results]
        self._ahead = (following, onward, f"{name}-onward") if following else None
        return results

    def write_links(self, name: str, layer: Layer) -> None:
        """Paths cross chunks by their manifests, so the index writes those links."""


def _reduce_chunks(
    level: LevelReader,
    exchange: Exchange,
    layer: Layer,
    kept: np.ndarray | None,
    task: tuple[str, Sequence[StoredChunk]],
) -> Table:
    step, items = layer.step, []
    for own in task[1]:
        part = _reduce(level, exchange, layer, kept, own)
        if part is not None:
            tile = np.multiply(own.chunk[-len(step.ratio) :], step.base.bins) // _tile(step)
            items.append((tuple(tile.tolist()), part.table()))
    return exchange.send(task[0], items)


def _reduce(
    level: LevelReader, exchange: Exchange, layer: Layer, kept: np.ndarray | None, own: StoredChunk
) -> _Part | None:
    step, geometry = layer.step, level.root.geometry
    paths = geometry in PATH_GEOMETRIES
    runs = own.runs(level, exchange, kept if paths else None)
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

    positions = chosen(level.positions(own.chunk, "positions"))
    numbers = base_bins(level, step, own, positions)
    keys, order, starts = tables.group(
        numbers[:, None] if paths else np.column_stack([chosen(owners), numbers])
    )
    keys = np.column_stack([keys[:, :-1], coarse_bins(step, own, keys[:, -1])])
    names = [rule.column.name for rule in layer.rules]
    attributes = {name: chosen(level.attribute(name, own.chunk, rows=own.count)) for name in names}
    nodes = partials.reduce_groups(layer.rules, keys, order, starts, positions, attributes)
    nodes = partials.merge(nodes, keys)
    if not paths:
        return _Part(nodes, np.empty((0, 3), np.int64), np.zeros(1, np.int64), rows[:0])
    places = np.empty(own.count, np.int64)
    merged = group_numbers(*tables.group(keys)[1:])
    places[order if every else rows[order]] = np.repeat(merged, np.diff(starts))
    entries = np.column_stack([runs.objects, runs.places, runs.places])
    return _Part({}, entries, runs.offsets, runs.rows).through(nodes, places, geometry == "line")


def _join_tiles(
    exchange: Exchange,
    layer: Layer,
    following: Step | None,
    task: tuple[str, Sequence[tuple[Key, Route]]],
) -> Table:
    name, geometry = task[0], layer.target.root.geometry
    cells, onward = [], []
    for tile, route in task[1]:
        # A line keeps both its ends, even if they merge.
        part, repeats = _Part.of(exchange.receive(route)), geometry == "line"
        if len(route.files) > 1:
            part = part.merge(None, repeats)
        seating = layer.seat(part.nodes)
        if geometry in PATH_GEOMETRIES:
            objects, places = part.runs[:, _OBJECT], part.runs[:, _FIRST]
            fragments = seating.paths(objects, places, part.offsets, part.steps)
        else:
            fragments = seating.ranges(part.nodes["key"][:, 0])
        cells += layer.cells(part.nodes, seating, fragments)
        if following is not None:
            part = part.merge(np.floor_divide(following.ratio, layer.step.ratio), repeats)
            tile = tuple((tile * _tile(layer.step) // _tile(following)).tolist())
            onward.append((tile, part.table()))
    head, _, number = name.rpartition("/")
    ahead = exchange.send(f"{head}-onward/{number}", onward)
    return send_cells(exchange, name, cells) | {f">{key}": a for key, a in ahead.items()}
