"""Kernels over packed records: fixed-size rows in a flat uint8 array, position first.

`form` is int64 (record size, position kind, 1 to round positions to float32). `affine` is float64
(3, D): scale and offset, which apply to `SCALED` positions, and the step to snap to, or 0.
Rows are taken a block at a time and an axis at a time, so that the loops vectorise in L1 cache.
"""

import numpy as np

from zvkernels.jit import kernel
from zvkernels.memory import copy, load, prefetch, store

SCALED, FLOAT32, FLOAT64, INT64, UINT64 = range(5)
_BLOCK = 256
_MAGNITUDE = 2**63 - 1


@kernel
def _decode(
    records: np.ndarray,
    places: np.ndarray,
    count: int,
    form: np.ndarray,
    affine: np.ndarray,
    axis: int,
    out: np.ndarray,
) -> None:
    """Put one coordinate of the `count` records at byte offsets `places` into `out`."""
    kind, scale, offset, step = form[1], affine[0, axis], affine[1, axis], affine[2, axis]
    if kind == SCALED:
        for i in range(count):
            out[i] = load(records, places[i] + 4 * axis, np.int32) * scale + offset
    elif kind == FLOAT32:
        for i in range(count):
            out[i] = load(records, places[i] + 4 * axis, np.float32)
    elif kind == FLOAT64:
        for i in range(count):
            out[i] = load(records, places[i] + 8 * axis, np.float64)
    elif kind == INT64:
        for i in range(count):
            out[i] = load(records, places[i] + 8 * axis, np.int64)
    else:
        for i in range(count):
            out[i] = load(records, places[i] + 8 * axis, np.uint64)
    if step > 0:
        inverse = 1 / step  # Exact: the step is a power of two.
        for i in range(count):
            out[i] = np.rint(out[i] * inverse) * step
    if form[2]:
        for i in range(count):
            out[i] = np.float32(out[i])


@kernel
def patch_runs(
    records: np.ndarray,
    form: np.ndarray,
    affine: np.ndarray,
    patch_shape: np.ndarray,
    starts: np.ndarray,
    patches: np.ndarray,
    extremes: np.ndarray,
) -> int:
    """Cut the records into runs that lie in one patch, floor(p / patch_shape); return their number.

    Fills `starts` with each run's first row and `patches` (rows, D) with its patch. `extremes`,
    int64 (2, D), gets the bits of the least and greatest float64 coordinate; one of them is not
    finite if any coordinate is not.
    """
    size, ndim = form[0], len(patch_shape)
    rows = len(records) // size
    places = np.empty(_BLOCK, np.int64)
    values = np.empty(_BLOCK, np.float64)
    bits = values.view(np.int64)
    found = np.empty((ndim, _BLOCK + 1), np.float64)
    changed = np.empty(_BLOCK, np.uint8)
    for axis in range(ndim):
        found[axis, _BLOCK] = np.nan
        extremes[0, axis], extremes[1, axis] = _MAGNITUDE, -_MAGNITUDE - 1
    runs = 0
    for first in range(0, rows, _BLOCK):
        count = min(_BLOCK, rows - first)
        for i in range(count):
            places[i] = (first + i) * size
            changed[i] = 0
        for axis in range(ndim):
            _decode(records, places, count, form, affine, axis, values)
            low, high, side = extremes[0, axis], extremes[1, axis], patch_shape[axis]
            found[axis, 0] = found[axis, _BLOCK]
            for i in range(count):
                # Compared as integers in the floats' order: this vectorises and keeps NaNs.
                rank = bits[i] ^ ((bits[i] >> 63) & _MAGNITUDE)
                low, high = min(low, rank), max(high, rank)
                found[axis, i + 1] = np.floor(values[i] / side)
            for i in range(count):
                changed[i] |= found[axis, i + 1] != found[axis, i]
            extremes[0, axis], extremes[1, axis] = low, high
        for i in range(count):
            if changed[i]:
                starts[runs] = first + i
                for axis in range(ndim):
                    patch = found[axis, i + 1]
                    patches[runs, axis] = np.int64(patch) if abs(patch) < 2.0**62 else 0
                runs += 1
    for axis in range(ndim):
        for end in range(2):
            extremes[end, axis] ^= (extremes[end, axis] >> 63) & _MAGNITUDE
    return runs


