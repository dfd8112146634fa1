"""Cut the heavy chunks of a stored level into pieces, which tasks read by row range.

The cut depends on the level alone, so results do not depend on the budget.
"""

from dataclasses import dataclass

import numpy as np

from zvnumba.engine.aggregate.bins import RUN_ROWS
from zvnumba.format.schema import Chunk
from zvnumba.store.read.reader import LevelReader

_PIECE_ROWS = 1 << 20
_PIECE_BYTES = 48 << 20


@dataclass(frozen=True)
class Piece:
    """Piece `number` of the `count` that `chunk` is cut into."""

    chunk: Chunk
    number: int
    count: int

    def rows(self, total: int) -> tuple[int, int]:
        """Return its range, if the chunk's `total` rows are cut evenly."""
        return total * self.number // self.count, total * (self.number + 1) // self.count


def pieces_by_chunk(level: LevelReader, numbers: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return into how many pieces to cut the chunks with these `numbers` and `counts` of rows."""
    schema = level.schema
    width = schema.ndim * schema.dtype.itemsize + sum(column.row_bytes for column in schema.columns)
    pieces = -(-counts // int(np.clip(_PIECE_BYTES // width, 2 * RUN_ROWS, _PIECE_ROWS)))
    if pieces.max(initial=0) > 1:
        fullest = level.chunks[numbers[counts.argmax()]]
        if level.is_draco or not level.cells("vertices").window(fullest).by_range:
            return np.ones_like(pieces)
    return pieces
