"""One chunk's vertices, fragments and attributes, read once for all the checks on them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from zvkernels import checks as kernels
from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format import arrays, draco, fragments
from zvnumba.format.fields import parse_dtype
from zvnumba.format.fragments import FragmentIndex
from zvnumba.format.ragged import plain
from zvnumba.format.schema import SOURCE_COUNT, Chunk, Column
from zvnumba.validate.findings import Attempt, attempt
from zvnumba.validate.opened import FRAGMENTS, VERTICES, OpenLevel

UNKNOWN = -1
"""The count of something that could not be read."""


class Cell(NamedTuple):
    """What a cell of an attribute holds.

    `width` is its values per row, if the bytes make whole rows. `stray` is the first code that
    names no category, and `total` the sum of a `source_count`.
    """

    column: Column
    size: int | None
    width: int | None = None
    stray: int | None = None
    total: int | None = None


def read_attribute(level: OpenLevel, path: str, chunk: Chunk, rows: int) -> Cell:
    """Read a cell that should hold `rows` rows. `size` is None if there is no such cell."""
    column = level.columns[path]
    data = level.read(path, chunk, "validate.attribute")
    if data is None:
        return Cell(column, None)
    if rows <= 0 or not len(data) or len(data) % (rows * column.dtype.itemsize):
        return Cell(column, len(data))
    values, stray, total = data.view(column.dtype), None, None
    if column.categories is not None:
        count = len(column.categories)
        if values.min() < 0 or values.max() >= count:
            wrong = values[((values < 0) | (values >= count)) & (values != column.missing)]
            stray = int(wrong[0]) if len(wrong) else None
    elif path == f"vertex_attributes/{SOURCE_COUNT}" and column.dtype.kind in "iu":
        total = int(values.sum(dtype=np.uint64))
    return Cell(column, len(data), len(values) // rows, stray, total)


@dataclass
class AttributeCell:
    """A cell of an attribute, and how many `things` (vertices, fragments, links) it is of."""

    level: OpenLevel
    path: str
    chunk: Chunk
    rows: int
    things: str

    def __post_init__(self) -> None:
        self.cell, self.fault = attempt(
            read_attribute, self.level, self.path, self.chunk, self.rows
        )


@dataclass
class Census:
    """What tasks counted in a level: a few numbers per chunk, and per attribute.

    `counts` holds each chunk's (vertices, fragments, fragments that are not empty). `widths`
    holds, for each attribute and each number of values per row, (cells, the first of them).
    """

    counts: dict[Chunk, tuple[int, int, int]] = field(default_factory=dict)
    widths: dict[str, dict[int, tuple[int, Chunk]]] = field(default_factory=dict)
    merged: int | None = None
    """The sum of `source_count`."""

    def add(self, found: AttributeCell) -> None:
        if found.cell and found.cell.width:
            widths = {found.path: {found.cell.width: (1, found.chunk)}}
            self.merge(Census({}, widths, found.cell.total))

    def merge(self, other: "Census") -> None:
        self.counts |= other.counts
        for path, seen in other.widths.items():
            own = self.widths.setdefault(path, {})
            for width, (cells, first) in seen.items():
                before, first = own.get(width, (0, first))
                own[width] = (before + cells, first)
        if other.merged is not None:
            self.merged = (self.merged or 0) + other.merged


class Limits(NamedTuple):
    """How many rows or fragments each of the ascending `chunks` has, for others to point into."""

    chunks: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, level: OpenLevel, census: Census, column: int) -> "Limits":
        """A chunk that could not be read has been reported, so nothing that names it is wrong."""
        order, rank = sorted(census.counts), level.level.rank
        sizes = np.array([census.counts[chunk][column] for chunk in order], np.int64)
        sizes[sizes == UNKNOWN] = np.iinfo(np.int64).max
        return cls(np.array(order, np.int64).reshape(len(order), rank), sizes)

    def locate(self, chunks: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the place in `self.chunks` of each reference; -1 for one that names nothing."""
        return kernels.locate_references(plain(chunks), plain(numbers), self.chunks, self.sizes)


class ChunkData:
    """A chunk of a level. Its arrays hold until this thread reads the next chunk."""

    def __init__(self, level: OpenLevel, chunk: Chunk) -> None:
        self.level, self.chunk = level, chunk
        self.dtype, self.is_draco = np.dtype(np.float32), False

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
    def counts(self) -> tuple[int, int, int]:
        if (index := self.index.value) is None:
            return self.rows, *((UNKNOWN, UNKNOWN) if self.rows else (0, 0))
        return self.rows, len(index), int(np.count_nonzero(index.counts))

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The chunk's low and high corner."""
        shape = np.array(self.level.level.chunk_shape)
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
        slack = 4 * float(epsilon) * np.maximum(np.abs(low), np.abs(high))
        if self.is_draco and self.rows > 0:
            # The step of the quantisation is not recorded, but no two values differ by less.
            gaps = np.diff(np.sort(self.vertices.value, axis=0), axis=0)  # type: ignore[arg-type]
            gaps = gaps[gaps > 0]
            slack += gaps.min() if len(gaps) else 0
        return slack

    def _vertices(self) -> np.ndarray:
        block, ndim = self.level.arrays[VERTICES].block, self.level.root.ndim
        data = self.level.read(VERTICES, self.chunk, "validate.vertices")
        if data is None or not len(data):
            return np.zeros((0, ndim), np.float32)
        encoding = block.text("encoding", "raw")
        if encoding == "draco":
            if ndim != 3:
                raise StoreError(f"a Draco stream has 3 axes, and the store has {ndim}")
            positions, faces = draco.decode(data)
            if faces.size and not 0 <= faces.min() <= faces.max() < len(positions):
                raise StoreError("a face of the Draco stream names a vertex that it lacks")
            self.is_draco = True
            return plain(positions, np.float32)
        if encoding != "raw":
            raise UnsupportedError(f"the encoding {encoding[:80]!r} is not supported")
        self.dtype = parse_dtype(block.text("dtype"))
        if self.dtype.kind not in "fiu":
            raise StoreError(f"positions cannot be of the type {self.dtype}")
        positions = arrays.as_rows(data, self.dtype, (ndim,))
        if any(self.chunk[-ndim:]) and self.level.is_unstored(VERTICES, self.chunk):
            raise StoreError("the blob has lost its data, and reads as zeros")
        return plain(positions, np.float32 if self.dtype == np.float32 else np.float64)
