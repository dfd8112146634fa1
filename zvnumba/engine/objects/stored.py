"""A stored level seen by chunk: how many vertices each has, and which objects own its fragments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from zvnumba.engine.aggregate import groups
from zvnumba.engine.runtime.exchange import Exchange, Route, Sent, routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.format.fields import located
from zvnumba.format.manifests import BLOCK
from zvnumba.format.schema import Chunk
from zvnumba.scratch import storable
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.references import ChunkSlots, read_references
from zvnumba.tasks import Call, Stage, Task
from zvnumba.tasks.cutting import tasks_of

R = TypeVar("R")

_TASK_CHUNKS = 256
_TASK_VERTICES = 1_000_000
_TASK_MANIFEST_BYTES = 64 << 20
_REFERENCE_BYTES = 200


@dataclass(frozen=True)
class Runs:
    """The fragments that manifests name in one chunk, by object and then in manifest order.

    Run r is fragment `fragments[r]`, of the rows `rows[offsets[r]:offsets[r + 1]]`. It is entry
    `places[r]` of the manifest in row `objects[r]` of the index.
    """

    objects: np.ndarray
    places: np.ndarray
    fragments: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray

    def first_owners(self, count: int) -> np.ndarray:
        """Return the object of each of `count` vertices: the first of several, and -1 for none."""
        owners = np.full(count, -1)
        owners[self.rows[::-1]] = np.repeat(self.objects, np.diff(self.offsets))[::-1]
        return owners


@dataclass(frozen=True)
class StoredChunk:
    """Chunk `number` of a level, with `count` vertices. `route` leads to its references."""

    number: int
    chunk: Chunk
    count: int
    route: Route | None

    def runs(self, level: LevelReader, exchange: Exchange, kept: np.ndarray | None = None) -> Runs:
        """Return the runs of all objects, or of those that `kept` marks."""
        found = np.empty((0, 3), np.int64)
        if self.route is not None:
            found = exchange.receive_joined(self.route)
        if kept is not None:
            found = found[kept[found[:, 0]]]
        objects, places, fragments = found.T.copy()
        index = level.fragments(self.chunk, self.count)
        with located(level.place(self.chunk)):
            return Runs(objects, places, fragments, *index.gather(fragments))


StoredChunks = Sequence[StoredChunk]


@storable
@dataclass(frozen=True)
class _Inverted:
    """The references of some objects, sent to their chunks, and a bit for each that has any."""

    sent: Sent
    present: np.ndarray


class StoredLevel:
    """Made by two passes over the level: its cells' sizes, and its object index if it has one."""

    def __init__(self, job: Job, level: LevelReader) -> None:
        self.level, name, label = level, f"stored-{level.meta.index}", "Reading objects"
        self._job = job
        self.counts = count_vertices(job, level)
        self.ids = level.object_ids() if level.schema.has_objects else np.empty(0, np.int64)
        self.task_objects = BLOCK * int(np.clip(len(self.ids) // BLOCK // 32, 1, 16))
        need = min(_TASK_MANIFEST_BYTES, _REFERENCE_BYTES * int(self.counts.sum()), job.budget.data)
        tasks = [
            Task(slice(start, min(start + self.task_objects, len(self.ids))), memory=need)
            for start in range(0, len(self.ids), self.task_objects)
        ]
        inverted = job.executor.results(
            Stage(name, label, partial(_invert, level, job.exchange), tasks)
        )
        marks = [np.unpackbits(each.present).view(bool) for each in inverted]
        self.present = np.concatenate([np.empty(0, bool), *marks])[: len(self.ids)]
        """Which objects have a fragment."""
        routes = routes_of(each.sent for each in inverted)
        self.chunks = [
            StoredChunk(number, chunk, int(self.counts[number]), routes.get((number,)))
            for number, chunk in enumerate(level.chunks)
        ]

    def each_chunk(
        self,
        name: str,
        label: str,
        function: Callable[[Call[StoredChunks]], R],
        per_vertex: int,
        beside: int = 0,
    ) -> list[R]:
        """Run a pass that needs `per_vertex` bytes of each chunk in turn, and `beside` more."""

        def memory(counts: np.ndarray) -> int:
            # What is kept of the earlier chunks is about a quarter of what they needed.
            return per_vertex * int(counts.max() + (counts.sum() - counts.max()) // 4) + beside

        tasks = tasks_of(self.chunks, self.counts, _TASK_VERTICES, memory)
        return self._job.executor.results(Stage(name, label, function, tasks))


def count_vertices(job: Job, level: LevelReader) -> np.ndarray:
    """Return the number of vertices in each of the level's chunks."""
    tasks = tasks_of(level.chunks, np.ones(len(level.chunks)), _TASK_CHUNKS, lambda _: 0)
    stage = Stage(f"count-{level.meta.index}", "Counting", partial(_count, level), tasks)
    return np.concatenate([np.empty(0, np.int64), *job.executor.results(stage)])


def _count(level: LevelReader, call: Call[Sequence[Chunk]]) -> np.ndarray:
    return level.counts(call.work)


def _invert(level: LevelReader, exchange: Exchange, call: Call[slice]) -> _Inverted:
    found = read_references(level, call.work, ChunkSlots(level))
    rows = np.column_stack([found.owners + call.work.start, found.places, found.fragments])
    sent = exchange.send(call.name, groups.split(rows, found.slots[:, None]))
    return _Inverted(sent, np.packbits(found.sizes > 0))
