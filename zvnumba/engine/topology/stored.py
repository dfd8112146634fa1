"""A stored level seen by chunk: how many vertices each has, and whose its fragments are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zvnumba.engine import partials, tables
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.job import Job
from zvnumba.engine.tables import Table
from zvnumba.engine.topology.work import batches
from zvnumba.format.fields import located
from zvnumba.format.manifests import BLOCK
from zvnumba.format.metadata import chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.references import ChunkSlots

_TASK_VERTICES = 1_000_000
_TASK_MANIFEST_BYTES = 64 << 20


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

    def place(self, level: LevelReader) -> str:
        return f"{level.backend.url}: level {level.meta.index}, chunk {chunk_key(self.chunk)}"

    def runs(self, level: LevelReader, exchange: Exchange, kept: np.ndarray | None = None) -> Runs:
        """Return the runs of all objects, or of those that `kept` marks."""
        found = np.empty((0, 3), np.int64)
        if self.route is not None:
            found = tables.concatenate(exchange.receive(self.route))["references"]
        if kept is not None:
            found = found[kept[found[:, 0]]]
        objects, places, fragments = found.T.copy()
        index = level.fragments(self.chunk, self.count)
        with located(self.place(level)):
            return Runs(objects, places, fragments, *index.gather(fragments))


class StoredLevel:
    """Made by two passes over the level: its cells' sizes, and its object index if it has one."""

    def __init__(self, job: Job, level: LevelReader) -> None:
        self.level, name, label = level, f"stored-{level.meta.index}", "Reading objects"
        tasks = batches(name, level.chunks, [1] * len(level.chunks), 256)
        results = job.phase(f"{name}-counts", label, partial(_count, level), tasks)
        self.counts = np.concatenate([np.empty(0, np.int64), *(r["counts"] for r in results)])
        self.ids = level.object_ids() if level.schema.has_objects else np.empty(0, np.int64)
        self.band = BLOCK * int(np.clip(len(self.ids) // BLOCK // 32, 1, 16))
        """Objects per task, in passes over them."""
        starts = range(0, len(self.ids), self.band)
        bands = [(f"{name}/{at}", at, min(at + self.band, len(self.ids))) for at in starts]
        invert = partial(_invert, level, job.exchange)
        need = min(_TASK_MANIFEST_BYTES, 200 * int(self.counts.sum()))
        results = job.phase(name, label, invert, bands, task_bytes=min(need, job.budget))
        marks = [np.unpackbits(result["present"]).view(bool) for result in results]
        self.present = np.concatenate([np.empty(0, bool), *marks])[: len(self.ids)]
        """Which objects have a fragment."""
        routes = job.exchange.route(results)
        self.chunks = [
            StoredChunk(number, chunk, int(self.counts[number]), routes.get((number,)))
            for number, chunk in enumerate(level.chunks)
        ]

    def tasks(self, name: str) -> list[tuple[str, Sequence[StoredChunk]]]:
        """Return the tasks of a pass over the chunks."""
        return batches(name, self.chunks, self.counts, _TASK_VERTICES)

    def task_bytes(self, per_vertex: int) -> int:
        """Return the memory for a task that needs `per_vertex` bytes of each chunk in turn."""
        held = min(_TASK_VERTICES, int(self.counts.sum()) // 16)
        return per_vertex * (int(self.counts.max(initial=0)) + held // 4)


def _count(level: LevelReader, task: tuple[str, Sequence[Chunk]]) -> Table:
    return {"counts": np.array([level.count(chunk) for chunk in task[1]], np.int64)}


def _invert(level: LevelReader, exchange: Exchange, task: tuple[str, int, int]) -> Table:
    name, start, stop = task
    found = level.manifests(slice(start, stop))
    owners = np.repeat(np.arange(len(found)), found.counts)
    places = np.arange(len(owners)) + found.offsets[0] - found.offsets[owners]
    table = {"references": np.column_stack([owners + start, places, found.fragments])}
    items = partials.split(table, ChunkSlots(level)(found.chunks, "a manifest")[:, None])
    return {"present": np.packbits(found.counts > 0), **exchange.send(name, items)}
