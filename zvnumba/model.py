"""Vertices, links and objects as arrays: the types that readers, the engine and queries share."""

from dataclasses import dataclass, field

import numpy as np

from zvnumba.format.schema import Chunk, Column


@dataclass(frozen=True)
class Batch:
    """Consecutive vertices, typed as the source's schema says. Text is given as codes."""

    positions: np.ndarray
    attributes: dict[str, np.ndarray] = field(default_factory=dict)
    object_ids: np.ndarray | None = None
    """int64, one per row, exactly when the schema has objects."""


@dataclass(frozen=True)
class Links:
    """Edges, (child, parent) pairs or faces: `rows` is (M, L) int64 into the source's vertices."""

    rows: np.ndarray
    attributes: dict[str, np.ndarray] = field(default_factory=dict)
    columns: dict[str, Column] = field(default_factory=dict)
    """Describes those attributes that are labels, or text given as codes."""


@dataclass(frozen=True)
class Objects:
    """All objects, empty ones too. `ids` ascend; attributes align to them and may be text.

    Each group is an int64 array of ids; group attributes align to `groups`.
    """

    ids: np.ndarray
    attributes: dict[str, np.ndarray] = field(default_factory=dict)
    groups: tuple[np.ndarray, ...] = ()
    group_attributes: dict[str, np.ndarray] = field(default_factory=dict)
    fragment_attributes: dict[str, np.ndarray | dict[Chunk, np.ndarray]] = field(
        default_factory=dict
    )
    """A row per object, or for each chunk a row per fragment."""
