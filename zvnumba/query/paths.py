"""Read lines, polylines and streamlines: follow manifests, and put each fragment in its place.

The stored links between chunks are not used, since other writers get them wrong.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from zvkernels.boxes import spread_runs
from zvnumba.errors import StoreError
from zvnumba.format.ragged import as_bytes, offsets_of, spans
from zvnumba.query.objects import find_references
from zvnumba.query.picks import Pick, apply_filter, fragment_rows, is_every_row, whole_chunk
from zvnumba.query.pieces import Query
from zvnumba.query.points import allocate, join
from zvnumba.query.prefetch import gather
from zvnumba.query.row_sets import RowSet
from zvnumba.query.selection import Selection, choose_columns
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.references import References

_BLOCK_VERTICES = 4_000_000
_FIRST_BLOCK = 8192


@dataclass(frozen=True)
class Paths:
    """Path i is the rows `offsets[i]:offsets[i + 1]`, of object `object_ids[i]`. None is empty."""

    positions: np.ndarray
    attributes: dict[str, np.ndarray]
    offsets: np.ndarray
    object_ids: np.ndarray
    fragment_attributes: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class _Runs:
    """A chunk's part: its references `own` have `counts` rows, of which the filter leaves `kept`.

    If the filter cuts any, `steps` has each remaining row's place within its fragment.
    """

    pick: Pick
    own: np.ndarray
    counts: np.ndarray
    kept: np.ndarray
    steps: np.ndarray | None = None


def read_paths(
    selection: Selection, attributes: Sequence[str] | None, *, fragment_attributes: bool = False
) -> Paths:
    """Return paths by ascending id. A filter cuts them into runs; a line it cuts is left out."""
    return _read(_query(selection, attributes, fragment_attributes), selection.object_ids)


def iter_paths(
    selection: Selection, attributes: Sequence[str] | None, *, vertices: int = _BLOCK_VERTICES
) -> Iterator[Paths]:
    """Yield what `read_paths` returns in blocks of about `vertices`; none is empty."""
    level, query = selection.level, _query(selection, attributes, False)
    ids = level.object_ids() if selection.object_ids is None else selection.object_ids
    # Paths that share vertices are longer than the level's count suggests, so start small.
    most = min(len(level.object_ids()) * vertices // max(level.meta.vertex_count, 1), vertices // 4)
    start, size = 0, max(min(most, _FIRST_BLOCK) if level.meta.index else most, 1)
    while start < len(ids):
        paths = _read(query, ids[start : start + size])
        start += size
        size = max(min(size * vertices // max(len(paths.positions), 1), 4 * size, most), 1)
        if len(paths.positions):
            yield paths


def _query(selection: Selection, attributes: Sequence[str] | None, of_fragments: bool) -> Query:
    level = selection.level
    if not level.schema.has_objects and level.chunks:
        raise StoreError(
            f"Level {level.meta.index} of {level.backend.url} has no object index, "
            "so its paths cannot be followed; read_points returns its vertices."
        )
    columns = choose_columns(level.schema.columns, attributes)
    fragment_columns = level.fragment_columns if of_fragments else ()
    return Query(selection, columns, fragment_columns, np.flatnonzero(selection.touched))


def _read(query: Query, ids: np.ndarray | None) -> Paths:
    level = query.level
    references = find_references(level, ids, query.selection.touched)
    ids = references.ids
    parts = gather(level.backend, lambda slot: _runs(query, references, slot), references.by_slot)
    counts, kept = np.zeros((2, len(references.slots)), np.int64)
    for part in parts:
        counts[part.own], kept[part.own] = part.counts, part.kept
    starts = offsets_of(kept)
    out = allocate(query, int(starts[-1]))

    def place(part: _Runs) -> None:
        batch, at = join(query, [part.pick]), starts[part.own]
        pairs = [(batch.positions, out.positions)]
        pairs += [(values, out.attributes[name]) for name, values in batch.attributes.items()]
        pairs += [(v, out.fragment_attributes[n]) for n, v in batch.fragment_attributes.items()]
        for source, target in pairs:
            spread_runs(_byte_rows(source), part.kept, at, _byte_rows(target))

    gather(level.backend, place, [part for part in parts if len(part.pick)])
    firsts = _first_vertices(references, parts, counts, starts)
    owners = references.owners[np.searchsorted(starts, firsts, side="right") - 1]
    offsets = np.append(firsts, starts[-1])
    paths = Paths(out.positions, out.attributes, offsets, ids[owners], out.fragment_attributes)
    if level.schema.geometry != "line" or (np.diff(offsets) == 2).all():
        return paths
    lengths = np.bincount(references.owners, counts, len(ids))
    complete = np.bincount(references.owners, minlength=len(ids)) == references.sizes
    return _as_lines(level, paths, (complete & (lengths == 1))[owners])


def _runs(query: Query, references: References, slot: int) -> _Runs:
    own, found = references.by_slot[slot], whole_chunk(query.level, slot)
    chosen = references.fragments[own]
    counts, rows = fragment_rows(query.level, found, chosen)
    if not is_every_row(rows, found.cell.count):
        found = replace(found, rows=RowSet.of(rows))
    if query.fragment_columns:
        found = replace(found, fragments=np.repeat(chosen, counts))
    (found,) = apply_filter(replace(query, references=references), [found])
    if found.passed is None:
        return _Runs(found, own, counts, counts)
    offsets = offsets_of(counts)
    kept = np.diff(np.searchsorted(found.passed, offsets))
    return _Runs(found, own, counts, kept, found.passed - np.repeat(offsets[:-1], kept))


def _byte_rows(values: np.ndarray) -> np.ndarray:
    return as_bytes(values).reshape(len(values), prod(values.shape[1:]) * values.itemsize)


def _first_vertices(
    references: References, parts: Sequence[_Runs], counts: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Return the vertices of the result that do not follow their predecessor in a path."""
    apart = (np.diff(references.owners, prepend=-1) != 0) | (
        np.diff(references.places, prepend=-1) != 1
    )
    if all(part.steps is None for part in parts):
        firsts = np.unique(starts[:-1][apart])
        return firsts[firsts < starts[-1]]
    # Number all vertices of all references, leaving a number out wherever a path is broken.
    numbers = offsets_of(counts)[:-1] + np.cumsum(apart)
    steps = np.empty(starts[-1], np.int64)
    for part in parts:
        if part.steps is None:
            own = spans(numbers[part.own], part.kept)
        else:
            own = np.repeat(numbers[part.own], part.kept) + part.steps
        steps[spans(starts[part.own], part.kept)] = own
    return np.flatnonzero(np.diff(steps, prepend=-2) != 1)


def _as_lines(level: LevelReader, paths: Paths, collapsed: np.ndarray) -> Paths:
    """Keep the lines that have both ends; one `collapsed` into a vertex has that twice."""
    lengths = np.diff(paths.offsets)
    if lengths.max() > 2:
        raise StoreError(
            f"{level.backend.url}: line {paths.object_ids[lengths.argmax()]} of level "
            f"{level.meta.index} has {lengths.max()} vertices."
        )
    kept = (lengths == 2) | collapsed
    rows = np.column_stack([paths.offsets[:-1], paths.offsets[1:] - 1])[kept].ravel()
    return replace(
        paths,
        positions=paths.positions[rows],
        attributes={name: values[rows] for name, values in paths.attributes.items()},
        offsets=np.arange(0, len(rows) + 1, 2),
        object_ids=paths.object_ids[kept],
        fragment_attributes={name: v[rows] for name, v in paths.fragment_attributes.items()},
    )
