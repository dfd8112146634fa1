"""The coordinate system of a LAS file, from its WKT record or else its GeoTIFF keys."""

import struct
from functools import lru_cache
from hashlib import sha256
from typing import TYPE_CHECKING, Any

from zvnumba.errors import StoreError
from zvnumba.format.schema import Axis, default_axes
from zvnumba.inputs.crs import axes_of, unit_name
from zvnumba.inputs.las.header import PROJECTION, WKT, Record, text

if TYPE_CHECKING:
    from pyproj import CRS

Keys = dict[int, Any]

_DIRECTORY, _DOUBLES, _STRINGS = 34735, 34736, 34737
_MODEL, _GEOGRAPHIC, _DATUM, _ELLIPSOID = 1024, 2048, 2050, 2056
_PROJECTED, _CONVERSION, _METHOD, _LINEAR_UNIT = 3072, 3074, 3075, 3076
_VERTICAL, _VERTICAL_UNIT = 4096, 4099
_CITATIONS = (3073, 1026, 2049)
_USER_DEFINED = 32767

_UNITS = {9001: ("metre", 1.0), 9002: ("foot", 0.3048), 9003: ("US survey foot", 1200 / 3937)}
# GeoTIFF's method codes and parameter keys, in PROJ's words.
_METHODS = {
    1: "tmerc",
    7: "merc",
    8: "lcc",
    9: "lcc",
    10: "laea",
    11: "aea",
    12: "aeqd",
    16: "sterea",
    18: "cass",
    22: "poly",
}
_PARAMETERS = {
    "lat_1": (3078, 3081),
    "lat_2": (3079,),
    "lon_0": (3080, 3084, 3088),
    "lat_0": (3081, 3085, 3089),
    "x_0": (3082, 3086, 3090),
    "y_0": (3083, 3087, 3091),
    "k_0": (3092, 3093),
}


@lru_cache(maxsize=64)
def read_crs(records: tuple[Record, ...]) -> tuple[dict[str, Any] | None, tuple[Axis, ...]]:
    """Return the PROJJSON and the axes that a file's projection records describe.

    A system that PROJ cannot be told becomes a local one, equal only to the same records.
    """
    data = {record.kind: record.data for record in reversed(records)}
    keys = _keys(*(data.get((PROJECTION, id), b"") for id in (_DIRECTORY, _DOUBLES, _STRINGS)))
    wkt, fallback = (
        data.get(kind, b"").partition(b"\0")[0].decode(errors="replace").strip(" \r\n'\"")
        for kind in (WKT, ("liblas", WKT[1]))
    )
    keyed = any(keys.get(key) for key in (_PROJECTED, _METHOD, _GEOGRAPHIC, _DATUM))
    if not (wkt or fallback or keyed):
        return None, default_axes(3)
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    spellings = [wkt, keys if keyed else None, fallback]
    for spelling in filter(None, spellings):
        try:
            found = CRS.from_wkt(spelling) if isinstance(spelling, str) else _from_keys(keys)
        except (CRSError, KeyError, TypeError):
            continue
        crs = found.to_json_dict()
        height = _UNITS.get(keys.get(_VERTICAL_UNIT, 0))
        return crs, axes_of(crs, unit_name(height[0]) if height else None)
    return _unknown(keys, wkt or fallback), default_axes(3)


