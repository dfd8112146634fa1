"""Tiles of points, graphs, skeletons and meshes: a tile's children are of the next finer level.

Boxes are cut between chunks first and then between bins, by real counts, so that tiles are of
much the same size where chunks are not. Every vertex of a level is in exactly one of its tiles;
with links, a tile also has the far ends of those that leave it.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import groupby
from math import ceil

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.format.schema import LINKED_GEOMETRIES
from zvnumba.model import Batch
from zvnumba.query.boxes import Box, chunks_in_box
from zvnumba.query.picks import Pick
from zvnumba.query.pieces import make_query
from zvnumba.query.row_sets import RowSet
from zvnumba.query.selection import Selection
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.read.rows import CellRows, open_positions
from zvnumba.view import chunks
from zvnumba.view.cache import remembering
from zvnumba.view.divide import divide
from zvnumba.view.links import LinkReader, has_links
from zvnumba.view.space import Space
from zvnumba.view.tile import Content, Tile, as_scene
from zvnumba.view.vertices import pick_rows, read_picks, within

POINTS_PER_TILE = 65_536
LINKED_VERTICES_PER_TILE = 131_072
_CHUNKS_PER_TILE = 32  # Each is opened on its own, however light it is.
_WIDEST_TILE = 64  # In chunks. A stray far away gets a tile of its own.
_MAP_BYTES = 192 << 20
_MOST_CANDIDATES = 1 << 20  # Rows that are held against a box at once.


class LevelTiling:
    """The tiles of a store's pyramid."""

    def __init__(self, store: StoreReader, space: Space) -> None:
        self._store, self._space = store, space
        self._bounds = np.array(store.root.bounds, np.float64)
        levels = [store.level(0), *(store.level(i) for i in store.level_indices if i)]
        self._linked = store.root.geometry in LINKED_GEOMETRIES and has_links(levels[0])
        self._most = LINKED_VERTICES_PER_TILE if self._linked else POINTS_PER_TILE
        self._levels = levels[:1]
        for level in levels[1:]:
            if self._levels[-1].meta.vertex_count <= POINTS_PER_TILE:
                break
            # The coarse levels of other writers may be empty, or have lost their links.
            if level.meta.vertex_count and (has_links(level) or not self._linked):
                self._levels.append(level)
        self._map = remembering(chunks.map_chunk, _MAP_BYTES)
        self._link_reader = cache(LinkReader)
        self._owners = cache(lambda level: make_query(Selection(level), attributes=()))

    def children(self, tile: Tile) -> list[Tile]:
        levels = self._levels_for(tile.box)
        if tile.level is None:
            return self._cut(levels[-1], tile.box, in_groups=True)
        finer = [level for level in levels if level.meta.index < tile.level]
        if not finer or tile.piece:
            return []
        return self._cut(finer[-1], tile.box, in_groups=False)

    def _levels_for(self, box: Box) -> list[LevelReader]:
        """Leave out the levels whose bins would mix several steps of the slider."""
        axes = self._space.other_axes
        widths = (box.hi - box.lo)[axes] * (1 + 1e-9)
        coarse = self._levels[1:]
        fitting = [each for each in coarse if (np.take(each.meta.bin_shape, axes) <= widths).all()]
        return [self._levels[0], *fitting]

    def _cut(self, level: LevelReader, box: Box, in_groups: bool) -> list[Tile]:
        """Return tiles that fill `box`, or `in_groups` if that would take counting many chunks."""
        slots = np.flatnonzero(chunks_in_box(level, box)[0])
        if not len(slots):
            return []
        keys = level.chunk_table[slots, -level.schema.ndim :]
        shape, scale = np.array(level.meta.chunk_shape), self._space.scale

        def bounds(box: Box, members: np.ndarray) -> np.ndarray:
            return self._clip(_corners(keys[members], shape), box)

        if in_groups and len(slots) > _CHUNKS_PER_TILE:
            groups = list(divide(box, keys, shape, scale, lambda own: len(own) <= _CHUNKS_PER_TILE))
            mean = level.meta.vertex_count / len(level.chunks)
            if len(groups) > 1:
                return [Tile(None, b, bounds(b, own), ceil(mean * len(own))) for b, own in groups]
        counts = self._counts(level, slots)

        def fits(members: np.ndarray) -> bool:
            if len(members) > _CHUNKS_PER_TILE or counts[members].sum() > self._most:
                return False
            return bool(np.ptp(keys[members][:, self._space.axes], axis=0).max() < _WIDEST_TILE)

        tiles = []
        for part, members in divide(box, keys, shape, scale, fits):
            whole = Tile(level.meta.index, part, bounds(part, members), int(counts[members].sum()))
            if whole.count <= self._most:
                tiles.append(whole)
                continue
            try:
                tiles += list(self._cut_by_bins(level, slots[members], whole))
            except StoreError:
                tiles.append(whole)  # Reading it meets the damage again, and reports it.
        return tiles

    def _counts(self, level: LevelReader, slots: np.ndarray) -> np.ndarray:
        """Count chunks. A damaged one counts as a full tile, whose reading reports the damage."""
        try:
            return level.counts([level.chunks[slot] for slot in slots.tolist()])
        except StoreError:
            if len(slots) == 1:
                return np.array([self._most])
            return np.concatenate([self._counts(level, half) for half in np.array_split(slots, 2)])

    def _cut_by_bins(self, level: LevelReader, slots: np.ndarray, whole: Tile) -> Iterator[Tile]:
        """Cut the chunks `slots`, which lie in one place; several differ in time or in class."""
        maps = [self._map(level, slot) for slot in slots.tolist()]
        unit = maps[0].census.unit
        all_keys, all_weights = [], []
        for census in (each.census for each in maps):
            inside = census.within(whole.box, self._space.other_axes)
            own = census.keys[inside]
            if not np.array_equal(census.unit, unit):
                own = np.floor((own + 0.5) * census.unit / unit).astype(np.int64)
            all_keys.append(own)
            all_weights.append(census.weights[inside])
        keys, weights = np.concatenate(all_keys), np.concatenate(all_weights)
        # A sample misses some vertices, so only bins narrow a tile's bounds.
        exact = all(each.corners is None for each in maps)

        def fits(members: np.ndarray) -> bool:
            return bool(weights[members].sum() <= self._most)

        for box, members in divide(whole.box, keys, unit, self._space.scale, fits):
            corners = _corners(keys[members], unit) if exact and len(members) else whole.bounds
            bounds, count = self._clip(corners, box), int(weights[members].sum())
            pieces = max(ceil(count / self._most), 1)
            for piece in range(pieces):
                yield Tile(whole.level, box, bounds, count // pieces, piece, pieces)

    def _clip(self, corners: np.ndarray, box: Box) -> np.ndarray:
        return np.asarray(corners.clip(*self._bounds).clip(box.lo, box.hi))

    def read(self, tile: Tile, names: tuple[str, ...], objects: bool) -> Content:
        assert tile.level is not None
        level = self._store.level(tile.level)
        columns = [column for column in level.schema.columns if column.name in names]
        owners = self._owners(level) if objects and level.schema.has_objects else None
        picks = [each for each in self._pick(level, tile) if len(each)]
        links = None
        if self._linked:
            links, far_ends = self._link_reader(level).touching(_rows_by_slot(picks))
            picks += [pick_rows(level, slot, rows) for slot, rows in far_ends.items()]
        batch = read_picks(level, picks, columns, owners)
        origins = np.empty((len(batch.positions), 2), np.int64)
        if picks:
            origins[:, 0] = np.repeat([each.slot for each in picks], [len(each) for each in picks])
            origins[:, 1] = np.concatenate([each.rows.numbers() for each in picks])
        spacing = self._space.longest(level.meta.bin_shape) if tile.level else 0.0
        return Content(as_scene(batch, links), origins, spacing)

    def _pick(self, level: LevelReader, tile: Tile) -> list[Pick]:
        """Return a tile's vertices by ascending chunk and row."""
        slots = np.flatnonzero(chunks_in_box(level, tile.box)[0]).tolist()
        cells = open_positions(level, [level.chunks[slot] for slot in slots])
        light: list[Pick] = []
        picks: list[Pick] = []
        for slot, cell in zip(slots, cells, strict=True):
            if cell.count > self._most:
                picks += self._pick_from_heavy(level, slot, cell, tile)
            else:
                first, stop = (cell.count * (tile.piece + n) // tile.pieces for n in (0, 1))
                light.append(Pick(slot, cell, RowSet([(first, stop)])))
        return sorted(picks + within(level, light, tile.box), key=lambda each: each.slot)

    def _pick_from_heavy(
        self, level: LevelReader, slot: int, cell: CellRows, tile: Tile
    ) -> Iterator[Pick]:
        found, box = self._map(level, slot), tile.box
        runs = found.runs_near(box, self._space.other_axes)
        starts, counts = found.starts[runs], found.counts[runs]
        if found.corners is None:
            # A bin goes to one tile whole, even if its writer rounded a vertex otherwise.
            box = Box(box.lo.copy(), box.hi.copy())
            box.lo[self._space.axes], box.hi[self._space.axes] = -np.inf, np.inf
        rounds = ceil(counts.sum() / tile.pieces / _MOST_CANDIDATES)
        for part in range(tile.piece * rounds, (tile.piece + 1) * rounds):
            rows = chunks.piece_of_runs(starts, counts, part, tile.pieces * rounds)
            yield from within(level, [Pick(slot, cell, rows)], box)

    def vertex(self, tile: Tile, origin: Sequence[int]) -> Batch:
        assert tile.level is not None
        level, (slot, row) = self._store.level(tile.level), origin
        owners = self._owners(level) if level.schema.has_objects else None
        picked = pick_rows(level, slot, np.array([row]))
        return read_picks(level, [picked], level.schema.columns, owners)


def _corners(keys: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return np.array([keys.min(axis=0) * unit, (keys.max(axis=0) + 1) * unit])


def _rows_by_slot(picks: Sequence[Pick]) -> dict[int, np.ndarray]:
    return {
        slot: np.concatenate([each.rows.numbers() for each in own])
        for slot, own in groupby(picks, lambda each: each.slot)
    }
