"""The fragments, objects and links of level 0.

A fragment is an object's vertices in one chunk, in input order. A path has one for each unbroken
run, and a skeleton that leaves parents implied starts another at each root.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from zvkernels.remap import ROW_BITS
from zvnumba import buffers
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.job import Job
from zvnumba.engine.tables import Key, Table
from zvnumba.engine.target import Target, put_ranges
from zvnumba.engine.topology import links, needs, sparsity
from zvnumba.engine.topology.index import Bands, IndexOutput
from zvnumba.engine.topology.work import batches, in_driver
from zvnumba.errors import InputError, OptionError, require
from zvnumba.format import arrays
from zvnumba.format.links import MAX_WIDTH, narrowest_dtype
from zvnumba.format.metadata import BRANCHES, Level, chunk_key
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES, Chunk, Column
from zvnumba.inputs.source import Source
from zvnumba.model import Links, Objects
from zvnumba.store.write.writer import LevelWriter

_FRAGMENTS, _ROWS, _POSITIONS = range(3)
_TASK_BYTES = 8 << 20

FragmentValues = np.ndarray | Mapping[Chunk, np.ndarray]
Numbered = Sequence[tuple[int, Route]]


def prepare(job: Job, source: Source) -> "Zero":
    """Take the objects and links of `source`, and refuse what cannot be written."""
    schema, options, objects = source.schema, job.options, source.objects()
    found: Links | None = None
    columns: tuple[Column, ...] = ()
    if schema.geometry in LINKED_GEOMETRIES:
        found = source.links() or Links(np.empty((0, 2 + (schema.geometry == "mesh")), np.int64))
        columns = tuple(
            found.columns.get(name) or _column(name, values)
            for name, values in found.attributes.items()
        )
        _check_links(job, source, found, columns)
    for name in [column.name for column in columns] + _names(objects):
        arrays.check_name(name)
    if min(options.sparsity or (1,)) < 1 and options.sparsity_strategy.startswith("attribute"):
        sparsity.ranking_attribute(options.sparsity_strategy, objects.attributes if objects else {})
    convention = "implicit_sequential" if found is None else "explicit"
    # An implied link cannot carry attributes, and in 0.7 it runs on from one tree to the next.
    if schema.geometry == "skeleton" and not columns and options.format_version != "0.7":
        convention = BRANCHES
    return Zero(source, objects, found, columns, convention, options.draco)


def _column(name: str, values: np.ndarray) -> Column:
    return Column(name, values.dtype.newbyteorder("<"), values.shape[1:])


def _names(objects: Objects | None) -> list[str]:
    if objects is None:
        return []
    return [*objects.attributes, *objects.group_attributes, *objects.fragment_attributes]


def _check_links(job: Job, source: Source, found: Links, columns: Sequence[Column]) -> None:
    (count, width), options = found.rows.shape, job.options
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
    rules = needs.rules(options, source.schema.columns, columns)
    needs.check_writing(job, source.name, source.count, count, width, columns)
    if options.levels != 0:
        needs.Merging(job, source.name, source.schema.ndim, rules, source.count, width).check(count)


@dataclass(frozen=True)
class _Hook:
    """Cuts a chunk into fragments. `ids` are the objects to which `attributes` may align."""

    name: str
    geometry: str
    roots: np.ndarray | None
    attributes: Mapping[Column, FragmentValues]
    ids: np.ndarray | None
    draco: bool

    def __call__(
        self, out: Any, chunk: Chunk, positions: np.ndarray, ids: np.ndarray, rows: np.ndarray
    ) -> list[tuple[Key, Table]]:
        opens, paths = np.ones(len(ids) + 1, bool), self.geometry in PATH_GEOMETRIES
        np.not_equal(ids[1:], ids[:-1], out=opens[1:-1])
        if paths:
            opens[1:-1] |= np.diff(rows) != 1
        if self.roots is not None:
            opens[:-1] |= self.roots.take(np.searchsorted(self.roots, rows), mode="clip") == rows
        offsets = np.flatnonzero(opens)
        put_ranges(out, chunk, offsets)
        table = {"offsets": offsets, "object": ids[offsets[:-1]]}
        if paths:
            table["place"] = rows[offsets[:-1]]
        for column, values in self.attributes.items():
            own = self._values(column, values, chunk, table["object"])
            out.put(arrays.fragment_attribute(column), chunk, own.astype(column.dtype))
        items: list[tuple[Key, Table]] = [((_FRAGMENTS, *chunk), table)]
        if self.geometry in LINKED_GEOMETRIES:
            items.append(((_ROWS, *chunk), {"rows": rows.copy(), "offsets": offsets}))
        if self.draco:
            items.append(((_POSITIONS, *chunk), {"positions": positions.copy()}))
        return items

    def _values(
        self, column: Column, values: FragmentValues, chunk: Chunk, ids: np.ndarray
    ) -> np.ndarray:
        if isinstance(values, np.ndarray):
            assert self.ids is not None
            return values.take(np.searchsorted(self.ids, ids), axis=0, mode="clip")
        if len(values.get(chunk, ())) != len(ids):
            raise InputError(
                f"{self.name}: fragment attribute {column.name!r} has "
                f"{len(values.get(chunk, ())):,} rows for the {len(ids):,} fragments of "
                f"chunk {chunk_key(chunk)}."
            )
        return values[chunk]


class Zero:
    """The `LevelZero` of one source."""

    def __init__(
        self,
        source: Source,
        objects: Objects | None,
        found: Links | None,
        columns: Sequence[Column],
        convention: str,
        draco: int | None,
    ) -> None:
        self._source, self._objects, self._links, self._columns = source, objects, found, columns
        self._draco, self.links_convention, self.writes_vertices = draco, convention, bool(draco)
        roots = None
        if found is not None and convention == BRANCHES:
            orphan = np.ones(source.count, bool)
            orphan[found.rows[:, 0]] = False
            roots = np.flatnonzero(orphan)
        attributes: dict[Column, FragmentValues] = {
            _column(name, next(iter(v.values())) if isinstance(v, dict) else v): v
            for name, v in (objects.fragment_attributes if objects else {}).items()
        }
        ids = objects.ids if objects and attributes else None
        self.hook = _Hook(source.name, source.schema.geometry, roots, attributes, ids, bool(draco))

    def finish(
        self, job: Job, target: Target, chunks: Sequence[Chunk], sent: list[Table], level: Level
    ) -> Level:
        present = job.once("objects", partial(self._write, job, target, chunks, sent, level))
        self._links = None
        return replace(level, object_count=present)

    def _write(
        self, job: Job, target: Target, chunks: Sequence[Chunk], sent: list[Table], level: Level
    ) -> int:
        writer, fullest = target.writer(0, level.chunk_shape), level.own["fullest_chunk"]
        chunks, routes = sorted(chunks), job.exchange.route(sent)
        self._finish_attributes(writer, chunks)
        numbered = [(number, routes[(_FRAGMENTS, *chunk)]) for number, chunk in enumerate(chunks)]
        loads = [route.nbytes for _, route in numbered]
        objects = self._objects or Objects(self._find_ids(job, numbered, loads))
        index = IndexOutput(target, writer, objects, chunks, sum(loads) // 20)
        dealt = job.phase(
            "references",
            "Level 0 fragments",
            partial(_deal, job.exchange, index.bands, objects.ids, self._source.name),
            batches("references", numbered, loads, _TASK_BYTES),
            task_bytes=10 * (max(loads) + min(sum(loads), _TASK_BYTES)),
        )
        present = index.write(job, "zero", dealt, fullest)
        job.exchange.drop("references")
        if self._links is not None:
            self._write_links(job, target, writer, chunks, routes, fullest)
        return present

    def _finish_attributes(self, writer: LevelWriter, chunks: Sequence[Chunk]) -> None:
        for column, values in self.hook.attributes.items():
            given = {} if isinstance(values, np.ndarray) else values
            if stray := sorted({chunk for chunk in given if len(given[chunk])} - set(chunks)):
                raise InputError(
                    f"{self._source.name}: fragment attribute {column.name!r} has rows for "
                    f"chunk {chunk_key(stray[0])}, which holds no vertices."
                )
            writer.finish_array(arrays.fragment_attribute(column), chunks)

    def _find_ids(self, job: Job, numbered: Numbered, loads: Sequence[int]) -> np.ndarray:
        tasks = batches("ids", numbered, loads, _TASK_BYTES)
        task, need = (
            partial(_list_ids, job.exchange),
            4 * (max(loads) + min(sum(loads), _TASK_BYTES)),
        )
        sent = job.phase("ids", "Listing objects", task, tasks, task_bytes=need)
        ids, fresh = np.empty(0, np.int64), list[np.ndarray]()
        for route in job.exchange.route(sent).values():
            fresh.append(job.exchange.receive(route)[0]["ids"])
            if sum(map(len, fresh)) > len(ids):
                ids, fresh = _distinct([ids, *fresh]), []
        ids = _distinct([ids, *fresh])
        if ids[0] < 0:
            raise InputError(f"{self._source.name}: the object id {ids[0]} is negative.")
        return ids

    def _write_links(
        self,
        job: Job,
        target: Target,
        writer: LevelWriter,
        chunks: Sequence[Chunk],
        routes: Mapping[Key, Route],
        fullest: int,
    ) -> None:
        assert self._links is not None
        count, rows = self._source.count, self._links.rows
        addresses, opens = np.empty(count, np.int64), np.zeros(count, bool)

        def note(number: int) -> None:
            (table,) = job.exchange.receive(routes[(_ROWS, *chunks[number])])
            own, first = table["rows"], number << ROW_BITS
            addresses[own] = np.arange(first, first + len(own))
            opens[own[table["offsets"][:-1]]] = True

        in_driver(job, "Locating vertices", note, range(len(chunks)))
        if self.links_convention == BRANCHES:
            rows = links.stated(rows, addresses, opens)
        sent = links.deal_all(job, "links", rows, addresses, len(chunks), self._links.attributes)
        dealt = job.exchange.route(sent)
        for number, chunk in enumerate(chunks if self._draco else ()):
            dealt[(number, links.POSITIONS)] = routes[(_POSITIONS, *chunk)]
        family = writer.link_family(
            rows.shape[1],
            dtype=narrowest_dtype(fullest, rows.shape[1]),
            columns=self._columns,
            embedded=bool(self._draco),
        )
        output = links.LinkOutput(target, writer, family, np.array(chunks, np.int64), self._draco)
        output.write(job, "links", dealt)
        if self._draco:
            writer.finish_array(arrays.vertices(np.float32, "draco"), chunks)
        job.exchange.drop("links")
        buffers.release()


def _distinct(parts: Sequence[np.ndarray]) -> np.ndarray:
    ids = np.concatenate(parts)
    ids.sort()
    return ids[np.append(True, ids[1:] != ids[:-1])]


def _list_ids(exchange: Exchange, task: tuple[str, Numbered]) -> Table:
    name, numbered = task
    ids = _distinct([exchange.receive(route)[0]["object"] for _, route in numbered])
    return exchange.send(name, [((numbered[0][0],), {"ids": ids})])


def _deal(
    exchange: Exchange, bands: Bands, ids: np.ndarray, source: str, task: tuple[str, Numbered]
) -> Table:
    name, numbered = task
    fragments = []
    for number, route in numbered:
        (table,) = exchange.receive(route)
        rows = np.searchsorted(ids, table["object"])
        if rows[-1] == len(ids) or (ids[rows] != table["object"]).any():
            raise InputError(f"{source} has changed since it was opened.")
        fragments.append((number, table | {"object": rows}))
    return exchange.send(name, bands.deal(fragments))
