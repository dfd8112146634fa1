"""A level once all its cells, objects and links have been read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from zvnumba.validate.subjects.chunks import UNKNOWN, LevelCounts
from zvnumba.validate.subjects.levels import VERTICES, OpenLevel
from zvnumba.validate.subjects.links import LinkTotal
from zvnumba.validate.subjects.objects import ObjectTotal


@dataclass(frozen=True)
class LevelTotal:
    """What was counted in a level. `levels` holds the same for every level, by index."""

    level: OpenLevel
    counts: LevelCounts
    objects: ObjectTotal | None
    links: list[LinkTotal]
    levels: Mapping[int, "LevelTotal"]

    @cached_property
    def vertices(self) -> int | None:
        """The level's vertices; None if some could not be read."""
        rows = [found.vertices for found in self.counts.chunks.values()]
        return None if UNKNOWN in rows or VERTICES not in self.level.arrays else sum(rows)

    @property
    def filled_chunks(self) -> int:
        return sum(1 for found in self.counts.chunks.values() if found.vertices)

    @property
    def parent(self) -> "LevelTotal | None":
        """The level that this one was made from, else the next one down."""
        lower = [index for index in self.levels if index < self.level.index]
        named = self.level.meta.parent_level
        return self.levels[named if named in lower else max(lower)] if lower else None

    @property
    def present_count(self) -> int | None:
        """The objects that have vertices here; None without a sound object index."""
        return self.objects.present_count if self.objects and self.objects.whole else None

    @property
    def is_thinned(self) -> bool:
        """True if this level, or one that it was made from, may have dropped objects."""
        below = (level for index, level in self.levels.items() if index <= self.level.index)
        return any(each.level.meta.object_sparsity != 1 for each in below)
