"""Read any geometry from a store, by level, place, value, objects and groups.

One rule serves every geometry: a selection keeps some vertices, and the links among them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from zvnumba.api.handle import StoreLike, open_reader
from zvnumba.api.keywords import READING, documented
from zvnumba.api.results import Graph, Lines, Mesh, Points, Polylines, Skeleton, common_fields
from zvnumba.errors import OptionError, StoreError
from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.query.boxes import Corners
from zvnumba.query.geojson import PolygonLike
from zvnumba.query.linked import read_linked
from zvnumba.query.objects import Groups, ObjectTable
from zvnumba.query.own_ids import ObjectIds
from zvnumba.query.paths import read_paths
from zvnumba.query.points import read_vertices, select
from zvnumba.query.regions import Near
from zvnumba.query.selection import Selection
from zvnumba.query.text import decode_all
from zvnumba.store.read.reader import LevelReader

_READERS = {
    "point_cloud": "points",
    "line": "lines",
    "polyline": "polylines",
    "streamline": "polylines",
}


@documented(READING)
def read_points(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Points:
    """Return the vertices of one level, whatever its geometry.

    `store` is a path, a URL, a zarr store or an open `Store`.
    """
    opened = open_reader(store, storage_options).level(level)
    selection = select(opened, bbox, polygon, near, where, object_ids, groups, whole)
    found = read_vertices(selection, attributes, fragment_attributes=True)
    return Points(**common_fields(opened, found, ObjectTable(opened)))


@documented(READING)
def read_lines(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Lines:
    """Return lines by ascending id. A box keeps those with both ends in it, or one if `whole`."""
    opened = _open(store, storage_options, level, "lines", ("line",))
    selection = select(opened, bbox, polygon, near, where, object_ids, groups, whole)
    found = read_paths(selection, attributes, fragment_attributes=True)
    return Lines(**common_fields(opened, found, ObjectTable(opened)))


@documented(READING)
def read_polylines(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Polylines:
    """Return polylines or streamlines by ascending id.

    A box cuts a path into its runs of vertices inside, so that an id may come more than once.
    """
    opened = _open(store, storage_options, level, "polylines", PATH_GEOMETRIES)
    selection = select(opened, bbox, polygon, near, where, object_ids, groups, whole)
    found = read_paths(selection, attributes, fragment_attributes=True)
    return Polylines(offsets=found.offsets, **common_fields(opened, found, ObjectTable(opened)))


@documented(READING)
def read_graph(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Graph:
    """Return a graph or skeleton. A box keeps the edges with both ends in it."""
    opened = _open(store, storage_options, level, "graph", ("graph", "skeleton"))
    selection = select(opened, bbox, polygon, near, where, object_ids, groups, whole)
    edges, fields = _linked(selection, attributes)
    return Graph(edges=edges, **fields)


@documented(READING)
def read_skeleton(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Skeleton:
    """Return skeletons. A node whose parent lies outside the box becomes a root."""
    opened = _open(store, storage_options, level, "skeleton", ("skeleton",))
    selection = select(opened, bbox, polygon, near, where, object_ids, groups, whole)
    edges, fields = _linked(selection, attributes)
    parents = np.full(len(fields["positions"]), -1)
    parents[edges[:, 0]] = edges[:, 1]
    if (parents[edges[:, 0]] != edges[:, 1]).any():
        raise StoreError(
            f"{opened.backend.url}: a node of level {level} has several parents; use read_graph."
        )
    return Skeleton(edges=edges, parents=parents, **fields)


@documented(READING)
def read_mesh(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Mesh:
    """Return a mesh. A box keeps the faces with all corners in it."""
    opened = _open(store, storage_options, level, "mesh", ("mesh",))
    selection = select(opened, bbox, polygon, near, where, object_ids, groups, whole)
    faces, fields = _linked(selection, attributes)
    return Mesh(faces=faces, **fields)


def _open(
    store: StoreLike,
    storage_options: Mapping[str, Any] | None,
    level: int,
    wanted: str,
    geometries: Sequence[str],
) -> LevelReader:
    reader = open_reader(store, storage_options)
    geometry = reader.root.geometry
    if geometry not in geometries:
        raise OptionError(
            f"{reader.backend.url} holds {geometry} geometry: "
            f"use read_{_READERS.get(geometry, geometry)}, not read_{wanted}."
        )
    return reader.level(level)


def _linked(
    selection: Selection, attributes: Sequence[str] | None
) -> tuple[np.ndarray, dict[str, Any]]:
    level, found = selection.level, read_linked(selection, attributes, fragment_attributes=True)
    link_attributes = decode_all(list(found.links.columns.values()), found.links.attributes)
    fields = common_fields(level, found.vertices, ObjectTable(level))
    return found.links.rows, fields | {"link_attributes": link_attributes}
