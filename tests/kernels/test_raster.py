import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from zvkernels import raster

HEIGHT, WIDTH = 23, 31
ROW, COLUMN = np.mgrid[:HEIGHT, :WIDTH] + 0.5
seeds = st.integers(0, 2**32)


def canvas():
    return np.full((HEIGHT, WIDTH), -np.inf, np.float32), np.zeros((HEIGHT, WIDTH, 3), np.uint8)


def scatter(seed, count):
    rng = np.random.default_rng(seed)
    vertices = rng.uniform(-10, 40, (count, 3)).astype(np.float32)
    return vertices, rng.integers(1, 256, (count, 3), dtype=np.uint8)


@given(seed=seeds, count=st.integers(1, 60), radius=st.floats(0.5, 6))
def test_the_nearest_disc_colours_each_pixel(seed, count, radius):
    vertices, colors = scatter(seed, count)
    depth, image = canvas()
    raster.draw_points(vertices, colors, radius, depth, image)
    x, y, near = vertices.astype(float).T[:, :, None, None]
    layers = np.where((COLUMN - x) ** 2 + (ROW - y) ** 2 <= radius**2, near, -np.inf)
    assert_array_equal(depth, layers.max(axis=0))
    assert_array_equal(image, colors[layers.argmax(axis=0)] * np.isfinite(depth)[:, :, None])


@given(seed=seeds, stretch=st.sampled_from([1, 1e5]))
def test_a_segment_covers_the_pixels_near_it(seed, stretch):
    vertices, colors = scatter(seed, 2)
    vertices[1] *= stretch
    depth, image = canvas()
    raster.draw_segments(vertices, colors, np.array([[0, 1]]), 2.0, depth, image)
    a, b = vertices.astype(float)
    step = b - a
    t = (((COLUMN - a[0]) * step[0] + (ROW - a[1]) * step[1]) / (step[:2] @ step[:2])).clip(0, 1)
    distance = np.hypot(a[0] + t * step[0] - COLUMN, a[1] + t * step[1] - ROW)
    drawn = np.isfinite(depth)
    assert drawn[distance < 1.8].all()
    assert not drawn[distance > 2.001].any()
    assert ((image[drawn] >= colors.min(axis=0)) & (image[drawn] <= colors.max(axis=0))).all()


@given(seed=seeds)
def test_a_triangle_interpolates_its_corners(seed):
    vertices, colors = scatter(seed, 3)
    depth, image = canvas()
    faces = np.array([[0, 1, 2], [1, 1, 2]])
    raster.draw_triangles(vertices, colors, faces, np.array([0.5, 1]), depth, image)
    corners = np.vstack([vertices[:, :2].T, np.ones(3)])
    weights = np.stack([COLUMN, ROW, np.ones_like(ROW)], axis=-1) @ np.linalg.inv(corners).T
    inside = (weights >= 0).all(axis=-1)
    assert_array_equal(np.isfinite(depth), inside)
    assert_allclose(depth[inside], weights[inside] @ vertices[:, 2], atol=1e-3)
    assert_allclose(image[inside], weights[inside] @ colors * 0.5, atol=0.51)


@given(seed=seeds)
def test_occlusion_matches_shifted_copies(seed):
    rng = np.random.default_rng(seed)
    depth = rng.normal(0, 3, (HEIGHT, WIDTH)).astype(np.float32)
    depth[rng.random(depth.shape) < 0.2] = np.nan
    taps = np.array([(0, 1), (-2, 3), (5, -4), (-35, 0), (0, 35)])
    padded = np.pad(depth, 35, constant_values=np.nan)
    expected = np.zeros(depth.shape)
    for down, right in taps:
        rise = padded[35 + down :, 35 + right :][:HEIGHT, :WIDTH] - depth
        slope = np.nan_to_num(rise).clip(0) / np.hypot(down, right)
        expected += slope / (1 + slope) / len(taps)
    actual = raster.occlusion(np.where(np.isnan(depth), np.float32(-np.inf), depth), taps)
    assert_allclose(actual, expected, atol=1e-5)
