"""Find words among others by hashing.

Word w of a list is the bytes `data[offsets[w]:offsets[w + 1]]`.
"""

import numpy as np

from zvkernels.jit import kernel
from zvkernels.memory import load

_MIX = np.uint64(0x9E3779B97F4A7C15)


@kernel
def match_words(
    data: np.ndarray,
    offsets: np.ndarray,
    slots: np.ndarray,
    known_data: np.ndarray,
    known_offsets: np.ndarray,
    learn: bool,
) -> np.ndarray:
    """Return, as int32, the number of the first known word that equals each word; -1 for none.

    `slots` is the int32 hash table of the known words: -1 where free, and in length a power of two
    above their number. To fill it, give the known words as both lists, with `learn`.
    """
    found = np.empty(len(offsets) - 1, np.int32)
    mask = np.uint64(len(slots) - 1)
    for word in range(len(found)):
        first, size = offsets[word], offsets[word + 1] - offsets[word]
        slot = _hash(data, first, size) & mask
        while slots[slot] >= 0:
            start, stop = known_offsets[slots[slot]], known_offsets[slots[slot] + 1]
            if stop - start == size and _equal(data, first, known_data, start, size):
                break
            slot = (slot + np.uint64(1)) & mask
        if learn and slots[slot] < 0:
            slots[slot] = word
        found[word] = slots[slot]
    return found


@kernel
def _hash(data: np.ndarray, first: int, size: int) -> np.uint64:
    mixed = np.uint64(size)
    for at in range(first, first + size - 7, 8):
        mixed = (mixed ^ load(data, at, np.uint64)) * _MIX
        mixed ^= mixed >> np.uint64(32)
    rest = np.uint64(0)
    for at in range(first + (size & ~7), first + size):
        rest = rest << np.uint64(8) | np.uint64(data[at])
    mixed = (mixed ^ rest) * _MIX
    return ((mixed ^ (mixed >> np.uint64(32))) * _MIX) >> np.uint64(32)


@kernel
def _equal(data: np.ndarray, first: int, other: np.ndarray, start: int, size: int) -> bool:
    different = 0
    for at in range(size):
        different |= data[first + at] ^ other[start + at]
    return different == 0
