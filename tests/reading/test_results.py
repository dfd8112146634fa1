"""What results and open stores offer besides their arrays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import zvnumba as zn

PATHS = [np.arange(3.0 * length).reshape(-1, 3) + length for length in (2, 5, 3)]


def test_points_as_tables(tmp_path):
    attributes = {
        "color": np.arange(9, dtype="u1").reshape(3, 3),
        "gene": np.array(["b", None, "a"]),
        "x": np.float32([7, 8, 9]),
    }
    zn.write_points(tmp_path / "s", np.arange(6.0).reshape(3, 2), attributes=attributes)
    store = zn.open_store(tmp_path / "s")
    assert store.attributes == {"color": np.dtype(("u1", 3)), "gene": object, "x": np.float32}
    points = zn.read_points(store)
    assert len(points) == 3
    pd.testing.assert_frame_equal(
        points.to_pandas(), store.to_dask().compute(), check_categorical=False
    )
    assert points.to_arrow().to_pydict() == {
        "position_x": [0, 2, 4],
        "position_y": [1, 3, 5],
        "red": [0, 3, 6],
        "green": [1, 4, 7],
        "blue": [2, 5, 8],
        "gene": ["b", None, "a"],
        "x": [7, 8, 9],
    }
    nothing = zn.read_points(store, where="x > 9")
    assert (len(nothing), nothing.to_arrow().schema) == (0, points.to_arrow().schema)
    assert nothing.to_pandas().dtypes.equals(points.to_pandas().dtypes)


def test_paths_and_lines_by_index(tmp_path):
    zn.write_polylines(tmp_path / "paths", PATHS)
    paths = zn.read_polylines(tmp_path / "paths")
    assert len(paths) == 3
    assert [path.tolist() for path in paths] == [path.tolist() for path in PATHS]
    assert_array_equal(paths[-1], PATHS[2])
    with pytest.raises(IndexError, match="no path -4"):
        paths[-4]
    assert paths.to_pandas().object_id.tolist() == [0] * 2 + [1] * 5 + [2] * 3

    ends = np.arange(18.0).reshape(3, 2, 3)
    zn.write_lines(tmp_path / "lines", ends)
    lines = zn.read_lines(tmp_path / "lines")
    assert len(lines) == 3
    assert_array_equal(lines[1], ends[1])
    assert lines.to_arrow()["object_id"].to_pylist() == [0, 0, 1, 1, 2, 2]


def test_an_empty_level_is_never_chosen(tmp_path):
    positions = np.random.default_rng(0).uniform(0, 100, (500, 3))
    zn.write_points(tmp_path / "s", positions, chunk_shape=200, bin_shape=10, ratios=[2])
    zn.add_resolution_level(tmp_path / "s", level_index=2, bin_ratio=(4, 4, 4))
    assert zn.open_store(tmp_path / "s").choose_level(50) == 1


def test_a_vertex_that_paths_share_counts_for_each(tmp_path):
    paths = np.random.default_rng(0).normal(size=(300, 20, 3)).cumsum(axis=1)
    zn.write_polylines(tmp_path / "s", list(paths), chunk_shape=32, bin_shape=2, ratios=[1, 4])
    store = zn.open_store(tmp_path / "s")
    rows = len(zn.read_polylines(store, level=1).positions)
    assert rows > 2 * store.info()["levels"][1]["vertex_count"]
    assert (store.choose_level(rows), store.choose_level(rows - 1)) == (1, 2)
