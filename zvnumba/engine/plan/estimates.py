"""What the tasks of a build will need in memory and on disk, judged from the sample."""

from dataclasses import dataclass

import numpy as np

from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.level0.records import Records
from zvnumba.engine.plan.sample import Sample
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.runtime.budget import Budget
from zvnumba.engine.runtime.exchange import squeeze
from zvnumba.errors import OptionError
from zvnumba.format import vlen
from zvnumba.sizes import MIB, describe_bytes
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.zarr_v3.codecs import Encoding

TASK_POINTS = 1_000_000
BUNDLE_POINTS = 1 << 18
"""Light chunks go through the kernels together, about this many points at a time."""
USUAL_DENSITY = 20
"""Points in an occupied base bin."""
METANODE_SIZE = 1.5
"""In stored level-0 vertices: means compress less well than measurements, and have a count."""
SMALLER_CHUNKS = "choose a smaller --chunk-shape or fewer --attributes"

_SAMPLE_BYTES = MIB // 2
_USUAL_COMPRESSION = 0.4
_SHARING_ROUNDS = 4
_BIN_MARGIN = 1.5
"""A chunk may have this many times the occupied bins that are expected of it."""
_PARTIAL_COPIES = 4
_SHARD_COPIES = 2
"""A task holds its shards' compressed cells, and holds them again while they are sent."""


def occupied_bins(counts: np.ndarray, grid: Grid) -> float:
    """Guess how many base bins hold the points of chunks that have these `counts`."""
    return float(np.clip(counts / USUAL_DENSITY, 1, grid.bin_count).sum())


def bins_by_chunk(counts: np.ndarray, total: float, most: int) -> np.ndarray:
    """Share out `total` occupied bins among chunks of `counts` points and `most` bins.

    A chunk with more points has fuller bins, and also more of them.
    """
    limits, roots = np.minimum(counts, most), np.sqrt(counts)
    scale = total / roots.sum()
    for _ in range(_SHARING_ROUNDS):
        scale *= total / np.minimum(scale * roots, limits).sum()
    return np.ceil(np.minimum(scale * roots, limits)).astype(np.int64)


def stored_bytes(level: LevelReader) -> float:
    """Guess the bytes that a vertex takes in a stored level, from its types."""
    schema = level.schema
    raw = schema.ndim * schema.dtype.itemsize + sum(column.row_bytes for column in schema.columns)
    return raw if level.encoding.compressor == "none" else raw * _USUAL_COMPRESSION


@dataclass(frozen=True)
class Estimates:
    """Estimates for one input, from its sample."""

    records: Records
    rules: Aggregation
    encoding: Encoding
    stored: float
    """Bytes that a point takes at level 0."""
    squeezed: float
    """Bytes that its record takes in compressed scratch."""
    listed: bool
    """Whether the input is expected to be read twice rather than copied."""
    scattered: bool

    @classmethod
    def of(
        cls,
        records: Records,
        sample: Sample,
        rules: Aggregation,
        encoding: Encoding,
        scattered: bool,
    ) -> "Estimates":
        rows = min(len(sample.records), max(_SAMPLE_BYTES, records.size)) // records.size
        data = sample.records[: rows * records.size]
        batch = records.batch(data)
        stored = sum(
            len(encoding.compress(array.reshape(-1).view(np.uint8), array.itemsize))
            for array in (batch.positions, *batch.attributes.values())
        )
        squeezed = len(squeeze(data, records.size)) / rows
        listed = records.rereadable and not scattered
        return cls(records, rules, encoding, stored / rows, squeezed, listed, scattered)

    def chunk_bytes(self, rows: int, bins: int = 1 << 15, density: float = USUAL_DENSITY) -> int:
        """Return the memory needed to write a chunk of `rows` and `bins`, and reduce it."""
        if self.records.schema.has_objects:  # They are sorted by object, and no bin is listed.
            return self.points_bytes(rows, 0, 0) + 64 * rows
        return self.points_bytes(rows, int(min(bins / _BIN_MARGIN, rows / density)), bins)

    def points_bytes(self, rows: int, occupied: int, bins: int) -> int:
        """Return the memory needed to write `rows` in `occupied` bins, in chunks of `bins`."""
        widths = self.records.column_bytes
        # Sort keys and order, the columns, and one of them framed and compressed.
        per_row = self.records.size + 12 + sum(widths) + 2 * max(widths)
        groups = min(_BIN_MARGIN * occupied, max(rows, occupied))
        return int(
            rows * per_row + bins * 32 + _PARTIAL_COPIES * groups * self._bin_bytes + 4 * MIB
        )

    def kept_bytes(self, rows: int, occupied: int, encoding: Encoding) -> int:
        """Return what a task keeps until its end: partials for the next level, and its shards."""
        stored = self.stored * (rows + METANODE_SIZE * occupied) if encoding.shard else 0
        return int(occupied * self._bin_bytes // 2 + _SHARD_COPIES * stored)

    @property
    def _bin_bytes(self) -> int:
        return partials.row_bytes(self.rules, self.records.schema.ndim)

    @property
    def most_rows(self) -> int:
        """The most points that the cells of one chunk can hold."""
        return (self.encoding.limit - vlen.CELL_PREFIX.size) // max(self.records.column_bytes)

    def check_cell(self, what: str, rows: int, stacked: bool = False) -> None:
        """Refuse a chunk that the format cannot hold. `stacked` says that no grid can part it."""
        if rows <= self.most_rows:
            return
        remedy = SMALLER_CHUNKS
        if stacked:
            remedy = (
                "most of them lie at one position, which no smaller chunk can part. Scanners put "
                "missed returns there; leave those out of the input"
            )
        raise OptionError(
            f"{what} holds {rows:,} points, or "
            f"{describe_bytes(rows * max(self.records.column_bytes))} in one cell, but a cell can "
            f"hold only {describe_bytes(self.encoding.limit)}: {remedy}."
        )

    def check_chunk(self, budget: Budget, what: str, rows: int, need: int) -> None:
        """Refuse a chunk that the format cannot hold, or the memory in one piece."""
        self.check_cell(what, rows)
        budget.require(f"{what} holds {rows:,} points and", need, SMALLER_CHUNKS)
