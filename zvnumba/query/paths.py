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
from zvnumba.query.points import Pick, Query, fill, fragment_rows, is_every_row, rows_within
from zvnumba.query.prefetch import gather
from zvnumba.query.rows import CellRows
from zvnumba.query.selection import Corners, choose_columns, chunks_in_box, make_box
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
    """A chunk's part: its references `own` have `counts` rows, of which the box leaves `kept`.

    If the box cuts any, `steps` has each remaining row's place within its fragment.
    """

    pick: Pick
    own: np.ndarray
    counts: np.ndarray
    kept: np.ndarray
    steps: np.ndarray | None = None


def read_paths(
    level: LevelReader,
    *,
    bbox: Corners | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: np.ndarray | None = None,
    fragment_attributes: bool = False,
) -> Paths:
    """Return paths by ascending id. A box cuts them into runs; a line it cuts is left out."""
    query = _query(level, bbox, attributes, fragment_attributes)
    return _read(query, object_ids)


def iter_paths(
    level: LevelReader,
    *,
    bbox: Corners | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: np.ndarray | None = None,
    vertices: int = _BLOCK_VERTICES,
) -> Iterator[Paths]:
    """Yield what `read_paths` returns in blocks of about `vertices`; none is empty."""
    query = _query(level, bbox, attributes, False)
    ids = level.object_ids() if object_ids is None else object_ids
    # Paths that share vertices are longer than the level's count suggests, so start small.
    most = min(len(level.object_ids()) * vertices // max(level.meta.vertex_count, 1), vertices // 4)
    start, size = 0, max(min(most, _FIRST_BLOCK) if level.meta.index else most, 1)
    while start < len(ids):
        paths = _read(query, ids[start : start + size])
        start += size
        size = max(min(size * vertices // max(len(paths.positions), 1), 4 * size, most), 1)
        if len(paths.positions):
            yield paths


def _query(
    level: LevelReader, bbox: Corners | None, attributes: Sequence[str] | None, of_fragments: bool
) -> Query:
    if not level.schema.has_objects and level.chunks:
        raise StoreError(
            f"Level {level.meta.index} of {level.backend.url} has no object index, "
            "so its paths cannot be followed; read_points returns its vertices."
        )
    box, columns = make_box(level, bbox), choose_columns(level.schema.columns, attributes)
    touched, inside = chunks_in_box(level, box)
    fragment_columns = tuple(level.fragment_columns) if of_fragments else ()
    return Query(level, box, columns, fragment_columns, np.flatnonzero(touched), inside)


def _read(query: Query, ids: np.ndarray | None) -> Paths:
    level = query.level
    wanted = np.zeros(len(level.chunks), bool)
    wanted[query.slots] = True
    references = find_references(level, ids, wanted)
    ids = references.ids
    parts = gather(level.backend, lambda slot: _runs(query, references, slot), references.by_slot)
    counts, kept = np.zeros((2, len(references.slots)), np.int64)
    for part in parts:
        counts[part.own], kept[part.own] = part.counts, part.kept
    starts = offsets_of(kept)
    out = query.allocate(int(starts[-1]))

    def place(part: _Runs) -> None:
        batch, at = fill(query, part.pick), starts[part.own]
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
    own, cell = references.by_slot[slot], CellRows(query.level, slot)
    chosen = references.fragments[own]
    counts, rows = fragment_rows(query.level, slot, cell.count, chosen)
    fragments = np.repeat(chosen, counts) if query.fragment_columns else None
    if query.box is None or query.inside[slot]:
        found = Pick(
            slot, cell.count, None if is_every_row(rows, cell.count) else rows, cell, fragments
        )
        return _Runs(found, own, counts, counts)
    inside, positions = rows_within(query, cell, rows)
    offsets = offsets_of(counts)
    kept = np.diff(np.searchsorted(inside, offsets))
    fragments = None if fragments is None else fragments[inside]
    found = Pick(slot, cell.count, rows[inside], positions, fragments)
    return _Runs(found, own, counts, kept, inside - np.repeat(offsets[:-1], kept))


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
