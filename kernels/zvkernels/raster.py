"""Draw points, segments and triangles into an image with a depth buffer.

A vertex is a float32 row (column, row, nearness), all in pixels, and has a uint8 colour. `depth`
is (H, W) float32 that starts at -inf, and `image` is (H, W, 3) uint8. The nearest surface wins.
Pixel (r, c) has its centre at (c + 0.5, r + 0.5). Vertices may lie anywhere, but must be finite.
"""

import numpy as np

from zvkernels.jit import kernel


@kernel
def _span(low: float, high: float, size: int) -> tuple[int, int]:
    """Return the range of pixels whose centres lie in [low, high]."""
    first = min(max(np.ceil(low - 0.5), 0.0), size)
    stop = min(max(np.floor(high - 0.5) + 1.0, 0.0), size)
    return int(first), int(stop)


@kernel
def _disc(
    x: float,
    y: float,
    near: float,
    radius: float,
    color: tuple[float, float, float],
    depth: np.ndarray,
    image: np.ndarray,
) -> None:
    left, right = _span(x - radius, x + radius, depth.shape[1])
    top, bottom = _span(y - radius, y + radius, depth.shape[0])
    for row in range(top, bottom):
        for column in range(left, right):
            covered = (column + 0.5 - x) ** 2 + (row + 0.5 - y) ** 2 <= radius * radius
            if covered and near > depth[row, column]:
                depth[row, column] = near
                for channel in range(3):
                    image[row, column, channel] = int(color[channel] + 0.5)


@kernel
def draw_points(
    vertices: np.ndarray, colors: np.ndarray, radius: float, depth: np.ndarray, image: np.ndarray
) -> None:
    """Draw each vertex as a flat disc. Below a radius of 0.71 a disc may miss every pixel."""
    for index in range(len(vertices)):
        x, y = np.float64(vertices[index, 0]), np.float64(vertices[index, 1])
        color = (float(colors[index, 0]), float(colors[index, 1]), float(colors[index, 2]))
        _disc(x, y, np.float64(vertices[index, 2]), radius, color, depth, image)


@kernel
def draw_segments(
    vertices: np.ndarray,
    colors: np.ndarray,
    ends: np.ndarray,
    radius: float,
    depth: np.ndarray,
    image: np.ndarray,
) -> None:
    """Draw the (M, 2) pairs `ends` as discs a pixel apart, blending colour and depth."""
    for index in range(len(ends)):
        a, b = ends[index, 0], ends[index, 1]
        x, y = np.float64(vertices[a, 0]), np.float64(vertices[a, 1])
        dx, dy = vertices[b, 0] - x, vertices[b, 1] - y
        # Only the part within the image is walked, however far away the ends are.
        enter, leave = 0.0, 1.0
        for start, change, size in ((x, dx, depth.shape[1]), (y, dy, depth.shape[0])):
            if change != 0:
                one, other = (-radius - start) / change, (size + radius - start) / change
                enter, leave = max(enter, min(one, other)), min(leave, max(one, other))
        if enter > leave:
            continue
        length = max(abs(dx), abs(dy)) * (leave - enter)
        steps = int(min(length, depth.shape[0] + depth.shape[1] + 2 * radius)) + 1
        for step in range(steps + 1):
            t = enter + (leave - enter) * step / steps
            color = (
                colors[a, 0] * (1 - t) + colors[b, 0] * t,
                colors[a, 1] * (1 - t) + colors[b, 1] * t,
                colors[a, 2] * (1 - t) + colors[b, 2] * t,
            )
            near = vertices[a, 2] * (1 - t) + vertices[b, 2] * t
            _disc(x + t * dx, y + t * dy, near, radius, color, depth, image)


@kernel
def draw_triangles(
    vertices: np.ndarray,
    colors: np.ndarray,
    faces: np.ndarray,
    light: np.ndarray,
    depth: np.ndarray,
    image: np.ndarray,
) -> None:
    """Fill the (M, 3) `faces`, of either winding; `light` (M,) in [0, 1] dims their colours."""
    for index in range(len(faces)):
        a, b, c = faces[index, 0], faces[index, 1], faces[index, 2]
        ax, ay = np.float64(vertices[a, 0]), np.float64(vertices[a, 1])
        bx, by = np.float64(vertices[b, 0]), np.float64(vertices[b, 1])
        cx, cy = np.float64(vertices[c, 0]), np.float64(vertices[c, 1])
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        if area == 0:
            continue
        left, right = _span(min(ax, bx, cx), max(ax, bx, cx), depth.shape[1])
        top, bottom = _span(min(ay, by, cy), max(ay, by, cy), depth.shape[0])
        for row in range(top, bottom):
            for column in range(left, right):
                x, y = column + 0.5, row + 0.5
                u = ((bx - x) * (cy - y) - (by - y) * (cx - x)) / area
                v = ((cx - x) * (ay - y) - (cy - y) * (ax - x)) / area
                w = ((ax - x) * (by - y) - (ay - y) * (bx - x)) / area
                near = u * vertices[a, 2] + v * vertices[b, 2] + w * vertices[c, 2]
                if min(u, v, w) >= 0 and near > depth[row, column]:
                    depth[row, column] = near
                    for channel in range(3):
                        mixed = u * colors[a, channel] + v * colors[b, channel]
                        mixed += w * colors[c, channel]
                        image[row, column, channel] = int(mixed * light[index] + 0.5)


@kernel
def occlusion(depth: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return, per drawn pixel, the mean angle by which its neighbours rise above it, over 90°.

    `taps` is (T, 2) int64 of (row, column) steps. A slope s counts as s / (1 + s); lower, empty
    and outside neighbours count as 0.
    """
    height, width = depth.shape
    out = np.zeros((height, width), np.float32)
    for row in range(height):
        for tap in range(len(taps)):
            down, right = taps[tap, 0], taps[tap, 1]
            if not 0 <= row + down < height:
                continue
            reach = np.float32(np.hypot(down, right))
            for column in range(max(0, -right), min(width, width - right)):
                rise = depth[row + down, column + right] - depth[row, column]
                if 0 < rise < np.inf:
                    out[row, column] += rise / (reach + rise) / len(taps)
    return out
