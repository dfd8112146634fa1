"""Read a store's data in tasks, and put what is read before the checks.

The first pass reads vertices, fragments and attributes, and counts each chunk's rows. The second
holds links and manifests against those counts. Tasks return findings and counts, never data.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from zvnumba.format.schema import Chunk
from zvnumba.tasks import Runner
from zvnumba.validate import geometry  # noqa: F401
from zvnumba.validate.chunks import UNKNOWN, AttributeCell, Census, ChunkData, Limits
from zvnumba.validate.claims import LevelClaims, RootClaims
from zvnumba.validate.findings import Findings
from zvnumba.validate.link_data import BlobLinks, Family, LinkData, LinkTotal, open_families
from zvnumba.validate.object_data import (
    Groups,
    ManifestBlock,
    ObjectAttribute,
    ObjectIndex,
    ObjectTotal,
    Summary,
)
from zvnumba.validate.opened import (
    FRAGMENTS,
    VERTICES,
    FragmentHead,
    OpenLevel,
    draft_heads,
    open_levels,
)
from zvnumba.validate.pyramid import Surveyed
from zvnumba.validate.vertex_data import Listing

T = TypeVar("T")

_MOST_CELLS = 256
_FEWEST_TASKS = 64


@dataclass(frozen=True)
class _Tasks:
    """Runs `(work, number, part)` as `work(findings, shared[number], part)`.

    The large objects are in `shared`, which a cluster sends to each worker once.
    """

    tier: int
    shared: Sequence[Any]

    def __call__(self, task: tuple[Callable[..., Any], int, Any]) -> tuple[Findings, Any]:
        work, number, part = task
        findings = Findings(self.tier)
        return findings, work(findings, self.shared[number], part)


class _Pass:
    """Gathers tasks, runs them, and hands each result to its `then` in the order of `add`."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._shared: dict[int, tuple[int, Any]] = {}
        self._tasks: list[tuple[Callable[..., Any], int, Any]] = []
        self._then: list[Callable[[Any], object] | None] = []

    def add(
        self,
        work: Callable[[Findings, Any, Any], T],
        subject: Any,
        part: Any,
        then: Callable[[T], object] | None = None,
    ) -> None:
        number, _ = self._shared.setdefault(id(subject), (len(self._shared), subject))
        self._tasks.append((work, number, part))
        self._then.append(then)

    def run(self, runner: Runner, label: str) -> None:
        tasks = _Tasks(self._findings.tier, [subject for _, subject in self._shared.values()])
        results = runner.map(label, tasks, self._tasks)
        for (findings, result), then in zip(results, self._then, strict=True):
            self._findings.merge(findings)
            if then:
                then(result)


def survey_store(root: RootClaims, findings: Findings, runner: Runner) -> None:
    """Run the checks that read cells, as deep as `findings.tier`."""
    if root.draft:
        for index, claims in root.levels.items():
            for head in draft_heads(claims):
                findings.examine(head, index)
        return
    opened, outcomes = open_levels(root)
    for where, outcome in outcomes:
        findings.examine(outcome, where)
    levels = {level.index: level for level in opened}
    censuses = {index: Census() for index in levels}
    first = _Pass(findings)
    for level in opened:
        attributes = level.below("vertex_attributes") + level.below("fragment_attributes")
        for batch in _batches(level.chunks(VERTICES, FRAGMENTS, *attributes)):
            first.add(_read_chunks, level, batch, censuses[level.index].merge)
        if findings.tier > 2 and level.root.generation != "0.7" and root.nodes.backend.can_list:
            first.add(_list_arrays, level, None)
    first.run(runner, "Checking vertices")
    if findings.tier > 2:
        _survey_references(root, levels, censuses, findings, runner)


