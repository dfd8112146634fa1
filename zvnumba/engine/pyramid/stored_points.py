"""The pass over a stored level 0 of plain points, from which `coarsen` makes their pyramid."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from zvnumba import buffers
from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.bins import RUN_ROWS, piece_borders, reduce_runs, sort_by_bin
from zvnumba.engine.aggregate.groups import keys_of
from zvnumba.engine.aggregate.method import Aggregation, point_aggregation
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.aggregate.recognise import stored_sampler, stored_whole, vertex_columns
from zvnumba.engine.level0.records import bin_numbers
from zvnumba.engine.objects.stored import count_vertices
from zvnumba.engine.plan import estimates
from zvnumba.engine.plan.plan import Stages
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.plan.stored_pieces import Piece, pieces_by_chunk
from zvnumba.engine.pyramid.objects import PyramidRequest
from zvnumba.engine.pyramid.point_chunks import (
    FirstStep,
    PieceReport,
    Share,
    StepReport,
    bundles_of,
    send_piece,
)
from zvnumba.engine.pyramid.points import PointLevels, Senders
from zvnumba.engine.runtime.exchange import Exchange
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.sharing import Sharers, cut_chunks
from zvnumba.errors import StoreError
from zvnumba.format.metadata import chunk_key
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import Chunk, Column
from zvnumba.model import Batch
from zvnumba.store.backends import overlap
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.rows import CellRows, open_attribute, open_positions, read_small_attribute
from zvnumba.store.write.shared_files import Portion
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call, Stage, Task, TaskId

_MOST_LISTED_BINS = 1 << 22
_BUDGET_PER_BUNDLED_POINT = 1024


@dataclass(frozen=True)
class Subset:
    """A mask over the chunks of level 0, and the rules of the pyramid that they are a part of."""

    chunks: np.ndarray
    rules: Aggregation


def plan_stored_points(
    job: Job, request: PyramidRequest, subset: Subset | None = None
) -> tuple[Stages, PointLevels]:
    """Return the pass over level 0 with the stages that share its graph, and the rule of levels."""
    base, schedule = request.level0, request.schedule
    if subset:
        counts, rules = np.zeros(len(base.chunks), np.int64), subset.rules
        counts[subset.chunks] = base.counts(keys_of(base.chunk_table[subset.chunks]))
        total = int(counts.sum())
    else:
        total, counts = base.meta.vertex_count, count_vertices(job, base)
        sample, whole = stored_sampler(base), stored_whole(base)
        columns = vertex_columns(base.schema, sample)
        rules = point_aggregation(columns, job.options, total, sample, whole, job.note)
    grid = schedule.steps[0].base
    expected = schedule.of_surface(estimates.occupied_bins(counts[counts > 0], grid))
    stored = estimates.stored_bytes(base)
    pyramid = PointLevels(
        job, request.target, schedule, base.schema, rules, total, expected, stored, request.first
    )
    first_step = pyramid.first_step(whole_chunks=base.meta.rank == base.root.ndim)
    reducer = _Reducer(base, grid, rules, first_step, job.exchange)
    writer = request.target.writer(request.first, grid.chunk_shape)
    stages, senders = _plan_reducing(job, reducer, writer, counts)
    return [*stages, *pyramid.plan(senders, first_step.inline)], pyramid


def _plan_reducing(
    job: Job, reducer: "_Reducer", writer: LevelWriter, counts: np.ndarray
) -> tuple[Stages, Senders]:
    """Plan the tasks that read chunks of these `counts`, and may write with `writer`."""
    level, grid = reducer.level, reducer.grid
    filled = np.flatnonzero(counts)  # Chunks that hold no vertex send nothing.
    places, counts = level.chunk_table[filled, -level.root.ndim :], counts[filled]
    bins = estimates.bins_by_chunk(counts, estimates.occupied_bins(counts, grid), grid.bin_count)
    pieces = pieces_by_chunk(level, filled, counts)
    # Chunks by attribute share their places, so each must be a bundle of its own.
    together = 1
    if level.meta.rank == level.root.ndim:
        most = min(job.budget.data // _BUDGET_PER_BUNDLED_POINT, estimates.BUNDLE_POINTS)
        together = job.executor.once("bundles", lambda: most)  # A resumed job keeps its tasks.
    cuts = cut_chunks(writer, places, counts, estimates.TASK_POINTS, pieces > 1)
    sharers = Sharers()
    tasks: list[Task[Share[list[Chunk]]]] = []
    piece_tasks: list[Task[Piece]] = []
    for cut in cuts:
        own, first_piece = cut.chunks, len(piece_tasks)
        shared = cut.shared is not None and reducer.first_step.inline
        if shared and writer.encoding.shard:
            sharers.add(cut.shared, [TaskId("reduce", len(tasks))])
        if (count := int(pieces[own[0]])) > 1:
            chunk, rows = level.chunks[filled[own[0]]], int(counts[own[0]]) // count
            memory = reducer.bytes_for(rows + RUN_ROWS, int(bins[own[0]]) // count)
            piece_tasks += [Task(Piece(chunk, n, count), rows, memory) for n in range(count)]
            needs = tuple(TaskId("reduce-piece", n) for n in range(first_piece, len(piece_tasks)))
            memory = reducer.bytes_for(0, int(bins[own[0]]))
            tasks.append(Task(Share[list[Chunk]]([], shared), 0, memory, needs))
            continue
        parts = bundles_of(own, counts[own], together)
        bundles = [[level.chunks[number] for number in filled[part]] for part in parts]
        memory = max(reducer.bytes_for(int(counts[p].sum()), int(bins[p].sum())) for p in parts)
        memory += int(bins[own].sum()) * reducer.bin_bytes
        tasks.append(Task(Share(bundles, shared), int(counts[own].sum()), memory))
    remedy = "regrid the store with `zvnumba build STORE -o NEW`"
    reduce = Stage("reduce", "Reading", reducer.reduce, tasks, remedy=remedy)
    stages: list[Stage[Any, Any]] = [reduce, *sharers.stages(job, "join-reduce", writer, [reduce])]
    if piece_tasks:
        stages.insert(
            0, Stage("reduce-piece", "Reading heavy chunks", reducer.reduce_piece, piece_tasks)
        )
    senders = Senders.of(reduce, [places[c.chunks] for c in cuts], [bins[c.chunks] for c in cuts])
    return stages, senders


@dataclass(frozen=True)
class _Reducer:
    """The tasks that reduce stored chunks, summing in the order that `build` sums in."""

    level: LevelReader
    grid: Grid
    rules: Aggregation
    first_step: FirstStep
    exchange: Exchange

    @property
    def bin_bytes(self) -> int:
        return partials.row_bytes(self.rules, self.level.schema.ndim)

    def bytes_for(self, rows: int, occupied: int) -> int:
        schema = self.level.schema
        widths = [8 * schema.ndim, *(column.row_bytes for column in schema.columns)]
        groups = min(2 * occupied, max(rows, occupied))
        index = 48 * min(self.grid.bin_count, _MOST_LISTED_BINS)
        return rows * (sum(widths) + 2 * max(widths) + 12) + 4 * groups * self.bin_bytes + index

    def reduce(self, call: Call[Share[list[Chunk]]]) -> StepReport:
        """Reduce bundles of chunks, or take what the pieces of a heavy one reduced."""
        portions: list[Portion] | None = [] if call.work.shared else None
        with self.first_step.collect(portions) as pyramid:
            for chunks in call.work.bundles:
                cells = open_positions(self.level, chunks, whole=True)
                runs = self._reduce(chunks, cells, [(0, cell.count) for cell in cells])
                pyramid.add(runs.merge(runs.keys))
            pyramid.add_pieces(self.exchange, call.upstream)
        return pyramid.send(self.exchange, call.name, portions)

    def reduce_piece(self, call: Call[Piece]) -> PieceReport:
        piece = call.work
        cells = open_positions(self.level, [piece.chunk])
        total = cells[0].count
        index = self.level.fragments(piece.chunk, total)
        if len(index) == self.grid.bin_count and index.tiles(total):
            starts = offsets_of(index.counts)
            bins, skipped = piece_borders(starts, piece.count)
            start, stop = (starts[bins] + skipped)[piece.number : piece.number + 2].tolist()
            runs = self._reduce([piece.chunk], cells, [(start, stop)], int(skipped[piece.number]))
        else:
            start, stop = piece.rows(total)
            runs = self._reduce([piece.chunk], cells, [(start, stop)], first_copy=start)
        return send_piece(self.exchange, call.name, runs)

    def _reduce(
        self,
        chunks: Sequence[Chunk],
        cells: Sequence[CellRows],
        ranges: Sequence[tuple[int, int]],
        skipped: int = 0,
        first_copy: int = 0,
    ) -> Partials:
        """Return `reduce_runs` of a range of rows in each of `chunks`, with these `cells`."""
        grid, offsets = self.grid, offsets_of([stop - start for start, stop in ranges])
        places = np.array(chunks)[:, -len(grid.bins) :]
        if len(chunks[0]) > len(grid.bins):
            # Chunks by attribute may hold the same positions, so each numbers its copies apart.
            first_copy += chunks[0][0] << 32
        ends = offsets.tolist()
        attributes = self._attributes(chunks, [cell.count for cell in cells], ranges, ends)
        positions = _room(cells[0].column, ends[-1], "positions")
        _read(cells, ranges, ends, positions)
        batch = Batch(positions, attributes)
        if grid.bin_count > _MOST_LISTED_BINS:
            keys = self._sparse_keys(chunks, places.repeat(np.diff(offsets), axis=0), batch)
            return partials.reduce(self.rules, keys, batch.positions, attributes, first_copy)
        numbers, stray = bin_numbers(batch.positions, grid, places, offsets)
        if stray is not None:
            raise self._misplaced(chunks[stray])
        order, bins = sort_by_bin(numbers, grid, places, offsets)
        in_order = (order[1:] > order[:-1]).all()
        return reduce_runs(
            self.rules, bins, None if in_order else order, batch, skipped, first_copy
        )

    def _attributes(
        self,
        chunks: Sequence[Chunk],
        counts: Sequence[int],
        ranges: Sequence[tuple[int, int]],
        ends: list[int],
    ) -> dict[str, np.ndarray]:
        """Return a range of the rows of each chunk, end to end, in this thread's buffers."""
        whole = [stop - start == count for (start, stop), count in zip(ranges, counts, strict=True)]
        level, attributes, unread = self.level, {}, []
        for number, rule in enumerate(self.rules):
            out = attributes[rule.column.name] = _room(rule.column, ends[-1], f"attribute {number}")
            if not (all(whole) and read_small_attribute(level, rule.column, chunks, ends, out)):
                unread.append(rule.column)
        opened = overlap.in_order(
            level.backend,
            lambda column: open_attribute(level, column, chunks, counts, whole),
            unread,
            lambda column: ends[-1] * column.row_bytes,
        )
        for column, cells in zip(unread, opened, strict=True):
            _read(cells, ranges, ends, attributes[column.name])
        return attributes

    def _sparse_keys(self, chunks: Sequence[Chunk], homes: np.ndarray, batch: Batch) -> np.ndarray:
        """Return each vertex's chunk and bin, on a grid with too many bins to count through."""
        bins = np.array(self.grid.bins)
        first, found = bins * homes, np.floor(batch.positions / np.array(self.grid.bin_shape))
        inside = ((found >= first - 1) & (found <= first + bins)).all(axis=1)
        if not inside.all():
            home = tuple(homes[inside.argmin()].tolist())
            raise self._misplaced(next(chunk for chunk in chunks if chunk[-len(bins) :] == home))
        return np.column_stack([homes, np.clip(found.astype(np.int64), first, first + bins - 1)])

    def _misplaced(self, chunk: Chunk) -> StoreError:
        url = self.level.backend.url
        return StoreError(
            f"{url}: chunk {chunk_key(chunk)} of level 0 holds vertices that lie outside it. "
            f"`zvnumba build {url} -o NEW` files them anew."
        )


def _room(column: Column, rows: int, name: str) -> np.ndarray:
    return buffers.reuse(name, (rows, *column.shape), column.dtype)


def _read(
    cells: Sequence[CellRows], ranges: Sequence[tuple[int, int]], ends: list[int], out: np.ndarray
) -> None:
    """Fill `out` with a range of the rows of each cell, end to end."""
    for cell, rows, (start, stop) in zip(cells, ranges, pairwise(ends), strict=True):
        cell.read_ranges([rows], out[start:stop])
