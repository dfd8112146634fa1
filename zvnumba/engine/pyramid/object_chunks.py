"""Place metanodes that have objects in the chunks of a coarse level, and write those chunks.

A chunk waits in scratch until its step is known to become a level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from zvkernels.remap import ROW_BITS
from zvnumba.engine.aggregate import groups
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.objects import index
from zvnumba.engine.objects.fragment_values import ObjectValues
from zvnumba.engine.objects.index import Fragments, IndexOutput
from zvnumba.engine.objects.links import ROW_MASK
from zvnumba.engine.pyramid.level import CoarseLevel
from zvnumba.engine.runtime.exchange import NOTHING, Exchange, Route, Sent, pieces_of, routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.sharing import cut_by_shard
from zvnumba.format import arrays, fragments
from zvnumba.format.fragments import FragmentIndex
from zvnumba.format.metadata import Root
from zvnumba.format.ragged import offsets_of, spans
from zvnumba.format.schema import PATH_GEOMETRIES, Chunk
from zvnumba.model import Objects
from zvnumba.scratch import concatenate, storable
from zvnumba.tasks import Call, Stage, Task

_TASK_BYTES = 8 << 20
_WORKING_COPIES = 10
_VERTEX_FRAGMENT_COPIES = 5
"""How much more memory a chunk takes if each of its vertices is a fragment."""


@storable
@dataclass(frozen=True)
class CoarseChunk:
    """The rows of each of a level's vertex arrays, and their fragments."""

    vertices: list[np.ndarray]
    fragments: Fragments

    @classmethod
    def join(cls, parts: Sequence["CoarseChunk"]) -> "CoarseChunk":
        """Lay end to end what tasks sent to one chunk. Only ranges come from several."""
        if len(parts) == 1:
            return parts[0]
        joined = concatenate(parts)
        sizes = np.concatenate([np.diff(part.fragments.offsets) for part in parts])
        return replace(joined, fragments=replace(joined.fragments, offsets=offsets_of(sizes)))


@storable
@dataclass(frozen=True)
class MergeReport:
    """The chunks that a task sent, with their vertices, and what goes `onward` to the next step."""

    sent: Sent
    counts: np.ndarray
    references: int
    onward: Sent = NOTHING


@dataclass(frozen=True)
class Placement:
    """Chunk `chunks[c]` holds the metanodes `order[starts[c]:starts[c + 1]]`, in that order."""

    chunks: np.ndarray
    order: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, level: CoarseLevel, nodes: Partials) -> "Placement":
        """Put each metanode in the chunk of its bin; if that has several, of its centroid.

        A vertex of a thinned level goes where its own position lies.
        """
        if level.rules.thin:
            return cls(*groups.group(level.within_bounds(level.chunks_of_centroids(nodes))))
        step = level.step
        bins = nodes.keys[:, -len(step.ratio) :]
        chunks = bins * step.ratio // step.span
        if not step.nested:
            last = ((bins + 1) * step.ratio - 1) // step.span
            chunks = np.clip(level.chunks_of_centroids(nodes), chunks, last)
        return cls(*groups.group(level.within_bounds(chunks)))

    @property
    def addresses(self) -> np.ndarray:
        """The address of each metanode, counting these chunks."""
        out, sizes = np.empty_like(self.order), np.diff(self.starts)
        out[self.order] = spans(np.arange(len(sizes)) << ROW_BITS, sizes)
        return out

    def ranges(self, objects: np.ndarray, roots: np.ndarray | None = None) -> list[Fragments]:
        """Return each chunk's fragments: one for each object, and another from each root on."""
        objects = objects[self.order]
        opens = np.append(True, objects[1:] != objects[:-1])
        if roots is not None:
            opens |= roots[self.order]
        found = []
        for a, b in pairwise(self.starts.tolist()):
            offsets = np.flatnonzero(np.concatenate([[True], opens[a + 1 : b], [True]]))
            found.append(Fragments(offsets, objects[a + offsets[:-1]]))
        return found

    def paths(
        self, objects: np.ndarray, places: np.ndarray, offsets: np.ndarray, steps: np.ndarray
    ) -> list[Fragments]:
        """Return each chunk's fragments: the runs of metanodes `steps`, cut where they leave it."""
        filled = np.flatnonzero(np.diff(offsets))
        objects, places, firsts = objects[filled], places[filled] << ROW_BITS, offsets[filled]
        if len(self.chunks) == 1:
            return [
                Fragments(np.append(firsts, len(steps)), objects, places, steps.astype(np.uint32))
            ]
        addresses = self.addresses[steps]
        cuts = np.union1d(firsts, np.flatnonzero(np.diff(addresses >> ROW_BITS)) + 1)
        runs, sizes = np.searchsorted(firsts, cuts, "right") - 1, np.diff(cuts, append=len(steps))
        _, order, starts = groups.group(addresses[cuts, None] >> ROW_BITS)
        return [
            Fragments(
                offsets=offsets_of(sizes[own]),
                objects=objects[runs[own]],
                places=places[runs[own]] + cuts[own] - firsts[runs[own]],
                rows=(addresses[spans(cuts[own], sizes[own])] & ROW_MASK).astype(np.uint32),
            )
            for own in np.split(order, starts[1:-1])
        ]

    def fill(
        self, level: CoarseLevel, nodes: Partials, parts: Sequence[Fragments]
    ) -> list[tuple[Chunk, CoarseChunk]]:
        """Return each chunk, given its fragments in `parts`."""
        columns = level.vertices(nodes, self.chunks.take(self.addresses >> ROW_BITS, axis=0))
        members = np.split(self.order, self.starts[1:-1])
        return [
            (tuple(chunk), CoarseChunk([values.take(own, axis=0) for values in columns], part))
            for chunk, own, part in zip(self.chunks.tolist(), members, parts, strict=True)
        ]


