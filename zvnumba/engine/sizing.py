"""What a build will need in memory and on disk, and the refusals that follow from it."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from zvnumba.engine import partials, scatter
from zvnumba.engine.exchange import squeeze
from zvnumba.engine.job import Job
from zvnumba.engine.partials import Rule
from zvnumba.engine.records import Records
from zvnumba.engine.sample import Sample
from zvnumba.errors import OptionError, ResourceError
from zvnumba.sizes import MIB, describe_bytes
from zvnumba.store.backends.backend import Backend
from zvnumba.store.zarr_v3.codecs import Encoding

TASK_POINTS = 1_000_000
USUAL_DENSITY = 20
SMALLER_CHUNKS = "choose a smaller --chunk-shape or fewer --attributes"

_SLAB_BYTES = 40 * MIB
_LEAST_SLAB_BYTES = MIB
_SAMPLE_BYTES = MIB // 2


@dataclass(frozen=True)
class Sizing:
    """Estimates for one input, from its sample."""

    records: Records
    rules: tuple[Rule, ...]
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
        rules: tuple[Rule, ...],
        encoding: Encoding,
        scattered: bool,
    ) -> "Sizing":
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

    def slab_rows(self, job: Job) -> tuple[int, int]:
        """Return the rows that a slab should have, and the most that it may."""
        records, total = self.records, self.records.source.count
        least = min(max(_LEAST_SLAB_BYTES // records.size, 1), total)
        job.require("Reading the input", scatter.slab_bytes(records, least))
        most = job.budget // scatter.slab_bytes(records, 1)
        shared = most if job.runner.client else most // job.runner.workers
        # In a scattered input every slab has a piece of every cell, so slabs should be few.
        wanted = _SLAB_BYTES * (4 if self.scattered else 1) // records.size
        return max(min(wanted, shared, -(-total // 16)), least), most

    def slabs(self, job: Job, rows: int, most: int) -> scatter.Slabs:
        """Cut the input, and decide which sorted slabs stay in memory and how the rest is kept."""
        records, total = self.records, self.records.source.count
        starts, held = scatter.cut(records, rows, most), 0
        if job.runner.client is None:
            task = max(
                scatter.slab_bytes(records, int(np.diff(starts).max())),
                self.chunk_bytes(min(total, 3 * TASK_POINTS // 2)),
            )
            room = max(job.budget - job.runner.workers * task, 0)
            # Memory that could hold only a sliver of the input is of more use as file cache.
            if 4 * room >= total * records.size:
                held = int(np.searchsorted(starts * records.size, room, "right")) - 1
        large = (total - starts[held]) * records.size > job.budget or not job.folder.is_local
        return scatter.Slabs(starts, held, bool(large and self.squeezed < 0.7 * records.size))

    def scratch_bytes(self, slabs: scatter.Slabs) -> int:
        records, total = self.records, self.records.source.count
        spilled = 0 if self.listed else total - int(slabs.starts[slabs.held])
        reduced = total / USUAL_DENSITY / 3 * partials.row_bytes(self.rules, records.schema.ndim)
        return int(spilled * (self.squeezed if slabs.compress else records.size) + reduced)

    def store_bytes(self) -> int:
        """The coarse levels and the fragment indexes add about a tenth."""
        return int(1.1 * self.stored * self.records.source.count)

    def check_disk(self, store: Backend, scratch: Backend, slabs: scatter.Slabs) -> None:
        """Refuse if local disks lack what the job expects to fill."""
        _check_disk(
            [
                (store, self.store_bytes(), "the store"),
                (scratch, self.scratch_bytes(slabs), "scratch"),
            ]
        )

    def check_chunk(self, job: Job, what: str, rows: int, need: int) -> None:
        """Refuse a chunk that the format or the memory cannot hold."""
        what = f"{what} holds {rows:,} points"
        cell = rows * max(self.records.column_bytes) + 8
        if cell > self.encoding.limit:
            raise OptionError(
                f"{what}, or {describe_bytes(cell)} in one cell, but a cell can hold only "
                f"{describe_bytes(self.encoding.limit)}: {SMALLER_CHUNKS}."
            )
        job.require(f"{what} and", need, SMALLER_CHUNKS)


def _check_disk(needs: Sequence[tuple[Backend, int, str]]) -> None:
    disks: dict[int, list[tuple[Path, int, str]]] = {}
    for place, size, role in needs:
        if place.is_local:
            folder = next(p for p in (Path(place.url), *Path(place.url).parents) if p.exists())
            disks.setdefault(os.stat(folder).st_dev, []).append((folder, size, role))
    for uses in disks.values():
        free = shutil.disk_usage(uses[0][0]).free
        # The figures are estimates, so a close call is left to the attempt, which can resume.
        if free < 0.85 * sum(size for _, size, _ in uses):
            wanted = " and ".join(f"{describe_bytes(size)} for {role}" for _, size, role in uses)
            raise ResourceError(
                f"The job needs about {wanted}, but the disk of {uses[0][0]} has "
                f"{describe_bytes(free)} free. Free some space, put --scratch on another disk, or "
                "store less with --compact or --attributes."
            )
