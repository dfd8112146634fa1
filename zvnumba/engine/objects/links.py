"""Write a family of links: sort them by the chunk they are filed under, then put each chunk's.

Endpoints travel as addresses, `chunk number << 32 | row`. Within a cell, links keep the order in
which they were given, however the sorting was cut into tasks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zvkernels.remap import ROW_BITS, address_links, gather_rows
from zvkernels.sorting import counting_sort
from zvnumba import buffers
from zvnumba.engine.aggregate.groups import Key
from zvnumba.engine.runtime.exchange import Exchange, Route, Sent
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.sharing import cut_by_shard
from zvnumba.format.links import LinkFamily, LinkRecords
from zvnumba.format.ragged import plain
from zvnumba.model import Links
from zvnumba.scratch import storable
from zvnumba.store.write.cell_writer import CellBatch
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call, Stage, Task

ROW_MASK = (1 << ROW_BITS) - 1

_SLAB_LINKS = 1 << 18
_MOST_SLABS = 256
_TASK_BYTES = 16 << 20
_LINK_COPIES, _DRACO_COPIES = 8, 24


@storable
@dataclass(frozen=True)
class Endpoints:
    """(M, L) endpoints, and a row of each attribute for each link."""

    ends: np.ndarray
    attributes: dict[str, np.ndarray]


@storable
@dataclass(frozen=True)
class ChunkLinks:
    """The links filed under one chunk: by its rows those `within` it, by addresses the others."""

    within: Endpoints
    across: Endpoints


def by_chunk(
    links: Links, addresses: np.ndarray, chunk_count: int, *, directed: bool = False
) -> list[tuple[Key, ChunkLinks]]:
    """Return `links`, whose rows index `addresses`, under the numbers of their chunks."""
    ends = buffers.reuse("link ends", links.rows.shape, np.int64)
    slots = buffers.reuse("link slots", len(ends), np.int32)
    address_links(plain(links.rows), addresses, 0, directed, ends, slots)
    order = buffers.reuse("order", len(ends), np.int64)
    # Slot 0 has the links that are left out. Then each chunk has two: within it, and across.
    starts = np.empty(2 * chunk_count + 2, np.int64)
    counting_sort(slots, starts, order)

    def values(chosen: np.ndarray) -> dict[str, np.ndarray]:
        return {name: each.take(chosen, axis=0) for name, each in links.attributes.items()}

    items: list[tuple[Key, ChunkLinks]] = []
    for number in np.flatnonzero(np.diff(starts[1::2])).tolist():
        first, middle, stop = starts[2 * number + 1 : 2 * number + 4]
        inner, outer = order[first:middle], order[middle:stop]
        within = Endpoints(gather_rows(ends, inner), values(inner))
        across = Endpoints(ends.take(outer, axis=0), values(outer))
        items.append(((number,), ChunkLinks(within, across)))
    return items


def addressed_by_chunk(
    ends: np.ndarray, chunk_count: int, *, directed: bool = False
) -> list[tuple[Key, ChunkLinks]]:
    """As `by_chunk`, for links given by the addresses of their endpoints."""
    numbers = np.arange(ends.size).reshape(ends.shape)
    return by_chunk(Links(numbers), plain(ends).reshape(-1), chunk_count, directed=directed)


def send_from_driver(
    job: Job,
    name: str,
    links: Links,
    addresses: np.ndarray,
    chunk_count: int,
    *,
    directed: bool = False,
) -> list[Sent]:
    """Sort links that the driver holds into scratch files below `name`."""
    size = max(_SLAB_LINKS, len(links.rows) // _MOST_SLABS)

    def send(start: int) -> Sent:
        part = slice(start, start + size)
        some = Links(links.rows[part], {key: a[part] for key, a in links.attributes.items()})
        items = by_chunk(some, addresses, chunk_count, directed=directed)
        return job.exchange.send(f"{name}/{start}", items)

    return job.executor.in_driver("Sorting links", send, range(0, len(links.rows), size))


@dataclass(frozen=True)
class _Home:
    """Chunk `number`, with the routes to its links and, for Draco, to its positions."""

    number: int
    links: Route | None
    positions: Route | None

    @property
    def nbytes(self) -> int:
        return sum(route.nbytes for route in (self.links, self.positions) if route)

    @property
    def memory(self) -> int:
        need = _LINK_COPIES * self.links.nbytes if self.links else 0
        return max(need, _DRACO_COPIES * self.positions.nbytes) if self.positions else need


@dataclass(frozen=True)
class LinkOutput:
    """Where a family goes. Addresses count the rows of `chunks`.

    With `draco` bits, a chunk's positions and the faces among them become its vertices.
    """

    writer: LevelWriter
    family: LinkFamily
    chunks: np.ndarray
    draco: int | None = None

    def write(
        self,
        job: Job,
        name: str,
        links: Mapping[Key, Route],
        positions: Mapping[Key, Route] | None = None,
    ) -> None:
        """Write the `links` of each numbered chunk, and then the family's nodes."""
        positions = positions or {}
        keys = sorted({*links, *positions})
        homes = [_Home(key[0], links.get(key), positions.get(key)) for key in keys]
        chunks, tasks = self.chunks[[home.number for home in homes]], []
        for own in cut_by_shard(self.writer, chunks, [home.nbytes for home in homes], _TASK_BYTES):
            work = [homes[place] for place in own]
            size, need = sum(home.nbytes for home in work), max(home.memory for home in work)
            tasks.append(Task(work, size, need + size if self.writer.encoding.shard else need))
        put = partial(self._put_chunks, job.exchange)
        stage = Stage(name, f"Level {self.writer.index} links", put, tasks)
        self.writer.finish_links(self.family, job.executor.results(stage))

    def _put_chunks(self, exchange: Exchange, call: Call[list[_Home]]) -> np.ndarray:
        receipts = [np.empty((0, self.family.width * self.family.rank + 1), np.int64)]
        with self.writer.cells() as out:
            for home in call.work:
                links = exchange.receive_joined(home.links) if home.links else None
                if self.draco and home.positions:
                    faces = links.within.ends if links else np.empty((0, 3), np.uint32)
                    chunk = tuple(self.chunks[home.number].tolist())
                    out.put_draco(chunk, exchange.receive_joined(home.positions), faces, self.draco)
                if links:
                    receipts += self._put_links(out, home.number, links)
        return np.concatenate(receipts)

    def _put_links(self, out: CellBatch, number: int, links: ChunkLinks) -> Sequence[np.ndarray]:
        records, within, across = [], links.within, links.across
        if len(within.ends):
            slots = np.broadcast_to(np.int64(0), within.ends.shape)
            records.append(
                LinkRecords(self.chunks[[number]], slots, within.ends, within.attributes)
            )
        if len(across.ends):
            numbers, rows = across.ends >> ROW_BITS, across.ends & ROW_MASK
            used = np.zeros(len(self.chunks), bool)
            used[numbers] = True
            slots = (np.cumsum(used) - 1)[numbers]
            records.append(LinkRecords(self.chunks[used], slots, rows, across.attributes))
        return [self.writer.put_links(out, self.family, each) for each in records]


def stated(links: np.ndarray, addresses: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """Return the (child, parent) `links` that the branch convention does not imply.

    It implies the row before, for each vertex that `opens` does not mark as first in a fragment.
    """
    children, parents = links.T
    return links[opens[children] | (addresses[children] != addresses[parents] + 1)]
