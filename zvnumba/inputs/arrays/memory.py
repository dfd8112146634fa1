"""Arrays and data frames that a caller holds, as sources."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from zvnumba.errors import InputError
from zvnumba.format.schema import default_axes
from zvnumba.inputs.arrays.axes import as_axes
from zvnumba.inputs.arrays.objects import by_name
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tables.columns import Choose, Roles, all_columns, plain_columns
from zvnumba.inputs.tables.held import IDS, POSITIONS, array_table, as_sliceable, is_instance
from zvnumba.inputs.tables.source import TableSource, point_source
from zvnumba.inputs.tables.table import Table, unique_names
from zvnumba.model import Links, Objects


def array_source(
    positions: Any,
    *,
    attributes: Mapping[str, Any] | None = None,
    object_ids: Any = None,
    axes: Any = None,
    geometry: str = "point_cloud",
    links: Links | None = None,
    objects: Objects | None = None,
    name: str = "the arrays",
) -> Source:
    """Return a source of `(N, D)` positions; attributes keep their names, types and shapes."""
    positions = as_sliceable(positions, f"{name}: positions")
    if len(positions.shape) != 2 or positions.shape[1] < 2:
        raise InputError(
            f"{name}: positions has shape {positions.shape}; it must be (N, axes), with at least "
            "two axes."
        )
    if positions.dtype.kind not in "iuf":
        raise InputError(f"{name}: positions must be floats or integers, not {positions.dtype}.")
    ndim = positions.shape[1]
    axes = default_axes(ndim) if axes is None else as_axes(axes)
    if len(axes) != ndim:
        raise InputError(f"{name}: {len(axes)} axes are named, but positions have {ndim}.")
    attributes = by_name(attributes)
    for key in attributes:
        if not isinstance(key, str) or key in (POSITIONS, IDS):
            raise InputError(f"{name}: {key!r} cannot be the name of an attribute.")
    owners = {} if object_ids is None else {IDS: object_ids}
    table = array_table({POSITIONS: positions, **attributes, **owners}, name)
    if owners and (table.profiles[IDS].dtype is None or table.profiles[IDS].shape):
        raise InputError(f"{name}: object_ids must be one integer for each vertex.")
    roles = Roles((POSITIONS,), axes, IDS if owners else None, (*table.names,))
    columns = {key: (table.describe(key), (key,)) for key in attributes}
    return TableSource(table, roles, columns, geometry=geometry, links=links, objects=objects)


def _split(
    array: Any, name: str, context: Context, choose: Choose
) -> tuple[dict[str, Any], list[str] | None]:
    """Return the columns of a plain or structured array, and its positions if it has no names."""
    if titles := array.dtype.names:
        flat = array if len(array.shape) == 1 else array.reshape(-1)
        names = unique_names(titles, name, context.note)
        return {new: flat[old] for new, old in zip(names, titles, strict=True)}, None
    names, positions = plain_columns(array.shape, name, context, choose)
    if names == positions and not context.position_columns and choose is not all_columns:
        return {"positions": array}, ["positions"]
    return {column: array[:, index] for index, column in enumerate(names)}, positions


def object_table(value: Any, context: Context) -> Table:
    """Return all columns of an array, a mapping of arrays, a data frame or an Arrow table."""
    return _table(value, context, all_columns)


def open_object(value: Any, context: Context) -> Source:
    """Return the points of an array, a mapping of arrays, a data frame or an Arrow table."""
    return point_source(partial(_table, value, context), context)


def _table(value: Any, context: Context, choose: Choose) -> Table:
    default = originals = None
    # Only frames need Arrow.
    if is_instance(value, "dask.dataframe", "DataFrame"):
        from zvnumba.inputs.tables.frames import dask_frame_table

        return dask_frame_table(value, context, choose)
    if is_instance(value, "pandas", "DataFrame") or hasattr(value, "__arrow_c_stream__"):
        from zvnumba.inputs.tables.frames import frame_table

        return frame_table(value, context, choose)
    if isinstance(value, Mapping) and value:
        name = "the columns"
        names = unique_names(list(value), name, context.note)
        originals = dict(zip(names, value.values(), strict=True))
        arrays = {key: as_sliceable(array, f"{name}: {key!r}") for key, array in originals.items()}
    elif hasattr(value, "__array__") or isinstance(value, list | tuple):
        name = "the array"
        arrays, default = _split(as_sliceable(value, name), name, context, choose)
    else:
        raise InputError(
            f"Cannot build from a {type(value).__name__}: give paths, a NumPy or Dask array, a "
            "pandas or Dask data frame, or an Arrow table."
        )
    chosen = choose({key: array.shape[1:] for key, array in arrays.items()}, name, default)
    return array_table({key: arrays[key] for key in chosen.columns}, name, originals)
