"""Stable sorts that return an order, and the groups in sorted keys."""

import numpy as np

from zvkernels.jit import kernel

# A wide digit saves passes of the radix sort, but with few rows clearing its counts costs more.
_WIDE_DIGIT_BITS, _NARROW_DIGIT_BITS = 14, 8
_FEW_ROWS = 4096
_MIX = 0x2545F4914F6CDD1D


@kernel
def counting_sort(numbers: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    """Sort int32 `numbers`, each in `[0, len(starts) - 1)`.

    The rows that hold number b become `order[starts[b]:starts[b + 1]]`, ascending.
    """
    for slot in range(len(starts)):
        starts[slot] = 0
    for row in range(len(numbers)):
        starts[np.uint64(numbers[row] + 1)] += 1
    total = 0
    for slot in range(1, len(starts)):
        # Shifted up by one, so that filling each group leaves the next group's start behind.
        starts[slot], total = total, total + starts[slot]
    for row in range(len(numbers)):
        slot = np.uint64(numbers[row] + 1)
        order[np.uint64(starts[slot])] = row
        starts[slot] += 1


@kernel
def order_rows(keys: np.ndarray) -> np.ndarray:
    """Return the order that sorts the int64 rows of `keys` (n, K), first column first.

    A radix sort over just the bits in which the rows differ.
    """
    rows, width = keys.shape
    order = np.empty(rows, np.int64)
    ascending = True
    for row in range(rows):
        order[row] = row
        if ascending and row:
            for column in range(width):
                if keys[row, column] != keys[row - 1, column]:
                    ascending = keys[row, column] > keys[row - 1, column]
                    break
    if ascending:
        return order
    lows, bits = np.empty(width, np.int64), np.empty(width, np.int64)
    for column in range(width):
        low = high = keys[0, column]
        for row in range(rows):
            low, high = min(low, keys[row, column]), max(high, keys[row, column])
        span, length = np.uint64(high) - np.uint64(low), 0
        while span:
            span, length = span >> np.uint64(1), length + 1
        lows[column], bits[column] = low, length
    words, other_words = np.empty(rows, np.int64), np.empty(rows, np.int64)
    other = np.empty(rows, np.int64)
    digit_bits = _WIDE_DIGIT_BITS if rows > _FEW_ROWS else _NARROW_DIGIT_BITS
    counts = np.empty(1 << digit_bits, np.int64)
    last = width
    while last:
        first, total = last, 0
        while first and total + bits[first - 1] <= 64:
            first -= 1
            total += bits[first]
        for i in range(rows):
            word = np.uint64(0)
            for column in range(first, last):
                word <<= np.uint64(bits[column] & 63)
                word |= np.uint64(keys[order[i], column]) - np.uint64(lows[column])
            words[i] = word
        passes = (total + digit_bits - 1) // digit_bits
        for done in range(passes):
            digit = (total + passes - 1) // passes
            shift, mask = done * digit, (1 << digit) - 1
            for slot in range(mask + 1):
                counts[slot] = 0
            for i in range(rows):
                counts[np.uint64((words[i] >> shift) & mask)] += 1
            before = 0
            for slot in range(mask + 1):
                counts[slot], before = before, before + counts[slot]
            for i in range(rows):
                value = np.uint64((words[i] >> shift) & mask)
                to = np.uint64(counts[value])
                counts[value] += 1
                other[to], other_words[to] = order[i], words[i]
            order, other, words, other_words = other, order, other_words, words
        last = first
    return order


@kernel
def _find_slot(keys: np.ndarray, row: int, distinct: np.ndarray, table: np.ndarray) -> int:
    """Return the slot of `table` with the number of a row's key, or else a free one for it."""
    mixed = 0
    for column in range(keys.shape[1]):
        mixed = (mixed + keys[row, column]) * _MIX
    slot = (mixed >> 32) & (len(table) - 1)
    while table[slot] >= 0:
        same = True
        for column in range(keys.shape[1]):
            same &= distinct[table[slot], column] == keys[row, column]
        if same:
            break
        slot = (slot + 1) & (len(table) - 1)
    return slot


@kernel
def number_rows(keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the distinct rows of the int64 `keys` (n, K), in the order of their first appearance.

    The int32 `numbers` get each row's place among them. If they are few, this beats sorting.
    """
    distinct, count = np.empty((_FEW_ROWS // 4, keys.shape[1]), np.int64), 0
    table = np.full(_FEW_ROWS, -1, np.int32)
    first = 0
    while first < len(keys):
        # So many rows cannot fill the table, which therefore stays the same within the loop.
        stop = min(first + len(distinct) - count, len(keys))
        for row in range(first, stop):
            slot = _find_slot(keys, row, distinct, table)
            if table[slot] < 0:
                table[slot] = count
                for column in range(keys.shape[1]):
                    distinct[count, column] = keys[row, column]
                count += 1
            numbers[row] = table[slot]
        first = stop
        if 2 * count > len(distinct):
            earlier, distinct = distinct, np.empty((4 * len(distinct), keys.shape[1]), np.int64)
            table = np.full(4 * len(table), -1, np.int32)
            for number in range(count):
                table[_find_slot(earlier, number, distinct, table)] = number
                for column in range(keys.shape[1]):
                    distinct[number, column] = earlier[number, column]
    return distinct[:count]


@kernel
def run_starts(keys: np.ndarray) -> np.ndarray:
    """Return where each run of equal rows of `keys` (n, K) starts, and then n."""
    starts = np.empty(len(keys) + 1, np.int64)
    runs = 0
    for row in range(len(keys)):
        differs = row == 0
        for column in range(keys.shape[1]):
            differs |= keys[row, column] != keys[row - 1, column]
        starts[runs] = row
        runs += differs
    starts[runs] = len(keys)
    return starts[: runs + 1]
