"""Where each field lies in a LAS point record: the eleven formats, and extra bytes.

Fields have laspy's names, except that red, green and blue are the one field `color`.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from zvnumba.format.arrays import no_data_of
from zvnumba.format.schema import Column
from zvnumba.inputs.source import Field

POSITION_BYTES = 12

# Each field in order, with its NumPy type or its number of bits.
_Fields = dict[str, str | int]
_CLASS_FLAGS: _Fields = {"synthetic": 1, "key_point": 1, "withheld": 1}
_SCAN_FLAGS: _Fields = {"scan_direction_flag": 1, "edge_of_flight_line": 1}
_TIME: _Fields = {"gps_time": "f8"}
_COLOR: _Fields = {"color": "3u2"}
_NIR: _Fields = {"nir": "u2"}
_LEGACY: _Fields = {
    "intensity": "u2",
    "return_number": 3,
    "number_of_returns": 3,
    **_SCAN_FLAGS,
    "classification": 5,
    **_CLASS_FLAGS,
    "scan_angle_rank": "i1",
    "user_data": "u1",
    "point_source_id": "u2",
}
_MODERN: _Fields = {
    "intensity": "u2",
    "return_number": 4,
    "number_of_returns": 4,
    **_CLASS_FLAGS,
    "overlap": 1,
    "scanner_channel": 2,
    **_SCAN_FLAGS,
    "classification": "u1",
    "user_data": "u1",
    "scan_angle": "i2",
    "point_source_id": "u2",
    **_TIME,
}
_RAY: _Fields = {"return_point_wave_location": "f4", "x_t": "f4", "y_t": "f4", "z_t": "f4"}
_WAVE = {"wavepacket_index": "u1", "wavepacket_offset": "u8", "wavepacket_size": "u4"} | _RAY
_MEASURED = {"intensity", "scan_angle_rank", "scan_angle", *_TIME, *_COLOR, *_NIR, *_RAY}
"""The fields that can be averaged. All others are labels."""
BIT_FIELDS = {name for name, kind in _MODERN.items() if isinstance(kind, int)}
"""The fields that have at most 16 values in every format."""
FORMATS = (
    _LEGACY,
    _LEGACY | _TIME,
    _LEGACY | _COLOR,
    _LEGACY | _TIME | _COLOR,
    _LEGACY | _TIME | _WAVE,
    _LEGACY | _TIME | _COLOR | _WAVE,
    _MODERN,
    _MODERN | _COLOR,
    _MODERN | _COLOR | _NIR,
    _MODERN | _WAVE,
    _MODERN | _COLOR | _NIR | _WAVE,
)
FIRST_MODERN_FORMAT = 6

DESCRIPTOR = struct.Struct("<2xBB32s76x3d3d32s")
"""An extra-bytes descriptor: type, options, name, three scales, three offsets, description."""
EXTRA_TYPES = tuple(
    np.dtype(f"<{code}") for code in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")
)
UNDOCUMENTED = "ExtraBytes"
NO_DATA, EXTREMES, _SCALED, _SHIFTED = 1, 6, 8, 16
"""Bits of a descriptor's options."""
_NO_DATA_AT = 40


