"""Settle the grid from the scattered input: bins by probing whole patches, chunks by exact counts.

Every length is the patch's times a power of two, so all divisions are exact. Nothing here depends
on workers or memory.
"""

from dataclasses import dataclass

import numpy as np

from zvkernels.binning import grid_coordinates
from zvkernels.sorting import run_starts
from zvnumba.engine.aggregate import groups
from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import Census, gather
from zvnumba.engine.options import Options, per_axis
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.runtime.exchange import Exchange
from zvnumba.errors import InputError, OptionError
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES, Schema
from zvnumba.scratch import storable

MOST_BINS = 1 << 18
_MOST_NAMED_BINS = 1 << 26
_BIN_POINTS = (6, 50)
_CHUNK_POINTS = (64_000, 800_000)
_FULLEST_CHUNK = 2_000_000
_ROW_BYTES = 128
_LINKED_WEIGHT = 3
"""A vertex of a graph or mesh, with its links, counts as this many points."""
_PROBES = 12
_OBJECT_PROBES = 4
_FEWEST_PATH_METANODES = 5000
_PROBE_BYTES = 4 << 20
_EXACT = 2.0**52


@dataclass(frozen=True)
class Asked:
    """The shapes that the user named."""

    chunk: np.ndarray | None
    bin: np.ndarray | None

    @classmethod
    def of(cls, options: Options, ndim: int) -> "Asked":
        chunk, side = (
            None if shape is None else np.array(per_axis(shape, ndim, flag))
            for shape, flag in [
                (options.chunk_shape, "--chunk-shape"),
                (options.bin_shape, "--bin-shape"),
            ]
        )
        if chunk is not None and side is not None:
            bins = np.rint(chunk / side)
            both = f"--bin-shape {_text(side)}", f"--chunk-shape {_text(chunk)}"
            if (bins < 1).any() or (np.abs(chunk / side - bins) > 1e-9).any():
                raise OptionError("{} does not divide {}.".format(*both))
            if bins.prod() > _MOST_NAMED_BINS:
                raise OptionError(
                    f"{both[0]} cuts {both[1]} into {bins.prod():,.0f} bins; a chunk can index "
                    f"{_MOST_NAMED_BINS:,}. Choose larger bins or smaller chunks."
                )
        return cls(chunk, side)


@storable
@dataclass(frozen=True)
class Verdict:
    """A grid with its mean points per occupied bin, or else the patch shape to scatter into."""

    grid: Grid | None = None
    density: float = 1.0
    retry: list[float] | None = None


def settle(
    records: Records,
    exchange: Exchange,
    census: Census,
    aspect: np.ndarray,
    asked: Asked,
    last: bool,
    scale: float,
) -> Verdict:
    """Choose the grid. Unless this is the `last` try, patches that cannot serve are turned down.

    Each scattered point stands for `scale` points.
    """
    patch = census.shape
    reach = np.abs(census.bounds).max(axis=0)
    _check_reach(records, reach, patch if asked.bin is None else asked.bin)
    schema = records.schema
    probes = _OBJECT_PROBES if schema.has_objects else _PROBES
    probe = _Probe(records, exchange, census, _pick(census.counts, probes))
    side = asked.bin
    if side is None:
        most = _most_bins(schema) if last or asked.chunk is not None else np.inf
        side = probe.choose_bin(aspect, reach / _EXACT * 4, most, scale)
    density = probe.density(side)
    if asked.chunk is not None:
        return Verdict(Grid(tuple(patch.tolist()), tuple(side.tolist())), density)
    if not last:
        sparse = density < _BIN_POINTS[0] and len(census.patches) > 4 ** len(patch)
        if asked.bin is None and sparse and (side == patch).all():
            return Verdict(retry=(patch * 32).tolist())
        if (smaller := _smaller_patch(records, exchange, census, side)) is not None:
            return Verdict(retry=smaller.tolist())
    # A very wide row counts as several points, so that cells stay far below the format's limit.
    weight = max(sum(records.column_bytes) / _ROW_BYTES, 1)
    weight *= _LINKED_WEIGHT if schema.geometry in LINKED_GEOMETRIES else 1
    loads = census.counts * (scale * weight)
    chunk = _grow(census.patches, loads, patch, side, records.source.count * weight, schema)
    return Verdict(Grid(tuple(chunk.tolist()), tuple(side.tolist())), density)


