"""Seat metanodes in the chunks of a coarse level, and write the level from those chunks.

A chunk travels as one table: `positions`, `.name` for each attribute, and its fragments as
`index` describes them. It is written only once the level is known to be worth keeping.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from zvkernels.binning import grid_coordinates
from zvkernels.remap import ROW_BITS
from zvnumba.engine import metanodes, tables
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.job import Job
from zvnumba.engine.partials import Rule
from zvnumba.engine.steps import Step
from zvnumba.engine.tables import Table
from zvnumba.engine.target import Target, put_ranges, written
from zvnumba.engine.topology.index import Bands, IndexOutput, step_by_step
from zvnumba.engine.topology.links import ROW_MASK
from zvnumba.format import arrays, fragments
from zvnumba.format.fragments import FragmentIndex
from zvnumba.format.ragged import offsets_of, spans
from zvnumba.format.schema import PATH_GEOMETRIES, Chunk, Column
from zvnumba.model import Objects
from zvnumba.store.write.writer import LevelWriter

Values = Mapping[Column, np.ndarray]
"""Fragment attributes, with a row per object and a last one for no object."""

_TASK_BYTES = 8 << 20
_WORKING_COPIES = 10


@dataclass(frozen=True)
class Seating:
    """Chunk `chunks[c]` holds the metanodes `order[starts[c]:starts[c + 1]]`, in that order."""

    chunks: np.ndarray
    order: np.ndarray
    starts: np.ndarray

    @property
    def addresses(self) -> np.ndarray:
        """The address of each metanode, counting these chunks."""
        out, sizes = np.empty_like(self.order), np.diff(self.starts)
        out[self.order] = spans(np.arange(len(sizes)) << ROW_BITS, sizes)
        return out

    def ranges(self, objects: np.ndarray, roots: np.ndarray | None = None) -> list[Table]:
        """Return each chunk's fragments: one for each object, and another from each root on."""
        objects = objects[self.order]
        opens = np.append(True, objects[1:] != objects[:-1])
        if roots is not None:
            opens |= roots[self.order]
        found = []
        for a, b in pairwise(self.starts.tolist()):
            offsets = np.flatnonzero(np.concatenate([[True], opens[a + 1 : b], [True]]))
            found.append({"offsets": offsets, "object": objects[a + offsets[:-1]]})
        return found

    def paths(
        self, objects: np.ndarray, places: np.ndarray, offsets: np.ndarray, steps: np.ndarray
    ) -> list[Table]:
        """Return each chunk's fragments: the runs of metanodes `steps`, cut where they leave it."""
        filled = np.flatnonzero(np.diff(offsets))
        objects, places, firsts = objects[filled], places[filled] << ROW_BITS, offsets[filled]
        if len(self.chunks) == 1:
            table = {"offsets": np.append(firsts, len(steps)), "rows": steps.astype(np.uint32)}
            return [table | {"object": objects, "place": places}]
        addresses = self.addresses[steps]
        cuts = np.union1d(firsts, np.flatnonzero(np.diff(addresses >> ROW_BITS)) + 1)
        runs, sizes = np.searchsorted(firsts, cuts, "right") - 1, np.diff(cuts, append=len(steps))
        _, order, starts = tables.group(addresses[cuts, None] >> ROW_BITS)
        return [
            {
                "offsets": offsets_of(sizes[own]),
                "rows": (addresses[spans(cuts[own], sizes[own])] & ROW_MASK).astype(np.uint32),
                "object": objects[runs[own]],
                "place": places[runs[own]] + cuts[own] - firsts[runs[own]],
            }
            for own in np.split(order, starts[1:-1])
        ]


