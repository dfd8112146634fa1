"""How attributes of vertices and links aggregate, and the memory that linked geometry needs.

A link may join any two vertices, so the driver holds a table of them all. The sizes here are upper
bounds: they are reached when nothing merges.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from zvnumba.engine import partials
from zvnumba.engine.job import Job
from zvnumba.engine.options import Options
from zvnumba.engine.partials import Rule
from zvnumba.engine.topology.work import require_in_driver
from zvnumba.errors import OptionError
from zvnumba.format.schema import SOURCE_COUNT, Column, Schema


@dataclass(frozen=True)
class Rules:
    vertices: tuple[Rule, ...]
    links: tuple[Rule, ...]


def rules(options: Options, columns: Sequence[Column], link_columns: Sequence[Column]) -> Rules:
    """Return the rules that `--agg` gives; a name may be that of a vertex or a link attribute."""
    names = [column.name for column in (*columns, *link_columns)]
    for name in options.agg:
        if name not in names:
            known = ", ".join(names) or "none"
            raise OptionError(f"--agg: unknown attribute {name!r}. The attributes are: {known}.")
    own = [column for column in columns if column.name != SOURCE_COUNT]
    return Rules(*(partials.rules_for(each, options.agg) for each in (own, link_columns)))


def check_writing(
    job: Job, name: str, vertices: int, links: int, width: int, columns: Sequence[Column]
) -> None:
    """Refuse links that level 0 could not be written with."""
    per_link = 8 * width + sum(column.row_bytes for column in columns)
    _check(job, f"Writing {name}", vertices, 48 if width == 2 else 10, links, per_link, "")


def check_merging(
    job: Job, name: str, schema: Schema, found: Rules, vertices: int, links: int, width: int
) -> None:
    """Refuse a graph, skeleton or mesh whose coarse levels could not be made."""
    per_vertex = 96 + 72 * schema.ndim + _attribute_bytes(found.vertices)
    per_link = 48 + 40 * width + _attribute_bytes(found.links)
    _check(job, f"Coarsening {name}", vertices, per_vertex, links, per_link, "use --levels 0")


def _attribute_bytes(found: Sequence[Rule]) -> int:
    partial = partials.row_bytes(found, 0) - partials.row_bytes((), 0)
    return 3 * sum(rule.column.row_bytes for rule in found) + 2 * partial


def _check(
    job: Job, what: str, vertices: int, per_vertex: int, links: int, per_link: int, other_way: str
) -> None:
    sizes = f"{vertices:,} vertices at {per_vertex} bytes, {links:,} links at {per_link}"
    require_in_driver(job, f"{what} ({sizes})", vertices * per_vertex + links * per_link, other_way)
