"""Links between vertices, and how they are filed: under one chunk, by where their other ends lie.

`LinkRecords` are links as a user means them. `file_links` turns them into `LinkCell`s, the form
in which they are stored, and `unfile` turns those back with direction and winding restored.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import factorial
from typing import Any

import numpy as np

from zvkernels import links as kernels
from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.arrays import CellArray, as_rows, column_block
from zvnumba.format.ragged import as_bytes, plain
from zvnumba.format.schema import Chunk, Column

Offsets = tuple[tuple[int, ...], ...]
"""For each endpoint but the first, its chunk less the anchor."""

MAX_WIDTH = 20
"""The rank of a permutation of more endpoints does not fit 64 bits."""

_ONE_GROUP = np.array([1, 0], "<i8").tobytes()
"""The header of a cell with one group of links, which starts at byte 0."""
_NUMBER = re.compile(r"0|[+-][1-9][0-9]{0,17}")


def signed(number: int) -> str:
    """Spell a level delta or an offset: `0`, `+n` or `-n`."""
    return f"{number:+d}" if number else "0"


def parse_signed(text: str) -> int:
    if not _NUMBER.fullmatch(text):
        raise StoreError(f"{text[:80]!r} is not 0, +n or -n")
    return int(text)


def segment(offsets: Offsets) -> str:
    """Return the name of the array for `offsets`, such as `0.0.0_0.-1.+1`."""
    return "_".join(".".join(map(signed, offset)) for offset in offsets) or "self"


def parse_segment(name: str, width: int, rank: int) -> Offsets:
    parts = [] if name == "self" else name.split("_")
    offsets = tuple(tuple(map(parse_signed, part.split("."))) for part in parts)
    if len(offsets) != width - 1 or any(len(offset) != rank for offset in offsets):
        raise StoreError(f"{name[:80]!r} is not {width - 1} offsets of {rank} numbers")
    return offsets


def narrowest_dtype(rows: int, width: int) -> np.dtype[Any]:
    """Return the smallest type for row numbers below `rows` and for a permutation of `width`."""
    largest = max(rows, factorial(width)) - 1
    return np.min_scalar_type(largest) if largest < 2**32 else np.dtype(np.int64)


@dataclass(frozen=True)
class LinkFamily:
    """All links from one level to the level `delta` above it. `LevelWriter.link_family` makes one.

    The first endpoint lies in this level and the others in the target level. `scale` and
    `target_scale` are those levels' chunk shapes as multiples of the root's.
    """

    delta: int
    width: int
    scale: tuple[int, ...]
    target_scale: tuple[int, ...]
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(np.int64))
    columns: tuple[Column, ...] = ()
    directed: bool = False
    duplicate: bool = False
    """A link is stored once under every chunk it touches."""
    parent_first: bool = False
    """Links across chunks are stored back to front, as in a directed skeleton."""
    embedded: bool = False
    """Faces within a chunk are part of its Draco stream."""
    element: str | None = None
    """Set if the links are volume elements, which must not be taken for faces."""

    def __post_init__(self) -> None:
        if not 1 <= self.width <= MAX_WIDTH:
            raise UnsupportedError(f"a link has 1 to {MAX_WIDTH} endpoints, not {self.width}")

    @property
    def rank(self) -> int:
        return len(self.scale)

    @property
    def within(self) -> Offsets:
        """The offsets of links that stay in their chunk."""
        return ((0,) * self.rank,) * (self.width - 1)

    def is_flat(self, offsets: Offsets) -> bool:
        """Say whether a cell holds bare rows, with link fragments over them."""
        return self.delta == 0 and offsets == self.within

    def dtype_at(self, offsets: Offsets) -> np.dtype[Any]:
        """Return the type of an array. Viewers read links across chunks only as 4 or 8 bytes."""
        return self.dtype if self.is_flat(offsets) or self.dtype.itemsize >= 4 else np.dtype("<u4")

    def has_perm(self, offsets: Offsets) -> bool:
        return self.delta == 0 and offsets != self.within and (self.duplicate or not self.directed)

    def is_copy(self, offsets: Offsets) -> bool:
        """Say whether a cell repeats links that are also filed under a lower chunk."""
        return self.duplicate and self.delta == 0 and min(offsets, default=()) < self.within[0]

    def anchor(self, chunk: Chunk) -> Chunk:
        """Return the chunk of the target level from which offsets count."""
        scales = zip(chunk, self.scale, self.target_scale, strict=True)
        return tuple(at * own // target for at, own, target in scales)

    def endpoints(self, chunk: Chunk, offsets: Offsets) -> tuple[Chunk, ...]:
        """Return the chunk of each endpoint of a cell, in stored order."""
        anchor = self.anchor(chunk)
        others = (tuple(a + o for a, o in zip(anchor, step, strict=True)) for step in offsets)
        ends = (chunk, *others)
        if any(abs(at) >= 2**63 for end in ends for at in end):
            raise StoreError("a link ends in a chunk whose coordinates exceed 64 bits")
        return ends

    def offsets(self, ends: Sequence[Sequence[int]]) -> Offsets:
        """Undo `endpoints`."""
        anchor = self.anchor(tuple(ends[0]))
        return tuple(tuple(e - a for e, a in zip(end, anchor, strict=True)) for end in ends[1:])

    def array(self, offsets: Offsets) -> CellArray:
        block = {
            "zv_array": "links",
            "dtype": self.dtype_at(offsets).name,
            "offsets": [list(offset) for offset in offsets],
            "has_perm": self.has_perm(offsets),
            "link_width": self.width,
            "level_delta": self.delta,
        }
        return CellArray(
            f"links/{signed(self.delta)}/{segment(offsets)}", self.dtype_at(offsets), block
        )

    def attribute_array(self, column: Column, offsets: Offsets) -> CellArray:
        block = column_block("link_attribute", column)
        block |= {"offsets": [list(offset) for offset in offsets], "level_delta": self.delta}
        path = f"link_attributes/{column.name}/{signed(self.delta)}/{segment(offsets)}"
        return CellArray(path, column.dtype, block)


@dataclass(frozen=True, eq=False)
class LinkRecords:
    """Links with their endpoints in the user's order.

    Endpoint j of link m is row `rows[m, j]` of the chunk `chunks[slots[m, j]]`. `chunks` is
    (C, rank) int64, in any order; `slots` and `rows` are (M, width) integers. Each attribute has
    M rows, text as codes.
    """

    chunks: np.ndarray
    slots: np.ndarray
    rows: np.ndarray
    attributes: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: np.ndarray | slice) -> "LinkRecords":
        attributes = {name: values[chosen] for name, values in self.attributes.items()}
        return LinkRecords(self.chunks, self.slots[chosen], self.rows[chosen], attributes)


@dataclass(frozen=True, eq=False)
class LinkCell:
    """The links filed under `chunk` whose other endpoints lie at `offsets`.

    `rows` is (M, width) in stored order. `perm` holds each link's permutation, if they were sorted.
    """

    chunk: Chunk
    offsets: Offsets
    rows: np.ndarray
    perm: np.ndarray | None = None
    attributes: dict[str, np.ndarray] = field(default_factory=dict)


def _ordered_chunks(chunks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct chunks in ascending order, and the new number of each old one."""
    distinct, numbers = np.unique(chunks, axis=0, return_inverse=True)
    return distinct, numbers.reshape(-1)


