"""Read a store's data in tasks, and put what is read before the checks.

Vertices, fragments and attributes come first, and give each chunk's count of rows. Links and
manifests are then held against those counts. Tasks return findings and counts, never data.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import TypeVar

import numpy as np

from zvnumba.format.schema import Chunk
from zvnumba.store.backends import overlap
from zvnumba.store.read.batches import PIECE_BYTES, CellBatch
from zvnumba.tasks import Call, Runner, Stage, Task, TaskId
from zvnumba.tasks.cutting import tasks_of
from zvnumba.validate.findings import Attempt, Findings, attempt
from zvnumba.validate.loads import TASK_BYTES, ChunkSize, chunk_tasks, link_tasks
from zvnumba.validate.subjects.chunks import (
    UNKNOWN,
    ChunkData,
    LevelCounts,
    Limits,
    attribute_cells,
)
from zvnumba.validate.subjects.claims import RootClaims
from zvnumba.validate.subjects.levels import (
    FRAGMENTS,
    VERTICES,
    FragmentCell,
    Listing,
    OpenLevel,
    draft_fragments,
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

_LISTED_CELL_BYTES = 256
_TABLE_ROW_BYTES = 64
_MANIFEST_BYTES = 512
"""A manifest of a few blocks, decoded and located."""


class Survey:
    """Runs the checks that read cells, as deep as `findings.tier`, in `memory` bytes."""

    def __init__(self, root: RootClaims, findings: Findings, runner: Runner, memory: int) -> None:
        self._root, self._findings, self._runner, self._memory = root, findings, runner, memory
        self._backend = root.nodes.backend

    def run(self) -> None:
        root, findings = self._root, self._findings
        if root.draft:
            for index, claims in root.levels.items():
                for cell in draft_fragments(claims):
                    findings.examine(cell, index)
            return
        levels, outcomes = open_levels(root)
        for where, outcome in outcomes:
            findings.examine(outcome, where)
        counts = self._vertices(levels)
        if findings.tier < 3:
            return
        if self._backend.can_list:
            listings = {level: [Task(level.listed, memory=TASK_BYTES)] for level in levels}
            self._in_tasks("Listing cells", _list_cells, listings)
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
        tasks = dict(zip(levels, overlap.gather(self._backend, chunk_tasks, levels), strict=True))
        for level, found in self._in_tasks("Checking vertices", _read_chunks, tasks):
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
                batches[family] = link_tasks(family, counts[level].chunks)
                slices[family] = [Task(span, memory=TASK_BYTES) for span in family.slices or ()]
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
        indexed = [level for level in levels if level.has_objects]
        opened = overlap.gather(self._backend, lambda at: ObjectTotal(at, counts[at]), indexed)
        totals, blocks, tables = dict(zip(indexed, opened, strict=True)), {}, {}
        for level, total in totals.items():
            if total.ids is not None:
                claims, spans = self._root.levels[level.index], list(total.blocks())
                loads = [_MANIFEST_BYTES * len(span) for span in spans]
                blocks[total.index] = tasks_of(spans, loads, TASK_BYTES, lambda n: int(np.sum(n)))
                paths = claims.below("object_attributes")
                if claims.has("groups"):
                    paths.append("groups")
                memory = _TABLE_ROW_BYTES * len(total.ids)
                tables[level] = [Task(path, memory=memory) for path in paths]
        for index, summaries in self._in_tasks("Checking objects", _read_manifests, blocks):
            for summary in summaries:
                totals[index.level].add(summary)
        self._in_tasks("Checking tables", _read_table, tables)
        return totals

    def _in_tasks(
        self,
        label: str,
        work: Callable[[Findings, Subject, Part], Result],
        tasks: Mapping[Subject, Sequence[Task[Part]]],
    ) -> list[tuple[Subject, Result]]:
        """Run `work` for each task of each subject, and return the results in that order.

        The subjects are large, so they travel with the function: once to each worker.
        """
        subjects, numbered = list(tasks), []
        for number, own in enumerate(tasks.values()):
            numbered += [Task((number, task.work), task.weight, task.memory) for task in own]
        function = partial(_run_task, self._findings.tier, work, subjects)
        stage = Stage(label.lower().replace(" ", "-"), label, function, numbered)
        ended: dict[TaskId, tuple[int, Findings, Result]] = {}
        self._runner.run([stage], {}, ended.__setitem__, self._memory)
        results = []
        for number, findings, result in map(ended.__getitem__, stage.ids):
            self._findings.merge(findings)
            results.append((subjects[number], result))
        return results


def _run_task(
    tier: int,
    work: Callable[[Findings, Subject, Part], Result],
    subjects: list[Subject],
    call: Call[tuple[int, Part]],
) -> tuple[int, Findings, Result]:
    (number, part), findings = call.work, Findings(tier)
    with np.errstate(all="ignore"):
        return number, findings, work(findings, subjects[number], part)


def _read_chunks(findings: Findings, level: OpenLevel, sizes: Sequence[ChunkSize]) -> LevelCounts:
    chunks, counts = [size.chunk for size in sizes], LevelCounts()

    def fetch(path: str) -> CellBatch | None:
        if path not in level.arrays or (findings.tier < 3 and path != FRAGMENTS):
            return None
        large = {size.chunk for size in sizes if size.of(level, path) > PIECE_BYTES}
        return CellBatch(level.arrays[path], chunks, large)

    paths = [FRAGMENTS, VERTICES, *level.attributes]
    batches = overlap.in_order(level.reader.backend, fetch, paths)
    indexes, vertices = next(batches), next(batches)
    for chunk in chunks:
        index: Attempt[np.ndarray] = Attempt(None)
        if indexes is not None:
            index = attempt(indexes.read, chunk, level.buffer("fragments"))
        findings.examine(FragmentCell(chunk, index), level.index)
        if findings.tier >= 3:
            data = ChunkData(level, chunk, vertices, index.value)
            findings.examine(data, level.index)
            counts.chunks[chunk] = data.counts
    rows = {
        "vertices": {chunk: found.vertices for chunk, found in counts.chunks.items()},
        "fragments": {chunk: found.fragments for chunk, found in counts.chunks.items()},
    }
    for path, batch in zip(level.attributes, batches, strict=True):
        if batch is not None:
            things = "vertices" if path.startswith("vertex_") else "fragments"
            for cell in attribute_cells(level, path, batch, rows[things], things):
                findings.examine(cell, level.index, cell.cells)
                counts.add(cell)
    return counts


def _list_cells(findings: Findings, level: OpenLevel, paths: Sequence[str]) -> None:
    def size(path: str) -> int:
        return _LISTED_CELL_BYTES * len(level.arrays[path].occupied)

    backend = level.reader.backend
    for listing in overlap.in_order(backend, partial(Listing, level), paths, size, TASK_BYTES):
        findings.examine(listing, level.index)


def _read_links(
    findings: Findings, family: Family, cells: Sequence[tuple[int, Chunk]]
) -> tuple[LevelCounts, list[tuple[int, bool]]]:
    """Return the counts of the attributes, and each cell's (links, whether they are copies)."""
    level, counts, sizes = family.level, LevelCounts(), []
    runs = [
        (family.arrays[number], [chunk for _, chunk in run])
        for number, run in groupby(cells, itemgetter(0))
    ]
    wanted = [(path, chunks) for array, chunks in runs for path in array.paths]
    fetched = overlap.in_order(
        level.reader.backend, lambda each: CellBatch(level.arrays[each[0]], each[1]), wanted
    )
    for array, chunks in runs:
        batches, rows = {path: next(fetched) for path in array.paths}, {}
        for chunk in chunks:
            data = LinkData(array, chunk, batches)
            findings.examine(data, level.index)
            sizes.append((data.count, family.links.is_copy(data.offsets)))
            rows[chunk] = data.attribute_rows
        for path in array.attributes:
            for cell in attribute_cells(level, path, batches[path], rows, "links"):
                findings.examine(cell, level.index, cell.cells)
                counts.add(cell)
    return counts, sizes


def _read_crossings(findings: Findings, family: Family, span: range) -> int:
    findings.examine(CrossingLinks(family, span), family.level.index)
    return len(span)


def _read_manifests(
    findings: Findings, index: ObjectIndex, spans: Sequence[range]
) -> list[BlockSummary | None]:
    summaries = []
    for block in overlap.in_order(index.level.reader.backend, partial(ManifestBlock, index), spans):
        findings.examine(block, index.level.index)
        summaries.append(block.summary())
    return summaries


def _read_table(findings: Findings, level: OpenLevel, path: str) -> None:
    name = path.removeprefix("object_attributes/")
    table = Groups(level) if path == "groups" else ObjectAttribute(level, name)
    findings.examine(table, level.index)