@dataclass(frozen=True)
class Slot:
    """One field of a record. Extra bytes keep the `descriptor` that declared them, if any."""

    column: Column
    field: Field
    descriptor: bytes | None = None

    @property
    def end(self) -> int:
        return self.field.offset + self.column.row_bytes

    @property
    def scaling(self) -> tuple[tuple[float, ...], tuple[float, ...]] | None:
        """The scale and offset of each channel, if the stored numbers are not the values."""
        if self.descriptor is None:
            return None
        code, options, _, *numbers, _ = DESCRIPTOR.unpack(self.descriptor)
        if code == 0 or not options & (_SCALED | _SHIFTED):
            return None
        width = self.column.width
        scales = tuple(numbers[:width]) if options & _SCALED else (1.0,) * width
        offsets = tuple(numbers[3 : 3 + width]) if options & _SHIFTED else (0.0,) * width
        return scales, offsets

    @property
    def scaled_column(self) -> Column:
        """The column of the field's values, once its scaling is applied."""
        pairs = list(zip(*self.scaling, strict=True)) if self.scaling else [(1.0, 0.0)]
        no_data = [raw * scale + offset for raw in self.column.no_data for scale, offset in pairs]
        dtype = np.dtype("<f8")
        return replace(self.column, dtype=dtype, no_data=no_data_of(no_data, dtype))

    def view(self, records: np.ndarray) -> np.ndarray:
        """Return the field's bytes in `records`, (n, size) uint8, typed and without a copy."""
        values = records[:, self.field.offset : self.end].view(self.column.dtype)
        return values if self.column.shape else values[:, 0]

    def unpack(self, records: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with the field's values, and return it."""
        values = self.view(records)
        # Channel by channel: NumPy is slow over a short last axis.
        for channel in np.ndindex(self.column.shape):
            out[:, *channel] = values[:, *channel]
        if self.field.bits:
            out >>= self.field.shift
            out &= (1 << self.field.bits) - 1
        return out

    def pack(self, records: np.ndarray, values: np.ndarray) -> None:
        """Store `values`, which must fit, in `records`, whose bits must still be zero."""
        target = self.view(records)
        if self.field.bits:
            target |= values.astype(np.uint8) << self.field.shift
        else:
            target[...] = values


def integer_positions(records: np.ndarray) -> np.ndarray:
    """Return the (n, 3) int32 positions in `records`, without a copy."""
    return records[:, :POSITION_BYTES].view("<i4")


@cache
def standard_slots(point_format: int) -> tuple[Slot, ...]:
    """Return the fields that follow the position in a record of `point_format`."""
    slots, bit = [], 8 * POSITION_BYTES
    for name, code in FORMATS[point_format].items():
        bits = code if isinstance(code, int) else 0
        dtype = np.dtype("u1" if bits else f"<{code}")
        channels = ("red", "green", "blue") if name == "color" else None
        label = name not in _MEASURED
        column = Column(name, dtype.base, dtype.shape, channel_names=channels, label=label)
        slots.append(Slot(column, Field(bit // 8, bit % 8, bits)))
        bit += bits or 8 * dtype.itemsize
    return tuple(slots)


def extra_slot(descriptor: bytes, offset: int) -> Slot:
    """Return the field that `descriptor` declares; ValueError if its type is unknown."""
    code, options, raw_name, *_ = DESCRIPTOR.unpack(descriptor)
    raw_name = raw_name.partition(b"\0")[0]
    try:
        name = raw_name.decode()
    except UnicodeDecodeError:
        name = raw_name.decode("latin-1")
    if code > 3 * len(EXTRA_TYPES):
        raise ValueError(f"its extra field {name!r} has the unknown type {code}")
    if code == 0:  # Plain bytes, counted in the options.
        width, dtype = options, EXTRA_TYPES[0]
    else:  # Codes 1 to 10 are the types, 11 to 20 pairs of them, and 21 to 30 triples.
        further, kind = divmod(code - 1, len(EXTRA_TYPES))
        width, dtype = 1 + further, EXTRA_TYPES[kind]
    column = Column(name or UNDOCUMENTED, dtype, _shape(width), label=None if code else True)
    if code and options & NO_DATA:  # Each channel's is 8 bytes wide, whatever the type.
        declared = np.frombuffer(descriptor, f"<{dtype.kind}8", width, _NO_DATA_AT)
        column = replace(column, no_data=no_data_of(declared.tolist(), dtype))
    return Slot(column, Field(offset), descriptor)


def describe_extra(name: str, dtype: np.dtype[Any], width: int) -> bytes:
    """Return the descriptor of `width` values: up to three, or up to 255 plain bytes."""
    if width > 3:
        code, options = 0, width
    else:
        code, options = 1 + EXTRA_TYPES.index(dtype) + len(EXTRA_TYPES) * (width - 1), 0
    return DESCRIPTOR.pack(code, options, name.encode(), *[0.0] * 6, b"")


def without_extremes(descriptor: bytes) -> bytes:
    """Return `descriptor` with no claim about the least and greatest value."""
    code, options = descriptor[2:4]
    return descriptor[:3] + bytes([options & ~EXTREMES if code else options]) + descriptor[4:]


def record_slots(point_format: int, size: int, descriptors: Sequence[bytes]) -> list[Slot]:
    """Return every field of a record of `size` bytes; ValueError if they do not fit in it."""
    slots = list(standard_slots(point_format))
    # Some tools strip the extra bytes and leave their description behind.
    for descriptor in descriptors if size > slots[-1].end else ():
        slot = extra_slot(descriptor, slots[-1].end)
        if slot.column.width:
            slots.append(slot)
    spare = size - slots[-1].end
    if spare < 0:
        raise ValueError(
            f"its records have {size} bytes, but the fields of point format {point_format} "
            f"and its extra bytes need {slots[-1].end}"
        )
    if spare:
        column = Column(UNDOCUMENTED, np.dtype("u1"), _shape(spare), label=True)
        slots.append(Slot(column, Field(slots[-1].end)))
    return slots


def _shape(width: int) -> tuple[int, ...]:
    return () if width == 1 else (width,)
