"""A first look at the input: short windows of rows, from which the patches are sized.

The estimate need only be right within a factor of about 30 in points per patch, because the grid
is settled afterwards from exact counts. The sample depends on the input alone.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from zvkernels.binning import grid_coordinates
from zvnumba.engine.aggregate import groups
from zvnumba.engine.level0.records import Records
from zvnumba.engine.runtime.job import InputContext
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import PATH_GEOMETRIES, Axis

_PATCH_POINTS = 16_000
_SCATTERED_PATCH_POINTS = 256_000
_MOST_PATCHES = 1_000_000
_MOST_SCATTERED_PIECES = 200_000
_WINDOW_ROWS = 1000
_POSITIONS = 1 << 15
_FEWEST_PATH_ENDS = 8
_DEGREE = 2.0**-17
"""About a metre."""


@dataclass(frozen=True)
class Sample:
    """`records` end to end; `positions` thinned and as float64, with the window of each."""

    total: int
    records: np.ndarray
    positions: np.ndarray
    windows: np.ndarray
    complete: bool
    paths: np.ndarray | None
    """The path of each position, if the input has paths."""

    @cached_property
    def ends(self) -> np.ndarray:
        """The least and greatest coordinates, strays aside, as (2, D)."""
        ordered = np.sort(self.positions, axis=0)
        trim = len(ordered) // 100
        inner = ordered[[trim, -1 - trim]]
        return np.where(inner[1] > inner[0], inner, ordered[[0, -1]])

    @property
    def extent(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.minimum(self.ends[1] - self.ends[0], 1e300)

    def aspect(self, axes: tuple[Axis, ...]) -> np.ndarray:
        """Return, as powers of two, the lengths that count as equal along the axes."""
        degrees = np.array([axis.unit == "degree" for axis in axes])
        aspect = np.where(degrees, _DEGREE, 1.0)
        extent = self.extent / aspect
        apart = np.array([axis.type != "space" for axis in axes])
        if len(axes) == 3 and not degrees.any() and extent[2] > 64 * extent[:2].max() > 0:
            # Heights beside longitude and latitude, with no units to say so.
            aspect[2] = _power_above(8 * extent[2] / extent[:2].max())
        elif apart.any() and (reach := extent[~apart].max(initial=0)):
            aspect[apart] = _power_above(np.where(extent > 0, extent / reach, 1)[apart])
        return aspect

    def patches(self, unit: np.ndarray, fixed: bool) -> tuple[np.ndarray, float, bool]:
        """Return a patch shape, about how many are occupied, and whether rows come in no order.

        The shape is `unit` times powers of two. With `fixed`, it is no smaller than `unit`.
        """
        wanted = min(self.total / _PATCH_POINTS, _MOST_PATCHES)
        shape = self._shape_for(wanted, unit, fixed)
        if not self.scattered(shape):
            return shape, wanted, False
        # Every slab touches every patch, so fine patches would shred the runs.
        few = max(self.total / _SCATTERED_PATCH_POINTS, _MOST_SCATTERED_PIECES * 2e6 / self.total)
        if wanted <= few:
            return shape, wanted, True
        return self._shape_for(few, unit, fixed), few, True

    def occupied(self, shape: np.ndarray) -> float:
        """Estimate the occupied patches of `shape`, for rows that come in no order."""
        rows = self._occupancy(shape)[0]
        unseen = np.count_nonzero(rows == 1) / rows.sum()
        return min(len(rows) / max(1 - unseen, 1 / self.total), self.total)

    def scattered(self, shape: np.ndarray) -> bool:
        """Say whether neighbouring rows, or paths, mostly lie in different patches of `shape`."""
        patches = grid_coordinates(self.positions, shape)
        moved = (patches[1:] != patches[:-1]).any(axis=1)
        if self.paths is not None:
            # A path's own rows mostly lie together; what tells is where the next path starts.
            ends = (np.diff(self.paths) != 0) & (np.diff(self.windows) == 0)
            moved = moved[ends] if ends.sum() >= _FEWEST_PATH_ENDS else moved
        return not self.complete and moved.mean() > 0.75

    def fullest(self, shape: np.ndarray) -> int:
        """Return a cautious estimate of the points in the fullest patch of `shape`."""
        rows, windows = self._occupancy(shape)
        if self.complete:
            return int(rows.max() * self.total / len(self.positions))
        return int(rows[windows >= 8].max(initial=0) * self.total / len(self.positions) / 2)

    def _shape_for(self, wanted: float, unit: np.ndarray, fixed: bool) -> np.ndarray:
        """Halve patches until about `wanted` are occupied, extrapolating where the sample thins."""
        extent = _power_above(np.maximum(self.extent / unit, 2.0**-900))
        # A patch border through a flat scan would cut its rows into short runs.
        cut = np.diff(np.floor(self.ends / (unit * extent)), axis=0)[0] > 0
        extent = np.where(cut, 2 * extent, extent)
        finest = np.maximum(
            _power_above(np.abs(self.positions).max(axis=0) / unit + 1e-280) / 2**40, fixed
        )

        def shape(side: float) -> np.ndarray:
            return unit * np.maximum(np.clip(extent, side / 8, side), finest)

        side = float(extent.max()) if self.extent.any() else 1.0
        count, slope, distinct = 1.0, 2.0, 0
        while count < wanted / 2 and side > finest.min():
            rows, windows = self._occupancy(shape(side / 2))
            # The share of rows whose patch one window alone has seen estimates the unseen share.
            unseen = 0.0 if self.complete else rows[windows == 1].sum() / rows.sum()
            if unseen > 0.5:
                return shape(side / 2 ** round(np.log2(wanted / count) / max(slope, 2)))
            found = len(rows) / (1 - unseen)
            if found < 1.1 * count:
                distinct = distinct or len(groups.group(self.positions.view(np.int64))[0])
                if len(rows) >= distinct:
                    break
            if found > 4 * wanted:
                break
            side, slope, count = side / 2, min(np.log2(found / count), len(unit)), found
        return shape(side)

    def _occupancy(self, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of rows and of windows in each occupied patch."""
        _, order, starts = groups.group(grid_coordinates(self.positions, shape))
        fresh = np.diff(self.windows[order], prepend=-1) != 0
        fresh[starts[:-1]] = True
        return np.diff(starts), np.add.reduceat(fresh, starts[:-1], dtype=np.int64)


