"""Open each level with the store's own readers, one array at a time.

What opens here is what levels 3 to 5 look at, so one damaged array hides no other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.arrays import parse_column
from zvnumba.format.fields import Fields
from zvnumba.format.generations import DIALECTS, parse_root
from zvnumba.format.links import parse_signed
from zvnumba.format.metadata import OWN_KEY, Level, Root
from zvnumba.format.schema import Chunk, Column
from zvnumba.store.backends import overlap
from zvnumba.store.cells import StoredCells
from zvnumba.store.folder import CONTENTS
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.zarr_v3.zarr_array import ZarrArray
from zvnumba.validate.findings import Attempt, attempt
from zvnumba.validate.subjects.claims import LevelClaims, RootClaims

VERTICES, FRAGMENTS = "vertices", "vertex_fragments"


@dataclass(frozen=True, eq=False)
class OpenLevel:
    """A level and those of its cell arrays that open, by path. Tasks are sent this."""

    reader: LevelReader
    arrays: dict[str, StoredCells]
    has_objects: bool
    is_unindexed: bool

    @property
    def root(self) -> Root:
        return self.reader.root

    @property
    def meta(self) -> Level:
        return self.reader.meta

    @property
    def index(self) -> int:
        return self.meta.index

    @cached_property
    def bins_per_chunk(self) -> tuple[int, ...]:
        """The root's bins along each axis of a root chunk."""
        pairs = zip(self.root.chunk_shape, self.root.bin_shape, strict=True)
        return tuple(max(1, round(min(side / size, 2.0**62))) for side, size in pairs)

    @cached_property
    def is_plain(self) -> bool:
        """True for points without objects, whose fragments are bins."""
        return set(self.root.geometries) <= {"point_cloud"} and not self.has_objects

    @cached_property
    def columns(self) -> dict[str, Column]:
        """What each array of an attribute declares."""
        paths = filter(_is_attribute, self.arrays)
        return {path: parse_column(path, self.arrays[path].block) for path in paths}

    def below(self, folder: str) -> list[str]:
        return [path for path in self.arrays if path.startswith(f"{folder}/")]

    @property
    def attributes(self) -> list[str]:
        """The paths of the vertex and the fragment attributes."""
        return self.below("vertex_attributes") + self.below("fragment_attributes")

    @property
    def listed(self) -> list[str]:
        """The paths of the arrays whose files are worth listing."""
        return list(self.columns if self.reader.folder.has_blobs else self.arrays)

    def chunks(self, *paths: str) -> list[Chunk]:
        """Return the chunks in which any of the arrays has a cell, ascending."""
        found = (self.arrays[path].occupied for path in paths if path in self.arrays)
        return sorted(frozenset().union(*found))

    def buffer(self, name: str) -> str | None:
        """Return None for 0.7: reading a blob into a buffer leaves parts of its node unchecked."""
        return None if self.reader.folder.has_blobs else f"validate.{name}"


class Opening(NamedTuple):
    """The outcome of opening the root, a level, or the `array` of a level."""

    fault: str | None
    array: str | None = None


class FragmentCell(NamedTuple):
    """The bytes of a chunk's fragment index."""

    chunk: Chunk
    payload: Attempt[np.ndarray]


class Listing:
    """A cell array whose files can be listed, and the chunks whose data is `stored` in them."""

    def __init__(self, level: OpenLevel, path: str) -> None:
        self.path, self.cells = path, level.arrays[path]
        self.is_blobs = level.reader.folder.has_blobs
        self.stored, self.fault = attempt(self.cells.stored)


def open_levels(claims: RootClaims) -> tuple[list[OpenLevel], list[tuple[int | None, Opening]]]:
    """Return the levels that open, and each (level, outcome) on the way."""
    root, fault = attempt(parse_root, claims.node.attributes)
    levels = []
    outcomes: list[tuple[int | None, Opening]] = [(None, Opening(fault))]
    if root is None:
        return [], outcomes
    dialect = DIALECTS[root.generation]
    for index, own in claims.levels.items():
        level, fault = attempt(dialect.parse_level, root, index, own.node.attributes)
        outcomes.append((index, Opening(fault)))
        if level is None or own.is_shell:
            continue
        reader, arrays = LevelReader(claims.nodes.backend, root, level), {}
        paths = list(own.cell_arrays)
        opened = overlap.gather(reader.backend, partial(attempt, _open_cells, reader), paths)
        for path, (cells, fault) in zip(paths, opened, strict=True):
            outcomes.append((index, Opening(fault, path)))
            if cells is not None:
                arrays[path] = cells
        for path in ["", *own.link_families, *own.below("cross_chunk_links")]:
            fault = attempt(_open_group, reader, path).fault
            outcomes.append((index, Opening(fault, path or None)))
        levels.append(OpenLevel(reader, arrays, own.has("object_index"), own.is_unindexed))
    return levels, outcomes


def _is_attribute(path: str) -> bool:
    return path.partition("/")[0].endswith("_attributes")


def _open_cells(reader: LevelReader, path: str) -> StoredCells:
    cells = reader.cells(path)
    _ = cells.occupied
    if _is_attribute(path):
        parse_column(path, cells.block)
    return cells


def _open_group(reader: LevelReader, path: str) -> None:
    """Raise unless the level's own node, or that of a family of links, is as readers need it."""
    block = reader.folder.block(path) if path else Fields({OWN_KEY: reader.meta.own}, "the level")
    if block is None:
        raise StoreError("the group has no zarr.json")
    contents = block.child(OWN_KEY, {}).child(CONTENTS, {})
    for key in contents.raw:
        contents.texts(key, ())
    values = () if path else reader.meta.chunk_attribute_values or ()
    numbers = (
        isinstance(v, float) or (isinstance(v, int) and -(2**63) <= v < 2**64) for v in values
    )
    if not (all(numbers) or all(isinstance(value, str) for value in values)):
        raise StoreError("'chunk_attribute_values' must be all text or all numbers")
    if path:
        reader.stored_links(parse_signed(path.partition("/")[2]))
        if (value := block.text("store", "canonical")) not in ("canonical", "duplicate"):
            raise UnsupportedError(f"links stored as {value[:80]!r} are not supported")


def draft_fragments(claims: LevelClaims) -> Iterator[FragmentCell]:
    """Yield each stored chunk of a draft level's `vertex_fragments`."""
    node, backend = claims.child(FRAGMENTS), claims.root.nodes.backend
    if node.type != "array" or not backend.can_list:
        return
    array, fault = attempt(ZarrArray, backend, node.key, node.document.content)
    if array is None:
        yield FragmentCell((0,), Attempt(None, fault))
        return

    def read(index: Chunk) -> np.ndarray | None:
        items = array.items(index) if array.is_vlen else None
        return array.chunk(index) if items is None else items[0]

    stored, fault = attempt(sorted, array.stored())
    if fault:
        yield FragmentCell((0,), Attempt(None, fault))
    for index in stored or ():
        yield FragmentCell(index, attempt(read, index))
