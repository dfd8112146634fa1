"""Write a heavy chunk: one that is too large for a single task.

Parts of its rows are sorted by bin and put in scratch. Their counts give the fragment index, and
the borders of *pieces*: ranges of the sorted chunk. A task for each piece merges its rows from
the parts, compresses its portion of every cell and reduces its bins. The bytes are those that one
task would have written.

If the input is cached and its neighbouring rows share their bins, a part is not copied: scratch
gets the runs of its rows, sorted by bin, and the pieces read those from the input again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zvkernels.sorting import order_rows
from zvnumba import buffers
from zvnumba.engine.aggregate.bins import Bins, piece_borders, reduce_runs, sort_by_bin
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.level0.chunks import vertex_arrays
from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import gather, is_listed, listed_runs, reread
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.pyramid.point_chunks import PieceReport, send_piece
from zvnumba.engine.runtime.exchange import Exchange, Route, Sent, pieces_of
from zvnumba.engine.runtime.sharing import Left, leave
from zvnumba.format.ragged import offsets_of, spans
from zvnumba.format.schema import Chunk
from zvnumba.scratch import storable
from zvnumba.store.write.shared_files import Portion
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call

GRAIN_ROWS = 1024
"""Sorted rows are checksummed, and so fetched, this many at a time."""
_SHORTEST_RUN = 8
"""The rows that a run has on average, at least, in a part that is listed."""


@dataclass(frozen=True)
class Part:
    """Some rows of `chunk`, which lie along `route`."""

    chunk: Chunk
    route: Route


@storable
@dataclass(frozen=True)
class SortedPart:
    records: Sent
    bins: Sent
    """The numbers of its occupied bins, and the rows at which they meet."""
    listed: bool
    """Whether `records` holds (row, count) runs of the input in their place."""


@storable
@dataclass(frozen=True)
class Borders:
    """Piece p is the rows `rows[s, p]:rows[s, p + 1]` of each sorted part s.

    `skipped[p]` rows of its first bin lie in earlier pieces.
    """

    rows: np.ndarray
    skipped: np.ndarray
    left: Left


@dataclass(frozen=True)
class HeavyChunks:
    """The three kinds of task. Without `rules` there are no coarse levels to reduce for."""

    records: Records
    grid: Grid
    writer: LevelWriter
    exchange: Exchange
    rules: Aggregation | None
    cached: bool

    def sort(self, call: Call[Part]) -> SortedPart:
        """Sort a part by bin."""
        size, exchange, part = self.records.size, self.exchange, call.work
        data = gather(self.records, exchange, part.route)
        numbers = self._bin_numbers(part.chunk, data)
        if self.cached and is_listed(part.route):
            firsts = np.flatnonzero(numbers[1:] != numbers[:-1]) + 1
            if len(firsts) * _SHORTEST_RUN <= len(numbers):
                return self._list(call, numbers, firsts)
        order, bins = self._sort(part.chunk, numbers)
        ordered = buffers.reuse("columns", (len(order), size), np.uint8)
        data.reshape(-1, size).take(order, axis=0, out=ordered, mode="clip")
        ends = np.append(np.arange(0, len(order), GRAIN_ROWS), len(order)) * size
        keys, shuffle = np.empty((len(ends) - 1, 0), np.int64), 0
        if not exchange.scratch.is_local:
            shuffle = size
        return SortedPart(
            exchange.send_pieces(call.name, keys, ordered.reshape(-1), ends, shuffle),
            exchange.send(f"{call.name}-bins", [((0,), (bins.numbers, bins.starts))]),
            listed=False,
        )

    def _list(self, call: Call[Part], numbers: np.ndarray, firsts: np.ndarray) -> SortedPart:
        """Sort the runs of a part, whose bin `numbers` change at the rows `firsts`."""
        given = listed_runs(self.exchange, call.work.route)
        places = offsets_of(given[:, 1])
        firsts = np.union1d(firsts, places[:-1])
        own = np.searchsorted(places, firsts, "right") - 1
        rows, counts = given[own, 0] + firsts - places[own], np.diff(firsts, append=len(numbers))
        order, bins = self._sort(call.work.chunk, numbers[firsts])
        runs = np.column_stack([rows, counts]).take(order, axis=0)
        starts = offsets_of(runs[:, 1])[bins.starts]
        return SortedPart(
            self.exchange.send(call.name, [((0,), runs)]),
            self.exchange.send(f"{call.name}-bins", [((0,), (bins.numbers, starts))]),
            listed=True,
        )

    def divide(self, call: Call[tuple[Chunk, int]]) -> Borders:
        """Put a chunk's fragment index, and cut it into some number of pieces."""
        chunk, count = call.work
        parts: Sequence[SortedPart] = call.upstream
        counts = np.zeros(self.grid.bin_count, np.int64)
        for numbers, starts in map(self._bins_of, parts):
            counts[numbers] += np.diff(starts)
        occupied = np.flatnonzero(counts)
        all_starts = offsets_of(counts[occupied])
        portions: list[Portion] = []
        with self.writer.cells(portions) as out:
            out.put_bins(chunk, len(counts), occupied, all_starts)
        places, skipped = piece_borders(all_starts, count)
        first_bins = np.append(occupied, len(counts))[places]
        rows, to_skip = [], skipped
        for numbers, starts in map(self._bins_of, parts):
            # The rows of a bin come part by part, so earlier parts have the skipped ones.
            low = starts[np.searchsorted(numbers, first_bins)]
            high = starts[np.searchsorted(numbers, first_bins, "right")]
            taken = np.minimum(to_skip, high - low)
            rows.append(low + taken)
            to_skip = to_skip - taken
        return Borders(np.array(rows), skipped, leave(self.exchange, call.name, portions))

    def write(self, call: Call[tuple[Chunk, int]]) -> PieceReport:
        """Compress and reduce one piece of a chunk, given its borders and its sorted parts."""
        chunk, piece = call.work
        borders: Borders = call.upstream[0]
        data, rows = self._fetch(call.upstream[1:], *borders.rows[:, piece : piece + 2].T)
        numbers = self._bin_numbers(chunk, data)
        order, bins = self._sort(chunk, numbers if rows is None else numbers.take(rows))
        batch = self.records.columns(data, order if rows is None else rows.take(order))[0]
        first, total = int(borders.rows[:, piece].sum()), int(borders.rows[:, -1].sum())
        columns = (batch.positions, *batch.attributes.values())
        portions: list[Portion] = []
        with self.writer.cells(portions) as out:
            for array, values in zip(vertex_arrays(self.records.schema), columns, strict=True):
                out.put_part(array, chunk, values, first, total)
        runs = None
        if self.rules is not None:
            runs = reduce_runs(self.rules, bins, None, batch, int(borders.skipped[piece]))
        return send_piece(self.exchange, call.name, runs, portions)

    def _bin_numbers(self, chunk: Chunk, data: np.ndarray) -> np.ndarray:
        offsets = np.array([0, len(data) // self.records.size])
        return self.records.bin_numbers(data, self.grid, np.array([chunk]), offsets)

    def _sort(self, chunk: Chunk, numbers: np.ndarray) -> tuple[np.ndarray, Bins]:
        return sort_by_bin(numbers, self.grid, np.array([chunk]), np.array([0, len(numbers)]))

    def _bins_of(self, part: SortedPart) -> tuple[np.ndarray, np.ndarray]:
        numbers, starts = self.exchange.receive(pieces_of([part.bins])[1])[0]
        return numbers, starts

    def _fetch(
        self, parts: Sequence[SortedPart], starts: np.ndarray, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return records that include `starts[s]:stops[s]` of each part, and where those are.

        No places mean that they are all of the records.
        """
        size, wanted = self.records.size, stops - starts
        data = buffers.reuse("records", (wanted.sum() + 2 * GRAIN_ROWS * len(parts)) * size, "u1")
        places, filled = np.zeros(len(parts), np.int64), 0
        for number in np.flatnonzero(wanted).tolist():
            part, start, stop = parts[number], int(starts[number]), int(stops[number])
            route = pieces_of([part.records])[1]
            if part.listed:
                places[number], count = filled, stop - start
                runs = _cut_runs(self.exchange.receive(route)[0], start, stop)
                reread(self.records, runs, data[filled * size : (filled + count) * size])
            else:
                route = route[start // GRAIN_ROWS : -(-stop // GRAIN_ROWS)]
                places[number], count = filled + start % GRAIN_ROWS, route.nbytes // size
                self.exchange.fetch(route, data[filled * size : (filled + count) * size])
            filled += count
        return data[: filled * size], None if filled == wanted.sum() else spans(places, wanted)


def _cut_runs(runs: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return the rows `[start, stop)` of some (row, count) runs, as runs that ascend."""
    ends = offsets_of(runs[:, 1])
    first, last = np.searchsorted(ends, start, "right") - 1, np.searchsorted(ends, stop)
    own = runs[first:last].copy()
    own[-1, 1] -= ends[last] - stop
    own[0] += (start - ends[first]) * np.array([1, -1])
    return own.take(order_rows(own[:, :1].copy()), axis=0)
