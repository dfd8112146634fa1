"""A chunk's positions, or one of its attributes, read by row range.

Memory follows the rows that are asked for, not the chunk, wherever the cell has a window.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Chunk, Column
from zvnumba.store.backends import overlap
from zvnumba.store.backends.spans import Fetched, Span
from zvnumba.store.read.vertex_reader import VertexReader
from zvnumba.store.windows import Ranges, WholeWindow, Window
from zvnumba.store.zarr_v3.codecs import allocate


class CellRows:
    """The `count` rows of `column` in one cell. Threads may share it."""

    def __init__(self, window: Window, column: Column, expected: int | None) -> None:
        self._window, self.column = window, column
        self.count, rest = divmod(window.size, column.row_bytes)
        if rest or expected not in (None, self.count):
            rows = "a whole number of" if expected is None else expected
            raise StoreError(
                f"{window.place}: {window.size} bytes are not {rows} {column.row_bytes}-byte rows"
            )

    @property
    def by_range(self) -> bool:
        """Whether reading a few rows costs less than reading all."""
        return self._window.by_range

    def read(self, start: int, stop: int, into: str | None = None) -> np.ndarray:
        """Return rows `[start, stop)`; with `into`, in this thread's buffer of that name."""
        column = self.column
        data = allocate((stop - start) * column.row_bytes, into)
        out = data.view(column.dtype).reshape(stop - start, *column.shape)
        self.read_ranges([(start, stop)], out)
        return out

    def read_ranges(self, ranges: Ranges, out: np.ndarray, fetched: Fetched | None = None) -> None:
        """Fill the C-contiguous `out` with the rows in `ranges`. `fetched` holds their `spans`."""
        self._window.read_ranges(self._in_bytes(ranges), as_bytes(out), fetched)

    def spans(self, ranges: Ranges) -> list[Span]:
        """Return the stored bytes that reading the rows in `ranges` would have to fetch."""
        return self._window.spans(self._in_bytes(ranges))

    def _in_bytes(self, ranges: Ranges) -> Ranges:
        size = self.column.row_bytes
        return [(start * size, stop * size) for start, stop in ranges]


def open_positions(
    level: VertexReader, chunks: Sequence[Chunk], whole: bool = False
) -> list[CellRows]:
    """Open the positions of each of `chunks`, in few requests; in fewer if all are read `whole`."""
    column = Column("", level.dtype, (level.root.ndim,))

    def decode(chunk: Chunk) -> np.ndarray:
        return as_bytes(level.positions(chunk))

    windows = level.cells("vertices").windows(chunks, [whole] * len(chunks)) if chunks else []
    for at, window in enumerate(windows):
        if level.is_draco or not window.by_range:
            windows[at] = WholeWindow(window.place, partial(decode, chunks[at]))
    _load_whole_cells(level, windows)
    return [CellRows(window, column, None) for window in windows]


def open_attribute(
    level: VertexReader,
    column: Column,
    chunks: Sequence[Chunk],
    counts: Sequence[int],
    whole: Sequence[bool] | None = None,
) -> list[CellRows]:
    """Open an attribute of each of `chunks`, which have `counts` vertices, in few requests.

    `whole` marks the cells that will be read whole, which saves a request for each.
    """

    def from_chunk_key(chunk: Chunk, count: int) -> np.ndarray:
        return as_bytes(level.attribute(column.name, chunk, rows=count))

    windows: list[Window]
    if any(stored.name == column.name for stored in level.stored_columns):
        windows = level.cells(f"vertex_attributes/{column.name}").windows(chunks, whole)
    else:
        windows = [
            WholeWindow(level.place(chunk), partial(from_chunk_key, chunk, count))
            for chunk, count in zip(chunks, counts, strict=True)
        ]
    _load_whole_cells(level, windows)
    return [CellRows(window, column, count) for window, count in zip(windows, counts, strict=True)]


def read_small_attribute(
    level: VertexReader,
    column: Column,
    chunks: Sequence[Chunk],
    ends: Sequence[int],
    out: np.ndarray,
) -> bool:
    """Fill `out[ends[c]:ends[c + 1]]` with the rows of chunk c; see `StoredCells.read_small`."""
    if not any(stored.name == column.name for stored in level.stored_columns):
        return False
    data, width = as_bytes(out), column.row_bytes
    outs = [data[start * width : stop * width] for start, stop in pairwise(ends)]
    return level.cells(f"vertex_attributes/{column.name}").read_small(chunks, outs)


def _load_whole_cells(level: VertexReader, windows: Sequence[Window]) -> None:
    whole = [window for window in windows if isinstance(window, WholeWindow)]
    overlap.gather(level.backend, lambda window: window.payload, whole)
