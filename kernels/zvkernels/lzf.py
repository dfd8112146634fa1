"""Expand LZF, the compression of PCD files."""

import numpy as np

from zvkernels.jit import kernel

_LITERALS, _LONG = 0, 7
"""Values of a control byte's upper three bits. Those between give the lengths of short copies."""


@kernel
def expand_lzf(data: np.ndarray, out: np.ndarray) -> int:
    """Expand uint8 `data` into `out`; return the bytes written, or -1 if damaged or too long.

    Each control byte starts a run of literal bytes, or a copy of bytes already written.
    """
    at = filled = 0
    while at < len(data):
        kind, low = np.int64(data[at]) >> 5, np.int64(data[at]) & 31
        at += 1
        if kind == _LITERALS:
            length = low + 1
            if at + length > len(data) or filled + length > len(out):
                return -1
            for place in range(length):
                out[filled + place] = data[at + place]
            at += length
        else:
            length = kind + 2
            if kind == _LONG and at < len(data):
                length += np.int64(data[at])
                at += 1
            if at == len(data):
                return -1
            source = filled - (low << 8) - np.int64(data[at]) - 1
            at += 1
            if source < 0 or filled + length > len(out):
                return -1
            for place in range(length):  # A copy may overlap itself.
                out[filled + place] = out[source + place]
        filled += length
    return filled
