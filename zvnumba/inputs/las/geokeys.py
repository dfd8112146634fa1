"""The coordinate system that GeoTIFF keys describe, by EPSG codes or by its numbers."""

import re
from contextlib import suppress
from math import degrees, pi
from typing import Any

from pyproj import CRS
from pyproj.crs import CompoundCRS, CoordinateOperation, Datum, Ellipsoid, PrimeMeridian
from pyproj.database import get_units_map
from pyproj.exceptions import CRSError

from zvnumba.inputs.las.keys import LENGTHS, Key, Keys, citation, code_of

_ANGLES = {9101: ("radian", 1.0), 9105: ("grad", pi / 200), 9106: ("grad", pi / 200)}
"""By EPSG code, in radians. Any other unit is a spelling of degrees."""
_GEOCENTRIC_MODEL, _PROJECTED_MODEL = 3, 1
_ELLIPSOID_HEIGHTS = range(5001, 5034)
"""GeoTIFF 1.0's vertical codes for heights above one ellipsoid or another."""
_NO_CITATION = ("", "UNKNOWN", "UNNAMED")
_CITED_DATUMS = {"NAVD88": 5103, "NAVD1988": 5103, "NGVD29": 5102, "NGVD1929": 5102}

# GeoTIFF's method codes and parameter keys, in PROJ's words.
_METHODS = {
    1: "tmerc",
    3: "omerc +no_uoff",
    7: "merc",
    8: "lcc",
    9: "lcc",
    10: "laea",
    11: "aea",
    12: "aeqd",
    13: "eqdc",
    14: "stere",
    15: "stere",
    16: "sterea",
    17: "eqc",
    18: "cass",
    19: "gnom",
    20: "mill",
    21: "ortho",
    22: "poly",
    23: "robin",
    24: "sinu",
    25: "vandg",
    26: "nzmg",
    27: "tmerc +axis=wsu",
    28: "cea",
    9815: "omerc",
}
_POLAR = 15
_ANGLE_KEYS = {
    "lat_1": (3078,),
    "lat_2": (3079,),
    "lon_0": (3080, 3084, 3088, 3095),
    "lat_0": (3081, 3085, 3089),
    "alpha": (3094,),
    "gamma": (3096,),
}
_LENGTH_KEYS = {"x_0": (3082, 3086, 3090), "y_0": (3083, 3087, 3091)}
_SCALE_KEYS = {"k_0": (3092, 3093)}


def horizontal(keys: Keys) -> CRS:
    """Return the system of x and y; CRSError, KeyError or TypeError if the keys do not give one."""
    if keys.get(Key.MODEL) == _GEOCENTRIC_MODEL:
        return _in_unit(_geocentric(keys), _length(keys, Key.ELLIPSOID_UNIT))
    if code := code_of(keys, Key.PROJECTED):
        return _in_unit(CRS.from_epsg(code), _length(keys, Key.LINEAR_UNIT))
    if keys.get(Key.MODEL) == _PROJECTED_MODEL or keys.get(Key.PROJECTED) or Key.METHOD in keys:
        return _in_unit(_projected(keys), _length(keys, Key.LINEAR_UNIT))
    return _geographic(keys)


def with_heights(flat: CRS, keys: Keys) -> CRS | None:
    """Add the vertical system that the keys name, if they do; None if it is not understood."""
    code, datum = code_of(keys, Key.VERTICAL), code_of(keys, Key.VERTICAL_DATUM)
    cited = re.sub(r"[\W_]", "", str(keys.get(Key.VERTICAL_CITATION, "")).upper())
    if len(flat.axis_info) > 2 or not (code or datum or cited not in _NO_CITATION):
        return flat
    # Without a unit key, heights that only a datum names are in the unit of x and y.
    unit = _length(keys, Key.VERTICAL_UNIT)
    usual = unit or (None if flat.is_geographic else _unit_of(flat))
    named = None
    with suppress(CRSError):
        named = CRS.from_epsg(code) if code else None
    if named is not None and named.is_vertical:
        height = _in_unit(named, unit)
    elif code in _ELLIPSOID_HEIGHTS or (named is not None and named.is_geographic):
        spelled = flat.to_3d().to_json_dict()
        if usual and usual["conversion_factor"] != 1:
            spelled.pop("id", None)
            spelled["coordinate_system"]["axis"][2]["unit"] = usual
        return CRS.from_json_dict(spelled)
    else:
        # GeoTIFF 1.0 put the codes of datums where those of systems belong.
        by_name = [number for name, number in _CITED_DATUMS.items() if name in cited]
        found = (_heights_above(number, usual) for number in (code, datum, *by_name) if number)
        if (above := next(filter(None, found), None)) is None:
            return None
        height = above
    return CompoundCRS(f"{flat.name} + {height.name}", [flat, height])


