"""Read vertices in stored order: cut the query into pieces, pick rows in each, fill the result.

Rows are picked before anything is allocated, so that cells are decoded straight into the result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from zvnumba.errors import OptionError, StoreError
from zvnumba.format.arrays import absent_value
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import Column
from zvnumba.model import Batch
from zvnumba.query.boxes import Corners
from zvnumba.query.geojson import PolygonLike
from zvnumba.query.objects import Groups, chosen_ids, distinct_ids
from zvnumba.query.own_ids import ObjectIds
from zvnumba.query.picks import OpenCells, Pick, apply_filter, fragment_rows, pick
from zvnumba.query.pieces import Piece, Query, in_batches, iter_pieces, make_query
from zvnumba.query.prefetch import ahead, gather
from zvnumba.query.regions import Near
from zvnumba.query.row_sets import RowSet
from zvnumba.query.selection import Selection, make_selection
from zvnumba.store.read.reader import LevelReader


@dataclass(frozen=True)
class Vertices(Batch):
    """A batch with, for each vertex, the attributes of the fragment that holds it."""

    fragment_attributes: dict[str, np.ndarray] = field(default_factory=dict)

    def part(self, start: int, stop: int) -> "Vertices":
        """Return a view of some rows."""
        return Vertices(
            self.positions[start:stop],
            {name: values[start:stop] for name, values in self.attributes.items()},
            None if self.object_ids is None else self.object_ids[start:stop],
            {name: values[start:stop] for name, values in self.fragment_attributes.items()},
        )


def allocate(query: Query, count: int) -> Vertices:
    """Return uninitialised arrays for `count` vertices of a query."""

    def arrays(columns: Sequence[Column]) -> dict[str, np.ndarray]:
        return {c.name: np.empty((count, *c.shape), c.dtype) for c in columns}

    schema = query.level.schema
    return Vertices(
        np.empty((count, schema.ndim), schema.dtype),
        arrays(query.columns),
        None if query.references is None else np.empty(count, np.int64),
        arrays(query.fragment_columns),
    )


def _fill(
    query: Query, picks: Sequence[Pick], out: Vertices, columns: Sequence[Column], positions: bool
) -> None:
    """Fill the attributes `columns` of `out`; with `positions`, all that is no attribute too."""
    cells, stop = OpenCells(query.level, picks, columns, positions), 0
    for at, found in enumerate(picks):
        start, stop = stop, stop + len(found)
        for column in columns:
            cells.attribute_into(at, column.name, out.attributes[column.name][start:stop])
        if not positions:
            continue
        cells.positions_into(at, out.positions[start:stop])
        if out.object_ids is not None:
            out.object_ids[start:stop] = found.object_ids
        for column in query.fragment_columns:
            assert found.fragments is not None
            values = fragment_values(query.level, found.slot, column, found.fragments)
            out.fragment_attributes[column.name][start:stop] = values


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


def join(query: Query, picks: Sequence[Pick]) -> Vertices:
    """Return the picked vertices end to end, read on the calling thread."""
    out, start = allocate(query, sum(map(len, picks))), 0
    for batch in in_batches(picks):
        stop = start + sum(map(len, batch))
        _fill(query, batch, out.part(start, stop), query.columns, positions=True)
        start = stop
    return out


def join_on_threads(query: Query, picks: Sequence[Pick]) -> Vertices:
    """Return what `join` does, with a task for each column of each batch, the widest first."""
    batches = list(in_batches(picks))
    starts = offsets_of([sum(map(len, batch)) for batch in batches]).tolist()
    out = allocate(query, starts[-1])
    parts = list(zip(batches, map(out.part, starts, starts[1:]), strict=True))
    tasks = [partial(_fill, query, *part, (), positions=True) for part in parts]
    for column in sorted(query.columns, key=lambda column: -column.row_bytes):
        tasks += [partial(_fill, query, *part, [column], positions=False) for part in parts]
    gather(query.level.backend, lambda task: task(), tasks)
    return out


def iter_picks(query: Query) -> Iterator[list[Pick]]:
    """Yield the picks of one batch after another, working a little ahead."""
    return ahead(query.level.backend, partial(pick, query), in_batches(iter_pieces(query)))


def pick_all(query: Query) -> list[Pick]:
    """Return the picks that hold a vertex, in stored order."""
    return [found for picks in iter_picks(query) for found in picks]


def read_vertices(
    selection: Selection, attributes: Sequence[str] | None, *, fragment_attributes: bool = False
) -> Vertices:
    """Return a selection, chunk after chunk."""
    query = make_query(selection, attributes, fragment_attributes=fragment_attributes)
    return join_on_threads(query, pick_all(query))


def _read_ahead(query: Query) -> Iterator[tuple[Vertices, list[int]]]:
    """Yield the vertices of each batch, and how many of them each of its pieces has."""

    def read(pieces: list[Piece]) -> tuple[Vertices, list[int]]:
        picks = pick(query, pieces)
        return join(query, picks), list(map(len, picks))

    return ahead(query.level.backend, read, in_batches(iter_pieces(query)))


def iter_batches(query: Query) -> Iterator[Vertices]:
    """Yield a piece of a heavy chunk, a chunk or many light chunks at a time; none is empty."""
    return (vertices for vertices, counts in _read_ahead(query) if counts)


def iter_by_chunk(query: Query) -> Iterator[Vertices]:
    """Yield a chunk, or a piece of a heavy one, at a time; none is empty."""
    for vertices, counts in _read_ahead(query):
        starts = offsets_of(counts).tolist()
        yield from map(vertices.part, starts, starts[1:])


def selected_objects(selection: Selection) -> np.ndarray:
    """Return the ascending ids of the objects that have a selected vertex."""
    query = make_query(selection, attributes=())
    level, references = query.level, query.references
    assert references is not None

    def present(piece: Piece) -> np.ndarray:
        own = references.by_slot.get(piece.slot, np.empty(0, np.int64))
        counts, rows = fragment_rows(level, piece, references.fragments[own])
        owners = np.repeat(references.owners[own], counts)
        (found,) = apply_filter(query, [Pick(piece.slot, piece.cell, RowSet.of(rows))])
        return distinct_ids(owners if found.passed is None else owners[found.passed])

    found = ahead(level.backend, present, iter_pieces(query))
    return references.ids[np.unique(np.concatenate([np.empty(0, np.int64), *found]))]


def select(
    level: LevelReader,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
) -> Selection:
    """Check the options of `read_points` that choose vertices, and find the objects they mean."""
    selection = make_selection(level, bbox, polygon, near, where)
    selection = replace(selection, object_ids=chosen_ids(level, object_ids, groups))
    if whole and not level.schema.has_objects:
        raise OptionError(f"{level.backend.url} has no objects to take whole.")
    if whole and selection.filters:
        return Selection(level, object_ids=selected_objects(selection))
    return selection
