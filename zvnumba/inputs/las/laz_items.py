"""The items that a LASzip record lists, and the layers in which formats 6 to 10 keep fields."""

import struct
from collections.abc import Iterable

import lazrs

ALL_LAYERS: int = lazrs.SELECTIVE_DECOMPRESS_ALL

_ITEM = struct.Struct("<3H")
"""Type, bytes and version."""
_COUNT_AT, _ITEMS_AT = 32, 34
_LEGACY_WAVEFORM = 9
_LAYER_COUNTS = {10: 9, 11: 1, 12: 2, 13: 1}
"""By item type: point, colour, colour and infrared, waveform. Extra bytes have one each."""

_FIELDS_IN = {
    lazrs.SELECTIVE_DECOMPRESS_XY_RETURNS_CHANNEL: "return_number number_of_returns "
    "scanner_channel",
    lazrs.SELECTIVE_DECOMPRESS_CLASSIFICATION: "classification",
    lazrs.SELECTIVE_DECOMPRESS_FLAGS: "synthetic key_point withheld overlap scan_direction_flag "
    "edge_of_flight_line",
    lazrs.SELECTIVE_DECOMPRESS_INTENSITY: "intensity",
    lazrs.SELECTIVE_DECOMPRESS_SCAN_ANGLE: "scan_angle",
    lazrs.SELECTIVE_DECOMPRESS_USER_DATA: "user_data",
    lazrs.SELECTIVE_DECOMPRESS_POINT_SOURCE_ID: "point_source_id",
    lazrs.SELECTIVE_DECOMPRESS_GPS_TIME: "gps_time",
    lazrs.SELECTIVE_DECOMPRESS_RGB: "color",
    lazrs.SELECTIVE_DECOMPRESS_NIR: "nir",
    lazrs.SELECTIVE_DECOMPRESS_WAVEPACKET: "wavepacket_index wavepacket_offset wavepacket_size "
    "return_point_wave_location x_t y_t z_t",
}
_LAYER_OF = {name: layer for layer, names in _FIELDS_IN.items() for name in names.split()}


def layers_for(standard: Iterable[str], extra_bytes: bool) -> int:
    """Return the layers that hold the positions, some `standard` fields and perhaps extra bytes."""
    layers: int = lazrs.SELECTIVE_DECOMPRESS_XY_RETURNS_CHANNEL | lazrs.SELECTIVE_DECOMPRESS_Z
    for name in standard:
        layers |= _LAYER_OF.get(name, ALL_LAYERS)
    if extra_bytes:
        layers |= lazrs.SELECTIVE_DECOMPRESS_ALL_EXTRA_BYTES
    return layers


def layer_count(vlr: bytes) -> int:
    """Return the number of layers in each chunk."""
    return sum(_LAYER_COUNTS.get(kind, size) for kind, size, _ in _items(vlr))


def as_laszip_writes(vlr: bytes) -> bytes:
    """Correct a record of lazrs, which calls the waveform coding of formats 4 and 5 version 2.

    That coding has only version 1, and LASzip refuses any other.
    """
    items = [
        _ITEM.pack(kind, size, 1 if kind == _LEGACY_WAVEFORM else version)
        for kind, size, version in _items(vlr)
    ]
    return vlr[:_ITEMS_AT] + b"".join(items)


def _items(vlr: bytes) -> list[tuple[int, ...]]:
    count = int.from_bytes(vlr[_COUNT_AT:_ITEMS_AT], "little")
    return list(_ITEM.iter_unpack(vlr[_ITEMS_AT : _ITEMS_AT + count * _ITEM.size]))
