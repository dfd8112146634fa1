"""One chunk's positions, or one of its attributes, read by row range into the caller's array."""

import numpy as np

from zvnumba.buffers import reuse
from zvnumba.errors import StoreError
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Column
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.windows import open_window


class CellRows:
    """The `count` rows of the positions in `level.chunks[slot]`, or of its attribute `column`.

    An attribute must have as many rows as the chunk has `vertices`.
    """

    def __init__(
        self, level: LevelReader, slot: int, column: Column | None = None, vertices: int = 0
    ) -> None:
        chunk, schema = level.chunks[slot], level.schema
        self._column = column or Column("", schema.dtype, (schema.ndim,))
        if column is None:
            path = None if level.is_draco else "vertices"
        else:
            path = f"vertex_attributes/{column.name}" if column in level.stored_columns else None
        self._window = None if path is None else open_window(level.cells(path), chunk)
        if self._window is None:
            self._whole = (
                level.positions(chunk)
                if column is None
                else level.attribute(column.name, chunk, rows=vertices)
            )
            self.count = len(self._whole)
            return
        self.count, rest = divmod(self._window.size, self._column.row_bytes)
        if rest or (column is not None and self.count != vertices):
            rows = "a whole number of" if column is None else vertices
            raise StoreError(
                f"{self._window.place}: {self._window.size} bytes are not {rows} "
                f"{self._column.row_bytes}-byte rows"
            )

    @property
    def by_range(self) -> bool:
        """Whether reading a few rows costs less than reading all."""
        return self._window is not None

    def read_into(self, start: int, out: np.ndarray) -> None:
        """Fill the C-contiguous `out` with the rows from `start` on."""
        if self._window is None:
            out[...] = self._whole[start : start + len(out)]
        else:
            self._window.read_into(start * self._column.row_bytes, as_bytes(out))

    def view(self, start: int, stop: int) -> np.ndarray:
        """Return rows `[start, stop)` in an array that this thread's next call reuses."""
        if self._window is None:
            return self._whole[start:stop]
        out = reuse("query.rows", (stop - start, *self._column.shape), self._column.dtype)
        self.read_into(start, out)
        return out

    def take_into(self, rows: np.ndarray | None, out: np.ndarray) -> None:
        """Fill `out` with `rows`, which lie within the cell; None is all of them."""
        if rows is None:
            self.read_into(0, out)
        elif len(rows):
            start, stop = int(rows.min()), int(rows.max()) + 1
            np.take(self.view(start, stop), rows - start, axis=0, out=out, mode="clip")
