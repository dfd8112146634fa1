"""What a user selects from a level: a box, regions, a condition and objects, all checked."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zvnumba.format.metadata import Root
from zvnumba.format.schema import Column
from zvnumba.query.boxes import Box, Corners, chunk_slack, chunks_in_box, make_box
from zvnumba.query.geojson import PolygonLike, polygon_parts
from zvnumba.query.regions import Ball, Near, Polygon, Region
from zvnumba.query.where import Condition
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.vertex_reader import column_named

_DEGREES = (180, 90)


@dataclass(frozen=True, eq=False)
class Selection:
    """The vertices of `level` that meet every part that is given. `object_ids` ascend."""

    level: LevelReader
    box: Box | None = None
    regions: tuple[Region, ...] = ()
    condition: Condition | None = None
    object_ids: np.ndarray | None = None

    @property
    def filters(self) -> bool:
        """Whether it chooses vertices by their position or values."""
        return self.box is not None or bool(self.regions) or self.condition is not None

    @cached_property
    def reach(self) -> Box | None:
        """A box around all that is selected; None if that may lie anywhere."""
        boxes = [region.bounds for region in self.regions]
        if self.box is not None:
            boxes.append(self.box)
        if self.condition is not None and self.condition.uses_axes:
            boxes.append(self.condition.bounds)
        if not boxes:
            return None
        return Box(np.max([b.lo for b in boxes], axis=0), np.min([b.hi for b in boxes], axis=0))

    @cached_property
    def touched(self) -> np.ndarray:
        """A mask over `level.chunks`: those that may hold a selected vertex."""
        level = self.level
        touched = chunks_in_box(level, self.reach)[0]
        if self.regions:
            chunks = level.chunk_table[touched, -level.schema.ndim :]
            shape = np.array(level.meta.chunk_shape)
            touched[touched.copy()] = self.meets(chunks * shape, (chunks + 1) * shape)
        return touched

    @cached_property
    def _in_box(self) -> np.ndarray:
        return chunks_in_box(self.level, self.box)[1]

    def cuts(self, slot: int) -> bool:
        """Say whether the box or a region may leave out some of a chunk's vertices."""
        return bool(self.regions) or not self._in_box[slot]

    def meets(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Return which chunks or bins, given by (N, D) corners, may reach into every region."""
        slack = chunk_slack(self.level, np.maximum(abs(lo), abs(hi)))
        met = np.ones(len(lo), bool)
        for region in self.regions:
            met &= region.meets(lo - slack, hi + slack)
        return met


def make_selection(
    level: LevelReader,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
) -> Selection:
    """Check the options that choose vertices, which are those of `read_points`."""
    regions: list[Region] = []
    if near is not None:
        regions.append(Ball(near, level.schema.axes))
    if polygon is not None:
        regions.append(Polygon(polygon_parts(polygon), level.schema.axes))
        _warn_of_degrees(regions[-1], level)
    condition = None if where is None else Condition(where, level.schema)
    return Selection(level, make_box(level, bbox), tuple(regions), condition)


def _warn_of_degrees(polygon: Region, level: LevelReader) -> None:
    """GeoJSON usually holds longitude and latitude, which select nothing in a projected store."""
    corners = np.array([polygon.bounds.lo, polygon.bounds.hi])[:, polygon.axes]
    low, high = np.array(level.root.bounds)[:, polygon.axes]
    store_is_far = (low > _DEGREES).any() or (-high > _DEGREES).any()
    if level.root.crs and store_is_far and (abs(corners) <= _DEGREES).all():
        warnings.warn(
            f"The polygon seems to be in degrees, but {level.backend.url} spans {low.tolist()} to "
            f"{high.tolist()}. Transform the polygon to the store's coordinate system.",
            stacklevel=1,
        )


def choose_columns(columns: Sequence[Column], names: Sequence[str] | None) -> tuple[Column, ...]:
    """Return the named columns in the order asked for; None is all of them."""
    if names is None:
        return tuple(columns)
    wanted = dict.fromkeys([names] if isinstance(names, str) else names)
    return tuple(column_named(columns, name) for name in wanted)


def offset_notes(root: Root) -> list[str]:
    """Return a warning if positions are not world positions."""
    if not any(root.coordinate_offset or ()):
        return []
    offset = list(root.coordinate_offset or ())
    return [f"Positions are as stored; add the store's coordinate offset {offset} for the world."]
