"""Level 3: links are filed where they belong, end at vertices that exist, and are all counted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from zvkernels import checks as kernels
from zvnumba.errors import StoreError
from zvnumba.format import fragments, links
from zvnumba.format.fields import Fields, parse_dtype
from zvnumba.format.links import LinkFamily, Offsets
from zvnumba.format.metadata import chunk_key, chunk_multiple
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Chunk
from zvnumba.store.zarr_v3.zarr_array import ZarrArray
from zvnumba.validate.chunks import UNKNOWN, AttributeCell, Limits
from zvnumba.validate.claims import LevelClaims
from zvnumba.validate.findings import Attempt, attempt
from zvnumba.validate.opened import OpenLevel
from zvnumba.validate.report import counted
from zvnumba.validate.table import Verdict, Verdicts, check, judge
from zvnumba.validate.values import is_count, show, stated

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
    links: LinkFamily
    ends: tuple[Limits | None, ...]
    attributes: tuple[str, ...]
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

    def slices(self) -> list[range] | None:
        """Cut a blob's links into ranges about as long as its Zarr chunks; None if damaged."""
        total = attempt(self.blob_links).value if self.is_blob else 0
        if not total:
            return None if total is None else []
        array = self.level.reader.folder.array(f"{self.path}/data")
        step = max(array.chunk_shape[0], _SLICE_BYTES) // self.record_bytes + 1
        return [range(at, min(at + step, total)) for at in range(0, total, step)]

    @property
    def record_bytes(self) -> int:
        return 8 * self.links.width * (self.links.rank + 1)

    def blob_links(self) -> int:
        array = self.level.reader.folder.array(f"{self.path}/data")
        _believe(array)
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

    def chunks(self) -> list[Chunk]:
        """Return the chunks with links, or with something that needs them."""
        indexed = [LINK_FRAGMENTS] if self.is_flat else []
        return self.family.level.chunks(self.path, *indexed, *self.attributes)


class LinkData:
    """One cell of links. `rows` has a column per endpoint, in stored order."""

    def __init__(self, array: LinkArray, chunk: Chunk) -> None:
        assert array.offsets.value is not None
        self.array, self.chunk, self.offsets = array, chunk, array.offsets.value
        self.family, self.level = array.family, array.family.level
        self.rows, self.fault = attempt(self._read)
        self.count = UNKNOWN if self.rows is None else len(self.rows)

    def attributes(self) -> Iterator[AttributeCell]:
        count, paths = self.count, self.array.attributes
        if paths and not count and self.array.is_flat:
            embedded = attempt(self._embedded_faces).value
            count = UNKNOWN if embedded is None else embedded
        for path in paths:
            yield AttributeCell(self.level, path, self.chunk, count, "links")

    def _embedded_faces(self) -> int:
        reader = self.level.reader
        return len(reader.draco(self.chunk)[1]) if reader.is_draco else 0

    def _read(self) -> np.ndarray:
        block, declared = self.array.block, self.family.links
        data = self.level.read(self.array.path, self.chunk, "validate.links")
        if data is None:
            return np.zeros((0, declared.width), np.int64)
        has_perm = block.flag("has_perm", declared.has_perm(self.offsets))
        dtype = parse_dtype(block.text("dtype"))
        declared.endpoints(self.chunk, self.offsets)
        return links.decode(
            data, dtype, declared.width, flat=self.array.is_flat, has_perm=has_perm
        )[0]


