"""Reduce groups of rows to partial aggregates that merge exactly.

Group g is rows `order[starts[g]:starts[g + 1]]`; an empty `order` stands for the rows as they
lie. Sums run in that order, so they are reproducible.
"""

import numpy as np

from zvkernels.jit import kernel

_MIX = 0x2545F4914F6CDD1D
_SMALL_TABLE = 2048

_LARGEST = 2**63 - 1


@kernel
def group_sums(
    values: np.ndarray, order: np.ndarray, starts: np.ndarray, sums: np.ndarray, counts: np.ndarray
) -> None:
    """Add up `values` (n, C) into `sums` (groups, C), in the type of `sums`, which must be zero.

    If `counts` has rows, NaNs are left out and it gets the number of values added.
    """
    direct, skip, width = len(order) == 0, len(counts) > 0, values.shape[1]
    for group in range(len(starts) - 1):
        first, stop = np.uint64(starts[group]), np.uint64(starts[group + 1])
        if direct and width == 3 and not skip:
            # Positions and colours: three sums at once hide each other's latency.
            x, y, z = sums[group, 0], sums[group, 1], sums[group, 2]
            for i in range(first, stop):
                x, y, z = x + values[i, 0], y + values[i, 1], z + values[i, 2]
            sums[group, 0], sums[group, 1], sums[group, 2] = x, y, z
            continue
        for channel in range(width):
            total, count = sums[group, channel], np.int64(stop - first)
            if direct:
                for i in range(first, stop):
                    total += values[i, channel]
            else:
                for i in range(first, stop):
                    total += values[np.uint64(order[i]), channel]
            if skip and total != total:
                total, count = sums[group, channel], 0
                for i in range(first, stop):
                    value = values[i if direct else np.uint64(order[i]), channel]
                    if value == value:
                        total += value
                        count += 1
            sums[group, channel] = total
            if skip:
                counts[group, channel] = count


