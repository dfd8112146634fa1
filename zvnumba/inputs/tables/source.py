"""A table whose columns have their roles, as a `Source` of vertices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.schema import OWN_IDS, Axis, Column, Schema
from zvnumba.inputs.source import SKIP_INVALID, Context, Source
from zvnumba.inputs.tables.columns import Choose, Roles, Shapes, assign_roles, group_channels
from zvnumba.inputs.tables.packing import Packer
from zvnumba.inputs.tables.records import RecordPart
from zvnumba.inputs.tables.table import Table
from zvnumba.inputs.tables.values import (
    Encoder,
    Profile,
    Text,
    Values,
    column_for,
    merged,
    profile_of,
)
from zvnumba.model import Batch, Links, Objects

_SURVEY_ROWS = 1 << 20
_TIME_UNITS = {
    "D": "day",
    "h": "hour",
    "m": "minute",
    "s": "second",
    "ms": "millisecond",
    "us": "microsecond",
    "ns": "nanosecond",
}


class TableSource(Source):
    """`attributes` pairs each stored column with the table columns that are its channels."""

    def __init__(
        self,
        table: Table,
        roles: Roles,
        attributes: Mapping[str, tuple[Column, tuple[str, ...]]],
        *,
        geometry: str = "point_cloud",
        links: Links | None = None,
        objects: Objects | None = None,
        ranks: np.ndarray | None = None,
    ) -> None:
        self.name, self.count = table.name, table.count
        self.rereadable = all(part.cheap for part in table.parts)
        self.lazy = any(part.lazy for part in table.parts)
        columns = tuple(column for column, _ in attributes.values())
        dtype = _position_dtype(table, roles)
        owner = roles.object_id
        provenance = {} if ranks is None else {OWN_IDS: owner}
        self.schema = Schema(
            geometry, dtype, _axes(table, roles), columns, owner is not None, table.crs, provenance
        )
        self._table, self._links, self._objects, self._ranks = table, links, objects, ranks
        self._targets = [(Encoder(Column("", dtype, (len(roles.axes),))), roles.positions)]
        """The positions, the attributes, then any object ids."""
        self._targets += [(Encoder(column), names) for column, names in attributes.values()]
        self._packer = Packer(self._targets)
        if owner is not None:
            self._targets.append((Encoder(table.describe(owner)), (owner,)))
        recorded = all(isinstance(part, RecordPart) for part in table.parts)
        if recorded and dtype.char in "fd" and owner is None:
            self.layout = self._packer.layout

    def __getstate__(self) -> dict[str, Any]:
        # Only the driver asks for links and objects, and they can be large.
        return {**super().__getstate__(), "_links": None, "_objects": None}

    def read(self, start: int, stop: int) -> Batch:
        targets = self._targets
        names = [name for _, sources in targets for name in sources]
        lasting = all(part.lasting for part in self._table.parts[:1])
        arrays = [np.empty((stop - start, *e.column.shape), e.column.dtype) for e, _ in targets]
        for rows, block in self._table.blocks(start, stop, names):
            whole = lasting and rows == slice(0, stop - start)
            for index, (encoder, sources) in enumerate(targets):
                out, first = arrays[index], block[sources[0]]
                if whole and _usable(first, out):
                    arrays[index] = np.asarray(first)
                elif len(sources) == 1 and first.shape[1:] == out.shape[1:]:
                    encoder.fill(out[rows], first)
                else:
                    for channel, name in enumerate(sources):
                        encoder.fill(out[rows, channel], block[name])
        ids = self._ids(arrays.pop(), start) if self.schema.has_objects else None
        named = zip(self.schema.columns, arrays[1:], strict=True)
        return Batch(arrays[0], {column.name: array for column, array in named}, ids)

    def read_records(self, start: int, stop: int, out: np.ndarray) -> None:
        for part, low, high in self._table.spans(start, stop):
            assert isinstance(part, RecordPart)
            size = (high - low) * self._packer.layout.size
            self._packer.pack(part, low, high, out[:size])
            out = out[size:]

    def whole_attribute(self, name: str) -> np.ndarray | None:
        apart = name in self._table.profiles and not self.lazy and not self.schema.has_objects
        return self._table.codes(name) if apart else None

    def _ids(self, values: np.ndarray, start: int) -> np.ndarray:
        if self._ranks is not None:
            return np.searchsorted(self._ranks, values).astype(np.int64, copy=False)
        if (wrong := _not_ids(values)).any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self.name}, {self.locate(start + row)}: the object id {values[row]} is not a "
                "whole number from 0 to 2^63 - 1."
            )
        return values.astype(np.int64, copy=False)

    def fingerprint(self) -> str:
        return self._table.fingerprint()

    def breaks(self) -> np.ndarray | None:
        own = [part.breaks() for part in self._table.parts]
        if all(rows is None for rows in own):
            return None
        pairs = zip(own, self._table.starts, strict=False)
        rows = np.unique([first + row for rows, first in pairs for row in rows or (0,)])
        return rows[rows < max(self.count, 1)].astype(np.int64)

    def links(self) -> Links | None:
        return self._links

    def objects(self) -> Objects | None:
        return self._objects

    def locate(self, row: int) -> str:
        return self._table.locate(row)


def point_source(read: Callable[[Choose], Table], context: Context) -> Source:
    """Return the points of the table that `read` gives. Its other columns are attributes."""
    chosen: list[Roles] = []

    def choose(shapes: Shapes, name: str, default: Sequence[str] | None) -> Roles:
        chosen.append(assign_roles(context, shapes, name, default))
        return chosen[0]

    table = read(choose)
    (roles,) = chosen
    if not context.skip_invalid:
        _refuse_gaps(table, roles.positions, SKIP_INVALID)
    others = [n for n in table.names if n not in roles.positions and n != roles.object_id]
    attributes: dict[str, tuple[Column, tuple[str, ...]]] = {}
    for name, channels in group_channels(others).items():
        profiles = [table.profiles[column] for column in channels.values()]
        if "" in channels or any(p.dtype is None or p.shape for p in profiles):
            attributes.update({n: (table.describe(n), (n,)) for n in channels.values()})
            continue
        profile = replace(merged(profiles, f"{table.name}: {name!r}"), shape=(len(channels),))
        labels = None if all(map(str.isdecimal, channels)) else tuple(channels)
        column = replace(column_for(name, profile), channel_names=labels)
        attributes[name] = column, tuple(channels.values())
    for name, (column, _) in attributes.items():
        if column.missing is not None and column.categories is None:
            context.note(f"{table.name}: empty cells of {name!r} are stored as {column.missing}.")
        if column.ticks:
            context.note(f"The attribute {name!r} is stored as the integers of {column.ticks}.")
    ranks, objects = None, None
    if roles.object_id is not None:
        ranks, objects = _numbered_objects(table, roles.object_id, context)
    return TableSource(table, roles, attributes, objects=objects, ranks=ranks)


def _numbered_objects(
    table: Table, name: str, context: Context
) -> tuple[np.ndarray | None, Objects | None]:
    """Return the sorted keys and the objects they name, unless the keys can be ids themselves."""
    column, profile = table.describe(name), table.profiles[name]
    if column.categories is not None:
        keys = np.arange(-1 if profile.gaps else 0, len(column.categories))
        originals = Text(keys, column.categories).strings()
    elif profile.span and profile.span[0] >= 0 and profile.span[1] < 1 << 63 and _full(profile):
        return None, None
    else:
        firsts = range(0, table.count, _SURVEY_ROWS)
        found = context.map("Finding objects", partial(_distinct, table, name), firsts)
        originals = keys = np.unique(np.concatenate([np.empty(0, column.dtype), *found]))
        if not _not_ids(keys).any():
            return None, None
    context.note(renumbered_note(name))
    return keys, Objects(np.arange(len(keys)), {name: originals})


def renumbered_note(column: str) -> str:
    return (
        f"The values of {column!r} are objects 0, 1, ... in sorted order. The object attribute "
        f"{column!r} keeps the values, and reads and exports can choose objects by it."
    )


def _axes(table: Table, roles: Roles) -> tuple[Axis, ...]:
    """Return the axes, each with the unit of its column if that holds times."""
    axes = list(roles.axes)
    for at, name in enumerate(roles.positions):
        if name in table.meanings and (ticks := table.meanings[name].ticks):
            axes[at] = replace(axes[at], unit=_TIME_UNITS[ticks.unit])
    return tuple(axes)


def _full(profile: Profile) -> bool:
    return not profile.gaps and profile.dtype is not None and profile.dtype.kind != "f"


def _distinct(table: Table, name: str, start: int) -> np.ndarray:
    return np.unique(table.codes(name, start, start + _SURVEY_ROWS))


def _not_ids(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64, copy=False)
    return (whole < 0) | (whole != values) if values.dtype.kind == "f" else whole < 0


def _position_dtype(table: Table, roles: Roles) -> np.dtype[Any]:
    for name in roles.positions:
        profile = table.profiles[name]
        if profile.dtype is None or profile.dtype.kind == "b":
            held = f"text such as {profile.words[0]!r}" if profile.words else "no numbers"
            raise InputError(f"{table.name}: the position column {name!r} holds {held}.")
    profiles = [table.profiles[name] for name in roles.positions]
    if len({profile.dtype for profile in profiles}) > 1:
        # Only their range says whether 64-bit integers, such as times, survive a common type.
        profiles = [_measured(table, name) for name in roles.positions]
    whole = merged(profiles, f"{table.name}: the position {','.join(roles.positions)}")
    if whole.gaps and not whole.fits_float:
        _refuse_gaps(table, roles.positions, "Positions above 2^53 cannot have gaps")
    return column_for("", whole).dtype


def _refuse_gaps(table: Table, positions: Sequence[str], remedy: str) -> None:
    """Refuse the first integer position that is absent. An absent float is NaN, and found later."""
    for name in positions:
        if table.profiles[name].dtype is None or not table.profiles[name].gaps:
            continue
        for rows, block in table.blocks(0, table.count, [name]):
            if (gaps := np.ma.getmaskarray(block[name])).any():  # type: ignore[arg-type]
                place = table.locate(rows.start + int(np.argwhere(gaps)[0, 0]))
                raise InputError(f"{table.name}, {place}: {name!r} has no value. {remedy}.")


def _measured(table: Table, name: str) -> Profile:
    profile = table.profiles[name]
    if profile.span or not table.count or profile.dtype not in (np.int64, np.uint64):
        return profile
    firsts = range(0, table.count, _SURVEY_ROWS)
    reads = (table.blocks(row, min(row + _SURVEY_ROWS, table.count), [name]) for row in firsts)
    return merged((profile_of(block[name]) for read in reads for _, block in read), name)


def _usable(values: Values, out: np.ndarray) -> bool:
    """Tell whether `values` can stand in for `out` without a copy."""
    if isinstance(values, Text | np.ma.MaskedArray):
        return False
    same = values.dtype == out.dtype and values.shape == out.shape
    return same and values.flags.c_contiguous and values.flags.aligned
