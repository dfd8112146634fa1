"""Write a heavy chunk: one that is too large for a single task.

Parts of its rows are sorted by bin and put in scratch. Their counts give the fragment index, and
the borders of *pieces*: ranges of the sorted chunk. A task for each piece merges its rows from
the parts, compresses its portion of every cell and reduces its bins. The bytes are those that one
task would have written.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zvnumba import buffers
from zvnumba.engine.aggregate.bins import Bins, piece_borders, reduce_runs, sort_by_bin
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.level0.chunks import vertex_arrays
from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import gather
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

    def sort(self, call: Call[Part]) -> SortedPart:
        """Sort a part by bin."""
        size, exchange = self.records.size, self.exchange
        data = gather(self.records, exchange, call.work.route)
        order, bins = self._sort(call.work.chunk, self._bin_numbers(call.work.chunk, data))
        ordered = buffers.reuse("columns", (len(order), size), np.uint8)
        data.reshape(-1, size).take(order, axis=0, out=ordered, mode="clip")
        ends = np.append(np.arange(0, len(order), GRAIN_ROWS), len(order)) * size
        keys, shuffle = np.empty((len(ends) - 1, 0), np.int64), 0
        if not exchange.scratch.is_local:
            shuffle = size
        return SortedPart(
            exchange.send_pieces(call.name, keys, ordered.reshape(-1), ends, shuffle),
            exchange.send(f"{call.name}-bins", [((0,), (bins.numbers, bins.starts))]),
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
        order, bins = self._sort(chunk, self._bin_numbers(chunk, data).take(rows))
        batch = self.records.columns(data, rows.take(order))[0]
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
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return records that include `starts[s]:stops[s]` of each part, and where those are."""
        grains = pieces_of(part.records for part in parts)[1]
        before = offsets_of([len(part.records.keys) for part in parts])[:-1]
        first = starts // GRAIN_ROWS
        counts = np.where(stops > starts, -(-stops // GRAIN_ROWS) - first, 0)
        route = grains[spans(before + first, counts)]
        data = buffers.reuse("records", route.nbytes, np.uint8)
        self.exchange.fetch(route, data)
        places = offsets_of(route.sizes // self.records.size)[offsets_of(counts)[:-1]]
        return data, spans(places + starts % GRAIN_ROWS, stops - starts)
