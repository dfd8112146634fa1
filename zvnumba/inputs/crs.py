"""Coordinate systems, held as PROJJSON: their units, and whether two are the same.

pyproj is imported only when two inputs spell their systems differently.
"""

import os
from collections.abc import Callable, Sequence
from math import isclose
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from zvnumba.errors import InputError, OptionError
from zvnumba.format.schema import Axis
from zvnumba.inputs.finding import listing

if TYPE_CHECKING:
    from pyproj import CRS

Crs = dict[str, Any]

_UDUNITS = {"metre": "meter", "us survey foot": "US_survey_foot", "foot_us": "US_survey_foot"}


def parse_crs(given: object) -> Crs | None:
    """Return the system that a user names: anything pyproj takes, a file of it, or "none"."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if isinstance(given, str) and given.strip().lower() == "none":
        return None
    if isinstance(given, str | os.PathLike) and os.path.isfile(given):
        given = Path(given).read_text("utf-8-sig", "replace").strip()
    try:
        return dict(CRS.from_user_input(given).to_json_dict())
    except CRSError:
        raise OptionError(
            f"--crs is not a coordinate system: {str(given)[:80]!r}. Give a code such as "
            "EPSG:25832 or EPSG:25832+7837, WKT, a .prj file, or none."
        ) from None


def unit_name(unit: str | dict[str, Any]) -> str | None:
    """Return the name that axis metadata uses for a PROJJSON unit."""
    name = (unit if isinstance(unit, str) else unit["name"]).lower()
    return None if name == "unknown" else _UDUNITS.get(name, name.replace(" ", "_"))


def axes_of(crs: Crs, height_unit: str | None = None) -> tuple[Axis, ...]:
    """Return x, y and z with the units of `crs`.

    If it has no third axis, z is in `height_unit`, or else in the unit of x if that is a length.
    """
    units = [unit_name(axis.get("unit", "unknown")) for axis in _axes(crs)]
    if len(units) < 2:
        units = [None, None, *units]
    angular = _components(crs)[0].get("coordinate_system", {}).get("subtype") == "ellipsoidal"
    units.append(height_unit or (None if angular else units[0]))
    return tuple(Axis(name, unit=unit) for name, unit in zip("xyz", units, strict=False))


def common_crs(named: Sequence[tuple[str, Crs | None]], note: Callable[[str], None]) -> Crs | None:
    """Return the system that the (input name, system) pairs share, or refuse them by name.

    An input that leaves the system, or only its heights, unstated takes those of the others.
    """
    spellings: list[tuple[str, Crs]] = []
    for name, crs in named:
        if crs is not None and not any(crs is seen or crs == seen for _, seen in spellings):
            spellings.append((name, crs))
    if not spellings:
        return None
    owner, fullest = max(spellings, key=lambda entry: len(_axes(entry[1])))
    for name, crs in spellings:
        if crs is not fullest and not _covers(fullest, crs):
            raise InputError(
                f"The inputs are in different coordinate systems: {owner} is in "
                f"{title(fullest)}, but {name} is in {title(crs)}. Reproject one of them, "
                "build separate stores, or give --crs if a file states the wrong system."
            )
    if silent := [name for name, crs in named if crs is None]:
        note(f"No coordinate system in {listing(silent, 1)}: taken to be {title(fullest)}.")
    return fullest


def same_system(first: Crs, second: Crs) -> bool:
    """Tell whether two spellings describe one system, heights included."""
    return len(_axes(first)) == len(_axes(second)) and _covers(first, second)


def _covers(fuller: Crs, other: Crs) -> bool:
    """Tell whether `other` is the system `fuller`, perhaps without its heights."""
    these, those = _components(fuller), _components(other)
    if len(_axes(fuller)) == len(_axes(other)) and len(these) != len(those):
        return False  # Heights above the ellipsoid in one, and above a datum in the other.
    return all(map(_same, these, those))


def _axes(crs: Crs) -> list[dict[str, Any]]:
    systems = [part.get("coordinate_system", {}) for part in _components(crs)]
    return [axis for system in systems for axis in system.get("axis", ())]


def _components(crs: Crs) -> list[Crs]:
    """Split a compound system, and drop any hint of how to reach WGS 84."""
    if "source_crs" in crs:
        return _components(crs["source_crs"])
    if "components" in crs:
        return [part for component in crs["components"] for part in _components(component)]
    return [crs]


def title(crs: Crs) -> str:
    """Return a system's name, with its code if it has one."""
    crs = crs.get("source_crs", crs)
    code = " ({authority}:{code})".format(**crs["id"]) if "id" in crs else ""
    return f"{crs.get('name', 'an unnamed system')}{code}"


def _same(first: Crs, second: Crs) -> bool:
    """Compare what the systems do, as their spellings differ in names and order of axes."""
    from pyproj import CRS
    from pyproj.exceptions import ProjError

    if first == second:
        return True
    if "EngineeringCRS" in (first.get("type"), second.get("type")):
        return False
    try:
        a, b = CRS.from_json_dict(first), CRS.from_json_dict(second)
        if a.equals(b, ignore_axis_order=True):
            return True
        if (a.is_projected, a.is_geographic) != (b.is_projected, b.is_geographic):
            return False
        steps = [system.axis_info[0].unit_conversion_factor for system in (a, b)]
        if not isclose(*steps):
            return False
        named_alike = "id" in first and first["id"] == second.get("id")
        return (named_alike or _same_datum(a, b)) and (not a.is_projected or _same_map(a, b))
    except ProjError:
        return False


def _same_datum(a: "CRS", b: "CRS") -> bool:
    a, b = a.geodetic_crs or a, b.geodetic_crs or b
    if a.datum == b.datum or a.equals(b, ignore_axis_order=True):
        return True
    code = a.to_epsg()
    return code is not None and code == b.to_epsg()


def _same_map(a: "CRS", b: "CRS") -> bool:
    """Tell whether two projections put places near the first one's origin on the same spot."""
    from pyproj import Proj

    origin = {"easting": 0.0, "northing": 0.0}
    for parameter in a.coordinate_operation.params if a.coordinate_operation else ():
        for word in origin:
            if word in parameter.name.lower():
                origin[word] = float(parameter.value) * parameter.unit_conversion_factor
    metres = a.axis_info[0].unit_conversion_factor
    x = (origin["easting"] + np.array([-1e5, 2e5, 5e4])) / metres
    y = (origin["northing"] + np.array([1e5, 3e5, -2e5])) / metres
    return bool(np.allclose(Proj(b)(*Proj(a)(x, y, inverse=True)), (x, y), rtol=0, atol=0.005))
