"""Sort slabs of the input by cell, and gather the cells of a chunk again.

A cell's piece of a slab holds its records in input order. If the input is cheap to read again and
neighbouring rows lie together, the piece just lists the runs of rows, and nothing is copied.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zvkernels import records as kernels
from zvkernels.sorting import order_rows
from zvnumba import buffers
from zvnumba.engine import tables
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.job import Job
from zvnumba.engine.records import Records
from zvnumba.engine.tables import Key, Table
from zvnumba.format.ragged import offsets_of

_ROWS, _LISTED = range(2)
_BLOCK_BYTES = 1 << 20
_GAP_BYTES = 1 << 16
"""Reading this much more costs about as much as starting another read."""
_MOST_REREAD = 6
"""Runs are listed while gathering them would read at most this many times their size."""
_JUDGED_RUNS = 1 << 13


@dataclass(frozen=True)
class Slabs:
    """How the input is cut, and how the sorted slabs are kept."""

    starts: np.ndarray
    held: int
    """This many slabs stay in memory."""
    compress: bool


def slab_bytes(records: Records, rows: int) -> int:
    """Return the memory that sorting a slab needs at most: when every row is a run."""
    return rows * (2 * records.size + records.read_bytes + 16 * records.schema.ndim + 56)


def cut(records: Records, rows: int, most: int) -> np.ndarray:
    """Return the borders of slabs of about `rows`, at the source's breaks if `most` allows."""
    total, breaks = records.source.count, records.source.breaks()
    starts = np.arange(0, total, rows)
    if breaks is not None:
        earlier = np.union1d(breaks, [0])
        earlier = earlier[np.searchsorted(earlier, starts, "right") - 1]
        lengths = np.diff(np.append(np.unique(earlier), total))
        fits = lengths[np.unique(earlier, return_inverse=True)[1]] <= most
        starts = np.unique(np.concatenate([earlier, starts[~fits]]))
    return np.append(starts, total).astype(np.int64)