def vertices_are_fragments(root: Root, rules: Aggregation) -> bool:
    """Say whether paths name each metanode as a fragment: 0.7's reader knows no shared rows."""
    return root.generation == "0.7" and root.geometry in PATH_GEOMETRIES and not rules.thin


def chunk_counts(reports: Sequence[MergeReport]) -> dict[Chunk, int]:
    """Return the vertices that were sent to each chunk, by ascending chunk."""
    counts = np.concatenate([report.counts for report in reports])
    keys = pieces_of(report.sent for report in reports)[0]
    return {chunk: int(counts[own].sum()) for chunk, own in groups.members(keys).items()}


def send_chunks(
    exchange: Exchange, name: str, level: CoarseLevel, chunks: Sequence[tuple[Chunk, CoarseChunk]]
) -> MergeReport:
    counts = np.array([len(own.vertices[0]) for _, own in chunks], np.int64)
    if vertices_are_fragments(level.target.root, level.rules):
        references = sum(int(own.fragments.offsets[-1]) for _, own in chunks)
    else:
        references = sum(len(own.fragments.objects) for _, own in chunks)
    return MergeReport(exchange.send(name, chunks), counts, references)


def write_chunks(
    job: Job,
    name: str,
    level: CoarseLevel,
    reports: Sequence[MergeReport],
    objects: Objects,
    values: ObjectValues,
) -> int:
    """Write the chunks that were sent, and the objects; return how many of those are present."""
    routes = routes_of(report.sent for report in reports)
    chunks, loads = list(routes), np.array([route.nbytes for route in routes.values()])
    output = IndexOutput(level.writer, objects, chunks, sum(r.references for r in reports))
    copies = (
        _VERTEX_FRAGMENT_COPIES if vertices_are_fragments(level.target.root, level.rules) else 1
    )
    tasks = []
    for own in cut_by_shard(level.writer, chunks, loads, _TASK_BYTES):
        work = [(number, chunks[number], routes[chunks[number]]) for number in own.tolist()]
        size = int(loads[own].sum())
        tasks.append(
            Task(work, size, copies * (_WORKING_COPIES * int(loads[own].max()) + 2 * size))
        )
    put = partial(_put_chunks, job.exchange, level, output.starts, values)
    stage = Stage(f"{name}-put", f"Level {level.index}", put, tasks)
    fullest = max(chunk_counts(reports).values())
    present = output.write(job, name, job.executor.results(stage), fullest)
    job.exchange.drop(stage.name)
    return present


def _put_chunks(
    exchange: Exchange,
    level: CoarseLevel,
    starts: np.ndarray,
    values: ObjectValues,
    call: Call[list[tuple[int, Chunk, Route]]],
) -> Sent:
    references = []
    with level.writer.cells() as out:
        for number, chunk, route in call.work:
            own = CoarseChunk.join(exchange.receive(route))
            parts = own.fragments
            for array, rows in zip(level.vertex_arrays, own.vertices, strict=True):
                out.put(array, chunk, rows)
            for column, rows in values.items():
                out.put(arrays.fragment_attribute(column), chunk, rows[parts.objects])
            if vertices_are_fragments(level.target.root, level.rules):
                out.put_ranges(chunk, np.arange(len(own.vertices[0]) + 1))
                parts = parts.vertex_by_vertex()
            elif parts.rows is not None:
                listed = FragmentIndex.from_lists(parts.offsets, parts.rows)
                out.put(arrays.vertex_fragments(), chunk, fragments.encode(listed))
            else:
                out.put_ranges(chunk, parts.offsets)
            references.append(parts.references(number))
    return exchange.send(call.name, index.by_task(references, starts))
