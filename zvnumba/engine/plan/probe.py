"""Look at the points of some patches, to learn how full bins of any size would be."""

import numpy as np

from zvkernels.binning import grid_coordinates
from zvkernels.sorting import run_starts
from zvnumba.engine.aggregate import groups
from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import Census, counted_along, gather, rows_along
from zvnumba.engine.runtime.exchange import Exchange, Route
from zvnumba.format.schema import PATH_GEOMETRIES

BIN_POINTS = (6, 50)
"""The fewest and the most points that an occupied bin should hold on average."""

_PICKS, _OBJECT_PICKS, _UNEVEN_PICKS = 12, 4, 64
_PICK_BYTES, _UNEVEN_PICK_BYTES = 4 << 20, 1 << 19
_UNEVEN = 8
"""In an uneven scan, the patch of the average point is this many times as full as most patches."""
_FEWEST_PATH_METANODES = 5000
REPEATED = 1.5
"""Bins that hold less than this many times the copies of a position have little left to part."""


class Probe:
    """The first records of some patches, weighted to stand for all points.

    Patch `picks[n]` was drawn with the chance `chances[n]`, and each pick reads `size` bytes.
    """

    def __init__(
        self,
        records: Records,
        exchange: Exchange,
        census: Census,
        picks: np.ndarray,
        chances: np.ndarray,
        size: int = _PICK_BYTES,
    ) -> None:
        self._patch, self._geometry = census.shape, records.schema.geometry
        positions, weights, ids = [], [], []
        drawn = np.unique(picks, return_index=True, return_counts=True)
        for patch, first, times in zip(*drawn, strict=True):
            most = max(min(size * times, _PICK_BYTES) // records.size, 4096)
            batch = records.batch(gather(records, exchange, census.route(patch), most))
            positions.append(batch.positions.astype(np.float64) + 0.0)
            stands_for = times / len(picks) / chances[first] / census.counts.sum()
            weights.append(stands_for * _row_weights(census.route(patch), len(batch.positions)))
            ids += [] if batch.object_ids is None else [batch.object_ids.copy()]
        self._positions, self._weights = np.concatenate(positions), np.concatenate(weights)
        self._ids = np.concatenate(ids) if ids else None
        self._total = records.source.count
        self._known: dict[bytes, float] = {}

    @classmethod
    def of(cls, records: Records, exchange: Exchange, census: Census) -> "Probe":
        """Probe the patches of evenly spaced points; in an uneven scan, more of the light ones.

        Those hold few of its points, and most of its occupied bins.
        """
        counts = census.counts.astype(np.float64)
        odds, number, size = counts, _PICKS, _PICK_BYTES
        if records.schema.has_objects:
            number = _OBJECT_PICKS
        elif (counts**2).sum() / counts.sum() > _UNEVEN * counts.mean():
            odds, number, size = np.sqrt(counts), _UNEVEN_PICKS, _UNEVEN_PICK_BYTES
        ends = np.cumsum(odds)
        picks = np.searchsorted(ends, (np.arange(number) + 0.5) * (ends[-1] / number))
        return cls(records, exchange, census, picks, odds[picks] / ends[-1], size)

    def density(self, side: np.ndarray) -> float:
        """Estimate the input's points per occupied bin."""
        if side.tobytes() not in self._known:
            self._known[side.tobytes()] = self._per_key(grid_coordinates(self._positions, side))
        return self._known[side.tobytes()]

    def copies(self) -> float:
        """Estimate the input's points per distinct position."""
        if b"" not in self._known:
            self._known[b""] = self._per_key(self._positions.view(np.int64))
        return self._known[b""]

    def only_copies(self, side: np.ndarray) -> bool:
        """Say whether bins of `side` are too full just because positions repeat."""
        return BIN_POINTS[1] < self.density(side) < REPEATED * self.copies()

    def fullest_share(self, side: np.ndarray) -> float:
        starts = groups.group(grid_coordinates(self._positions, side))[2]
        return float(np.diff(starts).max() / starts[-1])

    def choose_bin(
        self, aspect: np.ndarray, finest: np.ndarray, most: float, thinned: float
    ) -> np.ndarray:
        """Return the coarsest bin that is not too full, with at most `most` bins to a patch.

        The probed patches hold one in `thinned` of their points.
        """
        lengths = np.rint(np.log2(self._patch / aspect))
        deepest = np.maximum(np.floor(np.log2(self._patch / np.maximum(finest, 1e-290))), 0)

        def side(depth: int) -> np.ndarray:
            return self._patch / np.exp2(np.clip(depth - (lengths.max() - lengths), 0, deepest))

        def allowed(depth: int) -> bool:
            return depth <= deepest.max() and np.prod(self._patch / side(depth)) <= most

        # Plain points are thinned one by one, which can be undone. Objects go whole.
        of_points, thinned = (thinned, 1) if self._ids is None else (1, thinned)

        def too_full(depth: int) -> bool:
            here = self.density(side(depth))
            if _unthinned(here, of_points) <= BIN_POINTS[1]:
                return False
            parted = self.density(side(depth + 1)) < 0.9 * here
            return parted or not self.only_copies(side(depth))

        depth = 4
        while depth and not (allowed(depth) and too_full(depth - 1)):
            depth -= 1
        while too_full(depth) and allowed(depth + 1):
            depth += 1
        if depth and _unthinned(self.density(side(depth)), of_points) < BIN_POINTS[0]:
            depth -= 1
        halvings = round(np.log2(thinned) / 2)

        def refined(depth: int) -> int:
            return max(d for d in range(depth, depth + halvings + 1) if d == depth or allowed(d))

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
        share = self._weights[firsts[order[starts[:-1]]]].sum()
        return float(1 / np.clip(share, 1 / self._total, 1))


def _unthinned(density: float, thinned: float) -> float:
    """Return the points in an occupied bin, if a random one in `thinned` gives `density`."""
    if thinned == 1:
        return density
    # With a mean of m points in every bin, an occupied one holds m / (1 - exp(-m)).
    means = np.geomspace(1e-6, max(density, 1), 256)
    mean = np.interp(density, means / -np.expm1(-means), means) * thinned
    return float(mean / -np.expm1(-mean))


def _row_weights(route: Route, rows: int) -> np.ndarray:
    """Return how many bins each of a patch's first `rows` counts for, if it occupies a new one."""
    sizes = rows_along(route)
    weights = counted_along(route).repeat(np.diff(np.minimum(np.cumsum(sizes), rows), prepend=0))
    # The rows that were not read are taken to find new bins as often as the last half did.
    half = rows // 2
    return weights * np.where(np.arange(rows) < half, 1, (sizes.sum() - half) / (rows - half))
