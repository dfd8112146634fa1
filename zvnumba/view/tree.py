"""A store as a tree of tiles, cut when they are first asked for.

A tile's *address* is the slider's step and the numbers of the children that lead to it. What is
kept between requests is bounded, and anything dropped is cut again with the same result.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zvkernels.tiles import first_box
from zvnumba.errors import OptionError, StoreError
from zvnumba.format.ragged import plain
from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.model import Batch
from zvnumba.preview.scene import Scene, spread
from zvnumba.query.boxes import Box
from zvnumba.query.picks import Pick
from zvnumba.query.row_sets import RowSet
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.read.rows import open_positions
from zvnumba.view.cache import remembering
from zvnumba.view.layout import Layout, lay_out
from zvnumba.view.levels import LevelTiling
from zvnumba.view.paths import PathTiling
from zvnumba.view.space import Slider, Space
from zvnumba.view.tile import Tile, Tiling, as_scene, concatenate
from zvnumba.view.vertices import read_picks

_LAYOUT_BYTES = 96 << 20
_CHILDREN_BYTES = 48 << 20
_SAMPLED_CHUNKS = 8
_SAMPLED_PLACES = 2  # In each sampled chunk; every place costs a compressed block.
_SAMPLED_ROWS = 8192
_WHOLLY_SAMPLED = 250_000


@dataclass(frozen=True)
class Address:
    """`step` is None where there is no slider, or for all of its steps at once."""

    step: int | None
    path: tuple[int, ...]

    def child(self, number: int) -> "Address":
        return Address(self.step, (*self.path, number))


@dataclass(frozen=True)
class Fields:
    """What is read beside positions: the attributes `names`, and object ids if `objects`."""

    names: tuple[str, ...] = ()
    objects: bool = False


class Tree:
    """The tiles of one store. Thread-safe."""

    def __init__(self, store: StoreReader) -> None:
        self.store, self.base = store, store.level(0)
        self.bounds = np.array(store.root.bounds, np.float64)
        self.space = Space.of(self.base.schema, self.bounds)
        self.children = remembering(self._children, _CHILDREN_BYTES)
        self.layout = remembering(self._layout, _LAYOUT_BYTES)

    @cached_property
    def tiling(self) -> Tiling:
        if self.store.root.geometry in PATH_GEOMETRIES and self.base.schema.has_objects:
            return PathTiling(self.base, self.space)
        return LevelTiling(self.store, self.space)

    @cached_property
    def coarsest(self) -> LevelReader:
        """The level with the fewest vertices. Other writers' coarse levels may be empty."""
        levels = [self.base, *map(self.store.level, self.store.level_indices)]
        return min(levels, key=lambda level: level.meta.vertex_count or np.inf)

    @cached_property
    def slider(self) -> Slider | None:
        """The slider of the axis of time, or else of the first axis that is not drawn."""
        axes = self.space.other_axes
        if not axes:
            return None
        axis = next((a for a in axes if self.base.schema.axes[a].type == "time"), axes[0])
        values = self.sample(0, ()).positions[:, axis].astype(np.float64)
        return Slider.along(axis, float(self.bounds[0, axis]), float(self.bounds[1, axis]), values)

    def tile(self, address: Address) -> Tile:
        if address.path:
            siblings = self.children(Address(address.step, address.path[:-1]))
            if address.path[-1] >= len(siblings):
                raise OptionError("There is no such tile.")
            return siblings[address.path[-1]]
        box = Box.everything(self.base.schema.ndim)
        if address.step is not None:
            if self.slider is None or address.step >= self.slider.steps:
                raise OptionError("There is no such step.")
            box = self.slider.narrow(box, address.step)
        return Tile(None, box, self.bounds, self.base.meta.vertex_count)

    def _children(self, address: Address) -> list[Tile]:
        return self.tiling.children(self.tile(address))

    def _layout(self, address: Address, fields: Fields) -> Layout:
        tile = self.tile(address)
        if tile.level is None:
            raise OptionError("That tile only groups others.")
        return lay_out(self.tiling.read(tile, fields.names, fields.objects), self.space)

    def child_of_each(self, address: Address, positions: np.ndarray) -> np.ndarray:
        """Return the number of the child whose box holds each position, or -1."""
        boxes = [child.box for child in self.children(address)]
        shape = (len(boxes), positions.shape[1])
        lows, highs = (
            np.reshape([b.lo for b in boxes], shape),
            np.reshape([b.hi for b in boxes], shape),
        )
        return first_box(*(plain(values, np.float64) for values in (positions, lows, highs)))

    def finest_near(self, address: Address, index: int, fields: Fields) -> tuple[Tile, list[int]]:
        """Follow a coarse vertex down to the nearest of level 0; return its tile and origin."""
        content = self.layout(address, fields).content
        if index >= len(content.origins):
            raise OptionError("There is no such vertex.")
        position = content.scene.positions[index : index + 1].astype(np.float64)
        while self.tile(address).level:
            number = int(self.child_of_each(address, position)[0])
            if number < 0:
                break
            finer = self.layout(address.child(number), fields).content
            if not len(finer.origins):
                break
            offsets = (finer.scene.positions - position) * self.space.scale
            address, content = address.child(number), finer
            index = int(np.square(offsets).sum(axis=1).argmin())
        return self.tile(address), content.origins[index].tolist()

    def first_tile(self) -> Address | None:
        """Return the fullest tile among those that are shown first."""
        address = Address(None, ())
        while self.tile(address).level is None:
            counts = [child.count for child in self.children(address)]
            if not counts:
                return None
            address = address.child(int(np.argmax(counts)))
        return address

    def sample(self, level_index: int, names: tuple[str, ...]) -> Scene:
        """Return all of a small level, or some rows of some chunks of a large one.

        A damaged chunk is passed over here, since the tile that holds it reports it.
        """
        level = self.store.level(level_index)
        columns = [column for column in level.schema.columns if column.name in names]
        small = level.meta.vertex_count <= _WHOLLY_SAMPLED
        most = _SAMPLED_CHUNKS * (32 if small else 1)
        slots = spread(np.arange(len(level.chunks)), most).tolist()

        def read(slots: list[int]) -> list[Batch]:
            try:
                cells = open_positions(level, [level.chunks[slot] for slot in slots])
                picks = [
                    Pick(slot, cell, RowSet([(0, cell.count)]) if small else _some_rows(cell.count))
                    for slot, cell in zip(slots, cells, strict=True)
                ]
                return [read_picks(level, picks, columns, None)]
            except StoreError:
                return read(slots[::2]) + read(slots[1::2]) if len(slots) > 1 else []

        step = level.open_at_once
        groups = (slots[start : start + step] for start in range(0, len(slots), step))
        batches = [batch for group in groups for batch in read(group)]
        return as_scene(concatenate(batches or read([])))


def _some_rows(count: int) -> RowSet:
    if count <= _SAMPLED_PLACES * _SAMPLED_ROWS:
        return RowSet([(0, count)])
    middles = (np.arange(_SAMPLED_PLACES) * 2 + 1) * count // (2 * _SAMPLED_PLACES)
    starts = (middles - _SAMPLED_ROWS // 2).tolist()
    return RowSet([(start, start + _SAMPLED_ROWS) for start in starts])