def _most_bins(schema: Schema) -> int:
    """The fragments of plain points list every bin; those of objects list none."""
    return _MOST_NAMED_BINS if schema.has_objects else MOST_BINS


def _check_reach(records: Records, reach: np.ndarray, side: np.ndarray) -> None:
    if (reach / side >= _EXACT).any():
        axis = int(np.argmax(reach / side))
        name = records.schema.axes[axis].name
        raise InputError(
            f"{records.source.name}: {name} reaches {reach[axis]:g}, too far from 0 for "
            f"bins of {side[axis]:g}. Remove the stray points or give a larger --bin-shape."
        )


def _pick(counts: np.ndarray, probes: int) -> np.ndarray:
    """Return the patches in which evenly spaced points lie."""
    ends = np.cumsum(counts)
    return np.searchsorted(ends, (np.arange(probes) + 0.5) * (ends[-1] / probes))


class _Probe:
    """The points of some patches. Each pick of a patch carries the same weight."""

    def __init__(
        self, records: Records, exchange: Exchange, census: Census, picks: np.ndarray
    ) -> None:
        self._patch, self._geometry = census.shape, records.schema.geometry
        positions, weights, ids = [], [], []
        most = max(_PROBE_BYTES // records.size, 4096)
        for patch, times in zip(*np.unique(picks, return_counts=True), strict=True):
            batch = records.batch(gather(records, exchange, census.route(patch), most))
            positions.append(batch.positions.astype(np.float64) + 0.0)
            weights.append(np.full(len(batch.positions), times / len(batch.positions) / len(picks)))
            ids += [] if batch.object_ids is None else [batch.object_ids.copy()]
        self._positions, self._weights = np.concatenate(positions), np.concatenate(weights)
        self._ids = np.concatenate(ids) if ids else None
        self._total = records.source.count
        self._known: dict[bytes, float] = {}

    def density(self, side: np.ndarray) -> float:
        """Estimate the input's points per occupied bin."""
        if side.tobytes() not in self._known:
            self._known[side.tobytes()] = self._per_key(grid_coordinates(self._positions, side))
        return self._known[side.tobytes()]

    def fullest_share(self, side: np.ndarray) -> float:
        starts = groups.group(grid_coordinates(self._positions, side))[2]
        return float(np.diff(starts).max() / starts[-1])

    def choose_bin(
        self, aspect: np.ndarray, finest: np.ndarray, most: float, scale: float
    ) -> np.ndarray:
        """Return the coarsest bin that is not too full, with at most `most` bins to a patch."""
        lengths = np.rint(np.log2(self._patch / aspect))
        deepest = np.maximum(np.floor(np.log2(self._patch / np.maximum(finest, 1e-290))), 0)

        def side(depth: int) -> np.ndarray:
            return self._patch / np.exp2(np.clip(depth - (lengths.max() - lengths), 0, deepest))

        def allowed(depth: int) -> bool:
            return depth <= deepest.max() and np.prod(self._patch / side(depth)) <= most

        (fewest, fullest), depth, floor = _BIN_POINTS, 4, 0.0
        while depth and (not allowed(depth) or self.density(side(depth - 1)) <= fullest):
            depth -= 1
        while (here := self.density(side(depth))) > fullest and allowed(depth + 1):
            if self.density(side(depth + 1)) > 0.9 * here:
                floor = floor or self._per_key(self._positions.view(np.int64))
                if here < 1.5 * floor:  # Repeated positions, which no bin can part.
                    break
            depth += 1
        if depth and self.density(side(depth)) < fewest:
            depth -= 1
        thinned = round(np.log2(scale) / 2)

        def refined(depth: int) -> int:
            return max(d for d in range(depth, depth + thinned + 1) if d == depth or allowed(d))

        paths = self._geometry in PATH_GEOMETRIES
        if paths:  # A part of the input has fewer paths, but each has all its vertices.
            depth = refined(depth)
        if self._ids is not None and self._geometry != "line":
            # Objects merge apart, so a bin must also hold several vertices of one object.
            for coarser in range(depth, max(depth - 4, -1), -1):
                # Paths share metanodes, so long steps could leave too few to show anything.
                if paths and self._total < _FEWEST_PATH_METANODES * self.density(side(coarser)):
                    break
                if self._per_object(side(coarser)) >= (2 if paths else 4):
                    depth = coarser
                    break
        return side(depth if paths else refined(depth))

    def _per_object(self, side: np.ndarray) -> float:
        if self._ids is None or (self._ids == self._ids[0]).all():
            return self.density(side)
        return self._per_key(np.column_stack([self._ids, grid_coordinates(self._positions, side)]))

    def _per_key(self, keys: np.ndarray) -> float:
        firsts = run_starts(keys)[:-1]  # Neighbouring rows often agree, and need no sorting.
        _, order, starts = groups.group(keys.take(firsts, axis=0))
        return float(1 / self._weights[firsts[order[starts[:-1]]]].sum())


def _smaller_patch(
    records: Records, exchange: Exchange, census: Census, side: np.ndarray
) -> np.ndarray | None:
    """Return a smaller patch if this one has too many bins or points to be a chunk."""
    patch, fullest = census.shape, int(np.argmax(census.counts))
    most = _most_bins(records.schema)
    if np.prod(patch / side) > most:
        while np.prod(patch / side) > most // 8:
            patch = np.where(patch / side == (patch / side).max(), patch / 2, patch)
    elif census.counts[fullest] > 2 * _FULLEST_CHUNK:
        # More halvings would leave the rest of the data in a dust of tiny chunks.
        halvings = min(np.ceil(np.log2(census.counts[fullest] / _FULLEST_CHUNK) / 2), 3)
        smaller = np.maximum(patch / 2**halvings, side)
        if _Probe(records, exchange, census, np.array([fullest])).fullest_share(side) < 0.5:
            patch = smaller
    return patch if (patch < census.shape).any() else None


def _grow(
    keys: np.ndarray,
    counts: np.ndarray,
    shape: np.ndarray,
    side: np.ndarray,
    total: float,
    schema: Schema,
) -> np.ndarray:
    """Double `shape` along the axis that joins most chunks, for as long as they stay small."""
    usual = np.clip(total / 4, *_CHUNK_POINTS)
    fullest = max(_FULLEST_CHUNK, 1.1 * counts.max())
    while 2 * np.prod(shape / side) <= _most_bins(schema):
        choices = []
        for axis, doubled in enumerate(np.eye(len(shape), dtype=np.int64)):
            joined, order, starts = groups.group(keys >> doubled)
            sums = np.add.reduceat(counts[order], starts[:-1], dtype=np.float64)
            # The chunk of the average point, leaving out any that was too full from the start.
            normal = sums[sums <= _FULLEST_CHUNK]
            typical = (normal**2).sum() / max(normal.sum(), 1)
            lean = schema.has_objects or np.prod(shape / side) <= max(typical, 2048)
            worth = len(joined) <= 0.9 * len(keys) and lean
            if worth and typical <= usual and sums.max() <= fullest:
                # Among about equal gains the shortest axis wins, which keeps chunks square.
                cost = len(joined) * (shape[axis] / side[axis]) ** 0.25
                choices.append((cost, axis, joined, sums))
        if not choices:
            break
        _, axis, keys, counts = min(choices, key=lambda choice: choice[:2])
        shape = shape * np.exp2(np.arange(len(shape)) == axis, dtype=np.float64)
    return shape


def _text(shape: np.ndarray) -> str:
    return ",".join(f"{side:g}" for side in shape)
