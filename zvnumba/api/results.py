"""What the read functions return: flat arrays, with offsets or index arrays."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from zvnumba.query.objects import ObjectTable, distinct_ids
from zvnumba.query.paths import Paths
from zvnumba.query.points import Vertices
from zvnumba.query.text import decode_all
from zvnumba.store.read.reader import LevelReader


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Result:
    """The fields that all geometries share. Text comes as arrays of `str`, None where missing."""

    positions: np.ndarray
    """(N, D), in the stored dtype."""
    attributes: dict[str, np.ndarray]
    """A row per vertex."""
    object_ids: np.ndarray | None
    """The object of each vertex, or of each line or path; None in a store without objects."""
    fragment_attributes: dict[str, np.ndarray]
    """A row per vertex: the value of the fragment that holds it."""
    objects: np.ndarray
    """The id of each line or path; for other geometry, the distinct ids, ascending."""
    object_attributes: dict[str, np.ndarray]
    """A row per entry of `objects`."""
    groups: tuple[np.ndarray, ...]
    """The object ids of every group of the level, selected or not."""
    group_attributes: dict[str, np.ndarray]
    """A row per group."""

    def __repr__(self) -> str:
        parts = []
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray) and (len(value) or field.name == "positions"):
                parts.append(f"{field.name}={value.dtype}{list(value.shape)}")
            elif isinstance(value, dict | tuple) and value:
                parts.append(
                    f"{field.name}={list(value) if isinstance(value, dict) else len(value)}"
                )
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Points(_Result):
    """Vertices in stored order: chunk by chunk."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Lines(_Result):
    """Line i runs from vertex 2i to vertex 2i + 1."""

    @property
    def endpoints(self) -> np.ndarray:
        """The positions as (lines, 2, D)."""
        return self.positions.reshape(-1, 2, self.positions.shape[1])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Polylines(_Result):
    """Path i is `positions[offsets[i]:offsets[i + 1]]`."""

    offsets: np.ndarray


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Graph(_Result):
    """`edges` is (M, 2) into the vertices, and `link_attributes` have a row per edge."""

    edges: np.ndarray
    link_attributes: dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Skeleton(Graph):
    """`edges` are (child, parent). `parents` has each vertex's parent, and -1 for a root."""

    parents: np.ndarray


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Mesh(_Result):
    """`faces` is (M, corners) into the vertices, and `link_attributes` have a row per face."""

    faces: np.ndarray
    link_attributes: dict[str, np.ndarray]


def common_fields(
    level: LevelReader, found: Vertices | Paths, table: ObjectTable
) -> dict[str, Any]:
    """Return the fields that every result has."""
    ids = found.object_ids if isinstance(found, Paths) else distinct_ids(found.object_ids)
    objects = table.of(ids)
    return {
        "positions": found.positions,
        "attributes": decode_all(level.schema.columns, found.attributes),
        "object_ids": found.object_ids,
        "fragment_attributes": decode_all(level.fragment_columns, found.fragment_attributes),
        "objects": objects.ids,
        "object_attributes": objects.attributes,
        "groups": objects.groups,
        "group_attributes": objects.group_attributes,
    }