class Scattered:
    """The input, sorted into cells of one shape by a phase of the job."""

    def __init__(
        self, job: Job, name: str, records: Records, slabs: Slabs, shape: np.ndarray
    ) -> None:
        self.name, self.shape, self.records = name, shape, records
        self._job = job
        self._sort = _SortSlab(records, shape, job.exchange, slabs.compress)
        borders = enumerate(pairwise(slabs.starts.tolist()))
        self._slabs = [(f"{name}/{n}", a, b, n < slabs.held) for n, (a, b) in borders]
        self._results: list[Table] = []

    def run(self, needed: Collection[str] | None = None) -> bool:
        """Sort the slabs. Of those done before, redo the `needed` that are lost.

        Returns whether any was lost.
        """
        job, slabs = self._job, self._slabs
        lost = {
            number
            for number, (file, *_) in enumerate(slabs)
            if (needed is None or file in needed)
            and (result := job.result(self.name, number))
            and not job.exchange.intact(result)
        }
        weights = [stop - start for _, start, stop, _ in slabs]
        need = slab_bytes(self.records, max(weights))
        self._results = job.phase(
            self.name, "Reading", self._sort, slabs, weights=weights, task_bytes=need, again=lost
        )
        return bool(lost)

    @property
    def bounds(self) -> np.ndarray:
        """The least and greatest coordinates, as (2, D)."""
        each = np.array([result["bounds"] for result in self._results])
        return np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)]) + 0.0

    def census(self) -> "Census":
        """Return the occupied cells."""
        keys, pieces = self._job.exchange.pieces(self._results)
        cells, order, starts = tables.group(keys)
        counts = np.add.reduceat(pieces.marks[order, _ROWS], starts[:-1])
        return Census(cells, counts, pieces, order, starts)

    def chunks(self, chunk_shape: Sequence[float]) -> dict[Key, Route]:
        """Return the route to each occupied chunk, whose shape is a multiple of the cells'."""
        cells = np.rint(np.divide(chunk_shape, self.shape)).astype(np.int64)
        return self._job.exchange.route(self._results, lambda keys: keys // cells)


@dataclass(frozen=True)
class Census:
    """Occupied cells, ascending, with their exact point counts."""

    cells: np.ndarray
    counts: np.ndarray
    pieces: Route
    order: np.ndarray
    starts: np.ndarray

    def route(self, cell: int) -> Route:
        return self.pieces[self.order[self.starts[cell] : self.starts[cell + 1]]]


def rows_of(route: Route) -> int:
    """Return how many records `route` leads to."""
    return int(route.marks[:, _ROWS].sum())


def gather(
    records: Records, exchange: Exchange, route: Route, most: int | None = None
) -> np.ndarray:
    """Return the records behind `route`, or the first `most`, in a reused array.

    Those of one cell are in input order.
    """
    ends = offsets_of(route.marks[:, _ROWS]) * records.size
    if most is not None:
        ends = ends[: np.searchsorted(ends, most * records.size) + 1]
        route = route[: len(ends) - 1]
    out = buffers.reuse("records", int(ends[-1]), np.uint8)
    listed = route.marks[:, _LISTED]
    for a, b in pairwise(np.flatnonzero(np.diff(listed, prepend=-1, append=-1)).tolist()):
        part = route[a:b]
        if listed[a]:
            runs = np.empty((part.nbytes // 16, 2), np.int64)
            exchange.fetch(part, runs.reshape(-1).view(np.uint8))
            _reread(records, runs, out[ends[a] : ends[b]])
        else:
            exchange.fetch(part, out[ends[a] : ends[b]])
    return out if most is None else out[: most * records.size]


def _block_rows(records: Records) -> int:
    return max(_BLOCK_BYTES // records.size, 1)


def _reread(records: Records, runs: np.ndarray, out: np.ndarray) -> None:
    runs = runs.take(order_rows(runs[:, :1].copy()), axis=0)
    starts, stops = runs[:, 0], runs.sum(axis=1)
    # A read ends at a wide gap, and before it outgrows the cache.
    blocks = np.flatnonzero(np.diff(starts // _block_rows(records))) + 1
    cuts = np.union1d(tables.spans(starts, stops, _GAP_BYTES // records.size), blocks)
    window = buffers.reuse("window", 2 * _block_rows(records) * records.size, np.uint8)
    reads = zip(starts[cuts[:-1]].tolist(), stops[cuts[1:] - 1].tolist(), strict=True)
    at = 0
    for (a, b), (first, last) in zip(pairwise(cuts.tolist()), reads, strict=True):
        records.read(first, last, window[: (last - first) * records.size])
        at += kernels.copy_runs(window, records.size, runs[a:b], first, out[at:])


@dataclass(frozen=True)
class _SortSlab:
    records: Records
    shape: np.ndarray
    exchange: Exchange
    compress: bool

    def __call__(self, slab: tuple[str, int, int, bool]) -> Table:
        name, start, stop, hold = slab
        records, count = self.records, stop - start
        again = records.rereadable
        block = min(_block_rows(records), count) if again else count
        data = buffers.reuse("records", block * records.size, np.uint8)
        runs, cells, bounds = self._find_runs(start, stop, block, data)
        listed = again and self._lie_together(runs, cells, count)
        keys, order, starts = tables.group(cells)
        runs = runs.take(order, axis=0)
        rows = np.add.reduceat(runs[:, 1], starts[:-1])
        marks = np.column_stack([rows, np.full_like(rows, listed)])
        if listed:
            payload, ends = runs.reshape(-1).view(np.uint8), starts * 16
            index = self.exchange.send_pieces(name, keys, payload, ends, marks=marks)
            return {**index, "bounds": bounds}
        size = count * records.size
        if block < count:
            data = buffers.reuse("records", size, np.uint8)
            records.read(start, stop, data)
        payload = np.empty(size, np.uint8) if hold else buffers.reuse("sent", size, np.uint8)
        kernels.copy_runs(data, records.size, runs, start, payload)
        ends, shuffle = offsets_of(rows) * records.size, self.compress * records.size
        index = self.exchange.send_pieces(
            name, keys, payload, ends, shuffle, marks=marks, hold=hold
        )
        return {**index, "bounds": bounds}

    def _find_runs(
        self, start: int, stop: int, block: int, data: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read the slab into `data`, block by block; return (row, count) runs, cells and bounds."""
        records, form, ndim = self.records, self.records.form, len(self.shape)
        starts = buffers.reuse("run starts", stop - start, np.int64)
        cells = buffers.reuse("run cells", (stop - start, ndim), np.int64)
        firsts = range(start, stop, block)
        extremes, found = np.empty((len(firsts), 2, ndim), np.int64), 0
        for first, ends in zip(firsts, extremes, strict=True):
            last = min(first + block, stop)
            part = data[: (last - first) * records.size]
            records.read(first, last, part)
            added = kernels.cell_runs(
                part, form.form, form.affine, self.shape, starts[found:], cells[found:], ends
            )
            starts[found : found + added] += first
            found += added
        each = extremes.view(np.float64)
        if not np.isfinite(each).all():
            raise records.refuse_non_finite(start, stop)
        runs = np.column_stack([starts[:found], np.diff(starts[:found], append=stop)])
        return runs, cells[:found], np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)])

    def _lie_together(self, runs: np.ndarray, cells: np.ndarray, count: int) -> bool:
        if len(runs) > count // 4 + 1:
            return False
        runs, cells = runs[:_JUDGED_RUNS], cells[:_JUDGED_RUNS]
        count = int(runs[:, 1].sum())
        # Four cells along each axis stand in for the chunk, which is not known yet.
        ordered = runs.take(order_rows(cells >> 2), axis=0)
        gaps = (ordered[1:, 0] - ordered[:-1].sum(axis=1)).view(np.uint64)
        skipped = np.minimum(gaps, _GAP_BYTES // self.records.size).sum()
        return bool(count + skipped <= _MOST_REREAD * count)
