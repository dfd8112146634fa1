"""Users' object ids, attributes and groups, checked and turned into an `Objects` table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zvnumba.errors import InputError
from zvnumba.format.schema import Chunk
from zvnumba.inputs.tables.values import Text, as_array, as_values
from zvnumba.model import Objects

Attributes = Mapping[str, ArrayLike]
Groups = Mapping[Any, ArrayLike] | Sequence[ArrayLike]
FragmentAttributes = Mapping[str, ArrayLike | Mapping[Chunk, ArrayLike]]

GROUP_NAME = "name"
"""The text attribute that holds the names of groups."""


def by_name(columns: Any) -> dict[str, Any]:
    """Return attributes that come as a mapping, a data frame or an Arrow table; None is none."""
    if hasattr(columns, "column_names"):
        return dict(zip(columns.column_names, columns.columns, strict=True))
    return dict(columns.items() if hasattr(columns, "items") else columns or ())


def integers(values: ArrayLike, what: str) -> np.ndarray:
    """Return `values` as int64, refusing any that this would change."""
    array = as_array(values, what)
    if array.size and array.dtype.kind not in "iuf":
        raise InputError(f"{what} must be integers, not {array.dtype}.")
    with np.errstate(invalid="ignore"):
        whole = array.astype(np.int64, copy=False)
    if array.size and array.dtype.kind != "i":
        changed = whole < 0 if array.dtype.kind == "u" else whole != array
        if changed.any():
            place = np.unravel_index(changed.argmax(), array.shape or (1,))
            raise InputError(
                f"{what}, row {place[0]}: {np.atleast_1d(array)[place]} is not an integer "
                "that fits in int64."
            )
    return whole


def first_repeat(ids: np.ndarray, order: np.ndarray) -> tuple[int, int] | None:
    """Return the rows (earlier, later) of the first repeated id, given a stable sort `order`."""
    ranked = ids[order]
    again = np.flatnonzero(ranked[1:] == ranked[:-1])
    if not len(again):
        return None
    first = again[order[again + 1].argmin()]
    return int(order[first]), int(order[first + 1])


def checked_attributes(
    attributes: Attributes | None, count: int, kind: str, name: str
) -> dict[str, np.ndarray]:
    """Return little-endian numbers or text, `(count,)` or `(count, C)`: a row for each `kind`."""
    checked = {}
    for key, values in by_name(attributes).items():
        if not isinstance(key, str):
            raise InputError(f"{name}: {key!r} cannot be the name of an attribute.")
        what = f"{name}: {kind} attribute {key!r}"
        array = as_array(values, what)
        if array.ndim not in (1, 2) or 0 in array.shape[1:]:
            raise InputError(f"{what} has shape {array.shape}; it must be (N,) or (N, channels).")
        if len(array) != count:
            raise InputError(f"{what} has {len(array):,} rows for {count:,} {kind}s.")
        if array.dtype.kind in "OST":
            array = _text(array, what)
        if array.dtype.kind not in "biufU" or (array.dtype.kind == "U" and array.ndim > 1):
            raise InputError(f"{what} is {array.dtype}; it must hold numbers or one text a row.")
        checked[key] = array.astype(array.dtype.newbyteorder("<"), copy=False)
    return checked


def objects_from(
    vertex_ids: ArrayLike,
    *,
    object_attributes: Attributes | None = None,
    groups: Groups | None = None,
    group_attributes: Attributes | None = None,
    fragment_attributes: FragmentAttributes | None = None,
    name: str = "the arrays",
) -> Objects:
    """Return the table of the distinct `vertex_ids`, to which, ascending, attributes align.

    `groups` lists object ids: a sequence, a mapping keyed 0, 1, ..., or a mapping keyed by names,
    which become the group attribute `name`.
    """
    given = integers(vertex_ids, f"{name}: object_ids")
    if given.ndim != 1:
        raise InputError(f"{name}: object_ids has shape {given.shape}; it must be a flat array.")
    if len(given) and given.min() < 0:
        row = int((given < 0).argmax())
        raise InputError(f"{name}: object_ids, row {row}: {given[row]} is negative.")
    ids = given if (given[1:] > given[:-1]).all() else np.unique(given)
    members, names = _groups(groups, ids, name)
    described = checked_attributes(group_attributes, len(members), "group", name)
    if names is not None:
        if GROUP_NAME in described:
            raise InputError(
                f"{name}: groups keyed by name make the group attribute {GROUP_NAME!r}, "
                "which group_attributes gives too."
            )
        described[GROUP_NAME] = names
    return Objects(
        ids,
        checked_attributes(object_attributes, len(ids), "object", name),
        members,
        described,
        {
            key: _fragment_attribute(key, values, len(ids), name)
            for key, values in by_name(fragment_attributes).items()
        },
    )


def _text(array: np.ndarray, what: str) -> np.ndarray:
    """Return Python objects or bytes as text, with "" for None, or as the numbers they are."""
    values = as_values(array, what)
    if isinstance(values, Text):
        return values.strings()
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.float64), np.nan)
    return values


def _groups(
    groups: Groups | None, ids: np.ndarray, name: str
) -> tuple[tuple[np.ndarray, ...], np.ndarray | None]:
    if groups is None:
        return (), None
    names = None
    if not isinstance(groups, Mapping):
        groups = dict(enumerate(groups))
    elif groups and all(isinstance(key, str) for key in groups):
        names = np.array(list(groups), np.str_)
    elif set(groups) == set(range(len(groups))):
        groups = dict(sorted(groups.items(), key=lambda item: item[0]))
    else:
        raise InputError(f"{name}: groups must be keyed by names, or by 0, 1, 2, ... without gaps.")
    members = []
    for key, listed in groups.items():
        what = f"{name}: group {key!r}"
        group = integers(listed, what)
        if group.ndim != 1:
            raise InputError(f"{what} must be a flat list of object ids.")
        unknown = np.searchsorted(ids, group) == np.searchsorted(ids, group, "right")
        if unknown.any():
            row = int(unknown.argmax())
            raise InputError(f"{what}, row {row}: there is no object {group[row]}.")
        members.append(group)
    return tuple(members), names


def _fragment_attribute(
    key: str, values: ArrayLike | Mapping[Chunk, ArrayLike], count: int, name: str
) -> np.ndarray | dict[Chunk, np.ndarray]:
    what = f"{name}: fragment attribute {key!r}"
    if not isinstance(values, Mapping):
        array = as_array(values, what)
        if array.dtype.kind not in "biuf" or array.shape[:1] != (count,) or array.ndim > 2:
            raise InputError(
                f"{what} must be numbers with a row for each of the {count:,} objects, "
                "or a mapping from chunks to a row for each of their fragments."
            )
        return array
    cells = {tuple(map(int, chunk)): as_array(rows, what) for chunk, rows in values.items()}
    forms = {(rows.dtype, rows.shape[1:]) for rows in cells.values()}
    if len(forms) != 1 or not all(
        rows.dtype.kind in "biuf" and rows.ndim in (1, 2) for rows in cells.values()
    ):
        raise InputError(f"{what} must be numbers of one dtype and row shape in every chunk.")
    return cells
