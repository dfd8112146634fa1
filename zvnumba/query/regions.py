"""Balls and polygons: which vertices lie in one, and which chunks and bins it can reach."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from zvkernels import regions as kernels
from zvnumba.errors import OptionError
from zvnumba.format.ragged import offsets_of, plain, spans
from zvnumba.format.schema import Axis
from zvnumba.query.boxes import Box, for_kernels

Near = tuple[ArrayLike, float]
"""(point, radius)."""

_BANDS_PER_EDGE = 8
"""An edge is listed in about this many bands at most, on average."""


class Region(ABC):
    """A part of space, unbounded along all but its `axes`. `bounds` is a box around it."""

    axes: np.ndarray
    bounds: Box

    @abstractmethod
    def rows(self, positions: np.ndarray) -> np.ndarray:
        """Return the ascending rows inside."""

    @abstractmethod
    def meets(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Return which closed boxes, given by (N, D) corners, have a point inside."""


def _box_around(ndim: int, axes: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> Box:
    """Return a box that holds `[lo, hi]` along `axes`, even if those were rounded."""
    margin = 4 * np.spacing(np.maximum(abs(lo), abs(hi)))
    box = Box.everything(ndim)
    box.lo[axes], box.hi[axes] = lo - margin, hi + margin
    return box


def _space_axes(axes: Sequence[Axis]) -> list[int]:
    return [at for at, axis in enumerate(axes) if axis.type == "space"]


def _ground_axes(axes: Sequence[Axis]) -> list[int]:
    """Return the axes called x and y, or else the first two of space."""
    names = [axis.name.lower() for axis in axes]
    if "x" in names and "y" in names:
        return [names.index("x"), names.index("y")]
    return _space_axes(axes)[:2]


class Ball(Region):
    """The positions at most `radius` from a point."""

    def __init__(self, near: Near, axes: Sequence[Axis]) -> None:
        try:
            point, radius = near
            self._centre, self._radius = np.array(point, np.float64), float(radius)
        except (TypeError, ValueError):
            raise OptionError(f"near is a point and a radius, not {near!r}.") from None
        choices = (_ground_axes(axes), _space_axes(axes), list(range(len(axes))))
        by_shape: dict[tuple[int, ...], list[int]] = {(len(c),): c for c in choices if c}
        if self._centre.shape not in by_shape or not np.isfinite(self._centre).all():
            forms = (", ".join(axes[at].name for at in chosen) for chosen in by_shape.values())
            raise OptionError(
                f"The point of near has a finite number for each of {' or of '.join(forms)}. "
                f"Got {point!r}."
            )
        if not 0 <= self._radius < np.inf:
            raise OptionError(f"The radius of near is finite and not negative; got {radius!r}.")
        self.axes = np.array(by_shape[self._centre.shape], np.int64)
        lo, hi = self._centre - self._radius, self._centre + self._radius
        self.bounds = _box_around(len(axes), self.axes, lo, hi)

    def rows(self, positions: np.ndarray) -> np.ndarray:
        out = np.empty(len(positions), np.int64)
        given = for_kernels(positions)
        return out[: kernels.rows_in_ball(given, self.axes, self._centre, self._radius, out)]

    def meets(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        nearest = np.clip(self._centre, lo[:, self.axes], hi[:, self.axes])
        return ((nearest - self._centre) ** 2).sum(axis=1) <= self._radius * self._radius


class Polygon(Region):
    """The positions over any of `parts`, each of which is an outer ring and its holes.

    Like a box, a polygon has its left and lower borders but not the others, so polygons that share
    an edge share no vertex.
    """

    def __init__(self, parts: Sequence[Sequence[np.ndarray]], axes: Sequence[Axis]) -> None:
        self.axes = np.array(_ground_axes(axes), np.int64)
        if len(self.axes) != 2:
            raise OptionError("A polygon needs a store with two axes of space.")
        edges = np.concatenate(
            [_edges(ring, number) for number, rings in enumerate(parts) for ring in rings]
        )
        corners = edges[:, :4].reshape(-1, 2)
        lo, hi = corners.min(axis=0), corners.max(axis=0)
        self.bounds = _box_around(len(axes), self.axes, lo, hi)
        self.bands = _sort_into_bands(edges, float(lo[1]), float(hi[1]))

    def rows(self, positions: np.ndarray) -> np.ndarray:
        out = np.empty(len(positions), np.int64)
        return out[: kernels.rows_in_polygon(for_kernels(positions), self.axes, *self.bands, out)]

    def meets(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        lo, hi = (plain(corner[:, self.axes], np.float64) for corner in (lo, hi))
        return kernels.boxes_meeting_polygon(lo, hi, *self.bands)


def _edges(ring: np.ndarray, part: int) -> np.ndarray:
    """Return a ring's edges, each from its lower end, so that its direction does not matter."""
    following = np.roll(ring, -1, axis=0)
    rises = (ring[:, 1] <= following[:, 1])[:, None]
    lower, upper = np.where(rises, ring, following), np.where(rises, following, ring)
    return np.column_stack([lower, upper, np.full(len(ring), part)])


def _sort_into_bands(
    edges: np.ndarray, bottom: float, top: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return (edges, offsets, bottom, scale), so that a vertex is held against few edges."""
    bands, scale = 1, 0.0
    if top > bottom:
        crossings = (edges[:, 3] - edges[:, 1]).sum() / (top - bottom)
        bands = max(min(len(edges), int(_BANDS_PER_EDGE * len(edges) / crossings)), 1)
        scale = bands / (top - bottom)
    first, last = ((edges[:, [1, 3]] - bottom) * scale).clip(0, bands - 1).astype(np.int64).T
    counts = last - first + 1
    numbers = spans(first, counts)
    listed = np.repeat(np.arange(len(edges)), counts)[np.argsort(numbers, kind="stable")]
    return edges[listed], offsets_of(np.bincount(numbers, minlength=bands)), bottom, scale
