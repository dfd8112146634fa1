"""Coarse levels of point clouds equal a group-by of level 0."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from zarr_vectors.types.points import read_points
from zarr_vectors.validate import validate

import zvnumba as zn
from tests.support.points import assert_holds, assert_pyramid, terrain
from tests.support.scans import SAMPLES, sorted_rows

MODES = {"height": "mean", "color": "mean", "kind": "mode", "valid": "mode"}


def modes_of(store):
    """The rules that a store says it used, which the next test pins for LAS."""
    import zarr

    return dict(zarr.open_group(f"{store}/1", mode="r").attrs["zvnumba"]["agg"])


@pytest.mark.parametrize("sample", SAMPLES)
def test_real_scans(data, tmp_path, sample):
    result = zn.build(data / sample, tmp_path / "store", levels=3)
    counts = [level.vertex_count for level in result.levels]
    if counts[0] >= 1000:
        assert len(counts) == 4
        assert 1 / 64 <= counts[1] / counts[0] <= 1 / 4
    assert all(2 * coarser <= finer for finer, coarser in pairwise(counts))
    if len(counts) > 1:
        modes = modes_of(result.store)
        assert (modes["intensity"], modes["classification"]) == ("mean", "mode")
        assert_pyramid(result, modes)


@pytest.mark.parametrize("ndim", [2, 3, 4])
def test_any_number_of_axes(tmp_path, ndim):
    positions, attributes = terrain(30_000, ndim=ndim)
    result = zn.write_points(tmp_path / "store", positions, attributes=attributes, levels=3)
    assert len(result.levels) == 4
    assert_holds(result.store, positions, attributes)
    assert_pyramid(result, MODES)
    assert validate(result.store, level=5).ok


@pytest.mark.parametrize("mode", ["mean", "sum", "min", "max", "mode", "count"])
def test_every_aggregate(tmp_path, mode):
    positions, attributes = terrain(3000)
    rng = np.random.default_rng(1)
    attributes = {
        "height": attributes["height"].round(1) + 0,
        "color": attributes["color"] >> 13,
        "signed": rng.integers(-100, 100, 3000, np.int8),
        "wide": rng.integers(2**50, 2**50 + 9, 3000),
    }
    if mode == "mode":
        attributes["height"] = np.nan_to_num(attributes["height"])
    modes = dict.fromkeys(attributes, mode)
    options = {"chunk_shape": 16, "bin_shape": 2, "ratios": [1, 4, 16], "agg": modes}
    result = zn.write_points(tmp_path / "store", positions, attributes=attributes, **options)
    assert_pyramid(result, modes)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 99),
    dtype=st.sampled_from(["f4", "f8", "i4"]),
    bins=st.sampled_from([1, 3, 4]),
    factors=st.lists(st.tuples(*[st.integers(1, 3)] * 3), min_size=1, max_size=3),
    nested=st.booleans(),
    growth=st.sampled_from([None, 1, 2]),
)
def test_any_ratios_and_growth(tmp_path_factory, seed, dtype, bins, factors, nested, growth):
    positions, attributes = terrain(1200, seed)
    positions = (positions * 4).astype(dtype)
    ratios = (np.cumprod if nested else np.cumsum)(factors, axis=0).tolist()
    result = zn.write_points(
        tmp_path_factory.mktemp("ratios") / "store",
        positions,
        attributes=attributes,
        chunk_shape=16 * bins,
        bin_shape=16,
        ratios=ratios,
        chunk_growth=growth,
    )
    assert [level.bin_shape for level in result.levels[1:]] == [
        tuple(16.0 * r for r in ratio) for ratio in ratios
    ]
    assert_holds(result.store, positions, attributes)
    assert_pyramid(result, MODES)
    assert zn.validate(result.store, level=5).ok


def test_centroids_of_border_points_stay_in_their_bins(tmp_path):
    edges = np.arange(1, 200, dtype=np.float32) * np.float32(0.7)
    sides = np.concatenate([edges, np.nextafter(edges, np.float32(0))])
    positions = np.repeat(np.column_stack([sides, sides[::-1]]), 3, axis=0)
    options = {"chunk_shape": 7, "bin_shape": 0.7, "ratios": [1, 2]}
    result = zn.write_points(tmp_path / "store", positions, **options)
    assert zn.validate(result.store, level=5).ok
    for level in (1, 2):
        counts = zn.read_points(result.store, level=level).attributes["source_count"]
        assert counts.sum() == len(positions)


def test_the_reference_queries_coarse_levels_when_chunks_do_not_grow(tmp_path):
    positions, _ = terrain(20_000)
    options = {"chunk_shape": 32, "bin_shape": 4, "levels": 2, "chunk_growth": 1}
    store = zn.write_points(tmp_path / "store", positions, **options).store
    low, high = np.array([-41.3, -20.1, -9]), np.array([33.7, 50.9, 9])
    for level in (1, 2):
        whole = zn.read_points(store, level=level).positions
        inside = whole[((whole >= low) & (whole <= high)).all(axis=1)]
        found = read_points(store, level=level, bbox=(low, high))["positions"]
        assert len(inside) > 50
        assert_array_equal(sorted_rows(found), sorted_rows(inside))


def test_a_pyramid_of_no_stated_height_ends_at_20_000_vertices(tmp_path):
    result = zn.build(terrain(700_000)[0], tmp_path / "store")
    counts = [level.vertex_count for level in result.levels]
    assert counts[-1] <= 20_000 < counts[-2]
