"""Cut the input into slabs, and plan the stage that sorts them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import Slab, SortedSlab, SortSlab, slab_bytes
from zvnumba.engine.plan import estimates
from zvnumba.engine.plan.estimates import Estimates
from zvnumba.engine.runtime.job import Job
from zvnumba.scratch import storable
from zvnumba.sizes import MIB
from zvnumba.tasks import Stage, Task

_SLAB_BYTES = 40 * MIB
_LEAST_SLAB_BYTES = MIB
_FEWEST_SLABS = 16
_WORTH_COMPRESSING = 0.7
"""Scratch is compressed if that leaves at most this share of it."""


@storable
@dataclass(frozen=True)
class Slabs:
    """Slab n is the rows `starts[n]:starts[n + 1]`. The first `held` may stay in memory."""

    starts: np.ndarray
    held: int
    compressed: bool
    """Whether the others are compressed."""


def cut_slabs(job: Job, expected: Estimates) -> Slabs:
    """Cut the input, and decide which sorted slabs stay in memory and how the rest is kept."""
    records = expected.records
    starts = _at_breaks(records, *_slab_rows(job, expected))
    held = _room_for(job, expected, starts)
    spilled = (records.source.count - starts[held]) * records.size
    large = spilled > job.budget.data or not job.folder.is_local
    return Slabs(
        starts, held, bool(large and expected.squeezed < _WORTH_COMPRESSING * records.size)
    )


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
        slab = Slab(start, stop, number < held, compressed)
        tasks.append(Task(slab, stop - start, slab_bytes(records, stop - start)))
    spilled = 0 if expected.listed else int(slabs.starts[-1] - slabs.starts[held])
    scratch = int(spilled * (expected.squeezed if slabs.compressed else records.size))
    sort = SortSlab(records, patch, job.exchange)
    return Stage(name, "Reading", sort, tasks, scratch_bytes=scratch)


def _slab_rows(job: Job, expected: Estimates) -> tuple[int, int]:
    """Return the rows that a slab should have, and the most that it may."""
    records, total = expected.records, expected.records.source.count
    least = min(max(_LEAST_SLAB_BYTES // records.size, 1), total)
    job.budget.require("Reading the input", slab_bytes(records, least))
    most = job.budget.data // slab_bytes(records, 1)
    shared = most if job.executor.on_cluster else most // job.executor.runner.workers
    # In a scattered input every slab has a piece of every patch, so slabs should be few.
    wanted = _SLAB_BYTES * (4 if expected.scattered else 1) // records.size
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
