"""Count the rows of a selection only as far as a limit, to choose the level that fits it."""

from collections.abc import Iterator

import numpy as np

from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.query.paths import iter_paths
from zvnumba.query.pieces import make_query
from zvnumba.query.points import iter_picks
from zvnumba.query.selection import Selection


def vertices_fit(selection: Selection, most: float) -> bool:
    """Say whether `read_points` would return at most `most` vertices."""
    total = selection.level.meta.vertex_count
    if total <= most or not selection.filters:
        return total <= most
    batches = iter_picks(make_query(selection, attributes=(), owners=False))
    return _sum_fits((sum(map(len, picks)) for picks in batches), most)


def rows_fit(selection: Selection, most: float) -> bool:
    """Say whether the geometry's own read function would return at most `most` rows.

    Coarse paths share vertices, and a read repeats those for each path.
    """
    level = selection.level
    if level.schema.geometry not in PATH_GEOMETRIES or not level.schema.has_objects:
        return vertices_fit(selection, most)
    if not selection.filters:
        if level.meta.vertex_count > most:
            return False
        if level.meta.index == 0:
            return True
    blocks = iter_paths(selection, attributes=())
    return _sum_fits((len(paths.positions) for paths in blocks), most)


def _sum_fits(counts: Iterator[int], most: float) -> bool:
    total = 0
    for count in counts:
        total += count
        if total > most:
            return False
    return True


def rows_in_touched_chunks(selection: Selection) -> float:
    """Estimate from metadata the vertices of the chunks that a selection touches."""
    level = selection.level
    return level.meta.vertex_count * np.count_nonzero(selection.touched) / max(len(level.chunks), 1)
