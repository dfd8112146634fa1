"""The fragment index: a bitmap that tells ranges from row lists, and a table for each kind.

In memory a fragment is (is_range, start, count). A range names rows; any other fragment names a
slice of one shared list of rows.
"""

import numpy as np

from zvkernels.jit import kernel


@kernel
def prefix_rank(bitmap: np.ndarray, count: int) -> np.ndarray:
    """Return the set bits before each of the first `count` bits, and their popcount last."""
    rank = np.empty(count + 1, np.int64)
    seen = 0
    for bit in range(count):
        rank[bit] = seen
        seen += (bitmap[bit >> 3] >> (bit & 7)) & 1
    rank[count] = seen
    return rank


@kernel
def fill_tiling(starts: np.ndarray, table: np.ndarray) -> None:
    """Write (start, count) pairs into the flat `table` for ranges that meet at `starts`."""
    for fragment in range(len(starts) - 1):
        table[2 * fragment] = starts[fragment]
        table[2 * fragment + 1] = starts[fragment + 1] - starts[fragment]


@kernel
def tiling_runs(
    front: np.ndarray, count: int, occupied: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the int64 `front` and a table of `count` (start, count) pairs as runs of two numbers.

    Range `occupied[b]` is `starts[b]:starts[b + 1]` less `starts[0]`; the others are empty. Run r
    repeats `pairs[r]` up to pair `ends[r]`. The third result is the odd number at the end, if any.
    """
    head, odd = len(front) // 2, len(front) % 2
    most = head + 3 * len(occupied) + 2
    pairs, ends = np.empty((most, 2), np.int64), np.empty(most, np.int64)
    runs = 0
    for pair in range(head):
        left, right = front[2 * pair], front[2 * pair + 1]
        if not runs or left != pairs[runs - 1, 0] or right != pairs[runs - 1, 1]:
            runs += 1
        pairs[runs - 1, 0], pairs[runs - 1, 1], ends[runs - 1] = left, right, pair + 1
    # Behind an odd front, a pair is the count of one range and the start of the next.
    before, done = front[len(front) - 1], 0
    for at in range(len(occupied) + 1):
        start = starts[at] - starts[0]
        stop = occupied[at] + odd if at < len(occupied) else count
        if odd and done < stop:
            pairs[runs, 0], pairs[runs, 1], ends[runs] = before, start, head + done + 1
            runs, done, before = runs + 1, done + 1, 0
        if done < stop:
            pairs[runs, odd], pairs[runs, 1 - odd], ends[runs] = start, 0, head + stop
            runs, done = runs + 1, stop
        if at < len(occupied):
            before = starts[at + 1] - starts[at]
            if not odd:
                pairs[runs, 0], pairs[runs, 1], ends[runs] = start, before, head + done + 1
                runs, done = runs + 1, done + 1
    return pairs[:runs], ends[:runs], np.full(odd, before, np.int64)


@kernel
def count_tiles(table: np.ndarray, rows: int) -> int:
    """Return how many of the flat (start, count) pairs in `table` have rows.

    Returns -1 unless they cover `rows` rows once, in order.
    """
    end = filled = 0
    for fragment in range(np.uint64(len(table) // 2)):
        start, count = table[fragment + fragment], table[fragment + fragment + np.uint64(1)]
        if count == 0 and start >= 0:
            continue
        if start != end or count < 0 or count > rows - end:
            return -1
        end += count
        filled += 1
    return filled if end == rows else -1


@kernel
def join_tables(
    rank: np.ndarray, table: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (is_range, starts, counts) from the flat range table and the lists' offsets."""
    count = len(rank) - 1
    is_range = np.empty(count, np.bool_)
    starts = np.empty(count, np.int64)
    counts = np.empty(count, np.int64)
    for fragment in range(count):
        ranges = rank[fragment]
        is_range[fragment] = rank[fragment + 1] > ranges
        if is_range[fragment]:
            starts[fragment] = table[2 * ranges]
            counts[fragment] = table[2 * ranges + 1]
        else:
            starts[fragment] = offsets[fragment - ranges]
            counts[fragment] = offsets[fragment - ranges + 1] - starts[fragment]
    return is_range, starts, counts


@kernel
def first_stray(
    is_range: np.ndarray, starts: np.ndarray, counts: np.ndarray, listed: np.ndarray, rows: int
) -> int:
    """Return the first fragment that names a row outside `[0, rows)`, or -1."""
    for fragment in range(len(starts)):
        start, count = starts[fragment], counts[fragment]
        if start < 0 or count < 0:
            return fragment
        if is_range[fragment]:
            if count > 0 and count > rows - start:
                return fragment
        else:
            for at in range(start, start + count):
                if listed[at] < 0 or listed[at] >= rows:
                    return fragment
    return -1


@kernel
def gather_rows(
    is_range: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    listed: np.ndarray,
    chosen: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the rows of the `chosen` fragments end to end into `out`."""
    at = 0
    for fragment in chosen:
        start, count = starts[fragment], counts[fragment]
        if is_range[fragment]:
            for step in range(count):
                out[at + step] = start + step
        else:
            for step in range(count):
                out[at + step] = listed[start + step]
        at += count


@kernel
def find_ranges(offsets: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (is_range, starts) for the lists `rows[offsets[f]:offsets[f + 1]]`.

    A list of consecutive rows becomes a range; an empty one starts where the last range ended.
    """
    count = len(offsets) - 1
    is_range = np.ones(count, np.bool_)
    starts = np.empty(count, np.int64)
    end = 0
    for fragment in range(count):
        first, stop = offsets[fragment], offsets[fragment + 1]
        for at in range(first + 1, stop):
            if rows[at] != rows[at - 1] + 1:
                is_range[fragment] = False
                break
        if is_range[fragment]:
            starts[fragment] = rows[first] if stop > first else end
            end = starts[fragment] + stop - first
        else:
            starts[fragment] = first
    return is_range, starts
