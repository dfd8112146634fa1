"""Pick the selected rows of pieces: by object, then by position, then by value.

Each step reads only the rows that the steps before it have left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from zvnumba.buffers import reuse
from zvnumba.format.fields import located
from zvnumba.format.schema import Column
from zvnumba.model import Batch
from zvnumba.query.pieces import Piece, Query
from zvnumba.query.row_sets import RowSet
from zvnumba.store.backends import overlap
from zvnumba.store.backends.spans import Fetched
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.rows import CellRows, open_attribute

_NONE = np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Pick(Piece):
    """The rows that a query takes from a chunk. The arrays, where given, have an entry for each.

    `positions` are kept if the filter has read them. In `fragments` and `object_ids`, -1 is none.
    `passed` is each row's place among those that were put to the filter, if it left any out.
    """

    positions: np.ndarray | None = None
    fragments: np.ndarray | None = None
    object_ids: np.ndarray | None = None
    passed: np.ndarray | None = None

    def narrowed(self, entries: np.ndarray) -> "Pick":
        """Return some of the rows, given by their ascending places among them."""

        def take(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values.take(entries, axis=0)

        if len(entries) == len(self):
            return self
        return replace(
            self,
            rows=self.rows.narrowed(entries),
            positions=take(self.positions),
            fragments=take(self.fragments),
            object_ids=take(self.object_ids),
            passed=entries if self.passed is None else self.passed[entries],
        )


class OpenCells:
    """Some columns of some picks, with all that they need from an object store fetched at once."""

    def __init__(
        self, level: LevelReader, picks: Sequence[Pick], columns: Sequence[Column], positions: bool
    ) -> None:
        chunks = [level.chunks[pick.slot] for pick in picks]
        counts = [pick.cell.count for pick in picks]
        whole = [pick.rows.decoded == pick.cell.count for pick in picks]

        def open_column(column: Column) -> list[CellRows]:
            return open_attribute(level, column, chunks, counts, whole)

        opened = overlap.gather(level.backend, open_column, columns)
        self._picks = picks
        self._cells = {column.name: cells for column, cells in zip(columns, opened, strict=True)}
        self._fetched = None
        if not level.backend.is_local:
            wanted = [pair for cells in opened for pair in zip(cells, picks, strict=True)]
            if positions:
                wanted += [(pick.cell, pick) for pick in picks if pick.positions is None]
            spans = (span for cell, pick in wanted for span in cell.spans(pick.rows.ranges))
            self._fetched = Fetched(level.backend, spans)

    def positions_into(self, at: int, out: np.ndarray) -> None:
        """Fill `out` with the positions of pick number `at`."""
        pick = self._picks[at]
        if pick.positions is None:
            pick.rows.read_into(pick.cell, out, self._fetched)
        else:
            out[...] = pick.positions

    def attribute_into(self, at: int, name: str, out: np.ndarray) -> None:
        self._picks[at].rows.read_into(self._cells[name][at], out, self._fetched)


def pick(query: Query, pieces: Sequence[Piece]) -> list[Pick]:
    """Return the rows that the query takes from `pieces`, ascending and each once, if any."""
    candidates = [_with_fragments(query, piece) for piece in pieces]
    return [found for found in apply_filter(query, candidates) if len(found)]


def apply_filter(query: Query, picks: Sequence[Pick]) -> list[Pick]:
    """Return each of `picks` without the rows that the box, a region or the condition rules out."""
    selection, picks = query.selection, list(picks)
    if not selection.filters:
        return picks
    cut = [at for at, found in enumerate(picks) if len(found) and selection.cuts(found.slot)]
    for at, found in zip(cut, _by_position(query, [picks[at] for at in cut]), strict=True):
        picks[at] = found
    left = [at for at, found in enumerate(picks) if len(found)]
    for at, found in zip(left, _by_value(query, [picks[at] for at in left]), strict=True):
        picks[at] = found
    return picks


def _by_position(query: Query, picks: Sequence[Pick]) -> list[Pick]:
    selection, schema = query.selection, query.level.schema
    cells, narrowed = OpenCells(query.level, picks, (), positions=True), []
    tests = [region.rows for region in selection.regions]
    if selection.box is not None:
        tests.insert(
            0, partial(selection.box.rows, compiled=query.follows_fragments or bool(tests))
        )
    for at, found in enumerate(picks):
        positions = reuse("query.positions", (len(found), schema.ndim), schema.dtype)
        cells.positions_into(at, positions)
        entries = None
        for rows_inside in tests:
            inside = rows_inside(positions)
            positions = positions.take(inside, axis=0)
            entries = inside if entries is None else entries[inside]
        assert entries is not None
        narrowed.append(replace(found.narrowed(entries), positions=positions))
    return narrowed


def _by_value(query: Query, picks: Sequence[Pick]) -> Sequence[Pick]:
    condition, schema = query.selection.condition, query.level.schema
    if condition is None:
        return picks
    cells = OpenCells(query.level, picks, condition.columns, positions=condition.uses_axes)
    narrowed = []
    for at, found in enumerate(picks):
        values = {c.name: np.empty((len(found), *c.shape), c.dtype) for c in condition.columns}
        for name, out in values.items():
            cells.attribute_into(at, name, out)
        positions = found.positions
        if positions is None and condition.uses_axes:
            positions = np.empty((len(found), schema.ndim), schema.dtype)
            cells.positions_into(at, positions)
        entries = condition.rows(Batch(_NONE if positions is None else positions, values))
        narrowed.append(replace(found, positions=positions).narrowed(entries))
    return narrowed


def fragment_rows(
    level: LevelReader, piece: Piece, chosen: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many rows of a piece each `chosen` fragment has, and those rows end to end.

    The piece is one range of rows. Without `chosen`, all fragments are.
    """
    chunk, ((start, stop),) = level.chunks[piece.slot], piece.rows.ranges
    with located(level.place(chunk)):
        index = level.fragments(chunk, piece.cell.count)
        if stop - start < piece.cell.count:
            index = index.within(start, stop)
        offsets, rows = index.gather(chosen)
    return np.diff(offsets), rows


