"""Turn the forms in which users have a polygon into rings of corners."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from zvnumba.errors import OptionError


class HasGeoInterface(Protocol):
    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


PolygonLike: TypeAlias = ArrayLike | Mapping[str, Any] | HasGeoInterface | str | os.PathLike[str]
"""Corners; GeoJSON as a mapping, as text or in a file; or a shape such as shapely's."""

Rings = list[np.ndarray]
"""An outline and its holes, each (N, 2) float64."""

_LARGEST = 1e150
"""Products of coordinates must not overflow."""


def polygon_parts(polygon: Any) -> list[Rings]:
    """Return the parts of a `PolygonLike`, of which there is at least one."""
    name = "The polygon"
    if isinstance(polygon, str) and polygon.lstrip().startswith("{"):
        polygon = _parse(polygon, name)
    elif isinstance(polygon, str | os.PathLike):
        name = os.fspath(polygon)
        try:
            polygon = _parse(Path(polygon).read_bytes(), name)
        except OSError as error:
            raise OptionError(f"Cannot read the polygon {name}: {error.strerror}.") from error
    polygon = getattr(polygon, "__geo_interface__", polygon)
    if not isinstance(polygon, Mapping):
        return [[_ring(polygon, name)]]
    try:
        parts = [[_ring(ring, name) for ring in rings] for rings in _polygons(polygon, name)]
    except (KeyError, TypeError, RecursionError) as error:
        raise OptionError(f"{name} is not a GeoJSON geometry, feature or collection.") from error
    if not any(parts):
        raise OptionError(f"{name} is empty.")
    return parts


def _parse(text: str | bytes, name: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise OptionError(f"{name} is not GeoJSON: {error}. Convert it to that.") from error


def _polygons(node: Mapping[str, Any], name: str) -> Iterator[Any]:
    """Yield the coordinates of each polygon in a GeoJSON object."""
    kind = node["type"]
    if kind == "Polygon":
        yield node["coordinates"]
    elif kind == "MultiPolygon":
        yield from node["coordinates"]
    elif kind == "Feature":
        if node["geometry"] is not None:
            yield from _polygons(node["geometry"], name)
    elif kind in ("FeatureCollection", "GeometryCollection"):
        for member in node["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _polygons(member, name)
    else:
        raise OptionError(f"{name} holds a {kind}, which has no area; give only polygons.")


def _ring(corners: Any, name: str) -> np.ndarray:
    try:
        ring = np.array(corners, np.float64)
    except (TypeError, ValueError, OverflowError):
        ring = np.empty(0)
    if ring.ndim != 2 or len(ring) < 3 or ring.shape[1] < 2:
        raise OptionError(f"{name} needs three or more corners in each ring, each as x and y.")
    if not (abs(ring[:, :2]) < _LARGEST).all():
        raise OptionError(f"{name} has a corner that is not finite.")
    return ring[:, :2]
