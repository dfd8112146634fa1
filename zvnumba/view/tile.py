"""What a tile is, and what each kind of geometry must do to be shown as a tree of them.

A tile's children divide its box among them and show it in more detail. Each replaces its own part
of the parent, so the page can refine one corner while the others wait.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from zvnumba.model import Batch
from zvnumba.preview.scene import Scene
from zvnumba.query.boxes import Box


@dataclass(frozen=True, eq=False)
class Tile:
    """The vertices of one level in a half-open box. A tile without a level only groups others."""

    level: int | None
    box: Box
    bounds: np.ndarray
    """The (2, D) finite corners within which its vertices are expected."""
    count: int
    """About how many vertices it has."""
    piece: int = 0
    pieces: int = 1
    """A bin that is too full for one tile is several, which share its box and divide its rows."""
    share: float = 1.0
    """The share of the paths that it shows."""


@dataclass(frozen=True)
class Content:
    """What a tile holds. The links of `scene` are segments or triangles."""

    scene: Scene
    origins: np.ndarray
    """Two int64 for each vertex, by which `Tiling.vertex` finds it in the store."""
    spacing: float
    """The size of the detail that is missing, in display units; 0 if none is."""


class Tiling(Protocol):
    """Cuts one store into tiles. The same call always gives the same result, in the same order."""

    def children(self, tile: Tile) -> list[Tile]: ...

    def read(self, tile: Tile, names: tuple[str, ...], objects: bool) -> Content:
        """Read a tile with those attributes in `names` that its level has, and perhaps its ids."""

    def vertex(self, tile: Tile, origin: Sequence[int]) -> Batch:
        """Read one vertex with all its attributes and its object."""


def take(batch: Batch, rows: np.ndarray) -> Batch:
    """Return some rows of a batch."""
    return Batch(
        batch.positions.take(rows, axis=0),
        {name: values.take(rows, axis=0) for name, values in batch.attributes.items()},
        None if batch.object_ids is None else batch.object_ids[rows],
    )


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Join one or more batches that have the same attributes."""
    if len(batches) == 1:
        return batches[0]
    ids = [batch.object_ids for batch in batches if batch.object_ids is not None]
    return Batch(
        np.concatenate([batch.positions for batch in batches]),
        {
            name: np.concatenate([batch.attributes[name] for batch in batches])
            for name in batches[0].attributes
        },
        np.concatenate(ids) if len(ids) == len(batches) else None,
    )


def as_scene(batch: Batch, links: np.ndarray | None = None) -> Scene:
    return Scene(batch.positions, batch.attributes, batch.object_ids, links)


def as_batch(scene: Scene) -> Batch:
    return Batch(scene.positions, scene.attributes, scene.object_ids)
