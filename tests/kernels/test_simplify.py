"""The kernels that simplify paths and collapse edges."""

from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.support import thinning
from zvkernels import collapse, simplify
from zvnumba.engine.pyramid import removal

SEEDS = st.integers(0, 2**32)


@given(seed=SEEDS, ndim=st.integers(2, 4), length=st.sampled_from([0.0, 0.9]))
def test_lifetimes_give_the_recursive_simplification_at_every_tolerance(seed, ndim, length):
    rng = np.random.default_rng(seed)
    offsets = np.r_[0, 0, np.cumsum([1, 2, *rng.integers(1, 40, 3)])]
    positions = (rng.normal(size=(offsets[-1], ndim)) + rng.normal(size=ndim)).cumsum(0) + 5e6
    lifetimes = simplify.lifetimes(positions, offsets, np.full(ndim, 0.5), 0.25, length)
    for tolerance in (0.25, 1, 100):
        for a, b in pairwise(offsets):
            expected = thinning.simplified(positions[a:b], 2 * tolerance, length)
            assert np.flatnonzero(lifetimes[a:b] > tolerance).tolist() == expected


def test_a_long_spiral_stays_within_the_tolerance():
    turn = np.linspace(0, 200, 20_000)
    spiral = np.column_stack([turn * np.cos(turn), turn * np.sin(turn)])
    lifetimes = simplify.lifetimes(spiral, np.array([0, len(spiral)]), np.ones(2), 0.5, 0.0)
    kept = np.flatnonzero(lifetimes > 2)
    assert len(kept) < 1000
    for a, b in pairwise(kept):
        assert thinning.distances(spiral[a:b], spiral[a], spiral[b]).max() <= 2


def test_a_path_that_doubles_back_on_itself_keeps_its_length():
    path = np.array([0, 6, 2, 8, 8, 4, 10], float)[:, None] * [1, 0]
    lifetimes = simplify.lifetimes(path, np.array([0, len(path)]), np.ones(2), 0.5, 0.98)
    assert thinning.length_of(path[lifetimes > 100]) == thinning.length_of(path)


def test_sections_run_from_each_fixed_node_up_to_the_next():
    parents = np.array([-1, 0, 1, 2, 2, 4, 5, -1])
    fixed = np.array([1, 0, 1, 1, 0, 0, 1, 1], bool)
    offsets, rows = simplify.sections(parents, fixed)
    assert [own.tolist() for own in np.split(rows, offsets[1:-1])] == [[2, 1, 0], [6, 5, 4, 2]]


def test_the_best_collapse_has_the_least_squared_distances_from_the_planes():
    vertices, faces, owners = thinning.random_surfaces(0)
    starts, around = collapse.faces_around(faces, len(vertices))
    assert_array_equal(around, np.argsort(faces.ravel(), kind="stable") // 3)
    mesh, torus = (vertices, faces, starts, around), np.flatnonzero(owners == 1)
    targets, errors = np.full(len(vertices), -1), np.full(len(vertices), np.inf)
    collapse.best_collapses(*mesh, collapse.plane_quadrics(*mesh), torus, targets, errors)
    normals = np.cross(*(vertices[faces[:, k]] - vertices[faces[:, 0]] for k in (1, 2)))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    cheapest = 0
    for vertex in torus:
        own = (faces == vertex).any(axis=1)
        others = np.setdiff1d(faces[own], vertex)
        steps = vertices[others] - vertices[vertex]
        expected = ((steps @ normals[own].T) ** 2).sum(axis=1) + 12e-4 * (steps**2).sum(axis=1)
        assert_allclose(errors[vertex], expected[others == targets[vertex]].item())
        cheapest += targets[vertex] == others[expected.argmin()]
    assert cheapest > 0.9 * len(torus)  # The others would turn a face over.


@settings(max_examples=6)
@given(seed=SEEDS)
def test_no_collapse_changes_the_topology(seed):
    vertices, faces, owners = thinning.random_surfaces(seed)
    order = removal.of_mesh(vertices + 4e6, [0, 1, 2], faces, owners)
    last = np.isfinite(order.lifetimes).sum()
    assert last > 0.8 * len(vertices)
    for time in np.linspace(1, last, 12).round():
        survivors = order.survivors(time)
        left = survivors[faces]
        left = left[(left != np.roll(left, 1, axis=1)).all(axis=1)]
        assert_array_equal(np.unique(left), np.unique(survivors))
        assert len(np.unique(np.sort(left), axis=0)) == len(left)
        assert thinning.topology(left) == (4, 4, 2, True)
