"""Read any geometry from a store, by level, box, objects and groups.

One rule serves every geometry: a box keeps the vertices inside it and the links among them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from zvnumba.api.handle import StoreLike, open_reader
from zvnumba.api.results import Graph, Lines, Mesh, Points, Polylines, Skeleton, common_fields
from zvnumba.errors import OptionError, StoreError
from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.query.linked import read_linked
from zvnumba.query.objects import Groups, ObjectTable
from zvnumba.query.own_ids import ObjectIds
from zvnumba.query.paths import read_paths
from zvnumba.query.points import narrow, read_vertices
from zvnumba.query.selection import Corners
from zvnumba.query.text import decode_all
from zvnumba.store.read.reader import LevelReader

_READERS = {
    "point_cloud": "points",
    "line": "lines",
    "polyline": "polylines",
    "streamline": "polylines",
}


def read_points(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Points:
    """Return the vertices of one level, whatever its geometry.

    Args:
        store: A path, a URL, a zarr store or an open `Store`.
        level: 0 is the full resolution.
        bbox: `(lo, hi)`; keeps the vertices with `lo <= p < hi` on every axis.
        attributes: The vertex attributes to read. Default: all.
        object_ids: Keeps these objects: by id, by name, or as `{object attribute: values}`.
        groups: Keeps the objects of these groups too, given by number or by name.
        whole: Returns all of each object that has a vertex in `bbox`.
        storage_options: Settings for a remote store.
    """
    opened = open_reader(store, storage_options).level(level)
    selection = narrow(opened, bbox, object_ids, groups, whole)
    found = read_vertices(opened, attributes=attributes, fragment_attributes=True, **selection)
    return Points(**common_fields(opened, found, ObjectTable(opened)))


def read_lines(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Lines:
    """Return lines by ascending id. A box keeps those with both ends in it; with `whole`, either.

    The options are those of `read_points`.
    """
    opened = _open(store, storage_options, level, "lines", ("line",))
    selection = narrow(opened, bbox, object_ids, groups, whole)
    found = read_paths(opened, attributes=attributes, fragment_attributes=True, **selection)
    return Lines(**common_fields(opened, found, ObjectTable(opened)))


def read_polylines(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Polylines:
    """Return polylines or streamlines by ascending id.

    A box cuts a path into its runs of vertices inside, so that an id may come more than once.
    The options are those of `read_points`.
    """
    opened = _open(store, storage_options, level, "polylines", PATH_GEOMETRIES)
    selection = narrow(opened, bbox, object_ids, groups, whole)
    found = read_paths(opened, attributes=attributes, fragment_attributes=True, **selection)
    return Polylines(offsets=found.offsets, **common_fields(opened, found, ObjectTable(opened)))


def read_graph(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Graph:
    """Return a graph or skeleton. A box keeps the edges with both ends in it.

    The options are those of `read_points`.
    """
    opened = _open(store, storage_options, level, "graph", ("graph", "skeleton"))
    edges, fields = _linked(opened, attributes, narrow(opened, bbox, object_ids, groups, whole))
    return Graph(edges=edges, **fields)


def read_skeleton(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Skeleton:
    """Return skeletons. A node whose parent lies outside the box becomes a root.

    The options are those of `read_points`.
    """
    opened = _open(store, storage_options, level, "skeleton", ("skeleton",))
    edges, fields = _linked(opened, attributes, narrow(opened, bbox, object_ids, groups, whole))
    parents = np.full(len(fields["positions"]), -1)
    parents[edges[:, 0]] = edges[:, 1]
    if (parents[edges[:, 0]] != edges[:, 1]).any():
        raise StoreError(
            f"{opened.backend.url}: a node of level {level} has several parents; use read_graph."
        )
    return Skeleton(edges=edges, parents=parents, **fields)


def read_mesh(
    store: StoreLike,
    *,
    level: int = 0,
    bbox: Corners | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Mesh:
    """Return a mesh. A box keeps the faces with all corners in it.

    The options are those of `read_points`.
    """
    opened = _open(store, storage_options, level, "mesh", ("mesh",))
    faces, fields = _linked(opened, attributes, narrow(opened, bbox, object_ids, groups, whole))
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
    level: LevelReader, attributes: Sequence[str] | None, selection: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, Any]]:
    found = read_linked(level, attributes=attributes, fragment_attributes=True, **selection)
    link_attributes = decode_all(list(found.links.columns.values()), found.links.attributes)
    fields = common_fields(level, found.vertices, ObjectTable(level))
    return found.links.rows, fields | {"link_attributes": link_attributes}
