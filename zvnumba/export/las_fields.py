"""Choose the LAS record for a store's attributes: a point format, and extra bytes for the rest.

A store built from one LAS file gets that file's record back. No value is rounded to fit a field:
an attribute that a standard field cannot hold goes into extra bytes, in its own type.
"""

import json
from base64 import b64decode
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from zvnumba.errors import UnsupportedError
from zvnumba.format.schema import Column, Schema
from zvnumba.inputs.las.header import EXTRA_BYTES, MAX_VLR_BYTES, Record
from zvnumba.inputs.las.points import (
    DESCRIPTOR,
    EXTRA_TYPES,
    EXTREMES,
    FIRST_MODERN_FORMAT,
    FORMATS,
    NO_DATA,
    UNDOCUMENTED,
    Slot,
    describe_extra,
    extra_slot,
    standard_slots,
)
from zvnumba.inputs.names import distinct, original_name
from zvnumba.inputs.source import Field

CATEGORIES = ("zvnumba", 1)
"""The record whose JSON lists, for each text attribute, the words that its codes stand for."""

_NAME_BYTES = 32
_CHANNELS = ("red", "green", "blue")
_LASPY_NAMES = ("x", "y", "z", *_CHANNELS)


@dataclass(frozen=True)
class Move:
    """Puts the attribute `name`, or one `channel` of it, times `factor`, into a slot."""

    name: str
    slot: Slot
    channel: int | None = None
    factor: int = 1

    def values(self, attributes: dict[str, np.ndarray]) -> np.ndarray:
        values = attributes[self.name]
        if self.channel is not None:
            values = values[:, self.channel]
        values = values.reshape(len(values), *self.slot.column.shape)
        return values if self.factor == 1 else values * np.uint16(self.factor)


@dataclass
class Fields:
    """A record of `size` bytes, the header records that describe it, and notes for the user."""

    point_format: int
    size: int
    standard: list[Move]
    extra: list[Move] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def fits(values: np.ndarray, slot: Slot) -> bool:
    """Tell whether `slot` holds every one of `values` exactly."""
    with np.errstate(invalid="ignore"):
        stored = values.astype(slot.column.dtype, copy=False)
    if stored is not values and not np.array_equal(stored, values, equal_nan=True):
        return False
    return not slot.field.bits or not stored.max(initial=0) >> slot.field.bits


def choose_fields(schema: Schema, columns: list[Column], misfits: Collection[str]) -> Fields:
    """Lay out `columns`; those named in `misfits` proved too much for their standard field."""
    form = schema.provenance.get("las", {})
    known = {entry["name"]: entry for entry in form.get("extra_bytes", ())}
    plain = [
        column
        for column in columns
        if column.name not in misfits
        and column.categories is None
        and original_name(schema, column.name) not in known
    ]
    # Of the formats that take the most attributes, the first is the shortest.
    options = {number: _standard_moves(number, plain) for number in _formats(form, columns)}
    point_format = max(options, key=lambda number: len(options[number]))
    fields = Fields(point_format, standard_slots(point_format)[-1].end, options[point_format])
    if any(move.factor != 1 for move in fields.standard):
        fields.notes.append("8-bit colour is multiplied by 257, as LAS colour has 16 bits.")
    placed = {move.name for move in fields.standard}
    _add_extras(fields, schema, [c for c in columns if c.name not in placed], known)
    if moved := sorted(misfits):
        fields.notes.append(
            f"Written as extra bytes, as the LAS field cannot hold the values: {', '.join(moved)}."
        )
    return fields


def _formats(form: dict[str, Any], columns: list[Column]) -> range:
    number = form.get("point_format")
    if form.get("version") == "1.5":  # It has dropped the older formats.
        modern = True
    elif number is None:
        modern = not form or any(column.name == "scanner_channel" for column in columns)
    else:
        modern = number >= FIRST_MODERN_FORMAT
    return range(FIRST_MODERN_FORMAT, len(FORMATS)) if modern else range(FIRST_MODERN_FORMAT)


def _standard_moves(point_format: int, columns: list[Column]) -> list[Move]:
    """Match by name, taking `GpsTime` for `gps_time` and three columns for `color`."""
    by_name = {c.name.lower().replace("_", ""): c for c in reversed(columns)}
    moves = []
    for slot in standard_slots(point_format):
        targets = {slot.column.name: slot}
        if slot.column.name == "color" and "color" not in by_name:
            targets = {
                name: Slot(Column(name, slot.column.dtype), Field(slot.field.offset + 2 * at))
                for at, name in enumerate(_CHANNELS)
            }
        for name, target in targets.items():
            column = by_name.get(name.replace("_", ""))
            if column is not None and column.width == target.column.width:
                eight_bit = slot.column.name == "color" and column.dtype == np.uint8
                moves.append(Move(column.name, target, factor=257 if eight_bit else 1))
    return moves


