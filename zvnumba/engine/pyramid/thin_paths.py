"""Thin lines and paths: a level has a share of them, each reduced to some of its own vertices.

Level 0 is read once. Its fragments are joined into whole paths, a range of objects to a task, and
every vertex gets the tolerance at which it goes. A level is then a choice among those rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from zvkernels import simplify
from zvkernels.binning import grid_coordinates
from zvkernels.sorting import order_rows, run_starts
from zvnumba.engine.aggregate import groups
from zvnumba.engine.aggregate.groups import Key
from zvnumba.engine.objects.index import Fragments
from zvnumba.engine.objects.stored import StoredChunk, StoredChunks, StoredLevel
from zvnumba.engine.plan.steps import TOP_VERTICES, Step
from zvnumba.engine.pyramid.level import CoarseLevel
from zvnumba.engine.pyramid.object_chunks import CoarseChunk, MergeReport, send_chunks
from zvnumba.engine.pyramid.removal import tolerance
from zvnumba.engine.runtime.exchange import Exchange, Route, Sent, routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.errors import StoreError
from zvnumba.format.ragged import offsets_of, spans
from zvnumba.format.schema import SOURCE_COUNT, Chunk
from zvnumba.scratch import concatenate, storable
from zvnumba.store.read.reader import LevelReader
from zvnumba.tasks import Call, Stage
from zvnumba.tasks.cutting import tasks_of

_KEPT_LENGTH = 0.98
"""Steps that turn by over about 40 degrees would lose more, so this also keeps curves smooth."""
_SHRINK = 4
"""How many times fewer rows a level has than the one below, where paths have to go."""
_FEWEST_PATHS = 32
"""So few are only simplified."""
_RANGE_VERTICES = 1 << 18
_MOST_RANGES = 4096
_TASK_BYTES = 8 << 20
_WORKING_COPIES = 8


@storable
@dataclass(frozen=True)
class _Pieces:
    """Fragments of level 0: each one's (object, place in its manifest) and number of rows.

    `columns` has their positions, their attributes, and whether a row is the first to name its
    vertex, since other tools' paths may share vertices.
    """

    keys: np.ndarray
    sizes: np.ndarray
    columns: list[np.ndarray]


@storable
@dataclass(frozen=True)
class _Outline:
    """Path p is that of `objects[p]`, with the vertices `offsets[p]:offsets[p + 1]`."""

    objects: np.ndarray
    offsets: np.ndarray
    lifetimes: np.ndarray

    def sizes(self, step: Step) -> np.ndarray:
        """Return how many vertices each path has at `step`."""
        return np.diff(offsets_of(self.lifetimes > tolerance(step.ratio))[self.offsets])


class ThinPaths:
    """Makes the chunks of each step in turn, none of which is finer than the `first`."""

    def __init__(self, job: Job, stored: StoredLevel, first: Step) -> None:
        self._job, self._stored, self._first = job, stored, first

    def sizes(self, step: Step) -> np.ndarray:
        """Return how many vertices each object would have at `step`."""
        sizes = np.zeros(len(self._stored.ids), np.int64)
        for route in self._ranges:
            outline: _Outline = self._job.exchange.receive_joined(route[:1])
            sizes[outline.objects] = outline.sizes(step)
        return sizes

    def merge(
        self, name: str, level: CoarseLevel, kept: np.ndarray | None, following: Step | None
    ) -> list[MergeReport]:
        """Send the chunks of `level` for the objects `kept`, or all, to files below `name`."""
        loads = [route.nbytes for route in self._ranges]
        tasks = tasks_of(self._ranges, loads, _TASK_BYTES, _memory)
        choose = partial(_choose_rows, self._job.exchange, level, kept)
        stage = Stage(name, f"Level {level.index} thinning", choose, tasks)
        return self._job.executor.results(stage)

    def write_links(self, name: str, level: CoarseLevel) -> None:
        """Paths cross chunks by their manifests, so the index writes those links."""

    @cached_property
    def _ranges(self) -> list[Route]:
        """For each range of objects, the route to its outline and to its rows."""
        job, stored, base = self._job, self._stored, self._stored.level
        ranges = int(np.clip(stored.counts.sum() // _RANGE_VERTICES, 1, _MOST_RANGES))
        objects = max(len(stored.ids) // ranges, 1)
        read = partial(_read_pieces, base, job.exchange, objects)
        row_bytes = 8 * base.root.ndim + sum(column.row_bytes for column in base.schema.columns)
        sent = stored.each_chunk("pieces", "Reading paths", read, 40 + 8 * row_bytes)
        routes = list(routes_of(sent).items())
        tasks = tasks_of(routes, [route.nbytes for _, route in routes], _TASK_BYTES, _memory)
        join = partial(_simplify_paths, job.exchange, self._first)
        stage = Stage("paths", "Simplifying paths", join, tasks, remedy="use --method merge")
        simplified = job.executor.results(stage)
        job.exchange.drop("pieces")
        return list(routes_of(simplified).values())


def paths_to_keep(sizes: np.ndarray, below: int, steps_left: int | None) -> int:
    """Return how many paths a level keeps, from the front of those with these `sizes`.

    The level below has `below` rows. All stay if simplifying has halved that. If the pyramid
    has only `steps_left`, this one included, it shrinks fast enough to reach its top by then.
    """
    totals = np.cumsum(sizes)
    most = float(totals[-1] if 2 * totals[-1] <= below else below // _SHRINK)
    if steps_left and below > TOP_VERTICES:
        most = min(most, below * (TOP_VERTICES / below) ** (1 / steps_left))
    if most < 2 * TOP_VERTICES:  # One more level would be far below the top's size.
        most = min(TOP_VERTICES, below // 2)
    return max(int(np.searchsorted(totals, most, "right")), min(_FEWEST_PATHS, len(sizes)))


def _memory(loads: np.ndarray) -> int:
    return int(_WORKING_COPIES * loads.max() + 4 * loads.sum())


def _read_pieces(
    base: LevelReader,
    exchange: Exchange,
    range_objects: int,
    call: Call[StoredChunks],
) -> Sent:
    by_range: dict[int, list[_Pieces]] = {}
    for own in call.work:
        pieces = _pieces_of(base, exchange, own)
        ranges, offsets = pieces.keys[:, :1] // range_objects, offsets_of(pieces.sizes)
        starts = run_starts(ranges)
        for a, b in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
            columns = [values[offsets[a] : offsets[b]] for values in pieces.columns]
            some = _Pieces(pieces.keys[a:b], pieces.sizes[a:b], columns)
            by_range.setdefault(int(ranges[a, 0]), []).append(some)
    return exchange.send(call.name, [((key,), concatenate(some)) for key, some in by_range.items()])


def _pieces_of(base: LevelReader, exchange: Exchange, own: StoredChunk) -> _Pieces:
    runs, positions = own.runs(base, exchange), base.positions(own.chunk, "positions")
    if not np.isfinite(positions).all():
        raise StoreError(f"{base.place(own.chunk)}: a position is NaN or infinite.")
    columns = [positions.take(runs.rows, axis=0)]
    for column in base.schema.columns:
        if column.name != SOURCE_COUNT:
            values = base.attribute(column.name, own.chunk, rows=own.count)
            columns.append(values.take(runs.rows, axis=0))
    firsts = np.ones(len(runs.rows), bool)
    if len(runs.rows) > own.count:
        firsts[:] = False
        firsts[np.unique(runs.rows, return_index=True)[1]] = True
    sizes = np.diff(runs.offsets)
    filled = np.flatnonzero(sizes)
    keys = np.column_stack([runs.objects[filled], runs.places[filled]])
    return _Pieces(keys, sizes[filled], [*columns, firsts])


def _simplify_paths(
    exchange: Exchange, first: Step, call: Call[Sequence[tuple[Key, Route]]]
) -> Sent:
    """Send each range's outline, and its rows with the level-0 vertices that each stands for."""
    items: list[tuple[Key, object]] = []
    scales, finest = 1 / np.array(first.base.bin_shape), tolerance(first.ratio)
    for key, route in call.work:
        pieces: _Pieces = exchange.receive_joined(route)
        order = order_rows(pieces.keys)
        owners, sizes = pieces.keys[order, :1], pieces.sizes[order]
        rows, starts = spans(offsets_of(pieces.sizes)[order], sizes), run_starts(owners)
        offsets = offsets_of(sizes)[starts]
        *columns, firsts = pieces.columns
        course = columns[0].take(rows, axis=0).astype(float, copy=False)
        lifetimes = simplify.lifetimes(course, offsets, scales, finest, _KEPT_LENGTH)
        left = np.flatnonzero(lifetimes)
        outline = _Outline(owners[starts[:-1], 0], np.searchsorted(left, offsets), lifetimes[left])
        counts = np.add.reduceat(firsts[rows], left, dtype=np.uint64)
        values = [values.take(rows[left], axis=0) for values in columns]
        items += [(key, outline), (key, [*values, counts])]
    return exchange.send(call.name, items)


