"""Leave out the vertices whose position is NaN or infinite, from a source of any geometry.

A first pass counts them block by block, so that memory does not grow with their number.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from zvnumba.format.schema import LINKED_GEOMETRIES
from zvnumba.inputs.source import Context, Source
from zvnumba.model import Batch, Links, Objects

_BLOCK_ROWS = 1 << 12
"""Even. A read takes whole blocks from the source."""
_TASK_BYTES = 1 << 25


def without_invalid(source: Source, context: Context) -> Source:
    """Return the vertices of `source` that have a finite position, and tell how many do not."""
    schema = source.schema
    if schema.dtype.kind != "f" or (source.layout and source.layout.scale):
        return source
    breaks = source.breaks()
    bounds = np.append(np.arange(0, source.count, _BLOCK_ROWS), source.count)
    if breaks is not None and schema.geometry != "line":
        bounds = np.union1d(bounds, breaks)
    tasks = _tasks(source, bounds)
    kept = np.concatenate(context.map("Checking positions", partial(_count, source), tasks))
    if kept.sum() == source.count:
        return source
    valid = _Valid(source, bounds, np.append(0, np.cumsum(kept)))
    what = "points" if schema.geometry == "point_cloud" else "vertices"
    along = ""
    if schema.geometry == "line":
        along = ", counting the other end of each such line"
    elif schema.geometry in LINKED_GEOMETRIES:
        along = f", with their {'faces' if schema.geometry == 'mesh' else 'edges'}"
    context.note(
        f"{source.name}: left out {source.count - valid.count:,} of {source.count:,} {what} whose "
        f"position is empty, NaN or infinite{along}."
    )
    return valid


class _Valid(Source):
    """Block i is rows `bounds[i:i + 2]` of `source`, and rows `starts[i:i + 2]` of this one."""

    def __init__(self, source: Source, bounds: np.ndarray, starts: np.ndarray) -> None:
        self.name, self.schema, self.count = source.name, source.schema, int(starts[-1])
        self.lazy, self.resolution = source.lazy, source.resolution
        self.is_file, self.file = source.is_file, source.file
        self._source, self._bounds, self._starts = source, bounds, starts
        self.value_ranges = {
            name: [
                replace(own, start=self._kept_before(own.start), stop=self._kept_before(own.stop))
                for own in ranges
            ]
            for name, ranges in source.value_ranges.items()
        }

    def _kept_before(self, row: int) -> int:
        """Return how many of the source's first `row` rows are valid."""
        block = int(np.searchsorted(self._bounds, row, "right")) - 1
        first, kept = int(self._bounds[block]), int(self._starts[block])
        if first == row:
            return kept
        return kept + int(_is_valid(self._source, self._source.read(first, row)).sum())

    def read(self, start: int, stop: int) -> Batch:
        _, batch, rows = self._blocks(start, stop)
        attributes = {name: values[rows] for name, values in batch.attributes.items()}
        ids = None if batch.object_ids is None else batch.object_ids[rows]
        return Batch(batch.positions[rows], attributes, ids)

    def _blocks(self, start: int, stop: int) -> tuple[int, Batch, np.ndarray]:
        """Return the first row of the blocks around a range, the blocks, and the range's rows."""
        first = int(np.searchsorted(self._starts, start, "right")) - 1
        end = max(int(np.searchsorted(self._starts, stop)), first)
        low, skip = int(self._bounds[first]), start - int(self._starts[first])
        batch = self._source.read(low, int(self._bounds[end]))
        rows = np.flatnonzero(_is_valid(self._source, batch))
        return low, batch, rows[skip : skip + stop - start]

    def fingerprint(self) -> str:
        return f"{self._source.fingerprint()} without invalid positions"

    def breaks(self) -> np.ndarray | None:
        breaks = self._source.breaks()
        if breaks is None:
            return None
        rows = np.unique(self._starts[np.searchsorted(self._bounds, breaks)])
        return rows[rows < self.count]

    def links(self) -> Links | None:
        source, links = self._source, self._source.links()
        if links is None:
            return None
        spans = [(int(task[0]), int(task[-1])) for task in _tasks(source, self._bounds)]
        valid = np.concatenate([_is_valid(source, source.read(*span)) for span in spans])
        kept = valid[links.rows].all(axis=1)
        attributes = {name: values[kept] for name, values in links.attributes.items()}
        return replace(links, rows=(np.cumsum(valid) - 1)[links.rows[kept]], attributes=attributes)

    def objects(self) -> Objects | None:
        return self._source.objects()

    def locate(self, row: int) -> str:
        low, _, rows = self._blocks(row, row + 1)
        return self._source.locate(low + int(rows[0]))


def _is_valid(source: Source, batch: Batch) -> np.ndarray:
    valid = np.ones(len(batch.positions), bool)
    for values in batch.positions.T:
        valid &= np.isfinite(values)
    if source.schema.geometry == "line":
        return np.repeat(valid[::2] & valid[1::2], 2)
    return valid


def _tasks(source: Source, bounds: np.ndarray) -> list[np.ndarray]:
    """Cut the `bounds` of blocks into runs of moderate size."""
    schema = source.schema
    row_bytes = 8 * (schema.ndim + 1) + sum(column.row_bytes for column in schema.columns)
    step = max(_TASK_BYTES // (row_bytes * _BLOCK_ROWS), 1)
    cuts = [*range(0, len(bounds) - 1, step), len(bounds) - 1]
    return [bounds[first : last + 1] for first, last in pairwise(cuts)]


def _count(source: Source, bounds: np.ndarray) -> np.ndarray:
    valid = _is_valid(source, source.read(int(bounds[0]), int(bounds[-1])))
    return np.add.reduceat(valid, bounds[:-1] - bounds[0], dtype=np.int64)
