"""Cut the input into slabs, and plan the stage that sorts them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import (
    Bucket,
    Slab,
    SortedSlab,
    SortSlab,
    parts_of,
    rows_along,
    slab_bytes,
)
from zvnumba.engine.plan import estimates
from zvnumba.engine.plan.estimates import Estimates
from zvnumba.engine.runtime.budget import available_memory
from zvnumba.engine.runtime.exchange import routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.scratch import storable
from zvnumba.sizes import MIB
from zvnumba.tasks import Stage, Task

_SLAB_BYTES = 40 * MIB
_LEAST_SLAB_BYTES = MIB
_FEWEST_SLABS = 16
_WORTH_COMPRESSING = 0.7
"""Scratch is compressed if that leaves at most this share of it."""
_MOST_PIECES = 1_000_000
"""The driver keeps about 200 bytes for each piece of a slab."""
_BUCKETS = 256

SKIPPED = -1
_WHOLLY_READ_ROWS = 1 << 27
"""A dry run reads this much whole if it has nothing to decode or copy."""
_LEAST_SAMPLED_ROWS, _SAMPLED_SHARE = 6_000_000, 16
_WINDOW_ROWS = 50_000


@storable
@dataclass(frozen=True)
class Slabs:
    """Slab n is the rows `starts[n]:starts[n + 1]`. The first `held` may stay in memory."""

    starts: np.ndarray
    held: int
    compressed: bool
    """Whether the others are compressed."""
    buckets: int = 0
    """Into how many buckets they are sorted first, if any."""
    counted: np.ndarray | None = None
    """For a dry run, each slab's `Slab.counted`; one with `SKIPPED` is not read."""
    cached: bool = False
    """See `SortSlab.cached`."""

    @property
    def rows(self) -> int:
        """The rows that are read."""
        sizes = np.diff(self.starts)
        return int(sizes.sum() if self.counted is None else sizes[self.counted != SKIPPED].sum())


def cut_slabs(job: Job, expected: Estimates, patches: float) -> Slabs:
    """Cut an input of about so many `patches`, and decide where and how sorted slabs are kept."""
    records = expected.records
    starts = _at_breaks(records, *_slab_rows(job, expected, patches))
    shredded = expected.scattered and len(starts) * patches > _MOST_PIECES
    buckets = _BUCKETS if shredded and patches > 2 * _BUCKETS else 0
    held = 0 if buckets else _room_for(job, expected, starts)
    spilled = (records.source.count - starts[held]) * records.size
    large = spilled > job.budget.data or not job.folder.is_local
    compressed = large and expected.squeezed < _WORTH_COMPRESSING * records.size
    cached = records.reads_runs and not job.executor.on_cluster
    cached &= 2 * records.source.count * records.size <= available_memory()
    return Slabs(starts, held, bool(compressed), buckets, cached=cached)


