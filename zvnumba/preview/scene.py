"""Read what one panel shows, doing a bounded amount of work however large the level is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from zvnumba.format.manifests import BLOCK
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES
from zvnumba.model import Batch
from zvnumba.query.boxes import chunk_corners
from zvnumba.query.counting import rows_in_touched_chunks
from zvnumba.query.linked import read_linked
from zvnumba.query.paths import read_paths
from zvnumba.query.picks import pick
from zvnumba.query.pieces import Piece, in_batches, iter_pieces, make_query
from zvnumba.query.points import allocate, join, selected_objects
from zvnumba.query.prefetch import ahead
from zvnumba.query.selection import Selection

MOST_DRAWN = 3_000_000
"""About the most vertices in a panel."""
MOST_DECODED = 40_000_000
"""About the most vertices that are decoded for a panel."""
MOST_FOLLOWED = 20_000_000
"""The most vertices among which a share of the paths is followed."""
_MOST_CHUNKS = 4000
_MOST_PATHS = 20_000
_MOST_PATHS_OF_KNOWN_LENGTH = 400_000
_MOST_PATH_VERTICES = 1_000_000
_MOST_INDEX_BLOCKS = 48


@dataclass(frozen=True)
class Scene:
    """Vertices, and the segments or faces between them. `notes` say what was left out."""

    positions: np.ndarray
    attributes: dict[str, np.ndarray]
    object_ids: np.ndarray | None
    links: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    unread: tuple[np.ndarray, np.ndarray] | None = None
    """The low and high corners of chunks that were not read."""
    holds: str = ""
    """What the selection has beside its vertices: paths and their rows, edges or faces."""


def load(selection: Selection, names: Sequence[str], objects: bool) -> Scene:
    """Read the attributes `names` of a selection, and object ids if `objects`."""
    level, expected = selection.level, rows_in_touched_chunks(selection)
    geometry = level.schema.geometry
    if geometry == "point_cloud":
        return _points(selection, names, objects, expected)
    if np.count_nonzero(selection.touched) <= _MOST_CHUNKS:
        if geometry in PATH_GEOMETRIES and level.schema.has_objects and expected <= MOST_FOLLOWED:
            return _paths(selection, names, expected)
        if geometry in LINKED_GEOMETRIES and expected <= MOST_DRAWN * 2:
            found = read_linked(selection, names)
            links = found.links.rows if found.links.rows.shape[1] > 1 else None
            vertices = found.vertices
            scene = Scene(vertices.positions, vertices.attributes, vertices.object_ids, links)
            noun = "faces" if geometry == "mesh" else "edges"
            return replace(scene, holds=f"{len(found.links.rows):,} {noun}")
    scene = _points(selection, names, objects, expected)
    return replace(scene, notes=("too large to draw more than its vertices", *scene.notes))


def spread(values: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` of `values`, in order; a fixed stride would make stripes."""
    if len(values) <= most:
        return values
    return values[np.sort(np.random.default_rng(0).choice(len(values), most, replace=False))]


def as_triangles(faces: np.ndarray) -> np.ndarray:
    """Cut faces of three or more corners into a fan of triangles each."""
    fan = [faces[:, [0, corner, corner + 1]] for corner in range(1, faces.shape[1] - 1)]
    return np.ascontiguousarray(np.concatenate(fan))


def _points(selection: Selection, names: Sequence[str], objects: bool, expected: float) -> Scene:
    level, query = selection.level, make_query(selection, names, owners=objects)
    touched = query.slots
    read = spread(touched, min(_MOST_CHUNKS, ceil(len(touched) * MOST_DECODED / max(expected, 1))))
    first_stride = (
        1 if selection.filters else max(ceil(min(expected, MOST_DECODED) / MOST_DRAWN), 1)
    )

    def some(pieces: list[Piece]) -> Batch:
        picks = pick(query, pieces)
        return join(query, [each.narrowed(np.arange(0, len(each), first_stride)) for each in picks])

    # The stride doubles whenever the batches so far have grown too large.
    parts: list[Batch] = [allocate(query, 0)]
    stride = 1
    for batch in ahead(level.backend, some, in_batches(iter_pieces(replace(query, slots=read)))):
        parts.append(_every(batch, stride))
        if sum(len(part.positions) for part in parts) > 1.5 * MOST_DRAWN:
            parts, stride = [_every(part, 2) for part in parts], stride * 2
    stride *= first_stride
    notes = [f"one vertex in {stride} drawn"] if stride > 1 else []
    unread = None
    if len(read) < len(touched):
        notes.append(f"{len(read):,} of {len(touched):,} chunks read, the others grey")
        low, high = chunk_corners(level, selection.reach)
        skipped = np.setdiff1d(touched, read)
        unread = low[skipped], high[skipped]
    ids = [part.object_ids for part in parts if part.object_ids is not None]
    return Scene(
        np.concatenate([part.positions for part in parts]),
        {name: np.concatenate([part.attributes[name] for part in parts]) for name in names},
        np.concatenate(ids) if ids else None,
        notes=tuple(notes),
        unread=unread,
    )


def _every(batch: Batch, stride: int) -> Batch:
    if stride == 1:
        return batch
    attributes = {name: values[::stride].copy() for name, values in batch.attributes.items()}
    ids = None if batch.object_ids is None else batch.object_ids[::stride].copy()
    return Batch(batch.positions[::stride].copy(), attributes, ids)


def _paths(selection: Selection, names: Sequence[str], expected: float) -> Scene:
    level = selection.level
    ids = selected_objects(selection) if selection.filters else level.object_ids()
    blocks = np.arange(len(ids)) // BLOCK
    near = ids[np.isin(blocks, spread(np.arange(ceil(len(ids) / BLOCK)), _MOST_INDEX_BLOCKS))]
    present = len(ids)
    if level.meta.index and not selection.filters:  # A dropped object keeps its id.
        near = near[level.manifests(np.searchsorted(ids, near)).counts > 0]
        present = level.meta.object_count or max(len(near), 1)
    # How long paths are is known only where they share no vertices and all of them are drawn.
    exact = not (level.meta.shared_fragments or selection.filters)
    known = exact or level.schema.geometry == "line"
    most = _MOST_PATHS_OF_KNOWN_LENGTH if known else _MOST_PATHS
    if not selection.filters:
        most = min(most, ceil(present * _MOST_PATH_VERTICES / max(expected, 1)))
    chosen = spread(near, most)
    found = read_paths(replace(selection, object_ids=chosen), names)
    continues = np.ones(len(found.positions), bool)
    continues[found.offsets[1:] - 1] = False
    starts = np.flatnonzero(continues)
    rows = f"{len(found.positions):,}"
    if len(chosen) < present and exact:
        rows = f"{level.meta.vertex_count:,}"
    elif len(chosen) < present:
        rows = f"about {float(f'{len(found.positions) * present / len(chosen):.2g}'):,.0f}"
    return Scene(
        found.positions,
        found.attributes,
        np.repeat(found.object_ids, np.diff(found.offsets)),
        np.stack([starts, starts + 1], axis=1),
        (f"{len(chosen):,} of {present:,} objects drawn",) if len(chosen) < present else (),
        holds=f"{present:,} paths of {rows} rows",
    )
