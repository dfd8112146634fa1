"""The header and the variable-length records of a LAS file, as values and as bytes.

Parsed here rather than by laspy, which rewrites the records it knows, reads only the first
extra-bytes record, and takes longer to import than a small file takes to build.
"""

import struct
from base64 import b64decode, b64encode
from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np

from zvnumba.errors import InputError

Fetch = Callable[[int, int], bytes]
"""Returns `length` bytes of the file from `start`, fewer at its end."""

HEADER = np.dtype(
    [
        ("signature", "S4"),
        ("file_source_id", "<u2"),
        ("global_encoding", "<u2"),
        ("guid", "V16"),
        ("version", "u1", 2),
        ("system", "S32"),
        ("software", "S32"),
        ("created", "<u2", 2),
        ("header_size", "<u2"),
        ("data_start", "<u4"),
        ("vlr_count", "<u4"),
        ("point_format", "u1"),
        ("record_size", "<u2"),
        ("legacy_count", "<u4"),
        ("legacy_returns", "<u4", 5),
        ("scales", "<f8", 3),
        ("offsets", "<f8", 3),
        ("max_min", "<f8", (3, 2)),
        ("waveform_start", "<u8"),
        ("evlr_start", "<u8"),
        ("evlr_count", "<u4"),
        ("count", "<u8"),
        ("returns", "<u8", 15),
        ("max_min_time", "<f8", 2),
        ("time_offset", "<u2"),
    ]
)
HEADER_SIZES = (227, 227, 227, 235, 375, 393)
"""By minor version; each header is a prefix of the next."""

STANDARD_TIME, INTERNAL_WAVEFORMS, EXTERNAL_WAVEFORMS, WKT_BIT, OFFSET_TIME = 1, 2, 4, 16, 64
COMPRESSED_BIT, FORMAT_BITS = 0x80, 0x3F

LASZIP = ("laszip encoded", 22204)
EXTRA_BYTES = ("LASF_Spec", 4)
PROJECTION = "LASF_Projection"
WKT, WKT2 = (PROJECTION, 2112), (PROJECTION, 4224)
LIBLAS_WKT, PROJJSON = ("liblas", 2112), ("PDAL", 4225)

MAX_VLR_BYTES = 0xFFFF
MAX_RECORD_BYTES = 1 << 20
_MAX_RECORDS = 1 << 16
_VLR = struct.Struct("<2x16sHH32s")
_EVLR = struct.Struct("<2x16sHQ32s")


@dataclass(frozen=True)
class Record:
    """A variable-length record. An `extended` one stands behind the points."""

    user: str
    id: int
    description: str
    data: bytes
    extended: bool = False

    @property
    def kind(self) -> tuple[str, int]:
        return self.user, self.id

    @property
    def describes_crs(self) -> bool:
        return self.user == PROJECTION or self.kind in (LIBLAS_WKT, PROJJSON)

    def to_bytes(self) -> bytes:
        user, description = self.user.encode("latin-1"), self.description.encode("latin-1")
        form = _EVLR if self.extended else _VLR
        return form.pack(user, self.id, len(self.data), description) + self.data

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"data": b64encode(self.data).decode()}

    @classmethod
    def from_json(cls, value: dict[str, Any]) -> "Record":
        data = b64decode(value["data"])
        return cls(value["user"], value["id"], value["description"], data, value["extended"])


@dataclass(frozen=True)
class Header:
    """What precedes and follows the points, which lie within bytes `[data_start, data_end)`."""

    fields: np.void
    count: int
    data_start: int
    data_end: int
    records: tuple[Record, ...]
    oversized: tuple[str, ...]
    """Names of the records that were too large to load."""


def text(raw: bytes) -> str:
    """Decode a zero-padded field so that encoding it again gives the same bytes."""
    return raw.partition(b"\0")[0].decode("latin-1")


def read_header(fetch: Fetch, size: int, name: str) -> Header:
    """Parse a file of `size` bytes, checking every length and offset against that size."""
    head = fetch(0, 4096)
    if head[:4] != b"LASF":
        raise InputError(f"{name} is not a LAS or LAZ file: it does not start with 'LASF'.")
    if size < HEADER_SIZES[0]:
        raise truncated(name, size, "inside the header")
    major, minor = head[24:26]
    if major != 1 or minor >= len(HEADER_SIZES):
        raise InputError(f"{name} is LAS {major}.{minor}; versions 1.0 to 1.5 can be read.")
    fields = np.frombuffer(head[: HEADER_SIZES[minor]].ljust(HEADER.itemsize, b"\0"), HEADER)[0]
    header_size, start = int(fields["header_size"]), int(fields["data_start"])
    if not HEADER_SIZES[minor] <= header_size <= start:
        raise InputError(
            f"{name} is damaged: a LAS 1.{minor} header cannot be {header_size} bytes long "
            f"with points from byte {start}."
        )
    if start > size:
        raise truncated(name, size, f"before its points, which start at byte {start:,}")
    for axis, scale, offset in zip(
        "xyz", fields["scales"].tolist(), fields["offsets"].tolist(), strict=True
    ):
        if not scale or not isfinite(abs(scale) * 2**31 + abs(offset)):
            raise InputError(
                f"{name} is damaged: with scale {scale} and offset {offset}, its {axis} would be "
                f"{'NaN or infinite' if scale else 'the same for every point'}."
            )
    if start > len(head):
        head = fetch(0, min(start, MAX_RECORD_BYTES))

    def near(at: int, length: int) -> bytes:
        return head[at : at + length] if at + length <= len(head) else fetch(at, length)

    records, oversized = _records(near, header_size, start, int(fields["vlr_count"]), False, name)
    end = size
    if fields["evlr_count"]:
        end = int(fields["evlr_start"])
        if end < start:
            raise InputError(f"{name} is damaged: its extended records start before its points.")
        more, oversized = _records(near, end, size, int(fields["evlr_count"]), True, name)
        records += more
    if start <= fields["waveform_start"] < end:
        end = int(fields["waveform_start"])
    count = int(fields["count"]) or int(fields["legacy_count"])
    return Header(fields, count, start, end, tuple(records), tuple(oversized))


def truncated(name: str, size: int, where: str) -> InputError:
    return InputError(f"{name} is truncated: it ends after {size:,} bytes, {where}.")


def _records(
    fetch: Fetch, at: int, end: int, count: int, extended: bool, name: str
) -> tuple[list[Record], list[str]]:
    form = _EVLR if extended else _VLR
    kind = "extended" if extended else "variable-length"
    overrun = InputError(
        f"{name} is truncated or damaged: its {count:,} {kind} records do not end by byte {end:,}."
    )
    if count > _MAX_RECORDS:
        raise overrun
    records, oversized = [], []
    for _ in range(count):
        if at + form.size > end:
            raise overrun
        user, number, length, description = form.unpack(fetch(at, form.size))
        at += form.size + length
        if at > end:
            raise overrun
        if length > MAX_RECORD_BYTES:
            oversized.append(text(user))
        else:
            data = fetch(at - length, length) if length else b""
            records.append(Record(text(user), number, text(description), data, extended))
    return records, oversized