class BlobLinks:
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
    claims: LevelClaims,
    level: OpenLevel,
    levels: Mapping[int, OpenLevel],
    rows: Mapping[int, Limits],
) -> list[Family]:
    """Return the level's families, less those that level 2 has found to be of no use."""
    families, root, rank = [], level.root, level.level.rank
    crossing = [] if claims.is_gridded else claims.below("cross_chunk_links")
    for path in [*claims.link_families, *crossing]:
        folder, _, name = path.partition("/")
        block = claims.meta(path)
        delta, width = attempt(links.parse_signed, name).value, block.get("link_width")
        if delta is None or not is_count(width, 1) or width > links.MAX_WIDTH:
            continue
        if path in crossing and not (claims.below(path) or block.get("num_links")):
            continue
        target = levels.get(level.index + delta)
        # Generation 0.7 files a link under the key that its ends share, without anchoring.
        anchored = target if target and claims.is_gridded else level
        declared = LinkFamily(
            delta,
            width,
            chunk_multiple(root, level.level.chunk_shape, rank),
            chunk_multiple(root, anchored.level.chunk_shape, rank),
            directed=block.get("directed") is True,
            duplicate=block.get("store") == "duplicate",
        )
        # A level chunked by attribute has keys that another level's links cannot spell.
        other = rows[target.index] if target and target.level.rank == rank else None
        ends = (rows[level.index], *(other,) * (width - 1))
        own = (f"{each}/{name}" for each in claims.below(f"{folder[:-1]}_attributes"))
        families.append(Family(level, path, block, declared, ends, tuple(filter(claims.has, own))))
    return families


@check(3)
def link_offsets_valid(array: LinkArray) -> Verdicts:
    """From 0.9 the name of an array of links spells its `offsets`, one per endpoint but the first.
    In an undirected canonical family they ascend from zero."""
    (offsets, fault), declared = array.offsets, array.family.links
    if not array.suffix:
        return
    if offsets is None:
        yield judge(False, str(fault), array=array.path)
        return
    value = array.block.raw.get("offsets")
    same = value is None or value == [list(offset) for offset in offsets]
    yield judge(same, stated("offsets", value), "must match the path", array=array.path)
    if not (declared.delta or declared.directed or declared.duplicate):
        ends = [(0,) * declared.rank, *offsets]
        fact = f"endpoints at {show(ends)}"
        yield judge(ends == sorted(ends), fact, "canonical links ascend", array=array.path)


@check(3)
def link_perm_flag(array: LinkArray) -> Verdicts:
    """`has_perm` is set on the arrays whose links have been sorted, and on no other."""
    value, offsets = array.block.raw.get("has_perm"), array.offsets.value
    if value is not None and offsets is not None:
        wanted = array.family.links.has_perm(offsets)
        fact = stated("has_perm", value)
        yield judge(value is wanted, fact, f"the family needs {show(wanted)}", array=array.path)


@check(3)
def links_decode(data: LinkData) -> Verdicts:
    """Each cell of links decodes to whole rows, with valid permutations."""
    yield judge(not data.fault, data.fault or "", array=data.array.path, chunk=data.chunk)


@check(3)
def link_endpoints_exist(data: LinkData) -> Verdicts:
    """Each endpoint of a link is a row of a chunk that exists, at its own level."""
    if data.rows is None or not len(data.rows):
        return
    ends = data.family.links.endpoints(data.chunk, data.offsets)
    fact = ""
    for rows, chunk, limits in zip(data.rows.T, ends, data.family.ends, strict=True):
        if limits is not None and limits.locate(np.array([chunk]), rows.max(keepdims=True))[0] < 0:
            fact = fact or _dangling(int(rows.argmax()), chunk, rows.max())
    yield judge(not fact, fact, array=data.array.path, chunk=data.chunk)


@check(3)
def cross_chunk_endpoints_exist(blob: BlobLinks) -> Verdicts:
    """The same for the blobs under 0.7's `cross_chunk_links`, which must decode."""
    if blob.records is None:
        yield judge(False, str(blob.fault), array=blob.path)
        return
    for end, limits in zip(blob.records.transpose(1, 0, 2), blob.family.ends, strict=True):
        if not limits:
            continue
        wrong = np.flatnonzero(limits.locate(end[:, :-1], end[:, -1]) < 0)
        if len(wrong):
            *chunk, row = end[wrong[0]].tolist()
            fact = _dangling(blob.span.start + int(wrong[0]), tuple(chunk), row)
            yield judge(
                False, f"{fact} ({len(wrong):,} in all)", array=blob.path, chunk=tuple(chunk)
            )
            return
    yield judge(True, f"{counted(len(blob.span), 'link')} of {blob.family.path} end at vertices")


