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
from zvnumba.sizes import MIB, describe_bytes
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.zarr_v3.codecs import Encoding

TASK_POINTS = 1_000_000
USUAL_DENSITY = 20
"""Points in an occupied base bin."""
METANODE_SIZE = 1.5
"""In stored level-0 vertices: means compress less well than measurements, and have a count."""
SMALLER_CHUNKS = "choose a smaller --chunk-shape or fewer --attributes"

_SAMPLE_BYTES = MIB // 2
_USUAL_COMPRESSION = 0.4


def occupied_bins(counts: np.ndarray, grid: Grid) -> float:
    """Guess how many base bins hold the points of chunks that have these `counts`."""
    return float(np.clip(counts / USUAL_DENSITY, 1, grid.bin_count).sum())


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
        """Return the memory needed to write a chunk of `rows` and reduce it."""
        records, widths = self.records, self.records.column_bytes
        # Sort keys and order, the columns, and one of them framed and compressed.
        per_row = records.size + 12 + sum(widths) + 2 * max(widths)
        if records.schema.has_objects:  # They are sorted by object, and no bin is listed.
            per_row, bins = per_row + 64, 0
        occupied = min(bins, rows, 1.5 * rows / density)
        reduced = 4 * occupied * partials.row_bytes(self.rules, records.schema.ndim)
        return int(rows * per_row + bins * 32 + reduced + 4 * MIB)

    def check_chunk(self, budget: Budget, what: str, rows: int, need: int) -> None:
        """Refuse a chunk that the format or the memory cannot hold."""
        what = f"{what} holds {rows:,} points"
        cell = rows * max(self.records.column_bytes) + 8
        if cell > self.encoding.limit:
            raise OptionError(
                f"{what}, or {describe_bytes(cell)} in one cell, but a cell can hold only "
                f"{describe_bytes(self.encoding.limit)}: {SMALLER_CHUNKS}."
            )
        budget.require(f"{what} and", need, SMALLER_CHUNKS)