@kernel
def bin_numbers(
    records: np.ndarray,
    form: np.ndarray,
    affine: np.ndarray,
    bin_shape: np.ndarray,
    corner: np.ndarray,
    bins: np.ndarray,
    out: np.ndarray,
) -> int:
    """Put each record's C-order bin number in a chunk into the int32 `out`.

    The chunk has `bins` bins per axis and starts at bin `corner`. Rounding can put a border point
    one bin outside, and it is clamped back. Returns how many coordinates lie further out.
    """
    size = form[0]
    places = np.empty(_BLOCK, np.int64)
    values = np.empty(_BLOCK, np.float64)
    numbers = np.empty(_BLOCK, np.float64)
    strays = 0
    for first in range(0, len(out), _BLOCK):
        count = min(_BLOCK, len(out) - first)
        for i in range(count):
            places[i] = (first + i) * size
            numbers[i] = 0
        for axis in range(len(bins)):
            _decode(records, places, count, form, affine, axis, values)
            side, base, span = bin_shape[axis], np.float64(corner[axis]), np.float64(bins[axis])
            for i in range(count):
                local = np.floor(values[i] / side) - base
                strays += 1 - ((local >= -1) & (local <= span))
                local = local if local > 0 else 0.0
                numbers[i] = numbers[i] * span + (local if local < span else span - 1)
        for i in range(count):
            out[np.uint64(first + i)] = np.int32(numbers[i])
    return strays


@kernel
def bin_numbers_by_chunk(
    records: np.ndarray,
    form: np.ndarray,
    affine: np.ndarray,
    bin_shape: np.ndarray,
    corners: np.ndarray,
    offsets: np.ndarray,
    bins: np.ndarray,
    out: np.ndarray,
) -> int:
    """As `bin_numbers`, where rows `offsets[c]:offsets[c + 1]` lie in the chunk at `corners[c]`.

    Returns the first chunk that has a row outside it, or -1.
    """
    size = form[0]
    for chunk in range(len(corners)):
        first, stop = offsets[chunk], offsets[chunk + 1]
        own = records[first * size : stop * size]
        if bin_numbers(own, form, affine, bin_shape, corners[chunk], bins, out[first:stop]):
            return chunk
    return -1


@kernel
def unpack(
    records: np.ndarray,
    form: np.ndarray,
    affine: np.ndarray,
    order: np.ndarray,
    moves: np.ndarray,
    positions: int,
    out: np.ndarray,
) -> None:
    """Turn the records, taken in `order`, into columns inside the uint8 array `out`.

    Unless `positions` is negative, decoded positions go to that byte offset as (rows, D). Each
    row of `moves` copies a word of every record: (its offset, its size of 1, 2, 4 or 8, offset in
    `out`, stride there, shift, mask). The last two pick bits for columns of one byte. Records
    have at least eight bytes.
    """
    size, ndim = form[0], affine.shape[1]
    places = np.empty(_BLOCK, np.int64)
    values = np.empty(_BLOCK, np.float64)
    words = np.empty(_BLOCK, np.int64)
    scan = positions >= 0 and ndim == 3 and form[1] == SCALED and not (form[2] or affine[2, 0])
    scale_x, scale_y, scale_z = affine[0, 0], affine[0, 1], affine[0, ndim - 1]
    offset_x, offset_y, offset_z = affine[1, 0], affine[1, 1], affine[1, ndim - 1]
    last = len(order) - 1
    for first in range(0, len(order), _BLOCK):
        count = min(_BLOCK, len(order) - first)
        for i in range(count):
            places[i] = order[np.uint64(first + i)] * size
        if scan:
            # The commonest case in one pass, while the next block's records are on their way.
            for i in range(count):
                prefetch(records, order[np.uint64(min(first + i + _BLOCK, last))] * size + 16)
                at, to = places[i], positions + 24 * (first + i)
                store(out, to, load(records, at, np.int32) * scale_x + offset_x)
                store(out, to + 8, load(records, at + 4, np.int32) * scale_y + offset_y)
                store(out, to + 16, load(records, at + 8, np.int32) * scale_z + offset_z)
        for axis in range(ndim if positions >= 0 and not scan else 0):
            _decode(records, places, count, form, affine, axis, values)
            at = first * ndim + axis
            if form[2]:
                for i in range(count):
                    store(out, positions + 4 * (at + i * ndim), np.float32(values[i]))
            else:
                for i in range(count):
                    store(out, positions + 8 * (at + i * ndim), values[i])
        loaded = -8
        for move in range(len(moves)):
            offset, word, stride = moves[move, 0], moves[move, 1], moves[move, 3]
            to = moves[move, 2] + first * stride
            if word == 8:
                for i in range(count):
                    store(out, to + i * stride, load(records, places[i] + offset, np.uint64))
                continue
            # Neighbouring fields share one fetch of eight bytes, and leave it in vector loops.
            if offset < loaded or offset + word > loaded + 8:
                loaded = min(offset, size - 8)
                for i in range(count):
                    words[i] = load(records, places[i] + loaded, np.int64)
            shift = 8 * (offset - loaded)
            if word == stride == 1:
                shift, mask = shift + moves[move, 4], moves[move, 5]
                for i in range(count):
                    store(out, to + i, np.uint8((words[i] >> shift) & mask))
            elif word == stride == 2:
                for i in range(count):
                    store(out, to + 2 * i, np.uint16(words[i] >> shift))
            elif word == 1:
                for i in range(count):
                    store(out, to + i * stride, np.uint8(words[i] >> shift))
            elif word == 2:
                for i in range(count):
                    store(out, to + i * stride, np.uint16(words[i] >> shift))
            else:
                for i in range(count):
                    store(out, to + i * stride, np.uint32(words[i] >> shift))


