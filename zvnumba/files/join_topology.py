"""The links and object tables of inputs that are joined end to end."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from zvnumba.errors import InputError
from zvnumba.files.names import check_safe, distinct
from zvnumba.files.source import Links, Objects, Source
from zvnumba.files.unify import common_column, convert, fill_value, join_tables, recoding
from zvnumba.format.schema import Column

T = TypeVar("T")

_SCAN_ROWS = 1 << 20


def id_shifts(parts: Sequence[Source], keep: bool) -> list[int]:
    """Return what to add to each part's object ids, so that they follow those before it.

    Ids that the user gave stay as they are: with `keep`, and on points with no object table.
    """
    shifts = [0]
    for part in parts[:-1]:
        span = 0
        if part.schema.has_objects and not keep:
            table = part.objects()
            if table is not None or part.schema.geometry != "point_cloud":
                span = int((table or _scanned(part)).ids.max(initial=-1)) + 1
        shifts.append(shifts[-1] + span)
    if shifts[-1] >= 1 << 62:
        raise InputError(f"The object ids before {parts[-1].name} leave no room for its own.")
    return shifts


def links(parts: Sequence[Source], starts: np.ndarray) -> Links | None:
    """Return all links, as rows of the joined source whose parts begin at `starts`."""
    found = [
        (part.name, start, own)
        for part, start in zip(parts, starts, strict=False)
        if (own := part.links()) is not None
    ]
    if not found:
        return None
    owner, _, joined = found[0]
    if len(found) > 1 or found[0][1]:
        for name, _, own in found:
            if own.rows.shape[1] != joined.rows.shape[1]:
                raise InputError(f"The links of {owner} and {name} differ in width.")
        rows = np.concatenate([own.rows + start for _, start, own in found])
        joined = Links(rows, *_link_attributes([(name, own) for name, _, own in found]))
    values = _named(joined.attributes, owner)
    columns = {
        name: replace(joined.columns[key], name=name)
        for name, key in zip(values, joined.attributes, strict=True)
        if key in joined.columns
    }
    return Links(joined.rows, values, columns)


def objects(parts: Sequence[Source], shifts: Sequence[int]) -> Objects | None:
    """Return all objects under their shifted ids. The groups of each part stay its own."""
    tables = [part.objects() for part in parts]
    if all(table is None for table in tables):
        return None
    complete = [table or _scanned(part) for table, part in zip(tables, parts, strict=True)]
    joined = complete[0] if len(parts) == 1 else _join(parts, complete, shifts)
    return replace(
        joined,
        attributes=_named(joined.attributes, parts[0].name),
        group_attributes=_named(joined.group_attributes, parts[0].name),
        fragment_attributes=_named(joined.fragment_attributes, parts[0].name),
    )


def _join(parts: Sequence[Source], tables: Sequence[Objects], shifts: Sequence[int]) -> Objects:
    named = [(part.name, table) for part, table in zip(parts, tables, strict=True)]
    for name, table in named:
        if table.fragment_attributes:
            raise InputError(f"{name} has fragment attributes, so it cannot join other inputs.")
    moved = list(zip(tables, shifts, strict=True))
    # Ids that were kept may recur: the first part to list an object describes it.
    ids, rows = np.unique(np.concatenate([t.ids + shift for t, shift in moved]), return_index=True)
    attributes = join_tables([(name, len(t.ids), t.attributes) for name, t in named], "object")
    return Objects(
        ids,
        {key: values[rows] for key, values in attributes.items()},
        tuple(group + shift for table, shift in moved for group in table.groups),
        join_tables([(name, len(t.groups), t.group_attributes) for name, t in named], "group"),
    )


def _link_attributes(
    named: Sequence[tuple[str, Links]],
) -> tuple[dict[str, np.ndarray], dict[str, Column]]:
    values, columns = {}, {}
    for key in dict.fromkeys(key for _, own in named for key in own.attributes):
        owned = {
            at: (name, own.columns.get(key) or Column(key, array.dtype, array.shape[1:]))
            for at, (name, own) in enumerate(named)
            if (array := own.attributes.get(key)) is not None
        }
        common = columns[key] = common_column(list(owned.values()), len(owned) < len(named))
        pieces = []
        for at, (name, own) in enumerate(named):
            if at in owned:
                column = owned[at][1]
                codes = recoding(column, common)
                pieces.append(convert(own.attributes[key], column, common, codes, name))
            else:
                shape = (len(own.rows), *common.shape)
                pieces.append(np.full(shape, fill_value(common), common.dtype))
        values[key] = np.concatenate(pieces)
    return values, columns


def _named(attributes: dict[str, T], owner: str) -> dict[str, T]:
    for name in attributes:
        check_safe(name, owner)
    return dict(zip(distinct(list(attributes)), attributes.values(), strict=True))


def _scanned(part: Source) -> Objects:
    """Return the table of a part that has only the ids on its rows."""
    found = [np.empty(0, np.int64)]
    for start in range(0, part.count, _SCAN_ROWS):
        ids = part.read(start, min(start + _SCAN_ROWS, part.count)).object_ids
        if ids is not None:
            found.append(np.unique(ids))
    return Objects(np.unique(np.concatenate(found)))
