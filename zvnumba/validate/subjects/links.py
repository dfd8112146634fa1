"""A level's families of links, their arrays and cells, and what those add up to."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.format import links
from zvnumba.format.fields import Fields
from zvnumba.format.links import LinkFamily, Offsets
from zvnumba.format.metadata import chunk_multiple
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Chunk
from zvnumba.store.read.batches import CellBatch
from zvnumba.store.read.link_reader import StoredLinks
from zvnumba.store.zarr_v3.zarr_array import ZarrArray
from zvnumba.validate.findings import Attempt, attempt
from zvnumba.validate.subjects.chunks import UNKNOWN, Limits
from zvnumba.validate.subjects.claims import LevelClaims
from zvnumba.validate.subjects.levels import OpenLevel
from zvnumba.validate.values import stated

LINK_FRAGMENTS = "link_fragments"

_SLICE_BYTES = 1 << 24
_UNSTORED_BYTES = 1 << 30


@dataclass(frozen=True, eq=False)
class Family:
    """The links that `path` declares. `ends` gives the rows per chunk of each endpoint's level,
    or None where that level is not there to be checked.
    """

    level: OpenLevel
    path: str
    block: dict[str, Any]
    stored: StoredLinks
    links: LinkFamily
    ends: list[Limits | None]
    attributes: list[str]
    """The path of each of its attributes' families."""

    @property
    def is_blob(self) -> bool:
        """True for generation 0.7's links across chunks, which lie end to end in one blob."""
        return self.path.startswith("cross_chunk_")

    @cached_property
    def arrays(self) -> list["LinkArray"]:
        if self.is_blob:
            return []
        if self.level.root.generation == "0.7":
            return [LinkArray(self, self.path, "")] if self.path in self.level.arrays else []
        return [
            LinkArray(self, path, path[len(self.path) :]) for path in self.level.below(self.path)
        ]

    def cells(self) -> list[tuple[int, Chunk]]:
        """Return (the number of the array, the chunk) for each cell that can be read."""
        return [
            (number, chunk)
            for number, array in enumerate(self.arrays)
            if array.offsets.value is not None
            for chunk in self.level.chunks(*array.paths)
        ]

    @property
    def is_countable(self) -> bool:
        """False if some links are out of reach, so that their total is unknown."""
        if self.slices is None or any(array.offsets.value is None for array in self.arrays):
            return False
        return bool(self.arrays) or self.level.reader.backend.can_list

    @cached_property
    def slices(self) -> list[range] | None:
        """Cut a blob's links into ranges about as long as its Zarr chunks; None if damaged."""
        if not self.is_blob:
            return []
        total = attempt(self.blob_links).value
        if total is None:
            return None
        array = self.level.reader.folder.array(f"{self.path}/data")
        step = max(array.chunk_shape[0], _SLICE_BYTES) // self.record_bytes + 1
        return [range(at, min(at + step, total)) for at in range(0, total, step)]

    @property
    def record_bytes(self) -> int:
        return 8 * self.links.width * (self.links.rank + 1)

    def blob_links(self) -> int:
        array = _open_blob(self.level, f"{self.path}/data")
        count, rest = divmod(array.shape[0], self.record_bytes)
        if rest or count != self.block.get("num_links"):
            fact = f"{array.shape[0]:,} bytes in links of {self.record_bytes}"
            raise StoreError(f"{fact}; {stated('num_links', self.block.get('num_links'))}")
        return count


@dataclass(frozen=True, eq=False)
class LinkArray:
    """An array of link cells. `suffix` leads to it from its family, and to its attributes."""

    family: Family
    path: str
    suffix: str

    @cached_property
    def offsets(self) -> Attempt[Offsets]:
        declared = self.family.links
        if not self.suffix:
            return Attempt(declared.within)
        return attempt(links.parse_segment, self.suffix[1:], declared.width, declared.rank)

    @property
    def block(self) -> Fields:
        return self.family.level.arrays[self.path].block

    @property
    def is_flat(self) -> bool:
        return self.offsets.value is not None and self.family.links.is_flat(self.offsets.value)

    @property
    def attributes(self) -> list[str]:
        paths = (path + self.suffix for path in self.family.attributes)
        return [path for path in paths if path in self.family.level.arrays]

    @property
    def paths(self) -> list[str]:
        """The arrays that hold these links, or something that needs them."""
        is_indexed = self.is_flat and LINK_FRAGMENTS in self.family.level.arrays
        return [self.path, *([LINK_FRAGMENTS] if is_indexed else []), *self.attributes]


