"""Find the edges or faces that touch a tile's vertices."""

import numpy as np

from zvnumba.preview.scene import as_triangles
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.references import ChunkSlots

_ROW_BITS = 32  # A vertex is named by one integer: its chunk's slot, and below that its row.


def has_links(level: LevelReader) -> bool:
    """Say whether a level has edges or faces; volume elements are not drawn."""
    family = level.link_family()
    return family is not None and family.width > 1 and not family.element


class LinkReader:
    """The links of one level."""

    def __init__(self, level: LevelReader) -> None:
        self._level, self._slots_of = level, ChunkSlots(level)

    def touching(self, rows: dict[int, np.ndarray]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Return the segments or triangles with a corner among `rows`, and their other corners.

        Both dictionaries give ascending rows by ascending slot. The links number the vertices of
        the first end to end, and then those of the second. Tiles overlap by these links, which
        closes the cracks between tiles of different levels.
        """
        family = self._level.link_family()
        assert family is not None
        named = [slot << _ROW_BITS | own for slot, own in rows.items()]
        inside = np.concatenate([np.empty(0, np.int64), *named])
        parts = [self._filed_under(slot, own) for slot, own in rows.items() if len(own)]
        corners = np.concatenate([np.empty((0, family.width), np.int64), *parts])
        links = np.searchsorted(inside, corners)
        outside = inside.take(links, mode="clip") != corners
        others, numbers = np.unique(corners[outside], return_inverse=True)
        links[outside] = len(inside) + numbers
        slots, firsts = np.unique(others >> _ROW_BITS, return_index=True)
        other_rows = np.split(others & ((1 << _ROW_BITS) - 1), firsts[1:])
        far_ends = dict(zip(slots.tolist(), other_rows, strict=False))
        return links if family.width == 2 else as_triangles(links), far_ends

    def _filed_under(self, slot: int, rows: np.ndarray) -> np.ndarray:
        """Return the links stored under a chunk that have a corner among its `rows`."""
        records = self._level.links(self._level.chunks[slot], attributes=())
        slots = self._slots_of(records.chunks, "a link")[records.slots]
        chosen = np.zeros(rows[-1] + 2, bool)
        chosen[rows] = True
        kept = (chosen.take(records.rows, mode="clip") & (slots == slot)).any(axis=1)
        corners = records.rows[kept].astype(np.int64).clip(0, (1 << _ROW_BITS) - 1)
        return np.asarray(slots[kept] << _ROW_BITS | corners)
