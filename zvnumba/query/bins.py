"""Narrow a chunk of plain points to the rows that a box can reach, by its fragment index."""

from math import prod

import numpy as np

from zvnumba.format import fragments
from zvnumba.query.selection import Box
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.windows import open_window

_WORTH_IT = 20_000
"""Fewer rows than this are decoded faster than they are looked up."""


def row_span(level: LevelReader, slot: int, box: Box, count: int) -> tuple[int, int]:
    """Return a range of the chunk's `count` rows outside which no vertex lies in the box.

    Only at level 0 of a point cloud without objects is fragment number f known to be bin number f.
    """
    schema, meta = level.schema, level.meta
    plain = schema.geometry == "point_cloud" and not schema.has_objects and not level.is_draco
    binned = plain and meta.index == 0 and meta.fragments_tile and level.root.base_bin_shape
    # On an object store the index would cost a request and save none.
    if not binned or count < _WORTH_IT or not level.backend.is_local:
        return 0, count
    chunk, size = level.chunks[slot], np.array(level.root.bin_shape)
    per_axis = np.round(np.divide(meta.chunk_shape, size))
    total = prod(map(int, per_axis))
    window = open_window(level.cells("vertex_fragments"), chunk)
    if window is None or window.size != fragments.ranges_size(total):
        return 0, count
    header = np.empty(fragments.HEADER.size, np.uint8)
    window.read_into(0, header)
    if header.tobytes() != fragments.HEADER.pack(
        fragments.MAGIC, fragments.VERSION, 0, total, total
    ):
        return 0, count

    def range_at(corner: np.ndarray, spare: int) -> list[int]:
        with np.errstate(over="ignore"):
            bins = np.floor(corner / size) - chunk[-schema.ndim :] * per_axis + spare
        bins = bins.clip(0, per_axis - 1).astype(np.int64)
        number = int(np.ravel_multi_index(tuple(bins), tuple(map(int, per_axis))))
        entry = np.empty(16, np.uint8)
        window.read_into(window.size - 4 - 16 * (total - number), entry)
        return entry.view(np.int64).tolist()

    # A bin to spare on either side allows for writers that round otherwise.
    (start, first_rows), (last, last_rows) = range_at(box.lo, -1), range_at(box.hi, 1)
    stop = last + last_rows
    # An empty bin of another writer may start anywhere.
    trusted = 0 <= start <= stop <= count and (last_rows or last) and first_rows >= 0
    return (start, stop) if trusted else (0, count)