def file_links(family: LinkFamily, records: LinkRecords) -> list[LinkCell]:
    """Sort links into cells, each link once. Within a cell they keep their order."""
    if not len(records):
        return []
    if not records.slots.shape == records.rows.shape == (len(records), family.width):
        raise ValueError(f"links of width {family.width} cannot be {records.rows.shape}")
    if len(records.chunks) == 1:
        chunk = tuple(records.chunks[0].tolist())
        offsets = family.offsets([chunk] * family.width)
        return [LinkCell(chunk, offsets, records.rows, None, dict(records.attributes))]
    chunks, numbers = _ordered_chunks(records.chunks)
    slots, rows, perm = plain(numbers[records.slots]), records.rows, None
    if family.parent_first:
        crossing = (slots[:, :1] != slots).any(axis=1, keepdims=True)
        slots, rows = (plain(np.where(crossing, ends[:, ::-1], ends)) for ends in (slots, rows))
    elif not (family.delta or family.directed):
        rows = np.array(rows, np.int64, order="C")
        perm = kernels.sort_endpoints(slots, rows)
    order = np.empty(len(slots), np.int64)
    starts = kernels.group_links(slots, len(chunks), order)
    cells = []
    for number, ends in enumerate(chunks[slots[order[starts[:-1]]]].tolist()):
        chosen = order[starts[number] : starts[number + 1]]
        offsets = family.offsets(ends)
        ranks = perm[chosen] if perm is not None and family.has_perm(offsets) else None
        attributes = {name: values[chosen] for name, values in records.attributes.items()}
        cells.append(LinkCell(tuple(ends[0]), offsets, rows.take(chosen, 0), ranks, attributes))
    return cells


