"""Put a tile's vertices in the form and the order in which the page draws them.

Positions become integers from the tile's own corner, so that survey coordinates lose nothing on
a graphics card that knows only float32. Points are ordered from coarse to fine: any first part
of them covers the whole tile evenly, and a tile that is far away is sent and drawn only in part.
"""

from dataclasses import dataclass, replace
from math import frexp

import numpy as np

from zvkernels.tiles import DEPTH, leading_depths, morton_codes, point_gaps
from zvnumba.view.space import Space
from zvnumba.view.tile import Content, as_batch, as_scene, take

_BITS = 30
_GROUP = 8
"""A point is drawn as large as the gaps among this many points around it."""
_WIDEST_GAP = 1.25
"""In median gaps. A point on its own, such as one of a wire, must not become a ball."""
_FEWEST = 256
"""Fewer points than this are not worth a request of their own."""


@dataclass(frozen=True)
class Layout:
    """Vertex i of `content` is at `origin + cells[i] * step`, in display units."""

    content: Content
    origin: np.ndarray
    step: float
    cells: np.ndarray
    gaps: np.ndarray
    """For each point, the distance to its neighbours as uint8: `2 ** (gap / 8)` steps."""
    prefixes: list[tuple[float, int]]
    """From coarse to fine, a spacing and how many of the first vertices reach it."""

    def count_for(self, spacing: float) -> int:
        """Return how many vertices must be sent for points at most `spacing` apart."""
        enough = (count for reached, count in self.prefixes if reached <= spacing)
        return next(enough, len(self.cells))


def lay_out(content: Content, space: Space) -> Layout:
    display = space.display(content.scene.positions)
    count = display.shape[1]
    origin, step = np.zeros(3), 1.0
    if count:
        # The far end of a link may be no number.
        display = np.nan_to_num(display, copy=False, posinf=0, neginf=0)
        origin = display.min(axis=1)
        extent = float((display.max(axis=1) - origin).max())
        step = 2.0 ** (frexp(extent * (1 + 1e-6))[1] - _BITS)
    display -= origin[:, None]
    display /= step
    cells = np.ascontiguousarray(np.rint(display, out=display).T, np.int32)
    if content.scene.links is not None or not count:
        whole = [(content.spacing, count)]
        return Layout(content, origin, step, cells, np.zeros(count, np.uint8), whole)

    codes = morton_codes(cells, _BITS - DEPTH)
    by_code = np.argsort(codes)
    leading = leading_depths(codes[by_code])
    # Within one depth the order is random, so that a part of it is spread evenly too.
    shuffled = np.random.default_rng(0).permutation(count)
    by_depth = shuffled[np.argsort(leading[shuffled], kind="stable")]
    order = by_code[by_depth]
    gaps = _gaps(leading)[by_depth]

    prefixes = []
    for depth, reached in enumerate(np.cumsum(np.bincount(leading)).tolist()):
        spacing = step * 2.0 ** (_BITS - depth)
        if spacing <= content.spacing or reached == count:
            prefixes.append((content.spacing or spacing, count))
            break
        if reached >= _FEWEST:
            prefixes.append((spacing, reached))
    scene = as_scene(take(as_batch(content.scene), order))
    content = replace(content, scene=scene, origins=content.origins.take(order, axis=0))
    return Layout(content, origin, step, cells.take(order, axis=0), gaps, prefixes)


def _gaps(leading: np.ndarray) -> np.ndarray:
    gaps = point_gaps(leading, _GROUP)
    gaps = np.minimum(gaps, _WIDEST_GAP * np.median(gaps[:: len(gaps) // 1000 + 1]))
    return np.asarray(np.rint(8 * (np.log2(gaps) + _BITS)).clip(0, 255), np.uint8)