def _add_extras(
    fields: Fields, schema: Schema, columns: list[Column], known: dict[str, dict[str, Any]]
) -> None:
    taken = [*_LASPY_NAMES, *(slot.column.name for slot in standard_slots(fields.point_format))]
    described: list[tuple[int | None, bytes]] = []
    words = {}

    def add(column: Column, descriptor: bytes, channel: int | None = None) -> Slot:
        slot = extra_slot(descriptor, fields.size)
        fields.extra.append(Move(column.name, slot, channel))
        fields.size = slot.end
        taken.append(slot.column.name)
        return slot

    for column in columns:
        name = original_name(schema, column.name)
        if name in known:
            descriptor = b64decode(known[name]["descriptor"])
            if descriptor := _retyped(descriptor, column):
                add(column, descriptor)
                described.append((known[name]["record"], descriptor))
                continue
        dtype = _extra_dtype(column)
        whole = column.width <= 3 or (dtype == np.uint8 and column.width < 256)
        for channel in [None] if whole else range(column.width):
            wanted = name if channel is None else f"{name}_{channel}"
            given = _free_name(wanted, taken)
            if given != wanted:
                fields.notes.append(f"The attribute {wanted!r} is written as {given!r}.")
            descriptor = describe_extra(given, dtype, column.width if whole else 1)
            add(column, descriptor, channel)
            if not (column is columns[-1] and given == UNDOCUMENTED and dtype == np.uint8):
                described.append((None, descriptor))
            if column.categories is not None:
                words[given] = list(column.categories)
        if not whole:
            fields.notes.append(f"The {column.width} channels of {name!r} become a field each.")
    if len(described) * DESCRIPTOR.size > MAX_VLR_BYTES or fields.size > 0xFFFF:
        raise UnsupportedError(
            f"LAS has room for {MAX_VLR_BYTES // DESCRIPTOR.size} extra fields and 65,535 bytes "
            f"a point, not {len(described)} and {fields.size:,}. Choose some with --attributes."
        )
    # Many readers stop at the first record, so only a source's own division is kept.
    if any(number is None for number, _ in described):
        described = [(None, descriptor) for _, descriptor in described]
    for _, run in groupby(described, lambda entry: entry[0]):
        fields.records.append(Record(*EXTRA_BYTES, "Extra bytes", b"".join(d for _, d in run)))
    if words:
        data = json.dumps(words).encode()
        fields.records.append(Record(*CATEGORIES, "Categories", data, len(data) > MAX_VLR_BYTES))
        fields.notes.append(
            f"LAS holds no text: {', '.join(words)} written as codes from 0, with their words as "
            f"JSON in the header record {CATEGORIES[0]} {CATEGORIES[1]}."
        )


def _retyped(descriptor: bytes, column: Column) -> bytes:
    """Return a source's descriptor for the type its column has now; empty if there is none."""
    declared = extra_slot(descriptor, 0)
    if (declared.column.dtype, declared.column.width) == (column.dtype, column.width):
        return descriptor
    if declared.scaling is None or declared.column.width != column.width:
        return b""
    # The scaling must stay; the extremes and the no-data value were of the old type.
    fresh = describe_extra("", _extra_dtype(column), column.width)
    return fresh[:3] + bytes([descriptor[3] & ~(NO_DATA | EXTREMES)]) + descriptor[4:]


def _extra_dtype(column: Column) -> np.dtype[Any]:
    if column.dtype in EXTRA_TYPES:
        return column.dtype
    if column.dtype.kind == "b" or column.dtype == np.float16:
        return np.dtype("u1" if column.dtype.kind == "b" else "<f4")
    raise UnsupportedError(
        f"LAS cannot hold {column.name!r}, which is {column.dtype}. Leave it out with --attributes."
    )


def _free_name(name: str, taken: list[str]) -> str:
    if len(name.encode()) > _NAME_BYTES or name in taken:
        name = name.encode()[: _NAME_BYTES - 4].decode(errors="ignore")
    return distinct([name], taken, fold=str)[0]