@dataclass(frozen=True)
class Layer:
    """Step `step` as level `index`. The keys of its partials end with the bin."""

    target: Target
    step: Step
    index: int
    dtype: np.dtype[Any]
    rules: tuple[Rule, ...]

    @property
    def writer(self) -> LevelWriter:
        return self.target.writer(self.index, self.step.chunk_shape)

    @property
    def columns(self) -> list[Column]:
        return [*(rule.result for rule in self.rules), metanodes.COUNT_COLUMN]

    @property
    def stepwise(self) -> bool:
        """Whether paths name each metanode as a fragment: 0.7's reader knows no shared rows."""
        root = self.target.root
        return root.generation == "0.7" and root.geometry in PATH_GEOMETRIES

    def seat(self, nodes: Table) -> Seating:
        """Put each metanode in the chunk of its bin; if that has several, of its centroid."""
        step, shape = self.step, np.array(self.step.chunk_shape)
        bins = nodes["key"][:, -len(shape) :]
        chunks = bins * step.ratio // step.span
        if not step.nested:
            own = grid_coordinates(self._place(nodes, None).astype(np.float64), shape)
            chunks = np.clip(own, chunks, ((bins + 1) * step.ratio - 1) // step.span)
        corners = grid_coordinates(np.array(self.target.root.bounds, np.float64), shape)
        return Seating(*tables.group(np.clip(chunks, *corners)))

    def cells(
        self, nodes: Table, seating: Seating, parts: Sequence[Table]
    ) -> list[tuple[Chunk, Table]]:
        """Return the table of each chunk, given its fragments in `parts`."""
        chunks = seating.chunks.take(seating.addresses >> ROW_BITS, axis=0)
        values = {f".{c.name}": a for c, a in metanodes.columns(self.rules, nodes).items()}
        values["positions"] = self._place(nodes, chunks)
        members = np.split(seating.order, seating.starts[1:-1])
        return [
            (tuple(chunk), {name: a.take(own, axis=0) for name, a in values.items()} | part)
            for chunk, own, part in zip(seating.chunks.tolist(), members, parts, strict=True)
        ]

    def write(
        self, job: Job, name: str, sent: Sequence[Table], objects: Objects, values: Values
    ) -> int:
        """Write the chunks of `send_cells`, and the objects; return how many are present."""
        writer, routes = self.writer, job.exchange.route(sent)
        chunks, loads = list(routes), [route.nbytes for route in routes.values()]
        references = sum(int(result["references"][int(self.stepwise)]) for result in sent)
        index = IndexOutput(self.target, writer, objects, chunks, references)
        tasks = self.target.tasks(writer, chunks, loads, _TASK_BYTES)
        weights = [sum(loads[c] for c in task) for task in tasks]
        dealt = job.phase(
            f"{name}-put",
            f"Level {self.index}",
            partial(self._put, job.exchange, index.bands, values),
            [
                (f"{name}-put/{n}", [(c, chunks[c], routes[chunks[c]]) for c in task])
                for n, task in enumerate(tasks)
            ],
            weights=weights,
            task_bytes=(_WORKING_COPIES * max(loads) + 2 * max(weights)) * (1 + 4 * self.stepwise),
        )
        present = index.write(job, name, dealt, int(written(sent)[1].max()))
        job.exchange.drop(f"{name}-put")
        return present

    def finish_arrays(self, writer: LevelWriter, chunks: Sequence[Chunk], values: Values) -> None:
        fixed = [arrays.vertices(self.dtype), arrays.vertex_fragments()]
        fixed += map(arrays.fragment_attribute, values)
        for array in (*fixed, *map(arrays.vertex_attribute, self.columns)):
            writer.finish_array(array, chunks)

    def _place(self, nodes: Table, chunks: np.ndarray | None) -> np.ndarray:
        return metanodes.place(nodes, self.step, self.dtype, self.target.root.bounds, chunks)

    def _put(
        self,
        exchange: Exchange,
        bands: Bands,
        values: Values,
        task: tuple[str, Sequence[tuple[int, Chunk, Route]]],
    ) -> Table:
        name, work = task
        received = []
        with self.writer.cells() as out:
            for number, chunk, route in work:
                (table,) = exchange.receive(route)
                out.put(arrays.vertices(self.dtype), chunk, table["positions"])
                for column in self.columns:
                    out.put(arrays.vertex_attribute(column), chunk, table[f".{column.name}"])
                for column, rows in values.items():
                    out.put(arrays.fragment_attribute(column), chunk, rows[table["object"]])
                if self.stepwise:
                    put_ranges(out, chunk, np.arange(len(table["positions"]) + 1))
                    table = step_by_step(table)
                elif "rows" in table:
                    index = FragmentIndex.from_lists(table["offsets"], table["rows"])
                    out.put(arrays.vertex_fragments(), chunk, fragments.encode(index))
                else:
                    put_ranges(out, chunk, table["offsets"])
                received.append((number, table))
        return exchange.send(name, bands.deal(received))


def send_cells(exchange: Exchange, name: str, cells: Sequence[tuple[Chunk, Table]]) -> Table:
    """Put chunks into scratch; return their index, and count vertices, fragments and steps."""
    return {
        "chunks": np.array([chunk for chunk, _ in cells], np.int64),
        "counts": np.array([len(table["positions"]) for _, table in cells], np.int64),
        "references": np.array(
            [sum(len(table.get(name, ())) for _, table in cells) for name in ("object", "rows")]
        ),
        **exchange.send(name, cells),
    }
