"""One chunk's vertices, fragments and attributes, read once for all the checks on them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from zvkernels import checks as kernels
from zvnumba.format import fragments
from zvnumba.format.fragments import FragmentIndex
from zvnumba.format.ragged import plain
from zvnumba.format.schema import SOURCE_COUNT, Chunk
from zvnumba.validate.findings import Attempt, attempt
from zvnumba.validate.subjects.levels import FRAGMENTS, VERTICES, OpenLevel

UNKNOWN = -1
"""The count of something that could not be read."""

_ROUNDING_STEPS = 4
"""How many units in the last place a writer's arithmetic may have moved a coordinate."""


class AttributeCell:
    """A cell of an attribute, which should have `rows` rows: one for each of its `things`.

    `size` is its bytes, and None if there is no such cell. `width` is its values per row, if the
    bytes make whole rows. `bad_code` is the first code that names no category, and `total` the sum
    of a `source_count`.
    """

    size: int | None = None
    width: int | None = None
    bad_code: int | None = None
    total: int | None = None

    def __init__(self, level: OpenLevel, path: str, chunk: Chunk, rows: int, things: str) -> None:
        self.level, self.path, self.chunk = level, path, chunk
        self.column, self.rows, self.things = level.columns[path], rows, things
        self.fault = attempt(self._read).fault

    def _read(self) -> None:
        column = self.column
        data = self.level.read(self.path, self.chunk, "validate.attribute")
        if data is None:
            return
        self.size = len(data)
        if self.rows <= 0 or not self.size or self.size % (self.rows * column.dtype.itemsize):
            return
        values = data.view(column.dtype)
        self.width = len(values) // self.rows
        if column.categories is not None:
            count = len(column.categories)
            if values.min() < 0 or values.max() >= count:
                wrong = values[((values < 0) | (values >= count)) & (values != column.missing)]
                self.bad_code = int(wrong[0]) if len(wrong) else None
        elif self.path == f"vertex_attributes/{SOURCE_COUNT}" and column.dtype.kind in "iu":
            self.total = int(values.sum(dtype=np.uint64))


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
            widths = {cell.path: {cell.width: (1, cell.chunk)}}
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
    """How many rows or fragments each of the ascending `chunks` has, for others to point into."""

    def __init__(self, sizes: Mapping[Chunk, int], rank: int) -> None:
        order = sorted(sizes)
        self.chunks = np.array(order, np.int64).reshape(len(order), rank)
        self.sizes = np.array([sizes[chunk] for chunk in order], np.int64)
        # A chunk that could not be read has been reported, so nothing that names it is wrong.
        self.sizes[self.sizes == UNKNOWN] = np.iinfo(np.int64).max

    def locate(self, chunks: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the place in `self.chunks` of each reference; -1 for one that names nothing."""
        return kernels.locate_references(plain(chunks), plain(numbers), self.chunks, self.sizes)


class ChunkData:
    """A chunk of a level. Its arrays hold until this thread reads the next chunk."""

    def __init__(self, level: OpenLevel, chunk: Chunk) -> None:
        self.level, self.chunk = level, chunk
        self.dtype: np.dtype[Any] = np.dtype(np.float32)
        self.is_draco = False

    def has(self, path: str) -> bool:
        return self.chunk in self.level.arrays[path].occupied

    @cached_property
    def vertices(self) -> Attempt[np.ndarray]:
        """The positions as float32 or float64; no rows if the chunk has no cell."""
        return attempt(self._vertices) if VERTICES in self.level.arrays else Attempt(None)

    @property
    def rows(self) -> int:
        positions = self.vertices.value
        return UNKNOWN if positions is None else len(positions)

    @cached_property
    def index_payload(self) -> Attempt[np.ndarray]:
        if FRAGMENTS not in self.level.arrays:
            return Attempt(None)
        return attempt(self.level.read, FRAGMENTS, self.chunk, "validate.fragments")

    @cached_property
    def index(self) -> Attempt[FragmentIndex]:
        payload = self.index_payload.value
        if payload is None:
            return Attempt(None)
        return attempt(fragments.decode, payload, None if self.rows == UNKNOWN else self.rows)

    @cached_property
    def tiles(self) -> bool:
        return self.index.value is not None and self.index.value.tiles(self.rows)

    @property
    def counts(self) -> ChunkCounts:
        if (index := self.index.value) is not None:
            return ChunkCounts(self.rows, len(index), int(np.count_nonzero(index.counts)))
        return ChunkCounts(self.rows, UNKNOWN, UNKNOWN) if self.rows else ChunkCounts(0, 0, 0)

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The chunk's low and high corner."""
        shape = np.array(self.level.meta.chunk_shape)
        low = np.array(self.chunk[-len(shape) :], np.float64)
        return low * shape, (low + 1) * shape

    @cached_property
    def all_inside(self) -> bool:
        """True if every vertex is within both the half-open chunk and the bounds."""
        (low, high), bounds = self.box, self.level.root.bounds
        high = np.nextafter(high, -np.inf)
        positions = self.vertices.value
        if positions is None:
            return False
        low, high = np.maximum(low, bounds[0]), np.minimum(high, bounds[1])
        return not kernels.rows_outside(positions, low, high)[0]

    @cached_property
    def finite(self) -> np.ndarray:
        """For each vertex, whether all its coordinates are numbers."""
        assert self.vertices.value is not None
        return np.isfinite(self.vertices.value).all(axis=1)

    def slack(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return how far rounding may have moved a vertex that belongs between two corners."""
        epsilon = np.finfo(self.dtype if self.dtype.kind == "f" else np.float64).eps
        slack = _ROUNDING_STEPS * float(epsilon) * np.maximum(np.abs(low), np.abs(high))
        if self.is_draco and self.rows > 0:
            # The step of the quantisation is not recorded, but no two values differ by less.
            gaps = np.diff(np.sort(self.vertices.value, axis=0), axis=0)  # type: ignore[arg-type]
            gaps = gaps[gaps > 0]
            slack += gaps.min() if len(gaps) else 0
        return slack

    def _vertices(self) -> np.ndarray:
        reader = self.level.reader
        if not self.has(VERTICES):
            return np.zeros((0, reader.root.ndim), np.float32)
        self.is_draco = reader.is_draco
        if self.is_draco:
            positions = reader.draco_stream(self.chunk).positions
        else:
            positions = reader.positions(self.chunk, self.level.buffer("validate.vertices"))
        self.dtype = positions.dtype
        return plain(positions, np.float32 if self.dtype == np.float32 else np.float64)


def rows_in_no_fragment(index: FragmentIndex, rows: int) -> tuple[int, int]:
    """Return how many of a cell's `rows` no fragment names, and the first of them."""
    if index.tiles(rows):
        return 0, -1
    return kernels.rows_uncovered(index.is_range, index.starts, index.counts, index.listed, rows)