def _choose_rows(
    exchange: Exchange, level: CoarseLevel, kept: np.ndarray | None, call: Call[Sequence[Route]]
) -> MergeReport:
    owners, rows = [], []
    for route in call.work:
        outline, (*columns, counts) = exchange.receive(route)
        objects = np.repeat(outline.objects, np.diff(outline.offsets))
        chosen = np.flatnonzero(outline.lifetimes > tolerance(level.step.ratio))
        # A vertex stands for itself and for those after it that have gone.
        counts = np.add.reduceat(counts, chosen)
        if kept is not None:
            staying = kept[objects[chosen]]
            chosen, counts = chosen[staying], counts[staying]
        owners.append(objects[chosen])
        rows.append([*(values.take(chosen, axis=0) for values in columns), counts])
    chunks = _by_chunk(level, np.concatenate(owners), concatenate(rows))
    return send_chunks(exchange, call.name, level, chunks)


def _by_chunk(
    level: CoarseLevel, owners: np.ndarray, columns: list[np.ndarray]
) -> list[tuple[Chunk, CoarseChunk]]:
    """Cut paths that lie end to end into the fragments of each chunk."""
    if not len(owners):
        return []
    homes = grid_coordinates(columns[0].astype(float), np.array(level.step.chunk_shape))
    starts = run_starts(np.column_stack([owners, homes]))
    firsts, sizes, found = starts[:-1], np.diff(starts), []
    for chunk, own in groups.members(level.within_bounds(homes[firsts])).items():
        rows = spans(firsts[own], sizes[own])
        fragments = Fragments(offsets_of(sizes[own]), owners[firsts[own]], places=firsts[own])
        vertices = [values.take(rows, axis=0) for values in columns]
        found.append((chunk, CoarseChunk(vertices, fragments)))
    return found
