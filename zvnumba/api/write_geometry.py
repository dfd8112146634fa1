"""Write lines, paths, graphs, skeletons and meshes from arrays.

Every writer takes the options of `build` too, and writes level 0 only unless they ask for more.

`attributes` have a row per vertex, `link_attributes` a row per edge or face. `object_attributes`
have a row per path, or else per distinct object id in ascending order. `groups` lists object ids:
a sequence, or a mapping keyed by names or by 0, 1, ...; `group_attributes` have a row per group.
A fragment attribute has a row per object, which all its fragments take, or is a mapping from
each chunk's coordinates to a row per fragment, which needs `chunk_shape`.
`axes` and `crs` are as for `write_points`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from numpy.typing import ArrayLike

from zvnumba.api.build import BuildResult, write_source
from zvnumba.api.keywords import ARRAYS, documented
from zvnumba.api.options import WriteOptions
from zvnumba.inputs.arrays import geometry as geometry_arrays
from zvnumba.inputs.arrays.objects import Attributes, FragmentAttributes, Groups
from zvnumba.inputs.arrays.points import in_system


@documented(ARRAYS)
def write_lines(
    store: Any,
    endpoints: ArrayLike,
    *,
    attributes: Attributes | None = None,
    object_ids: ArrayLike | None = None,
    object_attributes: Attributes | None = None,
    fragment_attributes: FragmentAttributes | None = None,
    groups: Groups | None = None,
    group_attributes: Attributes | None = None,
    axes: Sequence[Any] | None = None,
    crs: Any = None,
    **options: Unpack[WriteOptions],
) -> BuildResult:
    """Write `(M, 2, D)` endpoints as M objects, numbered from 0 unless `object_ids` names them.

    An attribute is `(M, 2)`, `(M, 2, C)`, or flat with 2 M rows.
    """
    source = geometry_arrays.lines(
        endpoints,
        attributes=attributes,
        object_ids=object_ids,
        object_attributes=object_attributes,
        fragment_attributes=fragment_attributes,
        groups=groups,
        group_attributes=group_attributes,
        axes=axes,
    )
    return write_source(in_system(source, crs, axes), store, dict(options))


@documented(ARRAYS)
def write_polylines(
    store: Any,
    polylines: Sequence[ArrayLike] | ArrayLike,
    *,
    offsets: ArrayLike | None = None,
    geometry: str = "polyline",
    attributes: Mapping[str, ArrayLike | Sequence[ArrayLike]] | None = None,
    object_ids: ArrayLike | None = None,
    object_attributes: Attributes | None = None,
    fragment_attributes: FragmentAttributes | None = None,
    groups: Groups | None = None,
    group_attributes: Attributes | None = None,
    axes: Sequence[Any] | None = None,
    crs: Any = None,
    **options: Unpack[WriteOptions],
) -> BuildResult:
    """Write paths, one object each, as the `geometry` "polyline" or "streamline".

    Give a list of `(n, D)` arrays, whose attributes are such lists or flat; or all positions end to
    end, with path i at `offsets[i]:offsets[i + 1]`. `object_ids` has one id per path.
    """
    source = geometry_arrays.polylines(
        polylines,
        offsets=offsets,
        geometry=geometry,
        attributes=attributes,
        object_ids=object_ids,
        object_attributes=object_attributes,
        fragment_attributes=fragment_attributes,
        groups=groups,
        group_attributes=group_attributes,
        axes=axes,
    )
    return write_source(in_system(source, crs, axes), store, dict(options))


@documented(ARRAYS)
def write_graph(
    store: Any,
    positions: ArrayLike,
    edges: ArrayLike,
    *,
    attributes: Attributes | None = None,
    link_attributes: Attributes | None = None,
    object_ids: ArrayLike | None = None,
    object_attributes: Attributes | None = None,
    fragment_attributes: FragmentAttributes | None = None,
    groups: Groups | None = None,
    group_attributes: Attributes | None = None,
    axes: Sequence[Any] | None = None,
    crs: Any = None,
    **options: Unpack[WriteOptions],
) -> BuildResult:
    """Write nodes and `(M, 2)` edges, given as rows of `positions`; their direction is kept.

    `object_ids` has one id per node; without it the graph is object 0.
    """
    source = geometry_arrays.graph(
        positions,
        edges,
        attributes=attributes,
        link_attributes=link_attributes,
        object_ids=object_ids,
        object_attributes=object_attributes,
        fragment_attributes=fragment_attributes,
        groups=groups,
        group_attributes=group_attributes,
        axes=axes,
    )
    return write_source(in_system(source, crs, axes), store, dict(options))


@documented(ARRAYS)
def write_skeleton(
    store: Any,
    positions: ArrayLike,
    parents: ArrayLike,
    *,
    attributes: Attributes | None = None,
    link_attributes: Attributes | None = None,
    object_ids: ArrayLike | None = None,
    object_attributes: Attributes | None = None,
    fragment_attributes: FragmentAttributes | None = None,
    groups: Groups | None = None,
    group_attributes: Attributes | None = None,
    axes: Sequence[Any] | None = None,
    crs: Any = None,
    **options: Unpack[WriteOptions],
) -> BuildResult:
    """Write trees: `parents` holds the row of each node's parent, or -1 for a root.

    A link attribute describes the link from a node to its parent: give a row per node (those of
    roots are not stored), or per node that has a parent. `object_ids` has one id per node.
    """
    source = geometry_arrays.skeleton(
        positions,
        parents,
        attributes=attributes,
        link_attributes=link_attributes,
        object_ids=object_ids,
        object_attributes=object_attributes,
        fragment_attributes=fragment_attributes,
        groups=groups,
        group_attributes=group_attributes,
        axes=axes,
    )
    return write_source(in_system(source, crs, axes), store, dict(options))


@documented(ARRAYS)
def write_mesh(
    store: Any,
    positions: ArrayLike,
    faces: ArrayLike,
    *,
    attributes: Attributes | None = None,
    link_attributes: Attributes | None = None,
    object_ids: ArrayLike | None = None,
    object_attributes: Attributes | None = None,
    fragment_attributes: FragmentAttributes | None = None,
    groups: Groups | None = None,
    group_attributes: Attributes | None = None,
    axes: Sequence[Any] | None = None,
    crs: Any = None,
    **options: Unpack[WriteOptions],
) -> BuildResult:
    """Write vertices and `(M, L)` faces of any one width from 3; their winding is kept.

    `object_ids` has one id per vertex. The option `draco` compresses with loss.
    """
    source = geometry_arrays.mesh(
        positions,
        faces,
        attributes=attributes,
        link_attributes=link_attributes,
        object_ids=object_ids,
        object_attributes=object_attributes,
        fragment_attributes=fragment_attributes,
        groups=groups,
        group_attributes=group_attributes,
        axes=axes,
    )
    return write_source(in_system(source, crs, axes), store, dict(options))
