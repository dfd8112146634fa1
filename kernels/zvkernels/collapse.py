"""Collapse the edges of a triangle mesh by least quadric error (Garland and Heckbert).

A collapse moves a vertex onto a neighbour, so the vertices that are left are the mesh's own. None
changes the topology, turns a face over, or moves a border other than along itself.

The faces of vertex v are `around[starts[v]:starts[v + 1]]`, less those whose first corner has
become -1. A quadric gives the sum of the squared distances from some planes as `d A d + 2 b d + c`.
Here d is relative to its own vertex, so that survey coordinates lose no precision.
"""

import numpy as np

from zvkernels.jit import kernel

_XX, _YY, _ZZ, _XY, _XZ, _YZ, _X, _Y, _Z, _CONSTANT, _PLANES = range(11)
QUADRIC_SIZE = 11

_BORDER_WEIGHT = 10.0
_EVENNESS = 1e-4
"""The error of moving within the surface, by which short edges go first where it is flat."""
_LEAST_COSINE = 0.3
"""Of the angle by which a collapse turns a face."""
_MOST_FACES = 48
"""A vertex with more waits for its neighbours to thin, since checks take the square of it."""


@kernel
def faces_around(faces: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `starts` and `around` for `count` vertices."""
    starts = np.zeros(count + 2, np.int64)
    for face in range(len(faces)):
        for corner in range(3):
            starts[faces[face, corner] + 2] += 1
    for vertex in range(count):
        starts[vertex + 2] += starts[vertex + 1]
    around = np.empty(3 * len(faces), np.int64)
    for face in range(len(faces)):
        for corner in range(3):
            vertex = faces[face, corner]
            around[starts[vertex + 1]] = face
            starts[vertex + 1] += 1
    return starts[: count + 1], around


@kernel
def _others(faces: np.ndarray, face: int, vertex: int) -> tuple[int, int]:
    """Return the two corners that follow `vertex` in a face."""
    a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
    if a == vertex:
        return b, c
    return (c, a) if b == vertex else (a, b)


@kernel
def _step(positions: np.ndarray, a: int, b: int) -> tuple[float, float, float]:
    x, y = positions[b, 0] - positions[a, 0], positions[b, 1] - positions[a, 1]
    return x, y, positions[b, 2] - positions[a, 2]


@kernel
def _cross(u: tuple[float, ...], v: tuple[float, ...]) -> tuple[float, float, float]:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@kernel
def _dot(u: tuple[float, ...], v: tuple[float, ...]) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def _add_plane(quadrics: np.ndarray, vertex: int, normal: tuple[float, ...], weight: float) -> None:
    """Add a plane that passes through `vertex`."""
    square = _dot(normal, normal)
    if square > 0:
        x, y, z, scale = normal[0], normal[1], normal[2], weight / square
        quadrics[vertex, _XX] += scale * x * x
        quadrics[vertex, _YY] += scale * y * y
        quadrics[vertex, _ZZ] += scale * z * z
        quadrics[vertex, _XY] += scale * x * y
        quadrics[vertex, _XZ] += scale * x * z
        quadrics[vertex, _YZ] += scale * y * z
    quadrics[vertex, _PLANES] += weight


@kernel
def _slope(q: np.ndarray, vertex: int, d: tuple[float, ...]) -> tuple[float, float, float]:
    """Return `A d + b`."""
    x = q[vertex, _XX] * d[0] + q[vertex, _XY] * d[1] + q[vertex, _XZ] * d[2] + q[vertex, _X]
    y = q[vertex, _XY] * d[0] + q[vertex, _YY] * d[1] + q[vertex, _YZ] * d[2] + q[vertex, _Y]
    z = q[vertex, _XZ] * d[0] + q[vertex, _YZ] * d[1] + q[vertex, _ZZ] * d[2] + q[vertex, _Z]
    return x, y, z


@kernel
def _error(q: np.ndarray, vertex: int, d: tuple[float, ...]) -> float:
    linear = (q[vertex, _X], q[vertex, _Y], q[vertex, _Z])
    return _dot(_slope(q, vertex, d), d) + _dot(linear, d) + q[vertex, _CONSTANT]


@kernel
def _count_edges(
    faces: np.ndarray, starts: np.ndarray, around: np.ndarray, vertex: int, sides: np.ndarray
) -> int:
    """Note in `sides` how many faces `vertex` shares with each neighbour.

    Returns how many of its edges have not exactly two faces: those of borders and of seams.
    """
    borders = 0
    for i in range(starts[vertex], starts[vertex + 1]):
        if faces[around[i], 0] >= 0:
            for other in _others(faces, around[i], vertex):
                before = sides[other]
                sides[other] = before + 1
                borders += np.int64(before == 0 or before == 2) - np.int64(before == 1)
    return borders


@kernel
def _clear(
    faces: np.ndarray, starts: np.ndarray, around: np.ndarray, vertex: int, sides: np.ndarray
) -> None:
    for i in range(starts[vertex], starts[vertex + 1]):
        if faces[around[i], 0] >= 0:
            for other in _others(faces, around[i], vertex):
                sides[other] = 0


@kernel
def plane_quadrics(
    positions: np.ndarray, faces: np.ndarray, starts: np.ndarray, around: np.ndarray
) -> np.ndarray:
    """Return the quadric of each vertex: its faces' planes, and one upright on each border edge."""
    quadrics, sides = np.zeros((len(positions), QUADRIC_SIZE)), np.zeros(len(positions), np.int32)
    for vertex in range(len(positions)):
        _count_edges(faces, starts, around, vertex, sides)
        for i in range(starts[vertex], starts[vertex + 1]):
            a, b = _others(faces, around[i], vertex)
            normal = _cross(_step(positions, vertex, a), _step(positions, vertex, b))
            _add_plane(quadrics, vertex, normal, 1.0)
            for other in (a, b):
                if sides[other] != 2:
                    upright = _cross(normal, _step(positions, vertex, other))
                    _add_plane(quadrics, vertex, upright, _BORDER_WEIGHT)
        _clear(faces, starts, around, vertex, sides)
    return quadrics


@kernel
def _keeps_topology(
    faces: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    vertex: int,
    target: int,
    sides: np.ndarray,
    theirs: np.ndarray,
) -> bool:
    """`sides` and `theirs` are as `_count_edges` leaves them for `vertex` and for `target`."""
    opposite, spanned = 0, False
    for i in range(starts[vertex], starts[vertex + 1]):
        if faces[around[i], 0] < 0:
            continue
        a, b = _others(faces, around[i], vertex)
        if target in (a, b):
            third = a + b - target
            opposite += sides[third]
            if sides[third] == 1 and theirs[third] != 2:  # A lone face, or a fin, would vanish.
                return False
        elif theirs[a] and theirs[b]:
            spanned = True
    # The only neighbours that the two have in common must be those of their common faces.
    common = 0
    for i in range(starts[vertex], starts[vertex + 1]):
        if faces[around[i], 0] >= 0:
            a, b = _others(faces, around[i], vertex)
            common += (theirs[a] > 0) + (theirs[b] > 0)
    if common != opposite:
        return False
    if spanned:  # If the target has a face between them too, this is a tetrahedron.
        for i in range(starts[target], starts[target + 1]):
            if faces[around[i], 0] >= 0:
                a, b = _others(faces, around[i], target)
                if sides[a] and sides[b]:
                    return False
    return True


@kernel
def _keeps_faces_up(
    positions: np.ndarray,
    faces: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    vertex: int,
    target: int,
) -> bool:
    for i in range(starts[vertex], starts[vertex + 1]):
        a, b = _others(faces, around[i], vertex)
        if faces[around[i], 0] >= 0 and target not in (a, b):
            old = _cross(_step(positions, vertex, a), _step(positions, vertex, b))
            new = _cross(_step(positions, target, a), _step(positions, target, b))
            size = _dot(old, old)
            if size > 0 and _dot(old, new) <= _LEAST_COSINE * np.sqrt(size * _dot(new, new)):
                return False
    return True


@kernel
def _along_border(
    faces: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    vertex: int,
    target: int,
    borders: int,
    sides: np.ndarray,
) -> bool:
    """Say whether just one border, or one seam, passes through `vertex` and on to `target`."""
    for i in range(starts[vertex], starts[vertex + 1]):
        if faces[around[i], 0] >= 0:
            for other in _others(faces, around[i], vertex):
                if sides[other] != 2 and sides[other] != sides[target]:
                    return False
    return borders == 2


@kernel
def _allowed(
    positions: np.ndarray,
    faces: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    vertex: int,
    target: int,
    borders: int,
    sides: np.ndarray,
    theirs: np.ndarray,
) -> bool:
    """`borders` and `sides` are what `_count_edges` gave for `vertex`. `theirs` is all zero."""
    if not sides[target] or starts[target + 1] - starts[target] > _MOST_FACES:
        return False
    if borders and not _along_border(faces, starts, around, vertex, target, borders, sides):
        return False
    if not _keeps_faces_up(positions, faces, starts, around, vertex, target):
        return False
    _count_edges(faces, starts, around, target, theirs)
    allowed = _keeps_topology(faces, starts, around, vertex, target, sides, theirs)
    _clear(faces, starts, around, target, theirs)
    return allowed


@kernel
def best_collapses(
    positions: np.ndarray,
    faces: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    quadrics: np.ndarray,
    stale: np.ndarray,
    targets: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Find for each `stale` vertex the allowed target of least error, and that error.

    The error is infinite where there is none.
    """
    sides, theirs = np.zeros(len(positions), np.int32), np.zeros(len(positions), np.int32)
    others, costs = np.empty(2 * _MOST_FACES, np.int64), np.empty(2 * _MOST_FACES)
    for vertex in stale:
        errors[vertex] = np.inf
        if starts[vertex + 1] - starts[vertex] > _MOST_FACES:
            continue
        borders, count = _count_edges(faces, starts, around, vertex, sides), 0
        for i in range(starts[vertex], starts[vertex + 1]):
            for other in _others(faces, around[i], vertex):
                if not theirs[other]:
                    theirs[other], d = 1, _step(positions, vertex, other)
                    planes = quadrics[vertex, _PLANES] + quadrics[other, _PLANES]
                    error = _error(quadrics, vertex, d) + quadrics[other, _CONSTANT]
                    others[count] = other
                    costs[count] = max(error, 0.0) + _EVENNESS * planes * _dot(d, d)
                    count += 1
        _clear(faces, starts, around, vertex, theirs)
        for _ in range(count):
            best = 0
            for option in range(count):
                best = option if costs[option] < costs[best] else best
            target = others[best]
            if _allowed(positions, faces, starts, around, vertex, target, borders, sides, theirs):
                targets[vertex], errors[vertex] = target, costs[best]
                break
            costs[best] = np.inf
        _clear(faces, starts, around, vertex, sides)


@kernel
def collapse(
    positions: np.ndarray,
    faces: np.ndarray,
    starts: np.ndarray,
    around: np.ndarray,
    quadrics: np.ndarray,
    order: np.ndarray,
    targets: np.ndarray,
    stale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Move the vertices `order` onto their `targets` in turn, changing `faces` and `quadrics`.

    One is passed over if it is no longer allowed, or if either end has been part of a collapse.
    Marks as `stale` the vertices whose best collapse may have changed. Returns those that went,
    each with the root mean square distance of its target from its planes.
    """
    sides, theirs = np.zeros(len(positions), np.int32), np.zeros(len(positions), np.int32)
    used = np.zeros(len(positions), np.bool_)
    gone, distances, count = np.empty_like(order), np.empty(len(order)), 0
    for vertex in order:
        target, stale[vertex] = targets[vertex], True
        if used[vertex] or used[target]:
            continue
        borders = _count_edges(faces, starts, around, vertex, sides)
        allowed = _allowed(positions, faces, starts, around, vertex, target, borders, sides, theirs)
        _clear(faces, starts, around, vertex, sides)
        if not allowed:
            continue
        used[vertex] = used[target] = True
        for end in (vertex, target):
            for i in range(starts[end], starts[end + 1]):
                if faces[around[i], 0] >= 0:
                    for corner in range(3):
                        stale[faces[around[i], corner]] = True
        for i in range(starts[vertex], starts[vertex + 1]):
            face = around[i]
            if faces[face, 0] < 0 or target in _others(faces, face, vertex):
                faces[face, 0] = -1
            else:
                for corner in range(3):
                    if faces[face, corner] == vertex:
                        faces[face, corner] = target
        d = _step(positions, vertex, target)
        slope, error = _slope(quadrics, vertex, d), _error(quadrics, vertex, d)
        for term in (_XX, _YY, _ZZ, _XY, _XZ, _YZ, _PLANES):
            quadrics[target, term] += quadrics[vertex, term]
        for axis in range(3):
            quadrics[target, _X + axis] += slope[axis]
        quadrics[target, _CONSTANT] += error
        gone[count] = vertex
        distances[count] = np.sqrt(max(error, 0.0) / quadrics[vertex, _PLANES])
        count += 1
    return gone[:count], distances[:count]