def sample_slabs(expected: Estimates, slabs: Slabs) -> Slabs:
    """Return the slabs of a dry run: windows all over the input, or all of it if that is cheap.

    Rows in a scanner's order enter bins that the rows before them had entered. So the first half
    of a window only shows which bins those are, and the second half counts twice.
    """
    total, breaks = expected.records.source.count, expected.records.source.breaks()
    if total <= (_WHOLLY_READ_ROWS if expected.listed else 2 * _LEAST_SAMPLED_ROWS):
        return replace(slabs, buckets=0)
    rows, slab = max(_LEAST_SAMPLED_ROWS, total // _SAMPLED_SHARE), int(np.diff(slabs.starts).max())
    firsts = np.linspace(0, total, rows // _WINDOW_ROWS, endpoint=False).astype(np.int64)
    if breaks is not None:
        earlier = np.union1d(breaks, [0])
        firsts = np.unique(earlier[np.searchsorted(earlier, firsts, "right") - 1])
    halves = np.minimum(np.diff(firsts, append=total) // 2, min(rows // len(firsts) // 2, slab))
    starts = np.append(firsts[:, None] + halves[:, None] * np.arange(3), total)
    counted = np.tile([1, 1, SKIPPED] if expected.scattered else [0, 2, SKIPPED], len(firsts))
    counted[np.diff(starts) == 0] = SKIPPED
    return Slabs(starts, 0, slabs.compressed, counted=counted)


def held_bytes(expected: Estimates, slabs: Slabs) -> int:
    """Return the memory that the held slabs are expected to fill."""
    return 0 if expected.listed else int(slabs.starts[slabs.held]) * expected.records.size


def scatter_stage(
    job: Job, name: str, expected: Estimates, slabs: Slabs, patch: np.ndarray
) -> Stage[Slab, SortedSlab]:
    """Return the stage that sorts each slab into patches."""
    records, tasks = expected.records, []
    # A resumed job may have less room. It keeps the form of each slab, and so its index.
    held = min(slabs.held, _room_for(job, expected, slabs.starts))
    for number, (start, stop) in enumerate(pairwise(slabs.starts.tolist())):
        compressed = slabs.compressed and number >= slabs.held
        counted = 1 if slabs.counted is None else int(slabs.counted[number])
        if counted != SKIPPED:
            slab = Slab(start, stop, number < held, compressed, counted)
            tasks.append(Task(slab, stop - start, slab_bytes(records, stop - start)))
    spilled = 0 if expected.listed else int(slabs.starts[-1] - slabs.starts[held])
    scratch = int(spilled * (expected.squeezed if slabs.compressed else records.size))
    sort = SortSlab(records, patch, job.exchange, slabs.buckets, slabs.cached, expected.scattered)
    return Stage(name, "Reading", sort, tasks, scratch_bytes=scratch)


def bucket_stage(
    job: Job, scatter: Stage[Slab, SortedSlab], slabs: Slabs
) -> Stage[Bucket, SortedSlab]:
    """Return the stage that sorts the buckets of `scatter` into patches."""
    sort, tasks = scatter.function, []
    assert isinstance(sort, SortSlab)
    most = int(np.diff(slabs.starts).max()) // 2 + 1
    for route in routes_of(slab.sent for slab in job.executor.results(scatter)).values():
        for part in parts_of(route, most):
            rows = int(rows_along(part).sum())
            tasks.append(Task(Bucket(part, slabs.compressed), rows, slab_bytes(sort.records, rows)))
    name = f"{scatter.name}-buckets"
    return Stage(name, "Sorting", sort.sort_bucket, tasks, scratch_bytes=scatter.scratch_bytes)


def _slab_rows(job: Job, expected: Estimates, patches: float) -> tuple[int, int]:
    """Return the rows that a slab should have, and the most that it may."""
    records, total = expected.records, expected.records.source.count
    least = min(max(_LEAST_SLAB_BYTES // records.size, 1), total)
    job.budget.require("Reading the input", slab_bytes(records, least))
    most = job.budget.data // slab_bytes(records, 1)
    shared = most if job.executor.on_cluster else most // job.executor.runner.workers
    # In a scattered input every slab has a piece of every patch, so slabs should be few.
    wanted = _SLAB_BYTES // records.size
    if expected.scattered and 4 * patches * total > _MOST_PIECES * wanted:
        wanted *= 4
    return max(min(wanted, shared, -(-total // _FEWEST_SLABS)), least), most


def _at_breaks(records: Records, rows: int, most: int) -> np.ndarray:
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


def _room_for(job: Job, expected: Estimates, starts: np.ndarray) -> int:
    """Return how many sorted slabs fit in memory beside the running tasks."""
    if job.executor.on_cluster:
        return 0
    records, total = expected.records, expected.records.source.count
    task = max(
        slab_bytes(records, int(np.diff(starts).max())),
        expected.chunk_bytes(min(total, 3 * estimates.TASK_POINTS // 2)),
    )
    room = max(job.budget.data - job.executor.runner.workers * task, 0)
    # Memory that could hold only a sliver of the input is of more use as file cache.
    if 4 * room < total * records.size:
        return 0
    return int(np.searchsorted(starts * records.size, room, "right")) - 1
