"""Random geometry on random grids: level 0 is exact, and coarse levels equal the plain model."""

import os

import numpy as np
import pytest

import zvnumba as zn
from tests.support.geometry_model import KINDS, check_pyramid, random_shape, read

RATIOS = [[1, 2], [2, 4], [2, 3], [3], [1, 16]]


@pytest.mark.parametrize("case", range(int(os.environ.get("ZVNUMBA_TEST_CASES", 3))))
@pytest.mark.parametrize("kind", KINDS)
def test_levels_equal_the_model(tmp_path, kind, case):
    seed, store = case * len(KINDS) + KINDS.index(kind), tmp_path / "s"
    rng = np.random.default_rng(seed)
    ndim, bin_side = rng.choice([2, 3]), rng.choice([0.5, 1, 2])
    chunk_side, ratios = rng.choice([4, 6, 8, 64]), RATIOS[rng.integers(len(RATIOS))]
    version, growth = ["0.7", "0.9", "0.10"][case % 3], [None, 1, 2][seed // 3 % 3]
    gaps, weights, quads, sharded = rng.random(4) < 0.4
    shape = random_shape(kind, seed, ndim=ndim, width=3 + quads, gaps=gaps, weights=weights)
    shape.write(
        store,
        chunk_shape=chunk_side,
        bin_shape=bin_side,
        ratios=ratios,
        chunk_growth=growth,
        format_version=version,
        shard=2 if sharded and version != "0.7" else None,
    )
    check_pyramid(store, shape, bin_side, ratios)
    report = zn.validate(store, level=5)
    assert report.ok, report


def components(shape):
    labels = np.arange(len(shape.positions))
    for a, b in shape.links.tolist():
        labels[labels == labels[a]] = labels[b]
    return len(set(labels.tolist()))


@pytest.mark.parametrize("seed", range(3))
def test_a_skeleton_stays_a_forest_with_as_many_roots(tmp_path, seed):
    shape = random_shape("skeleton", seed, objects=3, size=150)
    shape.write(tmp_path / "s", chunk_shape=8, bin_shape=1, ratios=[1, 4, 32])
    roots = np.bincount(shape.ids[shape.parents < 0])
    for level in (1, 2, 3):
        found = read(tmp_path / "s", "skeleton", level)
        assert len(found.positions) < len(shape.positions)
        assert np.bincount(found.ids[found.parents < 0]).tolist() == roots.tolist()
        # As many pieces as roots leaves no edge to close a cycle with.
        assert components(found) == roots.sum() == len(found.positions) - len(found.links)


@pytest.mark.parametrize("seed", range(3))
def test_a_connected_graph_stays_connected(tmp_path, seed):
    shape = random_shape("graph", seed, objects=2, size=200)
    assert components(shape) == 1
    shape.write(tmp_path / "s", chunk_shape=16, bin_shape=1, ratios=[1, 4, 32])
    assert [components(read(tmp_path / "s", "graph", level)) for level in (1, 2, 3)] == [1, 1, 1]
