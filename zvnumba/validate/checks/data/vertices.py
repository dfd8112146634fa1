"""Level 3: each chunk's vertices, fragments and attributes agree, and add up to what is claimed."""

from math import prod

import numpy as np

from zvnumba.validate.report import counted
from zvnumba.validate.subjects.chunks import (
    UNKNOWN,
    AttributeCell,
    ChunkData,
    Found,
    rows_in_no_fragment,
)
from zvnumba.validate.subjects.claims import RootClaims
from zvnumba.validate.subjects.levels import FRAGMENTS, VERTICES, Listing
from zvnumba.validate.subjects.totals import LevelTotal
from zvnumba.validate.table import Severity, Verdict, Verdicts, check, judge, judge_cell
from zvnumba.validate.values import show


def judge_rows(
    data: ChunkData, found: Found, fact: str, severity: Severity | None = None
) -> Verdict:
    """Judge the vertices of which `fact` is true."""
    if found.rows:
        fact += f": {counted(found.rows, 'row')}, the first is row {found.first} at "
        fact += show(found.position)
    return judge(not found.rows, fact, array=VERTICES, chunk=data.chunk, severity=severity)


@check(3, "warning")
def draft_data_unchecked(root: RootClaims) -> Verdicts:
    """Draft only, and always: the draft defines no checks of the data, so none are made."""
    if root.draft:
        yield judge(False, "the store uses the draft's vocabulary", "its data was not checked")


@check(3)
def nonempty_chunks_true(listing: Listing) -> Verdicts:
    """`nonempty_chunks` lists exactly the cells that are stored."""
    if listing.is_blobs:
        return
    if (stored := listing.stored) is None:
        yield judge(False, str(listing.fault), array=listing.path)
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
    if data.fault or data.rows != UNKNOWN:
        yield judge_cell(data.fault, VERTICES, data.chunk)


@check(3)
def vertices_finite(data: ChunkData) -> Verdicts:
    """No coordinate is NaN or infinite."""
    if data.rows != UNKNOWN:
        found = Found()
        if not data.all_inside:
            found = data.find(lambda positions, _: _count_and_first(~_finite(positions)))
        yield judge_rows(data, found, "not finite")


@check(3)
def vertices_in_bounds(data: ChunkData) -> Verdicts:
    """Every vertex lies within the root's `bounds`, but for rounding. Soft if a coarse vertex of
    0.7 is off by less than a bin, as zarr-vectors 0.2.0 sums in float32."""
    if data.rows == UNKNOWN:
        return
    level, found, soft = data.level, Found(), False
    if not data.all_inside:
        low, high = np.array(level.root.bounds)
        found = _outside(data, low, high, data.slack(low, high))
        if level.index and level.root.generation == "0.7":
            soft = not _outside(data, low, high, np.array(level.meta.bin_shape)).rows
    yield judge_rows(data, found, "outside the bounds", "soft" if soft else None)


@check(3)
def vertices_in_chunk(data: ChunkData) -> Verdicts:
    """Every vertex lies in the chunk that holds it. Soft if it is off by no more than rounding."""
    if data.rows == UNKNOWN:
        return
    level, found = data.level.meta, Found()
    values = level.chunk_attribute_values
    if values is not None and data.rows and not 0 <= data.chunk[0] < len(values):
        fact = f"the key starts with {data.chunk[0]}"
        wanted = f"the level is chunked by {counted(len(values), 'value')}"
        yield judge(False, fact, wanted, array=VERTICES, chunk=data.chunk)
    if not data.all_inside:
        found = _outside(data, *data.box, data.slack(*data.box))
        shared = data.level.root.cross_chunk_strategy != "explicit_links"
        if not (found.rows or shared or data.is_draco) and (over := _in_other_chunks(data)).rows:
            yield judge_rows(data, over, "just over the chunk's border", "soft")
            return
    yield judge_rows(data, found, "outside the chunk")


@check(3)
def fragments_decode(data: ChunkData) -> Verdicts:
    """Each chunk with vertices has a fragment index, which decodes and names only its rows."""
    fault, cells = None if data.tiles else data.index.fault, data.level.arrays.get(FRAGMENTS)
    if cells is not None and data.rows > 0 and data.chunk not in cells.occupied:
        fault = f"the chunk has {counted(data.rows, 'row')} of vertices and no fragment index"
    if fault or data.has_fragments:
        yield judge_cell(fault, FRAGMENTS, data.chunk)


@check(3, "soft")
def fragments_cover_rows(data: ChunkData) -> Verdicts:
    """Every vertex belongs to a fragment. An error for plain points, which are all in some bin."""
    if not data.has_fragments or data.rows == UNKNOWN:
        return
    index = None if data.tiles else data.index.value
    count, row = (0, -1) if index is None else rows_in_no_fragment(index, data.rows)
    fact = f"in no fragment: {counted(count, 'row')}, the first is row {row}"
    severity: Severity | None = "error" if data.level.is_plain else None
    yield judge(not count, fact, array=FRAGMENTS, chunk=data.chunk, severity=severity)


@check(3)
def fragments_tile_true(data: ChunkData) -> Verdicts:
    """Under `fragments_tile`, the fragments are ranges that cover the rows once, in order."""
    if data.level.meta.fragments_tile and data.has_fragments and data.rows != UNKNOWN:
        fact = "the level sets fragments_tile, but these fragments do not tile their rows"
        yield judge(data.tiles, fact, array=FRAGMENTS, chunk=data.chunk)


@check(3)
def fragments_within_bins(data: ChunkData) -> Verdicts:
    """At level 0 of plain points, a chunk of several bins has no more fragments than bins."""
    count, bins = data.counts.fragments, prod(data.level.bins_per_chunk)
    if data.has_fragments and data.level.is_plain and data.level.index == 0 and bins > 1:
        fact = f"{counted(count, 'fragment')} for {counted(bins, 'bin')}"
        yield judge(count <= bins, fact, array=FRAGMENTS, chunk=data.chunk)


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
def attribute_blob_stored(listing: Listing) -> Verdicts:
    """In 0.7 each cell of an attribute has a data file. Without one it reads as zeros, and nothing
    tells whether it was written so."""
    if listing.is_blobs and listing.stored is not None:
        for chunk in sorted(listing.cells.occupied):
            fact = "the blob has no data file, and reads as zeros"
            yield judge(chunk in listing.stored, fact, array=listing.path, chunk=chunk)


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


def _finite(positions: np.ndarray) -> np.ndarray:
    return np.isfinite(positions).all(axis=1)


def _count_and_first(marked: np.ndarray) -> tuple[int, int]:
    return int(np.count_nonzero(marked)), int(marked.argmax()) if len(marked) else -1


def _outside(data: ChunkData, low: np.ndarray, high: np.ndarray, slack: np.ndarray) -> Found:
    """Find the vertices outside a box, leaving out those that `vertices_finite` reports."""

    def search(positions: np.ndarray, _: int) -> tuple[int, int]:
        beyond = ((positions < low - slack) | (positions > high + slack)).any(axis=1)
        return _count_and_first(beyond & _finite(positions))

    return data.find(search)


def _in_other_chunks(data: ChunkData) -> Found:
    """Find the vertices that a writer's own division would have put in another chunk."""
    shape = np.array(data.level.meta.chunk_shape)

    def search(positions: np.ndarray, _: int) -> tuple[int, int]:
        elsewhere = (np.floor(positions / shape) != data.chunk[-len(shape) :]).any(axis=1)
        return _count_and_first(elsewhere & _finite(positions))

    return data.find(search)
