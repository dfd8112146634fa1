"""Read graphs, skeletons and meshes: the chosen vertices, and the links that lie among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.ragged import offsets_of
from zvnumba.model import Links
from zvnumba.query.points import Pick, Vertices, join, make_query, pick_all
from zvnumba.query.prefetch import gather
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.references import ChunkSlots


@dataclass(frozen=True)
class Linked:
    """`links.rows` index `vertices`, with direction and winding as written."""

    vertices: Vertices
    links: Links


def read_linked(level: LevelReader, **selection: Any) -> Linked:
    """Return a selection, given as to `make_query`, and the links whose every end is in it."""
    query = make_query(level, **selection)
    picks = pick_all(query)
    links = links_among(level, picks)
    return Linked(join(query, picks, threads=True), links)


def links_among(level: LevelReader, picks: Sequence[Pick]) -> Links:
    """Return the links among picked vertices, which are numbered end to end."""
    family = level.link_family()
    if family is None:  # The coarse levels of other writers have lost their links.
        return Links(np.empty((0, 3 if level.schema.geometry == "mesh" else 2), np.int64))
    if family.element:
        raise UnsupportedError(
            f"{level.backend.url} holds volume elements ({family.element}), not faces; "
            "read_points returns its vertices."
        )
    # Vertices are first numbered as if the picked chunks were read whole.
    totals = offsets_of([found.total for found in picks])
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
    if all(len(found) == found.total for found in picks):
        return None
    numbers, start = np.full(totals[-1], -1), 0
    for found, first in zip(picks, totals, strict=False):
        own = numbers[first : first + found.total]
        rows = slice(None) if found.rows is None else found.rows
        own[rows] = np.arange(start, start + len(found))
        start += len(found)
    return numbers
