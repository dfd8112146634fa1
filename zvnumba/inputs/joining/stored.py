"""A store of plain points that is joined to other inputs, as the files that it was made of."""

import struct
from base64 import b64decode
from dataclasses import replace

import numpy as np

from zvnumba.errors import InputError
from zvnumba.inputs.las.points import Slot, extra_slot
from zvnumba.inputs.names import original_name
from zvnumba.inputs.source import Source, ValueRange
from zvnumba.model import Batch


class StoredPart(Source):
    """Gives attributes the names, ranges and LAS scalings that they had in those files."""

    def __init__(self, store: Source) -> None:
        self._store, schema = store, store.schema
        self.name, self.count, self.sources = store.name, store.count, store.sources
        self.resolution = store.resolution
        self._names = {c.name: original_name(schema, c.name) for c in schema.columns}
        columns = tuple(replace(c, name=self._names[c.name]) for c in schema.columns)
        self.schema = replace(schema, columns=columns)
        self.value_ranges = {
            name: [ValueRange(self.name, 0, self.count, *ends)]
            for entry in reversed(store.sources)
            for name, ends in entry.ranges.items()
        }
        self.slots = self._extra_slots()
        self._applied: list[Slot] = []

    def apply_scaling(self, names: frozenset[str]) -> None:
        """Give the extra fields `names` as float64 values rather than as stored numbers."""
        self._applied = [slot for slot in self.slots if slot.column.name in names and slot.scaling]
        scaled = {slot.column.name: slot.scaled_column for slot in self._applied}
        columns = tuple(scaled.get(column.name, column) for column in self.schema.columns)
        self.schema = replace(self.schema, columns=columns)

    def read(self, start: int, stop: int) -> Batch:
        batch = self._store.read(start, stop)
        values = {self._names[name]: rows for name, rows in batch.attributes.items()}
        for slot in self._applied:
            assert slot.scaling is not None
            name, (scales, offsets) = slot.column.name, slot.scaling
            values[name] = values[name].astype(np.float64) * scales + offsets
        return Batch(batch.positions, values)

    def breaks(self) -> np.ndarray | None:
        return self._store.breaks()

    def fingerprint(self) -> str:
        return self._store.fingerprint()

    def locate(self, row: int) -> str:
        return self._store.locate(row)

    def _extra_slots(self) -> tuple[Slot, ...]:
        try:
            entries = self.schema.provenance.get("las", {}).get("extra_bytes", ())
            slots = [extra_slot(b64decode(entry["descriptor"]), 0) for entry in entries]
            named = [
                replace(slot, column=replace(slot.column, name=entry["name"]))
                for slot, entry in zip(slots, entries, strict=True)
            ]
        except (AttributeError, KeyError, TypeError, ValueError, struct.error) as error:
            raise InputError(
                f"{self.name}: the description of its LAS fields is damaged: {error}."
            ) from None
        return tuple(slot for slot in named if slot.column.name in self._names.values())