def unfile(family: LinkFamily, cells: Sequence[LinkCell]) -> LinkRecords:
    """Return the links of `cells` end to end, as int64, over their distinct chunks, ascending."""
    width = family.width
    ends = [family.endpoints(cell.chunk, cell.offsets) for cell in cells]
    chunks = sorted({chunk for own in ends for chunk in own})
    numbers = {chunk: number for number, chunk in enumerate(chunks)}
    total = sum(len(cell.rows) for cell in cells)
    slots, rows = np.empty((total, width), np.int64), np.empty((total, width), np.int64)
    start = 0
    for cell, own in zip(cells, ends, strict=True):
        part = slice(start, start + len(cell.rows))
        start = part.stop
        stored = np.array([numbers[chunk] for chunk in own])
        if cell.perm is not None:
            places = np.empty((len(cell.perm), width), np.int64)
            kernels.unrank(plain(cell.perm), places)
            slots[part], rows[part] = stored[places], np.take_along_axis(cell.rows, places, 1)
        elif family.parent_first and cell.offsets != family.within:
            slots[part], rows[part] = stored[::-1], cell.rows[:, ::-1]
        else:
            slots[part], rows[part] = stored, cell.rows
    attributes = {
        column.name: np.concatenate(
            [np.empty((0, *column.shape), column.dtype)]
            + [cell.attributes[column.name] for cell in cells]
        )
        for column in family.columns
        if all(column.name in cell.attributes for cell in cells)
    }
    return LinkRecords(np.array(chunks, np.int64).reshape(-1, family.rank), slots, rows, attributes)


def encode(cell: LinkCell, dtype: np.dtype[Any], flat: bool) -> np.ndarray:
    """Return a cell's payload: bare rows if `flat`, else one group of rows behind a header."""
    count, width = cell.rows.shape
    if count and not 0 <= cell.rows.min() <= cell.rows.max() <= np.iinfo(dtype).max:
        raise StoreError(f"a link names a row that does not fit {dtype}")
    columns = width if cell.perm is None else width + 1
    header = b"" if flat else _ONE_GROUP
    out = np.empty(len(header) + count * columns * dtype.itemsize, np.uint8)
    out[: len(header)] = as_bytes(header)
    table = out[len(header) :].view(dtype).reshape(count, columns)
    table[:, columns - width :] = cell.rows
    if cell.perm is not None:
        table[:, 0] = cell.perm
    return out


def decode(
    payload: bytes | np.ndarray, dtype: np.dtype[Any], width: int, *, flat: bool, has_perm: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return (rows, perm) of a cell, in the stored type, or raise `StoreError`."""
    data = as_bytes(payload)
    columns = width + 1 if has_perm else width
    if dtype.kind not in "iu":
        raise StoreError(f"links must be integers, not {dtype}")
    if not flat and len(data):
        groups = int.from_bytes(data[:8].tobytes(), "little", signed=True)
        if not 0 <= groups <= len(data) // 8 - 1:
            raise StoreError(f"{len(data)} bytes of links claim to hold {groups} groups")
        starts, data = data[8 : 8 + 8 * groups].view(np.int64), data[8 + 8 * groups :]
        ends = np.append(starts, len(data))
        if ends[0] or (ends[1:] < ends[:-1]).any() or (ends % (columns * dtype.itemsize)).any():
            raise StoreError("the groups of links do not start at whole rows, ascending from 0")
    table = as_rows(data, dtype, (columns,))
    if table.size and (table.min() < 0 or table.max() >= 2**63):
        raise StoreError("a link has a negative row number or permutation")
    if not has_perm:
        return table, None
    if table.size and int(table[:, 0].max()) >= factorial(width):
        raise StoreError(f"{table[:, 0].max()} is not a permutation of {width} endpoints")
    return table[:, 1:], table[:, 0]
