"""Turn partial aggregates into the vertices of a coarse level."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from zvkernels.binning import count_outside
from zvnumba.engine import partials
from zvnumba.engine.steps import Step
from zvnumba.engine.tables import Table
from zvnumba.format.metadata import Level
from zvnumba.format.ragged import plain
from zvnumba.format.schema import SOURCE_COUNT, Column

COUNT_COLUMN = Column(SOURCE_COUNT, np.dtype("<u8"))

_NUDGES = 4


def place(
    table: Table,
    step: Step,
    dtype: np.dtype[Any],
    bounds: Sequence[Sequence[float]],
    chunk: Any = None,
) -> np.ndarray:
    """Return the centroids as `dtype`, within their bins, the bounds, and `chunk` if given.

    The last columns of the table's keys are bins of `step`. Rounding can push the centroid of
    border points just outside any of the three.
    """
    centroids = partials.centroids(table)
    ndim = centroids.shape[1]
    if dtype.kind == "f":
        positions = centroids.astype(dtype, copy=False)
        bins, wide, box = table["key"][:, -ndim:], plain(positions, float), plain(bounds, float)
        strays = count_outside(wide, np.array(step.bin_shape), plain(bins), box)
        if chunk is not None:
            chunks = plain(chunk).reshape(-1, ndim)
            strays += count_outside(wide, np.array(step.chunk_shape), chunks, box)
        if not strays:
            return positions
        _pull(positions, step.bin_shape, bins)
        inside = np.clip(positions, *np.asarray(bounds))
        # Only by a rounding error: a store's stated bounds may be wrong.
        slipped = np.abs(inside - positions) <= 1e-9 * np.abs(inside)
        np.copyto(positions, inside, casting="same_kind", where=slipped)
    else:
        positions = _as_integers(centroids, dtype)
    if chunk is not None:
        _pull(positions, step.chunk_shape, np.broadcast_to(chunk, positions.shape))
    return positions


def columns(rules: Sequence[partials.Rule], table: Table) -> dict[Column, np.ndarray]:
    """Return the metanodes' attributes, `source_count` last."""
    values = partials.finalise(rules, table)
    counts = table[partials.COUNT][:, 0].astype(np.uint64)
    return {**{rule.result: values[rule.column.name] for rule in rules}, COUNT_COLUMN: counts}


def level(
    step: Step, index: int, parent: int, rules: Sequence[partials.Rule], vertices: int, chunks: int
) -> Level:
    """Return the description of a coarse level."""
    return Level(
        index,
        vertices,
        tuple(map(float, step.ratio)),
        step.bin_shape,
        step.chunk_shape,
        chunk_count=chunks,
        object_count=0,
        sparsity_strategy="random",
        parent_level=parent,
        coarsening_method="per_object",
        own={"agg": {rule.column.name: rule.mode for rule in rules}},
    )


def _pull(positions: np.ndarray, shape: Sequence[float], wanted: np.ndarray) -> None:
    """Move coordinates by the least amount that makes floor(p / shape) equal `wanted`."""
    sides, dtype = np.array(shape), positions.dtype
    outside = np.floor(positions / sides) != wanted
    if not outside.any():
        return
    side, cell = np.broadcast_to(sides, positions.shape)[outside], wanted[outside]
    edge = np.clip(positions[outside], cell * side, (cell + 1) * side)
    moved = edge.astype(dtype) if dtype.kind == "f" else _as_integers(edge, dtype)
    for _ in range(_NUDGES):
        miss = np.sign(cell - np.floor(moved / side))
        if dtype.kind == "f":
            moved = np.where(
                miss, np.nextafter(moved, np.copysign(np.inf, miss).astype(dtype)), moved
            )
        else:
            moved = _as_integers(moved + miss, dtype)
    positions[outside] = moved


def _as_integers(values: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    limits = np.iinfo(dtype)
    highest = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return np.clip(np.rint(values), limits.min, highest).astype(dtype)
