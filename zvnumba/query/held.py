"""Tell whether a store holds the points of a file that it does not list among its sources."""

import numpy as np

from zvnumba.inputs.source import Source
from zvnumba.query.boxes import Box
from zvnumba.query.pieces import make_query
from zvnumba.query.points import iter_batches
from zvnumba.query.selection import Selection
from zvnumba.store.read.reader import LevelReader

_WINDOWS, _WINDOW_ROWS = 4, 4


def holds(level: LevelReader, source: Source) -> bool:
    """Say whether `level` has each of some rows from all over `source`, with the same numbers."""
    stored = {column.name: column for column in level.schema.columns}
    names = [
        column.name
        for column in source.schema.columns
        if column.name in stored and column.categories is None
        if (column.dtype, column.shape) == (stored[column.name].dtype, stored[column.name].shape)
    ]
    if source.schema.ndim != level.root.ndim:
        return False
    slack = np.array(level.root.own.get("snap", 0.0))
    for start in np.linspace(0, max(source.count - _WINDOW_ROWS, 0), _WINDOWS, dtype=np.int64):
        batch = source.read(int(start), min(int(start) + _WINDOW_ROWS, source.count))
        with np.errstate(over="ignore", invalid="ignore"):
            positions = batch.positions.astype(level.dtype).astype(np.float64)
        for row, position in enumerate(positions):
            values = {name: batch.attributes[name][row] for name in names}
            if not (np.isfinite(position).all() and _has_row(level, position, slack, values)):
                return False
    return True


def _has_row(
    level: LevelReader, position: np.ndarray, slack: np.ndarray, values: dict[str, np.ndarray]
) -> bool:
    box = Box(position - slack, np.nextafter(position + slack, np.inf))
    for batch in iter_batches(make_query(Selection(level, box), list(values))):
        same = np.ones(len(batch.positions), bool)
        for name, value in values.items():
            found = batch.attributes[name]
            equal = (found == value) | ((found != found) & (value != value))
            same &= equal.reshape(len(same), -1).all(axis=1)
        if same.any():
            return True
    return False