def take_sample(context: InputContext, records: Records) -> Sample:
    """Read windows spread over the input, or all of a small one."""
    total, breaks = records.source.count, records.source.breaks()
    rows = int(np.clip(2**16 // records.size, 16, _WINDOW_ROWS))
    if total <= 32 * rows or (breaks is not None and len(breaks) < 4 and total <= 200 * rows):
        starts, rows = np.zeros(1, np.int64), total
    else:
        number = int(np.clip(total // 250_000, 32, 1024))
        places = np.arange(number) * ((total if breaks is None else len(breaks)) / number)
        starts = np.unique(
            places.astype(np.int64) if breaks is None else breaks[places.astype(int)]
        )
        rows = min(rows, max(64_000 // len(starts), 64))
    ranges = [(start, min(start + rows, total)) for start in starts.tolist()]
    tasks = [ranges[at : at + 32] for at in range(0, len(ranges), 32)]
    data = np.concatenate(context.map("Sampling", partial(_read_windows, records), tasks))
    windows = np.repeat(np.arange(len(ranges)), [stop - start for start, stop in ranges])
    kept = np.arange(0, len(windows), -(-len(windows) // _POSITIONS))
    batch = records.columns(data, kept)[0]
    positions = batch.positions.astype(np.float64)
    sound = np.isfinite(positions).all(axis=1)
    if not sound.all():
        raise records.refuse_non_finite(*ranges[windows[kept[np.argmin(sound)]]])
    paths = np.array(batch.object_ids) if records.schema.geometry in PATH_GEOMETRIES else None
    return Sample(total, data, positions + 0.0, windows[kept], rows == total, paths)


def _read_windows(records: Records, ranges: list[tuple[int, int]]) -> np.ndarray:
    ends = offsets_of([(stop - start) * records.size for start, stop in ranges])
    out = np.empty(ends[-1], np.uint8)
    for (start, stop), first, last in zip(ranges, ends[:-1], ends[1:], strict=True):
        records.read(start, stop, out[first:last])
    return out


def _power_above(values: np.ndarray) -> np.ndarray:
    return np.exp2(np.ceil(np.log2(values)))
