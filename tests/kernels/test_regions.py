import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from zvkernels.regions import rows_in_ball
from zvnumba.format.schema import default_axes
from zvnumba.query.regions import Polygon


@given(seed=st.integers(0, 2**32), count=st.integers(0, 200))
def test_rows_in_ball_match_a_mask(seed, count):
    rng = np.random.default_rng(seed)
    positions = rng.integers(-6, 7, (count, 3)).astype("f4")
    out = np.empty(count, np.int64)
    found = rows_in_ball(positions, np.array([2, 0]), np.array([1.0, -1.0]), 5.0, out)
    expected = np.hypot(positions[:, 2] - 1, positions[:, 0] + 1) <= 5
    assert_array_equal(out[:found], np.flatnonzero(expected))


@given(seed=st.integers(0, 2**32), corners=st.integers(5, 300))
def test_points_and_boxes_against_shapely(seed, corners):
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    outline, hole = circle * rng.uniform(4, 9, (corners, 1)), circle * 2
    shape, polygon = shapely.Polygon(outline, [hole]), Polygon([[outline, hole]], default_axes(2))
    lo = rng.uniform(-11, 11, (300, 2))
    hi = lo + rng.choice([0.1, 2, 30], (300, 2))
    assert_array_equal(polygon.rows(lo), np.flatnonzero(shapely.contains_xy(shape, *lo.T)))
    assert_array_equal(polygon.meets(lo, hi), shape.intersects(shapely.box(*lo.T, *hi.T)))


def test_nan_and_infinity_are_in_no_polygon():
    triangle = Polygon([[np.array([[0.0, 0], [9, 0], [0, 9]])]], default_axes(2))
    positions = np.array([[np.nan, 1], [1, np.nan], [-np.inf, 1], [1, np.inf], [1, 1]])
    assert triangle.rows(positions).tolist() == [4]
