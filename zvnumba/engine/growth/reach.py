"""How far new points reach into a pyramid, and how many vertices its steps have afterwards.

A *block* of a step is the smallest box that is whole chunks of level 0 and whole bins of the step.
The bins of a block depend on its chunks alone, so only the blocks with new points change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zvnumba.engine.aggregate import groups
from zvnumba.engine.level0.records import bin_numbers
from zvnumba.engine.plan.steps import Grid, Step
from zvnumba.engine.runtime.job import Job
from zvnumba.format.schema import Chunk
from zvnumba.store.read.reader import LevelReader
from zvnumba.tasks import Call, Stage, Task
from zvnumba.tasks.cutting import cut

_TASK_CHUNKS = 64
_BYTES_PER_BIN = 128
_EXACT_DIGITS = 2.0**20


@dataclass(frozen=True)
class Reach:
    """The `blocks` (n, D) of `step` that hold new points."""

    step: Step
    blocks: np.ndarray

    @classmethod
    def of(cls, step: Step, touched: np.ndarray) -> "Reach":
        return cls(step, groups.group(touched // _block(step))[0])

    def has_chunks(self, chunks: np.ndarray) -> np.ndarray:
        """Return which of level 0's `chunks` lie in the blocks."""
        return groups.among(chunks // _block(self.step), self.blocks)

    def has_positions(self, positions: np.ndarray) -> np.ndarray:
        chunks = np.floor(positions.astype(np.float64) / self.step.base.chunk_shape)
        return self.has_chunks(chunks.astype(np.int64))


def has_exact_borders(grid: Grid, steps: Sequence[Step]) -> bool:
    """Say whether a position is on the same side of a border for every size of bin and chunk.

    That holds if the sizes differ by powers of two, or if all their multiples are exact.
    """
    factors = np.array([grid.bins, *(step.ratio for step in steps)])
    dyadic = (factors & (factors - 1) == 0).all(axis=0)
    sides = np.array([grid.bin_shape, grid.chunk_shape]) * _EXACT_DIGITS
    return bool((dyadic | (sides == np.rint(sides)).all(axis=0)).all())


def count_bins(job: Job, name: str, level: LevelReader, step: Step, chunks: np.ndarray) -> int:
    """Return the bins of `step` that are occupied in `chunks` of `level`, which fill blocks."""
    if not len(chunks):
        return 0
    _, order, starts = groups.group(chunks // _block(step))
    memory = _BYTES_PER_BIN * step.base.bin_count
    tasks = [
        Task(groups.keys_of(chunks[order[run.start : run.stop]]), memory=memory)
        for run in cut(np.ones(len(order)), _TASK_CHUNKS, starts)
    ]
    return sum(job.executor.results(Stage(name, "Counting", partial(_count, level, step), tasks)))


def _block(step: Step) -> np.ndarray:
    """Return the shape of a step's blocks, in chunks of level 0."""
    return np.lcm(step.ratio, step.base.bins) // step.base.bins


def _count(level: LevelReader, step: Step, call: Call[list[Chunk]]) -> int:
    each = (
        groups.group(_occupied(level, step.base, chunk) // step.ratio)[0] for chunk in call.work
    )
    if (_block(step) == 1).all():
        return sum(map(len, each))
    return len(groups.group(np.concatenate(list(each)))[0])


def _occupied(level: LevelReader, grid: Grid, chunk: Chunk) -> np.ndarray:
    """Return the base bins (n, D) of a chunk's vertices; from its index, if that lists the bins."""
    count = level.count(chunk)
    index = level.fragments(chunk, count)
    if len(index) == grid.bin_count and index.tiles(count):
        numbers = np.flatnonzero(index.counts)
    else:
        offsets = np.array([0, count])
        numbers = np.unique(
            bin_numbers(level.positions(chunk), grid, np.array([chunk]), offsets)[0]
        )
    return np.column_stack(np.unravel_index(numbers, grid.bins)) + np.multiply(chunk, grid.bins)
