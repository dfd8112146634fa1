"""The list of a point cloud's sources, which zvnumba keeps in the root."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from zvnumba.format.fields import Fields, is_number
from zvnumba.format.metadata import OWN_KEY, Root

_SOURCES = "sources"


@dataclass(frozen=True)
class ListedSource:
    """One input. `name` has no folder, and `digest` depends on the content alone."""

    name: str
    vertex_count: int
    digest: str
    partition: str = ""
    """The folders, as `year=2024/month=3`, that gave it columns."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The ranges that it declared for its colour and intensity."""

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value}


def listed_sources(root: Root) -> list[ListedSource]:
    """Return the sources in the order of their adding. Older stores list none, or not the first."""
    listed = []
    for item in Fields(root.own, OWN_KEY).items(_SOURCES, ()):
        entry = Fields(item, "a source")
        declared = entry.child("ranges", {})
        ranges = {name: declared.items(name, test=is_number, length=2) for name in declared.raw}
        listed.append(
            ListedSource(
                entry.text("name", ""),
                entry.integer("vertex_count"),
                entry.text("digest"),
                entry.text("partition", ""),
                {name: (low, high) for name, (low, high) in ranges.items()},
            )
        )
    return listed


def with_sources(root: Root, added: Sequence[ListedSource]) -> Root:
    """Return `root` with `added` at the end of its list."""
    if not added:
        return root
    entries = [*root.own.get(_SOURCES, ()), *(entry.as_json() for entry in added)]
    return replace(root, own=root.own | {_SOURCES: entries})
