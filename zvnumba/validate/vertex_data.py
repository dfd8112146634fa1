"""Level 3: each chunk's vertices, fragments and attributes agree, and add up to what is claimed."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from zvkernels import checks as kernels
from zvnumba.format.generations import DIALECTS
from zvnumba.format.schema import Chunk
from zvnumba.store.cells import GridCells
from zvnumba.validate.chunks import UNKNOWN, AttributeCell, Census, ChunkData
from zvnumba.validate.findings import attempt
from zvnumba.validate.opened import FRAGMENTS, VERTICES, OpenLevel
from zvnumba.validate.report import counted
from zvnumba.validate.table import Verdict, Verdicts, check, judge
from zvnumba.validate.values import show


@dataclass(frozen=True)
class Listing:
    """A cell array of generation 0.9 or later, whose files can be listed."""

    level: OpenLevel
    path: str

    def stored(self) -> frozenset[Chunk]:
        cells, dialect = self.level.arrays[self.path], DIALECTS[self.level.root.generation]
        arguments = (cells.backend, cells.path, cells.node, dialect, cells.rank)
        return GridCells(*arguments, deferred=True).occupied


@dataclass(frozen=True)
class Counted:
    """A level all of whose cells have been read."""

    level: OpenLevel
    census: Census

    @cached_property
    def vertices(self) -> int | None:
        """The level's vertices; None if some could not be read."""
        rows = [counts[0] for counts in self.census.counts.values()]
        return None if UNKNOWN in rows or VERTICES not in self.level.arrays else sum(rows)


def bins_per_chunk(level: OpenLevel) -> tuple[int, ...]:
    """Return the root's bins along each axis of a root chunk."""
    pairs = zip(level.root.chunk_shape, level.root.bin_shape, strict=True)
    return tuple(max(1, round(min(side / size, 2.0**62))) for side, size in pairs)


def strays(positions: np.ndarray, found: tuple[int, int], fact: str, **details: Any) -> Verdict:
    """Judge the (count, first row) of the vertices of which `fact` is true."""
    count, row = found
    if count:
        fact = f"{fact}: {counted(count, 'row')}, the first is row {row} at "
        fact += show(positions[row].tolist())
    return judge(not count, fact, array=VERTICES, **details)


@check(3)
def nonempty_chunks_true(listing: Listing) -> Verdicts:
    """`nonempty_chunks` lists exactly the cells that are stored."""
    stored, fault = attempt(listing.stored)
    if stored is None:
        yield judge(False, str(fault), array=listing.path)
        return
    listed = listing.level.arrays[listing.path].occupied
    if listed == stored:
        yield judge(True, f"{listing.path} has the {counted(len(listed), 'cell')} that it lists")
    for chunk in sorted(listed - stored):
        yield judge(False, "the cell is listed, but not stored", array=listing.path, chunk=chunk)
    for chunk in sorted(stored - listed):
        fact = "the cell is stored, but not listed"
        yield judge(False, fact, "no reader finds it", array=listing.path, chunk=chunk)


@check(3)
def vertices_decode(data: ChunkData) -> Verdicts:
    """Each cell of `vertices` decodes to whole rows of one coordinate per axis."""
    positions, fault = data.vertices
    if fault or positions is not None:
        yield judge(not fault, fault or "", array=VERTICES, chunk=data.chunk)


@check(3)
def vertices_finite(data: ChunkData) -> Verdicts:
    """No coordinate is NaN or infinite."""
    if (positions := data.vertices.value) is not None:
        wrong = np.zeros(0, int) if data.all_inside else np.flatnonzero(~data.finite)
        found = len(wrong), int(wrong[0]) if len(wrong) else -1
        yield strays(positions, found, "not finite", chunk=data.chunk)


@check(3)
def vertices_in_bounds(data: ChunkData) -> Verdicts:
    """Every vertex lies within the root's `bounds`, but for rounding. Soft if a coarse vertex of
    0.7 is off by less than a bin, as zarr-vectors 0.2.0 sums in float32."""
    if (positions := data.vertices.value) is None:
        return
    level, found, soft = data.level, (0, 0), False
    if not data.all_inside:
        low, high = np.array(level.root.bounds)
        found = _outside(data, low, high, data.slack(low, high))
        if level.index and level.root.generation == "0.7":
            soft = not _outside(data, low, high, np.array(level.level.bin_shape))[0]
    severity = "soft" if soft else None
    yield strays(positions, found, "outside the bounds", chunk=data.chunk, severity=severity)


