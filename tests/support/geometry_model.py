"""Random geometry, and a slow, plain model of its levels that shares no code with the engine.

Positions lie on a binary lattice, so sums are exact in any order and results compare with `==`.
A level is described without row numbers: a vertex is known by its values.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

import zvnumba as zn

PATHS = ("line", "polyline", "streamline")
KINDS = ("point_cloud", *PATHS, "graph", "skeleton", "mesh")


@dataclass
class Shape:
    kind: str
    positions: np.ndarray
    ids: np.ndarray
    attributes: dict
    links: np.ndarray | None = None
    link_attributes: dict = field(default_factory=dict)

    def write(self, store, **options):
        common = {"attributes": self.attributes, **options}
        if self.kind == "point_cloud":
            options = {"levels": None if options.get("ratios") else 0, **common}
            return zn.write_points(store, self.positions, object_ids=self.ids, **options)
        if self.kind in PATHS:
            ids, starts = np.unique(self.ids, return_index=True)
            if self.kind == "line":
                ends = self.positions.reshape(len(ids), 2, -1)
                return zn.write_lines(store, ends, object_ids=ids, **common)
            offsets = np.append(starts, len(self.ids))
            return zn.write_polylines(
                store, self.positions, offsets=offsets, geometry=self.kind, object_ids=ids, **common
            )
        common |= {"object_ids": self.ids, "link_attributes": self.link_attributes}
        if self.kind == "skeleton":
            return zn.write_skeleton(store, self.positions, self.parents, **common)
        write = zn.write_graph if self.kind == "graph" else zn.write_mesh
        return write(store, self.positions, self.links, **common)

    @property
    def parents(self):
        parents = np.full(len(self.positions), -1)
        parents[self.links[:, 0]] = self.links[:, 1]
        return parents


def random_shape(kind, seed, *, ndim=3, objects=6, size=30, width=3, gaps=False, weights=False):
    """Objects that wander about the origin, their rows shuffled where order means nothing."""
    rng = np.random.default_rng(seed)
    names = np.sort(rng.choice(50 * objects, objects, False)) if gaps else np.arange(objects)
    sizes = np.full(objects, 2) if kind == "line" else rng.integers(1, size + 1, objects)
    ids = np.repeat(names, sizes)
    first = np.repeat(np.cumsum(sizes) - sizes, sizes)
    count, rows = len(ids), np.arange(len(ids))

    def earlier():
        back = 1 if kind in PATHS else rng.choice([1, 1, 1, 2, 5], count)
        return np.maximum(rows - back, first)

    parents = np.where(rows == first, -1, earlier())
    if kind == "skeleton":
        parents[rng.random(count) < 0.05] = -1
    moves = rng.integers(-12, 13, (count, ndim)) / 8
    positions = rng.integers(-48, 48, (count, ndim)) / 8
    for row in np.flatnonzero(parents >= 0):
        positions[row] = positions[parents[row]] + moves[row]

    links = None
    if kind in ("graph", "skeleton"):
        links = np.column_stack([rows, parents])[parents >= 0]
    if kind == "graph":  # With loops, repeats, reversals and edges between objects.
        links = np.concatenate([links, links[::7, ::-1], rng.integers(0, count, (count // 4, 2))])
    if kind == "mesh":
        links = np.column_stack([rows, *(earlier() for _ in range(width - 2)), parents % count])
        links = rng.permuted(np.concatenate([links, links[::5]]), axis=1)
    if kind not in PATHS and seed % 2:
        order = rng.permutation(count)
        positions, ids = positions[order], ids[order]
        links = None if links is None else np.argsort(order)[links]
    if kind == "skeleton":
        links = links[np.argsort(links[:, 0])]
    attributes = {
        "height": (rng.integers(0, 800, count) / 8).astype("f4"),
        "colour": rng.integers(0, 256, (count, 3)).astype("u1"),
    }
    carried = {}
    if weights and links is not None:
        carried = {"weight": rng.integers(0, 64, len(links)) / 4}
    return Shape(kind, positions.astype("f4"), ids, attributes, links, carried)


def coarsen(shape, bin_shape, kept=None):
    """Return the level of `shape` with this bin, and each vertex's row in it (-1: dropped).

    Paths come back with a row per step, as a reader returns them.
    """
    alive = np.ones(len(shape.ids), bool) if kept is None else np.isin(shape.ids, kept)
    bins = [tuple(row) for row in np.floor(shape.positions.astype("f8") / bin_shape).tolist()]
    keys = bins if shape.kind in PATHS else list(zip(shape.ids.tolist(), bins, strict=True))
    if shape.kind == "skeleton":
        parents = shape.parents

        def top(node):
            while parents[node] >= 0 and bins[parents[node]] == bins[node]:
                node = parents[node]
            return node

        keys = [top(node) for node in range(len(bins))]
    members = defaultdict(list)
    for row in np.flatnonzero(alive):
        members[keys[row]].append(row)
    groups = list(members.values())
    where = np.full(len(keys), -1)
    for number, rows in enumerate(groups):
        where[rows] = number

    def means(values, groups):
        mean = np.reshape([values[g].mean(0, dtype="f8") for g in groups], (-1, *values.shape[1:]))
        return (mean if values.dtype.kind == "f" else np.rint(mean)).astype(values.dtype)

    attributes = {name: means(values, groups) for name, values in shape.attributes.items()}
    attributes["source_count"] = np.array([len(rows) for rows in groups])
    positions, ids = means(shape.positions, groups), shape.ids[[rows[0] for rows in groups]]
    if shape.kind in PATHS:
        steps = list(zip(shape.ids[alive], where[alive], strict=True))
        ids, rows = np.transpose(steps if shape.kind == "line" else [s for s, _ in groupby(steps)])
        visited = {name: values[rows] for name, values in attributes.items()}
        return Shape(shape.kind, positions[rows], ids, visited), where
    if shape.links is None:
        return Shape(shape.kind, positions, ids, attributes), where
    alike = defaultdict(list)
    for number, ends in enumerate(where[shape.links].tolist()):
        if min(ends) >= 0 and len(set(ends)) >= min(len(ends), 3):
            alike[frozenset(ends)].append(number)
    merged = list(alike.values())
    links = where[shape.links[[numbers[0] for numbers in merged]]]
    carried = {name: means(values, merged) for name, values in shape.link_attributes.items()}
    return Shape(shape.kind, positions, ids, attributes, links, carried), where


def vertex_values(shape):
    columns = [shape.ids, shape.positions, *(shape.attributes[n] for n in sorted(shape.attributes))]
    return [tuple(row) for row in np.column_stack(columns).astype("f8").tolist()]


def link_values(shape, *, oriented=True):
    """Count the links, each as its endpoints' values and its own attributes."""
    vertices = vertex_values(shape)
    carried = [shape.link_attributes[name].tolist() for name in sorted(shape.link_attributes)]
    found = Counter()
    for ends, *values in zip(shape.links.tolist(), *carried, strict=True):
        corners = tuple(vertices[end] for end in ends)
        found[corners if oriented else frozenset(corners), *values] += 1
    return found


