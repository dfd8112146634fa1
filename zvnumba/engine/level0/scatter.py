"""Sort slabs of the input by patch, and gather the patches of a chunk again.

A slab is a range of the input's rows. A patch is a box of space that is chosen before the grid
is: a chunk is a whole number of patches, and a patch a whole number of bins. A patch's piece of a
slab holds its records in input order. If the input is cheap to read again and neighbouring rows
lie together, the piece just lists the runs of rows, and nothing is copied.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from zvkernels import records as kernels
from zvkernels.draws import hash_rows
from zvkernels.sorting import number_rows, order_rows
from zvnumba import buffers
from zvnumba.engine.aggregate import groups
from zvnumba.engine.level0.records import Records
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.runtime.exchange import Exchange, Route, Sent, pieces_of
from zvnumba.format.ragged import as_bytes, offsets_of, plain, spans
from zvnumba.scratch import storable
from zvnumba.tasks import Call

_ROWS, _LISTED, _COUNTED = range(3)
_BLOCK_BYTES = 1 << 20
_GAP_BYTES = 1 << 16
"""Reading this much more costs about as much as starting another read."""
_MOST_REREAD = 6
"""Runs are listed while gathering them would read at most this many times their size."""
_JUDGED_RUNS = 1 << 13
_SHORTEST_RUN_BYTES = 256
"""On average, for the runs of an input that is cached."""


@dataclass(frozen=True)
class Slab:
    """The rows `[start, stop)`. Once sorted they stay in memory if `held`, else in scratch."""

    start: int
    stop: int
    held: bool
    compressed: bool
    counted: int = 1
    """How often a probe counts the bins that these rows are the first to occupy."""


@storable
@dataclass(frozen=True)
class SortedSlab:
    sent: Sent
    bounds: np.ndarray
    """The least and greatest coordinates, as (2, D)."""


def slab_bytes(records: Records, rows: int) -> int:
    """Return the memory that sorting a slab needs at most: when every row is a run."""
    return rows * (2 * records.size + records.read_bytes + 16 * records.schema.ndim + 56)


@dataclass(frozen=True)
class ChunkRoutes:
    """The occupied `chunks` (n, D), ascending, with their `counts` of points.

    The rows of chunk c are the `pieces` numbered `order[starts[c]:starts[c + 1]]`, each of which
    holds one `patch` of one slab.
    """

    chunks: np.ndarray
    counts: np.ndarray
    patch: np.ndarray
    pieces: Route
    order: np.ndarray
    starts: np.ndarray

    def route(self, numbers: ArrayLike) -> Route:
        """Return the route to the rows of some chunks, slab by slab."""
        chosen = np.asarray(numbers)
        first = self.starts[chosen]
        return self.pieces[np.sort(self.order[spans(first, self.starts[chosen + 1] - first)])]


def rows_along(route: Route) -> np.ndarray:
    """Return the number of rows in each piece of a route."""
    return route.marks[:, _ROWS]


def parts_of(route: Route, rows: int) -> list[Route]:
    """Cut a route between its pieces, into parts of about `rows`."""
    filled = offsets_of(rows_along(route))[:-1] // rows
    borders = np.flatnonzero(np.diff(filled, prepend=-1, append=-1))
    return [route[start:stop] for start, stop in pairwise(borders.tolist())]


def counted_along(route: Route) -> np.ndarray:
    """Return `Slab.counted` for each piece of a route."""
    return route.marks[:, _COUNTED]


class Census:
    """The occupied `patches` of `shape`, ascending, with their exact `counts` of points."""

    def __init__(self, shape: np.ndarray, slabs: Sequence[SortedSlab]) -> None:
        self.shape = shape
        self._keys, self._pieces = pieces_of(slab.sent for slab in slabs)
        self.patches, self._order, self._starts = groups.group(self._keys)
        self.counts = np.add.reduceat(self._pieces.marks[self._order, _ROWS], self._starts[:-1])
        each = np.array([slab.bounds for slab in slabs])
        self.bounds = np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)]) + 0.0

    def route(self, patch: int) -> Route:
        return self._pieces[self._order[self._starts[patch] : self._starts[patch + 1]]]

    def by_chunk(self, chunk_shape: Sequence[float]) -> ChunkRoutes:
        patches_per_chunk = np.rint(np.divide(chunk_shape, self.shape)).astype(np.int64)
        chunks, order, starts = groups.group(self._keys // patches_per_chunk)
        counts = np.add.reduceat(rows_along(self._pieces)[order], starts[:-1])
        return ChunkRoutes(chunks, counts, self.shape, self._pieces, order, starts)


def gather(
    records: Records, exchange: Exchange, route: Route, most: int | None = None
) -> np.ndarray:
    """Return the records behind `route`, or the first `most`, in a reused array.

    Those of one patch are in input order.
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
            reread(records, listed_runs(exchange, part), out[ends[a] : ends[b]])
        else:
            exchange.fetch(part, out[ends[a] : ends[b]])
    return out if most is None else out[: most * records.size]


