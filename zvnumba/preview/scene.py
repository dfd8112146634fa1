"""Read what one panel shows, doing a bounded amount of work however large the level is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from zvnumba.format.manifests import BLOCK
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES
from zvnumba.model import Batch
from zvnumba.query.linked import read_linked
from zvnumba.query.paths import read_paths
from zvnumba.query.points import fill, make_query, objects_in_box, pick
from zvnumba.query.prefetch import ahead
from zvnumba.query.selection import Corners, chunk_corners, chunks_in_box, make_box
from zvnumba.store.read.reader import LevelReader

MOST_DRAWN = 3_000_000
"""About the most vertices in a panel."""
_MOST_DECODED = 40_000_000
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


def load(level: LevelReader, bbox: Corners | None, names: Sequence[str], objects: bool) -> Scene:
    """Read the attributes `names`, and object ids if `objects`, from the box."""
    touched = np.flatnonzero(chunks_in_box(level, make_box(level, bbox))[0])
    expected = level.meta.vertex_count * len(touched) / max(len(level.chunks), 1)
    geometry = level.schema.geometry
    if geometry == "point_cloud":
        return _points(level, bbox, names, objects, touched, expected)
    if len(touched) <= _MOST_CHUNKS:
        if geometry in PATH_GEOMETRIES and level.schema.has_objects and expected <= MOST_FOLLOWED:
            return _paths(level, bbox, names, expected)
        if geometry in LINKED_GEOMETRIES and expected <= MOST_DRAWN * 2:
            found = read_linked(level, bbox=bbox, attributes=names)
            links = found.links.rows if found.links.rows.shape[1] > 1 else None
            vertices = found.vertices
            return Scene(vertices.positions, vertices.attributes, vertices.object_ids, links)
    scene = _points(level, bbox, names, objects, touched, expected)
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


def _points(
    level: LevelReader,
    bbox: Corners | None,
    names: Sequence[str],
    objects: bool,
    touched: np.ndarray,
    expected: float,
) -> Scene:
    read = spread(touched, min(_MOST_CHUNKS, ceil(len(touched) * _MOST_DECODED / max(expected, 1))))
    query = make_query(level, bbox=bbox, attributes=names, owners=objects)
    first_stride = 1
    if bbox is None:
        first_stride = max(ceil(min(expected, _MOST_DECODED) / MOST_DRAWN), 1)

    def some(slot: int) -> Batch:
        return fill(query, pick(query, slot), first_stride)

    # The stride doubles whenever the batches so far have grown too large.
    parts: list[Batch] = [query.allocate(0)]
    stride = 1
    for batch in ahead(level.backend, some, read.tolist()):
        parts.append(_every(batch, stride))
        if sum(len(part.positions) for part in parts) > 1.5 * MOST_DRAWN:
            parts, stride = [_every(part, 2) for part in parts], stride * 2
    stride *= first_stride
    notes = [f"one vertex in {stride} drawn"] if stride > 1 else []
    unread = None
    if len(read) < len(touched):
        notes.append(f"{len(read):,} of {len(touched):,} chunks read, the others grey")
        low, high = chunk_corners(level, query.box)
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


def _paths(
    level: LevelReader, bbox: Corners | None, names: Sequence[str], expected: float
) -> Scene:
    ids = level.object_ids() if bbox is None else objects_in_box(level, bbox)
    blocks = np.arange(len(ids)) // BLOCK
    near = ids[np.isin(blocks, spread(np.arange(ceil(len(ids) / BLOCK)), _MOST_INDEX_BLOCKS))]
    # How long paths are is known only where they share no vertices and all of them are drawn.
    known = level.schema.geometry == "line" or (level.meta.index == 0 and bbox is None)
    most = _MOST_PATHS_OF_KNOWN_LENGTH if known else _MOST_PATHS
    if bbox is None:
        most = min(most, ceil(len(ids) * _MOST_PATH_VERTICES / max(expected, 1)))
    chosen = spread(near, most)
    found = read_paths(level, bbox=bbox, attributes=names, object_ids=chosen)
    continues = np.ones(len(found.positions), bool)
    continues[found.offsets[1:] - 1] = False
    starts = np.flatnonzero(continues)
    return Scene(
        found.positions,
        found.attributes,
        np.repeat(found.object_ids, np.diff(found.offsets)),
        np.stack([starts, starts + 1], axis=1),
        (f"{len(chosen):,} of {len(ids):,} objects drawn",) if len(chosen) < len(ids) else (),
    )
