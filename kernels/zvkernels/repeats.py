"""Find data that repeats, and compress runs of equal words without ever writing them out.

The result is the blocks of a Blosc frame with the byte shuffle and Zstandard. Shuffled, a run of
words is a run of bytes in each of sixteen lanes, and Zstandard has a four-byte form for a run of
bytes (RFC 8878, section 3.1.1.2).
"""

import numpy as np

from zvkernels.jit import kernel
from zvkernels.memory import store

WORD_BYTES = 16
_MAGIC = 0xFD2FB528
_SIZED_IN_FOUR_BYTES = 0xA0
_LAST, _REPEAT = 1, 2
_COMPARED_BYTES = 4096


@kernel
def is_constant(data: np.ndarray, width: int) -> bool:
    """Say whether the uint8 `data` is one row of `width` bytes, over and over."""
    for first in range(width, len(data), _COMPARED_BYTES):
        differs = False
        for at in range(np.uint64(first), np.uint64(min(first + _COMPARED_BYTES, len(data)))):
            differs |= data[at] != data[at - np.uint64(width)]
        if differs:
            return False
    return True


@kernel
def compress_runs(
    words: np.ndarray, ends: np.ndarray, rest: np.ndarray, block_words: int, out: np.ndarray
) -> int:
    """Put Blosc's table of blocks and the blocks behind the header in `out`; return the end.

    Run r repeats the uint8 `words[r]` (runs, 16) up to word `ends[r]`, and `rest` are the fewer
    than 16 bytes after the last word. `block_words` is at most 2^17. Returns -1 if a block would
    not shrink. `out` needs 16 bytes, 64 for each run and 160 for each block.
    """
    total = ends[len(ends) - 1]
    blocks = (total + (len(rest) > 0) + block_words - 1) // block_words
    at, first = 16 + 4 * blocks, 0
    for block in range(blocks):
        low, high = block * block_words, min((block + 1) * block_words, total)
        extra = len(rest) if block == blocks - 1 else 0
        size, start = (high - low) * WORD_BYTES + extra, at
        store(out, 16 + 4 * block, np.int32(start))
        store(out, at + 4, np.uint32(_MAGIC))
        store(out, at + 8, np.uint8(_SIZED_IN_FOUR_BYTES))
        store(out, at + 9, np.uint32(size))
        at += 13
        while first < len(ends) - 1 and ends[first] <= low:
            first += 1
        for lane in range(WORD_BYTES):
            run, done = first, low
            while done < high:
                value = words[run, lane]
                while ends[run] < high and words[run + 1, lane] == value:
                    run += 1
                stop = min(ends[run], high)
                if stop > done:
                    store(
                        out, at, np.uint32((np.int64(value) << 24) | (stop - done) << 3 | _REPEAT)
                    )
                    at += 4
                run, done = run + 1, stop
        for byte in range(extra):
            store(out, at, np.uint32((np.int64(rest[byte]) << 24) | 1 << 3 | _REPEAT))
            at += 4
        out[at - 4] |= _LAST
        if at - start - 4 >= size:
            return -1
        store(out, start, np.int32(at - start - 4))
    return at