def is_listed(route: Route) -> bool:
    """Say whether all pieces of a route are lists of runs."""
    return bool(route.marks[:, _LISTED].all())


def listed_runs(exchange: Exchange, route: Route) -> np.ndarray:
    """Return the (row, count) runs that the pieces of a route list, ascending."""
    runs = np.empty((route.nbytes // 16, 2), np.int64)
    exchange.fetch(route, runs.reshape(-1).view(np.uint8))
    return runs.take(order_rows(runs[:, :1].copy()), axis=0)


def group_by_chunk(records: Records, data: np.ndarray, patch: np.ndarray, grid: Grid) -> np.ndarray:
    """Return records chunk by chunk, and otherwise in their order, in a reused array."""
    counts, patches, _ = _runs_in(records, data, patch)
    chunks = patches // np.rint(np.divide(grid.chunk_shape, patch)).astype(np.int64)
    out = buffers.reuse("grouped", len(data), np.uint8)
    _deal(data, records.size, counts, chunks, out)
    return out


def _deal(
    data: np.ndarray, size: int, counts: np.ndarray, places: np.ndarray, out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `out` with consecutive runs of `counts` records, sorted stably by their `places`.

    Returns the distinct places, ascending, and the records that each has.
    """
    numbers = buffers.reuse("run numbers", len(counts), np.int32)
    keys = number_rows(plain(places), numbers)
    order, totals = order_rows(keys), np.zeros(len(keys), np.int64)
    kernels.count_runs(counts, numbers, totals)
    firsts = np.empty_like(totals)
    firsts[order] = offsets_of(totals[order])[:-1]
    kernels.deal_runs(data, size, counts, numbers, firsts, out)
    return keys.take(order, axis=0), totals[order]


def _counts_between(starts: np.ndarray, stop: int) -> np.ndarray:
    counts = buffers.reuse("run counts", len(starts), np.int64)
    np.subtract(starts[1:], starts[:-1], out=counts[:-1])
    counts[-1:] = stop - starts[-1:]
    return counts


def _runs_in(
    records: Records, data: np.ndarray, patch: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the counts of the runs that share a patch, their patches, and the bounds."""
    form, count = records.form, len(data) // records.size
    starts = buffers.reuse("run starts", count, np.int64)
    patches = buffers.reuse("run patches", (count, len(patch)), np.int64)
    extremes = np.empty((2, len(patch)), np.int64)
    found = kernels.patch_runs(data, form.form, form.affine, patch, starts, patches, extremes)
    return _counts_between(starts[:found], count), patches[:found], extremes.view(np.float64)


def _buckets_of(patches: np.ndarray, count: int) -> np.ndarray:
    """Return one of `count` buckets for each patch, as (n, 1), so that they fill about evenly."""
    return (hash_rows(patches.view(np.uint64), 0) % np.uint64(count)).view(np.int64)[:, None]


def _marks(rows: np.ndarray, listed: bool, slab: Slab) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(rows, int(listed), slab.counted))


def _block_rows(records: Records) -> int:
    return max(_BLOCK_BYTES // records.size, 1)


def reread(records: Records, runs: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the records of ascending (row, count) `runs` of the input."""
    if records.reads_runs and records.source.read_runs(runs, out):
        return
    starts, stops = runs[:, 0], runs.sum(axis=1)
    # A read ends at a wide gap, and before it outgrows the cache.
    blocks = np.flatnonzero(np.diff(starts // _block_rows(records))) + 1
    cuts = np.union1d(groups.neighbours(starts, stops, _GAP_BYTES // records.size), blocks)
    window = buffers.reuse("window", 2 * _block_rows(records) * records.size, np.uint8)
    reads = zip(starts[cuts[:-1]].tolist(), stops[cuts[1:] - 1].tolist(), strict=True)
    at = 0
    for (a, b), (first, last) in zip(pairwise(cuts.tolist()), reads, strict=True):
        records.read(first, last, window[: (last - first) * records.size])
        at += kernels.copy_runs(window, records.size, runs[a:b], first, out[at:])


@dataclass(frozen=True)
class Bucket:
    """The records along `route`: those of one bucket from consecutive slabs."""

    route: Route
    compressed: bool


@dataclass(frozen=True)
class SortSlab:
    """The tasks that sort rows into patches of `shape`.

    Rows in no order would leave a piece of every patch in every slab, and so pieces by the square
    of the input. With `buckets`, a slab is only sorted into so many sets of patches, and a second
    pass sorts each bucket.
    """

    records: Records
    shape: np.ndarray
    exchange: Exchange
    buckets: int = 0
    cached: bool = False
    """The input stays in the system's cache, from where even short runs are cheap to read."""
    scattered: bool = False
    """The sample found the rows in no order."""

    def __call__(self, call: Call[Slab]) -> SortedSlab:
        records, slab = self.records, call.work
        count = slab.stop - slab.start
        likely_listed = records.rereadable and not self.scattered
        block = min(_block_rows(records), count) if likely_listed else count
        data = buffers.reuse("records", block * records.size, np.uint8)
        starts, patches, bounds = self._find_runs(slab.start, slab.stop, block, data)
        counts = _counts_between(starts, slab.stop)
        if self.buckets:
            patches = _buckets_of(patches, self.buckets)
        elif records.rereadable and self._lie_together(starts, counts, patches):
            runs = np.column_stack([starts, counts])
            return SortedSlab(self._send_list(call.name, slab, runs, patches), bounds)
        if block < count:
            data = buffers.reuse("records", count * records.size, np.uint8)
            records.read(slab.start, slab.stop, data)
        return SortedSlab(self._send_records(call.name, slab, counts, patches, data), bounds)

    def sort_bucket(self, call: Call[Bucket]) -> SortedSlab:
        data = gather(self.records, self.exchange, call.work.route)
        counts, patches, bounds = _runs_in(self.records, data, self.shape)
        slab = Slab(0, len(data) // self.records.size, False, call.work.compressed)
        return SortedSlab(self._send_records(call.name, slab, counts, patches, data), bounds)

    def _send_list(self, name: str, slab: Slab, runs: np.ndarray, patches: np.ndarray) -> Sent:
        """Send each patch the list of its (row, count) runs."""
        keys, order, starts = groups.group(patches)
        runs = runs.take(order, axis=0)
        marks = _marks(np.add.reduceat(runs[:, 1], starts[:-1]), True, slab)
        return self.exchange.send_pieces(name, keys, as_bytes(runs), starts * 16, marks=marks)

    def _send_records(
        self, name: str, slab: Slab, counts: np.ndarray, places: np.ndarray, data: np.ndarray
    ) -> Sent:
        """Send each place its runs of the slab's `data`, which have `counts` records."""
        size = self.records.size
        payload = np.empty_like(data) if slab.held else buffers.reuse("sent", len(data), np.uint8)
        keys, rows = _deal(data, size, counts, places, payload)
        ends, shuffle = offsets_of(rows) * size, size if slab.compressed else 0
        return self.exchange.send_pieces(
            name, keys, payload, ends, shuffle, marks=_marks(rows, False, slab), hold=slab.held
        )

    def _find_runs(
        self, start: int, stop: int, block: int, data: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read the slab into `data` by blocks; return the runs' starts and patches, and bounds."""
        records, form, ndim = self.records, self.records.form, len(self.shape)
        starts = buffers.reuse("run starts", stop - start, np.int64)
        patches = buffers.reuse("run patches", (stop - start, ndim), np.int64)
        firsts = range(start, stop, block)
        extremes, found = np.empty((len(firsts), 2, ndim), np.int64), 0
        for first, ends in zip(firsts, extremes, strict=True):
            last = min(first + block, stop)
            part = data[: (last - first) * records.size]
            records.read(first, last, part)
            added = kernels.patch_runs(
                part, form.form, form.affine, self.shape, starts[found:], patches[found:], ends
            )
            starts[found : found + added] += first
            found += added
        each = extremes.view(np.float64)
        if not np.isfinite(each).all():
            raise records.refuse_non_finite(start, stop)
        bounds = np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)])
        return starts[:found], patches[:found], bounds

    def _lie_together(self, starts: np.ndarray, counts: np.ndarray, patches: np.ndarray) -> bool:
        count = int(starts[-1] + counts[-1] - starts[0])
        if len(starts) > count // 4 + 1:
            return False
        if self.cached and len(starts) * _SHORTEST_RUN_BYTES <= count * self.records.size:
            return True
        runs = np.column_stack([starts[:_JUDGED_RUNS], counts[:_JUDGED_RUNS]])
        patches = patches[:_JUDGED_RUNS]
        count = int(runs[:, 1].sum())
        # Four patches along each axis stand in for the chunk, which is not known yet.
        ordered = runs.take(order_rows(patches >> 2), axis=0)
        gaps = (ordered[1:, 0] - ordered[:-1].sum(axis=1)).view(np.uint64)
        skipped = np.minimum(gaps, _GAP_BYTES // self.records.size).sum()
        return bool(count + skipped <= _MOST_REREAD * count)
