"""The coordinate system of a LAS file, from its WKT or PROJJSON records or its GeoTIFF keys."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

from zvnumba.errors import StoreError
from zvnumba.format.schema import Axis
from zvnumba.inputs.crs import Crs, axes_of, unit_name
from zvnumba.inputs.las.header import LIBLAS_WKT, PROJJSON, WKT, WKT2, Record
from zvnumba.inputs.las.keys import (
    LENGTHS,
    USER_DEFINED,
    Key,
    Keys,
    citation,
    code_of,
    read_keys,
    write_keys,
)

_NAMING_KEYS = (Key.PROJECTED, Key.METHOD, Key.CONVERSION, Key.GEOGRAPHIC, Key.DATUM)
_VERTICAL_KEYS = (Key.VERTICAL, Key.VERTICAL_DATUM, Key.VERTICAL_CITATION)


class Described(NamedTuple):
    """A file's system as PROJJSON, its axes with their units, and what was not understood."""

    crs: Crs | None
    axes: tuple[Axis, ...]
    doubt: str = ""


@lru_cache(maxsize=64)
def read_crs(records: tuple[Record, ...]) -> Described:
    """Return what the first of a file's projection records that is understood describes.

    A system that is not understood becomes a local one, equal only to the same records.
    """
    data = {record.kind: record.data for record in reversed(records)}
    keys = read_keys(data)
    texts = [_text(data, kind) for kind in (WKT2, PROJJSON, WKT)]
    spellings: list[str | Keys] = [*texts, _text(data, LIBLAS_WKT)]
    if code_of(keys, Key.PROJECTED) or code_of(keys, Key.GEOGRAPHIC) or code_of(keys, Key.DATUM):
        spellings.insert(len(texts), keys)
    elif any(keys.get(key) for key in _NAMING_KEYS):
        spellings.append(keys)  # libLAS's WKT names a datum where these give only its shape.
    flat, height = _unit(keys, Key.LINEAR_UNIT), _unit(keys, Key.VERTICAL_UNIT)
    bare_axes = Axis("x", unit=flat), Axis("y", unit=flat), Axis("z", unit=height)
    if not any(spellings):
        return Described(None, bare_axes)
    for spelling in filter(None, spellings):
        crs, doubt = _from_text(spelling) if isinstance(spelling, str) else _from_keys(keys)
        if crs is not None:
            return Described(crs, axes_of(crs, height), doubt)
    wkt = next((text for text in spellings if text and isinstance(text, str)), "")
    name = wkt.split('"')[1] if '"' in wkt else citation(keys)
    return Described(_unknown(name, keys, wkt), bare_axes, f"the coordinate system {name[:80]!r}")


def _text(data: Mapping[tuple[str, int], bytes], kind: tuple[str, int]) -> str:
    return data.get(kind, b"").partition(b"\0")[0].decode(errors="replace").strip(" \r\n'\"")


def _unit(keys: Keys, key: Key) -> str | None:
    return unit_name(LENGTHS[keys[key]][0]) if keys.get(key) in LENGTHS else None


def _from_text(text: str) -> tuple[Crs | None, str]:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    with suppress(CRSError):
        return (CRS.from_json(text) if text[0] == "{" else CRS.from_wkt(text)).to_json_dict(), ""
    return None, ""


def _from_keys(keys: Keys) -> tuple[Crs | None, str]:
    from pyproj.exceptions import CRSError

    from zvnumba.inputs.las.geokeys import horizontal, with_heights

    try:
        flat = horizontal(keys)
    except (CRSError, KeyError, TypeError):
        return None, ""
    with suppress(CRSError):
        if (whole := with_heights(flat, keys)) is not None:
            return whole.to_json_dict(), ""
    given = [keys[key] for key in _VERTICAL_KEYS if keys.get(key) not in (None, 0, USER_DEFINED)]
    return flat.to_json_dict(), f"the vertical system {given[0]!r}"


def write_crs(crs: Crs, as_keys: bool) -> Record:
    """Spell `crs` as GeoTIFF keys, if asked to and it has EPSG codes; else as WKT."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS.from_json_dict(crs)
    except CRSError as error:
        raise StoreError(f"The store's coordinate system is not PROJJSON: {error}") from None
    if as_keys and system.is_geocentric and (code := system.to_epsg(100)):
        return write_keys({Key.MODEL: 3, Key.GEOGRAPHIC: code})
    if as_keys and (system.is_projected or system.is_geographic):
        codes = [part.to_epsg(100) for part in system.sub_crs_list or [system]]
        if all(code and code < USER_DEFINED for code in codes):
            model, first = (1, Key.PROJECTED) if system.is_projected else (2, Key.GEOGRAPHIC)
            coded = zip((first, Key.VERTICAL), codes, strict=False)
            return write_keys({Key.MODEL: model, **dict(coded)})
    try:
        wkt = system.to_wkt("WKT1_GDAL")
    except CRSError:
        wkt = system.to_wkt()
    return Record(*WKT, "OGC coordinate system", wkt.encode() + b"\0")


def _unknown(name: str, keys: Keys, wkt: str) -> Crs:
    numbers = sorted((key, value) for key, value in keys.items() if not isinstance(value, str))
    digest = sha256(repr((numbers, wkt)).encode()).hexdigest()[:8]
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
