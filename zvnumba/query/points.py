"""Read vertices in stored order: choose chunks, pick rows in each, then fill the result.

Rows are picked before anything is allocated, so that cells are decoded straight into the result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from zvnumba.errors import OptionError, StoreError
from zvnumba.format.arrays import absent_value
from zvnumba.format.fields import located
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import Column
from zvnumba.model import Batch
from zvnumba.query.bins import row_span
from zvnumba.query.objects import (
    Groups,
    chosen_ids,
    distinct_ids,
    find_references,
)
from zvnumba.query.own_ids import ObjectIds
from zvnumba.query.prefetch import ahead, gather
from zvnumba.query.rows import CellRows
from zvnumba.query.selection import Box, Corners, choose_columns, chunks_in_box, make_box
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.references import References


@dataclass(frozen=True)
class Vertices(Batch):
    """A batch with, for each vertex, the attributes of the fragment that holds it."""

    fragment_attributes: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Query:
    """What to read from the chunks `slots` of a level. `inside` marks chunks wholly in the box.

    With `references` vertices get their object's id, and with `only_referenced` no others are read.
    """

    level: LevelReader
    box: Box | None
    columns: tuple[Column, ...]
    fragment_columns: tuple[Column, ...]
    slots: np.ndarray
    inside: np.ndarray
    references: References | None = None
    only_referenced: bool = False

    def within(self, slots: np.ndarray) -> "Query":
        """Return the query for some of its chunks, small enough to send to a worker."""
        references = None if self.references is None else self.references.within(slots)
        return replace(self, slots=slots, references=references)

    def allocate(self, count: int) -> Vertices:
        def arrays(columns: Sequence[Column]) -> dict[str, np.ndarray]:
            return {c.name: np.empty((count, *c.shape), c.dtype) for c in columns}

        schema = self.level.schema
        return Vertices(
            np.empty((count, schema.ndim), schema.dtype),
            arrays(self.columns),
            None if self.references is None else np.empty(count, np.int64),
            arrays(self.fragment_columns),
        )


@dataclass(frozen=True, eq=False)
class Pick:
    """The `rows` (None: all) that a query takes from a chunk of `total` rows.

    `positions` are those of the rows if the box has needed them, or else their cell.
    `fragments` and `object_ids` have an entry per row taken; -1 is none.
    """

    slot: int
    total: int
    rows: np.ndarray | None
    positions: np.ndarray | CellRows
    fragments: np.ndarray | None = None
    object_ids: np.ndarray | None = None

    def __len__(self) -> int:
        return self.total if self.rows is None else len(self.rows)


def make_query(
    level: LevelReader,
    *,
    bbox: Corners | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: np.ndarray | None = None,
    owners: bool = True,
    fragment_attributes: bool = False,
) -> Query:
    """Check a selection and find its chunks. Without `owners`, vertices get no object ids."""
    box, columns = make_box(level, bbox), choose_columns(level.schema.columns, attributes)
    touched, inside = chunks_in_box(level, box)
    slots, references = np.flatnonzero(touched), None
    if object_ids is not None or (owners and level.schema.has_objects):
        references = find_references(level, object_ids, touched)
        in_chunks = references.by_slot
        if object_ids is not None:
            slots = np.fromiter(in_chunks, np.int64, len(in_chunks))
    of_fragments = tuple(level.fragment_columns) if fragment_attributes else ()
    restricted = object_ids is not None
    return Query(level, box, columns, of_fragments, slots, inside, references, restricted)


def fragment_rows(
    level: LevelReader, slot: int, total: int, chosen: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row counts of the `chosen` fragments of a chunk, and their rows end to end."""
    with located(level.place(level.chunks[slot])):
        offsets, rows = level.fragments(level.chunks[slot], total).gather(chosen)
    return np.diff(offsets), rows


def is_every_row(rows: np.ndarray, total: int) -> bool:
    """Say whether `rows`, which lie below `total`, are all of those in order."""
    return len(rows) == total and bool((rows[1:] > rows[:-1]).all())


def pick(query: Query, slot: int) -> Pick:
    """Find the rows of one chunk that the query takes, ascending and each once."""
    level, references, box = query.level, query.references, query.box
    cell = CellRows(level, slot)
    rows = fragments = ids = None
    if references is not None or query.fragment_columns:
        own = None if references is None else references.by_slot.get(slot, np.empty(0, np.int64))
        chosen = None if references is None else references.fragments[own]
        counts, named = fragment_rows(level, slot, cell.count, chosen)
        which = np.repeat(np.arange(len(counts)), counts)
        if not is_every_row(named, cell.count):
            # A row that several objects share goes to the lowest id, which is assigned last.
            which, of_named = np.full(cell.count, -1), which
            which[named[::-1]] = of_named[::-1]
        if query.only_referenced:
            rows = np.flatnonzero(which >= 0)
            which = which[rows]
        if query.fragment_columns:
            fragments = which if chosen is None else np.append(chosen, -1)[which]
        if references is not None:
            ids = np.append(references.ids[references.owners[own]], -1)[which]
    if box is None or query.inside[slot]:
        return Pick(slot, cell.count, rows, cell, fragments, ids)
    if rows is None:
        start, stop = row_span(level, slot, box, cell.count)
        positions = cell.view(start, stop)
        kept = box.rows(positions, compiled=references is not None)
        positions, rows = positions.take(kept, axis=0), kept + start
        kept = rows
    else:
        kept, positions = rows_within(query, cell, rows)
        rows = rows[kept]
    fragments, ids = (None if values is None else values[kept] for values in (fragments, ids))
    return Pick(slot, cell.count, rows, positions, fragments, ids)


