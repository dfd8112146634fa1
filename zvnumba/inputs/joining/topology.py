"""The links and object tables of inputs that are joined end to end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.schema import LINKED_GEOMETRIES, Column
from zvnumba.inputs.joining.origins import file_labels, named_after, with_file_groups
from zvnumba.inputs.joining.unify import (
    common_column,
    convert,
    exactly,
    fill_value,
    join_tables,
    recoding,
)
from zvnumba.inputs.names import stored_names
from zvnumba.inputs.source import Source
from zvnumba.inputs.tables.values import common_dtype
from zvnumba.model import Links, Objects

T = TypeVar("T")

_SCAN_ROWS = 1 << 20


@dataclass(frozen=True)
class Renumbering:
    """Turns a part's object ids into the whole's: `old[i]` into `new[i]`, or else by a `shift`."""

    shift: int = 0
    old: np.ndarray | None = None
    new: np.ndarray | None = None

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        if self.old is not None and self.new is not None:
            return self.new[np.searchsorted(self.old, ids)]
        return ids + self.shift if self.shift else ids


def renumberings(parts: Sequence[Source], from_column: bool) -> list[Renumbering]:
    """Number each part's objects after those before it.

    Points whose ids the user gave, `from_column` or with no object table, share their objects.
    """
    schema = parts[0].schema
    if len(parts) == 1 or not schema.has_objects:
        return [Renumbering()] * len(parts)
    tables = [part.objects() for part in parts]
    if schema.geometry == "point_cloud":
        if not any(tables):
            return [Renumbering()] * len(parts)
        if from_column:
            return _by_key(parts, tables)
    shifts = [0]
    for part, table in zip(parts[:-1], tables, strict=False):
        shifts.append(shifts[-1] + int((table or _scanned(part)).ids.max(initial=-1)) + 1)
    if shifts[-1] >= 1 << 62:
        raise InputError(f"The object ids before {parts[-1].name} leave no room for its own.")
    return [Renumbering(shift) for shift in shifts]


def _by_key(parts: Sequence[Source], tables: Sequence[Objects | None]) -> list[Renumbering]:
    """Unite parts that each numbered the words of the id column, and kept them as an attribute."""
    complete = [table or _scanned(part) for table, part in zip(tables, parts, strict=True)]
    keys = _keys(parts, complete)
    _, numbers = np.unique(np.concatenate(keys), return_inverse=True)
    pieces = np.split(numbers, np.cumsum([len(own) for own in keys[:-1]]))
    return [Renumbering(0, table.ids, new) for table, new in zip(complete, pieces, strict=True)]


def _keys(parts: Sequence[Source], tables: Sequence[Objects]) -> list[np.ndarray]:
    """Return the values of each part's id column, in one type that keeps them all apart."""
    keys = [next(iter(table.attributes.values()), table.ids) for table in tables]
    if any(own.dtype.kind == "U" for own in keys):
        return [np.where(own != own, "", own.astype(str)) for own in keys]
    dtype = common_dtype(own.dtype for own in keys)
    named = zip(parts, keys, strict=True)
    return [exactly(own, dtype, f"{part.name}: the column of object ids") for part, own in named]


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
    values = _named(joined.attributes)
    columns = {
        name: replace(joined.columns[key], name=name)
        for name, key in zip(values, joined.attributes, strict=True)
        if key in joined.columns
    }
    return Links(joined.rows, values, columns)


def objects(parts: Sequence[Source], renumber: Sequence[Renumbering]) -> Objects | None:
    """Return all objects under their new ids. The groups of each part stay its own."""
    tables = [part.objects() for part in parts]
    if all(table is None for table in tables):
        return None
    complete = [table or _scanned(part) for table, part in zip(tables, parts, strict=True)]
    if len(parts) == 1:
        joined = complete[0]
    elif parts[0].schema.geometry == "point_cloud":
        joined = _join(parts, complete, renumber)
    else:
        joined = _join_files(parts, complete, renumber)
    return replace(
        joined,
        attributes=_named(joined.attributes),
        group_attributes=_named(joined.group_attributes),
        fragment_attributes=_named(joined.fragment_attributes),
    )


def _join_files(
    parts: Sequence[Source], tables: list[Objects], renumber: Sequence[Renumbering]
) -> Objects:
    """Join tables so that each object can be traced to its file."""
    files = [at for at, part in enumerate(parts) if part.is_file]
    members = {}
    for at, label in zip(files, file_labels([parts[at].name for at in files]), strict=True):
        members[label] = renumber[at](tables[at].ids)
        if parts[at].schema.geometry in LINKED_GEOMETRIES:
            tables[at] = named_after(tables[at], label)
    joined = _join(parts, tables, renumber)
    return with_file_groups(joined, members) if members else joined


def _join(
    parts: Sequence[Source], tables: Sequence[Objects], renumber: Sequence[Renumbering]
) -> Objects:
    if renumber[0].new is not None:
        # Where a part's keys could serve as ids, they are still the keys of the whole.
        key = next(key for table in tables for key in table.attributes)
        keyed = zip(tables, _keys(parts, tables), strict=True)
        tables = [replace(t, attributes=t.attributes | {key: keys}) for t, keys in keyed]
    named = [(part.name, table) for part, table in zip(parts, tables, strict=True)]
    for name, table in named:
        if table.fragment_attributes:
            raise InputError(f"{name} has fragment attributes, so it cannot join other inputs.")
    moved = list(zip(tables, renumber, strict=True))
    # The first part to list a shared object describes it.
    ids, rows = np.unique(np.concatenate([new(t.ids) for t, new in moved]), return_index=True)
    attributes = join_tables([(name, len(t.ids), t.attributes) for name, t in named], "object")
    return Objects(
        ids,
        {key: values[rows] for key, values in attributes.items()},
        tuple(new(group) for table, new in moved for group in table.groups),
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


def attribute_names(parts: Sequence[Source]) -> dict[str, list[str]]:
    """Return the names that the parts give to the attributes of objects, groups and so on."""
    tables = [table for part in parts if (table := part.objects())]
    found: dict[str, list[Mapping[str, object]]] = {
        "object": [table.attributes for table in tables],
        "group": [table.group_attributes for table in tables],
        "fragment": [table.fragment_attributes for table in tables],
        "link": [own.attributes for part in parts if (own := part.links())],
    }
    return {kind: list(dict.fromkeys(chain(*named))) for kind, named in found.items()}


def _named(attributes: dict[str, T]) -> dict[str, T]:
    return {name: attributes[own] for name, own in stored_names(attributes).items()}


def _scanned(part: Source) -> Objects:
    """Return the table of a part that has only the ids on its rows."""
    found = [np.empty(0, np.int64)]
    for start in range(0, part.count, _SCAN_ROWS):
        ids = part.read(start, min(start + _SCAN_ROWS, part.count)).object_ids
        if ids is not None:
            found.append(np.unique(ids))
    return Objects(np.unique(np.concatenate(found)))
