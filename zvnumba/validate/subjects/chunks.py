"""One chunk's vertices, fragments and attributes, read once for all the checks on them.

A large cell is never held whole: checks that must see its rows go through it in pieces.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf, nextafter
from typing import Any, NamedTuple

import numpy as np

from zvkernels import checks as kernels
from zvnumba.format import fragments
from zvnumba.format.fragments import FragmentIndex
from zvnumba.format.ragged import plain
from zvnumba.format.schema import SOURCE_COUNT, Chunk
from zvnumba.store.read.batches import CellBatch
from zvnumba.store.read.references import ChunkFinder
from zvnumba.validate.findings import Attempt, attempt
from zvnumba.validate.subjects.levels import OpenLevel

UNKNOWN = -1
"""The count of something that could not be read."""

_ROUNDING_STEPS = 4
"""How many units in the last place a writer's arithmetic may have moved a coordinate."""


class AttributeCell:
    """A cell of an attribute, which should have `rows` rows: one for each of its `things`.

    `size` is its bytes, and None if there is no such cell. `width` is its values per row, if the
    bytes make whole rows. `bad_code` is the first code that names no category, and `total` the sum
    of a `source_count`. A sound cell stands for `cells` sound ones.
    """

    size: int | None = None
    width: int | None = None
    bad_code: int | None = None
    total: int | None = None
    cells = 1

    def __init__(
        self, level: OpenLevel, path: str, batch: CellBatch, chunk: Chunk, rows: int, things: str
    ) -> None:
        self.level, self.path, self.chunk = level, path, chunk
        self.column, self.rows, self.things = level.columns[path], rows, things
        self.fault = attempt(self._read, batch).fault

    @property
    def is_sound(self) -> bool:
        fits = self.width and self.size == self.rows * self.column.row_bytes
        return bool(fits) and self.bad_code is None

    def _read(self, batch: CellBatch) -> None:
        dtype, categories = self.column.dtype, self.column.categories
        is_count = self.path == f"vertex_attributes/{SOURCE_COUNT}" and dtype.kind in "iu"
        size, total = None, 0
        for piece in batch.pieces(self.chunk, dtype.itemsize, self.level.buffer("attribute")):
            size = (size or 0) + len(piece)
            if not len(piece) or len(piece) % dtype.itemsize:
                continue
            if categories is not None and self.bad_code is None:
                self._look_for_bad_code(piece.view(dtype), len(categories))
            elif is_count:
                total += int(piece.view(dtype).sum(dtype=np.uint64))
        self.size = size
        if size and self.rows > 0 and not size % (self.rows * dtype.itemsize):
            self.width = size // (self.rows * dtype.itemsize)
            self.total = total if is_count and categories is None else None

    def _look_for_bad_code(self, codes: np.ndarray, count: int) -> None:
        if codes.min() < 0 or codes.max() >= count:
            wrong = codes[((codes < 0) | (codes >= count)) & (codes != self.column.missing)]
            self.bad_code = int(wrong[0]) if len(wrong) else None


def attribute_cells(
    level: OpenLevel, path: str, batch: CellBatch, rows: Mapping[Chunk, int], things: str
) -> list[AttributeCell]:
    """Read an attribute of the chunks in `rows`. The first sound cell stands for all such."""
    cells, sound = [], None
    for chunk, count in rows.items():
        cell = AttributeCell(level, path, batch, chunk, count, things)
        if not cell.is_sound:
            cells.append(cell)
        elif sound is None:
            cells.append(sound := cell)
        else:
            sound.cells += 1
            if sound.total is not None and cell.total is not None:
                sound.total += cell.total
    return cells


class ChunkCounts(NamedTuple):
    vertices: int
    fragments: int
    filled_fragments: int


@dataclass
class LevelCounts:
    """What tasks counted in a level: a few numbers per chunk, and per attribute.

    `widths` holds, for each attribute and each number of values per row, (cells, the first of
    them). `sources` is the sum of `source_count`.
    """

    chunks: dict[Chunk, ChunkCounts] = field(default_factory=dict)
    widths: dict[str, dict[int, tuple[int, Chunk]]] = field(default_factory=dict)
    sources: int | None = None

    def add(self, cell: AttributeCell) -> None:
        if cell.width:
            widths = {cell.path: {cell.width: (cell.cells, cell.chunk)}}
            self.merge(LevelCounts(widths=widths, sources=cell.total))

    def merge(self, other: "LevelCounts") -> None:
        self.chunks |= other.chunks
        for path, seen in other.widths.items():
            own = self.widths.setdefault(path, {})
            for width, (cells, first) in seen.items():
                before, first = own.get(width, (0, first))
                own[width] = (before + cells, first)
        if other.sources is not None:
            self.sources = (self.sources or 0) + other.sources


