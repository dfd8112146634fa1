"""Read ranges of a cell's bytes straight into the caller's array, from any backend.

Blosc compresses in independent blocks, so only the blocks under a range are fetched and expanded.
A cell in another codec, or one that looks damaged, is read whole, which says what is wrong with it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from zvnumba import buffers
from zvnumba.errors import StoreError
from zvnumba.format.fields import located
from zvnumba.format.vlen import CELL_PREFIX
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.spans import Fetched, Span
from zvnumba.store.zarr_v3 import blosc

Ranges = Sequence[Sequence[int]]
"""Pairs of start and stop."""

_HEAD_BYTES = 20 << 10
"""Holds the header and the table of blocks of our largest cell, and all of a small one."""
_MOST_BYTES_AT_ONCE = 1 << 26
"""A cell that claims more is not fetched in one request, even if all of it is wanted."""
_RUN_BYTES = 1 << 22
"""The blocks that are expanded in one call, which bounds the buffer for their stored bytes."""
_UNCOMPRESSED, _UNSPLIT = 0x02, 0x10


@dataclass(frozen=True)
class Extent:
    """Where the Zarr chunk that holds a cell is stored: all of a value, or a span of a shard.

    Without `size`, the chunk is one byte string behind a prefix. With it, the chunk is a blob of
    that many bytes, and the cell is all of them or the `part` (start, length).
    """

    span: Span
    is_blosc: bool
    size: int | None = None
    part: tuple[int, int] | None = None

    def payload(self, decoded: int) -> tuple[int, int] | None:
        """Return the cell's (start, length) in a chunk of `decoded` bytes; None if none fits."""
        if self.size is not None:
            return (self.part or (0, decoded)) if decoded == self.size else None
        if decoded < CELL_PREFIX.size:
            return None
        return CELL_PREFIX.size, decoded - CELL_PREFIX.size

    def head(self, whole: bool) -> Span:
        """Return what to fetch first, given whether the `whole` cell will be read."""
        key, start, stop = self.span
        if whole and (stop is None or stop - start <= _MOST_BYTES_AT_ONCE):
            return self.span
        limit = start + _HEAD_BYTES
        return Span(key, start, limit if stop is None else min(stop, limit))


class Window(ABC):
    """One cell, open for reading by range. Threads may share it."""

    place: str
    _size: int
    by_range = True
    """False if the first read decodes the whole cell, which the window then holds."""

    @property
    def size(self) -> int:
        """The length of the payload."""
        return self._size

    def read_into(self, start: int, out: np.ndarray) -> None:
        """Fill the flat uint8 `out` with the payload's bytes from `start` on."""
        self.read_ranges([(start, start + len(out))], out)

    def read_ranges(self, ranges: Ranges, out: np.ndarray, fetched: Fetched | None = None) -> None:
        """Fill `out` with `ranges` of the payload, end to end. `fetched` holds their `spans`."""
        with located(self.place):
            if not all(0 <= start <= stop <= self.size for start, stop in ranges):
                raise StoreError(f"the cell has only {self.size} bytes")
            if len(out):
                self._read(ranges, out, fetched)

    def spans(self, ranges: Ranges) -> list[Span]:
        """Return the stored bytes that reading `ranges` would still have to fetch."""
        return []

    @abstractmethod
    def _read(self, ranges: Ranges, out: np.ndarray, fetched: Fetched | None) -> None: ...


