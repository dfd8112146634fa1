"""Objects and groups: which ones a query means, where their fragments lie, and what they carry."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from zvnumba.errors import OptionError, StoreError
from zvnumba.format.manifests import BLOCK
from zvnumba.format.metadata import chunk_key
from zvnumba.model import Objects
from zvnumba.query.prefetch import gather
from zvnumba.query.selection import chunk_table
from zvnumba.store.read.reader import LevelReader

Groups = Sequence[int | str] | int | str
"""Groups by number, or by their attribute `name`."""

_NONE = np.empty(0, np.int64)


def chosen_ids(
    level: LevelReader, object_ids: ArrayLike | None, groups: Groups | None
) -> np.ndarray | None:
    """Return the ascending ids that a user named, singly or by group; None if neither."""
    if object_ids is None and groups is None:
        return None
    if not level.schema.has_objects:
        raise OptionError(f"Level {level.meta.index} of {level.backend.url} has no objects.")
    parts = [_NONE]
    if object_ids is not None:
        ids = np.asarray(list(object_ids) if isinstance(object_ids, set) else object_ids).ravel()
        if len(ids) and (ids.dtype.kind not in "iu" or ids.max() >= 2**63):
            raise OptionError(f"Object ids are 64-bit integers, not values such as {ids[0]!r}.")
        parts.append(ids.astype(np.int64))
        if len(unknown := parts[-1][~_among(parts[-1], level.object_ids())]):
            raise OptionError(f"{level.backend.url} has no object {unknown[0]}.")
    if groups is not None:
        members = level.groups()
        names = [str(name) for name in level.group_attributes().get("name", ())]
        for group in [groups] if isinstance(groups, str | int | np.integer) else groups:
            parts += [members[number] for number in _group_numbers(group, names, len(members))]
    ids = np.unique(np.concatenate(parts))
    return ids[_among(ids, level.object_ids())]


def _among(ids: np.ndarray, known: np.ndarray) -> np.ndarray:
    if not len(known):
        return np.zeros(len(ids), bool)
    return known[np.searchsorted(known, ids).clip(max=len(known) - 1)] == ids


def _group_numbers(group: int | str, names: list[str], count: int) -> list[int]:
    if isinstance(group, str) and group in names:
        return [number for number, name in enumerate(names) if name == group]
    if str(group).isdecimal() and int(group) < count:
        return [int(group)]
    known = f"groups 0 to {count - 1}" if count else "no groups"
    named = f" ({', '.join(names[:20])}{', ...' * (len(names) > 20)})" if names else ""
    raise OptionError(f"There is no group {group!r}; this level has {known}{named}.")


def distinct_ids(ids: np.ndarray | None) -> np.ndarray:
    """Return the ascending ids among those of vertices, which come in runs."""
    if ids is None or not len(ids):
        return _NONE
    found = np.unique(np.append(ids[np.flatnonzero(ids[1:] != ids[:-1])], ids[-1]))
    return found[found >= 0]


class ObjectTable:
    """The object attributes and groups of a level, each read once."""

    def __init__(self, level: LevelReader) -> None:
        self._level = level
        self._attributes = level.object_attributes()
        self._groups = tuple(level.groups())
        self._of_groups = level.group_attributes()

    def of(self, ids: np.ndarray | None = None) -> Objects:
        """Return the attributes of `ids` (default: all objects), and all groups."""
        level, attributes = self._level, self._attributes
        if ids is None:
            ids = level.object_ids() if level.schema.has_objects else _NONE
        elif attributes:
            rows = np.searchsorted(level.object_ids(), ids)
            attributes = {name: values[rows] for name, values in attributes.items()}
        return Objects(ids, attributes, self._groups, self._of_groups)


class ChunkSlots:
    """Finds chunks in `level.chunks`, millions at a time."""

    def __init__(self, level: LevelReader) -> None:
        self._level = level
        # Axis by axis, a chunk is numbered among the distinct beginnings of the level's chunks.
        self._steps = []
        numbers = np.zeros(len(level.chunks), np.int64)
        for values in chunk_table(level).T:
            along, places = np.unique(values, return_inverse=True)
            beginnings, numbers = np.unique(numbers * len(along) + places, return_inverse=True)
            self._steps.append((along, beginnings))
        self._slots = np.argsort(numbers)

    def __call__(self, chunks: np.ndarray, naming: str) -> np.ndarray:
        """Return the slot of each row of `chunks`; `naming` says what in the store named them."""
        numbers = np.zeros(len(chunks), np.int64)
        found = np.full(len(chunks), len(self._slots) > 0)
        for values, (along, beginnings) in zip(chunks.T, self._steps, strict=False):
            if not found.any():
                break
            places = np.searchsorted(along, values).clip(max=len(along) - 1)
            keys = numbers * len(along) + places
            numbers = np.searchsorted(beginnings, keys).clip(max=len(beginnings) - 1)
            found &= (along[places] == values) & (beginnings[numbers] == keys)
        if not found.all():
            level, key = self._level, chunk_key(chunks[found.argmin()].tolist())
            raise StoreError(
                f"{level.backend.url}: {naming} of level {level.meta.index} names chunk {key}, "
                "which holds no vertices."
            )
        return self._slots[numbers]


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

    @cached_property
    def by_slot(self) -> dict[int, np.ndarray]:
        """The ascending references in each chunk that has any, by ascending slot."""
        narrow = self.slots.astype(np.min_scalar_type(self.slots.max(initial=0)))
        order, counts = np.argsort(narrow, kind="stable"), np.bincount(self.slots)
        slots = np.flatnonzero(counts)
        return dict(zip(slots.tolist(), np.split(order, np.cumsum(counts[slots])), strict=False))

    def within(self, slots: np.ndarray) -> "References":
        """Return the references in the chunks `slots`, and only the objects that have any."""
        kept = np.sort(np.concatenate([self.by_slot.get(slot, _NONE) for slot in [-1, *slots]]))
        objects, owners = np.unique(self.owners[kept], return_inverse=True)
        rest = (self.places[kept], self.slots[kept], self.fragments[kept])
        return References(self.ids[objects], self.sizes[objects], owners, *rest)


def find_references(level: LevelReader, ids: np.ndarray | None, wanted: np.ndarray) -> References:
    """Read the manifests of the ascending `ids` (default: all), keeping the `wanted` chunks."""
    known = level.object_ids()
    rows = np.arange(len(known)) if ids is None else np.searchsorted(known, ids)
    if not len(rows) or not wanted.any():
        return References(*[_NONE] * 6)
    ids, slots_of = known if ids is None else ids, ChunkSlots(level)

    def some(part: slice) -> tuple[np.ndarray, ...]:
        found = level.manifests(rows[part])
        slots = slots_of(found.chunks, "a manifest")
        kept = np.flatnonzero(wanted[slots])
        owners = np.repeat(np.arange(len(found)), found.counts)[kept]
        places = kept - found.offsets[owners]
        return found.counts, owners + part.start, places, slots[kept], found.fragments[kept]

    cuts = [0, *(np.flatnonzero(np.diff(rows // BLOCK)) + 1).tolist(), len(rows)]
    parts = gather(level.backend, some, map(slice, cuts, cuts[1:]))
    return References(ids, *map(np.concatenate, zip(*parts, strict=True)))
