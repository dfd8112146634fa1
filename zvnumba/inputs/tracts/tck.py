"""MRtrix `.tck` files: rows of x, y, z, with NaN after each streamline and infinity at the end."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from zvkernels.shapes import count_delimiters, drop_delimiters
from zvnumba.errors import InputError
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tracts.blocks import BLOCK_ROWS, Region, TractSource, tract_schema, unzipped
from zvnumba.model import Batch
from zvnumba.store.backends.backend import Backend

MAGIC = "mrtrix tracks"
_MAX_HEADER_BYTES = 1 << 20
_TASK_ROWS = 128 * BLOCK_ROWS
_DTYPES = {"float32le": "<f4", "float32be": ">f4", "float64le": "<f8", "float64be": ">f8"}


@dataclass
class _Tck(TractSource):
    length: int
    """Rows before the end marker, delimiters included; a block is `BLOCK_ROWS` of them."""

    def read_blocks(self, first: int, stop: int) -> Batch:
        start, end = (min(block * BLOCK_ROWS, self.length) for block in (first, stop))
        rows = self.region.read(3 * start, 3 * end).reshape(-1, 3)
        ids = np.empty(len(rows), np.int64)
        kept = drop_delimiters(rows, self.tracks[first], ids)
        return Batch(rows[:kept], {}, ids[:kept])


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    """Open a TCK file; its header's entries are kept for export."""
    backend, key, stamp = unzipped(backend, key, name, context)
    entries, header_end = _header(backend.get(key, 0, _MAX_HEADER_BYTES) or b"", name)
    region = _region(backend, key, name, dict(entries), header_end)
    length, stray = divmod((backend.size(key) or 0) - region.start, 3 * region.dtype.itemsize)
    length -= 1
    if stray or length < 0 or not np.isinf(region.read(3 * length, 3 * length + 3)).all():
        raise InputError(
            f"{name} is truncated: it stops after {max(length + 1, 0):,} rows, without the row of "
            "infinities that ends a TCK file."
        )
    spans = [(start, min(start + _TASK_ROWS, length)) for start in range(0, length, _TASK_ROWS)]
    counts = context.map(f"Indexing {name}", partial(_count, region), spans)
    tracks = np.cumsum(np.concatenate([[0], *counts]))
    rows = np.minimum(np.arange(len(tracks)) * BLOCK_ROWS, length) - tracks
    if length and not np.isnan(region.read(3 * length - 3, 3 * length)).all():
        tracks[-1] += 1  # The end marker stands in for the last delimiter.
    promised = dict(entries).get("count", "")
    if promised.isdecimal() and promised.lstrip("0") not in ("", str(tracks[-1])):
        context.note(f"{name} holds {tracks[-1]:,} streamlines, but its header says {promised}.")
    kept = [[key, value] for key, value in entries if key not in ("count", "datatype", "file")]
    schema = tract_schema(region.dtype.newbyteorder("<"), (), {"tck": {"header": kept}})
    return _Tck(name, schema, stamp, region, rows, tracks, length)


def _header(raw: bytes, name: str) -> tuple[list[tuple[str, str]], int]:
    """Return the entries in order, as a key may repeat, and the byte at which the header ends."""
    if not raw.startswith(MAGIC.encode()):
        raise InputError(f"{name} is not a TCK file: it does not start with {MAGIC!r}.")
    entries: list[tuple[str, str]] = []
    first, *lines = raw.splitlines(keepends=True)
    end = len(first)
    for line in lines:
        end += len(line)
        text = line.decode(errors="replace").strip()
        if text == "END":
            return entries, end
        key, colon, value = text.partition(":")
        if colon:
            entries.append((key.strip(), value.strip()))
        elif text and entries:
            entries.append((entries[-1][0], text))
    raise InputError(f"{name} is truncated or damaged: its header has no END line.")


def _region(backend: Backend, key: str, name: str, header: dict[str, str], end: int) -> Region:
    datatype = header.get("datatype", "Float32LE")
    if datatype.lower() not in _DTYPES:
        raise InputError(
            f"{name} has the datatype {datatype!r}; TCK allows Float32 or Float64, then LE or BE."
        )
    place = header.get("file", f". {end}")
    here, _, start = place.partition(" ")
    if here != "." or not start.strip().isdecimal() or len(start) > 20 or int(start) < end:
        raise InputError(f"{name}: 'file: {place}' does not name a byte after its own header.")
    return Region(backend, key, name, int(start), np.dtype(_DTYPES[datatype.lower()]))


def _count(region: Region, span: tuple[int, int]) -> np.ndarray:
    return count_delimiters(region.read(3 * span[0], 3 * span[1]).reshape(-1, 3), BLOCK_ROWS)
