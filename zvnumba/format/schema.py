"""What a vertex is made of: axes, a position type and attribute columns."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

Chunk = tuple[int, ...]
"""Absolute chunk coordinates."""

PATH_GEOMETRIES = ("line", "polyline", "streamline")
LINKED_GEOMETRIES = ("graph", "skeleton", "mesh")
GEOMETRIES = ("point_cloud", *PATH_GEOMETRIES, *LINKED_GEOMETRIES)

COLOR, RGB = "color", ("red", "green", "blue")
"""The attribute that holds colours, and its channels."""

SOURCE_COUNT = "source_count"
"""The uint64 attribute of coarse levels that counts the level-0 vertices merged."""

VALUE_RANGES = "ranges"
"""The provenance entry for attributes that the inputs gave in different ranges. For each,
`scaled` names the attribute that has them in one range, and `inputs` lists the ranges."""


@dataclass(frozen=True)
class Axis:
    """One coordinate axis."""

    name: str
    type: str = "space"
    unit: str | None = None


def default_axes(ndim: int) -> tuple[Axis, ...]:
    """Return x, y, z, w, then numbered axes."""
    return tuple(Axis("xyzw"[i] if i < 4 else f"axis{i}") for i in range(ndim))


OWN_IDS = "object_id"
"""The provenance entry that names the object attribute with the input's ids, if they were not fit
to be the store's."""

TICK_UNITS = {
    "timestamp": ("h", "m", "s", "ms", "us", "ns"),
    "duration": ("D", "h", "m", "s", "ms", "us", "ns"),
    "date": ("D", "ms"),
    "time": ("s", "ms", "us", "ns"),
}
"""The units of each kind of `Ticks`, as NumPy spells them."""


@dataclass(frozen=True)
class Ticks:
    """Numbers that count a `unit` of time: since 1970, or for the kind `time` since midnight.

    A timestamp with a `zone` counts in UTC.
    """

    kind: str
    unit: str
    zone: str | None = None

    def __str__(self) -> str:
        zone = f", tz={self.zone}" if self.zone else ""
        return f"{self.kind}[{self.unit}{zone}]"


@dataclass(frozen=True)
class Column:
    """One attribute: a little-endian numeric or boolean `dtype`, and a row shape `()` or `(C,)`.

    Text is held as codes into the sorted `categories`; `missing` is the code of an absent value.
    `label` marks numbers that name rather than measure (classes, flags, ids); None is undecided.
    `no_data` are the numbers that the input declared to stand for no value. They are stored and
    read as they are, and only aggregates leave them out.
    """

    name: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...] = ()
    categories: tuple[Any, ...] | None = None
    missing: int | None = None
    channel_names: tuple[str, ...] | None = None
    label: bool | None = None
    ticks: Ticks | None = None
    no_data: tuple[float, ...] = ()

    @property
    def absent(self) -> tuple[float, ...]:
        """Every number but NaN that stands for no value."""
        return self.no_data if self.missing is None else (self.missing, *self.no_data)

    @property
    def width(self) -> int:
        """Values per row."""
        return prod(self.shape)

    @property
    def row_bytes(self) -> int:
        return self.width * self.dtype.itemsize


@dataclass(frozen=True)
class Schema:
    """The vertices of an input or a store.

    `crs` is PROJJSON. `provenance` is plain JSON that lets export restore the source's own form,
    keyed by file type (`{"las": {...}}`); the store keeps it in the root attribute
    `zvnumba.source`.
    """

    geometry: str
    dtype: np.dtype[Any]
    axes: tuple[Axis, ...]
    columns: tuple[Column, ...] = ()
    has_objects: bool = False
    crs: dict[str, Any] | None = None
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def ndim(self) -> int:
        return len(self.axes)
