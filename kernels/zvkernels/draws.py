"""Draw one row of each group: the one with the least lot, a uint64 that is as good as random.

Group g is rows `order[starts[g]:starts[g + 1]]`, and is never empty; an empty `order` stands for
the rows as they lie.
"""

import numpy as np

from zvkernels.jit import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SLOTS_PER_ROW = 4
"""A table this empty nearly always has the right slot first, so the branch is predicted."""
_LEAST_SLOTS = 4096


@kernel
def _mix(word: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser, which maps 64-bit words one to one."""
    word = word + _GOLDEN
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@kernel
def hash_rows(words: np.ndarray, seed: int) -> np.ndarray:
    """Return a uint64 hash of each row of the unsigned `words` (n, K)."""
    out, start = np.empty(len(words), np.uint64), _mix(np.uint64(seed))
    for row in range(len(words)):
        word = start
        for column in range(words.shape[1]):
            word = _mix(word ^ np.uint64(words[row, column]))
        out[row] = word
    return out


@kernel
def separate_copies(
    hashes: np.ndarray, order: np.ndarray, starts: np.ndarray, first_copies: np.ndarray
) -> None:
    """Turn `hashes` into lots: those that repeat within a group are hashed with their copy number.

    Group g numbers the copies of each hash from `first_copies[g]` on. Copy 0 keeps its hash.
    """
    largest = 0
    for group in range(len(starts) - 1):
        largest = max(largest, starts[group + 1] - starts[group])
    size = _LEAST_SLOTS
    while size < _SLOTS_PER_ROW * largest:
        size *= 2
    # A slot holds the place of a hash's first row; one from an earlier group counts as empty.
    slots, mask = np.full(size, -1, np.int32), np.uint64(size - 1)
    seen, copies = np.empty(largest, np.uint64), np.empty(largest, np.int32)
    direct = len(order) == 0
    for group in range(len(starts) - 1):
        first = starts[group]
        for i in range(first, starts[group + 1]):
            row = np.uint64(i if direct else order[i])
            word = hashes[row]
            slot = word & mask
            while slots[slot] >= first and seen[slots[slot] - first] != word:
                slot = (slot + np.uint64(1)) & mask
            copy = first_copies[group]
            if slots[slot] < first:
                slots[slot], seen[np.uint64(i - first)], copies[np.uint64(i - first)] = i, word, 1
            else:
                copy += copies[slots[slot] - first]
                copies[slots[slot] - first] += 1
            if copy:
                hashes[row] = _mix(word ^ _mix(np.uint64(copy)))


@kernel
def least_rows(lots: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the row of each group that has the least lot; of equal lots, the first."""
    out, direct = np.empty(len(starts) - 1, np.int64), len(order) == 0
    for group in range(len(out)):
        best = starts[group] if direct else order[starts[group]]
        least = lots[best]
        for i in range(starts[group] + 1, starts[group + 1]):
            row = i if direct else order[i]
            lot = lots[np.uint64(row)]
            best = row if lot < least else best
            least = min(least, lot)
        out[group] = best
    return out
