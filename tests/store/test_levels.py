"""Listing, declaring and removing levels."""

import numpy as np
import pytest

import zvnumba as zn
from tests.support.store_cases import make, write_ours
from tests.support.store_contents import contents, files, open_reader
from zvnumba.format.metadata import GENERATIONS


@pytest.fixture
def points(tmp_path):
    write_ours(tmp_path / "points", make("point_cloud", objects=False), ratios=[2])
    return tmp_path / "points"


def assert_valid(path):
    report = zn.validate(path, level=5)
    assert report.ok, str(report)


@pytest.mark.parametrize("generation", GENERATIONS)
def test_declare_remove_and_fill_a_level(tmp_path, generation):
    path = tmp_path / "tracts"
    write_ours(path, make("streamline", count=90), ratios=[2], format_version=generation)
    before, root = files(path), zn.open_store(path, mode="r+")
    assert zn.list_resolution_levels(root) == [0, 1]
    assert repr(zn.list_available_ratios(root)) == "[(1, 1, 1), (2, 2, 2)]"
    level = zn.add_resolution_level(root, level_index=2, bin_ratio=(4, 4, 4))
    assert (level.bin_shape, level.vertex_count) == ((20, 20, 20), 0)
    assert zn.list_available_ratios(root)[2:] == [(4, 4, 4)]
    assert len(zn.read_polylines(root, level=2).positions) == 0
    assert_valid(path)
    zn.remove_resolution_level(root, level_index=2)
    assert files(path) == before
    zn.add_resolution_level(root, level_index=2, bin_ratio=(4, 4, 4))
    zn.coarsen_level(
        path, source_level=0, target_level=2, bin_ratio=(4, 4, 4), object_sparsity=0.25
    )
    assert open_reader(path).level(2).meta.object_count == 1
    assert_valid(path)


@pytest.mark.parametrize("ratio", [3, (2, 3, 5), (64, 64, 64)])
def test_any_whole_ratio(points, ratio):
    zn.add_resolution_level(points, 2, ratio)
    assert_valid(points)
    zn.coarsen_level(points, 0, 2)
    assert zn.list_available_ratios(points)[2] == (ratio if ratio != 3 else (3, 3, 3))
    assert zn.read_points(points, level=2).attributes["source_count"].sum() == 60


def test_refusals_change_nothing(points):
    before = files(points)
    for call, message in [
        (lambda: zn.add_resolution_level(points, 2, (4, 4)), "2 numbers for 3 axes"),
        (lambda: zn.add_resolution_level(points, 2, (4, 1, 4)), "cannot decrease"),
        (lambda: zn.add_resolution_level(points, 2, (4, 2.5, 4)), "whole numbers"),
        (lambda: zn.add_resolution_level(points, 1, 2), "already"),
        (lambda: zn.add_resolution_level(points, 2, 4, object_sparsity=0.5), "whole objects"),
        (lambda: zn.add_resolution_level(zn.open_store(points), 2, 4), "r\\+"),
        (lambda: zn.remove_resolution_level(points, 0), "cannot be removed"),
        (lambda: zn.remove_resolution_level(points, 5), "no level 5"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert files(points) == before


@pytest.mark.parametrize("generation", ["0.7", "0.10"])
def test_removal_takes_the_links_to_the_level_and_no_others(tmp_path, generation):
    options = {"ratios": [1, 2, 4], "cross_level": "explicit", "format_version": generation}
    write_ours(tmp_path / "out", make("graph"), **options)
    before = contents(tmp_path / "out")
    zn.remove_resolution_level(tmp_path / "out", 2)
    after, store = contents(tmp_path / "out"), open_reader(tmp_path / "out")
    assert [store.level(index).link_deltas for index in (0, 1, 3)] == [(0, 1), (-1, 0), (0,)]
    assert (after[0], after[3]["cells"]) == (before[0], before[3]["cells"])
    assert store.level(3).meta.parent_level == 1
    assert_valid(tmp_path / "out")
    zn.remove_resolution_level(tmp_path / "out", 1)
    assert "multiscale_links" not in open_reader(tmp_path / "out").root.capabilities
    assert_valid(tmp_path / "out")


@pytest.mark.parametrize("generation", ["0.7", "0.9"])
def test_coarsening_again_without_links_between_levels(tmp_path, generation):
    options = {"ratios": [1, 2], "cross_level": "explicit", "format_version": generation}
    for name in ("one", "all"):
        write_ours(tmp_path / name, make("point_cloud", objects=False), **options)
    zn.coarsen_level(tmp_path / "one", 0, 2, bin_ratio=np.int64(4))
    zn.build_pyramid(tmp_path / "all", ratios=[2])
    for name in ("one", "all"):
        assert_valid(tmp_path / name)


def test_single_levels_keep_their_declared_sparsity_and_nest(tmp_path):
    path = tmp_path / "lines"
    write_ours(path, make("line", count=80))
    zn.add_resolution_level(path, 1, 1, object_sparsity=0.5)
    zn.coarsen_level(path, 0, 1, sparsity_strategy="length")
    zn.coarsen_level(path, 1, 2)
    zn.coarsen_level(path, 2, 3, object_sparsity=0.25, seed=7)
    first, second, third = (set(zn.read_lines(path, level=n).objects) for n in (1, 2, 3))
    assert (len(first), len(third)) == (20, 10)
    assert first == second > third
    with pytest.raises(ValueError, match=r"cannot rise.*level 3 has 0\.25"):
        zn.coarsen_level(path, 3, 4, object_sparsity=0.5)
    with pytest.raises(ValueError, match=r"cannot rise.*level 3 has 0\.25"):
        zn.coarsen_level(path, 0, 2, object_sparsity=0.1)
    zn.coarsen_level(path, 0, 2, object_sparsity=0.3, seed=1)
    assert first > set(zn.read_lines(path, level=2).objects) > third
    assert_valid(path)


def test_a_bare_shard_option_before_the_store(points, cli):
    cli("coarsen", "--shard", points, "--ratios", "2")
    assert open_reader(points).level(1).encoding.shard == (4, 4, 4)


@pytest.mark.filterwarnings("ignore")
def test_a_level_above_a_sparse_pyramid_of_the_reference(tmp_path):
    from zarr_vectors.multiresolution.coarsen import build_pyramid

    path = str(tmp_path / "paths")
    paths = np.random.default_rng(0).uniform(0, 40, (30, 4, 3)).astype("f4")
    zn.write_polylines(path, list(paths), chunk_shape=40, bin_shape=5)
    build_pyramid(path, factors=[(2.0, 2.0), (2.0, 2.0)])
    zn.coarsen_level(path, 2, 3)
    finer, coarser = (zn.read_polylines(path, level=n).objects.tolist() for n in (2, 3))
    assert finer == coarser
    assert 0 < len(coarser) < 15
