"""The fragment index as bytes: which rows of a cell make up each fragment.

Decoding checks every length against the payload before anything is allocated or indexed.
"""

import struct
from dataclasses import dataclass

import numpy as np

from zvkernels import fragments as kernels
from zvnumba.errors import StoreError
from zvnumba.format.ragged import as_bytes, offsets_of, plain

MAGIC = 0x5A564647
VERSION = 1
HEADER = struct.Struct("<IHHII")
"""Magic, version, flags, fragments, fragments that are ranges."""


@dataclass(frozen=True, eq=False)
class FragmentIndex:
    """Fragment f has `counts[f]` rows: from row `starts[f]` on if `is_range[f]`, else those at
    `listed[starts[f]:]`. All but `is_range` are int64.
    """

    is_range: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    listed: np.ndarray

    @classmethod
    def from_lists(cls, offsets: np.ndarray, rows: np.ndarray) -> "FragmentIndex":
        """Make fragment f of `rows[offsets[f]:offsets[f + 1]]`; a range where that is a run."""
        offsets, rows = plain(offsets), plain(rows)
        counts = np.diff(offsets)
        if offsets[0] < 0 or offsets[-1] > len(rows) or (counts < 0).any():
            raise ValueError("fragment offsets must ascend within the rows")
        return cls(*kernels.find_ranges(offsets, rows), counts, rows)

    def __len__(self) -> int:
        return len(self.starts)

    def gather(self, chosen: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return (offsets, rows): the rows of the `chosen` fragments, or of all, end to end."""
        chosen = np.arange(len(self)) if chosen is None else plain(chosen)
        stray = chosen[(chosen < 0) | (chosen >= len(self))]
        if len(stray):
            raise StoreError(f"fragment {stray[0]} is named, but the chunk has {len(self)}")
        offsets = offsets_of(self.counts[chosen])
        rows = np.empty(offsets[-1], np.int64)
        kernels.gather_rows(self.is_range, self.starts, self.counts, self.listed, chosen, rows)
        return offsets, rows

    def within(self, start: int, stop: int) -> "FragmentIndex":
        """Return the same fragments with only their rows in `[start, stop)`."""
        firsts = self.starts.clip(start, stop)
        lasts = (self.starts + self.counts).clip(start, stop)
        inside = (self.listed >= start) & (self.listed < stop)
        kept_before, lists = offsets_of(inside), ~self.is_range
        firsts[lists] = kept_before[self.starts[lists]]
        lasts[lists] = kept_before[self.starts[lists] + self.counts[lists]]
        return FragmentIndex(self.is_range, firsts, lasts - firsts, self.listed[inside])

    def tiles(self, rows: int) -> bool:
        """Say whether the fragments are ranges that cover `rows` rows once, in order."""
        offsets = offsets_of(self.counts)
        placed = (self.starts == offsets[:-1]) | (self.counts == 0)
        return bool(self.is_range.all() and placed.all() and offsets[-1] == rows)


def table_start(count: int) -> int:
    """Return the byte at which the (start, count) pairs of the ranges begin."""
    return HEADER.size + 8 * -(-count // 64)


def ranges_size(count: int) -> int:
    """Return the bytes that `encode_ranges` needs for `count` fragments."""
    return table_start(count) + 16 * count + 4 if count else HEADER.size


def encode_ranges(starts: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Encode ranges `[starts[f], starts[f + 1])`, into the front of the uint8 `out` if given."""
    count = len(starts) - 1
    size = ranges_size(count)
    out = np.empty(size, np.uint8) if out is None else out[:size]
    if len(out) < size:
        raise ValueError(f"{count} fragments need {size} bytes, not {len(out)}")
    HEADER.pack_into(out.data, 0, MAGIC, VERSION, 0, count, count)
    if count:
        bitmap = out[HEADER.size : table_start(count)]
        bitmap[: count // 8] = 0xFF
        bitmap[count // 8 :] = 0
        if count % 8:
            bitmap[count // 8] = (1 << count % 8) - 1
        kernels.fill_tiling(plain(starts), out[table_start(count) : -4].view(np.int64))
        out[-4:] = 0
    return out


def encode_single_ranges(counts: np.ndarray) -> np.ndarray:
    """Return, as a row of uint8 each, the indexes of cells that are one range of `counts` rows."""
    indexes = np.tile(encode_ranges(np.zeros(2, np.int64)), (len(counts), 1))
    indexes[:, -12:-4] = as_bytes(plain(counts)).reshape(-1, 8)
    return indexes


def ranges_as_runs(
    prefix: bytes, count: int, occupied: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `prefix` and an index of `count` ranges as runs of words; see `zvkernels.repeats`.

    The ranges tile the cell, and all are empty but the `occupied` ones, which meet at `starts`.
    """
    bitmap = np.full(-(-count // 64), -1)
    bitmap[-1] = (1 << count % 64) - 1 if count % 64 else -1
    header = np.frombuffer(prefix + HEADER.pack(MAGIC, VERSION, 0, count, count), np.int64)
    front = np.concatenate([header, bitmap])
    words, ends, left = kernels.tiling_runs(front, count, occupied, starts)
    return words.view(np.uint8), ends, np.append(left.view(np.uint8), np.zeros(4, np.uint8))


def encode(index: FragmentIndex) -> np.ndarray:
    """Encode any mix of ranges and explicit fragments."""
    is_range = index.is_range
    header = as_bytes(HEADER.pack(MAGIC, VERSION, 0, len(index), int(is_range.sum())))
    if not len(index):
        return header.copy()
    bitmap = np.zeros(table_start(len(index)) - HEADER.size, np.uint8)
    bitmap[: -(-len(index) // 8)] = np.packbits(is_range, bitorder="little")
    table = np.stack([index.starts[is_range], index.counts[is_range]], axis=1)
    offsets, rows = index.gather(np.flatnonzero(~is_range))
    parts = (header, bitmap, table, offsets.astype(np.uint32), rows)
    return np.concatenate([as_bytes(part) for part in parts])


def count(payload: bytes | np.ndarray) -> int:
    """Return the number of fragments, having checked the header alone."""
    return _header(as_bytes(payload))[0]


def filled_if_tiling(payload: np.ndarray, rows: int) -> int | None:
    """Return how many fragments have rows, if the index is sound and its ranges tile `rows` rows.

    This is the usual index, and much quicker to recognise than to decode. None for any other.
    """
    total = HEADER.unpack_from(payload.data)[3] if len(payload) >= HEADER.size else 0
    if not total or len(payload) != ranges_size(total):
        return None
    at = table_start(total)
    head = HEADER.pack(MAGIC, VERSION, 0, total, total)
    bitmap = ((1 << total) - 1).to_bytes(at - HEADER.size, "little")
    if payload[:at].tobytes() != head + bitmap or payload[-4:].tobytes() != bytes(4):
        return None
    filled: int = kernels.count_tiles(plain(payload[at:-4].view(np.int64)), rows)
    return None if filled < 0 else filled


def _header(data: np.ndarray) -> tuple[int, int]:
    if len(data) < HEADER.size:
        raise StoreError(f"the fragment index has {len(data)} bytes, less than its header")
    magic, version, flags, total, ranges = HEADER.unpack_from(data.data)
    if magic != MAGIC:
        raise StoreError(f"the fragment index starts with {magic:#010x}, not {MAGIC:#010x}")
    if version != VERSION or flags:
        raise StoreError(f"the fragment index has the unknown version {version}, flags {flags}")
    return total, ranges


def decode(payload: bytes | np.ndarray, rows: int | None = None) -> FragmentIndex:
    """Decode an index over a cell of `rows` rows, or raise `StoreError`.

    Without `rows` a range is only held to the most that a cell can have. The result shares no
    memory with `payload`.
    """
    data = as_bytes(payload)
    total, ranges = _header(data)
    table_at = table_start(total)
    offsets_at = table_at + 16 * ranges
    listed_at = offsets_at + 4 * (total - ranges + 1) if total else HEADER.size
    if ranges > total or listed_at > len(data):
        raise StoreError(
            f"the fragment index claims {total} fragments, {ranges} of them ranges, "
            f"in {len(data)} bytes"
        )
    offsets = data[offsets_at:listed_at].view(np.uint32).astype(np.int64)
    if total and (offsets[0] or (np.diff(offsets) < 0).any()):
        raise StoreError("the offsets of the explicit fragments do not ascend from 0")
    size = listed_at + (8 * int(offsets[-1]) if total else 0)
    if size != len(data):
        raise StoreError(f"the fragment index has {len(data)} bytes, but its tables need {size}")
    rank = kernels.prefix_rank(plain(data[HEADER.size : table_at], np.uint8), total)
    if rank[-1] != ranges:
        raise StoreError(f"the fragment bitmap marks {rank[-1]} ranges, but the header {ranges}")
    table = plain(data[table_at:offsets_at].view(np.int64))
    is_range, starts, counts = kernels.join_tables(rank, table, offsets)
    listed = data[listed_at:].copy().view(np.int64)
    stray = kernels.first_stray(is_range, starts, counts, listed, 2**32 if rows is None else rows)
    if stray >= 0:
        cell = "any cell" if rows is None else f"the cell's {rows}"
        raise StoreError(f"fragment {stray} names rows outside {cell}")
    return FragmentIndex(is_range, starts, counts, listed)
