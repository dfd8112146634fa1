"""Sources for lines, paths, graphs, skeletons and meshes that a caller holds in arrays.

`described` is everywhere the keyword arguments of `objects_from`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zvnumba.errors import InputError, OptionError
from zvnumba.format.ragged import spans
from zvnumba.inputs.arrays.links import check_range, links_from, parent_links
from zvnumba.inputs.arrays.memory import array_source
from zvnumba.inputs.arrays.objects import Attributes, by_name, first_repeat, integers, objects_from
from zvnumba.inputs.source import Source
from zvnumba.inputs.tables.values import as_array
from zvnumba.model import Links

NAME = "the arrays"


def lines(
    endpoints: ArrayLike, *, attributes: Attributes | None = None, **described: Any
) -> Source:
    """Return a source of `(M, 2, D)` endpoints; attributes are `(M, 2, ...)` or `(2 M, ...)`."""
    ends = _lazy_or_array(endpoints, "endpoints")
    if ends.ndim != 3 or ends.shape[1] != 2:
        raise InputError(f"endpoints has shape {ends.shape}; it must be (lines, 2, axes).")
    count = len(ends)
    flat = {}
    for key, values in by_name(attributes).items():
        array = _lazy_or_array(values, f"attribute {key!r}")
        paired = array.shape[:2] == (count, 2)
        flat[key] = array.reshape(2 * count, *array.shape[2:]) if paired else array
    offsets = np.arange(0, 2 * count + 1, 2)
    return _paths(ends.reshape(2 * count, ends.shape[2]), offsets, flat, "line", **described)


def polylines(
    paths: Sequence[ArrayLike] | ArrayLike,
    *,
    offsets: ArrayLike | None = None,
    geometry: str = "polyline",
    attributes: Mapping[str, Any] | None = None,
    **described: Any,
) -> Source:
    """Return a source of `paths`: an array each, or all end to end if there are `offsets`."""
    if geometry not in ("polyline", "streamline"):
        raise OptionError(f"geometry must be 'polyline' or 'streamline', not {geometry!r}.")
    if offsets is not None:
        positions = _lazy_or_array(paths, "positions")
        starts = _checked_offsets(offsets, len(positions))
        return _paths(positions, starts, by_name(attributes), geometry, **described)
    if getattr(paths, "ndim", None) == 2:
        raise InputError("a flat array of positions needs offsets=; or pass a list of arrays.")
    lengths, positions = _joined(paths, "polylines")
    flat = {}
    for key, values in by_name(attributes).items():
        flat[key] = values
        if _is_per_path(values, lengths):
            sizes, flat[key] = _joined(values, f"attribute {key!r}")
            if (sizes != lengths).any():
                row = int((sizes != lengths).argmax())
                raise InputError(
                    f"attribute {key!r}, path {row}: {sizes[row]:,} rows for "
                    f"{lengths[row]:,} vertices."
                )
    return _paths(positions, np.append(0, np.cumsum(lengths)), flat, geometry, **described)


def graph(
    positions: ArrayLike,
    edges: ArrayLike,
    *,
    link_attributes: Attributes | None = None,
    **described: Any,
) -> Source:
    """Return a source of nodes joined by `(M, 2)` rows of `positions`."""
    nodes = _lazy_or_array(positions, "positions")
    rows = _indices(edges, "edges", 2, len(nodes))
    if rows.shape[1] != 2:
        raise InputError(f"edges has shape {rows.shape}; it must be (edges, 2).")
    return linked(nodes, links_from(rows, link_attributes, "edge", NAME), "graph", **described)


def skeleton(
    positions: ArrayLike,
    parents: ArrayLike,
    *,
    link_attributes: Attributes | None = None,
    **described: Any,
) -> Source:
    """Return a source of trees. A link attribute has a row per node, or per node with a parent."""
    nodes = _lazy_or_array(positions, "positions")
    above = integers(parents, "parents")
    if above.shape != (len(nodes),):
        raise InputError(
            f"parents has shape {above.shape}; it must have one row for each of the "
            f"{len(nodes):,} nodes, with -1 for a root."
        )
    rows = parent_links(above, "parents, row {}".format)
    of_links = {}
    for key, values in by_name(link_attributes).items():
        array = as_array(values, f"link attribute {key!r}")
        of_links[key] = array[rows[:, 0]] if array.shape[:1] == above.shape else array
    source = linked(nodes, links_from(rows, of_links, "link", NAME), "skeleton", **described)
    if described.get("object_ids") is not None:
        owners = np.asarray(described["object_ids"])[rows]
        if (astray := owners[:, 0] != owners[:, 1]).any():
            link = astray.argmax()
            raise InputError(
                f"parents, row {rows[link, 0]}: the node is in object {owners[link, 0]}, "
                f"but its parent is in object {owners[link, 1]}."
            )
    return source


def mesh(
    positions: ArrayLike,
    faces: ArrayLike,
    *,
    link_attributes: Attributes | None = None,
    **described: Any,
) -> Source:
    """Return a source of `(M, L)` faces, L at least 3, as rows of `positions`."""
    vertices = _lazy_or_array(positions, "positions")
    rows = _indices(faces, "faces", 3, len(vertices))
    if rows.shape[1] < 3:
        raise InputError(f"faces has shape {rows.shape}; a face needs at least 3 vertices.")
    return linked(vertices, links_from(rows, link_attributes, "face", NAME), "mesh", **described)


def linked(
    positions: np.ndarray,
    links: Links,
    geometry: str,
    *,
    attributes: Attributes | None = None,
    object_ids: ArrayLike | None = None,
    axes: Any = None,
    name: str = NAME,
    **described: Any,
) -> Source:
    """Return a source of vertices and checked `links`; without ids they are all object 0."""
    if object_ids is None:
        ids = np.broadcast_to(np.int64(0), len(positions))
    else:
        ids = integers(object_ids, f"{name}: object_ids")
    return array_source(
        positions,
        attributes=attributes,
        object_ids=ids,
        axes=axes,
        geometry=geometry,
        links=links,
        objects=objects_from(ids[:1] if object_ids is None else ids, name=name, **described),
        name=name,
    )


def _paths(
    positions: np.ndarray,
    offsets: np.ndarray,
    attributes: dict[str, Any],
    geometry: str,
    *,
    object_ids: ArrayLike | None = None,
    axes: Any = None,
    **described: Any,
) -> Source:
    lengths = np.diff(offsets)
    ids = np.arange(len(lengths)) if object_ids is None else integers(object_ids, "object_ids")
    if ids.shape != lengths.shape:
        raise InputError(
            f"object_ids has shape {ids.shape}; it must have one id for each of the "
            f"{len(lengths):,} {geometry}s."
        )
    order = np.argsort(ids, kind="stable")
    if repeat := first_repeat(ids, order):
        raise InputError(
            f"object_ids, row {repeat[1]}: id {ids[repeat[1]]} is repeated; "
            f"it is first used at row {repeat[0]}."
        )
    objects = objects_from(ids, **described)
    if (ids[1:] < ids[:-1]).any():
        # The engine wants ascending ids, but the caller's rows follow the caller's paths.
        lengths = lengths[order]
        rows = spans(offsets[order], lengths)
        for key, values in attributes.items():
            array = _lazy_or_array(values, f"attribute {key!r}")
            attributes[key] = array[rows] if array.shape[:1] == rows.shape else array
        positions = positions[rows]
        objects = replace(
            objects,
            attributes={key: values[order] for key, values in objects.attributes.items()},
            fragment_attributes={
                key: values if isinstance(values, dict) else values[order]
                for key, values in objects.fragment_attributes.items()
            },
        )
    return array_source(
        positions,
        attributes=attributes,
        object_ids=np.repeat(objects.ids, lengths),
        axes=axes,
        geometry=geometry,
        objects=objects,
        name=NAME,
    )


def _lazy_or_array(values: Any, what: str) -> np.ndarray:
    """Leave a Dask array or a memory map as it is, so that it is not loaded."""
    array = values if hasattr(values, "reshape") else as_array(values, what)
    if array.ndim == 0:
        raise InputError(f"{what} must be an array, not a single value.")
    return array


def _indices(values: ArrayLike, what: str, width: int, count: int) -> np.ndarray:
    rows = integers(values, what)
    if rows.shape == (0,):
        rows = rows.reshape(0, width)
    if rows.ndim != 2:
        raise InputError(f"{what} has shape {rows.shape}; it must have a row of indices for each.")
    check_range(rows, count, lambda row: f"{what}, row {row}")
    return rows


def _checked_offsets(offsets: ArrayLike, count: int) -> np.ndarray:
    starts = integers(offsets, "offsets")
    if starts.ndim != 1 or not len(starts) or starts[0] != 0 or starts[-1] != count:
        raise InputError(
            f"offsets must start with 0 and end with the number of vertices, {count:,}."
        )
    if (falls := starts[1:] < starts[:-1]).any():
        row = int(falls.argmax()) + 1
        raise InputError(f"offsets, row {row}: {starts[row]} is less than the offset before it.")
    return starts


def _is_per_path(values: Any, lengths: np.ndarray) -> bool:
    """Tell an array for each path from a row for each vertex."""
    if not hasattr(values, "__len__") or len(values) != len(lengths):
        return False
    if len(lengths) != lengths.sum():
        return np.ndim(next(iter(values))) > 0
    return np.shape(next(iter(values)))[:1] == (lengths[0],)


def _joined(parts: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths of `parts` and their rows end to end."""
    try:
        parts = list(parts)
        lengths = np.fromiter(map(len, parts), np.int64, len(parts))
    except TypeError as error:
        raise InputError(f"{what} must be a list with an array for each path.") from error
    filled = list(filter(len, parts))
    if not filled:
        raise InputError(f"{what} holds no vertices.")
    try:
        return lengths, np.concatenate(filled)
    except ValueError as error:
        shapes = {
            int(row): as_array(parts[row], f"{what}, path {row}").shape[1:]
            for row in np.flatnonzero(lengths)
        }
        usual = next(iter(shapes.values()))
        row = next(row for row, shape in shapes.items() if shape != usual)
        raise InputError(
            f"{what}, path {row}: its rows have shape {shapes[row]}, but earlier ones {usual}."
        ) from error
