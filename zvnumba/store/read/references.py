"""Turn manifests into references: which fragment of which chunk is which part of which object.

A chunk's *slot* is its place in `level.chunks`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.format.metadata import chunk_key
from zvnumba.format.ragged import offsets_of
from zvnumba.store.read.reader import LevelReader

_NONE = np.empty(0, np.int64)


class ChunkFinder:
    """Finds chunks among the distinct rows of `table`, millions at a time."""

    def __init__(self, table: np.ndarray) -> None:
        # Axis by axis, a chunk is numbered among the distinct beginnings of the table's chunks.
        self._steps = []
        numbers = np.zeros(len(table), np.int64)
        for values in table.T:
            along, places = np.unique(values, return_inverse=True)
            beginnings, numbers = np.unique(numbers * len(along) + places, return_inverse=True)
            self._steps.append((along, beginnings))
        self._rows = np.argsort(numbers)

    def find(self, chunks: np.ndarray) -> np.ndarray:
        """Return the table's row for each row of `chunks`; -1 where it has none."""
        if not len(self._rows):
            return np.full(len(chunks), -1)
        numbers, found = np.zeros(len(chunks), np.int64), np.ones(len(chunks), bool)
        for values, (along, beginnings) in zip(chunks.T, self._steps, strict=False):
            places = np.searchsorted(along, values).clip(max=len(along) - 1)
            keys = numbers * len(along) + places
            numbers = np.searchsorted(beginnings, keys).clip(max=len(beginnings) - 1)
            found &= (along[places] == values) & (beginnings[numbers] == keys)
        return np.where(found, self._rows[numbers], -1)


class ChunkSlots:
    """Finds chunks that must be in `level.chunks`."""

    def __init__(self, level: LevelReader) -> None:
        self._level, self._finder = level, ChunkFinder(level.chunk_table)

    def __call__(self, chunks: np.ndarray, naming: str) -> np.ndarray:
        """Return the slot of each row of `chunks`; `naming` says what in the store named them."""
        slots = self._finder.find(chunks)
        if (slots < 0).any():
            level, key = self._level, chunk_key(chunks[slots.argmin()].tolist())
            raise StoreError(
                f"{level.backend.url}: {naming} of level {level.meta.index} names chunk {key}, "
                "which holds no vertices."
            )
        return slots


@dataclass(frozen=True, eq=False)
class References:
    """The fragments of the objects `ids`, in manifest order, as far as they lie in some chunks.

    Reference r is fragment `fragments[r]` of `level.chunks[slots[r]]`. It is entry `places[r]`
    of the manifest of object `ids[owners[r]]`, which has `sizes[owners[r]]` entries.
    """

    ids: np.ndarray
    sizes: np.ndarray
    owners: np.ndarray
    places: np.ndarray
    slots: np.ndarray
    fragments: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["References"]) -> "References":
        """Return the objects of all `parts`, in order."""
        firsts = offsets_of([len(part.ids) for part in parts])
        owners = [part.owners + first for part, first in zip(parts, firsts, strict=False)]
        return cls(
            ids=_joined([part.ids for part in parts]),
            sizes=_joined([part.sizes for part in parts]),
            owners=_joined(owners),
            places=_joined([part.places for part in parts]),
            slots=_joined([part.slots for part in parts]),
            fragments=_joined([part.fragments for part in parts]),
        )

    @cached_property
    def by_slot(self) -> dict[int, np.ndarray]:
        """The ascending references in each chunk that has any, by ascending slot."""
        narrow = self.slots.astype(np.min_scalar_type(self.slots.max(initial=0)))
        order, counts = np.argsort(narrow, kind="stable"), np.bincount(self.slots)
        slots = np.flatnonzero(counts)
        return dict(zip(slots.tolist(), np.split(order, np.cumsum(counts[slots])), strict=False))

    def within(self, slots: np.ndarray) -> "References":
        """Return the references in the chunks `slots`, and only the objects that have any."""
        kept = np.sort(_joined([self.by_slot.get(slot, _NONE) for slot in slots]))
        objects, owners = np.unique(self.owners[kept], return_inverse=True)
        return References(
            ids=self.ids[objects],
            sizes=self.sizes[objects],
            owners=owners,
            places=self.places[kept],
            slots=self.slots[kept],
            fragments=self.fragments[kept],
        )


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([_NONE, *parts])


def read_references(
    level: LevelReader,
    rows: np.ndarray | slice,
    slots_of: ChunkSlots,
    wanted: np.ndarray | None = None,
) -> References:
    """Return the references of the objects in `rows` of the object index.

    With `wanted`, a mask over `level.chunks`, only the references into those chunks are kept.
    """
    found = level.manifests(rows)
    slots = slots_of(found.chunks, "a manifest")
    kept = np.arange(len(slots)) if wanted is None else np.flatnonzero(wanted[slots])
    owners = np.repeat(np.arange(len(found)), found.counts)[kept]
    return References(
        ids=level.object_ids()[rows],
        sizes=found.counts,
        owners=owners,
        places=kept + found.offsets[0] - found.offsets[owners],
        slots=slots[kept],
        fragments=found.fragments[kept],
    )
