"""A level's object index, read a block of manifests at a time, and its tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from zvnumba.format.manifests import BLOCK
from zvnumba.validate.findings import attempt
from zvnumba.validate.subjects.chunks import LevelCounts, Limits
from zvnumba.validate.subjects.levels import OpenLevel

INDEX = "object_index"

_MANIFESTS = {None: "data", "dense_manifests_v1": "manifest_blocks"}


class BlockSummary(NamedTuple):
    """What a block of manifests holds: a bit for each object that is `present`, the `references`
    into each of the chunks at `places`, and the steps from one chunk to another within an object.
    """

    present: np.ndarray
    places: np.ndarray
    references: np.ndarray
    crossings: int


@dataclass(frozen=True, eq=False)
class ObjectIndex:
    """A level's object index, and the fragments per chunk that it may name."""

    level: OpenLevel
    fragments: Limits


class ManifestBlock:
    """The manifests of the objects in the rows `span`."""

    def __init__(self, index: ObjectIndex, span: range) -> None:
        self.index, self.span = index, span
        objects = index.level.reader.objects
        self.path = f"{INDEX}/{_MANIFESTS.get(objects.layout, 'manifests')}"
        self.manifests, self.fault = attempt(objects.manifests, slice(span.start, span.stop))
        self.places = np.zeros(0, np.int64)
        if self.manifests is not None:
            self.places = index.fragments.locate(self.manifests.chunks, self.manifests.fragments)

    def summary(self) -> BlockSummary | None:
        """None if the block is damaged."""
        if self.manifests is None or (self.places < 0).any():
            return None
        steps = np.diff(self.places, prepend=0, append=0) != 0
        steps[self.manifests.offsets] = False
        places, references = np.unique(self.places, return_counts=True)
        return BlockSummary(
            np.packbits(self.manifests.counts > 0), places, references, int(steps.sum())
        )


class ObjectTotal:
    """Sums the blocks of an object index. It is `whole` while none has been found damaged."""

    def __init__(self, level: OpenLevel, counts: LevelCounts) -> None:
        self.level, self.counts = level, counts
        fragments = {chunk: found.fragments for chunk, found in counts.chunks.items()}
        self.index = ObjectIndex(level, Limits(fragments, level.meta.rank))
        self.ids, self.fault = attempt(level.reader.object_ids)
        self.whole, self.crossings = self.ids is not None, 0
        self.references = np.zeros(len(self.index.fragments.sizes), np.int64)
        self._present = [np.zeros(0, np.uint8)]

    def blocks(self) -> Iterator[range]:
        count = 0 if self.ids is None else len(self.ids)
        return (range(start, min(start + BLOCK, count)) for start in range(0, count, BLOCK))

    def add(self, block: BlockSummary | None) -> None:
        """Count the next block."""
        if block is None:
            self.whole = False
            return
        self._present.append(block.present)
        self.references[block.places] += block.references
        self.crossings += block.crossings

    @cached_property
    def present_count(self) -> int:
        return sum(int(np.bitwise_count(bits).sum()) for bits in self._present)

    def present_ids(self) -> np.ndarray | None:
        if self.ids is None or not self.whole:
            return None
        return self.ids[np.unpackbits(np.concatenate(self._present), count=len(self.ids)) > 0]


class ObjectAttribute(NamedTuple):
    level: OpenLevel
    name: str


class Groups(NamedTuple):
    level: OpenLevel
