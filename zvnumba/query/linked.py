"""Read graphs, skeletons and meshes: the chosen vertices, and the links that lie among them."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.ragged import offsets_of
from zvnumba.model import Links
from zvnumba.query.picks import Pick
from zvnumba.query.pieces import make_query
from zvnumba.query.points import Vertices, join_on_threads, pick_all
from zvnumba.query.prefetch import gather
from zvnumba.query.selection import Selection
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.references import ChunkSlots


@dataclass(frozen=True)
class Linked:
    """`links.rows` index `vertices`, with direction and winding as written."""

    vertices: Vertices
    links: Links


def read_linked(
    selection: Selection, attributes: Sequence[str] | None, *, fragment_attributes: bool = False
) -> Linked:
    """Return the selected vertices, and the links whose every end is among them."""
    query = make_query(selection, attributes, fragment_attributes=fragment_attributes)
    # Links are filed by chunk, so no chunk is cut into pieces.
    picks = pick_all(replace(query, piece_rows=sys.maxsize))
    links = links_among(selection.level, picks)
    return Linked(join_on_threads(query, picks), links)


def links_among(level: LevelReader, picks: Sequence[Pick]) -> Links:
    """Return the links among picked vertices, numbered end to end. A chunk has one pick at most."""
    family = level.link_family()
    if family is None:  # The coarse levels of other writers have lost their links.
        return Links(np.empty((0, 3 if level.schema.geometry == "mesh" else 2), np.int64))
    if family.element:
        raise UnsupportedError(
            f"{level.backend.url} holds volume elements ({family.element}), not faces; "
            "read_points returns its vertices."
        )
    # Vertices are first numbered as if the picked chunks were read whole.
    totals = offsets_of([found.cell.count for found in picks])
    firsts, sizes = np.full(len(level.chunks), -1), np.full(len(level.chunks), 2**62)
    firsts[[found.slot for found in picks]] = totals[:-1]
    sizes[[found.slot for found in picks]] = np.diff(totals)
    numbers, slots_of = _renumbering(picks, totals), ChunkSlots(level)

    def filed_under(found: Pick) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        chunk = level.chunks[found.slot]
        records = level.links(chunk)
        slots, attributes = slots_of(records.chunks, "a link"), records.attributes
        if (records.rows >= sizes[slots][records.slots]).any():
            raise StoreError(
                f"{level.place(chunk)}: a link names a row that its chunk does not have."
            )
        rows = firsts[slots][records.slots]
        if (firsts[slots] < 0).any():
            kept = (rows >= 0).all(axis=1)
            rows = rows[kept] + records.rows[kept]
            attributes = {name: values[kept] for name, values in attributes.items()}
        else:
            rows += records.rows
        if numbers is None:
            return rows, attributes
        rows = numbers[rows]
        kept = (rows >= 0).all(axis=1)
        return rows[kept], {name: values[kept] for name, values in attributes.items()}

    parts = [part for part in gather(level.backend, filed_under, picks) if len(part[0])]
    columns = {c.name: c for c in family.columns if all(c.name in own for _, own in parts)}
    attributes = {
        name: np.concatenate([np.empty((0, *c.shape), c.dtype), *(own[name] for _, own in parts)])
        for name, c in columns.items()
    }
    rows = np.concatenate([np.empty((0, family.width), np.int64), *(rows for rows, _ in parts)])
    return Links(rows, attributes, columns)


def _renumbering(picks: Sequence[Pick], totals: np.ndarray) -> np.ndarray | None:
    """Return each vertex's number among the picked, or -1; None if all are picked."""
    if all(len(found) == found.cell.count for found in picks):
        return None
    numbers, start = np.full(totals[-1], -1), 0
    for found, first in zip(picks, totals, strict=False):
        numbers[first + found.rows.numbers()] = np.arange(start, start + len(found))
        start += len(found)
    return numbers
