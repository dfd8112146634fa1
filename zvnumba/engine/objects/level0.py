"""The objects and links of a source: checked before the work, and written after its vertices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from zvkernels.remap import ROW_BITS
from zvnumba import buffers
from zvnumba.engine.aggregate.groups import Key
from zvnumba.engine.aggregate.recognise import held_sampler, with_labels
from zvnumba.engine.level0 import chunks as level0
from zvnumba.engine.level0.objects import FragmentValues, ObjectReport, SourceRows, WriteObjects
from zvnumba.engine.level0.records import Records
from zvnumba.engine.objects import index, links, needs, sparsity
from zvnumba.engine.objects.index import Fragments, IndexOutput
from zvnumba.engine.plan.layout import Layout
from zvnumba.engine.runtime.exchange import Exchange, Route, Sent, routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.target import Target
from zvnumba.errors import InputError, OptionError, require
from zvnumba.format import arrays
from zvnumba.format.links import MAX_WIDTH, narrowest_dtype
from zvnumba.format.metadata import BRANCHES, Level, chunk_key
from zvnumba.format.schema import LINKED_GEOMETRIES, Chunk, Column
from zvnumba.model import Links, Objects
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call, Stage, Task
from zvnumba.tasks.cutting import tasks_of

_TASK_BYTES = 8 << 20
_WORKING_COPIES = 10
_FRAGMENT_BYTES = 20

NumberedRoutes = Sequence[tuple[int, Route]]


class SourceObjects:
    """Takes the objects and links of the records' source, and refuses what cannot be written."""

    def __init__(self, job: Job, records: Records) -> None:
        source, options = records.source, job.options
        self._job, self._records, self._source = job, records, source
        self._objects = objects = source.objects()
        self._links: Links | None = None
        self._columns: tuple[Column, ...] = ()
        self.convention = "implicit_sequential"
        if source.schema.geometry in LINKED_GEOMETRIES:
            width = 3 if source.schema.geometry == "mesh" else 2
            self._links = found = source.links() or Links(np.empty((0, width), np.int64))
            columns = [
                found.columns.get(name) or _column(name, values)
                for name, values in found.attributes.items()
            ]
            self._columns = with_labels(columns, held_sampler(found.attributes))
            _check_links(job, records, found, self._columns)
            # An implied link cannot carry attributes, and in 0.7 it runs on to the next tree.
            implied = not self._columns and options.format_version != "0.7"
            branches = source.schema.geometry == "skeleton" and implied
            self.convention = BRANCHES if branches else "explicit"
        for name in [column.name for column in self._columns] + _names(objects):
            arrays.check_name(name)
        strategy = options.sparsity_strategy
        if min(options.sparsity or (1,)) < 1 and strategy.startswith("attribute"):
            sparsity.ranking_attribute(strategy, objects.attributes if objects else {})
        self._attributes: dict[Column, FragmentValues] = {
            _column(name, next(iter(v.values())) if isinstance(v, dict) else v): v
            for name, v in (objects.fragment_attributes if objects else {}).items()
        }

    def write_stage(self, layout: Layout, target: Target) -> level0.WriteStage[ObjectReport]:
        job, writer, roots = self._job, target.writer(0, layout.grid.chunk_shape), None
        if self._links is not None and self.convention == BRANCHES:
            orphan = np.ones(self._source.count, bool)
            orphan[self._links.rows[:, 0]] = False
            roots = np.flatnonzero(orphan)
        ids = self._objects.ids if self._objects and self._attributes else None
        draco = bool(job.options.draco)
        task = WriteObjects(
            self._records, writer, job.exchange, roots, self._attributes, ids, draco
        )
        return level0.write_stage(job, layout, writer, task)

    def finish(self, layout: Layout, target: Target, reports: Sequence[ObjectReport]) -> Level:
        """Write all that level 0 holds beside what the write stage put, and return the level."""
        writer = target.writer(0, layout.grid.chunk_shape)
        written = level0.vertex_arrays(self._records.schema)
        level = level0.finish_arrays(
            layout, writer, written[1:] if self._job.options.draco else written
        )
        chunks = list(map(tuple, layout.occupied.chunks.tolist()))
        self._finish_attributes(writer, chunks)
        fullest = int(layout.occupied.counts.max())
        write_index = partial(self._write_index, writer, chunks, reports, fullest)
        level = replace(level, object_count=self._job.executor.once("objects", write_index))
        if self._links is not None:
            write_links = partial(self._write_links, self._links, writer, chunks, reports, fullest)
            self._job.executor.once("links-written", write_links)
            self._links = None
        writer.finish(level)
        return level

    def _finish_attributes(self, writer: LevelWriter, chunks: Sequence[Chunk]) -> None:
        for column, values in self._attributes.items():
            given = {} if isinstance(values, np.ndarray) else values
            if stray := sorted({chunk for chunk in given if len(given[chunk])} - set(chunks)):
                raise InputError(
                    f"{self._source.name}: fragment attribute {column.name!r} has rows for "
                    f"chunk {chunk_key(stray[0])}, which holds no vertices."
                )
            writer.finish_array(arrays.fragment_attribute(column), chunks)

    def _write_index(
        self,
        writer: LevelWriter,
        chunks: Sequence[Chunk],
        reports: Sequence[ObjectReport],
        fullest: int,
    ) -> int:
        job, routes = self._job, routes_of(report.fragments for report in reports)
        numbered = [(number, routes[chunk]) for number, chunk in enumerate(chunks)]
        loads = [route.nbytes for _, route in numbered]
        tasks = tasks_of(numbered, loads, _TASK_BYTES, lambda own: _WORKING_COPIES * int(own.sum()))
        objects = self._objects or Objects(self._find_ids(tasks))
        output = IndexOutput(writer, objects, chunks, sum(loads) // _FRAGMENT_BYTES)
        send = partial(
            _send_references, job.exchange, output.starts, objects.ids, self._source.name
        )
        stage = Stage("references", "Level 0 fragments", send, tasks)
        present = output.write(job, "level-0", job.executor.results(stage), fullest)
        job.exchange.drop(stage.name)
        return present

    def _find_ids(self, tasks: Sequence[Task[NumberedRoutes]]) -> np.ndarray:
        job = self._job
        stage = Stage("ids", "Listing objects", partial(_list_ids, job.exchange), tasks)
        ids, fresh = np.empty(0, np.int64), list[np.ndarray]()
        for route in routes_of(job.executor.results(stage)).values():
            fresh.append(job.exchange.receive_joined(route))
            if sum(map(len, fresh)) > len(ids):
                ids, fresh = _distinct([ids, *fresh]), []
        ids = _distinct([ids, *fresh])
        if ids[0] < 0:
            raise InputError(f"{self._source.name}: the object id {ids[0]} is negative.")
        return ids

    def _write_links(
        self,
        found: Links,
        writer: LevelWriter,
        chunks: Sequence[Chunk],
        reports: Sequence[ObjectReport],
        fullest: int,
    ) -> None:
        job, draco, width = self._job, self._job.options.draco, found.rows.shape[1]
        addresses, opens = self._locate(chunks, routes_of(r.source_rows for r in reports))
        if self.convention == BRANCHES:
            found = Links(links.stated(found.rows, addresses, opens))
        sent = links.send_from_driver(job, "links", found, addresses, len(chunks))
        routes = routes_of(report.positions for report in reports).values()
        positions: dict[Key, Route] = {(number,): route for number, route in enumerate(routes)}
        family = writer.link_family(
            width,
            dtype=narrowest_dtype(fullest, width),
            columns=self._columns,
            embedded=bool(draco),
        )
        output = links.LinkOutput(writer, family, np.array(chunks, np.int64), draco)
        output.write(job, "links", routes_of(sent), positions)
        if draco:
            writer.finish_array(arrays.vertices(np.float32, "draco"), chunks)
        job.exchange.drop("links")
        buffers.release()

    def _locate(
        self, chunks: Sequence[Chunk], routes: Mapping[Key, Route]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the address of each row of the source, and whether it begins a fragment."""
        addresses, opens = (
            np.empty(self._source.count, np.int64),
            np.zeros(self._source.count, bool),
        )

        def locate(number: int) -> None:
            own: SourceRows = self._job.exchange.receive_joined(routes[chunks[number]])
            addresses[own.rows] = (number << ROW_BITS) + np.arange(len(own.rows))
            opens[own.firsts] = True

        self._job.executor.in_driver("Locating vertices", locate, range(len(chunks)))
        return addresses, opens


def _column(name: str, values: np.ndarray) -> Column:
    return Column(name, values.dtype.newbyteorder("<"), values.shape[1:])


def _names(objects: Objects | None) -> list[str]:
    if objects is None:
        return []
    return [*objects.attributes, *objects.group_attributes, *objects.fragment_attributes]


def _check_links(job: Job, records: Records, found: Links, columns: Sequence[Column]) -> None:
    (count, width), options, source = found.rows.shape, job.options, records.source
    if width > MAX_WIDTH:
        raise InputError(f"{source.name}: a face can have {MAX_WIDTH} corners, not {width}.")
    # Kernels index with these, and a file may have changed since it was checked.
    if count and np.asarray(found.rows, np.int64).view(np.uint64).max() >= source.count:
        raise InputError(f"{source.name}: a link names a vertex that is not there.")
    if options.draco:
        if (width, source.schema.ndim) != (3, 3):
            raise OptionError("--draco compresses only triangles in three dimensions.")
        require("DracoPy", "draco", "--draco")
        job.note(f"--draco moves positions by up to 1/{2 ** (options.draco + 1):,} of a chunk.")
    rules = needs.rules(options, records.schema.columns, columns)
    needs.check_writing(job, source.name, source.count, count, width, columns)
    if options.levels != 0:
        merging = needs.Merging(job, source.name, source.schema.ndim, rules, source.count, width)
        merging.check(count)
        if rules.vertices.thin and source.schema.geometry == "mesh":
            merging.check_collapsing(count)


def _distinct(parts: Sequence[np.ndarray]) -> np.ndarray:
    ids = np.concatenate(parts)
    ids.sort()
    return ids[np.append(True, ids[1:] != ids[:-1])]


def _list_ids(exchange: Exchange, call: Call[NumberedRoutes]) -> Sent:
    ids = _distinct([exchange.receive_joined(route).objects for _, route in call.work])
    return exchange.send(call.name, [((call.task.number,), ids)])


def _send_references(
    exchange: Exchange, starts: np.ndarray, ids: np.ndarray, source: str, call: Call[NumberedRoutes]
) -> Sent:
    references = []
    for number, route in call.work:
        fragments: Fragments = exchange.receive_joined(route)
        rows = np.searchsorted(ids, fragments.objects)
        if rows[-1] == len(ids) or (ids[rows] != fragments.objects).any():
            raise InputError(f"{source} has changed since it was opened.")
        references.append(replace(fragments, objects=rows).references(number))
    return exchange.send(call.name, index.by_task(references, starts))
