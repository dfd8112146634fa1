"""Pick rows by ball or polygon, and tell which boxes a polygon can reach.

A polygon is given as `edges`, float64 rows (x0, y0, x1, y1, part) with y0 <= y1, sorted into
horizontal bands: band b is the edges `offsets[b]:offsets[b + 1]`, by ascending part, and holds the
heights with `int((y - bottom) * scale) == b`. An edge is listed in every band that it crosses.
"""

import numpy as np

from zvkernels.jit import kernel


@kernel
def rows_in_ball(
    positions: np.ndarray, axes: np.ndarray, centre: np.ndarray, radius: float, out: np.ndarray
) -> int:
    """Put the ascending rows within `radius` of `centre` on `axes` into `out`; return how many."""
    count = 0
    for row in range(positions.shape[0]):
        square = 0.0
        for at in range(len(axes)):
            step = np.float64(positions[row, axes[at]]) - centre[at]
            square += step * step
        out[count] = row
        count += square <= radius * radius
    return count


@kernel
def _band(y: float, bottom: float, scale: float, bands: int) -> int:
    return int(min(max((y - bottom) * scale, 0.0), bands - 1.0))


@kernel
def _holds(edges: np.ndarray, start: int, stop: int, x: float, y: float) -> bool:
    """Say whether, in any one part, an odd number of the edges pass to the right of the point."""
    inside, part = False, -1.0
    for edge in range(start, stop):
        if edges[edge, 4] != part:
            if inside:
                break
            part = edges[edge, 4]
        x0, y0, x1, y1 = edges[edge, 0], edges[edge, 1], edges[edge, 2], edges[edge, 3]
        if y0 <= y < y1 and (x - x0) * (y1 - y0) < (y - y0) * (x1 - x0):
            inside = not inside
    return inside


@kernel
def rows_in_polygon(
    positions: np.ndarray,
    axes: np.ndarray,
    edges: np.ndarray,
    offsets: np.ndarray,
    bottom: float,
    scale: float,
    out: np.ndarray,
) -> int:
    """Put the ascending rows whose two `axes` lie in the polygon into `out`; return how many."""
    count = 0
    for row in range(positions.shape[0]):
        x, y = np.float64(positions[row, axes[0]]), np.float64(positions[row, axes[1]])
        if np.isfinite(y):
            band = _band(y, bottom, scale, len(offsets) - 1)
            out[count] = row
            count += _holds(edges, offsets[band], offsets[band + 1], x, y)
    return count


@kernel
def _crosses(edge: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> bool:
    """Say whether an edge has a point in the closed box."""
    x0, y0, x1, y1 = edge[0], edge[1], edge[2], edge[3]
    if max(x0, x1) < lo[0] or min(x0, x1) > hi[0] or y1 < lo[1] or y0 > hi[1]:
        return False
    left = right = False
    for x in (lo[0], hi[0]):
        for y in (lo[1], hi[1]):
            side = (x - x0) * (y1 - y0) - (y - y0) * (x1 - x0)
            left |= side <= 0
            right |= side >= 0
    return left and right


@kernel
def boxes_meeting_polygon(
    lo: np.ndarray,
    hi: np.ndarray,
    edges: np.ndarray,
    offsets: np.ndarray,
    bottom: float,
    scale: float,
) -> np.ndarray:
    """Return which of the closed boxes, with finite (N, 2) corners, meet the polygon."""
    bands = len(offsets) - 1
    meets = np.zeros(len(lo), np.bool_)
    for box in range(len(lo)):
        first = _band(lo[box, 1], bottom, scale, bands)
        last = _band(hi[box, 1], bottom, scale, bands)
        # A box that no edge crosses lies wholly inside or wholly outside, as its corner does.
        meets[box] = _holds(edges, offsets[first], offsets[first + 1], lo[box, 0], lo[box, 1])
        edge = offsets[first]
        while not meets[box] and edge < offsets[last + 1]:
            meets[box] = _crosses(edges[edge], lo[box], hi[box])
            edge += 1
    return meets
