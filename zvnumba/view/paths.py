"""Tiles of lines, polylines and streamlines: a tile's children show more of the paths.

Coarse levels lead every path from bin to bin, which looks like a lattice, so all tiles come from
level 0. Each object has a fixed rank between 0 and 1, and a tile shows those below its share: a
child has all the paths of its parent. A segment belongs to the tile that holds its first vertex.
"""

from collections.abc import Sequence
from math import sqrt
from weakref import WeakKeyDictionary

import numpy as np

from zvnumba.model import Batch
from zvnumba.preview.scene import spread
from zvnumba.query.boxes import Box
from zvnumba.query.paths import Paths, iter_paths, read_paths
from zvnumba.query.points import selected_objects
from zvnumba.query.selection import Selection
from zvnumba.store.read.reader import LevelReader
from zvnumba.view.divide import divide
from zvnumba.view.space import Space
from zvnumba.view.tile import Content, Tile, as_scene, concatenate, take

VERTICES_PER_TILE = 250_000
_GROWTH = 6  # The most by which a child's share exceeds its parent's.
_STEPS = 1 << 20  # Along the longest side of a tile, the places where it may be cut.
_BLOCK_VERTICES = 1_000_000


class PathTiling:
    """The tiles of a level of paths."""

    def __init__(self, level: LevelReader, space: Space) -> None:
        self._level, self._space = level, space
        self._ids = level.object_ids()
        # Finding a tile's children takes its vertices, so they are found whenever it is read.
        self._children: WeakKeyDictionary[Tile, list[Tile]] = WeakKeyDictionary()
        self._ranks = np.random.default_rng(0).random(len(self._ids), np.float32)
        if len(self._ranks):
            self._ranks[self._ranks.argmin()] = 0  # However small a share is, it has a path.

    def children(self, tile: Tile) -> list[Tile]:
        if tile.level is None:
            count = self._level.meta.vertex_count
            share = min(VERTICES_PER_TILE / max(count, 1), 1.0)
            return [Tile(0, tile.box, tile.bounds, round(count * share), share=share)]
        if tile not in self._children:
            self.read(tile, (), False)
        return self._children[tile]

    def _divide(self, tile: Tile, content: Content) -> list[Tile]:
        if not content.spacing:
            return []
        positions = content.scene.positions.astype(np.float64)
        positions = positions[tile.box.rows(positions)]
        unit = np.maximum(np.ptp(tile.bounds, axis=0), np.spacing(np.abs(tile.bounds).max(axis=0)))
        unit = np.maximum(unit / _STEPS, np.finfo(np.float32).tiny)
        keys = np.floor(positions / unit).clip(-(2**62), 2**62).astype(np.int64)
        growth = min(1 / tile.share, _GROWTH)
        # A tile that had too many segments even of its share counts as that much fuller.
        weight = growth * (_GROWTH if len(positions) > VERTICES_PER_TILE else 1)

        def fits(members: np.ndarray) -> bool:
            return len(members) * weight <= VERTICES_PER_TILE

        parts = list(divide(tile.box, keys, unit, self._space.scale, fits))
        if len(parts) == 1 and tile.share == 1:
            return []
        share = min(tile.share * _GROWTH, 1.0)
        return [
            Tile(0, box, tile.bounds.clip(box.lo, box.hi), round(len(own) * growth), share=share)
            for box, own in parts
        ]

    def read(self, tile: Tile, names: tuple[str, ...], objects: bool) -> Content:
        level, box = self._level, tile.box
        ids = self._ids[self._ranks < tile.share]
        if np.isfinite([box.lo, box.hi]).any():
            ids = selected_objects(Selection(level, box, object_ids=ids))
        batches: list[Batch] = []
        links, origins = [np.empty((0, 2), np.int64)], [np.empty((0, 2), np.int64)]
        start, thinned = 0, tile.share < 1
        for paths in iter_paths(Selection(level, object_ids=ids), names, vertices=_BLOCK_VERTICES):
            segments = _segments_from(paths, box)
            room = 2 * VERTICES_PER_TILE - sum(map(len, links))
            if len(segments) > room:
                segments, thinned = spread(segments, room), True
            used = np.zeros(len(paths.positions), bool)
            used[segments] = True
            rows = np.flatnonzero(used)
            path = np.searchsorted(paths.offsets, rows, side="right") - 1
            batch = take(Batch(paths.positions, paths.attributes), rows)
            batches.append(Batch(batch.positions, batch.attributes, paths.object_ids[path]))
            origins.append(np.column_stack([paths.object_ids[path], rows - paths.offsets[path]]))
            links.append(start + (np.cumsum(used) - 1)[segments])
            start += len(rows)
        batch = concatenate(batches or [Batch(np.empty((0, level.schema.ndim)))])
        # As far apart as so many vertices would be if they covered the tile's longest side squared.
        spacing = self._space.longest(np.ptp(tile.bounds, axis=0)) / sqrt(VERTICES_PER_TILE)
        scene = as_scene(batch, np.concatenate(links))
        content = Content(scene, np.concatenate(origins), spacing if thinned else 0.0)
        if tile not in self._children:
            self._children[tile] = self._divide(tile, content)
        return content

    def vertex(self, tile: Tile, origin: Sequence[int]) -> Batch:
        ids, step = np.array(origin[:1]), np.array(origin[1:])
        path = read_paths(Selection(self._level, object_ids=ids), None)
        found = take(Batch(path.positions, path.attributes), step)
        return Batch(found.positions, found.attributes, ids)


def _segments_from(paths: Paths, box: Box) -> np.ndarray:
    """Return the segments that start in the box. A path of one vertex is one without length."""
    firsts = box.rows(paths.positions, compiled=True)
    is_last = np.zeros(len(paths.positions), bool)
    is_last[paths.offsets[1:] - 1] = True
    is_alone = np.zeros(len(paths.positions), bool)
    is_alone[paths.offsets[:-1][np.diff(paths.offsets) == 1]] = True
    firsts = firsts[~is_last[firsts] | is_alone[firsts]]
    return np.column_stack([firsts, np.where(is_alone[firsts], firsts, firsts + 1)])
