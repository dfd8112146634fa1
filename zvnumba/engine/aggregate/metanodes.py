"""Turn partial aggregates into the vertices of a coarse level."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from zvkernels.binning import count_outside
from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.partials import Drawn, Partials
from zvnumba.engine.aggregate.rules import Rule
from zvnumba.engine.plan.steps import Step
from zvnumba.format.ragged import plain
from zvnumba.format.schema import SOURCE_COUNT, Column

_NUDGES = 4
_ROUNDING = 1e-9


def place(
    nodes: Partials,
    step: Step,
    dtype: np.dtype[Any],
    bounds: Sequence[Sequence[float]],
    chunk: np.ndarray | None = None,
) -> np.ndarray:
    """Return the centroids as `dtype`, within their bins, the bounds, and their `chunk` if given.

    The last columns of the keys are bins of `step`. Rounding can push the centroid of
    border points just outside any of the three. A drawn position stays as it is, unless rounding
    puts it outside its `chunk`.
    """
    if isinstance(nodes.positions, Drawn):
        positions = nodes.positions.values.astype(dtype)
        if chunk is not None:
            _pull(positions, step.chunk_shape, np.broadcast_to(chunk, positions.shape))
        return positions
    centroids = nodes.centroids
    ndim = centroids.shape[1]
    if dtype.kind == "f":
        positions = centroids.astype(dtype, copy=False)
        bins, wide, box = nodes.keys[:, -ndim:], plain(positions, float), plain(bounds, float)
        strays = count_outside(wide, np.array(step.bin_shape), plain(bins), box)
        if chunk is not None:
            chunks = plain(chunk).reshape(-1, ndim)
            strays += count_outside(wide, np.array(step.chunk_shape), chunks, box)
        if not strays:
            return positions
        _pull(positions, step.bin_shape, bins)
        inside = np.clip(positions, *np.asarray(bounds))
        # Only by a rounding error: a store's stated bounds may be wrong.
        slipped = np.abs(inside - positions) <= _ROUNDING * np.abs(inside)
        np.copyto(positions, inside, casting="same_kind", where=slipped)
    else:
        positions = _as_integers(centroids, dtype)
    if chunk is not None:
        _pull(positions, step.chunk_shape, np.broadcast_to(chunk, positions.shape))
    return positions


def columns(rules: Iterable[Rule]) -> list[Column]:
    """Return the attributes that metanodes have."""
    return [*(rule.result for rule in rules), Column(SOURCE_COUNT, np.dtype("<u8"))]


def attributes(rules: Iterable[Rule], nodes: Partials) -> list[np.ndarray]:
    """Return the values of each of the `columns`."""
    return [*partials.finalise(rules, nodes).values(), nodes.counts.astype(np.uint64)]


def _pull(positions: np.ndarray, shape: Sequence[float], wanted: np.ndarray) -> None:
    """Move coordinates by the least amount that makes floor(p / shape) equal `wanted`."""
    sides, dtype = np.array(shape), positions.dtype
    outside = np.floor(positions / sides) != wanted
    if not outside.any():
        return
    side, place = np.broadcast_to(sides, positions.shape)[outside], wanted[outside]
    edge = np.clip(positions[outside], place * side, (place + 1) * side)
    moved = edge.astype(dtype) if dtype.kind == "f" else _as_integers(edge, dtype)
    for _ in range(_NUDGES):
        miss = np.sign(place - np.floor(moved / side))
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
