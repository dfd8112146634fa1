"""The order in which the nodes of skeletons and the vertices of meshes leave a thinned pyramid.

The order is found once, from level 0. A level is a place in it, so levels nest, and one that is
made alone equals the one of a whole pyramid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zvkernels import collapse, simplify
from zvkernels.remap import endpoint_sets, subtree_tops
from zvnumba.engine.aggregate import groups
from zvnumba.engine.plan.steps import Ratio, Step

_TOLERANCE = 0.25
"""How far a thinned level may stray from level 0, in its own bins."""
_CHEAPEST, _MOST_TRIED = 0.1, 0.35
"""A round tries at least the first of these shares of the collapses, and at most the second."""
_ERROR_SPREAD = 4.0
"""Between those, it tries the ones with at most this many times the error."""
_SLOWEST_ROUND = 2000
"""A round that removes less than one vertex in so many is the last."""


def tolerance(ratio: Ratio) -> float:
    """Return how far a level with this ratio may stray, in base bins."""
    return _TOLERANCE * min(ratio)


@dataclass(frozen=True)
class Removal:
    """Vertex v joins `heirs[v]` at the `lifetimes[v]`, which is infinite if it always stays."""

    heirs: np.ndarray
    lifetimes: np.ndarray

    @property
    def lots(self) -> np.ndarray:
        """Lots by which a vertex wins against all that have joined it."""
        return ~self.lifetimes.view(np.uint64)

    def survivors(self, time: float) -> np.ndarray:
        """Return the vertex that stands for each one at `time`."""
        heirs = np.where(self.lifetimes <= time, self.heirs, -1)
        return subtree_tops(heirs, np.empty((len(heirs), 0), np.int64))

    def time(self, step: Step, keys: np.ndarray) -> float:
        """Return the time of a level, given the object and base bin of every vertex."""
        return tolerance(step.ratio)


@dataclass(frozen=True)
class _Collapses(Removal):
    """Time counts collapses. After t of them the surface has strayed by `distances[t - 1]`."""

    distances: np.ndarray

    def time(self, step: Step, keys: np.ndarray) -> float:
        """Stop at as many vertices as merging leaves, or sooner if the surface strays too far."""
        merged = len(groups.group(keys // (1, *step.ratio))[0])
        within = np.searchsorted(self.distances, _TOLERANCE * max(step.bin_shape), "right")
        return float(min(len(keys) - merged, int(within)))


def of_skeleton(
    positions: np.ndarray, parents: np.ndarray, owners: np.ndarray, first: Step
) -> Removal:
    """Roots, branch points and ends stay. The nodes between go as those of paths do.

    A node that goes joins its child, so a root stands for itself alone.
    """
    children = np.flatnonzero(parents >= 0)
    fixed = (parents < 0) | (np.bincount(parents[children], minlength=len(parents)) != 1)
    across = children[owners[children] != owners[parents[children]]]
    fixed[across] = fixed[parents[across]] = True
    offsets, rows = simplify.sections(parents, fixed)
    course, scales = positions.take(rows, axis=0).astype(float), 1 / np.array(first.base.bin_shape)
    lifetimes, heirs = np.full(len(parents), np.inf), np.full(len(parents), -1)
    lifetimes[rows] = simplify.lifetimes(course, offsets, scales, tolerance(first.ratio), 0.0)
    heirs[parents[children]] = children
    return Removal(heirs, lifetimes)


def of_mesh(
    positions: np.ndarray, axes: Sequence[int], triangles: np.ndarray, owners: np.ndarray
) -> Removal:
    """Collapse edges for as long as the topology allows, in the space of up to three `axes`."""
    count, corners = len(positions), endpoint_sets(triangles)
    _, order, starts = groups.group(corners)
    distinct = np.sort(order[starts[:-1]])
    faces = triangles.take(distinct[corners[distinct, 1] != corners[distinct, 2]], axis=0)
    del corners, order, distinct
    points = np.zeros((count, 3))
    points[:, : len(axes)] = positions[:, axes]
    # A face that joins objects keeps its corners, so that no vertex joins another object.
    free = np.ones(count, bool)
    free[faces[(owners[faces] != owners[faces[:, :1]]).any(axis=1)]] = False
    gone, heirs, distances = _collapse_all(points, faces, free)
    removal = _Collapses(
        np.full(count, -1), np.full(count, np.inf), np.maximum.accumulate(distances)
    )
    removal.heirs[gone], removal.lifetimes[gone] = heirs, np.arange(1, len(gone) + 1)
    return removal


def _collapse_all(
    points: np.ndarray, faces: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the `free` vertices in the order they go, with the heir and the distance of each."""
    count = len(points)
    mesh = points, faces, *collapse.faces_around(faces, count)
    quadrics = collapse.plane_quadrics(*mesh)
    targets, errors, stale = np.full(count, -1), np.full(count, np.inf), free.copy()
    rounds = [(targets[:0], targets[:0], errors[:0])]
    while True:
        collapse.best_collapses(*mesh, quadrics, np.flatnonzero(stale & free), targets, errors)
        stale[:] = False
        possible = np.flatnonzero(errors < np.inf)
        if not len(possible):
            break
        order = possible[_cheapest(errors[possible])]
        gone, distances = collapse.collapse(*mesh, quadrics, order, targets, stale)
        rounds.append((gone, targets[gone], distances))
        if len(gone) < len(possible) // _SLOWEST_ROUND:
            break
        faces = faces[faces[:, 0] >= 0]
        mesh = points, faces, *collapse.faces_around(faces, count)
    return tuple(np.concatenate(column) for column in zip(*rounds, strict=True))


def _cheapest(errors: np.ndarray) -> np.ndarray:
    """Return the collapses that one round tries, by ascending error."""
    least, most = int(_CHEAPEST * len(errors)), int(_MOST_TRIED * len(errors))
    ranked = np.partition(errors, [least, most])
    tried = np.flatnonzero(errors <= min(_ERROR_SPREAD * ranked[least], ranked[most]))
    return tried[np.argsort(errors[tried], kind="stable")]
