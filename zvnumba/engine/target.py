"""Where a job writes, and how its chunks are dealt out to tasks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zvnumba.engine import tables
from zvnumba.format.metadata import Root
from zvnumba.format.schema import Chunk
from zvnumba.store.backend import Backend
from zvnumba.store.writer import Encoding, LevelWriter

_MOST_CHUNKS = 256
_FEWEST_TASKS = 16


@dataclass(frozen=True)
class Target:
    """The store in the making. Its root is written last, so `backend` does not hold it yet."""

    backend: Backend
    root: Root
    encoding: Encoding

    def writer(self, index: int, chunk_shape: Sequence[float]) -> LevelWriter:
        return LevelWriter(self.backend, self.root, index, tuple(chunk_shape), self.encoding)

    def tasks(
        self, writer: LevelWriter, chunks: Sequence[Chunk], loads: Sequence[int], load: int
    ) -> list[list[int]]:
        """Group the numbers of `chunks` into tasks of about `load`, each owning whole shards.

        The groups depend on neither workers nor memory, so neither do the bytes or a resumed job.
        """
        if not chunks:
            return []
        shards = (np.array(chunks, np.int64) - writer.origin) // (self.encoding.shard or 1)
        _, order, starts = tables.group(shards)
        before = tables.offsets(np.asarray(loads, np.int64)[order])
        size = int(np.clip(before[-1] // _FEWEST_TASKS, load // 16 + 1, load))
        # A task ends where the running load or count of chunks passes a multiple of its limit.
        numbers = before[starts[:-1]] // size + starts[:-1] // _MOST_CHUNKS
        cuts = starts[np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))]
        return [order[a:b].tolist() for a, b in pairwise(cuts.tolist())]