def assert_same(actual, expected, *, oriented=True):
    if expected.kind in PATHS:
        assert vertex_values(actual) == vertex_values(expected)
    else:
        assert Counter(vertex_values(actual)) == Counter(vertex_values(expected))
    if expected.links is not None:
        assert link_values(actual, oriented=oriented) == link_values(expected, oriented=oriented)


def read(store, kind, level=0):
    """Return a stored level as a `Shape`."""
    name = {"point_cloud": "points", "line": "lines", "streamline": "polylines"}.get(kind, kind)
    found = getattr(zn, "read_polylines" if kind == "polyline" else f"read_{name}")(
        store, level=level
    )
    ids = found.object_ids
    if kind in PATHS:
        ids = np.repeat(ids, 2 if kind == "line" else np.diff(found.offsets))
    links = getattr(found, "faces", getattr(found, "edges", None))
    carried = getattr(found, "link_attributes", {})
    return Shape(kind, found.positions, ids, found.attributes, links, carried)


def check_pyramid(store, shape, bin_shape, ratios, kept=None):
    """Assert that `store` holds `shape` and its levels; `kept` lists each level's object ids."""
    assert_same(read(store, shape.kind), shape)
    for level, ratio in enumerate(ratios, 1):
        side = np.multiply(bin_shape, ratio)
        expected, where = coarsen(shape, side, None if kept is None else kept[level - 1])
        actual = read(store, shape.kind, level)
        assert_same(actual, expected, oriented=shape.kind == "skeleton")
        if shape.links is not None:  # Any of the links that merge may lend its direction.
            links = where[shape.links]
            expected.links, expected.link_attributes = links[(links >= 0).all(axis=1)], {}
            actual.link_attributes = {}
            assert link_values(actual).keys() <= link_values(expected).keys()
