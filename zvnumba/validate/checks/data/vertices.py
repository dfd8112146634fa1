"""Level 3: each chunk's vertices, fragments and attributes agree, and add up to what is claimed."""

from math import prod

import numpy as np

from zvkernels import checks as kernels
from zvnumba.validate.findings import attempt
from zvnumba.validate.report import counted
from zvnumba.validate.subjects.chunks import (
    UNKNOWN,
    AttributeCell,
    ChunkData,
    rows_in_no_fragment,
)
from zvnumba.validate.subjects.claims import RootClaims
from zvnumba.validate.subjects.levels import FRAGMENTS, VERTICES, Listing, OpenLevel
from zvnumba.validate.subjects.totals import LevelTotal
from zvnumba.validate.table import Severity, Verdict, Verdicts, check, judge, judge_cell
from zvnumba.validate.values import show


def bins_per_chunk(level: OpenLevel) -> tuple[int, ...]:
    """Return the root's bins along each axis of a root chunk."""
    pairs = zip(level.root.chunk_shape, level.root.bin_shape, strict=True)
    return tuple(max(1, round(min(side / size, 2.0**62))) for side, size in pairs)


def judge_rows(
    data: ChunkData, found: tuple[int, int], fact: str, severity: Severity | None = None
) -> Verdict:
    """Judge the (count, first row) of the vertices of which `fact` is true."""
    count, row = found
    if count and data.vertices.value is not None:
        fact = f"{fact}: {counted(count, 'row')}, the first is row {row} at "
        fact += show(data.vertices.value[row].tolist())
    return judge(not count, fact, array=VERTICES, chunk=data.chunk, severity=severity)


@check(3, "warning")
def draft_data_unchecked(root: RootClaims) -> Verdicts:
    """Draft only, and always: the draft defines no checks of the data, so none are made."""
    if root.draft:
        yield judge(False, "the store uses the draft's vocabulary", "its data was not checked")


@check(3)
def nonempty_chunks_true(listing: Listing) -> Verdicts:
    """`nonempty_chunks` lists exactly the cells that are stored."""
    stored, fault = attempt(listing.cells.stored)
    if stored is None:
        yield judge(False, str(fault), array=listing.path)
        return
    listed = listing.cells.occupied
    if listed == stored:
        yield judge(True, f"{listing.path} has the {counted(len(listed), 'cell')} that it lists")
    for chunk in sorted(listed - stored):
        yield judge_cell("the cell is listed, but not stored", listing.path, chunk)
    for chunk in sorted(stored - listed):
        fact = "the cell is stored, but not listed"
        yield judge(False, fact, "no reader finds it", array=listing.path, chunk=chunk)


@check(3)
def vertices_decode(data: ChunkData) -> Verdicts:
    """Each cell of `vertices` decodes to whole rows of one coordinate per axis."""
    positions, fault = data.vertices
    if fault or positions is not None:
        yield judge_cell(fault, VERTICES, data.chunk)


@check(3)
def vertices_finite(data: ChunkData) -> Verdicts:
    """No coordinate is NaN or infinite."""
    if data.vertices.value is not None:
        wrong = np.zeros(0, int) if data.all_inside else np.flatnonzero(~data.finite)
        found = len(wrong), int(wrong[0]) if len(wrong) else -1
        yield judge_rows(data, found, "not finite")


@check(3)
def vertices_in_bounds(data: ChunkData) -> Verdicts:
    """Every vertex lies within the root's `bounds`, but for rounding. Soft if a coarse vertex of
    0.7 is off by less than a bin, as zarr-vectors 0.2.0 sums in float32."""
    if data.vertices.value is None:
        return
    level, found, soft = data.level, (0, 0), False
    if not data.all_inside:
        low, high = np.array(level.root.bounds)
        found = _outside(data, low, high, data.slack(low, high))
        if level.index and level.root.generation == "0.7":
            soft = not _outside(data, low, high, np.array(level.meta.bin_shape))[0]
    yield judge_rows(data, found, "outside the bounds", "soft" if soft else None)


@check(3)
def vertices_in_chunk(data: ChunkData) -> Verdicts:
    """Every vertex lies in the chunk that holds it. Soft if it is off by no more than rounding."""
    if (positions := data.vertices.value) is None:
        return
    level, found = data.level.meta, (0, 0)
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
                yield judge_rows(data, found, fact, "soft")
                return
    yield judge_rows(data, found, "outside the chunk")


@check(3)
def fragments_decode(data: ChunkData) -> Verdicts:
    """Each chunk with vertices has a fragment index, which decodes and names only its rows."""
    index, fault = data.index
    if FRAGMENTS in data.level.arrays and data.rows > 0 and not data.has(FRAGMENTS):
        fault = f"the chunk has {counted(data.rows, 'row')} of vertices and no fragment index"
    if fault or index is not None:
        yield judge_cell(fault, FRAGMENTS, data.chunk)