class LinkData:
    """One cell of links. `rows` has a column per endpoint, in stored order.

    `batches` has the chunk's cells in each of the array's `paths`.
    """

    def __init__(self, array: LinkArray, chunk: Chunk, batches: Mapping[str, CellBatch]) -> None:
        assert array.offsets.value is not None
        self.array, self.chunk, self.offsets = array, chunk, array.offsets.value
        self.family, self.level, self.batches = array.family, array.family.level, batches
        self.rows, self.fault = attempt(self._read)
        self.count = UNKNOWN if self.rows is None else len(self.rows)

    @property
    def attribute_rows(self) -> int:
        """The rows that an attribute needs, which count the faces in a Draco stream too."""
        if self.count or not (self.array.is_flat and self.array.attributes):
            return self.count
        embedded = attempt(self._embedded_faces).value
        return UNKNOWN if embedded is None else embedded

    def _embedded_faces(self) -> int:
        reader = self.level.reader
        return len(reader.draco_stream(self.chunk).faces) if reader.is_draco else 0

    def _read(self) -> np.ndarray:
        path = self.array.path
        if (payload := self.batches[path].read(self.chunk)) is None:
            return np.zeros((0, self.family.links.width), np.int64)
        self.family.links.endpoints(self.chunk, self.offsets)
        return self.family.stored.decode(path, self.chunk, self.offsets, payload).rows


class CrossingLinks:
    """A range of generation 0.7's links across chunks: (links, endpoints, chunk and row)."""

    def __init__(self, family: Family, span: range) -> None:
        self.family, self.span, self.path = family, span, f"{family.path}/data"
        self.records, self.fault = attempt(self._read)

    def _read(self) -> np.ndarray:
        size, array = self.family.record_bytes, self.family.level.reader.folder.array(self.path)
        data = array.read(self.span.start * size, self.span.stop * size)
        return as_bytes(data).view(np.int64).reshape(len(self.span), self.family.links.width, -1)


@dataclass
class LinkTotal:
    """Sums a family's cells: its stored `records`, and the `links` among them, which are not
    copies. Both are None once a cell could not be read.
    """

    family: Family
    records: int | None = 0
    links: int | None = 0

    def add(self, count: int, is_copy: bool = False) -> None:
        if count == UNKNOWN or self.records is None or self.links is None:
            self.records = self.links = None
        else:
            self.records += count
            self.links += 0 if is_copy else count


def open_families(
    claims: LevelClaims, levels: Mapping[int, OpenLevel], rows: Mapping[int, Limits]
) -> Iterator[Family]:
    """Yield the level's families, less those that level 2 has found to be of no use."""
    level = levels[claims.index]
    root, rank = level.root, level.meta.rank
    crossing = [] if claims.is_gridded else claims.below("cross_chunk_links")
    for path in [*claims.link_families, *crossing]:
        folder, _, name = path.partition("/")
        block = claims.meta(path)
        delta = attempt(links.parse_signed, name).value
        stored = None if delta is None else attempt(level.reader.stored_links, delta).value
        if stored is None or block.get("link_width") is None:
            continue
        if path in crossing and not (claims.below(path) or block.get("num_links")):
            continue
        target = levels.get(level.index + stored.declared.delta)
        # Generation 0.7 files a link under the key that its ends share, without anchoring.
        anchored = target if target and claims.is_gridded else level
        declared = replace(
            stored.declared,
            scale=chunk_multiple(root, level.meta.chunk_shape, rank),
            target_scale=chunk_multiple(root, anchored.meta.chunk_shape, rank),
        )
        # A level chunked by attribute has keys that another level's links cannot spell.
        other = rows[target.index] if target and target.meta.rank == rank else None
        ends = [rows[level.index]] + [other] * (declared.width - 1)
        named = claims.below(f"{folder.removesuffix('s')}_attributes")
        attributes = [f"{each}/{name}" for each in named if claims.has(f"{each}/{name}")]
        yield Family(level, path, block, stored, declared, ends, attributes)


def decoded_size(level: OpenLevel, path: str) -> int:
    """Decode a blob a slice at a time, and return its size."""
    blob = _open_blob(level, path)
    step = max(blob.chunk_shape[0], _SLICE_BYTES)
    return sum(blob.read(start, start + step).nbytes for start in range(0, blob.shape[0], step))


def _open_blob(level: OpenLevel, path: str) -> ZarrArray:
    """Refuse a length whose last Zarr chunk is not stored: a false one would keep tasks busy."""
    blob = level.reader.folder.array(path)
    last = (blob.shape[0] - 1) // blob.chunk_shape[0]
    if len(blob.shape) != 1 or blob.is_vlen or blob.dtype.itemsize != 1:
        raise StoreError("the node is not a flat array of bytes")
    if blob.shape[0] > _UNSTORED_BYTES and blob.chunk((last,)) is None:
        raise StoreError(f"too little is stored for {blob.shape[0]:,} bytes")
    return blob