@check(3)
def vertices_in_chunk(data: ChunkData) -> Verdicts:
    """Every vertex lies in the chunk that holds it. Soft if it is off by no more than rounding."""
    if (positions := data.vertices.value) is None:
        return
    level, found = data.level.level, (0, 0)
    values = level.chunk_attribute_values
    if values is not None and len(positions) and not 0 <= data.chunk[0] < len(values):
        fact = f"the key starts with {data.chunk[0]}"
        wanted = f"the level is chunked by {counted(len(values), 'value')}"
        yield judge(False, fact, wanted, array=VERTICES, chunk=data.chunk)
    if not data.all_inside:
        found = _outside(data, *data.box, data.slack(*data.box))
        shared = data.level.root.cross_chunk_strategy != "explicit_links"
        if not (found[0] or shared or data.is_draco):
            homes = np.floor(positions / np.array(level.chunk_shape))
            rows = np.flatnonzero(
                (homes != data.chunk[-homes.shape[1] :]).any(axis=1) & data.finite
            )
            if len(rows):
                fact, found = "just over the chunk's border", (len(rows), int(rows[0]))
                yield strays(positions, found, fact, chunk=data.chunk, severity="soft")
                return
    yield strays(positions, found, "outside the chunk", chunk=data.chunk)


@check(3)
def fragments_decode(data: ChunkData) -> Verdicts:
    """Each chunk with vertices has a fragment index, which decodes and names only its rows."""
    index, fault = data.index
    if FRAGMENTS in data.level.arrays and data.rows > 0 and not data.has(FRAGMENTS):
        fault = f"the chunk has {counted(data.rows, 'row')} of vertices and no fragment index"
    if fault or index is not None:
        yield judge(not fault, fault or "", array=FRAGMENTS, chunk=data.chunk)


@check(3, "soft")
def fragments_cover_rows(data: ChunkData) -> Verdicts:
    """Every vertex belongs to a fragment. An error for plain points, which are all in some bin."""
    index = data.index.value
    if index is None or data.rows == UNKNOWN:
        return
    count, row = 0, -1
    if not data.tiles:
        parts = (index.is_range, index.starts, index.counts, index.listed)
        count, row = kernels.rows_uncovered(*parts, data.rows)
    fact = f"in no fragment: {counted(count, 'row')}, the first is row {row}"
    severity = "error" if data.level.is_plain else None
    yield judge(not count, fact, array=FRAGMENTS, chunk=data.chunk, severity=severity)


@check(3)
def fragments_tile_true(data: ChunkData) -> Verdicts:
    """Under `fragments_tile`, the fragments are ranges that cover the rows once, in order."""
    if data.level.level.fragments_tile and data.index.value is not None and data.rows != UNKNOWN:
        fact = "the level sets fragments_tile, but these fragments do not tile their rows"
        yield judge(data.tiles, fact, array=FRAGMENTS, chunk=data.chunk)


@check(3)
def fragments_within_bins(data: ChunkData) -> Verdicts:
    """At level 0 of plain points, a chunk of several bins has no more fragments than bins."""
    index, bins = data.index.value, prod(bins_per_chunk(data.level))
    if index is not None and data.level.is_plain and data.level.index == 0 and bins > 1:
        fact = f"{counted(len(index), 'fragment')} for {counted(bins, 'bin')}"
        yield judge(len(index) <= bins, fact, array=FRAGMENTS, chunk=data.chunk)


@check(3)
def attribute_rows(found: AttributeCell) -> Verdicts:
    """Each cell of a vertex, fragment or link attribute decodes to one row for each of those."""
    cell = found.cell
    place: dict[str, Any] = {"array": found.path, "chunk": found.chunk}
    wanted = f"the chunk has {found.rows:,} {found.things}"
    if cell is None:
        yield judge(False, str(found.fault), **place)
    elif found.rows == UNKNOWN:
        return
    elif cell.size is None:
        yield judge(not found.rows, "the cell is missing", wanted, **place)
    else:
        fits = cell.size == found.rows * cell.column.row_bytes
        # Whether an undeclared width is the same in all cells is for `attribute_width` to say.
        passed = fits or (cell.width and not cell.column.shape)
        fact = f"{cell.size:,} bytes in rows of {cell.column.row_bytes:,}"
        yield judge(passed, fact, wanted, **place)


