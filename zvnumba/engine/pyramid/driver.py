"""The one loop that decides which steps become levels, and what the root then says of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from zvnumba.engine.plan.steps import Schedule
from zvnumba.engine.runtime.job import Job
from zvnumba.format.metadata import Level, Root

_PRESERVED_IDS, _SHARED_FRAGMENTS, _LINKS = (
    "preserved_object_ids",
    "shared_fragments",
    "multiscale_links",
)


class LevelRule(Protocol):
    """How one kind of geometry makes the steps of a schedule, which are given by number."""

    def can_shrink(self, number: int, made: int, count: int) -> bool:
        """Say whether any step from here on can become a level above one of `count` vertices."""

    def merge(self, number: int, index: int) -> int:
        """Make a step as level `index`; return its count of vertices."""

    def keep(self, number: int, parent: int) -> Level:
        """Take a merged step as a level. Its nodes may be left to `finish`."""

    def finish(self) -> None:
        """Write what the kept levels still lack."""

    def discard(self, number: int) -> None:
        """Remove what there is of a step."""


def build_levels(
    job: Job, schedule: Schedule, rule: LevelRule, count: int, first: int = 1
) -> list[Level]:
    """Write the levels that the schedule keeps above `count` vertices, numbered from `first`."""
    levels: list[Level] = []
    for number in range(len(schedule.steps)):
        made = len(levels)
        if not (schedule.continues(made, count) and rule.can_shrink(number, made, count)):
            rule.discard(number)
            break
        merged = rule.merge(number, first + made)
        if schedule.keeps(merged, count):
            levels.append(rule.keep(number, levels[-1].index if levels else 0))
            count = merged
        else:
            rule.discard(number)
    rule.finish()
    return levels


def note_shortfall(job: Job, levels: Sequence[Level]) -> None:
    wanted = job.options.levels or 0
    if len(levels) < wanted:
        job.note(f"Made {len(levels)} of {wanted} coarse levels: no coarser one halves the count.")


def describe_pyramid(root: Root, coarse: Sequence[Level], storage: str, depth: int | None) -> Root:
    """Return `root` with what it must say of the `coarse` levels and their cross-level links."""
    present = {
        _PRESERVED_IDS: any(level.preserves_object_ids for level in coarse),
        _SHARED_FRAGMENTS: any(level.shared_fragments for level in coarse),
        _LINKS: bool(coarse) and storage != "none",
    }
    kept = [name for name in root.capabilities if name not in present]
    root = replace(root, capabilities=(*kept, *(name for name in present if present[name])))
    if not coarse:
        return replace(root, cross_level_storage=None, cross_level_depth=None)
    depth = depth if present[_LINKS] else 0
    return replace(root, cross_level_storage=storage, cross_level_depth=depth)