@kernel
def interleave(column: np.ndarray, width: int, offset: int, size: int, records: np.ndarray) -> None:
    """Put the `width`-byte rows of the uint8 array `column` at `offset` in `size`-byte records."""
    rows, at = len(column) // width, 0
    while at < width:
        to = offset + at
        if width - at >= 8:
            for i in range(rows):
                store(records, to + i * size, load(column, at + i * width, np.uint64))
            at += 8
        elif width - at >= 4:
            for i in range(rows):
                store(records, to + i * size, load(column, at + i * width, np.uint32))
            at += 4
        elif width - at >= 2:
            for i in range(rows):
                store(records, to + i * size, load(column, at + i * width, np.uint16))
            at += 2
        else:
            for i in range(rows):
                store(records, to + i * size, load(column, at + i * width, np.uint8))
            at += 1


@kernel
def copy_runs(records: np.ndarray, size: int, runs: np.ndarray, base: int, out: np.ndarray) -> int:
    """Copy runs, (first row, count) each, end to end into `out`; return the bytes copied.

    `records` starts at row `base`.
    """
    to = 0
    for run in range(len(runs)):
        length = runs[run, 1] * size
        copy(out, to, records, (runs[run, 0] - base) * size, length)
        to += length
    return to


@kernel
def count_runs(counts: np.ndarray, numbers: np.ndarray, totals: np.ndarray) -> None:
    """Add the `counts` of runs to the `totals` of the groups that their int32 `numbers` name."""
    for run in range(len(counts)):
        totals[np.uint64(numbers[run])] += counts[run]


@kernel
def deal_runs(
    records: np.ndarray,
    size: int,
    counts: np.ndarray,
    numbers: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Copy consecutive runs of `counts` records, each to the end of its group in `out`.

    Group g begins at row `places[g]`, which advances.
    """
    at = 0
    for run in range(len(counts)):
        group, length = np.uint64(numbers[run]), counts[run] * size
        to = places[group] * size
        copy(out, to, records, at, length)
        prefetch(out, to + length + 64)
        places[group] += counts[run]
        at += length


@kernel
def checksums(data: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return an int64 checksum of each `data[starts[i]:starts[i + 1]]`.

    A sum of mixed, position-salted words: it finds lost and damaged scratch at memory speed.
    """
    out = np.empty(len(starts) - 1, np.int64)
    for piece in range(len(out)):
        first, length = starts[piece], starts[piece + 1] - starts[piece]
        total = length
        for word in range(length >> 3):
            mixed = load(data, first + 8 * word, np.int64) + (word + 1) * 0x2545F4914F6CDD1D
            total += mixed ^ (mixed >> 29)
        for byte in range(length & ~7, length):
            total = total * 257 + load(data, first + byte, np.uint8)
        out[piece] = total
    return out
