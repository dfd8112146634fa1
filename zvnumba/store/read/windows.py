"""Read a range of a cell's bytes straight into the caller's array.

Blosc compresses in independent blocks, so only the blocks under the range are decompressed and,
from a local file, read. Cells in other codecs have no window and are read whole.
"""

import struct
from itertools import pairwise

import numpy as np

from zvnumba import buffers
from zvnumba.errors import StoreError
from zvnumba.format.fields import located
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Chunk
from zvnumba.store.backends.backend import Backend
from zvnumba.store.cells import GridCells, StoredCells
from zvnumba.store.zarr_v3 import blosc

_PREFIX = struct.Struct("<II")
_UNCOMPRESSED, _UNSPLIT = 0x02, 0x10
_HEAD_BYTES = 1 << 12


class _Stored:
    """A cell's stored bytes, of which `head` is in hand."""

    def __init__(self, backend: Backend, key: str, offset: int, size: int, head: bytes) -> None:
        self._backend, self._key, self._offset = backend, key, offset
        self.size, self.head = size, head

    def read_into(self, start: int, out: np.ndarray) -> None:
        if start + len(out) <= len(self.head):
            out[:] = as_bytes(self.head)[start : start + len(out)]
        elif self._backend.read_into(self._key, self._offset + start, out) != len(out):
            raise StoreError("the cell ends early")


class Window:
    """One cell, open for reading by range. `size` is the length of its payload."""

    def __init__(self, place: str, stored: _Stored, size: int, plain_at: int = 0) -> None:
        self.place, self.size = place, size
        self._stored, self._plain_at = stored, plain_at

    def read_into(self, start: int, out: np.ndarray) -> None:
        """Fill the flat uint8 `out` with the payload's bytes from `start` on."""
        with located(self.place):
            if not 0 <= start <= start + len(out) <= self.size:
                raise StoreError(f"the cell has only {self.size} bytes")
            if len(out):
                self._read(start + _PREFIX.size, out)

    def _read(self, start: int, out: np.ndarray) -> None:
        self._stored.read_into(self._plain_at + start, out)

    def _check_prefix(self, data: bytes | memoryview) -> None:
        if len(data) < _PREFIX.size or _PREFIX.unpack_from(data) != (1, self.size):
            raise StoreError(f"the prefix of the cell does not match its {self.size} bytes")


class _BloscWindow(Window):
    """`edges` are where each block starts in the stored bytes, and where the last one ends."""

    def __init__(self, place: str, stored: _Stored, size: int, edges: np.ndarray) -> None:
        super().__init__(place, stored, size)
        self._edges = edges

    def _read(self, start: int, out: np.ndarray) -> None:
        *settings, total, block, _ = blosc.HEADER.unpack_from(self._stored.head)
        edges, stop = self._edges, start + len(out)
        first, last = start // block, -(-stop // block)
        room = blosc.HEADER.size + 4 * (last - first)
        data = buffers.reuse("window.stored", room + int(edges[last] - edges[first]), np.uint8)
        self._stored.read_into(int(edges[first]), data[room:])
        # The blocks that lie wholly in the range go straight to `out`; those at its ends cannot.
        cuts = sorted({first, -(-start // block), last if stop == total else stop // block, last})
        for a, b in pairwise(cuts):
            low, high = a * block, min(b * block, total)
            table = blosc.HEADER.size + 4 * (b - a)
            # Each run of blocks becomes a frame of its own, its header over bytes already used.
            frame = data[room + edges[a] - edges[first] - table : room + edges[b] - edges[first]]
            version, codec, flags, item = settings
            flags |= _UNSPLIT if high - low < block else 0
            sizes = (high - low, min(block, high - low), len(frame))
            blosc.HEADER.pack_into(frame.data, 0, version, codec, flags, item, *sizes)
            frame[blosc.HEADER.size : table] = as_bytes(
                (edges[a:b] - edges[a] + table).astype("<i4")
            )
            if start <= low and high <= stop:
                blosc.decompress(frame, out[low - start : high - start])
                continue
            plain = buffers.reuse("window.block", high - low, np.uint8)
            blosc.decompress(frame, plain)
            if not low:
                self._check_prefix(plain.data)
            begin, end = max(start, low), min(stop, high)
            out[begin - start : end - start] = plain[begin - low : end - low]


def open_window(cells: StoredCells, chunk: Chunk) -> Window | None:
    """Open a cell; None if it can only be read whole, or if that should say what is wrong with it.

    From an object store the cell is fetched at once, since a request costs more than its bytes.
    """
    if not isinstance(cells, GridCells) or chunk not in cells.occupied:
        return None
    array, backend, place = cells.array, cells.backend, cells.place(chunk)
    names = [codec["name"] for codec in array.codecs]
    if names not in (["vlen-bytes"], ["vlen-bytes", "blosc"]) or max(array.chunk_shape) > 1:
        return None
    with located(place):
        if (extent := array.extent(cells.grid.index(chunk))) is None:
            return None
        key, offset, size = extent
        if backend.is_local:
            whole = backend.size(key) or 0
            size = whole if size is None else size
            fits = offset + size <= whole
            head = backend.get(key, offset, min(size, _HEAD_BYTES)) if fits else None
        else:
            head = backend.get(key, offset, size) if (size or 0) < 1 << 28 else None
            size = len(head or b"") if size is None else size
        if head is None or len(head) < (blosc.HEADER.size if names[1:] else _PREFIX.size):
            return None
        stored = _Stored(backend, key, offset, size, head)
        return _blosc_window(place, stored) if names[1:] else _plain_window(place, stored, 0)


def _plain_window(place: str, stored: _Stored, at: int) -> Window:
    window = Window(place, stored, stored.size - at - _PREFIX.size, at)
    window._check_prefix(stored.head[at : at + _PREFIX.size])
    return window


def _blosc_window(place: str, stored: _Stored) -> Window | None:
    _, _, flags, _, total, block, size = blosc.HEADER.unpack_from(stored.head)
    believable = _PREFIX.size <= total <= min(size * blosc.MAX_EXPANSION, blosc.largest_input())
    if size != stored.size or not believable:
        return None
    if flags & _UNCOMPRESSED:
        return (
            _plain_window(place, stored, blosc.HEADER.size)
            if size == total + blosc.HEADER.size
            else None
        )
    count = -(-total // max(block, 1))
    if not _PREFIX.size <= block <= total or blosc.HEADER.size + 4 * count > size:
        return None
    table = np.empty(4 * count, np.uint8)
    stored.read_into(blosc.HEADER.size, table)
    edges = np.append(table.view("<i4").astype(np.int64), size)
    # A writer with several threads leaves its blocks in any order.
    if edges[0] != blosc.HEADER.size + 4 * count or (edges[1:] <= edges[:-1]).any():
        return None
    return _BloscWindow(place, stored, total - _PREFIX.size, edges)
