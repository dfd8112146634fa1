"""The first step of a build: what a sample and the options decide, or refuse."""

from dataclasses import dataclass, replace

import numpy as np

from zvnumba.engine.aggregate.method import Aggregation, point_aggregation
from zvnumba.engine.aggregate.recognise import vertex_columns
from zvnumba.engine.level0.records import Records
from zvnumba.engine.options import per_axis
from zvnumba.engine.plan.estimates import Estimates
from zvnumba.engine.plan.gridding import Asked
from zvnumba.engine.plan.sample import Sample, take_sample
from zvnumba.engine.plan.schedule import check_pyramid_options
from zvnumba.engine.runtime.job import InputContext, Job
from zvnumba.errors import OptionError
from zvnumba.inputs.source import Source
from zvnumba.store.zarr_v3.codecs import Encoding

_USUAL_CHUNK = 250_000
_USUAL_ROW_BYTES = 128


@dataclass(frozen=True)
class Survey:
    records: Records
    encoding: Encoding
    rules: Aggregation
    asked: Asked
    aspect: np.ndarray
    """The lengths that count as equal along the axes."""
    patch: np.ndarray
    """The shape by which the input is to be sorted."""
    patches: float
    """About how many of those are occupied."""
    expected: Estimates


def take_survey(job: Job, source: Source, coarsens: bool = True) -> Survey:
    """Check the options against the input, and sample it.

    Unless the pass over the input `coarsens` it, nothing is worked out or said about aggregates.
    """
    options, ndim = job.options, source.schema.ndim
    asked, records = Asked.of(options, ndim), Records(source, options.dtype, options.compact)
    schema = records.schema
    check_pyramid_options(options, schema)
    if options.draco and schema.geometry != "mesh":
        raise OptionError(f"--draco compresses meshes, and there is none in {source.name}.")
    shard = per_axis(options.shard, ndim, "--shard") if options.shard else None
    encoding = Encoding(options.compressor or "zstd", shard)
    sample = take_sample(InputContext(job), records)
    aspect = sample.aspect(schema.axes)
    if asked.chunk is not None:
        patch = asked.chunk
        patches, scattered = sample.occupied(patch), sample.scattered(patch)
    else:
        unit = aspect if asked.bin is None else asked.bin
        patch, patches, scattered = sample.patches(unit, fixed=asked.bin is not None)
    some = records.batch(sample.records).attributes
    schema = records.schema = replace(schema, columns=vertex_columns(schema, some.__getitem__))
    whole, pyramid = source.whole_attribute, options if coarsens else replace(options, levels=0)
    rules = point_aggregation(
        schema.columns, pyramid, source.count, some.__getitem__, whole, job.note
    )
    expected = Estimates.of(records, sample, rules, encoding, scattered)
    _check_likely_chunk(job, sample, asked, expected)
    return Survey(records, encoding, rules, asked, aspect, patch, patches, expected)


def _check_likely_chunk(job: Job, sample: Sample, asked: Asked, expected: Estimates) -> None:
    if asked.chunk is not None:
        rows = sample.fullest(asked.chunk) * (9 if sample.complete else 10) // 10
    else:
        width = max(sum(expected.records.column_bytes), _USUAL_ROW_BYTES)
        rows = min(sample.total // 16, _USUAL_CHUNK * _USUAL_ROW_BYTES // width)
    if not expected.records.schema.has_objects:  # A heavy chunk of plain points goes in pieces.
        expected.check_cell("A chunk likely", rows)
        return
    # Refuse by a cautious estimate, but then ask for what a generous one needs.
    if expected.chunk_bytes(rows, 1) > job.budget.data:
        rows = min(rows * 3, sample.total)
    expected.check_chunk(job.budget, "A chunk likely", rows, expected.chunk_bytes(rows, 1))
