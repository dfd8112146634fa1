"""The kernels that carry paths, edges and faces to coarse levels, and those that draw them."""

from collections.abc import Iterator

import numpy as np

from benchmarks.programs.kernels.case import Case, offsets
from zvkernels import paths, raster, remap, shapes

_RUN = 20
_IMAGE = (1024, 1024)


def cases(rows: int, random: np.random.Generator) -> Iterator[Case]:
    positions = random.normal(size=(rows, 3)).cumsum(axis=0)
    faces = (np.arange(rows)[:, None] + random.integers(0, 8, (rows, 3))) % rows
    yield from _paths(positions)
    yield from _faces(positions, faces, random)
    yield from _trees(rows, random)
    yield from _drawing(positions, faces, random)


def _paths(positions: np.ndarray) -> Iterator[Case]:
    runs = len(positions) // _RUN
    edges, members = np.arange(runs + 1) * _RUN, np.arange(runs * _RUN)
    table = members // 3

    def trace() -> tuple[np.ndarray, np.ndarray]:
        steps = table[members]
        kept = np.diff(steps, prepend=-1) != 0
        kept[edges[:-1]] = True
        return offsets(kept)[edges], steps[kept]

    def measure_runs() -> tuple[np.ndarray, np.ndarray]:
        along = positions.take(members, axis=0)
        steps = np.diff(along, axis=0, prepend=0)
        lengths = np.sqrt(np.einsum("ij,ij->i", steps, steps))
        lengths[edges[:-1]] = 0
        return np.add.reduceat(lengths, edges[:-1]), np.add.reduceat(along, edges[:-1])

    arguments = (edges, members, np.arange(runs), np.arange(runs + 1), table, False)
    yield Case(paths.trace, arguments, trace)
    yield Case(paths.measure_runs, (positions, edges, members), measure_runs)


def _faces(positions: np.ndarray, faces: np.ndarray, random: np.random.Generator) -> Iterator[Case]:
    numbers = np.arange(len(positions))
    addresses = (numbers >> 14 << remap.ROW_BITS) + (numbers & 0x3FFF) // 2

    def address_links() -> tuple[np.ndarray, np.ndarray]:
        found = addresses[faces]
        a, b, c = found.T
        low, high = np.minimum(np.minimum(a, b), c) >> 32, np.maximum(np.maximum(a, b), c) >> 32
        return found, (2 * low + 1 + (low != high)) * ((a != b) & (b != c) & (a != c))

    def endpoint_sets() -> np.ndarray:
        ordered = np.sort(faces, axis=1)
        np.copyto(ordered[:, 1], ordered[:, 2], where=ordered[:, 0] == ordered[:, 1])
        return ordered

    def link_lengths() -> np.ndarray:
        a, b, c = (positions.take(corner, axis=0) for corner in faces.T)
        return sum(np.sqrt(np.einsum("ij,ij->i", side, side)) for side in (a - b, b - c, c - a))

    arguments = (faces, addresses, 3, False, np.empty_like(faces), np.empty(len(faces), np.int32))
    yield Case(remap.address_links, arguments, address_links, lambda _, *given: given[-2:])
    ends, order = addresses[faces], random.permutation(len(faces)).astype(np.int32)
    yield Case(remap.gather_rows, (ends, order), lambda: ends.take(order, axis=0).astype(np.uint32))
    yield Case(remap.endpoint_sets, (faces,), endpoint_sets)
    yield Case(remap.link_lengths, (positions, faces), link_lengths)


def _trees(count: int, random: np.random.Generator) -> Iterator[Case]:
    nodes = np.arange(count)
    parents, keys = (nodes - random.integers(1, 4, count)).clip(-1), nodes[:, None] // 16

    def climb(steps: np.ndarray) -> np.ndarray:
        for _ in range(count.bit_length()):
            steps, before = steps[steps], steps
            if np.array_equal(steps, before):
                break
        return steps

    def subtree_tops() -> np.ndarray:
        return climb(np.where((parents >= 0) & (keys[parents, 0] == keys[:, 0]), parents, nodes))

    def first_in_cycle() -> int:
        ends = climb(np.where(parents < 0, nodes, parents))
        return min(ends[parents[ends] >= 0], default=-1)

    yield Case(remap.subtree_tops, (parents, keys), subtree_tops)
    yield Case(shapes.first_in_cycle, (parents,), first_in_cycle)
    yield Case(shapes.parents_first, (parents,))


def _drawing(
    positions: np.ndarray, faces: np.ndarray, random: np.random.Generator
) -> Iterator[Case]:
    pixels = (positions - positions.min(axis=0)) * (_IMAGE[0] / np.ptp(positions, axis=0).max())
    scene = (pixels.astype(np.float32), random.integers(0, 256, pixels.shape, np.uint8))
    canvas = (np.full(_IMAGE, -np.inf, np.float32), np.zeros((*_IMAGE, 3), np.uint8))
    yield Case(raster.draw_points, (*scene, 1.0, *canvas))
    yield Case(raster.draw_segments, (*scene, faces[:, :2].copy(), 1.0, *canvas))
    yield Case(raster.draw_triangles, (*scene, faces, np.ones(len(faces)), *canvas))
    taps = np.array([(0, 2), (2, 0), (0, -2), (-2, 0)])
    yield Case(raster.occlusion, (random.random(_IMAGE, np.float32), taps))
