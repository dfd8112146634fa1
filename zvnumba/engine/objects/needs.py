"""How attributes of vertices and links aggregate, and the memory that linked geometry needs.

A link may join any two vertices, so the driver holds a table of them all. What a step needs also
depends on how much merges, so it is checked up front for a usual share and again once it is known.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.method import Aggregation, asked_modes
from zvnumba.engine.aggregate.rules import check_names, rules_for
from zvnumba.engine.options import Options
from zvnumba.engine.runtime.job import Job
from zvnumba.format.schema import SOURCE_COUNT, Column

_USUAL_SHARE = 0.25


@dataclass(frozen=True)
class Rules:
    vertices: Aggregation
    links: Aggregation


def rules(options: Options, columns: Sequence[Column], link_columns: Sequence[Column]) -> Rules:
    """Return the rules that `--agg` gives; a name may be that of a vertex or a link attribute."""
    check_names([*columns, *link_columns], options.agg)
    own = [column for column in columns if column.name != SOURCE_COUNT]
    modes = asked_modes(options, [*own, *link_columns])
    return Rules(
        Aggregation.of(rules_for(own, modes), options),
        Aggregation.of(rules_for(link_columns, modes), options),
    )


def check_writing(
    job: Job, name: str, vertices: int, links: int, width: int, columns: Sequence[Column]
) -> None:
    """Refuse links that level 0 could not be written with."""
    per_link = 8 * width + sum(column.row_bytes for column in columns)
    _check(job, f"Writing {name}", vertices, 48 if width == 2 else 10, links, per_link, "")


@dataclass(frozen=True)
class Merging:
    """The coarsening of `name`, which has `vertices` and links of `width` endpoints."""

    job: Job
    name: str
    ndim: int
    rules: Rules
    vertices: int
    width: int

    def check(self, links: int, nodes: int | None = None, survivors: int | None = None) -> None:
        """Refuse a step that leaves `nodes` vertices and `survivors` of the `links`."""
        nodes_left = _USUAL_SHARE if nodes is None else nodes / max(self.vertices, 1)
        links_left = _USUAL_SHARE if survivors is None else survivors / max(links, 1)
        ndim, width = self.ndim, self.width
        per_vertex = _bytes(self.rules.vertices, 64 + 40 * ndim, 48 + 24 * ndim, nodes_left)
        per_link = _bytes(self.rules.links, 16 * width, 32 + 24 * width, links_left)
        what = f"Coarsening {self.name}"
        _check(self.job, what, self.vertices, per_vertex, links, per_link, "use --levels 0")

    def check_collapsing(self, faces: int) -> None:
        """Refuse a mesh whose edges could not be collapsed."""
        per_vertex = _bytes(self.rules.vertices, 220 + 16 * self.ndim, 0, 0)
        per_face = _bytes(self.rules.links, 8 * self.width + 130 * (self.width - 2), 0, 0)
        what = f"Thinning {self.name}"
        _check(self.job, what, self.vertices, per_vertex, faces, per_face, "use --method merge")


def _bytes(found: Aggregation, each: int, merged: int, share: float) -> int:
    """Return the bytes for a row, if the `share` that is left after merging takes `merged` more."""
    each += 2 * sum(rule.column.row_bytes for rule in found)
    merged += 3 * (partials.row_bytes(found, 0) - partials.row_bytes((), 0))
    return round(each + share * merged)


def _check(
    job: Job, what: str, vertices: int, per_vertex: int, links: int, per_link: int, remedy: str
) -> None:
    sizes = f"{vertices:,} vertices at {per_vertex} bytes, {links:,} links at {per_link}"
    job.driver_budget.require(f"{what} ({sizes})", vertices * per_vertex + links * per_link, remedy)