@kernel
def group_minima(values: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the least of each group's int64 `values` (n, C)."""
    direct, width = len(order) == 0, values.shape[1]
    out, flat = np.empty((len(starts) - 1, width), np.int64), values.ravel()
    for group in range(len(out)):
        first, stop = np.uint64(starts[group]), np.uint64(starts[group + 1])
        if direct and width == 1:
            # Neighbouring values are compared several at a time.
            least = _LARGEST
            for i in range(first, stop):
                least = min(least, flat[i])
            out[group, 0] = least
            continue
        for channel in range(width):
            least = _LARGEST
            for i in range(first, stop):
                least = min(least, values[i if direct else np.uint64(order[i]), channel])
            out[group, channel] = least
    return out


@kernel
def tally(
    codes: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    table: np.ndarray,
    sizes: np.ndarray,
    entries: np.ndarray,
) -> int:
    """List each group's distinct `codes` with their counts; return the number of entries.

    Group g gets the next `sizes[g]` rows of `entries`, (code, count) each, in the order of first
    appearance. `entries` needs n + 1 rows; `table` is zero and longer than any code.
    """
    direct, end = len(order) == 0, np.uint64(0)
    for group in range(len(starts) - 1):
        first = end
        for i in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            code = np.uint64(codes[i if direct else np.uint64(order[i])])
            seen = table[code]
            table[code] = seen + 1
            entries[end, 0] = code
            end += np.uint64(seen == 0)
        for entry in range(first, end):
            code = np.uint64(entries[entry, 0])
            entries[entry, 1], table[code] = table[code], 0
        sizes[group] = end - first
    return np.int64(end)


@kernel
def tally_few(
    codes: np.ndarray, low: int, starts: np.ndarray, sizes: np.ndarray, entries: np.ndarray
) -> int:
    """As `tally`, for uint8 `codes` in `[low, low + 8)` as they lie; entries ascend.

    The eight counts are the bytes of one register, so no row waits for the one before.
    """
    end = np.uint64(0)
    for group in range(len(starts) - 1):
        first, stop = end, starts[group + 1]
        if stop - starts[group] < 256:
            lanes = 0
            for i in range(np.uint64(starts[group]), np.uint64(stop)):
                lanes += 1 << (((codes[i] - low) << 3) & 63)
            for lane in range(8):
                count = (lanes >> (8 * lane)) & 255
                entries[end, 0], entries[end, 1] = low + lane, count
                end += np.uint64(count > 0)
        else:
            for code in range(low, low + 8):
                count = 0
                for i in range(np.uint64(starts[group]), np.uint64(stop)):
                    count += codes[i] == code
                entries[end, 0], entries[end, 1] = code, count
                end += np.uint64(count > 0)
        sizes[group] = end - first
    return np.int64(end)


@kernel
def merge_tallies(
    codes: np.ndarray,
    counts: np.ndarray,
    lists: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    table: np.ndarray,
    sizes: np.ndarray,
    entries: np.ndarray,
) -> int:
    """As `tally`, where row r holds the codes and positive counts `lists[r]:lists[r + 1]`."""
    direct, end = len(order) == 0, np.uint64(0)
    for group in range(len(starts) - 1):
        first = end
        for i in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            row = i if direct else np.uint64(order[i])
            for entry in range(np.uint64(lists[row]), np.uint64(lists[row + np.uint64(1)])):
                code = np.uint64(codes[entry])
                seen = table[code]
                table[code] = seen + counts[entry]
                entries[end, 0] = code
                end += np.uint64(seen == 0)
        for entry in range(first, end):
            code = np.uint64(entries[entry, 0])
            entries[entry, 1], table[code] = table[code], 0
        sizes[group] = end - first
    return np.int64(end)


@kernel
def tally_wide(
    labels: np.ndarray,
    lists: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    table: np.ndarray,
    sizes: np.ndarray,
    entries: np.ndarray,
) -> int:
    """As `merge_tallies` for any int64 labels, which are hashed. `labels` has (label, count) rows.

    With empty `lists` it has one column instead, and each row is one label that counts once.
    `table` is all -1, and in length a power of two of at least twice the labels of any group.
    """
    plain, end = len(lists) == 0, 0
    for group in range(len(starts) - 1):
        first, count = end, starts[group + 1] - starts[group]
        if not plain:
            count = 0
            for i in range(starts[group], starts[group + 1]):
                row = order[i] if len(order) else i
                count += lists[row + 1] - lists[row]
        # A small group keeps to the start of the table, which stays in the cache.
        mask = min(_SMALL_TABLE, len(table)) - 1
        while mask < 2 * count - 1:
            mask = 2 * mask + 1
        for i in range(starts[group], starts[group + 1]):
            row = order[i] if len(order) else i
            for entry in range(row if plain else lists[row], row + 1 if plain else lists[row + 1]):
                label = labels[entry, 0]
                slot = (((label ^ (label >> 32)) * _MIX) >> 32) & mask
                # A slot holds a row of `entries`, so those of earlier groups count as free.
                while table[slot] >= first and entries[table[slot], 0] != label:
                    slot = (slot + 1) & mask
                if table[slot] < first:
                    table[slot], entries[end, 0], entries[end, 1] = end, label, 0
                    end += 1
                entries[table[slot], 1] += 1 if plain else labels[entry, 1]
        sizes[group] = end - first
    return end


@kernel
def modes(sizes: np.ndarray, entries: np.ndarray, skip: bool, absent: int) -> np.ndarray:
    """Return each list's most frequent label, the smallest of ties.

    Lists are as `tally` gives them. With `skip`, the label `absent` wins only where it is alone.
    """
    out = np.empty(len(sizes), np.int64)
    one, stop = np.uint64(1), np.uint64(0)
    for group in range(len(sizes)):
        first, stop = stop, stop + np.uint64(sizes[group])
        if not skip and 0 < sizes[group] <= 2:
            # Most lists are this short, and comparing their ends needs no loop.
            label, count = entries[first, 0], entries[first, 1]
            other, rival = entries[stop - one, 0], entries[stop - one, 1]
            out[group] = other if rival + (other < label) > count else label
            continue
        best, most = absent, 0
        for entry in range(first, stop):
            label, count = entries[entry, 0], entries[entry, 1]
            if count + (label < best) > most and not (skip and label == absent):
                best, most = label, count
        out[group] = best
    return out
