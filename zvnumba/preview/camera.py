"""Choose a direction and a frame, and project positions into pixels."""

from dataclasses import dataclass, replace
from math import ceil, cos, radians, sin

import numpy as np

from zvnumba.errors import OptionError
from zvnumba.format.schema import Schema

AZIMUTH_ELEVATION = {"top": (0, 90), "front": (0, 0), "side": (90, 0), "oblique": (30, 35)}
VIEWS = ("auto", *AZIMUTH_ELEVATION)
_METRES_PER_DEGREE = 111_320.0
_MARGIN = 0.02
_FAR = 1e7  # Pixels; keeps infinite and missing positions off the picture.
_SAMPLE = 200_000
_STRAY_ONE_IN = 200  # At either end of an axis, so many vertices have one that may be a stray.
_FEWEST_WITH_STRAYS = 20
_FAVOUR_TOP = (1, 1, 0.6)  # z counts as thinner than it is, as most data is best seen from above.


@dataclass(frozen=True)
class Camera:
    """An orthographic view: a pixel is `(position - centre) @ matrix` from the image's middle."""

    view: str
    centre: np.ndarray
    matrix: np.ndarray
    width: int
    height: int
    pixels_per_unit: float
    unit: str
    kept: tuple[np.ndarray, np.ndarray]
    """Vertices outside these corners are strays, which the frame ignores."""

    def project(self, positions: np.ndarray) -> np.ndarray:
        """Return (column, row, nearness) as finite float32."""
        out = np.empty((len(positions), 3), np.float32)
        middle = (self.width / 2, self.height / 2, 0)
        for start in range(0, len(out), _SAMPLE):
            block = (positions[start : start + _SAMPLE] - self.centre) @ self.matrix + middle
            out[start : start + _SAMPLE] = np.nan_to_num(block, nan=_FAR).clip(-_FAR, _FAR)
        return out

    def keeps(self, positions: np.ndarray) -> np.ndarray:
        """Return a mask of the positions that are not strays."""
        return _between(positions, *self.kept)

    def enlarged(self, factor: int) -> "Camera":
        return replace(
            self,
            matrix=self.matrix * factor,
            width=self.width * factor,
            height=self.height * factor,
            pixels_per_unit=self.pixels_per_unit * factor,
        )


def sample(values: np.ndarray) -> np.ndarray:
    """Return enough evenly spaced rows for statistics."""
    return values[:: len(values) // _SAMPLE + 1]


def space_axes(schema: Schema) -> list[int]:
    """Return the two or three axes that are drawn, as x, y, z if they have those names."""
    found = [i for i, axis in enumerate(schema.axes) if axis.type == "space"]
    if len(found) < 2:
        found = list(range(schema.ndim))
    named = [i for i in found if schema.axes[i].name.lower() in ("x", "y", "z")]
    if len(named) < 2:
        return found[-3:]
    return sorted(named, key=lambda i: schema.axes[i].name.lower())


def aim(schema: Schema, positions: np.ndarray, view: str, size: int) -> Camera:
    """Frame `positions`, strays aside, in an image whose longer side has `size` pixels."""
    if view not in VIEWS:
        raise OptionError(f"--view is one of {', '.join(VIEWS)}, not {view!r}.")
    axes = space_axes(schema)
    mapping, unit = to_space(schema, axes, positions)
    kept = without_strays(positions, mapping.sum(axis=1))
    near = positions[_between(positions, *kept)]
    origin = near[0].astype(np.float64)
    space = (near - origin) @ mapping
    if len(axes) < 3 and view not in ("auto", "top"):
        raise OptionError(f"--view {view} needs three space axes, and this store has {len(axes)}.")
    if view == "auto":
        view = _best_view(schema, np.ptp(sample(space), axis=0)) if len(axes) == 3 else "top"
    rotation = _rotation(*AZIMUTH_ELEVATION[view])
    seen = space @ rotation
    low, high = seen.min(axis=0), seen.max(axis=0)
    longest = float((high - low)[:2].max()) or 1.0
    scale = size * (1 - 2 * _MARGIN) / longest
    width, height = np.clip((high - low)[:2] * scale + 2 * _MARGIN * size, size / 5, size).round()
    centre = origin + (low + high) / 2 @ rotation.T @ np.linalg.pinv(mapping)
    matrix = mapping @ rotation * scale
    return Camera(view, centre, matrix, int(width), int(height), scale, unit, kept)


def _between(positions: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.asarray(((positions >= low) & (positions <= high)).all(axis=1))


def to_space(schema: Schema, axes: list[int], positions: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the (D, 3) map to x, y, z of one unit, and that unit's name."""
    matrix = np.zeros((schema.ndim, 3))
    matrix[axes, range(len(axes))] = 1
    unit = schema.axes[axes[0]].unit or ""
    crs = schema.crs or {}
    horizontal = crs.get("components", [crs])[0]
    if unit.startswith("degree") or horizontal.get("type") == "GeographicCRS":
        latitude = float(np.nanmedian(sample(positions)[:, axes[1]]))
        if abs(latitude) < 90:
            matrix[axes[0], 0] = _METRES_PER_DEGREE * cos(radians(latitude))
            matrix[axes[1], 1] = _METRES_PER_DEGREE
            return matrix, "meter"
    return matrix, unit


def without_strays(positions: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a box that reaches past the bulk of the vertices by the bulk's own size.

    `weight` is the length of one unit of each axis, and 0 for an axis that is not drawn.
    """
    some = sample(positions).astype(np.float64)
    ordered = np.sort(some[np.isfinite(some).all(axis=1)], axis=0)
    tail = ceil(len(ordered) / _STRAY_ONE_IN) if len(ordered) >= _FEWEST_WITH_STRAYS else 0
    low, high = ordered[tail], ordered[-1 - tail]
    extent = ((high - low) * weight).max()
    reach = np.full(len(weight), np.finfo(np.float64).max / 4)
    if extent > 0:
        reach[weight > 0] = extent / weight[weight > 0]
    return low - reach, high + reach


def _best_view(schema: Schema, extent: np.ndarray) -> str:
    """Look along the thinnest axis, or from a corner at a scan that is as tall as it is wide."""
    if schema.geometry == "point_cloud" and extent.min() > 0.5 * extent.max():
        return "oblique"
    thinnest = int(np.argmin(extent * _FAVOUR_TOP))
    return ("side", "front", "top")[thinnest]


def _rotation(azimuth: float, elevation: float) -> np.ndarray:
    """Return the columns right, down and towards the viewer."""
    turn, rise = radians(azimuth), radians(elevation)
    right = np.array([cos(turn), sin(turn), 0])
    towards = np.array([sin(turn) * cos(rise), -cos(turn) * cos(rise), sin(rise)])
    return np.stack([right, np.cross(right, towards), towards], axis=1).round(12)
