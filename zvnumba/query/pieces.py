"""Cut a query into pieces of bounded size: a heavy chunk into several, light ones into batches.

Only the first bytes of cells and the fragment index are read here, and no vertex.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TypeVar

import numpy as np

from zvnumba.format.schema import Column
from zvnumba.query.bins import reachable_rows
from zvnumba.query.objects import find_references
from zvnumba.query.prefetch import ahead
from zvnumba.query.row_sets import RowSet, split_ranges
from zvnumba.query.selection import Selection, choose_columns
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.references import References
from zvnumba.store.read.rows import CellRows, open_positions

PIECE_ROWS = 1 << 20
_BYTES_PER_ROW = 128
"""A piece of wider rows has fewer of them."""
_BATCH_ROWS = 1 << 17
_BATCH_PIECES = 256
_BLOCK_ROWS = 1 << 15
"""About the rows in a Blosc block: however few a piece has, that many are fetched."""


@dataclass(frozen=True, eq=False)
class Query:
    """What to read of a selection, from the chunks `slots`, in pieces of at most `piece_rows`.

    With `references` vertices get their object's id. `row_limits` keeps to those rows of a chunk.
    """

    selection: Selection
    columns: tuple[Column, ...]
    fragment_columns: tuple[Column, ...]
    slots: np.ndarray
    references: References | None = None
    piece_rows: int = PIECE_ROWS
    row_limits: tuple[int, int] | None = None

    @property
    def level(self) -> LevelReader:
        return self.selection.level

    @property
    def follows_fragments(self) -> bool:
        """Whether each vertex's fragment must be found."""
        return self.references is not None or bool(self.fragment_columns)

    def within(self, slots: np.ndarray, row_limits: tuple[int, int] | None = None) -> "Query":
        """Return the query for some of its chunks, small enough to send to a worker."""
        references = None if self.references is None else self.references.within(slots)
        return replace(self, slots=slots, references=references, row_limits=row_limits)


def make_query(
    selection: Selection,
    attributes: Sequence[str] | None = None,
    *,
    owners: bool = True,
    fragment_attributes: bool = False,
    piece_rows: int | None = None,
) -> Query:
    """Find the chunks of a selection. Without `owners`, vertices get no object ids."""
    level, ids = selection.level, selection.object_ids
    columns = choose_columns(level.schema.columns, attributes)
    slots, references = np.flatnonzero(selection.touched), None
    if ids is not None or (owners and level.schema.has_objects):
        references = find_references(level, ids, selection.touched)
        in_chunks = references.by_slot
        if ids is not None:
            slots = np.fromiter(in_chunks, np.int64, len(in_chunks))
    tested = selection.condition.columns if selection.condition else ()
    row_bytes = sum(column.row_bytes for column in (*columns, *tested))
    rows = (piece_rows or PIECE_ROWS) * _BYTES_PER_ROW // max(row_bytes, _BYTES_PER_ROW)
    return Query(
        selection=selection,
        columns=columns,
        fragment_columns=level.fragment_columns if fragment_attributes else (),
        slots=slots,
        references=references,
        piece_rows=max(rows, 1),
    )


@dataclass(frozen=True, eq=False)
class Piece:
    """Some `rows` of the chunk in `slot`, whose positions are `cell`."""

    slot: int
    cell: CellRows
    rows: RowSet

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def cost(self) -> int:
        """About the rows that are in memory while it is read."""
        if not self.cell.by_range:
            return self.cell.count
        return max(self.rows.decoded, min(self.cell.count, _BLOCK_ROWS))


P = TypeVar("P", bound=Piece)


def pieces_of(query: Query, slots: Sequence[int]) -> list[Piece]:
    """Return the pieces of a few chunks, in stored order. None is empty."""
    level = query.level
    cells = open_positions(level, [level.chunks[slot] for slot in slots])
    counts = [cell.count for cell in cells]
    if query.follows_fragments:
        reachable = [[(0, count)] for count in counts]
    else:
        reachable = reachable_rows(query.selection, slots, counts)
    pieces = []
    for slot, cell, ranges in zip(slots, cells, reachable, strict=True):
        if query.row_limits is not None:
            low, high = query.row_limits
            ranges = [(max(a, low), min(b, high)) for a, b in ranges if a < high and b > low]
        # Each piece of a cell that has no window would decode all of it again.
        most = query.piece_rows if cell.by_range else max(cell.count, 1)
        pieces += [Piece(slot, cell, RowSet(part)) for part in split_ranges(ranges, most)]
    return pieces


def slot_groups(query: Query) -> Iterator[list[int]]:
    """Yield the query's chunks in the groups that are opened together."""
    step = query.level.open_at_once
    for start in range(0, len(query.slots), step):
        yield query.slots[start : start + step].tolist()


def iter_pieces(query: Query) -> Iterator[Piece]:
    """Yield all pieces in stored order, opening chunks a little ahead on other threads."""
    groups = ahead(query.level.backend, partial(pieces_of, query), slot_groups(query))
    return chain.from_iterable(groups)


def in_batches(pieces: Iterable[P]) -> Iterator[list[P]]:
    """Yield runs of light pieces that are worth one task, and each heavier piece alone."""
    batch: list[P] = []
    cost = 0
    for piece in pieces:
        if batch and (cost + piece.cost > _BATCH_ROWS or len(batch) == _BATCH_PIECES):
            yield batch
            batch, cost = [], 0
        batch.append(piece)
        cost += piece.cost
    if batch:
        yield batch
