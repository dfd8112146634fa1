"""Coarse levels that drop objects: which stay, and that they keep all that describes them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.geometry_model import check_pyramid, random_shape, read

GRID = {"chunk_shape": 16, "bin_shape": 1}


def survivors(store, kind, levels):
    return [np.unique(read(store, kind, level).ids) for level in range(1, levels + 1)]


@pytest.mark.parametrize("kind", ["point_cloud", "streamline", "skeleton", "mesh"])
def test_levels_are_nested_and_hold_only_their_objects(tmp_path, kind):
    shape, store = random_shape(kind, 1, ndim=2, objects=20, gaps=True), tmp_path / "s"
    shape.write(store, **GRID, ratios=[1, 2, 4], sparsity=[0.5, 0.5, 0.1], seed=3)
    kept = survivors(store, kind, 3)
    assert list(map(len, kept)) == [10, 10, 2]
    assert set(shape.ids) > set(kept[0]) == set(kept[1]) > set(kept[2])
    check_pyramid(store, shape, 1, [1, 2, 4], kept)
    assert zn.validate(store, level=5).ok


def test_the_seed_decides_and_a_single_share_applies_at_each_level(tmp_path):
    shape = random_shape("line", 0, ndim=2, objects=64)
    kept = []
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        shape.write(tmp_path / name, **GRID, ratios=[1, 2], sparsity=0.5, seed=seed)
        kept.append([ids.tolist() for ids in survivors(tmp_path / name, "line", 2)])
    assert list(map(len, kept[0])) == [32, 16]
    assert kept[0] == kept[1] != kept[2]


@pytest.mark.parametrize("kind", ["point_cloud", "polyline", "skeleton", "mesh"])
def test_length_keeps_the_longest(tmp_path, kind):
    shape = random_shape(kind, 2, ndim=2, objects=16, size=60)
    shape.write(
        tmp_path / "s", chunk_shape=8, ratios=[1], sparsity=0.25, sparsity_strategy="length"
    )
    lengths = np.bincount(shape.ids)
    if kind != "point_cloud":
        inner = np.flatnonzero(np.diff(shape.ids) == 0)
        links = np.column_stack([inner, inner + 1]) if kind == "polyline" else shape.links
        sides = shape.positions[links] - shape.positions[np.roll(links, 1, axis=1)]
        lengths = np.bincount(shape.ids[links[:, 0]], np.linalg.norm(sides, axis=2).sum(axis=1), 16)
    (kept,) = survivors(tmp_path / "s", kind, 1)
    assert sorted(lengths[kept]) == sorted(lengths)[-4:]


@pytest.mark.parametrize("linked", [False, True])
def test_spatial_coverage_keeps_the_lonely(tmp_path, linked):
    rng = np.random.default_rng(0)
    centres = np.concatenate([rng.uniform(0, 4, (97, 2)), [[60, 2], [2, 60], [60, 60]]])
    ends = centres[:, None] + rng.uniform(0, 1, (100, 2, 2))
    options = {**GRID, "ratios": [1], "sparsity": 0.04, "sparsity_strategy": "spatial_coverage"}
    if linked:
        edges, ids = np.arange(200).reshape(-1, 2), np.arange(200) // 2
        zn.write_graph(tmp_path / "s", ends.reshape(-1, 2), edges, object_ids=ids, **options)
    else:
        zn.write_lines(tmp_path / "s", ends, **options)
    (kept,) = survivors(tmp_path / "s", "graph" if linked else "line", 1)
    assert kept[0] < 97
    assert kept[1:].tolist() == [97, 98, 99]


@pytest.mark.parametrize("version", ["0.7", "0.9", "0.10"])
@pytest.mark.parametrize(("strategy", "kept"), [("attribute", [7, 9]), ("attribute:-w", [3, 20])])
def test_attributes_rank_objects_and_survive_with_the_groups(tmp_path, strategy, kept, version):
    paths = np.random.default_rng(0).uniform(0, 30, (5, 6, 2))
    zn.write_polylines(
        tmp_path / "s",
        [*paths, paths[0, :0]],
        object_ids=[3, 7, 8, 9, 20, 21],
        object_attributes={"w": [1, 9, np.nan, 5, 0, 99], "name": list("abcdef")},
        groups={"some": [3, 9], "rest": [8, 21]},
        **GRID,
        ratios=[4],
        sparsity=0.4,
        sparsity_strategy=strategy,
        format_version=version,
    )
    found = zn.read_polylines(tmp_path / "s", level=1)
    assert found.object_ids.tolist() == kept
    assert "".join(found.object_attributes["name"]) == ("bd" if 7 in kept else "ae")
    assert [group.tolist() for group in found.groups] == [[3, 9], [8, 21]]
    assert_array_equal(found.group_attributes["name"], ["some", "rest"])
    assert not len(zn.read_polylines(tmp_path / "s", level=1, object_ids=[8]).positions)
    assert zn.validate(tmp_path / "s", level=5).ok


def test_an_unknown_ranking_attribute_is_refused_before_writing(tmp_path):
    with pytest.raises(zn.OptionError, match="There are: w"):
        zn.write_lines(
            tmp_path / "s",
            np.zeros((2, 2, 3)),
            object_attributes={"w": [1, 2]},
            levels=1,
            sparsity=0.5,
            sparsity_strategy="attribute:v",
        )
    assert not list(tmp_path.iterdir())
