"""Cut the reading of a level's cells into tasks, and say how much memory each needs."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from zvnumba.format.schema import Chunk
from zvnumba.store.backends import overlap
from zvnumba.store.read.batches import AHEAD_BYTES, PIECE_BYTES, claimed_sizes, in_storage_order
from zvnumba.tasks import Task
from zvnumba.tasks.cutting import cut, tasks_of
from zvnumba.validate.findings import attempt
from zvnumba.validate.subjects.chunks import ChunkCounts
from zvnumba.validate.subjects.levels import FRAGMENTS, VERTICES, OpenLevel
from zvnumba.validate.subjects.links import Family

TASK_BYTES = 64 << 20
"""What one task reads, before compression."""

_MOST_CELL_BYTES = 1 << 32
_ROW_BYTES = 12
"""The least that a position takes as a rule, so rows are not underestimated from a cell's size."""
_WORKING_BYTES = 4 * PIECE_BYTES
"""A piece of vertices, one of an attribute, their stored bytes, and what a check makes of them."""
_INDEX_COPIES = 4
"""A fragment index is held whole: as bytes, decoded, and cut to a piece's rows."""
_LINK_BYTES_PER_VERTEX = 64
"""Two triangles, or a few edges, as int64."""
_CROSSING_SHARE = 16
"""Links from a chunk to one of its neighbours are at least this many times fewer, as a rule."""


class ChunkSize(NamedTuple):
    """The bytes that a chunk's vertices claim, or else the level's average."""

    chunk: Chunk
    vertices: int

    def of(self, level: OpenLevel, path: str) -> float:
        """Return about how many bytes of the chunk's cell in `path` could be read in pieces."""
        if path.startswith("vertex_attributes/"):
            return self.vertices * level.columns[path].row_bytes / _ROW_BYTES
        return self.vertices if path == VERTICES else 0


def chunk_tasks(level: OpenLevel) -> list[Task[Sequence[ChunkSize]]]:
    """Return the tasks that read the level's vertices, fragments and the attributes of both."""
    chunks = level.chunks(VERTICES, FRAGMENTS, *level.attributes)
    if not chunks:
        return []
    if VERTICES in level.arrays:
        chunks = in_storage_order(level.arrays[VERTICES], chunks)
    rows = level.meta.vertex_count // len(chunks)
    vertices, indexes = overlap.both(
        level.reader.backend,
        partial(_sizes, level, VERTICES, chunks, 8 * level.root.ndim * rows),
        partial(_sizes, level, FRAGMENTS, chunks, 8 * rows),
    )
    sizes = list(map(ChunkSize, chunks, vertices.tolist()))
    widths = [level.columns[path].row_bytes for path in level.below("vertex_attributes")]
    cells = np.column_stack([vertices, *(vertices * (w / _ROW_BYTES) for w in widths)])
    # Small cells are fetched at once; large ones are read in pieces where their codecs allow.
    held = np.where(cells > PIECE_BYTES, 0, cells).sum(axis=1) + indexes
    is_cut = VERTICES in level.arrays and attempt(lambda: level.arrays[VERTICES].by_range).value
    passing = np.minimum(cells.max(axis=1), AHEAD_BYTES) if is_cut else 3 * cells.max(axis=1)
    tasks: list[Task[Sequence[ChunkSize]]] = []
    for run in cut(cells.sum(axis=1).clip(max=TASK_BYTES) + indexes, TASK_BYTES):
        part = slice(run.start, run.stop)
        largest = passing[part].max() + _INDEX_COPIES * indexes[part].max()
        memory = _WORKING_BYTES + int(held[part].sum() + largest)
        weight = 1 + int(cells[part].sum() + indexes[part].sum())
        tasks.append(Task(sizes[part], weight, memory))
    return tasks


def _sizes(level: OpenLevel, path: str, chunks: Sequence[Chunk], usual: int) -> np.ndarray:
    if (cells := level.arrays.get(path)) is None:
        return np.zeros(len(chunks), np.int64)
    listed = [chunk for chunk in chunks if chunk in cells.occupied]
    runs = [listed[run.start : run.stop] for run in cut(np.zeros(len(listed)), 1)]
    found = overlap.in_order(
        cells.backend, partial(claimed_sizes, cells), runs, lambda _: overlap.BUDGET // 4
    )
    sizes = dict(zip(listed, (size for run in found for size in run), strict=True))
    claimed = (sizes.get(chunk, 0) for chunk in chunks)
    return np.array([min(usual if s is None else s, _MOST_CELL_BYTES) for s in claimed], np.int64)


def link_tasks(
    family: Family, counts: Mapping[Chunk, ChunkCounts]
) -> list[Task[Sequence[tuple[int, Chunk]]]]:
    """Return the tasks that read a family's cells, whose sizes are guessed from the vertices."""
    cells, loads = family.cells(), []
    for number, chunk in cells:
        load = _LINK_BYTES_PER_VERTEX * max(counts[chunk].vertices if chunk in counts else 0, 0)
        loads.append(load if family.arrays[number].is_flat else load // _CROSSING_SHARE)
    return tasks_of(cells, loads, TASK_BYTES, lambda each: int(each.sum() + 3 * each.max()))