class Limits:
    """How many rows or fragments each chunk has, for others to point into."""

    def __init__(self, sizes: Mapping[Chunk, int], rank: int) -> None:
        # A chunk that could not be read has been reported, so nothing that names it is wrong.
        unlimited = np.iinfo(np.int64).max
        self.sizes = {c: unlimited if sizes[c] == UNKNOWN else sizes[c] for c in sorted(sizes)}
        self._finder = ChunkFinder(np.array(list(self.sizes), np.int64).reshape(-1, rank))
        self._table = np.array([*self.sizes.values(), 0], np.int64)  # The place -1 has nothing.

    def locate(self, chunks: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the place in `sizes` of each reference's chunk; -1 for one that names nothing."""
        places = self._finder.find(chunks)
        return np.where((numbers >= 0) & (numbers < self._table[places]), places, -1)


class Found(NamedTuple):
    """Some vertices of a chunk: how many, and the row and position of the first."""

    rows: int = 0
    first: int = -1
    position: list[float] | None = None


class ChunkData:
    """A chunk of a level. Its arrays hold until this thread reads the next chunk.

    `rows` is `UNKNOWN` if the vertices cannot be read, and `fault` then says why. `all_inside` is
    True if every vertex is within both the half-open chunk and the bounds. `tiles` is True if the
    fragments are ranges that cover the rows once, in order.
    """

    rows, all_inside, tiles, is_draco = UNKNOWN, False, False, False
    fault: str | None = None
    dtype: np.dtype[Any] = np.dtype(np.float32)
    _whole: np.ndarray | None = None
    _index: Attempt[FragmentIndex] | None = None

    def __init__(
        self, level: OpenLevel, chunk: Chunk, batch: CellBatch | None, payload: np.ndarray | None
    ) -> None:
        """`batch` has the vertices, and `payload` is the fragment index."""
        self.level, self.chunk, self._batch, self._payload = level, chunk, batch, payload
        if batch is not None:
            self.fault = attempt(self._read_vertices).fault
        filled = None if payload is None else fragments.filled_if_tiling(payload, self.rows)
        if payload is not None and filled is not None:
            self.tiles, self.counts = True, ChunkCounts(self.rows, fragments.count(payload), filled)
        elif (index := self.index.value) is not None:
            self.tiles = index.tiles(self.rows)
            self.counts = ChunkCounts(self.rows, len(index), int(np.count_nonzero(index.counts)))
        elif self.rows:
            self.counts = ChunkCounts(self.rows, UNKNOWN, UNKNOWN)
        else:
            self.counts = ChunkCounts(0, 0, 0)

    @property
    def index(self) -> Attempt[FragmentIndex]:
        """The fragments. Decoding them is slow, and most checks need only `tiles` and `counts`."""
        if self._payload is None:
            return Attempt(None)
        if self._index is None:
            rows = None if self.rows == UNKNOWN else self.rows
            self._index = attempt(fragments.decode, self._payload, rows)
        return self._index

    @property
    def has_fragments(self) -> bool:
        """True if there is a fragment index, and it decodes."""
        return self.tiles or self.index.value is not None

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The chunk's low and high corner."""
        shape = np.array(self.level.meta.chunk_shape)
        low = np.array(self.chunk[-len(shape) :], np.float64)
        return low * shape, (low + 1) * shape

    def find(self, search: Callable[[np.ndarray, int], tuple[int, int]]) -> Found:
        """Add up what `search(positions, their first row)` finds: a count, and the first one."""
        found, start = Found(), 0
        for positions in self._pieces() if self._whole is None else [self._whole]:
            count, first = search(positions, start)
            if count and not found.rows:
                found = Found(0, start + first, positions[first].tolist())
            found = found._replace(rows=found.rows + count)
            start += len(positions)
        return found

    def slack(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return how far rounding may have moved a vertex that belongs between two corners."""
        epsilon = np.finfo(self.dtype if self.dtype.kind == "f" else np.float64).eps
        slack = _ROUNDING_STEPS * float(epsilon) * np.maximum(np.abs(low), np.abs(high))
        if self.is_draco and self._whole is not None:
            # The step of the quantisation is not recorded, but no two values differ by less.
            gaps = np.diff(np.sort(self._whole, axis=0), axis=0)
            gaps = gaps[gaps > 0]
            slack += gaps.min() if len(gaps) else 0
        return slack

    def _read_vertices(self) -> None:
        shape, (least, most) = self.level.meta.chunk_shape, self.level.root.bounds
        low, high = np.empty((2, len(shape)))
        for axis, at in enumerate(self.chunk[-len(shape) :]):
            low[axis] = max(at * shape[axis], least[axis])
            high[axis] = min(nextafter((at + 1) * shape[axis], -inf), most[axis])
        rows = outside = 0
        for positions in self._pieces():
            self._whole = None if rows else positions
            rows += len(positions)
            outside += kernels.rows_outside(positions, low, high)[0]
        self.rows, self.all_inside = rows, not outside

    def _pieces(self) -> Iterator[np.ndarray]:
        """Yield the positions as float32 or float64."""
        reader, batch, chunk = self.level.reader, self._batch, self.chunk
        if batch is None or chunk not in batch.cells.occupied:
            return
        self.is_draco = reader.is_draco
        if self.is_draco:
            decoded = iter([reader.draco_stream(chunk, batch.read(chunk)).positions])
        else:
            row_bytes = reader.dtype.itemsize * reader.root.ndim
            pieces = batch.pieces(chunk, row_bytes, self.level.buffer("vertices"))
            decoded = (reader.as_positions(chunk, piece) for piece in pieces)
        for positions in decoded:
            self.dtype = positions.dtype
            yield plain(positions, np.float32 if self.dtype == np.float32 else np.float64)


def rows_in_no_fragment(index: FragmentIndex, rows: int) -> tuple[int, int]:
    """Return how many of a cell's `rows` no fragment names, and the first of them."""
    if index.tiles(rows):
        return 0, -1
    return kernels.rows_uncovered(index.is_range, index.starts, index.counts, index.listed, rows)
