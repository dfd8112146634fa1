"""Read chosen rows of several chunks, in few requests."""

from collections.abc import Sequence

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import Column
from zvnumba.model import Batch
from zvnumba.query.boxes import Box
from zvnumba.query.picks import OpenCells, Pick, pick
from zvnumba.query.pieces import Piece, Query
from zvnumba.query.row_sets import RowSet
from zvnumba.store.read.reader import LevelReader
from zvnumba.view.chunks import row_set

_OWNED_ROWS = 1 << 20  # The rows whose objects are found at once.


def pick_rows(level: LevelReader, slot: int, rows: np.ndarray) -> Pick:
    """Return the ascending `rows` of a chunk."""
    chunk = level.chunks[slot]
    cell = level.rows(chunk)
    if len(rows) and rows[-1] >= cell.count:
        place = level.cells("vertices").place(chunk)
        raise StoreError(f"{place}: a link names row {rows[-1]}, but there are {cell.count}.")
    return Pick(slot, cell, row_set(rows, np.ones_like(rows)))


def within(level: LevelReader, picks: Sequence[Pick], box: Box) -> list[Pick]:
    """Return each of `picks` with only its rows in the box, and with their positions."""
    cells, found = OpenCells(level, picks, (), positions=True), []
    for at, candidates in enumerate(picks):
        positions = np.empty((len(candidates), level.schema.ndim), level.schema.dtype)
        cells.positions_into(at, positions)
        read = Pick(candidates.slot, candidates.cell, candidates.rows, positions)
        found.append(read.narrowed(box.rows(positions, compiled=True)))
    return found


def read_picks(
    level: LevelReader, picks: Sequence[Pick], columns: Sequence[Column], owners: Query | None
) -> Batch:
    """Return the vertices of `picks` end to end, with `columns`, and with `owners` their ids."""
    offsets = offsets_of([len(each) for each in picks]).tolist()
    positions = np.empty((offsets[-1], level.schema.ndim), level.schema.dtype)
    attributes = {c.name: np.empty((offsets[-1], *c.shape), c.dtype) for c in columns}
    ids = None if owners is None else np.empty(offsets[-1], np.int64)
    cells = OpenCells(level, picks, columns, positions=True)
    for at, each in enumerate(picks):
        own = slice(offsets[at], offsets[at + 1])
        cells.positions_into(at, positions[own])
        for name, values in attributes.items():
            cells.attribute_into(at, name, values[own])
        if owners is not None and ids is not None and len(each):
            ids[own] = _object_ids(owners, each)
    return Batch(positions, attributes, ids)


def _object_ids(owners: Query, chosen: Pick) -> np.ndarray:
    rows, parts = chosen.rows.numbers(), []
    for near in np.split(rows, np.flatnonzero(np.diff(rows // _OWNED_ROWS)) + 1):
        span = RowSet([(int(near[0]), int(near[-1]) + 1)])
        (found,) = pick(owners, [Piece(chosen.slot, chosen.cell, span)])
        assert found.object_ids is not None
        parts.append(found.object_ids[near - near[0]])
    return np.concatenate(parts)