def write_crs(crs: dict[str, Any], as_keys: bool) -> Record:
    """Spell `crs` as GeoTIFF keys, if asked to and it has EPSG codes; else as WKT."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS.from_json_dict(crs)
    except CRSError as error:
        raise StoreError(f"The store's coordinate system is not PROJJSON: {error}") from None
    if as_keys and (system.is_projected or system.is_geographic):
        codes = [part.to_epsg(100) for part in system.sub_crs_list or [system]]
        if all(code and code < _USER_DEFINED for code in codes):
            model, first = (1, _PROJECTED) if system.is_projected else (2, _GEOGRAPHIC)
            entries = [(_MODEL, model), *zip((first, _VERTICAL), codes, strict=False)]
            data = struct.pack("<4H", 1, 1, 0, len(entries))
            data += b"".join(struct.pack("<4H", key, 0, 1, code) for key, code in entries)
            return Record(PROJECTION, _DIRECTORY, "GeoTIFF keys", data)
    try:
        wkt = system.to_wkt("WKT1_GDAL")
    except CRSError:
        wkt = system.to_wkt()
    return Record(*WKT, "OGC coordinate system", wkt.encode() + b"\0")


def _keys(directory: bytes, doubles: bytes, strings: bytes) -> Keys:
    keys: Keys = {}
    entries = directory[8 : len(directory) // 8 * 8]
    for key, place, count, value in struct.iter_unpack("<4H", entries):
        if place == 0:
            keys[key] = value
        elif place == _DOUBLES and 8 * value + 8 <= len(doubles):
            (keys[key],) = struct.unpack_from("<d", doubles, 8 * value)
        elif place == _STRINGS:
            keys[key] = text(strings[value : value + count]).strip("| ")
    return keys


def _code(keys: Keys, key: int) -> int | None:
    value = keys.get(key)
    return value if isinstance(value, int) and 0 < value < _USER_DEFINED else None


def _from_keys(keys: Keys) -> "CRS":
    from pyproj import CRS
    from pyproj.crs import CompoundCRS
    from pyproj.exceptions import CRSError

    if code := _code(keys, _PROJECTED):
        flat = _in_unit(CRS.from_epsg(code), keys.get(_LINEAR_UNIT))
    elif keys.get(_MODEL) == 1 or keys.get(_PROJECTED) or _METHOD in keys:
        flat = _in_unit(_projected(keys), keys.get(_LINEAR_UNIT))
    else:
        flat = _geographic(keys)
    if code := _code(keys, _VERTICAL):
        try:
            height = _in_unit(CRS.from_epsg(code), keys.get(_VERTICAL_UNIT))
            if height.is_vertical:
                return CompoundCRS(f"{flat.name} + {height.name}", [flat, height])
        except CRSError:
            pass  # GeoTIFF 1.0 put codes of ellipsoids and datums here.
    return flat


def _geographic(keys: Keys) -> "CRS":
    from pyproj import CRS
    from pyproj.crs import Datum, Ellipsoid, GeographicCRS
    from pyproj.crs.datum import CustomDatum

    if code := _code(keys, _GEOGRAPHIC):
        return CRS.from_epsg(code)
    if code := _code(keys, _DATUM):
        datum = Datum.from_epsg(code)
    else:
        datum = CustomDatum(ellipsoid=Ellipsoid.from_epsg(keys[_ELLIPSOID]))
    return GeographicCRS(datum.name, datum)


def _projected(keys: Keys) -> "CRS":
    from pyproj import CRS
    from pyproj.crs import CoordinateOperation, ProjectedCRS

    if code := _code(keys, _CONVERSION):
        conversion: Any = CoordinateOperation.from_epsg(code)
    else:
        method = _METHODS[keys[_METHOD]]
        metres = _UNITS[keys.get(_LINEAR_UNIT, 9001)][1]
        values = {"proj": method, "ellps": "GRS80"}
        for name, candidates in _PARAMETERS.items():
            value = next((keys[key] for key in candidates if key in keys), None)
            if value is not None:
                values[name] = value * metres if name in ("x_0", "y_0") else value
        if method == "merc" and 3078 in keys:
            values["lat_ts"] = keys[3078]
        conversion = CRS.from_dict(values).coordinate_operation
    return ProjectedCRS(conversion, _citation(keys), geodetic_crs=_geographic(keys))


def _in_unit(system: "CRS", code: int | None) -> "CRS":
    """Apply a unit key, which many surveys use to put a metric EPSG system in feet."""
    name, metres = _UNITS.get(code or 0, (None, None))
    if metres is None or system.is_geographic or system.is_compound:
        return system
    if abs(system.axis_info[0].unit_conversion_factor - metres) < 1e-9:
        return system
    from pyproj import CRS

    crs = system.to_json_dict()
    if crs.pop("id", None):
        crs["name"] += f" ({name})"
    for axis in crs["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return CRS.from_json_dict(crs)


def _citation(keys: Keys) -> str:
    return next((str(keys[key]) for key in _CITATIONS if keys.get(key)), "user-defined")


def _unknown(keys: Keys, wkt: str) -> dict[str, Any]:
    numbers = sorted((key, value) for key, value in keys.items() if not isinstance(value, str))
    digest = sha256(repr((numbers, wkt)).encode()).hexdigest()[:8]
    name = wkt.split('"')[1] if '"' in wkt else _citation(keys)
    unit = {"type": "LinearUnit", "name": "unknown", "conversion_factor": 1}
    axes = [
        {"name": axis, "abbreviation": axis, "direction": direction, "unit": unit}
        for axis, direction in (("x", "east"), ("y", "north"))
    ]
    return {
        "type": "EngineeringCRS",
        "name": f"{name} (not understood, {digest})",
        "datum": {"name": "unknown"},
        "coordinate_system": {"subtype": "Cartesian", "axis": axes},
    }
