"""Draco streams, each of which holds a chunk's vertices and the faces among them. Lossy."""

from typing import NamedTuple

import numpy as np

from zvnumba.errors import OptionError, StoreError, require
from zvnumba.format.ragged import as_bytes

DEFAULT_BITS = 14

_METHOD_BYTE = 8
_SEQUENTIAL = 0
"""The one method of encoding that leaves vertices in their order."""


class Stream(NamedTuple):
    """(N, 3) float32 `positions` and (M, 3) int64 `faces`."""

    positions: np.ndarray
    faces: np.ndarray
    keeps_order: bool


def encode(positions: np.ndarray, faces: np.ndarray, bits: int = DEFAULT_BITS) -> np.ndarray:
    """Quantise 3-D `positions` to `bits` bits. Vertices and triangles keep their order."""
    draco = require("DracoPy", "draco", "Writing Draco")
    if positions.shape[1] != 3 or faces.shape[1] != 3:
        raise OptionError("Draco holds only triangles in three dimensions.")
    if not 1 <= bits <= 30:
        raise OptionError(f"Draco quantises to between 1 and 30 bits, not {bits}.")
    stream = draco.encode(
        positions.astype(np.float32),
        faces.astype(np.uint32) if len(faces) else None,
        quantization_bits=bits,
        compression_level=7,
        preserve_order=True,
    )
    return as_bytes(stream)


def decode(payload: np.ndarray) -> Stream:
    draco = require("DracoPy", "draco", "Reading Draco")
    try:
        shape = draco.decode(payload.tobytes())
    except (draco.FileTypeException, ValueError, RuntimeError, MemoryError) as error:
        raise StoreError(f"the Draco stream is damaged: {error}") from error
    positions = np.array(shape.points, np.float32).reshape(-1, 3)
    faces = np.array(getattr(shape, "faces", ()), np.int64).reshape(-1, 3)
    if faces.size and not 0 <= faces.min() <= faces.max() < len(positions):
        raise StoreError("a face of the Draco stream names a vertex that it lacks")
    return Stream(positions, faces, keeps_order=bool(payload[_METHOD_BYTE] == _SEQUENTIAL))
