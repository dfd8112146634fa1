"""Plain models of the method `thin`. They share no code with the product."""

from collections import Counter

import numpy as np


def mix(words):
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def hash_words(words, seed):
    hashes = mix(np.full(len(words), seed, "u8"))
    for column in words.T:
        hashes = mix(hashes ^ column.astype("u8"))
    return hashes


def lots_of(positions, seed):
    """Return the lot of each point; copies of a position are numbered in the order given."""
    hashes = hash_words(np.ascontiguousarray(positions).view(f"u{positions.itemsize}"), seed)
    seen, copies = Counter(), []
    for word in hashes.tolist():
        copies.append(seen[word])
        seen[word] += 1
    copies = np.array(copies, "u8")
    return np.where(copies == 0, hashes, mix(hashes ^ mix(copies)))


def drawn_rows(keys, lots):
    """Return the row with the least lot for each distinct key, ascending, and the keys' counts."""
    _, groups, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    winners = np.lexsort([lots, groups])[np.cumsum(counts) - counts]
    order = np.argsort(winners)
    return winners[order], counts[order]


def distances(points, a, b):
    """Return how far each of the `points` lies from the segment from `a` to `b`."""
    chord = b - a
    along = np.clip((points - a) @ chord / (chord @ chord or 1), 0, 1)
    return np.linalg.norm(points - a - along[:, None] * chord, axis=1)


def length_of(path):
    return np.linalg.norm(np.diff(path.astype("f8"), axis=0), axis=1).sum()


def simplified(path, tolerance, length=0.0):
    """Return the rows that Douglas and Peucker keep; a step also keeps this share of `length`."""
    if len(path) < 3:
        return list(range(len(path)))
    away = distances(path[1:-1], path[0], path[-1])
    if away.max() <= tolerance and length_of(path[[0, -1]]) >= length * length_of(path):
        return [0, len(path) - 1]
    split = 1 + away.argmax()
    after = simplified(path[split:], tolerance, length)
    return simplified(path[: split + 1], tolerance, length) + [split + row for row in after[1:]]


def topology(faces):
    """Return a surface's pieces, border loops, Euler number, and whether its windings agree."""
    directed = faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    edges, sides = np.unique(np.sort(directed), axis=0, return_counts=True)
    euler = len(np.unique(faces)) - len(edges) + len(faces)
    wound = len(np.unique(directed, axis=0)) == len(directed)
    return pieces(edges), pieces(edges[sides == 1]), euler, wound


def pieces(edges):
    labels = np.arange(edges.max(initial=0) + 1)
    while (labels[edges[:, 0]] != labels[edges[:, 1]]).any():
        np.minimum.at(labels, edges, labels[edges].min(axis=1, keepdims=True))
        labels = labels[labels]
    return len(np.unique(labels[edges]))


def quad_grid(rows, columns, closed=(False, False)):
    """Return the quads over `rows` by `columns` vertices; `closed` joins each pair of sides."""
    i, j = np.mgrid[: rows - (not closed[0]), : columns - (not closed[1])].reshape(2, -1)
    corners = [(i, j), (i, j + 1), (i + 1, j + 1), (i + 1, j)]
    return np.column_stack([a % rows * columns + b % columns for a, b in corners])


def triangles(quads):
    return quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def tube(rings, around=8):
    """Return the vertices and the quads of a winding tube of radius 1 with open ends."""
    along, angle = np.arange(rings)[:, None] * 0.8, np.arange(around) * 2 * np.pi / around
    axes = along, 0.3 * along + np.cos(angle), 30 * np.sin(along / 90) + np.sin(angle)
    vertices = np.stack(np.broadcast_arrays(*axes), -1).reshape(-1, 3)
    return vertices, quad_grid(rings, around, (False, True))


def random_surfaces(seed):
    """Return a rough sheet with holes, a torus, a tetrahedron and a lone triangle, as one mesh."""
    rng = np.random.default_rng(seed)
    u, v = np.mgrid[:14, :12].reshape(2, -1)
    sheet = np.column_stack([u, v, np.sin(u / 3) * rng.uniform(0, 2)])
    holed = np.delete(quad_grid(14, 12), [3 * 11 + 3, 8 * 11 + rng.integers(2, 8)], axis=0)
    a, b = u * 2 * np.pi / 14, v * 2 * np.pi / 12
    torus = np.column_stack([(5 + 2 * np.cos(b)) * np.cos(a), (5 + 2 * np.cos(b)) * np.sin(a)])
    parts = [
        (sheet, triangles(holed)),
        (np.column_stack([torus, 2 * np.sin(b) - 6]), triangles(quad_grid(14, 12, (True, True)))),
        (np.eye(4, 3) / 4, np.array([[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]])),
        (np.eye(3) / 4 + 3, np.array([[0, 1, 2]])),
    ]
    firsts = np.cumsum([0, *(len(points) for points, _ in parts)])
    vertices = np.concatenate([points for points, _ in parts])
    faces = np.concatenate([own + first for (_, own), first in zip(parts, firsts, strict=False)])
    owners = np.repeat(np.arange(4), np.diff(firsts))
    return vertices + rng.normal(0, 0.01, vertices.shape), rng.permutation(faces), owners