@check(3, "warning")
def attribute_blob_stored(found: AttributeCell) -> Verdicts:
    """In 0.7 each cell of an attribute has a data file. Without one it reads as zeros, and nothing
    tells whether it was written so."""
    if found.cell and found.cell.size and found.level.reader.folder.has_blobs:
        stored = not found.level.is_unstored(found.path, found.chunk)
        fact = "the blob has no data file, and reads as zeros"
        yield judge(stored, fact, array=found.path, chunk=found.chunk)


@check(3)
def attribute_codes(found: AttributeCell) -> Verdicts:
    """Each code of a categorical attribute names a category, or is the fill value."""
    if found.cell and found.cell.width and (categories := found.cell.column.categories) is not None:
        fact = f"the code {found.cell.stray} names none of the {len(categories):,} categories"
        yield judge(found.cell.stray is None, fact, array=found.path, chunk=found.chunk)


@check(3)
def attribute_width(counted_level: Counted) -> Verdicts:
    """An attribute declared scalar has the same number of values per row in every cell, and from
    0.9 that is one. In 0.9 the latter is soft."""
    level = counted_level.level
    for path, widths in counted_level.census.widths.items():
        if level.columns[path].shape:
            continue
        usual = max(widths, key=lambda width: (widths[width][0], -width))
        for width, (_, chunk) in widths.items():
            if width != usual:
                fact = f"{counted(width, 'value')} per row"
                yield judge(False, fact, f"other cells have {usual}", array=path, chunk=chunk)
        if usual == 1 or level.root.generation == "0.7":
            yield judge(True, f"{path} has {counted(usual, 'value')} per row")
            continue
        soft = level.root.generation == "0.9"
        fact, first = f"{usual} values per row", widths[usual][1]
        place: dict[str, Any] = {"array": path, "chunk": first}
        yield judge(False, fact, "one is declared", **place, severity="soft" if soft else None)


@check(3)
def vertex_count_true(counted_level: Counted) -> Verdicts:
    """`vertex_count` is the number of rows in the level's cells. Soft for a skeleton whose count
    and index were never filled in."""
    if (total := counted_level.vertices) is not None:
        claimed = counted_level.level.level.vertex_count
        fact, wanted = f"vertex_count = {claimed:,}", f"the cells hold {total:,}"
        severity = "soft" if counted_level.level.is_unindexed else None
        yield judge(claimed == total, fact, wanted, array=VERTICES, severity=severity)


@check(3)
def chunk_count_true(counted_level: Counted) -> Verdicts:
    """`chunk_count`, if present, is the number of chunks that have vertices."""
    claimed = counted_level.level.level.chunk_count
    if claimed is not None and counted_level.vertices is not None:
        total = len(_filled(counted_level.census))
        fact = f"chunk_count = {claimed:,}"
        yield judge(claimed == total, fact, f"{total:,} have vertices", array=VERTICES)


@check(3)
def identity_single_chunk(counted_level: Counted) -> Verdicts:
    """A level that relies on the `identity` convention for its objects has one chunk."""
    level = counted_level.level
    if level.root.object_index_convention == "identity" and not level.has_objects:
        count = len(_filled(counted_level.census))
        yield judge(count <= 1, counted(count, "chunk"), "identity allows one", array=VERTICES)


def _filled(census: Census) -> list[Chunk]:
    return [chunk for chunk, counts in census.counts.items() if counts[0]]


def _outside(
    data: ChunkData, low: np.ndarray, high: np.ndarray, slack: np.ndarray
) -> tuple[int, int]:
    """Find the vertices outside a box, leaving out those that `vertices_finite` reports."""
    rows = np.flatnonzero(data.finite)
    assert data.vertices.value is not None
    count, first = kernels.rows_outside(data.vertices.value[rows], low - slack, high + slack)
    return count, int(rows[first]) if count else -1
