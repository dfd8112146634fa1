"""GeoTIFF keys, as LAS files before 1.4 hold them: a directory, a list of doubles and a text."""

import struct
from collections.abc import Mapping
from enum import IntEnum
from typing import Any

from zvnumba.inputs.las.header import PROJECTION, Record, text

Keys = dict[int, Any]
"""A code, a number or a text for each key."""


class Key(IntEnum):
    MODEL = 1024
    CITATION = 1026
    GEOGRAPHIC = 2048
    GEOGRAPHIC_CITATION = 2049
    DATUM = 2050
    MERIDIAN = 2051
    ELLIPSOID_UNIT = 2052
    ANGULAR_UNIT = 2054
    ELLIPSOID = 2056
    SEMI_MAJOR = 2057
    SEMI_MINOR = 2058
    INVERSE_FLATTENING = 2059
    MERIDIAN_LONGITUDE = 2061
    PROJECTED = 3072
    PROJECTED_CITATION = 3073
    CONVERSION = 3074
    METHOD = 3075
    LINEAR_UNIT = 3076
    LINEAR_UNIT_SIZE = 3077
    VERTICAL = 4096
    VERTICAL_CITATION = 4097
    VERTICAL_DATUM = 4098
    VERTICAL_UNIT = 4099


USER_DEFINED = 32767
LENGTHS = {9001: ("metre", 1.0), 9002: ("foot", 0.3048), 9003: ("US survey foot", 1200 / 3937)}
"""The usual units of length by EPSG code, in metres."""

_DIRECTORY, _DOUBLES, _STRINGS = 34735, 34736, 34737
_ENTRY = struct.Struct("<4H")


def read_keys(records: Mapping[tuple[str, int], bytes]) -> Keys:
    """Return the keys in a file's records, which are given by their kind."""
    directory, doubles, strings = (
        records.get((PROJECTION, id), b"") for id in (_DIRECTORY, _DOUBLES, _STRINGS)
    )
    keys: Keys = {}
    entries = directory[_ENTRY.size : len(directory) // _ENTRY.size * _ENTRY.size]
    for key, place, count, value in _ENTRY.iter_unpack(entries):
        if place == 0:
            keys[key] = value
        elif place == _DOUBLES and 8 * value + 8 <= len(doubles):
            (keys[key],) = struct.unpack_from("<d", doubles, 8 * value)
        elif place == _STRINGS:
            keys[key] = text(strings[value : value + count]).strip("| ")
    return keys


def write_keys(keys: Keys) -> Record:
    """Return the directory of `keys`, which are all codes."""
    rows = [(1, 1, 0, len(keys)), *((key, 0, 1, code) for key, code in keys.items())]
    data = b"".join(_ENTRY.pack(*row) for row in rows)
    return Record(PROJECTION, _DIRECTORY, "GeoTIFF keys", data)


def code_of(keys: Keys, key: Key) -> int | None:
    """Return the EPSG code that `key` holds, if it holds one."""
    value = keys.get(key)
    return value if isinstance(value, int) and 0 < value < USER_DEFINED else None


def citation(keys: Keys) -> str:
    """Return the name that the keys give their system."""
    cited = (Key.PROJECTED_CITATION, Key.CITATION, Key.GEOGRAPHIC_CITATION)
    return next((str(keys[key]) for key in cited if keys.get(key)), "user-defined")