@check(3)
def link_fragments_decode(data: LinkData) -> Verdicts:
    """Links within a chunk have a cell of `link_fragments` that covers them and names no other."""
    if not data.array.is_flat or LINK_FRAGMENTS not in data.level.arrays or data.rows is None:
        return
    payload, fault = attempt(data.level.read, LINK_FRAGMENTS, data.chunk, "validate.fragments")
    if payload is not None:
        index, fault = attempt(fragments.decode, payload, data.count)
        if index is not None and not index.tiles(data.count):
            parts = (index.is_range, index.starts, index.counts, index.listed)
            count, row = kernels.rows_uncovered(*parts, data.count)
            fault = (
                f"in no fragment: {counted(count, 'link')}, the first is {row}" if count else None
            )
    elif data.count and not fault:
        fault = f"the chunk has {counted(data.count, 'link')} and no fragment index for them"
    yield judge(not fault, fault or "", array=LINK_FRAGMENTS, chunk=data.chunk)


@check(3)
def link_counts_true(total: LinkTotal) -> Verdicts:
    """A family's `num_links` and `num_physical_records` are what its cells, or its blob, hold."""
    family = total.family
    if family.is_blob:
        count, fault = attempt(family.blob_links)
        yield judge(not fault, fault or f"num_links = {count}", array=f"{family.path}/data")
        return
    for key, found in (("num_links", total.links), ("num_physical_records", total.records)):
        if (value := family.block.get(key)) is not None and found is not None:
            wanted = f"the cells hold {found:,}"
            yield judge(value == found, stated(key, value), wanted, array=family.path)


@check(3)
def link_attributes_paired(total: LinkTotal) -> Verdicts:
    """A link attribute has an array for each array of links, and no other. In 0.7 it is soft that
    links across chunks lack an attribute which those within have."""
    family, level = total.family, total.family.level
    if family.is_blob:
        yield from _blob_attributes(family)
        return
    filled = {array.suffix for array in family.arrays if level.chunks(array.path)}
    known = {array.suffix for array in family.arrays}
    for folder in family.attributes if level.root.generation != "0.7" else ():
        own = {path[len(folder) :] for path in level.below(folder) if level.chunks(path)}
        if filled <= own <= known:
            yield judge(True, f"{folder} has the arrays of {family.path}")
        for suffix in sorted(filled - own):
            yield judge(False, f"no values for {family.path}{suffix}", array=folder + suffix)
        for suffix in sorted(own - known):
            yield judge(False, f"{family.path}{suffix} does not exist", array=folder + suffix)


def _blob_attributes(family: Family) -> Iterator[Verdict]:
    count = attempt(family.blob_links).value
    if not count:
        return
    for path in family.attributes:
        size, fault = attempt(_read_through, family.level, f"{path}/data")
        fact = fault or f"{size:,} bytes for {counted(count, 'link')}"
        yield judge(size and not size % count, fact, array=path)
    for path in family.level.below("link_attributes"):
        if path.endswith(family.path[family.path.index("/") :]):
            found = f"cross_chunk_{path}" in family.attributes
            fact = f"links across chunks {'have' if found else 'lack'} this attribute"
            yield judge(found, fact, array=path, severity="soft")


def _read_through(level: OpenLevel, path: str) -> int:
    """Decode a blob a slice at a time, and return its size."""
    array = level.reader.folder.array(path)
    step = max(array.chunk_shape[0], _SLICE_BYTES)
    _believe(array)
    return sum(array.read(start, start + step).nbytes for start in range(0, array.shape[0], step))


def _believe(blob: ZarrArray) -> None:
    """Refuse a length whose last Zarr chunk is not stored: a false one would keep tasks busy."""
    last = (blob.shape[0] - 1) // blob.chunk_shape[0]
    if len(blob.shape) != 1 or blob.is_vlen or blob.dtype.itemsize != 1:
        raise StoreError("the node is not a flat array of bytes")
    if blob.shape[0] > _UNSTORED_BYTES and blob.chunk((last,)) is None:
        raise StoreError(f"too little is stored for {blob.shape[0]:,} bytes")


def _dangling(link: int, chunk: Chunk, row: int) -> str:
    return f"link {link} names row {row} of chunk {chunk_key(chunk)}, which does not exist"
