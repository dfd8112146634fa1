"""Link each vertex to the metanode that holds it in a coarser level, and back if asked.

Addresses count the chunks of the finer level, and then those of the coarser one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from zvkernels.binning import grid_coordinates
from zvkernels.remap import ROW_BITS
from zvnumba.engine.aggregate import groups
from zvnumba.engine.objects import links
from zvnumba.engine.objects.stored import StoredChunk, StoredChunks, StoredLevel
from zvnumba.engine.plan.steps import Step
from zvnumba.engine.pyramid.linked import Linked
from zvnumba.engine.pyramid.objects import ObjectLevels, PyramidRequest
from zvnumba.engine.pyramid.streamed import base_bins, coarse_bins
from zvnumba.engine.runtime.exchange import Exchange, Sent, routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.target import Target
from zvnumba.errors import UnsupportedError
from zvnumba.format.links import narrowest_dtype
from zvnumba.format.metadata import Level
from zvnumba.format.ragged import spans
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES
from zvnumba.model import Links
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.zarr_v3 import nodes
from zvnumba.tasks import Call

Finder = Callable[[str, int, int], list[Sent]]
"""Sorts the links between two levels, given by place in the pyramid, into scratch files."""


def link_levels(job: Job, request: PyramidRequest, levels: Sequence[Level]) -> None:
    """Write the cross-level links among level 0 and the coarse `levels` that follow it."""
    zero, target, depth = request.level0, request.target, job.options.cross_level_depth
    if not depth:
        return
    if zero.meta.rank != zero.root.ndim:
        raise UnsupportedError(
            f"{zero.backend.url} is chunked by attribute, which cross-level links do not support."
        )
    made = StoreReader(target.backend, root=target.root)
    stored = [StoredLevel(job, level) for level in (zero, *(made.level(m.index) for m in levels))]
    steps = [_step_of(request, level) for level in levels]
    find: Finder = partial(_look_up, job, stored, steps)
    if zero.root.geometry in LINKED_GEOMETRIES:
        find = partial(_follow, job, stored, list(_addresses(job, request, levels, steps)))
    for a, b in combinations(range(len(stored)), 2):
        if depth < 0 or b - a <= depth:
            name = f"cross-{a}-{b}"
            write = partial(
                _write, job, target, name, stored[a], stored[b], partial(find, name, a, b)
            )
            job.executor.once(f"{name}-written", write)
    for each in stored:
        if each.level.backend is target.backend:
            _list_arrays(target, each.level.meta)


def _list_arrays(target: Target, level: Level) -> None:
    """Bring `arrays_present` up to date in the node of a finished level."""
    writer = target.writer(level.index, level.chunk_shape)
    level = replace(level, arrays_present=tuple(writer.children("")))
    node = nodes.group_node(writer.dialect.level_attributes(target.root, level))
    nodes.write_node(target.backend, writer.key(""), node)


def _step_of(request: PyramidRequest, level: Level) -> Step:
    shapes = (level.bin_shape, level.chunk_shape)
    return next(s for s in request.schedule.steps if (s.bin_shape, s.chunk_shape) == shapes)


def _write(
    job: Job,
    target: Target,
    name: str,
    fine: StoredLevel,
    coarse: StoredLevel,
    find: Callable[[], list[Sent]],
) -> None:
    routes = routes_of(find())
    chunks = np.array([*fine.level.chunks, *coarse.level.chunks], np.int64)
    dtype = narrowest_dtype(int(max(fine.counts.max(), coarse.counts.max())), 2)

    def write(own: Level, other: Level, numbers: range) -> None:
        writer = target.writer(own.index, own.chunk_shape)
        family = writer.link_family(
            2, delta=other.index - own.index, target_chunk_shape=other.chunk_shape, dtype=dtype
        )
        filed_here = {key: route for key, route in routes.items() if key[0] in numbers}
        links.LinkOutput(writer, family, chunks).write(job, f"{name}-{own.index}", filed_here)

    write(fine.level.meta, coarse.level.meta, range(len(fine.chunks)))
    if job.options.cross_level == "explicit":
        write(coarse.level.meta, fine.level.meta, range(len(fine.chunks), len(chunks)))
    job.exchange.drop(name)


def _addresses(
    job: Job, request: PyramidRequest, levels: Sequence[Level], steps: Sequence[Step]
) -> Iterator[np.ndarray]:
    """Yield for each level, 0 first, the address there of every level-0 vertex, or -1."""
    rule = ObjectLevels(job, request)
    counts, merger = rule.stored.counts, rule.merger
    assert isinstance(merger, Linked)
    need = int(counts.sum()) * (8 * len(levels) + 96)
    job.driver_budget.require("Linking the levels", need, "use --cross-level none")
    yield spans(np.arange(len(counts)) << ROW_BITS, counts)
    for level, step in zip(levels, steps, strict=True):
        yield merger.addresses(rule.level(step, level.index), rule.kept(level.object_sparsity))


def _follow(
    job: Job,
    stored: Sequence[StoredLevel],
    addresses: Sequence[np.ndarray],
    name: str,
    a: int,
    b: int,
) -> list[Sent]:
    """Link a metanode to where its first level-0 vertex went."""
    alive, offset = np.flatnonzero(addresses[b] >= 0), len(stored[a].chunks)
    fine, firsts = np.unique(addresses[a][alive], return_index=True)
    table = np.concatenate([fine, addresses[b][alive[firsts]] + (offset << ROW_BITS)])
    pairs, count = np.arange(len(table)).reshape(2, -1).T, offset + len(stored[b].chunks)
    sent = links.send_from_driver(job, f"{name}/up", Links(pairs), table, count, directed=True)
    if job.options.cross_level == "explicit":
        back = Links(pairs[:, ::-1])
        sent += links.send_from_driver(job, f"{name}/down", back, table, count, directed=True)
    return sent


def _look_up(
    job: Job, stored: Sequence[StoredLevel], steps: Sequence[Step], name: str, a: int, b: int
) -> list[Sent]:
    """Link a vertex to the metanode of its bin, and of its object where objects merge apart."""
    fine, coarse = stored[a], stored[b]
    task = _LookUp(
        exchange=job.exchange,
        fine=fine.level,
        coarse=coarse.level,
        chunks=coarse.chunks,
        fine_step=steps[a - 1] if a else None,
        step=steps[b - 1],
        kept=coarse.present if len(coarse.ids) else None,
        both=job.options.cross_level == "explicit",
    )
    label, beside = f"Linking levels {a} and {b}", 160 * int(coarse.counts.max())
    return fine.each_chunk(name, label, task, per_vertex=320, beside=beside)


@dataclass(frozen=True)
class _LookUp:
    """`fine_step` is None for level 0. `kept` marks the objects of the coarse level."""

    exchange: Exchange
    fine: LevelReader
    coarse: LevelReader
    chunks: Sequence[StoredChunk]
    fine_step: Step | None
    step: Step
    kept: np.ndarray | None
    both: bool

    def __call__(self, call: Call[StoredChunks]) -> Sent:
        items = []
        table = np.array(self.coarse.chunks, np.int64)
        count = len(self.fine.chunks) + len(table)
        for own in call.work:
            ends = self._links(own, table)
            items += links.addressed_by_chunk(ends, count, directed=True)
            if self.both:
                items += links.addressed_by_chunk(ends[:, ::-1], count, directed=True)
        return self.exchange.send(call.name, items)

    def _links(self, own: StoredChunk, table: np.ndarray) -> np.ndarray:
        step, bins = self.step, self._bins(own)
        rows, keys = self._keyed(self.fine, own, bins, np.arange(own.count))
        if not len(rows):
            return np.empty((0, 2), np.int64)
        low, high = bins.min(axis=0), bins.max(axis=0)
        first, last = low * step.ratio // step.span, ((high + 1) * step.ratio - 1) // step.span
        known, addresses = [], [rows[:0]]
        for number in np.flatnonzero(((table >= first) & (table <= last)).all(axis=1)).tolist():
            other = self.chunks[number]
            theirs = _grid(self.coarse.positions(other.chunk), step)
            near = np.flatnonzero(((theirs >= low) & (theirs <= high)).all(axis=1))
            near, theirs = self._keyed(self.coarse, other, theirs, near)
            known.append(theirs)
            addresses.append(near + (len(self.fine.chunks) + number << ROW_BITS))
        targets = np.concatenate(addresses)
        # The metanodes come first, so each is the first of the group that has its key.
        numbers = groups.numbers(np.concatenate([*known, keys]))
        heads = np.unique(numbers, return_index=True)[1][numbers[len(targets) :]]
        found = heads < len(targets)
        return np.column_stack([rows[found] + (own.number << ROW_BITS), targets[heads[found]]])

    def _bins(self, own: StoredChunk) -> np.ndarray:
        """Return the coarse bin of each vertex of a fine chunk."""
        positions, fine, step = self.fine.positions(own.chunk), self.fine_step, self.step
        if fine is None:
            return coarse_bins(step, own, base_bins(self.fine, step, own, positions))
        factor, rest = np.divmod(step.ratio, fine.ratio)
        return _grid(positions, step) if rest.any() else _grid(positions, fine) // factor

    def _keyed(
        self, level: LevelReader, own: StoredChunk, bins: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return those of `rows` that belong to a kept object, and their keys."""
        paths = level.root.geometry in PATH_GEOMETRIES
        if self.kept is None or (paths and level is self.coarse):
            return rows, bins.take(rows, axis=0)
        owners = own.runs(level, self.exchange, self.kept).first_owners(own.count)
        rows = rows[owners[rows] >= 0]
        return rows, bins[rows] if paths else np.column_stack([owners[rows], bins[rows]])


def _grid(positions: np.ndarray, step: Step) -> np.ndarray:
    return grid_coordinates(positions.astype(np.float64), np.array(step.bin_shape))