def _targets(ranges: Ranges, out: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the start of each range, and its part of `out`."""
    at = 0
    for start, stop in ranges:
        yield start, out[at : at + stop - start]
        at += stop - start


class WholeWindow(Window):
    """A cell that is not read by range: `decode` returns its payload."""

    by_range = False

    def __init__(self, place: str, decode: Callable[[], np.ndarray]) -> None:
        self.place, self._decode = place, decode
        self._payload: np.ndarray | None = None

    @property
    def payload(self) -> np.ndarray:
        if self._payload is None:
            self._payload = self._decode()
        return self._payload

    @property
    def size(self) -> int:
        return len(self.payload)

    def _read(self, ranges: Ranges, out: np.ndarray, fetched: Fetched | None) -> None:
        for start, target in _targets(ranges, out):
            target[:] = self.payload[start : start + len(target)]


@dataclass(frozen=True, eq=False)
class _Stored:
    """The stored bytes of a Zarr chunk, of which `head` is in hand."""

    backend: Backend
    key: str
    offset: int
    head: np.ndarray

    def missing(self, start: int, stop: int) -> list[Span]:
        start = max(start, len(self.head))
        return [Span(self.key, self.offset + start, self.offset + stop)] if start < stop else []

    def read_into(self, start: int, out: np.ndarray, fetched: Fetched | None = None) -> None:
        known = self.head[start : start + len(out)]
        out[: len(known)] = known
        for span in self.missing(start, start + len(out)):
            rest = out[len(known) :]
            if fetched is not None and len(held := fetched.get(span)) == len(rest):
                rest[:] = held
            elif self.backend.read_into(self.key, span.start, rest) != len(rest):
                raise StoreError("the cell ends early")


class _PlainWindow(Window):
    """A payload that lies uncompressed from byte `first` of `stored` on."""

    def __init__(self, place: str, stored: _Stored, first: int, size: int) -> None:
        self.place, self._size, self._stored, self._first = place, size, stored, first

    def spans(self, ranges: Ranges) -> list[Span]:
        first = self._first
        return [span for a, b in ranges for span in self._stored.missing(first + a, first + b)]

    def _read(self, ranges: Ranges, out: np.ndarray, fetched: Fetched | None) -> None:
        for start, target in _targets(ranges, out):
            self._stored.read_into(self._first + start, target, fetched)


class _BloscWindow(Window):
    """A payload in a Blosc frame. `edges` are where each block is stored, and the frame's end."""

    def __init__(
        self,
        place: str,
        stored: _Stored,
        payload: tuple[int, int],
        header: blosc.Header,
        edges: np.ndarray,
        has_prefix: bool,
    ) -> None:
        self.place, self._stored, self._header, self._edges = place, stored, header, edges
        self._first, self._size = payload
        self._has_prefix = has_prefix

    def spans(self, ranges: Ranges) -> list[Span]:
        block, spans = self._header.block, []
        for start, stop in ranges:
            if start < stop <= self.size:
                first, last = (self._first + start) // block, (self._first + stop - 1) // block
                spans += self._stored.missing(int(self._edges[first]), int(self._edges[last + 1]))
        return spans

    def _read(self, ranges: Ranges, out: np.ndarray, fetched: Fetched | None) -> None:
        if fetched is None and not self._stored.backend.is_local:
            fetched = Fetched(self._stored.backend, self.spans(ranges))
        block = self._header.block
        held, plain = -1, out[:0]  # The last block that was expanded for a part of it.
        for start, target in _targets(ranges, out):
            at = self._first + start
            while len(target):
                number, skipped = divmod(at, block)
                if skipped or len(target) < block:
                    if number != held:
                        held, plain = number, self._block(number, fetched)
                    count = min(len(plain) - skipped, len(target))
                    target[:count] = plain[skipped : skipped + count]
                else:
                    count = min(len(target), max(_RUN_BYTES, block)) // block * block
                    self._expand(number, target[:count], fetched)
                at, target = at + count, target[count:]

    def _block(self, number: int, fetched: Fetched | None) -> np.ndarray:
        header = self._header
        size = min(header.block, header.size - number * header.block)
        plain = buffers.reuse("window.block", size, np.uint8)
        self._expand(number, plain, fetched)
        if number == 0 and self._has_prefix and not _is_prefix(plain, self.size):
            raise StoreError(f"the prefix of the cell does not match its {self.size} bytes")
        return plain

    def _expand(self, first: int, out: np.ndarray, fetched: Fetched | None) -> None:
        """Fill `out` from block `first` on, by making a frame of those blocks alone."""
        header = self._header
        count = -(-len(out) // header.block)
        edges = self._edges[first : first + count + 1]
        start, table_end = int(edges[0]), blosc.HEADER.size + 4 * count
        frame = buffers.reuse("window.frame", table_end + int(edges[-1]) - start, np.uint8)
        flags, block = header.flags, header.block
        if len(out) < block:  # Blosc never splits the short block at the end of a frame.
            flags, block = flags | _UNSPLIT, len(out)
        versions = header.version, header.codec_version
        blosc.HEADER.pack_into(
            frame.data, 0, *versions, flags, header.typesize, len(out), block, len(frame)
        )
        frame[blosc.HEADER.size : table_end].view("<i4")[:] = edges[:-1] + (table_end - start)
        self._stored.read_into(start, frame[table_end:], fetched)
        blosc.decompress(frame, out)


def _is_prefix(data: np.ndarray, size: int) -> bool:
    return len(data) >= CELL_PREFIX.size and CELL_PREFIX.unpack_from(data.data) == (1, size)


def open_window(
    place: str, backend: Backend, extent: Extent, asked: Span, head: np.ndarray
) -> Window | None:
    """Open a cell whose first bytes, `asked` for, are `head`. None if it must be read whole."""
    stored = _Stored(backend, asked.key, asked.start, head)
    length = _stored_length(backend, extent, asked, head)
    if length is None or not len(head):
        return None
    if not extent.is_blosc:
        return _open_plain(place, stored, extent, 0, length)
    try:
        header = blosc.read_header(head, length)
    except StoreError:
        return None
    if not header.flags & _UNCOMPRESSED:
        return _open_blosc(place, stored, extent, header)
    if length != blosc.HEADER.size + header.size:
        return None
    return _open_plain(place, stored, extent, blosc.HEADER.size, header.size)


def _stored_length(backend: Backend, extent: Extent, asked: Span, head: np.ndarray) -> int | None:
    """Return the stored bytes of a chunk; None if there are fewer than its shard claims.

    Where asking would cost a request, the chunk's own first bytes are believed.
    """
    key, start, stop = extent.span
    is_cut = asked.stop is not None and len(head) < asked.stop - start
    if stop is not None:
        must_ask = backend.is_local and stop - start > len(head)
        return None if is_cut or (must_ask and stop > (backend.size(key) or 0)) else stop - start
    if asked.stop is None or is_cut:
        return len(head)
    if not backend.is_local and extent.is_blosc:
        return int(blosc.HEADER.unpack_from(head.data)[-1])
    return backend.size(key)


def _open_plain(
    place: str, stored: _Stored, extent: Extent, at: int, decoded: int
) -> Window | None:
    """Open a chunk whose `decoded` bytes are stored as they are, from byte `at` on."""
    if (payload := extent.payload(decoded)) is None:
        return None
    first, size = payload
    if extent.size is None and not _is_prefix(stored.head[at:], size):
        return None
    return _PlainWindow(place, stored, at + first, size)


def _open_blosc(place: str, stored: _Stored, extent: Extent, header: blosc.Header) -> Window | None:
    payload = extent.payload(header.size)
    if payload is None or header.block < CELL_PREFIX.size:
        return None
    table_end = blosc.HEADER.size + 4 * -(-header.size // header.block)
    if table_end > header.stored:
        return None
    table = np.empty(table_end - blosc.HEADER.size, np.uint8)
    stored.read_into(blosc.HEADER.size, table)
    edges = np.empty(len(table) // 4 + 1, np.int64)
    edges[:-1], edges[-1] = table.view("<i4"), header.stored
    # A writer with several threads leaves its blocks in any order.
    if edges[0] != table_end or (edges[1:] <= edges[:-1]).any():
        return None
    return _BloscWindow(place, stored, payload, header, edges, has_prefix=extent.size is None)
