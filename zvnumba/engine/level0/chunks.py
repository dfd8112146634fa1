"""What writing level 0 is for every geometry: the plan of its tasks, the vertices and the node."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from zvnumba.engine.plan import estimates
from zvnumba.engine.plan.layout import Layout, restore_slabs
from zvnumba.engine.plan.plan import Stages
from zvnumba.engine.runtime.exchange import Route
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.sharing import cut_by_shard
from zvnumba.format import arrays
from zvnumba.format.arrays import CellArray
from zvnumba.format.metadata import Level, chunk_key
from zvnumba.format.schema import Chunk, Schema
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call, Stage, Task, TaskId

R = TypeVar("R")

_SHARD_COPIES = 1.5
"""A task holds its shards' compressed cells, and one shard again while it is written."""


@dataclass(frozen=True)
class RoutedChunk:
    """A chunk of `count` vertices, whose records lie along `route`."""

    chunk: Chunk
    count: int
    route: Route


WriteStage = Stage[list[RoutedChunk], R]


def write_stage(
    job: Job, layout: Layout, writer: LevelWriter, write: Callable[[Call[list[RoutedChunk]]], R]
) -> WriteStage[R]:
    """Return the stage that has `write` put whole chunks, or refuse a chunk that is too large."""
    expected, occupied = layout.survey.expected, layout.occupied
    described = enumerate(zip(occupied.chunks.tolist(), occupied.counts.tolist(), strict=True))
    chunks = [
        RoutedChunk(tuple(chunk), count, occupied.route([n])) for n, (chunk, count) in described
    ]

    def memory(rows: int) -> int:
        return expected.chunk_bytes(rows, layout.grid.bin_count, layout.density)

    fullest = chunks[int(occupied.counts.argmax())]
    name = f"Chunk {chunk_key(fullest.chunk)}"
    expected.check_chunk(job.budget, name, fullest.count, memory(fullest.count))
    tasks = []
    for own in cut_by_shard(writer, occupied.chunks, occupied.counts, estimates.TASK_POINTS):
        counts = occupied.counts[own]
        need = memory(int(counts.max()))
        if writer.encoding.shard:
            need += int(_SHARD_COPIES * expected.stored * counts.sum())
        tasks.append(Task([chunks[number] for number in own], int(counts.sum()), need))
    stored = int(expected.stored * occupied.counts.sum())
    return Stage("write", "Writing", write, tasks, stored, remedy="choose a smaller --shard")


def routes_of_tasks(write: WriteStage[R]) -> list[tuple[TaskId, Route]]:
    tasks = zip(write.ids, write.tasks, strict=True)
    return [(name, own.route) for name, task in tasks for own in task.work]


def run_writing(
    job: Job, scatters: Stages, stages: Stages, routes: Sequence[tuple[TaskId, Route]]
) -> None:
    """Run stages whose tasks gather along these `routes`, and then free what `scatters` sorted."""
    pending = (route for task, route in routes if task not in job.executor.finished)
    files = {file for route in pending for file in set(route.files)}
    for scatter in scatters:
        restore_slabs(job, scatter, files)
    job.executor.run(stages)
    for scatter in scatters:
        job.exchange.drop(scatter.name)


def vertex_arrays(schema: Schema) -> list[CellArray]:
    """Return the array of positions, then those of the attributes."""
    return [arrays.vertices(schema.dtype), *map(arrays.vertex_attribute, schema.columns)]


def finish_arrays(layout: Layout, writer: LevelWriter, written: Sequence[CellArray]) -> Level:
    """Write the nodes of the `written` arrays and of the fragments; return the level so far."""
    grid, occupied = layout.grid, layout.occupied
    chunks = list(map(tuple, occupied.chunks.tolist()))
    writer.finish_arrays((array, chunks) for array in (*written, arrays.vertex_fragments()))
    return Level(
        index=0,
        vertex_count=int(np.sum(occupied.counts)),
        bin_ratio=(1.0,) * len(grid.bins),
        bin_shape=grid.bin_shape,
        chunk_shape=grid.chunk_shape,
        chunk_count=len(chunks),
        fragments_tile=True,
        own={"fullest_chunk": int(occupied.counts.max())},
    )
