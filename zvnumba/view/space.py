"""How a store's axes become the x, y and z of the screen, and the steps of a slider."""

from dataclasses import dataclass
from math import floor

import numpy as np

from zvnumba.format.schema import Schema
from zvnumba.preview.camera import space_axes, to_space
from zvnumba.query.boxes import Box

_MOST_FRAMES = 10_000
_ROWS_PER_FRAME = 8  # Values that repeat less often than this are not frames but a continuum.
_WINDOWS = 20


@dataclass(frozen=True)
class Space:
    """*Display* coordinates are the store's `axes`, each times its `scale`, all in `unit`.

    The scale is 1, except that degrees become metres. It is 0 for an axis that is not drawn.
    """

    axes: list[int]
    scale: np.ndarray
    unit: str

    @classmethod
    def of(cls, schema: Schema, bounds: np.ndarray) -> "Space":
        axes = space_axes(schema)
        matrix, unit = to_space(schema, axes, bounds)
        return cls(axes, matrix.sum(axis=1), unit)

    @property
    def other_axes(self) -> list[int]:
        return [axis for axis in range(len(self.scale)) if axis not in self.axes]

    def display(self, positions: np.ndarray) -> np.ndarray:
        """Return float64 (3, n): a row each for x, y and z, which is 0 for a flat store."""
        out = np.zeros((3, len(positions)))
        for row, axis in enumerate(self.axes):
            np.multiply(positions[:, axis], self.scale[axis], out=out[row], dtype=np.float64)
        return out

    def longest(self, shape: np.ndarray | tuple[float, ...]) -> float:
        """Return the longest side of a box of `shape`, in display units."""
        return float((self.scale * shape).max())


@dataclass(frozen=True)
class Slider:
    """Step k shows the vertices from `start + k * width` on, for one `width`, along `axis`.

    With `frames` the values are discrete, and each lies in the middle of its step.
    """

    axis: int
    start: float
    width: float
    steps: int
    frames: bool

    @classmethod
    def along(cls, axis: int, low: float, high: float, sample: np.ndarray) -> "Slider":
        """Choose steps for an axis that runs from `low` to `high`, by a `sample` of its values."""
        if not high > low:
            return cls(axis, low - 0.5, 1.0, 1, True)
        values = np.unique(np.append(sample[np.isfinite(sample)], (low, high)))
        gap = float(np.diff(values).min())
        repeats = len(sample) >= _ROWS_PER_FRAME * len(values)
        if not repeats and (values == values.round()).all():
            gap, repeats = 1.0, True
        if repeats and (high - low) / gap < _MOST_FRAMES:
            last = floor((high - low) / gap + 0.5)
            width = (high - low) / last
            return cls(axis, low - width / 2, width, last + 1, True)
        return cls(axis, low, (high - low) / _WINDOWS, _WINDOWS, False)

    def narrow(self, box: Box, step: int) -> Box:
        """Return the part of `box` that a step shows. The last step includes its upper end."""
        lo, hi = box.lo.copy(), box.hi.copy()
        lo[self.axis] = self.start + step * self.width
        hi[self.axis] = self.start + (step + 1) * self.width
        if step == self.steps - 1:
            hi[self.axis] = np.nextafter(hi[self.axis] + self.width * 1e-9, np.inf)
        return Box(lo, hi)