def rows_within(query: Query, cell: CellRows, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which entries of `rows` lie in the query's box, and their positions."""
    assert query.box is not None
    positions = np.empty((len(rows), query.level.schema.ndim), query.level.schema.dtype)
    cell.take_into(rows, positions)
    kept = query.box.rows(positions, compiled=True)
    return kept, positions.take(kept, axis=0)


def _targets(query: Query, out: Vertices) -> list[tuple[str, Column | None, np.ndarray]]:
    """Return the arrays of `out`, each with its kind and column, the widest of a kind first."""
    columns = sorted(query.columns, key=lambda column: -column.row_bytes)
    targets: list[tuple[str, Column | None, np.ndarray]] = [("positions", None, out.positions)]
    targets += [("attribute", column, out.attributes[column.name]) for column in columns]
    targets += [("fragment", c, out.fragment_attributes[c.name]) for c in query.fragment_columns]
    return targets if out.object_ids is None else [*targets, ("ids", None, out.object_ids)]


def _fill(level: LevelReader, found: Pick, kind: str, column: Column | None, out: Any) -> None:
    if kind == "ids":
        out[...] = found.object_ids
    elif column is None and isinstance(found.positions, CellRows):
        found.positions.take_into(found.rows, out)
    elif column is None:
        out[...] = found.positions
    elif kind == "attribute":
        CellRows(level, found.slot, column, found.total).take_into(found.rows, out)
    else:
        assert found.fragments is not None
        out[...] = fragment_values(level, found.slot, column, found.fragments)


def fragment_values(
    level: LevelReader, slot: int, column: Column, chosen: np.ndarray
) -> np.ndarray:
    """Return an attribute of a chunk's `chosen` fragments; fragment -1 has the absent value."""
    values = level.fragment_attribute(column.name, level.chunks[slot])
    if len(values) <= chosen.max():
        raise StoreError(
            f"{level.place(level.chunks[slot])}: the fragment attribute {column.name!r} has "
            f"{len(values)} rows, too few for fragment {chosen.max()}"
        )
    absent = absent_value(column.dtype) if column.missing is None else column.missing
    return np.concatenate([values, np.full((1, *column.shape), absent, column.dtype)])[chosen]


def fill(query: Query, found: Pick, stride: int = 1) -> Vertices:
    """Return the picked vertices of one chunk, or every `stride`-th, in fresh arrays."""
    if stride > 1:
        rows = np.arange(0, found.total, stride) if found.rows is None else found.rows[::stride]
        per_row = (found.positions, found.fragments, found.object_ids)
        thinned: Any = (v[::stride] if isinstance(v, np.ndarray) else v for v in per_row)
        found = Pick(found.slot, found.total, rows, *thinned)
    return join(query, [found])


def pick_all(query: Query) -> list[Pick]:
    """Return the picks that hold a vertex, by ascending slot."""
    picks = gather(query.level.backend, lambda slot: pick(query, slot), query.slots.tolist())
    return [found for found in picks if len(found)]


def join(query: Query, picks: Sequence[Pick], *, threads: bool = False) -> Vertices:
    """Return the picked vertices end to end. With `threads`, each cell is a task of its own."""
    starts = offsets_of([len(found) for found in picks]).tolist()
    out = query.allocate(starts[-1])
    tasks = (
        (found, kind, column, values[start : start + len(found)])
        for kind, column, values in _targets(query, out)
        for found, start in zip(picks, starts, strict=False)
        if len(found)
    )
    if threads:
        gather(query.level.backend, lambda task: _fill(query.level, *task), tasks)
    else:
        for task in tasks:
            _fill(query.level, *task)
    return out


def read_vertices(level: LevelReader, **selection: Any) -> Vertices:
    """Return a selection, given as to `make_query`, chunk after chunk."""
    query = make_query(level, **selection)
    return join(query, pick_all(query), threads=True)


def iter_vertices(query: Query) -> Iterator[Vertices]:
    """Yield the vertices of one chunk at a time; no batch is empty."""
    slots = query.slots.tolist()
    batches = ahead(query.level.backend, lambda slot: fill(query, pick(query, slot)), slots)
    return (batch for batch in batches if len(batch.positions))


def objects_in_box(level: LevelReader, bbox: Corners, ids: np.ndarray | None = None) -> np.ndarray:
    """Return the ascending ids, among `ids` if given, of the objects with a vertex in the box."""
    query = make_query(level, bbox=bbox, attributes=(), object_ids=ids)
    references = query.references
    assert references is not None

    def present(slot: int) -> np.ndarray:
        own, cell = references.by_slot[slot], CellRows(level, slot)
        counts, rows = fragment_rows(level, slot, cell.count, references.fragments[own])
        if query.inside[slot]:
            return references.owners[own[counts > 0]]
        return distinct_ids(
            np.repeat(references.owners[own], counts)[rows_within(query, cell, rows)[0]]
        )

    found = gather(level.backend, present, references.by_slot)
    return references.ids[np.unique(np.concatenate([np.empty(0, np.int64), *found]))]


def narrow(
    level: LevelReader,
    bbox: Corners | None,
    object_ids: ObjectIds | None,
    groups: Groups | None,
    whole: bool,
) -> dict[str, Any]:
    """Turn a user's selection into a `bbox` and `object_ids`, either of which may be None."""
    make_box(level, bbox)
    ids = chosen_ids(level, object_ids, groups)
    if whole and not level.schema.has_objects:
        raise OptionError(f"{level.backend.url} has no objects to take whole.")
    if whole and bbox is not None:
        return {"bbox": None, "object_ids": objects_in_box(level, bbox, ids)}
    return {"bbox": bbox, "object_ids": ids}
