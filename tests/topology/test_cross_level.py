"""Cross-level links join each vertex to the metanode that the plain model puts it in."""

import numpy as np
import pytest

import zvnumba as zn
from tests.support.geometry_model import Shape, coarsen, random_shape, read
from zvnumba.store.backends.locate import open_backend
from zvnumba.store.read.reader import StoreReader


def stored_pairs(store, level, delta):
    """Return the positions at both ends of each link, sorted."""
    reader = StoreReader(open_backend(store))
    ends, pairs = (reader.level(level), reader.level(level + delta)), []
    cells = [{chunk: end.positions(chunk).tolist() for chunk in end.chunks} for end in ends]
    for chunk in ends[0].chunks:
        found = ends[0].links(chunk, delta)
        for chunks, rows in zip(found.chunks[found.slots].tolist(), found.rows, strict=True):
            pairs.append([cells[end][tuple(chunks[end])][rows[end]] for end in (0, 1)])
    return sorted(pairs)


def model_level(shape, side, kept):
    """Return each vertex's metanode, and the metanodes' positions."""
    where = coarsen(shape, side, kept)[1]
    means = [shape.positions[where == n].mean(0, dtype="f8") for n in range(where.max() + 1)]
    return where, np.array(means, "f4").tolist()


def model_pairs(fine, coarse):
    joined = {(a, b) for a, b in zip(fine[0], coarse[0], strict=True) if b >= 0}
    return sorted([fine[1][a], coarse[1][b]] for a, b in joined)


@pytest.mark.parametrize(
    ("kind", "version", "growth"),
    [
        ("plain", "0.9", None),
        ("plain", "0.7", 1),
        ("point_cloud", "0.10", 2),
        ("point_cloud", "0.9", 1),
        ("streamline", "0.7", None),
        ("streamline", "0.9", 1),
        ("graph", "0.9", 1),
        ("skeleton", "0.7", None),
        ("mesh", "0.10", None),
    ],
)
def test_links_lead_to_the_metanode_and_back(tmp_path, kind, version, growth):
    store, ratios = tmp_path / "s", [1, 2, 16]
    shape = random_shape("point_cloud" if kind == "plain" else kind, 3, ndim=2, objects=8)
    options = {"chunk_shape": 8, "bin_shape": 1, "ratios": ratios, "chunk_growth": growth}
    options |= {"cross_level": "explicit", "cross_level_depth": 2, "format_version": version}
    if kind == "plain":
        shape, kept = Shape("point_cloud", shape.positions, shape.ids * 0, {}), [None] * 3
        zn.write_points(store, shape.positions, **options)
    else:
        shape.write(store, sparsity=[1, 0.75, 0.5], **options)
        kept = [np.unique(read(store, kind, level).ids) for level in (1, 2, 3)]
    levels = [(range(len(shape.ids)), shape.positions.tolist())]
    levels += [model_level(shape, *level) for level in zip(ratios, kept, strict=True)]
    for a, b in [(0, 1), (1, 2), (2, 3), (0, 2), (1, 3)]:
        expected = model_pairs(levels[a], levels[b])
        assert stored_pairs(store, a, b - a) == expected
        assert stored_pairs(store, b, a - b) == sorted(pair[::-1] for pair in expected)
    assert not stored_pairs(store, 0, 3)
    report = zn.validate(store, level=5)
    assert report.ok, report


@pytest.mark.parametrize(
    ("storage", "depth", "deltas"),
    [
        ("implicit", -1, [(1, 2), (1,), ()]),
        ("explicit", 1, [(1,), (-1, 1), (-1,)]),
        ("explicit", 0, [(), (), ()]),
    ],
)
def test_storage_and_depth_choose_the_families(tmp_path, storage, depth, deltas):
    positions = np.random.default_rng(0).uniform(0, 16, (300, 2))
    zn.write_points(tmp_path / "s", positions, chunk_shape=8, bin_shape=1)
    zn.build_pyramid(tmp_path / "s", ratios=[2, 3], cross_level=storage, cross_level_depth=depth)
    reader = StoreReader(open_backend(tmp_path / "s"))
    assert [reader.level(level).link_deltas for level in range(3)] == deltas
    assert zn.validate(tmp_path / "s", level=5).ok
