"""Objects and groups: which ones a query means, where their fragments lie, and what they carry."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from zvnumba.errors import OptionError
from zvnumba.format.manifests import BLOCK
from zvnumba.model import Objects
from zvnumba.query.own_ids import ObjectIds, among, named_ids
from zvnumba.query.prefetch import gather
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.references import ChunkSlots, References, read_references

Groups = Sequence[int | str] | int | str
"""Groups by number, or by their attribute `name`."""

_NONE = np.empty(0, np.int64)
_NAMES_SHOWN = 20


def chosen_ids(
    level: LevelReader, object_ids: ObjectIds | None, groups: Groups | None
) -> np.ndarray | None:
    """Return the ascending ids that a user named, singly or by group; None if neither."""
    if object_ids is None and groups is None:
        return None
    if not level.schema.has_objects:
        raise OptionError(f"Level {level.meta.index} of {level.backend.url} has no objects.")
    parts = [_NONE]
    if object_ids is not None:
        parts.append(named_ids(level, object_ids))
    if groups is not None:
        members = level.groups()
        names = [str(name) for name in level.group_attributes().get("name", ())]
        for group in [groups] if isinstance(groups, str | int | np.integer) else groups:
            parts += [members[number] for number in _group_numbers(group, names, len(members))]
    ids = np.unique(np.concatenate(parts))
    return ids[among(ids, level.object_ids())]


def _group_numbers(group: int | str, names: list[str], count: int) -> list[int]:
    if isinstance(group, str) and group in names:
        return [number for number, name in enumerate(names) if name == group]
    if str(group).isdecimal() and int(group) < count:
        return [int(group)]
    known = f"groups 0 to {count - 1}" if count else "no groups"
    shown = [*names[:_NAMES_SHOWN], "..."] if len(names) > _NAMES_SHOWN else names
    named = f" ({', '.join(shown)})" if names else ""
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


def find_references(level: LevelReader, ids: np.ndarray | None, wanted: np.ndarray) -> References:
    """Read the manifests of the ascending `ids` (default: all), keeping the `wanted` chunks."""
    known = level.object_ids()
    rows = np.arange(len(known)) if ids is None else np.searchsorted(known, ids)
    if not len(rows) or not wanted.any():
        return References.join([])
    blocks = np.split(rows, np.flatnonzero(np.diff(rows // BLOCK)) + 1)
    read = partial(read_references, level, slots_of=ChunkSlots(level), wanted=wanted)
    return References.join(gather(level.backend, read, blocks))
