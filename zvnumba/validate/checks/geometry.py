"""Level 4: the data is shaped as its geometry type says."""

from math import prod

import numpy as np

from zvkernels import checks as kernels
from zvnumba.format.metadata import BRANCHES
from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.validate.checks.data.vertices import judge_rows
from zvnumba.validate.report import counted
from zvnumba.validate.subjects.chunks import UNKNOWN, ChunkData
from zvnumba.validate.subjects.claims import RootClaims
from zvnumba.validate.subjects.levels import FRAGMENTS
from zvnumba.validate.subjects.links import LinkData, LinkTotal
from zvnumba.validate.subjects.totals import LevelTotal
from zvnumba.validate.table import Verdicts, check, judge
from zvnumba.validate.values import stated

_CONVENTIONS = {
    **dict.fromkeys(PATH_GEOMETRIES, ("implicit_sequential",)),
    "graph": ("explicit",),
    "mesh": ("explicit",),
    "skeleton": (BRANCHES, "explicit"),
}
_ELEMENTS = {"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}


@check(4)
def links_convention_fits(root: RootClaims) -> Verdicts:
    """Lines and paths use `implicit_sequential`, graphs and meshes `explicit`, and skeletons
    `explicit` or `implicit_sequential_with_branches`."""
    value = root.block.get("links_convention") or "implicit_sequential"
    if root.draft:
        return
    for name in root.geometries:
        if allowed := _CONVENTIONS.get(name):
            wanted = f"{name} needs {' or '.join(allowed)}"
            yield judge(value in allowed, stated("links_convention", value), wanted)


@check(4)
def link_width_fits(total: LinkTotal) -> Verdicts:
    """Within a level, a mesh's links have at least 3 endpoints, or as many as their `element` has.
    Those of other geometry have 2 (a skeleton's may have 1)."""
    family, geometries = total.family, total.family.level.root.geometries
    width, element = family.links.width, family.block.get("element")
    if family.links.delta or len(geometries) != 1 or geometries[0] not in _CONVENTIONS:
        return
    if isinstance(element, str) and element in _ELEMENTS:
        passed, wanted = width == _ELEMENTS[element], f"a {element} has {_ELEMENTS[element]}"
    elif geometries[0] == "mesh":
        passed, wanted = width >= 3, "a face has at least 3"
    else:
        passed = width == 2 or (width == 1 and geometries[0] == "skeleton")
        wanted = "an edge has 2"
    yield judge(passed, f"link_width = {width}", wanted, array=family.path)


@check(4)
def points_in_bins(data: ChunkData) -> Verdicts:
    """Where plain points are laid out on the root's bins, fragment n holds the points of bin n.
    It warns if level 0 has fewer fragments than bins, which box queries of zarr-vectors misread."""
    level, bins, count = data.level, data.level.bins_per_chunk, data.counts.fragments
    on_root = level.meta.fragments_tile and level.meta.chunk_shape == level.root.chunk_shape
    is_readable = data.rows != UNKNOWN and data.has_fragments
    if not (is_readable and level.is_plain) or (level.index and not on_root):
        return
    if count != prod(bins):
        if not level.index and data.rows and count < prod(bins):
            fact = f"{counted(count, 'fragment')} for {counted(prod(bins), 'bin')}"
            wanted = "empty bins should be listed too"
            yield judge(False, fact, wanted, severity="warning", array=FRAGMENTS, chunk=data.chunk)
        return
    if count == 1 or (index := data.index.value) is None:
        return
    if index.counts.sum() > data.rows:
        yield judge(False, "some points are in several bins", array=FRAGMENTS, chunk=data.chunk)
        return
    (low, high), shape = data.box, np.array(bins, np.int64)
    # A base bin may divide the chunk only nearly, and writers count bins from the origin.
    drift = np.abs(np.array(level.root.bin_shape) * shape / level.meta.chunk_shape - 1)
    slack = data.slack(low, high) + drift * np.maximum(np.abs(low), np.abs(high))
    grid = shape, low, (high - low) / shape, slack

    def astray(positions: np.ndarray, start: int) -> tuple[int, int]:
        own = index if len(positions) == data.rows else index.within(start, start + len(positions))
        if own.is_range.all():
            return kernels.rows_astray(positions, own.starts - start, own.counts, *grid)
        offsets, rows = own.gather()
        found, first = kernels.rows_astray(positions[rows - start], offsets[:-1], own.counts, *grid)
        return found, int(rows[first]) - start if found else -1

    yield judge_rows(data, data.find(astray), "outside their bin")


@check(4)
def line_fragment_rows(data: ChunkData) -> Verdicts:
    """At level 0 of lines, no fragment has more than two vertices."""
    is_lines = data.level.root.geometries == ("line",) and not data.level.index
    if is_lines and (index := data.index.value) is not None:
        longest = int(index.counts.argmax()) if len(index) else 0
        size = index.counts.max(initial=0)
        fact = f"fragment {longest} has {size:,} vertices"
        yield judge(size <= 2, fact, "a line has two", array=FRAGMENTS, chunk=data.chunk)


@check(4)
def line_endpoints(survey: LevelTotal) -> Verdicts:
    """Level 0 of lines has two vertices for each line."""
    level, lines = survey.level, survey.present_count
    if (
        level.root.geometries == ("line",)
        and not level.index
        and None not in (lines, survey.vertices)
    ):
        fact = f"{survey.vertices:,} vertices for {counted(lines or 0, 'line')}"
        yield judge(survey.vertices == 2 * (lines or 0), fact, array="object_index")


@check(4)
def path_crossings_linked(survey: LevelTotal) -> Verdicts:
    """Level 0 of lines and paths has at least as many links as its objects have steps from one
    chunk to another, unless the strategy is `boundary_deduplication`."""
    root, objects = survey.level.root, survey.objects
    paths = root.geometries and set(root.geometries) <= set(PATH_GEOMETRIES)
    if not paths or survey.level.index or root.cross_chunk_strategy == "boundary_deduplication":
        return
    found = [total.links for total in survey.links if not total.family.links.delta]
    if objects is not None and objects.whole and None not in found:
        count = sum(filter(None, found))
        fact = f"{counted(count, 'link')} for {counted(objects.crossings, 'crossing')}"
        yield judge(count >= objects.crossings, fact, array="links/0")


@check(4)
def skeleton_single_parent(data: LinkData) -> Verdicts:
    """Under the branch convention, the links within a chunk give no node two parents, and make
    none its own."""
    root, rows = data.level.root, data.rows
    if root.links_convention != BRANCHES or not data.array.is_flat or data.count in (0, UNKNOWN):
        return
    if rows is not None and rows.shape[1] == 2:
        children = np.sort(rows[:, 0])
        twice, own = children[1:][children[1:] == children[:-1]], rows[rows[:, 0] == rows[:, 1], 0]
        facts = [f"row {row} has two parents" for row in twice[:1]]
        facts += [f"row {row} is its own parent" for row in own[:1]]
        yield judge(not facts, ", and ".join(facts), array=data.array.path, chunk=data.chunk)
