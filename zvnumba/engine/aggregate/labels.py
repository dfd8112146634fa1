"""Values as int64 ranks that keep their order, and the (rank, count) lists behind exact modes."""

import numpy as np
from numpy.typing import ArrayLike

from zvkernels import metanodes
from zvnumba import buffers
from zvnumba.format.ragged import offsets_of, plain
from zvnumba.format.schema import Column

TOP = 2**63 - 1
"""The greatest rank; that of every NaN."""

_DIRECT = 1 << 16
"""Ranks from 0 to below this index a table of counts."""
_NO_LISTS = np.empty(0, np.int64)


def rank(values: np.ndarray) -> np.ndarray:
    """Return a new int64 array that sorts as `values` does."""
    if values.dtype.kind == "f":
        bits = (values.astype(np.float64) + 0.0).view(np.int64)  # Adding 0 makes -0 equal 0.
        return np.where(np.isnan(values), TOP, bits ^ ((bits >> 63) & TOP))
    ranks = values.astype(np.int64)
    return ranks ^ ~TOP if values.dtype == np.uint64 else ranks


def unrank(ranks: np.ndarray, column: Column) -> np.ndarray:
    """Return the values that have these ranks, in a type that casts exactly to the column's."""
    if column.dtype.kind == "f":
        return (ranks ^ ((ranks >> 63) & TOP)).view(np.float64)
    return ranks ^ ~TOP if column.dtype == np.uint64 else ranks


def present(column: Column, values: np.ndarray) -> np.ndarray:
    """Return where a value is neither NaN nor one that stands for none."""
    found = values == values
    for absent in column.absent:
        found &= values != absent
    return found


def with_one_gap(column: Column, values: np.ndarray) -> np.ndarray:
    """Return `values` with all absent ones alike: NaN, or the first of `column.absent`."""
    if not column.no_data:
        return values
    gap = np.nan if values.dtype.kind == "f" else column.absent[0]
    return np.where(present(column, values), values, values.dtype.type(gap))


def marked(column: Column, values: np.ndarray, empty: ArrayLike) -> np.ndarray:
    """Return aggregates in the column's type, with its mark for no value where they are `empty`."""
    values = values.astype(column.dtype, copy=False)
    return np.where(empty, column.dtype.type(column.absent[0]), values) if column.absent else values


def tally(
    values: np.ndarray, order: np.ndarray, starts: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's number of distinct values, and their (rank, count) rows end to end."""
    small = values.dtype.kind == "u" and values.itemsize <= 2
    ranks = np.ascontiguousarray(values) if small else rank(values)
    low, high = _ends(ranks)
    if low == high:
        return alike(low, counts)
    if low < 0 or high >= _DIRECT:
        return _tally_wide(ranks.reshape(-1, 1), _NO_LISTS, order, starts, int(counts.max()))
    sizes, entries = np.empty_like(counts), buffers.reuse("tally", (len(ranks) + 1, 2), np.int64)
    if ranks.itemsize == 1 and high - low < 8 and not len(order):
        return sizes, entries[: metanodes.tally_few(ranks, low, starts, sizes, entries)].copy()
    used = metanodes.tally(ranks, order, starts, np.zeros(high + 1, np.int64), sizes, entries)
    return sizes, entries[:used].copy()


def merge(
    sizes: np.ndarray,
    entries: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    totals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Join the lists of each group of rows, whose counts add up to `totals`."""
    low, high = _ends(entries[:, 0])
    if low == high:
        return alike(low, totals)
    lists = offsets_of(sizes)
    if low < 0 or high >= _DIRECT:
        most = np.add.reduceat(sizes[order] if len(order) else sizes, starts[:-1]).max()
        return _tally_wide(plain(entries), lists, order, starts, int(most))
    merged = np.empty(len(starts) - 1, np.int64)
    out = buffers.reuse("tally", (len(entries) + 1, 2), np.int64)
    table, ranks, counts = np.zeros(high + 1, np.int64), entries[:, 0].copy(), entries[:, 1].copy()
    used = metanodes.merge_tallies(ranks, counts, lists, order, starts, table, merged, out)
    return merged, out[:used].copy()


def modes(sizes: np.ndarray, entries: np.ndarray, column: Column) -> np.ndarray:
    """Return each list's most frequent rank. An absent value wins only when alone."""
    if len(entries) == len(sizes):
        return entries[:, 0]
    gaps = np.array([np.nan] if column.dtype.kind == "f" else column.absent[:1], column.dtype)
    return metanodes.modes(sizes, entries, len(gaps) > 0, int(rank(gaps).sum()))


def _ends(ranks: np.ndarray) -> tuple[int, int]:
    return (int(ranks.min()), int(ranks.max())) if len(ranks) else (0, 0)


def alike(only: int, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lists of a column that holds one value."""
    entries = np.empty((len(counts), 2), np.int64)
    entries[:, 0], entries[:, 1] = only, counts
    return np.ones(len(counts), np.int64), entries


def _tally_wide(
    labels: np.ndarray, lists: np.ndarray, order: np.ndarray, starts: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Tally ranks that are too large to index a table with. No group has more than `most`."""
    table = buffers.reuse("tally table", 1 << (2 * most - 1).bit_length(), np.int64)
    table.fill(-1)
    sizes = np.empty(len(starts) - 1, np.int64)
    entries = buffers.reuse("tally", (len(labels), 2), np.int64)
    used = metanodes.tally_wide(labels, lists, order, starts, table, sizes, entries)
    return sizes, entries[:used].copy()
