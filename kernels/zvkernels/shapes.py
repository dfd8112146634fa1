"""Walks over the records of geometry files: streamline lengths, polygons and parent chains."""

import numpy as np

from zvkernels.jit import kernel


@kernel
def walk_tracks(
    words: np.ndarray, row_words: int, tail_words: int, lengths: np.ndarray
) -> tuple[int, int]:
    """Follow TRK records through int32 `words`, noting each one's vertex count in `lengths`.

    A record is its count, `count * row_words` words, then `tail_words`. Stops at a negative count,
    a record that does not end within `words`, or a full `lengths`. Returns (records, words) passed.
    """
    found = at = 0
    while at < len(words) and found < len(lengths):
        count = np.int64(words[at])
        end = at + 1 + count * row_words + tail_words
        if count < 0 or end > len(words):
            break
        lengths[found] = count
        found += 1
        at = end
    return found, at


@kernel
def gather_track_rows(
    words: np.ndarray, lengths: np.ndarray, tail_words: int, first: int, out: np.ndarray
) -> None:
    """Copy columns `first` onwards of every vertex in whole TRK records to `out` (rows, columns).

    `words` holds exactly the records that `lengths` describes, which fixes the row width.
    """
    if len(out) == 0:
        return
    row_words = (len(words) - len(lengths) * (1 + tail_words)) // len(out)
    width, flat = out.shape[1], out.reshape(-1)
    filled = at = 0
    for length in lengths:
        at += 1
        # Where all columns are wanted, a record's rows are one run of words.
        runs, size = (1, length * width) if width == row_words else (length, width)
        for run in range(runs):
            source, target = np.uint64(at + first + run * row_words), np.uint64(filled)
            for word in range(np.uint64(size)):
                flat[target + word] = words[source + word]
            filled += size
        at += length * row_words + tail_words


@kernel
def first_in_cycle(parents: np.ndarray) -> int:
    """Return the smallest row of the first cycle met, or -1. Roots have a negative parent."""
    walker = np.full(len(parents), -1, np.int64)
    for start in range(len(parents)):
        node = start
        while node >= 0 and walker[node] < 0:
            walker[node] = start
            node = parents[node]
        if node >= 0 and walker[node] == start:
            smallest, other = node, parents[node]
            while other != node:
                smallest = min(smallest, other)
                other = parents[other]
            return smallest
    return -1


@kernel
def count_delimiters(rows: np.ndarray, step: int) -> np.ndarray:
    """Count, in each run of `step` TCK `rows` (n, 3), those that are NaN throughout."""
    counts = np.zeros((len(rows) + step - 1) // step, np.int64)
    for row in range(len(rows)):
        if np.isnan(rows[row, 0]) and np.isnan(rows[row, 1]) and np.isnan(rows[row, 2]):
            counts[row // step] += 1
    return counts


@kernel
def drop_delimiters(rows: np.ndarray, track: int, ids: np.ndarray) -> int:
    """Move the vertices among TCK `rows` to the front and return their number.

    `ids`, as long as `rows`, receives each vertex's streamline, counting on from `track`.
    """
    kept = 0
    for row in range(len(rows)):
        x, y, z = rows[row, 0], rows[row, 1], rows[row, 2]
        if np.isnan(x) and np.isnan(y) and np.isnan(z):
            track += 1
        else:
            rows[kept, 0], rows[kept, 1], rows[kept, 2] = x, y, z
            ids[kept] = track
            kept += 1
    return kept


@kernel
def weld(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of uint32 `keys` in order of appearance.

    Returns each row's number, and the first row that has each number.
    """
    bits = 1
    while 1 << bits < len(keys) + len(keys) // 2 + 1:
        bits += 1
    slots = np.zeros(1 << bits, np.int64)  # 0 is free; otherwise 1 + a row.
    numbers = np.empty(len(keys), np.int64)
    firsts = np.empty(len(keys), np.int64)
    found = 0
    for row in range(len(keys)):
        mixed = np.uint64(0)
        for column in range(keys.shape[1]):
            mixed = (mixed ^ np.uint64(keys[row, column])) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
        slot = np.int64(mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - bits))
        while slots[slot]:
            same = True
            for column in range(keys.shape[1]):
                same &= keys[row, column] == keys[slots[slot] - 1, column]
            if same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot]:
            numbers[row] = numbers[slots[slot] - 1]
        else:
            slots[slot], numbers[row], firsts[found] = row + 1, found, row
            found += 1
    return numbers, firsts[:found].copy()


@kernel
def parents_first(parents: np.ndarray) -> np.ndarray:
    """Return the rows in an order that puts each after its parent, changing as little as it can.

    Roots have a negative parent. Every row appears once, even if there is a cycle.
    """
    order = np.empty(len(parents), np.int64)
    placed = np.zeros(len(parents), np.bool_)
    filled = 0
    for start in range(len(parents)):
        node, low = start, filled
        while node >= 0 and not placed[node]:
            placed[node] = True
            order[filled] = node
            filled += 1
            node = parents[node]
        for step in range((filled - low) // 2):
            high = filled - 1 - step
            order[low + step], order[high] = order[high], order[low + step]
    return order


@kernel
def walk_lists(
    data: np.ndarray, layout: np.ndarray, big_endian: bool, sizes: np.ndarray
) -> tuple[int, int]:
    """Follow PLY records through uint8 `data`, noting in `sizes` how many items each property has.

    `layout` has a row per property: the bytes of its count, 0 for a scalar, and of an item. Stops
    at a record that does not end within `data`, or a full `sizes`. Returns (records, bytes) passed.
    """
    passed = 0
    for record in range(len(sizes)):
        at = passed
        for field in range(len(layout)):
            head = layout[field, 0]
            if at + head > len(data):
                return record, passed
            items = 0 if head else 1
            for place in range(head):
                byte = np.int64(data[at + (place if big_endian else head - 1 - place)])
                items = min(items * 256 + byte, 1 << 40)
            sizes[record, field] = items
            at += head + items * layout[field, 1]
        if at > len(data):
            return record, passed
        passed = at
    return len(sizes), passed


@kernel
def gather_list(data: np.ndarray, layout: np.ndarray, sizes: np.ndarray, wanted: int) -> np.ndarray:
    """Return the bytes of all items of property `wanted`, in records that `walk_lists` passed."""
    out = np.empty(sizes[:, wanted].sum() * layout[wanted, 1], np.uint8)
    at = filled = 0
    for record in range(len(sizes)):
        for field in range(len(layout)):
            at += layout[field, 0]
            length = sizes[record, field] * layout[field, 1]
            if field == wanted:
                for place in range(length):
                    out[filled + place] = data[at + place]
                filled += length
            at += length
    return out