def _survey_references(
    root: RootClaims,
    levels: Mapping[int, OpenLevel],
    censuses: Mapping[int, Census],
    findings: Findings,
    runner: Runner,
) -> None:
    rows = {index: Limits.of(level, censuses[index], 0) for index, level in levels.items()}
    surveys: dict[int, Surveyed] = {}
    second = _Pass(findings)
    for index, level in levels.items():
        claims, census = root.levels[index], censuses[index]
        links = [LinkTotal(family) for family in open_families(claims, level, levels, rows)]
        for total in links:
            _plan_links(second, findings, total, census)
        objects = ObjectTotal(level, census) if level.has_objects else None
        if objects is not None:
            _plan_objects(second, claims, objects)
        surveys[index] = Surveyed(level, census, objects, links, surveys)
    second.run(runner, "Checking links and objects")
    for index, survey in surveys.items():
        for subject in (survey, survey.objects, *survey.links):
            findings.examine(subject, index)


def _plan_links(second: _Pass, findings: Findings, total: LinkTotal, census: Census) -> None:
    family = total.family

    def then(result: tuple[Census, list[tuple[int, bool]]]) -> None:
        census.merge(result[0])
        for count, is_copy in result[1]:
            total.add(count, is_copy)

    cells = []
    if not (family.arrays or family.level.reader.backend.can_list):
        total.add(UNKNOWN)
    for number, array in enumerate(family.arrays):
        findings.examine(array, family.level.index)
        if array.offsets.value is None:
            total.add(UNKNOWN)
        else:
            cells += [(number, chunk) for chunk in array.chunks()]
    for batch in _batches(cells):
        second.add(_read_links, family, batch, then)
    if (slices := family.slices()) is None:
        total.add(UNKNOWN)
    for span in slices or ():
        second.add(_read_blob_links, family, span, total.add)


def _plan_objects(second: _Pass, claims: LevelClaims, total: ObjectTotal) -> None:
    if total.ids is None:
        return
    for span in total.blocks():
        second.add(_read_manifests, total.index, span, total.add)
    for path in claims.below("object_attributes"):
        second.add(_read_object_attribute, total.level, path.partition("/")[2])
    if claims.has("groups"):
        second.add(_read_groups, total.level, None)


def _batches(cells: Sequence[T]) -> Iterator[Sequence[T]]:
    size = min(len(cells) // _FEWEST_TASKS + 1, _MOST_CELLS)
    return (cells[start : start + size] for start in range(0, len(cells), size))


def _read_chunks(findings: Findings, level: OpenLevel, chunks: Sequence[Chunk]) -> Census:
    census = Census()
    for chunk in chunks:
        data = ChunkData(level, chunk)
        findings.examine(FragmentHead(chunk, data.index_payload), level.index)
        if findings.tier < 3:
            continue
        findings.examine(data, level.index)
        census.counts[chunk] = rows, fragments, _ = data.counts
        for folder, count, things in (
            ("vertex_attributes", rows, "vertices"),
            ("fragment_attributes", fragments, "fragments"),
        ):
            for path in level.below(folder):
                cell = AttributeCell(level, path, chunk, count, things)
                findings.examine(cell, level.index)
                census.add(cell)
    return census


def _list_arrays(findings: Findings, level: OpenLevel, _: None) -> None:
    for path in level.arrays:
        findings.examine(Listing(level, path), level.index)


def _read_links(
    findings: Findings, family: Family, cells: Sequence[tuple[int, Chunk]]
) -> tuple[Census, list[tuple[int, bool]]]:
    census, counts = Census(), []
    for number, chunk in cells:
        data = LinkData(family.arrays[number], chunk)
        findings.examine(data, family.level.index)
        counts.append((data.count, family.links.is_copy(data.offsets)))
        for cell in data.attributes():
            findings.examine(cell, family.level.index)
            census.add(cell)
    return census, counts


def _read_blob_links(findings: Findings, family: Family, span: range) -> int:
    findings.examine(BlobLinks(family, span), family.level.index)
    return len(span)


def _read_manifests(findings: Findings, index: ObjectIndex, span: range) -> Summary | None:
    block = ManifestBlock(index, span)
    findings.examine(block, index.level.index)
    return block.summary()


def _read_object_attribute(findings: Findings, level: OpenLevel, name: str) -> None:
    findings.examine(ObjectAttribute(level, name), level.index)


def _read_groups(findings: Findings, level: OpenLevel, _: None) -> None:
    findings.examine(Groups(level), level.index)
