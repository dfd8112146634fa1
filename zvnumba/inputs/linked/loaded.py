"""What the readers of meshes, skeletons and graphs share. Their links are held in memory."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from zvnumba.errors import InputError, ResourceError
from zvnumba.inputs.source import SKIP_INVALID, Context, Source
from zvnumba.model import Batch, Links, Objects
from zvnumba.sizes import describe_bytes


def check_fits(context: Context, name: str, needed: int) -> None:
    """Refuse, before reading it, an input that takes about `needed` bytes to load."""
    if needed > context.memory:
        raise ResourceError(
            f"Loading {name} needs about {describe_bytes(needed)}, but the budget is "
            f"{describe_bytes(context.memory)}. Nothing was written. Raise --memory."
        )


def check_finite(positions: np.ndarray, where: Callable[[int], str]) -> None:
    if not np.isfinite(positions).all():
        row = int(np.isfinite(positions).all(axis=1).argmin())
        raise InputError(
            f"{where(row)}: the position {positions[row].tolist()} is not finite. {SKIP_INVALID}."
        )


class LinkedSource(Source):
    """The rows of `vertices` with links between them; without object ids they are all object 0."""

    def __init__(self, vertices: Source, geometry: str, links: Links, stamp: str = "") -> None:
        self.name, self.count = vertices.name, vertices.count
        self.schema = replace(vertices.schema, geometry=geometry, has_objects=True)
        self._vertices, self._stamp = vertices, stamp
        objects = (
            vertices.objects() if vertices.schema.has_objects else Objects(np.zeros(1, np.int64))
        )
        self._tables: tuple[Links | None, Objects | None] = links, objects

    def __getstate__(self) -> dict[str, Any]:
        """Leave behind what only the driver asks for."""
        return super().__getstate__() | {"_tables": (None, None)}

    def read(self, start: int, stop: int) -> Batch:
        batch = self._vertices.read(start, stop)
        if batch.object_ids is None:
            return replace(batch, object_ids=np.zeros(stop - start, np.int64))
        return batch

    def fingerprint(self) -> str:
        return self._vertices.fingerprint() + self._stamp

    def breaks(self) -> np.ndarray | None:
        return self._vertices.breaks()

    def links(self) -> Links | None:
        return self._tables[0]

    def objects(self) -> Objects | None:
        return self._tables[1]

    def locate(self, row: int) -> str:
        return self._vertices.locate(row)
