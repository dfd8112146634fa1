"""Read a store's data in tasks, and put what is read before the checks.

Vertices, fragments and attributes come first, and give each chunk's count of rows. Links and
manifests are then held against those counts. Tasks return findings and counts, never data.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

from zvnumba.format.schema import Chunk
from zvnumba.store.cells import GridCells
from zvnumba.tasks import Runner
from zvnumba.validate.findings import Findings
from zvnumba.validate.subjects.chunks import UNKNOWN, AttributeCell, ChunkData, LevelCounts, Limits
from zvnumba.validate.subjects.claims import RootClaims
from zvnumba.validate.subjects.levels import (
    FRAGMENTS,
    VERTICES,
    FragmentHead,
    Listing,
    OpenLevel,
    draft_heads,
    open_levels,
)
from zvnumba.validate.subjects.links import (
    CrossingLinks,
    Family,
    LinkData,
    LinkTotal,
    open_families,
)
from zvnumba.validate.subjects.objects import (
    BlockSummary,
    Groups,
    ManifestBlock,
    ObjectAttribute,
    ObjectIndex,
    ObjectTotal,
)
from zvnumba.validate.subjects.totals import LevelTotal

Subject = TypeVar("Subject")
Part = TypeVar("Part")
Result = TypeVar("Result")

_MOST_CELLS_PER_TASK = 256
_FEWEST_TASKS = 64


class Survey:
    """Runs the checks that read cells, as deep as `findings.tier`."""

    def __init__(self, root: RootClaims, findings: Findings, runner: Runner) -> None:
        self._root, self._findings, self._runner = root, findings, runner

    def run(self) -> None:
        root, findings = self._root, self._findings
        if root.draft:
            for index, claims in root.levels.items():
                for head in draft_heads(claims):
                    findings.examine(head, index)
            return
        levels, outcomes = open_levels(root)
        for where, outcome in outcomes:
            findings.examine(outcome, where)
        counts = self._vertices(levels)
        if findings.tier < 3:
            return
        if root.nodes.backend.can_list and root.vocabulary != "0.7":
            arrays = {level: list(level.arrays) for level in levels}
            self._in_tasks("Listing cells", _list_cells, arrays)
        links = self._links(levels, counts)
        objects = self._objects(levels, counts)
        totals: dict[int, LevelTotal] = {}
        for level in levels:
            own = [total for total in links if total.family.level is level]
            totals[level.index] = LevelTotal(level, counts[level], objects.get(level), own, totals)
        for index, total in totals.items():
            for subject in (total, total.objects, *total.links):
                findings.examine(subject, index)

    def _vertices(self, levels: list[OpenLevel]) -> dict[OpenLevel, LevelCounts]:
        counts = {level: LevelCounts() for level in levels}
        batches = {}
        for level in levels:
            attributes = level.below("vertex_attributes") + level.below("fragment_attributes")
            batches[level] = _batches(level.chunks(VERTICES, FRAGMENTS, *attributes))
        for level, found in self._in_tasks("Checking vertices", _read_chunks, batches):
            counts[level].merge(found)
        return counts

    def _links(
        self, levels: list[OpenLevel], counts: Mapping[OpenLevel, LevelCounts]
    ) -> list[LinkTotal]:
        by_index, rows = {level.index: level for level in levels}, {}
        for level in levels:
            vertices = {chunk: found.vertices for chunk, found in counts[level].chunks.items()}
            rows[level.index] = Limits(vertices, level.meta.rank)
        totals, batches, slices = {}, {}, {}
        for level in levels:
            for family in open_families(self._root.levels[level.index], by_index, rows):
                totals[family] = LinkTotal(family)
                for array in family.arrays:
                    self._findings.examine(array, level.index)
                batches[family] = _batches(family.cells())
                slices[family] = family.slices or []
                if not family.is_countable:
                    totals[family].add(UNKNOWN)
        for family, (found, cells) in self._in_tasks("Checking links", _read_links, batches):
            counts[family.level].merge(found)
            for count, is_copy in cells:
                totals[family].add(count, is_copy)
        for family, count in self._in_tasks("Checking crossings", _read_crossings, slices):
            totals[family].add(count)
        return list(totals.values())

    def _objects(
        self, levels: list[OpenLevel], counts: Mapping[OpenLevel, LevelCounts]
    ) -> dict[OpenLevel, ObjectTotal]:
        totals = {level: ObjectTotal(level, counts[level]) for level in levels if level.has_objects}
        blocks, tables = {}, {}
        for level, total in totals.items():
            if total.ids is not None:
                claims = self._root.levels[level.index]
                blocks[total.index] = list(total.blocks())
                tables[level] = claims.below("object_attributes")
                if claims.has("groups"):
                    tables[level].append("groups")
        for index, block in self._in_tasks("Checking objects", _read_manifests, blocks):
            totals[index.level].add(block)
        self._in_tasks("Checking tables", _read_table, tables)
        return totals

    def _in_tasks(
        self,
        label: str,
        work: Callable[[Findings, Subject, Part], Result],
        parts: Mapping[Subject, Sequence[Part]],
    ) -> list[tuple[Subject, Result]]:
        """Run `work` on each part of each subject, and return the results in that order.

        The subjects are large, so they travel with the function: once to each worker.
        """
        subjects = list(parts)
        tasks = [(number, part) for number, own in enumerate(parts.values()) for part in own]
        task = partial(_run_task, self._findings.tier, work, subjects)
        results = []
        for number, findings, result in self._runner.map(label, task, tasks):
            self._findings.merge(findings)
            results.append((subjects[number], result))
        return results


def _run_task(
    tier: int,
    work: Callable[[Findings, Subject, Part], Result],
    subjects: list[Subject],
    task: tuple[int, Part],
) -> tuple[int, Findings, Result]:
    number, part = task
    findings = Findings(tier)
    return number, findings, work(findings, subjects[number], part)


def _batches(cells: Sequence[Part]) -> list[Sequence[Part]]:
    size = min(len(cells) // _FEWEST_TASKS + 1, _MOST_CELLS_PER_TASK)
    return [cells[start : start + size] for start in range(0, len(cells), size)]


def _read_chunks(findings: Findings, level: OpenLevel, chunks: Sequence[Chunk]) -> LevelCounts:
    counts = LevelCounts()
    for chunk in chunks:
        data = ChunkData(level, chunk)
        findings.examine(FragmentHead(chunk, data.index_payload), level.index)
        if findings.tier < 3:
            continue
        findings.examine(data, level.index)
        counts.chunks[chunk] = found = data.counts
        for folder, rows, things in (
            ("vertex_attributes", found.vertices, "vertices"),
            ("fragment_attributes", found.fragments, "fragments"),
        ):
            for path in level.below(folder):
                cell = AttributeCell(level, path, chunk, rows, things)
                findings.examine(cell, level.index)
                counts.add(cell)
    return counts


def _list_cells(findings: Findings, level: OpenLevel, path: str) -> None:
    if isinstance(cells := level.arrays[path], GridCells):
        findings.examine(Listing(path, cells), level.index)


def _read_links(
    findings: Findings, family: Family, cells: Sequence[tuple[int, Chunk]]
) -> tuple[LevelCounts, list[tuple[int, bool]]]:
    """Return the counts of the attributes, and each cell's (links, whether they are copies)."""
    counts, sizes = LevelCounts(), []
    for number, chunk in cells:
        data = LinkData(family.arrays[number], chunk)
        findings.examine(data, family.level.index)
        sizes.append((data.count, family.links.is_copy(data.offsets)))
        for cell in data.attributes():
            findings.examine(cell, family.level.index)
            counts.add(cell)
    return counts, sizes


def _read_crossings(findings: Findings, family: Family, span: range) -> int:
    findings.examine(CrossingLinks(family, span), family.level.index)
    return len(span)


def _read_manifests(findings: Findings, index: ObjectIndex, span: range) -> BlockSummary | None:
    block = ManifestBlock(index, span)
    findings.examine(block, index.level.index)
    return block.summary()


def _read_table(findings: Findings, level: OpenLevel, path: str) -> None:
    name = path.removeprefix("object_attributes/")
    table = Groups(level) if path == "groups" else ObjectAttribute(level, name)
    findings.examine(table, level.index)
