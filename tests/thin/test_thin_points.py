"""The method `thin` and the aggregate `sample`, for points."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import zvnumba as zn
from tests.support.points import contents, read, terrain
from tests.support.thinning import drawn_rows, lots_of

GRID = {"chunk_shape": 16, "bin_shape": 2}


def numbered(count, seed=0, ndim=3):
    positions, attributes = terrain(count, seed, ndim)
    return positions, {**attributes, "row": np.arange(count)}


def assert_drawn(result, positions, attributes, seed=0):
    for level in result.levels[1:]:
        bins = np.floor(positions.astype("f8") / level.bin_shape)
        rows, counts = drawn_rows(bins, lots_of(positions, seed))
        coarse = read(result.store, level.index)
        order = np.argsort(coarse.attributes["row"])
        assert_array_equal(coarse.positions[order], positions[rows], strict=True)
        assert_array_equal(coarse.attributes["source_count"][order], counts)
        for name, values in attributes.items():
            assert_array_equal(coarse.attributes[name][order], values[rows], err_msg=name)


@settings(max_examples=10)
@given(
    seed=st.integers(0, 2**32),
    ndim=st.sampled_from([2, 3]),
    dtype=st.sampled_from(["f8", "f4", "i4"]),
    ratios=st.sampled_from([[1, 2, 8], [2, 3, 12], [16]]),
    growth=st.sampled_from([None, 1, 2]),
)
def test_a_level_holds_the_point_with_the_least_lot_of_each_bin(
    tmp_path_factory, seed, ndim, dtype, ratios, growth
):
    store = tmp_path_factory.mktemp("thin") / "s"
    positions, attributes = numbered(1200, seed, ndim)
    positions = positions.astype(dtype)  # As integers, many are copies.
    options = {"ratios": ratios, "chunk_growth": growth, "seed": seed, **GRID}
    result = zn.write_points(store, positions, attributes=attributes, method="thin", **options)
    assert_drawn(result, positions, attributes, seed)
    assert zn.validate(store).ok


def test_coarsen_and_any_budget_give_the_bytes_of_build(tmp_path):
    positions, attributes = numbered(3000)
    given = {"attributes": attributes, **GRID}
    thin = {"method": "thin", "seed": 5, "levels": 3}
    zn.write_points(tmp_path / "a", positions, workers=1, **given, **thin)
    zn.write_points(tmp_path / "b", positions, levels=0, **given)
    zn.build_pyramid(tmp_path / "b", workers=2, memory="600MiB", **thin)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    node = json.loads((tmp_path / "a/1/zarr.json").read_text())["attributes"]
    assert node["zarr_vectors_level"]["coarsening_method"] == "thin"
    assert node["zvnumba"]["seed"] == 5


def test_the_order_of_the_input_does_not_matter(tmp_path):
    positions, attributes = numbered(2000)
    backwards = {name: values[::-1] for name, values in attributes.items()}
    result = zn.write_points(
        tmp_path / "s", positions[::-1], attributes=backwards, method="thin", levels=2, **GRID
    )
    assert_drawn(result, positions, attributes)


def test_weighted_gene_shares_agree_with_level_0(tmp_path):
    rng = np.random.default_rng(0)
    # Whole pixels, so that spots coincide; one gene lies where spots are dense, and comes first.
    spots = pd.DataFrame(rng.integers(0, 150, (60_000, 2)).astype("f4"), columns=["x", "y"])
    spots["gene"] = rng.choice([f"g{i:02}" for i in range(51)], 60_000, p=[0.018] * 50 + [0.1])
    spots.loc[:9999, ["x", "y"]] //= 3
    spots.loc[:9999, "gene"] = "dense"
    shares = spots["gene"].value_counts(normalize=True)
    result = zn.build(spots, tmp_path / "s", method="thin", ratios=[1, 2, 4], **GRID)
    for level in result.levels[1:]:
        coarse = read(result.store, level.index).attributes
        weights = coarse["source_count"] / len(spots)
        for gene, share in shares.items():
            # No bin varies more than a fair coin, nor than the gene's share of it allows.
            error = np.sqrt(share * weights.max())
            error = min(error, np.sqrt((weights**2).sum()) / 2)
            assert abs(weights[coarse["gene"] == gene].sum() - share) < 3 * error, gene


def test_sample_under_merge_is_the_value_that_thin_draws(tmp_path):
    positions, attributes = numbered(1500)
    given = {"attributes": attributes, "ratios": [1, 4], **GRID}
    zn.write_points(tmp_path / "plain", positions, **given)
    zn.write_points(tmp_path / "s", positions, agg={"row": "sample", "kind": "sample"}, **given)
    plain, sampled = read(tmp_path / "plain", 2), read(tmp_path / "s", 2)
    rows = sampled.attributes["row"]
    assert_array_equal(np.sort(rows), drawn_rows(positions // 8, lots_of(positions, 0))[0])
    assert_array_equal(sampled.attributes["kind"], attributes["kind"][rows])
    assert_array_equal(sampled.positions, plain.positions)
    assert_array_equal(sampled.attributes["height"], plain.attributes["height"])


def test_agg_still_aggregates_under_thin(tmp_path):
    positions, attributes = numbered(1500)
    options = {"method": "thin", "agg": {"height": "sum"}, "ratios": [4], **GRID}
    zn.write_points(tmp_path / "s", positions, attributes=attributes, **options)
    coarse = read(tmp_path / "s", 1)
    assert_array_equal(coarse.positions, positions[coarse.attributes["row"]])
    assert_allclose(coarse.attributes["height"].sum(), np.nansum(attributes["height"], dtype="f8"))


def test_an_unknown_method_is_refused(tmp_path):
    with pytest.raises(zn.OptionError, match="--method takes merge, thin"):
        zn.write_points(tmp_path / "s", np.zeros((1, 3)), method="thick")
