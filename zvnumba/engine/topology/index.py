"""Write a level's object index, and the links by which its paths cross chunks.

Chunks know their fragments and the index is ordered by object, so references are dealt out to
bands of objects. A chunk describes its fragments in a table:

- `offsets`: fragment f is the rows `offsets[f]:offsets[f + 1]`, or those entries of `rows`;
- `object`: the row of its object in the index, or -1 for vertices that no object has;
- `place`, for paths: a number that ascends along the path;
- `fragment`, optionally: the number under which it is stored, if that is not f.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from zvkernels.remap import ROW_BITS
from zvkernels.sorting import order_rows
from zvnumba.engine import partials, tables
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.job import Job
from zvnumba.engine.tables import Key, Table
from zvnumba.engine.target import Target
from zvnumba.engine.topology import links
from zvnumba.format.links import narrowest_dtype
from zvnumba.format.manifests import Manifests
from zvnumba.format.ragged import offsets_of, spans
from zvnumba.format.schema import PATH_GEOMETRIES, Chunk
from zvnumba.model import Objects
from zvnumba.store.write.object_writer import ObjectWriter
from zvnumba.store.write.writer import LevelWriter

_OBJECT, _PLACE, _FRAGMENT, _FIRST, _LAST = range(5)
_BAND_REFERENCES = 1 << 17
_WORKING_COPIES = 8

Blocks = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class Bands:
    """Band b is the objects from row `starts[b]` on."""

    starts: np.ndarray

    def deal(self, fragments: Sequence[tuple[int, Table]]) -> list[tuple[Key, Table]]:
        """Return the references to the fragments of numbered chunks, as tables for their bands."""
        references = np.concatenate([_references(*item) for item in fragments])
        bands = np.searchsorted(self.starts, references[:, _OBJECT], "right") - 1
        return partials.split({"references": references}, bands[:, None])


def _references(number: int, table: Table) -> np.ndarray:
    offsets = table["offsets"]
    out = np.empty((len(offsets) - 1, 5), np.int64)
    out[:, _OBJECT], out[:, _PLACE] = table["object"], table.get("place", number)
    out[:, _FRAGMENT] = table.get("fragment", np.arange(len(out)))
    for column, entries in ((_FIRST, offsets[:-1]), (_LAST, offsets[1:] - 1)):
        out[:, column] = table["rows"][entries] if "rows" in table else entries
    out[:, _FIRST:] += number << ROW_BITS
    return out[table["object"] >= 0]


def step_by_step(table: Table) -> Table:
    """Return the fragments of paths anew, for a chunk in which each vertex is a fragment."""
    sizes, rows = np.diff(table["offsets"]), table["rows"]
    return {
        "offsets": np.arange(len(rows) + 1),
        "object": np.repeat(table["object"], sizes),
        "place": spans(table["place"], sizes),
        "fragment": rows,
        "rows": rows,
    }


class IndexOutput:
    """The index of `objects`, which have `references` fragments in the ascending `chunks`."""

    def __init__(
        self,
        target: Target,
        writer: LevelWriter,
        objects: Objects,
        chunks: Sequence[Chunk],
        references: int,
    ) -> None:
        self._target, self._writer, self._objects = target, writer, objects
        self._chunks = np.array(chunks, np.int64)
        self._index = writer.objects(objects.ids)
        blocks = self._index.blocks
        step = max(_BAND_REFERENCES * len(blocks) // max(references, 1), 1)
        self._blocks = [blocks[at : at + step] for at in range(0, len(blocks), step)]
        self.bands = Bands(np.array([own[0][0] for own in self._blocks], np.int64))

    def write(self, job: Job, name: str, sent: Sequence[Table], fullest: int) -> int:
        """Write all that describes objects, given the indexes of what `bands` dealt.

        `fullest` is the most vertices that a chunk has. Returns the number of objects present.
        """
        objects, routes = self._objects, job.exchange.route(sent)
        paths = self._target.root.geometry in PATH_GEOMETRIES
        items = [
            (f"{name}-bands/{n}", own, objects.ids[own[0][0] : own[-1][1]], routes.get((n,)))
            for n, own in enumerate(self._blocks)
        ]
        results = job.phase(
            f"{name}-bands",
            f"Level {self._writer.index} objects",
            partial(_put_band, self._index, job.exchange, self._chunks, paths),
            items,
            task_bytes=_WORKING_COPIES
            * max((route.nbytes for route in routes.values()), default=0),
        )
        present = sum(int(result["present"][0]) for result in results)
        self._index.finish(
            objects.ids, present, objects.attributes, objects.groups, objects.group_attributes
        )
        if paths:
            family = self._writer.link_family(2, dtype=narrowest_dtype(fullest, 2))
            output = links.LinkOutput(self._target, self._writer, family, self._chunks)
            output.write(job, f"{name}-crossings", job.exchange.route(results))
            job.exchange.drop(f"{name}-bands")
        return present


def _put_band(
    index: ObjectWriter,
    exchange: Exchange,
    chunks: np.ndarray,
    paths: bool,
    task: tuple[str, Blocks, np.ndarray, Route | None],
) -> Table:
    name, blocks, ids, route = task
    first, found = blocks[0][0], np.empty((0, 5), np.int64)
    if route is not None:
        found = tables.concatenate(exchange.receive(route))["references"]
        found = found.take(order_rows(found[:, : _PLACE + 1].copy()), axis=0)
    offsets = offsets_of(np.bincount(found[:, _OBJECT] - first, minlength=len(ids)))
    numbers = found[:, _FIRST] >> ROW_BITS
    whole = Manifests(offsets, chunks.take(numbers, axis=0), found[:, _FRAGMENT].copy())
    present = 0
    for start, stop in blocks:
        own = slice(start - first, stop - first)
        present += index.put(start, ids[own], whole.take(own))
    items = []
    if paths:
        joins = (np.diff(found[:, _OBJECT]) == 0) & (np.diff(numbers) != 0)
        ends = np.column_stack([found[:-1, _LAST][joins], found[1:, _FIRST][joins]])
        items = links.deal_ends(ends, len(chunks))
    return {"present": np.array([present]), **exchange.send(name, items)}
