"""The method `thin` for graphs, skeletons, meshes and points with ids."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zvnumba as zn
from tests.support import thinning
from tests.support.geometry_model import Shape, coarsen, random_shape, read

RATIOS = [1, 2, 8]
GRID = {"method": "thin", "chunk_shape": 16, "bin_shape": 1, "ratios": RATIOS}


def thinned(store, shape, **options):
    """Yield each coarse level with its rows in `shape`, having checked what all geometry keeps."""
    shape.attributes["row"] = before = np.arange(len(shape.ids))
    result = shape.write(store, **GRID | options)
    report = zn.validate(store, level=5)
    assert report.ok, report
    for level in result.levels[1:]:
        found = read(store, shape.kind, level.index)
        rows = found.attributes["row"]
        assert len(set(rows)) == len(rows) and set(rows) <= set(before)
        assert_array_equal(found.positions, shape.positions[rows], strict=True)
        assert_array_equal(found.ids, shape.ids[rows])
        for name, values in shape.attributes.items():
            assert_array_equal(found.attributes[name], values[rows])
        assert found.attributes["source_count"].sum() == np.isin(shape.ids, found.ids).sum()
        before = rows
        yield found, rows


def mesh_of(vertices, faces, ids=None):
    return Shape("mesh", vertices, np.zeros(len(vertices), int) if ids is None else ids, {}, faces)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["graph", "point_cloud"])
def test_one_vertex_stands_for_each_group_that_merge_would_join(tmp_path, kind, seed):
    shape = random_shape(kind, seed, ndim=2 + seed, size=60, weights=True)
    options = {"chunk_growth": [None, 1][seed], "cross_level": "implicit"}
    for ratio, (found, rows) in zip(RATIOS, thinned(tmp_path / "s", shape, **options), strict=True):
        merged, where = coarsen(shape, ratio)
        assert sorted(where[rows]) == list(range(len(merged.ids)))
        assert_array_equal(found.attributes["source_count"], np.bincount(where)[where[rows]])
        if kind == "graph":
            edges = list(map(frozenset, where[rows[found.links]].tolist()))
            assert Counter(edges) == Counter(map(frozenset, merged.links.tolist()))
            given = zip(where[shape.links].tolist(), shape.link_attributes["weight"], strict=True)
            real = {(frozenset(ends), weight) for ends, weight in given}
            assert set(zip(edges, found.link_attributes["weight"], strict=True)) <= real


@pytest.mark.parametrize("seed", range(3))
def test_a_skeleton_keeps_its_roots_forks_and_ends_and_the_shape_between(tmp_path, seed):
    shape = random_shape("skeleton", seed, ndim=2 + seed % 2, size=80, weights=seed == 2)
    shape.positions += np.random.default_rng(seed).random(shape.positions.shape, "f4") / 99
    parents, positions = shape.parents, shape.positions.astype("f8")
    fixed = (parents < 0) | (np.bincount(parents + 1, minlength=len(parents) + 1)[1:] != 1)
    options = {"format_version": ["0.9", "0.7", "0.10"][seed], "cross_level": "explicit"}
    for ratio, (found, rows) in zip(RATIOS, thinned(tmp_path / "s", shape, **options), strict=True):
        expected = set()
        for bottom in np.flatnonzero(fixed & (parents >= 0)):
            section = [bottom, parents[bottom]]
            while not fixed[section[-1]]:
                section.append(parents[section[-1]])
            kept = np.take(section, thinning.simplified(positions[section], ratio / 4)).tolist()
            expected |= set(pairwise(kept))
        assert set(map(tuple, rows[found.links].tolist())) == expected
        assert set(rows[found.parents < 0]) == set(np.flatnonzero(parents < 0))


def test_real_neurons_keep_their_soma_and_say_why_the_pyramid_ends(tmp_path, data):
    result = zn.build(
        data / "swc/hemibrain_1734350788.swc", tmp_path / "s", method="thin", levels=3
    )
    whole, top = (zn.read_skeleton(result.store, level=level) for level in (0, 1))
    assert len(result.levels) == 2 and "roots, branch points and ends" in result.notes[0]
    for name, values in whole.attributes.items():
        assert_array_equal(top.attributes[name][top.parents < 0], values[whole.parents < 0])


@pytest.mark.parametrize("seed", range(2))
def test_pieces_holes_and_handles_survive(tmp_path, seed):
    shape = mesh_of(*thinning.random_surfaces(seed))
    options = {"sparsity": [1, 1, 0.5], "sparsity_strategy": "length", "cross_level": "implicit"}
    levels = [found for found, _ in thinned(tmp_path / "s", shape, **options)]
    expected = [(4, 4, 2, True), (4, 4, 2, True), (2, 3, -1, True)]
    assert [thinning.topology(found.links) for found in levels] == expected
    assert len(levels[2].positions) < 50


@pytest.mark.parametrize("quads", [False, True])
def test_a_thin_tube_stays_one_open_tube(tmp_path, quads):
    vertices, faces = thinning.tube(500)
    shape = mesh_of(vertices, faces if quads else thinning.triangles(faces))
    for found, _ in thinned(tmp_path / "s", shape, chunk_shape=256, bin_shape=2):
        assert thinning.topology(found.links) == (1, 2, 0, True)
        assert np.ptp(found.positions[:, 0]) == np.ptp(vertices[:, 0])
    assert len(found.positions) < 100


def test_a_flat_mesh_keeps_its_outline_and_about_a_vertex_to_a_bin(tmp_path):
    vertices = np.mgrid[:32, :32].reshape(2, -1).T.astype("f4")
    shape = mesh_of(vertices, thinning.triangles(thinning.quad_grid(32, 32)))
    for ratio, (found, _) in zip(RATIOS, thinned(tmp_path / "s", shape), strict=True):
        a, b = (
            found.positions[found.links[:, k]] - found.positions[found.links[:, 0]] for k in (1, 2)
        )
        areas = (a[:, 1] * b[:, 0] - a[:, 0] * b[:, 1]) / 2
        assert (areas > 0).all() and areas.sum() == 31 * 31
        assert len(found.positions) == (32 // ratio) ** 2


def test_faces_in_any_tangle_are_thinned_without_losing_a_piece(tmp_path):
    shape = random_shape("mesh", 3, size=80, weights=True)
    sound = shape.links[(shape.links != np.roll(shape.links, 1, axis=1)).all(axis=1)]
    for found, _ in thinned(tmp_path / "s", shape):
        assert thinning.topology(found.links)[0] == thinning.topology(sound)[0]


def test_a_real_surface_keeps_its_topology_and_its_volume(tmp_path, data):
    result = zn.build(data / "obj/simplify_brain.obj", tmp_path / "s", method="thin", levels=1)
    whole, top = (zn.read_mesh(result.store, level=level) for level in (0, 1))
    distinct = np.unique(np.sort(whole.faces), axis=0)  # The file repeats some faces.
    assert thinning.topology(top.faces)[:3] == thinning.topology(distinct)[:3]
    volumes = [np.linalg.det(mesh.positions[mesh.faces]).sum() for mesh in (top, whole)]
    assert_allclose(*volumes, rtol=0.1)
