"""The compressed points of a LAZ or COPC file, readable by row range.

Chunks decode independently and from their start, so a read costs the rows from the start of its
first chunk to its own last row. The chunk table is checked once and reloaded where needed, which
keeps it out of pickles.
"""

import io
import struct
from dataclasses import dataclass, field
from functools import lru_cache

import lazrs
import numpy as np

from zvnumba.errors import InputError
from zvnumba.inputs.las.header import truncated
from zvnumba.inputs.las.laz_decoder import thread_decoder
from zvnumba.inputs.las.laz_helper import is_lazrs_failure
from zvnumba.inputs.las.laz_items import ALL_LAYERS, layer_count
from zvnumba.store.backends.backend import Backend

_UNCHUNKED, _POINTWISE, _LAYERED = 1, 2, 3
_VARIABLE = 0xFFFFFFFF
_STEP_BYTES = 4 << 20
"""Records decoded at a time, unless one chunk holds more."""


class _DecodeError(Exception):
    """Says why some chunks do not decode."""


@dataclass(frozen=True)
class LazPoints:
    """`count` records of `record_size` bytes, compressed into bytes `[start, end)` of a file."""

    backend: Backend = field(compare=False)
    key: str
    name: str
    version: str
    """Tells this file from every other, and from its own earlier content."""
    vlr: bytes
    count: int
    record_size: int
    start: int
    end: int
    returns: int
    """The sum of the header's counts by return number."""
    layers: int = field(default=ALL_LAYERS, compare=False)
    """Those to decode, in formats 6 to 10. The fields of the others hold arbitrary values."""

    def check(self) -> None:
        """Raise `InputError` unless the chunks are all there and hold `count` points."""
        try:
            size = lazrs.LazVlr(self.vlr).item_size()
        except lazrs.LazrsError as error:
            raise self._damaged(f"its LASzip record cannot be read ({error})") from None
        if size != self.record_size:
            raise self._damaged(f"its records have {self.record_size} bytes, but {size} in LASzip")
        rows, places = _table(self)
        if self._compressor == _LAYERED and self.count:
            # Such a chunk states its own count, which a table of fixed-size chunks does not.
            stated = int.from_bytes(self._get(int(places[-2]) + size, 4), "little")
            if stated != rows[-1] - rows[-2]:
                raise self._miscounted(f"{int(rows[-2]) + stated:,}")

    def breaks(self) -> np.ndarray:
        """Return the first row of each chunk."""
        if self._compressor != _UNCHUNKED and self._chunk_size != _VARIABLE:
            return np.arange(0, self.count, self._chunk_size, dtype=np.int64)
        return _table(self)[0][:-1]

    def read(self, start: int, stop: int, out: np.ndarray) -> None:
        """Fill the flat uint8 array `out` with records `[start, stop)`."""
        rows, places = _table(self)
        size = self.record_size
        while start < stop:
            first = int(np.searchsorted(rows, start, "right")) - 1
            base = int(rows[first])
            reach = int(np.searchsorted(rows, base + _STEP_BYTES // size, "right")) - 1
            last = min(max(reach, first + 1), int(np.searchsorted(rows, stop)))
            until = min(stop, int(rows[last]))
            chunks = slice(first, last + 1)
            try:
                records = self._decode(np.minimum(rows[chunks], until), places[chunks])
            except _DecodeError as error:
                cause = f"points {base:,} to {until:,} cannot be decoded ({error})"
                raise self._damaged(cause) from None
            wanted = (until - start) * size
            out[:wanted] = records[-wanted:]
            start, out = until, out[wanted:]
            if until == self.count and self._hides_points(rows[-2:], places[-2:]):
                raise self._miscounted("more")

    def _decode(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the records of consecutive chunks, valid until the next call."""
        decoder = thread_decoder()
        packed, decoded = int(places[-1] - places[0]), int(rows[-1] - rows[0]) * self.record_size
        memory = decoder.reserve(packed + decoded)
        if self.backend.read_into(self.key, int(places[0]), memory[:packed]) < packed:
            raise InputError(f"{self.name} has shrunk or vanished since it was opened.")
        if self._compressor == _LAYERED:
            chunks = np.split(memory[:packed], places[1:-1] - places[0])
            if not all(self._holds_its_layers(chunk) for chunk in chunks if len(chunk)):
                raise _DecodeError("a chunk is shorter than its layers")
        table = list(zip(np.diff(rows).tolist(), np.diff(places).tolist(), strict=True))
        if cause := decoder.decode((self.vlr, table, decoded, self.layers)):
            raise _DecodeError(cause)
        return memory[packed : packed + decoded]

    def _holds_its_layers(self, chunk: np.ndarray) -> bool:
        """Check the sizes that follow a chunk's first record and count: lazrs allocates them."""
        start = self.record_size + 4
        end = start + 4 * layer_count(self.vlr)
        return end <= len(chunk) and end + int(chunk[start:end].view("<u4").sum()) <= len(chunk)

    def _hides_points(self, rows: np.ndarray, places: np.ndarray) -> bool:
        """Tell whether the last chunk holds more points than the header leaves for it.

        Chunks of the older formats state no count, but their points use up their bytes exactly.
        A very regular point takes less than a byte, and only the counts by return then show it.
        """
        if self._compressor != _POINTWISE or self._chunk_size in (_VARIABLE, rows[1] - rows[0]):
            return False
        last = np.array([0, 1])
        if not self._decodes(rows + last, places):
            return False
        if self._decodes(rows, places - last):
            return True
        return self.returns > self.count and self._decodes(
            rows + last * min(self.returns - self.count, self._chunk_size), places
        )

    def _decodes(self, rows: np.ndarray, places: np.ndarray) -> bool:
        try:
            self._decode(rows, places)
        except _DecodeError:
            return False
        return True

    @property
    def _compressor(self) -> int:
        return int.from_bytes(self.vlr[:2], "little")

    @property
    def _chunk_size(self) -> int:
        return int.from_bytes(self.vlr[12:16], "little") or _VARIABLE

    def _load_table(self) -> tuple[np.ndarray, np.ndarray]:
        if self._compressor == _UNCHUNKED:
            return np.array([0, self.count]), np.array([self.start, self.end])
        first, at = self.start + 8, self._table_place()
        entries = self._entries(at)
        places = np.cumsum([first, *(length for _, length in entries)], dtype=object)
        if places[-1] > at:
            raise self._damaged("its chunks overrun its chunk table")
        if self._chunk_size == _VARIABLE:
            rows = np.cumsum([0, *(count for count, _ in entries)], dtype=object)
            if rows[-1] != self.count:
                raise self._miscounted(f"{rows[-1]:,}")
        else:
            # A writer may close with a chunk too short to hold even one raw record.
            chunks = len(entries)
            if entries and entries[-1][1] < self.record_size:
                chunks -= 1
            if chunks != -(-self.count // self._chunk_size):
                raise self._miscounted(f"{chunks:,} times up to {self._chunk_size:,}")
            rows = np.minimum(np.arange(chunks + 1) * self._chunk_size, self.count)
        filled = int(np.searchsorted(rows, self.count)) + 1
        return rows[:filled].astype(np.int64), places[:filled].astype(np.int64)

    def _table_place(self) -> int:
        at = int.from_bytes(self._get(self.start, 8), "little", signed=True)
        if at == -1:  # Written to a stream: the place comes last.
            at = int.from_bytes(self._get(-8, 8), "little", signed=True)
        if max(at, self.start) + 8 > self.end:
            raise truncated(self.name, self.end, "before the table that closes a LAZ file")
        if at < self.start + 8:
            raise self._damaged("it has no chunk table, as when its writer was interrupted")
        return at

    def _entries(self, at: int) -> list[tuple[int, int]]:
        version, chunks = struct.unpack("<II", self._get(at, 8))
        # lazrs allocates for the stated number, and every chunk starts with one raw record.
        if version or chunks > (at - self.start) // self.record_size + 1:
            raise self._damaged("its chunk table is not where its header says")
        raw = self._get(at, min(self.end - at, 64 + 16 * chunks))
        try:
            return list(lazrs.read_chunk_table_only(io.BytesIO(raw), lazrs.LazVlr(self.vlr)))
        except BaseException as error:
            if not is_lazrs_failure(error):
                raise
            raise InputError(
                f"{self.name} is truncated or damaged: its chunk table cannot be read ({error})."
            ) from None

    def _get(self, start: int, length: int) -> bytes:
        return self.backend.get(self.key, start, length) or b""

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self.name} is damaged: {cause}.")

    def _miscounted(self, found: str) -> InputError:
        counts = f"its header counts {self.count:,} points, but it holds {found}"
        return self._damaged(f"{counts}. Repair the count, so that none is lost")


@lru_cache(maxsize=256)
def _table(points: LazPoints) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the bytes at which the chunks start, each with a closing entry."""
    return points._load_table()
