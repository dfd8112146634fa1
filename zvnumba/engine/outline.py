"""A build up to its grid: what is decided or refused before a cell is written."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from zvnumba.engine import gridding, levels, sizing
from zvnumba.engine.job import Job
from zvnumba.engine.options import per_axis
from zvnumba.engine.records import Records
from zvnumba.engine.sample import take_sample
from zvnumba.engine.scatter import Scattered, Slabs
from zvnumba.engine.seam import LevelZero
from zvnumba.engine.steps import Grid
from zvnumba.errors import OptionError
from zvnumba.format.metadata import Root
from zvnumba.inputs.source import Source
from zvnumba.store.zarr_v3.codecs import Encoding

_TRIES = 4
_USUAL_CHUNK = 250_000


class Outline:
    """Made from the options and a sample, before the input is read in full."""

    def __init__(self, job: Job, source: Source) -> None:
        options, ndim = job.options, source.schema.ndim
        self.job, self.asked = job, gridding.Asked.of(options, ndim)
        self.records = records = Records(source, options.dtype, options.compact)
        schema = records.schema
        levels.check(options, schema)
        if options.draco and schema.geometry != "mesh":
            raise OptionError(f"--draco compresses meshes, and there is none in {source.name}.")
        shard = options.shard and per_axis(options.shard, ndim, "--shard")
        self.encoding = Encoding(options.compressor or "zstd", shard or None)
        self.objects: LevelZero | None = None
        if schema.has_objects:
            self.objects = levels.topology().prepare(job, source)
        sample = take_sample(job, records)
        self.aspect = sample.aspect(schema.axes)
        if self.asked.chunk is not None:
            self.cell, scattered = self.asked.chunk, sample.scattered(self.asked.chunk)
        else:
            unit = self.aspect if self.asked.bin is None else self.asked.bin
            self.cell, scattered = sample.cells(unit, fixed=self.asked.bin is not None)
        some = records.batch(sample.records).attributes
        self.rules = levels.point_rules(job, schema, source.count, some.__getitem__)
        self.sizing = sizing.Sizing.of(records, sample, self.rules, self.encoding, scattered)
        if self.asked.chunk is not None:
            rows = sample.fullest(self.cell) * (9 if sample.complete else 10) // 10
        else:
            rows = min(
                source.count // 16, _USUAL_CHUNK * 128 // max(sum(records.column_bytes), 128)
            )
        # Refuse by a cautious estimate, but then ask for what a generous one needs.
        sure = self.sizing.chunk_bytes(rows, 1) > job.budget
        rows = min(rows * 3, source.count) if sure else rows
        self.sizing.check_chunk(job, "A chunk likely", rows, self.sizing.chunk_bytes(rows, 1))

    def scatter(self, slabs: Slabs, scale: float = 1) -> tuple[Scattered, Grid, float]:
        """Scatter the slabs; return them with the grid and its points per occupied bin.

        In the rare case that the cells cannot serve, they are scattered again into others.
        """
        job, cell = self.job, self.cell

        def settle(scattered: Scattered, last: bool) -> dict[str, Any]:
            scattered.run()
            return asdict(gridding.settle(job, scattered, self.aspect, self.asked, last, scale))

        for attempt in range(_TRIES):
            scattered = Scattered(job, f"scatter-{attempt}", self.records, slabs, cell)
            verdict = job.once(f"grid-{attempt}", partial(settle, scattered, attempt == _TRIES - 1))
            if verdict["retry"] is None:
                break
            job.exchange.drop(scattered.name)
            cell = np.array(verdict["retry"])
        if job.journal:
            scattered.run(needed=())
        return scattered, Grid(*map(tuple, verdict["grid"].values())), verdict["density"]

    def root(self, grid: Grid, bounds: np.ndarray) -> Root:
        schema, options = self.records.schema, self.job.options
        own: dict[str, Any] = {"source": schema.provenance} if schema.provenance else {}
        if options.compact:
            own["snap"] = self.records.form.affine[2].tolist()
        return Root(
            options.format_version,
            schema.axes,
            (schema.geometry,),
            grid.chunk_shape,
            grid.bin_shape,
            (tuple(bounds[0].tolist()), tuple(bounds[1].tolist())),
            self.objects.links_convention if self.objects else "implicit_sequential",
            crs=schema.crs,
            own=own,
        )

    def note_rounding(self, bounds: np.ndarray) -> None:
        given, stored = self.records.source.schema.dtype, self.records.schema.dtype
        if self.job.options.compact:
            error = self.records.form.affine[2].max() / 2
            self.job.note(
                f"--compact moves positions by up to {error:.2g}. "
                "Export to LAS recovers the source's integers exactly."
            )
        elif stored.kind == "f" and not np.can_cast(given, stored):
            error = np.spacing(np.abs(bounds).max().astype(stored)) / 2
            self.job.note(f"--dtype {stored} moves positions by up to {error:.2g}.")
        elif stored.kind != "f" and given.kind == "f":
            self.job.note(f"--dtype {stored} rounds positions to whole numbers.")
