"""Write a level's object index, and the links by which its paths cross chunks.

Chunks know their fragments and the index is ordered by object, so each chunk sends references to
the tasks that write ranges of objects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zvkernels.remap import ROW_BITS
from zvkernels.sorting import order_rows
from zvnumba.engine.aggregate import groups
from zvnumba.engine.aggregate.groups import Key
from zvnumba.engine.objects import links
from zvnumba.engine.runtime.exchange import NOTHING, Exchange, Route, Sent, routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.format.links import narrowest_dtype
from zvnumba.format.manifests import Manifests
from zvnumba.format.ragged import offsets_of, spans
from zvnumba.format.schema import PATH_GEOMETRIES, Chunk
from zvnumba.model import Objects
from zvnumba.scratch import storable
from zvnumba.store.write.object_writer import ObjectWriter
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call, Stage, Task

_OBJECT, _PLACE, _FRAGMENT, _FIRST, _LAST = range(5)
_TASK_REFERENCES = 1 << 17
_WORKING_COPIES = 8


@storable
@dataclass(frozen=True)
class Fragments:
    """Fragment f of a chunk is rows `offsets[f]:offsets[f + 1]`, or those entries of `rows`."""

    offsets: np.ndarray
    objects: np.ndarray
    """The row of each one's object in the index, or -1 for vertices that no object has."""
    places: np.ndarray | None = None
    """For paths, numbers that ascend along each."""
    rows: np.ndarray | None = None
    numbers: np.ndarray | None = None
    """The number under which each is stored, if that is not f."""

    def vertex_by_vertex(self) -> "Fragments":
        """Return the fragments of paths anew, for a chunk in which each vertex is a fragment."""
        assert self.rows is not None and self.places is not None
        sizes = np.diff(self.offsets)
        return Fragments(
            offsets=np.arange(len(self.rows) + 1),
            objects=np.repeat(self.objects, sizes),
            places=spans(self.places, sizes),
            rows=self.rows,
            numbers=self.rows,
        )

    def references(self, chunk_number: int) -> np.ndarray:
        """Return the object, place, number and end addresses of each that has an object."""
        out = np.empty((len(self.objects), 5), np.int64)
        out[:, _OBJECT] = self.objects
        out[:, _PLACE] = chunk_number if self.places is None else self.places
        out[:, _FRAGMENT] = np.arange(len(out)) if self.numbers is None else self.numbers
        for column, entries in ((_FIRST, self.offsets[:-1]), (_LAST, self.offsets[1:] - 1)):
            out[:, column] = entries if self.rows is None else self.rows[entries]
        out[:, _FIRST:] += chunk_number << ROW_BITS
        return out[self.objects >= 0]


def by_task(references: Sequence[np.ndarray], starts: np.ndarray) -> list[tuple[Key, np.ndarray]]:
    """Share out references among the tasks whose objects begin at the rows `starts`."""
    joined = np.concatenate(references)
    return groups.split(joined, np.searchsorted(starts, joined[:, _OBJECT], "right")[:, None] - 1)


@dataclass(frozen=True)
class _ObjectRange:
    """Some `blocks` of the index, the ids in them, and the route to their references."""

    blocks: Sequence[tuple[int, int]]
    ids: np.ndarray
    route: Route | None


@storable
@dataclass(frozen=True)
class _Indexed:
    present: int
    crossings: Sent


class IndexOutput:
    """The index of `objects`, which have `references` fragments in the ascending `chunks`."""

    def __init__(
        self, writer: LevelWriter, objects: Objects, chunks: Sequence[Chunk], references: int
    ) -> None:
        self._writer, self._objects = writer, objects
        self._chunks = np.array(chunks, np.int64)
        self._index = writer.objects(objects.ids)
        blocks = self._index.blocks
        step = max(_TASK_REFERENCES * len(blocks) // max(references, 1), 1)
        self._blocks = [blocks[at : at + step] for at in range(0, len(blocks), step)]
        self.starts = np.array([own[0][0] for own in self._blocks], np.int64)
        """The first object of each task."""

    def write(self, job: Job, name: str, sent: Sequence[Sent], fullest: int) -> int:
        """Write all that describes objects, given the references that were `sent` by task.

        `fullest` is the most vertices that a chunk has. Returns the number of objects present.
        """
        objects, routes, writer, tasks = self._objects, routes_of(sent), self._writer, []
        for number, blocks in enumerate(self._blocks):
            ids, route = objects.ids[blocks[0][0] : blocks[-1][1]], routes.get((number,))
            need = _WORKING_COPIES * route.nbytes if route else 0
            tasks.append(Task(_ObjectRange(blocks, ids, route), memory=need))
        paths = writer.root.geometry in PATH_GEOMETRIES
        put = partial(_put_manifests, self._index, job.exchange, self._chunks, paths)
        stage = Stage(f"{name}-manifests", f"Level {writer.index} objects", put, tasks)
        indexed = job.executor.results(stage)
        present = sum(each.present for each in indexed)
        self._index.finish(
            objects.ids, present, objects.attributes, objects.groups, objects.group_attributes
        )
        if paths:
            family = writer.link_family(2, dtype=narrowest_dtype(fullest, 2))
            crossings = routes_of(each.crossings for each in indexed)
            links.LinkOutput(writer, family, self._chunks).write(
                job, f"{name}-crossings", crossings
            )
            job.exchange.drop(stage.name)
        return present


def _put_manifests(
    index: ObjectWriter,
    exchange: Exchange,
    chunks: np.ndarray,
    paths: bool,
    call: Call[_ObjectRange],
) -> _Indexed:
    blocks, ids, route = call.work.blocks, call.work.ids, call.work.route
    first, found = blocks[0][0], np.empty((0, 5), np.int64)
    if route is not None:
        found = exchange.receive_joined(route)
        found = found.take(order_rows(found[:, : _PLACE + 1].copy()), axis=0)
    offsets = offsets_of(np.bincount(found[:, _OBJECT] - first, minlength=len(ids)))
    numbers = found[:, _FIRST] >> ROW_BITS
    whole = Manifests(offsets, chunks.take(numbers, axis=0), found[:, _FRAGMENT].copy())
    present = 0
    for start, stop in blocks:
        own = slice(start - first, stop - first)
        present += index.put(start, ids[own], whole.take(own))
    if not paths:
        return _Indexed(present, NOTHING)
    joins = (np.diff(found[:, _OBJECT]) == 0) & (np.diff(numbers) != 0)
    ends = np.column_stack([found[:-1, _LAST][joins], found[1:, _FIRST][joins]])
    return _Indexed(present, exchange.send(call.name, links.addressed_by_chunk(ends, len(chunks))))