@check(3, "soft")
def fragments_cover_rows(data: ChunkData) -> Verdicts:
    """Every vertex belongs to a fragment. An error for plain points, which are all in some bin."""
    index = data.index.value
    if index is None or data.rows == UNKNOWN:
        return
    count, row = (0, -1) if data.tiles else rows_in_no_fragment(index, data.rows)
    fact = f"in no fragment: {counted(count, 'row')}, the first is row {row}"
    severity: Severity | None = "error" if data.level.is_plain else None
    yield judge(not count, fact, array=FRAGMENTS, chunk=data.chunk, severity=severity)


@check(3)
def fragments_tile_true(data: ChunkData) -> Verdicts:
    """Under `fragments_tile`, the fragments are ranges that cover the rows once, in order."""
    if data.level.meta.fragments_tile and data.index.value is not None and data.rows != UNKNOWN:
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
def attribute_rows(cell: AttributeCell) -> Verdicts:
    """Each cell of a vertex, fragment or link attribute decodes to one row for each of those."""
    wanted = f"the chunk has {cell.rows:,} {cell.things}"
    if cell.fault:
        yield judge_cell(cell.fault, cell.path, cell.chunk)
    elif cell.rows == UNKNOWN:
        return
    elif cell.size is None:
        yield judge(not cell.rows, "the cell is missing", wanted, array=cell.path, chunk=cell.chunk)
    else:
        fits = cell.size == cell.rows * cell.column.row_bytes
        # Whether an undeclared width is the same in all cells is for `attribute_width` to say.
        passed = fits or (cell.width and not cell.column.shape)
        fact = f"{cell.size:,} bytes in rows of {cell.column.row_bytes:,}"
        yield judge(passed, fact, wanted, array=cell.path, chunk=cell.chunk)


@check(3, "warning")
def attribute_blob_stored(cell: AttributeCell) -> Verdicts:
    """In 0.7 each cell of an attribute has a data file. Without one it reads as zeros, and nothing
    tells whether it was written so."""
    if cell.size and cell.level.reader.folder.has_blobs:
        stored = not cell.level.is_unstored(cell.path, cell.chunk)
        fact = "the blob has no data file, and reads as zeros"
        yield judge(stored, fact, array=cell.path, chunk=cell.chunk)


@check(3)
def attribute_codes(cell: AttributeCell) -> Verdicts:
    """Each code of a categorical attribute names a category, or is the fill value."""
    if cell.width and (categories := cell.column.categories) is not None:
        fact = f"the code {cell.bad_code} names none of the {len(categories):,} categories"
        yield judge(cell.bad_code is None, fact, array=cell.path, chunk=cell.chunk)


@check(3)
def attribute_width(total: LevelTotal) -> Verdicts:
    """An attribute declared scalar has the same number of values per row in every cell, and from
    0.9 that is one. In 0.9 the latter is soft."""
    level = total.level
    for path, widths in total.counts.widths.items():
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
        severity: Severity | None = "soft" if level.root.generation == "0.9" else None
        fact, first = f"{usual} values per row", widths[usual][1]
        yield judge(False, fact, "one is declared", array=path, chunk=first, severity=severity)


@check(3)
def vertex_count_true(total: LevelTotal) -> Verdicts:
    """`vertex_count` is the number of rows in the level's cells. Soft for a skeleton whose count
    and index were never filled in."""
    if (found := total.vertices) is not None:
        claimed = total.level.meta.vertex_count
        fact, wanted = f"vertex_count = {claimed:,}", f"the cells hold {found:,}"
        severity: Severity | None = "soft" if total.level.is_unindexed else None
        yield judge(claimed == found, fact, wanted, array=VERTICES, severity=severity)


@check(3)
def chunk_count_true(total: LevelTotal) -> Verdicts:
    """`chunk_count`, if present, is the number of chunks that have vertices."""
    claimed = total.level.meta.chunk_count
    if claimed is not None and total.vertices is not None:
        fact, found = f"chunk_count = {claimed:,}", total.filled_chunks
        yield judge(claimed == found, fact, f"{found:,} have vertices", array=VERTICES)


@check(3)
def identity_single_chunk(total: LevelTotal) -> Verdicts:
    """A level that relies on the `identity` convention for its objects has one chunk."""
    level = total.level
    if level.root.object_index_convention == "identity" and not level.has_objects:
        count = total.filled_chunks
        yield judge(count <= 1, counted(count, "chunk"), "identity allows one", array=VERTICES)


def _outside(
    data: ChunkData, low: np.ndarray, high: np.ndarray, slack: np.ndarray
) -> tuple[int, int]:
    """Find the vertices outside a box, leaving out those that `vertices_finite` reports."""
    rows = np.flatnonzero(data.finite)
    assert data.vertices.value is not None
    count, first = kernels.rows_outside(data.vertices.value[rows], low - slack, high + slack)
    return count, int(rows[first]) if count else -1
