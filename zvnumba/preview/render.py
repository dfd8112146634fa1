"""Draw one scene through a camera, shaded so that shape shows whatever the colours."""

from dataclasses import replace
from itertools import product

import numpy as np
from PIL import Image, ImageDraw

from zvkernels import raster
from zvnumba.preview.camera import Camera, sample
from zvnumba.preview.palette import BACKGROUND
from zvnumba.preview.scene import Scene, as_triangles, spread

_UNREAD = (58, 63, 74)
_SUPERSAMPLING = 2
_MOST_PIXELS = 60_000_000
_FILLED = 1 / 300
"""Points whose radius is a larger share of the picture are meant to be seen one by one."""
_LIGHT = np.array([-0.35, -0.45, 0.82])
_COMPASS = np.array([(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)])


def limit_links(scene: Scene, camera: Camera) -> Scene:
    """Leave links out if they are so long and many that they would cover each other many times."""
    if scene.links is None or not len(scene.links):
        return scene
    some = sample(scene.links)
    corners = camera.project(scene.positions[some.ravel()])[:, :2].reshape(*some.shape, 2)
    extents = np.ptp(corners.clip(0, (camera.width, camera.height)), axis=1).astype(np.float64)
    pixels = 4 * extents.max(axis=1) if some.shape[1] == 2 else extents.prod(axis=1) / 8
    most = int(max(_MOST_PIXELS, 30 * camera.width * camera.height) / max(pixels.mean(), 1))
    if most >= len(scene.links):
        return scene
    note = f"{most:,} of {len(scene.links):,} links drawn"
    return replace(scene, links=spread(scene.links, most), notes=(*scene.notes, note))


def render(scene: Scene, colors: np.ndarray, camera: Camera) -> Image.Image:
    """Return the picture of `scene`, whose vertices have `colors`."""
    fine = camera.enlarged(_SUPERSAMPLING)
    vertices = fine.project(scene.positions)
    colors = np.ascontiguousarray(colors)
    image = _backdrop(scene, fine)
    depth = np.full(image.shape[:2], -np.inf, np.float32)
    links = scene.links
    if links is None or not len(links):
        radius = _point_radius(vertices, fine)
        if radius < _FILLED * max(fine.width, fine.height):
            # Wider discs, set back, close the pinholes between points and hide none of them.
            behind = vertices - np.array([0, 0, 5 * radius], np.float32)
            raster.draw_points(behind, colors, 1.8 * radius, depth, image)
        raster.draw_points(vertices, colors, radius, depth, image)
        _shade(image, depth, reach=max(2, round(radius)), strength=0.9)
    elif links.shape[1] == 2:
        radius = _line_radius(vertices, links, fine)
        raster.draw_points(vertices, colors, radius, depth, image)
        raster.draw_segments(vertices, colors, np.ascontiguousarray(links), radius, depth, image)
        _shade(image, depth, reach=3, strength=0.7)
    else:
        faces = as_triangles(links)
        raster.draw_triangles(vertices, colors, faces, _lighting(vertices, faces), depth, image)
        _shade(image, depth, reach=2, strength=0.6)
    return Image.fromarray(image).reduce(_SUPERSAMPLING)


def _backdrop(scene: Scene, camera: Camera) -> np.ndarray:
    """Return the empty picture, with the chunks that were not read in grey."""
    picture = Image.new("RGB", (camera.width, camera.height), BACKGROUND)
    pen = ImageDraw.Draw(picture)
    if scene.unread is not None:
        low, high = scene.unread
        picks = product((False, True), repeat=low.shape[1])
        corners = np.stack([camera.project(np.where(pick, high, low))[:, :2] for pick in picks], 1)
        boxes = np.hstack([corners.min(axis=1), corners.max(axis=1)]).round()
        for box in np.unique(boxes.clip(-1, max(picture.size)), axis=0).tolist():
            pen.rectangle(box, fill=_UNREAD, outline=BACKGROUND)
    return np.array(picture)


def _point_radius(vertices: np.ndarray, camera: Camera) -> float:
    """Return the radius at which the points just close into a surface."""
    some = sample(vertices)[:, :2]
    share = len(some) / max(len(vertices), 1)
    some = some[((some >= 0) & (some < (camera.width, camera.height))).all(axis=1)]
    longest = max(camera.width, camera.height)
    if len(some) < 500:
        return longest / 250
    # Cells that hold several points each measure the area which the points cover.
    cell = 4
    while True:
        occupied = len(np.unique((some // cell).astype(np.int64) @ (1, longest)))
        if len(some) >= 8 * occupied or cell > longest / 16:
            spacing = cell * np.sqrt(occupied * share / len(some))
            return float(np.clip(0.95 * spacing, 1.2, longest / 110))
        cell = cell * 3 // 2


def _line_radius(vertices: np.ndarray, links: np.ndarray, camera: Camera) -> float:
    """Return a radius that is bold for a few lines and fine for many."""
    some = sample(links)
    steps = np.linalg.norm(vertices[some[:, 0], :2] - vertices[some[:, 1], :2], axis=1)
    longest = max(camera.width, camera.height)
    length = float(steps.clip(max=longest).mean()) * len(links) + 1
    bold = max(longest / 900, 1.2)
    return float(np.clip(0.05 * camera.width * camera.height / length, 1.0, bold))


def _lighting(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Return each face's brightness under a lamp at the upper left; both sides are lit."""
    first = vertices[faces[:, 0]]
    normals = np.cross(vertices[faces[:, 1]] - first, vertices[faces[:, 2]] - first)
    normals = normals.astype(np.float64)
    facing = normals @ _LIGHT * np.sign(normals[:, 2]) / (np.linalg.norm(normals, axis=1) + 1e-30)
    return 0.3 + 0.7 * facing.clip(0, 1)


def _shade(image: np.ndarray, depth: np.ndarray, reach: int, strength: float) -> None:
    """Darken pixels beside nearer ones, more so those that lie in their shadow."""
    sunward = np.array([(-1, -1), (-2, -2), (-2, -1), (-1, -2), (-4, -4), (-7, -7)])
    taps = np.vstack([_COMPASS, _COMPASS * 3, sunward]) * reach
    light = np.exp(raster.occlusion(depth, taps) * np.float32(-1.25 * strength))
    np.multiply(image, light[:, :, None], out=image, casting="unsafe")