def _heights_above(code: int, unit: dict[str, Any] | None) -> CRS | None:
    try:
        datum = Datum.from_epsg(code)
        axes = [_axis("Gravity-related height", "H", "up", unit or "metre")]
        name = f"{datum.name} height"
        return _identified(_system("VerticalCRS", name, "vertical", axes, **_as_member(datum)))
    except CRSError:
        return None


def _geographic(keys: Keys) -> CRS:
    if code := code_of(keys, Key.GEOGRAPHIC):
        return CRS.from_epsg(code)
    datum = Datum.from_epsg(code) if (code := code_of(keys, Key.DATUM)) else _own_datum(keys)
    unit: str | dict[str, Any] = "degree"
    if angle := _ANGLES.get(keys.get(Key.ANGULAR_UNIT, 0)):
        unit = {"type": "AngularUnit", "name": angle[0], "conversion_factor": angle[1]}
    axes = [_axis("Longitude", "lon", "east", unit), _axis("Latitude", "lat", "north", unit)]
    return _system("GeographicCRS", datum.name, "ellipsoidal", axes, **_as_member(datum))


def _own_datum(keys: Keys) -> Datum:
    """Return a datum that has no code, under the name that Esri's and GDAL's writers cite."""
    if code := code_of(keys, Key.ELLIPSOID):
        ellipsoid = Ellipsoid.from_epsg(code).to_json_dict()
    else:
        unit = _length(keys, Key.ELLIPSOID_UNIT)
        metres = unit["conversion_factor"] if unit else 1
        ellipsoid = {"name": "unknown", "semi_major_axis": keys[Key.SEMI_MAJOR] * metres}
        if keys.get(Key.INVERSE_FLATTENING):
            ellipsoid["inverse_flattening"] = keys[Key.INVERSE_FLATTENING]
        else:  # With neither number, it is a sphere.
            minor = keys.get(Key.SEMI_MINOR) or keys[Key.SEMI_MAJOR]
            ellipsoid["semi_minor_axis"] = minor * metres
    cited = re.search(r"Datum = ([^|]+)", str(keys.get(Key.GEOGRAPHIC_CITATION)))
    name = cited[1] if cited else "unknown"
    datum = {"type": "GeodeticReferenceFrame", "name": name, "ellipsoid": ellipsoid}
    if code := code_of(keys, Key.MERIDIAN):
        datum["prime_meridian"] = PrimeMeridian.from_epsg(code).to_json_dict()
    elif longitude := keys.get(Key.MERIDIAN_LONGITUDE):
        datum["prime_meridian"] = {"name": "unknown", "longitude": longitude * _degrees(keys)}
    return Datum.from_json_dict(datum)


def _geocentric(keys: Keys) -> CRS:
    base = _geographic(keys)
    if base.is_geocentric or base.datum is None:
        return base
    axes = [_axis(f"Geocentric {axis}", axis, f"geocentric{axis}", "metre") for axis in "XYZ"]
    spelled = base.to_json_dict()
    datum = {key: spelled[key] for key in ("datum", "datum_ensemble") if key in spelled}
    return _identified(_system("GeodeticCRS", base.name, "Cartesian", axes, **datum))


def _projected(keys: Keys) -> CRS:
    axes = [_axis("Easting", "E", "east", "metre"), _axis("Northing", "N", "north", "metre")]
    if code := code_of(keys, Key.CONVERSION):
        conversion = CoordinateOperation.from_epsg(code).to_json_dict()
    else:
        mapped = CRS.from_proj4(_proj_string(keys)).to_json_dict()
        conversion, axes = mapped["conversion"], mapped["coordinate_system"]["axis"]
    base = _geographic(keys).to_json_dict()
    name = citation(keys)
    return _system("ProjectedCRS", name, "Cartesian", axes, base_crs=base, conversion=conversion)


