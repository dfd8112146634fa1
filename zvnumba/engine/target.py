"""Where a job writes, and how its chunks are dealt out to tasks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from zvnumba import buffers
from zvnumba.engine import tables
from zvnumba.engine.tables import Table
from zvnumba.format import arrays, fragments
from zvnumba.format.metadata import Level, Root
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import Chunk
from zvnumba.store.backends.backend import Backend
from zvnumba.store.write.writer import LevelWriter, write_root
from zvnumba.store.zarr_v3.codecs import Encoding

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
        before = offsets_of(np.asarray(loads, np.int64)[order])
        size = int(np.clip(before[-1] // _FEWEST_TASKS, load // 16 + 1, load))
        # A task ends where the running load or count of chunks passes a multiple of its limit.
        numbers = before[starts[:-1]] // size + starts[:-1] // _MOST_CHUNKS
        cuts = starts[np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))]
        return [order[a:b].tolist() for a, b in pairwise(cuts.tolist())]


def put_ranges(out: Any, chunk: Chunk, starts: np.ndarray) -> None:
    """Put a chunk's fragment index, of the ranges between `starts`, into the cell batch `out`."""
    room = buffers.reuse("fragments", fragments.ranges_size(len(starts) - 1), np.uint8)
    out.put(arrays.vertex_fragments(), chunk, fragments.encode_ranges(starts, room))


def written(results: Sequence[Table]) -> tuple[list[Chunk], np.ndarray]:
    """Return the `chunks` that tasks report, and their vertex `counts`."""
    chunks = [tuple(chunk) for result in results for chunk in result["chunks"].tolist()]
    return chunks, np.concatenate([result["counts"] for result in results])


def root_bytes(work: Backend, root: Root, levels: Sequence[Level]) -> bytes:
    """Return the root node that lists `levels`; `work` is a folder for the job's own files."""
    write_root(work.child("root"), root, levels)
    return work.get("root/zarr.json") or b""
