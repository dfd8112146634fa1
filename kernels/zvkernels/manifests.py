"""Byte strings of varying length: Zarr's vlen-bytes framing, and the manifests framed in it.

Nothing in either is aligned, so numbers are moved byte by byte.
"""

import numpy as np

from zvkernels.jit import kernel

TRUNCATED, UNKNOWN_MODE, NEGATIVE, TRAILING, TOO_MANY = 1, 2, 3, 4, 5
_SINGLE, _RANGE, _LIST = 0, 1, 2
"""How a block of a manifest names its fragments: one, (first, count), or (count, each of them)."""


@kernel
def _load(data: np.ndarray, at: int, size: int) -> int:
    value = np.int64(0)
    for byte in range(size):
        value |= np.int64(data[at + byte]) << (8 * byte)
    return value


@kernel
def _store(out: np.ndarray, at: int, size: int, value: int) -> int:
    for byte in range(size):
        out[at + byte] = (value >> (8 * byte)) & 0xFF
    return at + size


@kernel
def split_items(data: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> int:
    """Find the length-prefixed items after a 4-byte count. Return their end, or -1 if cut short."""
    at = 4
    for item in range(len(starts)):
        if at + 4 > len(data):
            return -1
        starts[item] = at + 4
        at += 4 + _load(data, at, np.int64(4))
        stops[item] = at
    return at if at <= len(data) else -1


@kernel
def join_items(data: np.ndarray, starts: np.ndarray, stops: np.ndarray, out: np.ndarray) -> None:
    """Write a count, then each `data[start:stop]` behind its length."""
    word = np.int64(4)
    at = _store(out, np.int64(0), word, len(starts))
    for item in range(len(starts)):
        at = _store(out, at, word, stops[item] - starts[item])
        for source in range(starts[item], stops[item]):
            out[at] = data[source]
            at += 1


@kernel
def encode_manifests(
    offsets: np.ndarray, chunks: np.ndarray, fragments: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Write each object's manifest into `out` and return where each starts, and the end.

    Neighbouring references into one chunk share a block, of the shortest mode that fits them.
    """
    word, long = np.int64(4), np.int64(8)
    places = np.empty(len(offsets), np.int64)
    at = np.int64(0)
    for item in range(len(offsets) - 1):
        places[item] = at
        at += 4
        blocks = np.int64(0)
        first, end = offsets[item], offsets[item + 1]
        while first < end:
            stop, consecutive = first + 1, True
            while stop < end:
                same = True
                for axis in range(chunks.shape[1]):
                    same &= chunks[stop, axis] == chunks[first, axis]
                if not same:
                    break
                consecutive &= fragments[stop] == fragments[stop - 1] + 1
                stop += 1
            for axis in range(chunks.shape[1]):
                at = _store(out, at, long, chunks[first, axis])
            if stop - first == 1:
                out[at] = _SINGLE
                at = _store(out, at + 1, long, fragments[first])
            elif consecutive:
                out[at] = _RANGE
                at = _store(out, at + 1, long, fragments[first])
                at = _store(out, at, long, stop - first)
            else:
                out[at] = _LIST
                at = _store(out, at + 1, word, stop - first)
                for reference in range(first, stop):
                    at = _store(out, at, long, fragments[reference])
            blocks += 1
            first = stop
        _store(out, places[item], word, blocks)
    places[-1] = at
    return places


@kernel
def decode_manifests(
    data: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    limit: int,
    offsets: np.ndarray,
    chunks: np.ndarray,
    fragments: np.ndarray,
) -> tuple[int, int]:
    """Walk the manifests `data[start:stop]` and return (fault, the manifest at fault).

    Fills `offsets` with the running count of references, at most `limit`. `chunks` and
    `fragments` are filled too unless they are empty, so a first call can size them.
    """
    word, long = np.int64(4), np.int64(8)
    rank = chunks.shape[1]
    total = 0
    offsets[0] = 0
    for item in range(len(starts)):
        at, end = starts[item], stops[item]
        blocks = 0
        if at < end:
            if at + 4 > end:
                return TRUNCATED, item
            blocks = _load(data, at, word)
            at += 4
        for _ in range(blocks):
            head = at
            at += 8 * rank + 1
            if at > end:
                return TRUNCATED, item
            mode = data[at - 1]
            if mode > _LIST:
                return UNKNOWN_MODE, item
            body = at
            if mode == _SINGLE:
                at += long
            elif mode == _RANGE:
                at += 2 * long
            else:
                at += word
            if at > end:
                return TRUNCATED, item
            first, count = 0, 1
            if mode == _LIST:
                count = _load(data, body, word)
                at += 8 * count
                if at > end:
                    return TRUNCATED, item
            else:
                first = _load(data, body, long)
                if mode == _RANGE:
                    count = _load(data, body + 8, long)
            if first < 0 or count < 0:
                return NEGATIVE, item
            if count > limit - total:
                return TOO_MANY, item
            if len(fragments):
                for step in range(count):
                    if mode == _LIST:
                        fragment = _load(data, body + word + long * step, long)
                    else:
                        fragment = first + step
                    if fragment < 0:
                        return NEGATIVE, item
                    fragments[total + step] = fragment
                    for axis in range(rank):
                        chunks[total + step, axis] = _load(data, head + 8 * axis, long)
            total += count
        if at < end:
            return TRAILING, item
        offsets[item + 1] = total
    return 0, 0