def _proj_string(keys: Keys) -> str:
    unit = _length(keys, Key.LINEAR_UNIT)
    metres = unit["conversion_factor"] if unit else 1
    values = {}
    for table, factor in ((_ANGLE_KEYS, _degrees(keys)), (_LENGTH_KEYS, metres), (_SCALE_KEYS, 1)):
        for name, candidates in table.items():
            if given := [keys[key] for key in candidates if key in keys]:
                values[name] = given[0] * factor
    method = _METHODS[keys[Key.METHOD]]
    if method.startswith("omerc"):
        values["lonc"] = values.pop("lon_0")
    elif method in ("merc", "eqc", "cea") and "lat_1" in values:
        values["lat_ts"] = values.pop("lat_1")
    elif keys[Key.METHOD] == _POLAR and abs(values["lat_0"]) != 90:
        values["lat_ts"] = values["lat_0"]
        values["lat_0"] = 90 if values["lat_ts"] > 0 else -90
    elif "lat_0" in values and method in ("lcc", "aea", "eqdc"):
        values.setdefault("lat_1", values["lat_0"])
    return " ".join([f"+proj={method} +ellps=GRS80", *(f"+{k}={v}" for k, v in values.items())])


def _degrees(keys: Keys) -> float:
    """Return the degrees in the keys' unit of angles."""
    angle = _ANGLES.get(keys.get(Key.ANGULAR_UNIT, 0))
    return degrees(angle[1]) if angle else 1.0


def _length(keys: Keys, key: Key) -> dict[str, Any] | None:
    """Return the unit that `key` names as PROJJSON, or None if it names none."""
    code = keys.get(key)
    if code in LENGTHS:
        name, metres = LENGTHS[code]
    elif code_of(keys, key) and (known := _epsg_lengths().get(str(code))):
        name, metres = known
    elif key is Key.LINEAR_UNIT and keys.get(Key.LINEAR_UNIT_SIZE):
        name, metres = "unknown", keys[Key.LINEAR_UNIT_SIZE]
    else:
        return None
    return {"type": "LinearUnit", "name": name, "conversion_factor": metres}


def _epsg_lengths() -> dict[str, tuple[str, float]]:
    units = get_units_map("EPSG", "linear").values()
    return {unit.code: (unit.name, unit.conv_factor) for unit in units}


def _unit_of(system: CRS) -> dict[str, Any]:
    axis = system.axis_info[0]
    name, metres = axis.unit_name, axis.unit_conversion_factor
    return {"type": "LinearUnit", "name": name, "conversion_factor": metres}


def _in_unit(system: CRS, unit: dict[str, Any] | None) -> CRS:
    """Apply a unit key, which many surveys use to put a metric EPSG system in feet."""
    if unit is None or system.is_geographic or system.is_compound:
        return system
    if abs(system.axis_info[0].unit_conversion_factor - unit["conversion_factor"]) < 1e-9:
        return system
    crs = system.to_json_dict()
    if crs.pop("id", None):
        crs["name"] += f" ({unit['name']})"
    for axis in crs["coordinate_system"]["axis"]:
        axis["unit"] = unit
    return CRS.from_json_dict(crs)


def _identified(system: CRS) -> CRS:
    """Return EPSG's own entry for `system`, if there is one."""
    code = system.to_epsg()
    return CRS.from_epsg(code) if code else system


def _as_member(datum: Datum) -> dict[str, Any]:
    spelled = datum.to_json_dict()
    return {"datum_ensemble" if spelled["type"] == "DatumEnsemble" else "datum": spelled}


def _axis(name: str, letter: str, direction: str, unit: str | dict[str, Any]) -> dict[str, Any]:
    return {"name": name, "abbreviation": letter, "direction": direction, "unit": unit}


def _system(kind: str, name: str, subtype: str, axes: list[dict[str, Any]], **more: Any) -> CRS:
    system = {"subtype": subtype, "axis": axes}
    return CRS.from_json_dict({"type": kind, "name": name, "coordinate_system": system, **more})