def is_every_row(rows: np.ndarray, total: int) -> bool:
    """Say whether `rows`, which lie in a range of `total`, are all of those in order."""
    return len(rows) == total and bool((rows[1:] > rows[:-1]).all())


def _with_fragments(query: Query, piece: Piece) -> Pick:
    """Find each row's fragment and object, if the query asks, and keep to the chosen objects."""
    references, rows = query.references, piece.rows
    if not query.follows_fragments:
        return Pick(piece.slot, piece.cell, rows)
    own = _NONE if references is None else references.by_slot.get(piece.slot, _NONE)
    chosen = None if references is None else references.fragments[own]
    counts, named = fragment_rows(query.level, piece, chosen)
    which = np.repeat(np.arange(len(counts)), counts)
    if not is_every_row(named, len(piece)):
        # A row that several objects share goes to the lowest id, which is assigned last.
        which, of_named = np.full(len(piece), -1), which
        which[named[::-1] - rows.ranges[0][0]] = of_named[::-1]
    if query.selection.object_ids is not None:
        entries = np.flatnonzero(which >= 0)
        rows, which = rows.narrowed(entries), which[entries]
    fragments = ids = None
    if query.fragment_columns:
        fragments = which if chosen is None else np.append(chosen, -1)[which]
    if references is not None:
        ids = np.append(references.ids[references.owners[own]], -1)[which]
    return Pick(piece.slot, piece.cell, rows, fragments=fragments, object_ids=ids)


def whole_chunk(level: LevelReader, slot: int) -> Pick:
    """Return every row of a chunk."""
    cell = level.rows(level.chunks[slot])
    return Pick(slot, cell, RowSet([(0, cell.count)]))
