"""Write a family of links: deal them out to the chunks they are filed under, then put each chunk's.

Endpoints travel as addresses, `chunk number << 32 | row`. Within a cell, links keep the order in
which they were dealt, however the dealing was cut into tasks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zvkernels.remap import ROW_BITS, address_links, gather_rows
from zvkernels.sorting import counting_sort
from zvnumba import buffers
from zvnumba.engine import tables
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.job import Job
from zvnumba.engine.tables import Key, Table
from zvnumba.engine.target import Target
from zvnumba.engine.topology.work import in_driver
from zvnumba.format.links import LinkFamily, LinkRecords
from zvnumba.format.ragged import plain
from zvnumba.store.write.cell_writer import CellBatch
from zvnumba.store.write.writer import LevelWriter

ROW_MASK = (1 << ROW_BITS) - 1
POSITIONS, WITHIN, ACROSS = range(3)
"""What is sent to a chunk; the second part of a key, after the chunk's number."""

_SLAB_LINKS = 1 << 18
_MOST_SLABS = 256
_TASK_BYTES = 16 << 20
_WORKING_COPIES = {POSITIONS: 24, WITHIN: 6, ACROSS: 10}


def deal(
    links: np.ndarray,
    addresses: np.ndarray,
    chunk_count: int,
    attributes: Mapping[str, np.ndarray] | None = None,
    *,
    directed: bool = False,
) -> list[tuple[Key, Table]]:
    """Return `links` (M, L), which index `addresses`, as tables for their chunks."""
    ends = buffers.reuse("link ends", links.shape, np.int64)
    slots = buffers.reuse("link slots", len(links), np.int32)
    address_links(plain(links), addresses, 0, directed, ends, slots)
    order = buffers.reuse("order", len(links), np.int64)
    starts = np.empty(2 * chunk_count + 2, np.int64)
    counting_sort(slots, starts, order)
    items: list[tuple[Key, Table]] = []
    for slot in np.flatnonzero(np.diff(starts[1:])).tolist():
        chosen, across = order[starts[slot + 1] : starts[slot + 2]], slot % 2
        table = {"ends": ends.take(chosen, axis=0) if across else gather_rows(ends, chosen)}
        table |= {f".{name}": a.take(chosen, axis=0) for name, a in (attributes or {}).items()}
        items.append(((slot // 2, WITHIN + across), table))
    return items


def deal_ends(
    ends: np.ndarray, chunk_count: int, *, directed: bool = False
) -> list[tuple[Key, Table]]:
    """As `deal`, for links given by the addresses of their endpoints."""
    numbers = np.arange(ends.size).reshape(ends.shape)
    return deal(numbers, plain(ends).reshape(-1), chunk_count, directed=directed)


def deal_all(
    job: Job,
    name: str,
    links: np.ndarray,
    addresses: np.ndarray,
    chunk_count: int,
    attributes: Mapping[str, np.ndarray],
    *,
    directed: bool = False,
) -> list[Table]:
    """Deal links that the driver holds into scratch files below `name`; return their indexes."""
    size = max(_SLAB_LINKS, len(links) // _MOST_SLABS)

    def slab(start: int) -> Table:
        part = slice(start, start + size)
        values = {key: array[part] for key, array in attributes.items()}
        items = deal(links[part], addresses, chunk_count, values, directed=directed)
        return job.exchange.send(f"{name}/{start}", items)

    return in_driver(job, "Sorting links", slab, range(0, len(links), size))


@dataclass(frozen=True)
class LinkOutput:
    """Where a family goes. Addresses count the rows of `chunks`.

    With `draco` bits, a chunk's positions and the faces among them become its vertices.
    """

    target: Target
    writer: LevelWriter
    family: LinkFamily
    chunks: np.ndarray
    draco: int | None = None

    def write(self, job: Job, name: str, routes: Mapping[Key, Route]) -> None:
        """Write the links behind `routes`, and then the family's nodes."""
        homes: dict[int, dict[int, Route]] = {}
        for (number, kind), route in sorted(routes.items()):
            homes.setdefault(number, {})[kind] = route
        work = list(homes.items())
        loads = [sum(route.nbytes for route in own.values()) for _, own in work]
        chunks = [tuple(chunk) for chunk in self.chunks[list(homes)].tolist()]
        tasks = self.target.tasks(self.writer, chunks, loads, _TASK_BYTES)
        weights = [sum(loads[at] for at in task) for task in tasks]
        need = max((r.nbytes * _WORKING_COPIES[key[1]] for key, r in routes.items()), default=0)
        results = job.phase(
            name,
            f"Level {self.writer.index} links",
            partial(self._put_chunks, job.exchange),
            [[work[at] for at in task] for task in tasks],
            weights=weights,
            task_bytes=need + max(weights, default=0) * bool(self.target.encoding.shard),
        )
        self.writer.finish_links(self.family, [result["receipt"] for result in results])

    def _put_chunks(
        self, exchange: Exchange, work: Sequence[tuple[int, Mapping[int, Route]]]
    ) -> Table:
        receipts = [np.empty((0, self.family.width * self.family.rank + 1), np.int64)]
        with self.writer.cells() as out:
            for number, routes in work:
                got = {k: tables.concatenate(exchange.receive(r)) for k, r in routes.items()}
                receipts += self._put_chunk(out, number, got)
        return {"receipt": np.concatenate(receipts)}

    def _put_chunk(self, out: CellBatch, number: int, got: Mapping[int, Table]) -> list[np.ndarray]:
        if self.draco:
            faces = got[WITHIN]["ends"] if WITHIN in got else np.empty((0, 3), np.uint32)
            chunk = tuple(self.chunks[number].tolist())
            out.put_draco(chunk, got[POSITIONS]["positions"], faces, self.draco)
        receipts = []
        for kind in (WITHIN, ACROSS):
            if kind not in got:
                continue
            rows = got[kind]["ends"]
            if kind == WITHIN:
                chunks, slots = self.chunks[[number]], np.broadcast_to(np.int64(0), rows.shape)
            else:
                slots, rows = rows >> ROW_BITS, rows & ROW_MASK
                used = np.zeros(len(self.chunks), bool)
                used[slots] = True
                chunks, slots = self.chunks[used], (np.cumsum(used) - 1)[slots]
            values = {column.name: got[kind][f".{column.name}"] for column in self.family.columns}
            records = LinkRecords(chunks, slots, rows, values)
            receipts.append(self.writer.put_links(out, self.family, records))
        return receipts


def stated(links: np.ndarray, addresses: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """Return the (child, parent) `links` that the branch convention does not imply.

    It implies the row before, for each vertex that `opens` does not mark as first in a fragment.
    """
    children, parents = links.T
    return links[opens[children] | (addresses[children] != addresses[parents] + 1)]
