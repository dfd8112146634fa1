"""Go through all the cells of an array, in memory that depends on neither their number nor size.

Small cells are fetched together: side by side from an object store, and neighbours in a shard with
one request. A large cell comes in pieces. Whatever fails here is read again on its own, which says
what is wrong with it.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from zvnumba import buffers
from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format import vlen
from zvnumba.format.schema import Chunk
from zvnumba.store.backends import overlap
from zvnumba.store.backends.spans import Fetched, Span
from zvnumba.store.cells import GridCells, StoredCells
from zvnumba.store.windows import Window
from zvnumba.store.zarr_v3 import blosc, codecs

PIECE_BYTES = 8 << 20
"""A cell that is larger is read in pieces of this size."""
AHEAD_BYTES = 6 * PIECE_BYTES
"""How much of a large cell is on its way from an object store."""

_DAMAGE = (StoreError, UnsupportedError)


class CellBatch:
    """The cells that `chunks` have in one array. Those of the `large` chunks are only opened.

    Making one sends the requests, and can be left to a thread of `overlap`. Reading decodes.
    """

    def __init__(
        self, cells: StoredCells, chunks: Sequence[Chunk], large: Collection[Chunk] = ()
    ) -> None:
        self.cells = cells
        self._windows: dict[Chunk, Window] = {}
        self._stored: dict[Chunk, np.ndarray] = {}
        self._decoded: dict[Chunk, np.ndarray | None] = {}
        listed = [chunk for chunk in chunks if chunk in cells.occupied]
        small = [chunk for chunk in listed if chunk not in large]
        if cells.backend.is_local and not (isinstance(cells, GridCells) and cells.array.shards):
            small = []  # A file of its own is read fastest straight into a buffer.
        overlap.both(
            cells.backend,
            partial(self._fetch, small),
            lambda: overlap.gather(cells.backend, self._open, set(listed).intersection(large)),
        )

    def read(self, chunk: Chunk, into: str | None = None) -> np.ndarray | None:
        """Return a cell's whole payload, as `StoredCells.read` does."""
        if (stored := self._stored.get(chunk)) is not None:
            assert isinstance(self.cells, GridCells)
            try:
                return vlen.split_cell(codecs.decompress(self.cells.array.codecs, stored, into))
            except _DAMAGE:
                pass
        if chunk in self._decoded:
            return self._decoded[chunk]
        return self.cells.read(chunk, into)

    def pieces(self, chunk: Chunk, row_bytes: int, into: str | None) -> Iterator[np.ndarray]:
        """Yield a cell's payload, cut between rows; nothing if the chunk has no cell.

        A piece may lie in this thread's buffer `into`, and then holds until the next is asked for.
        """
        if (window := self._windows.get(chunk)) is None:
            if (payload := self.read(chunk, into)) is not None:
                yield payload
            return
        backend, step = self.cells.backend, max(PIECE_BYTES // row_bytes, 1) * row_bytes

        def fetch(start: int) -> tuple[int, int, Fetched | None]:
            stop = min(start + step, window.size)
            spans = window.spans([(start, stop)])
            return start, stop, None if backend.is_local else Fetched(backend, spans)

        starts = range(0, max(window.size, 1), step)
        for start, stop, fetched in overlap.in_order(
            backend, fetch, starts, lambda _: step, AHEAD_BYTES
        ):
            piece = buffers.reuse(into or "batch.piece", stop - start, np.uint8)
            window.read_ranges([(start, stop)], piece, fetched)
            yield piece

    def _open(self, chunk: Chunk) -> None:
        with suppress(*_DAMAGE):
            if (window := self.cells.window(chunk)).by_range:
                self._windows[chunk] = window

    def _fetch(self, chunks: Sequence[Chunk]) -> None:
        cells = self.cells
        if not (isinstance(cells, GridCells) and cells.is_direct):
            if not cells.backend.is_local:
                overlap.gather(cells.backend, self._decode, chunks)
            return
        with suppress(*_DAMAGE):
            spans = {
                chunk: span
                for chunk, span in zip(chunks, cells.spans(chunks), strict=True)
                if span and (span.stop is None or span.stop - span.start <= 2 * PIECE_BYTES)
            }
            fetched = Fetched(cells.backend, spans.values())
            for chunk, span in spans.items():
                stored = fetched.get(span)
                if len(stored) and span.stop in (None, span.start + len(stored)):
                    self._stored[chunk] = stored

    def _decode(self, chunk: Chunk) -> None:
        with suppress(*_DAMAGE):
            self._decoded[chunk] = self.cells.read(chunk)


def claimed_sizes(cells: StoredCells, chunks: Sequence[Chunk]) -> list[int | None]:
    """Return the bytes of each chunk's payload by its first bytes; None where those do not tell."""

    def by_window(chunk: Chunk) -> int | None:
        with suppress(*_DAMAGE):
            if (window := cells.window(chunk)).by_range:
                return window.size
        return None

    if not isinstance(cells, GridCells):
        return overlap.gather(cells.backend, by_window, chunks)
    sizes: list[int | None] = [None] * len(chunks)
    if not cells.by_range:
        return sizes
    # The second word is the size both in a Blosc header, with the prefix, and in the prefix.
    prefix = vlen.CELL_PREFIX.size if len(cells.array.codecs) > 1 else 0
    with suppress(*_DAMAGE):
        heads = [
            s and Span(s.key, s.start, s.start + blosc.HEADER.size) for s in cells.spans(chunks)
        ]
        fetched = Fetched(cells.backend, filter(None, heads))
        for place, span in enumerate(heads):
            if span and len(head := fetched.get(span)) >= vlen.CELL_PREFIX.size:
                sizes[place] = max(vlen.CELL_PREFIX.unpack_from(head.data)[1] - prefix, 0)
    return sizes


def in_storage_order(cells: StoredCells, chunks: Sequence[Chunk]) -> list[Chunk]:
    """Return ascending `chunks` with those that share a shard together."""
    if not (isinstance(cells, GridCells) and cells.array.shards and chunks):
        return list(chunks)
    shards = (np.array(chunks, np.int64) - cells.grid.origin) // cells.array.shards.slots
    return [chunks[place] for place in np.lexsort(shards.T[::-1]).tolist()]
