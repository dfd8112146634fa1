"""LAS 1.0 to 1.5, LAZ and COPC as a source of points.

Every byte of a record lands in a column, and the provenance holds the rest of the file's form,
so export can write the same records again. The header's bounds are never relied on.
"""

from base64 import b64encode
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.schema import Column, Schema
from zvnumba.inputs.las import header as spec
from zvnumba.inputs.las.crs import read_crs
from zvnumba.inputs.las.header import Header, Record
from zvnumba.inputs.las.points import (
    DESCRIPTOR,
    FORMATS,
    Slot,
    extra_slot,
    integer_positions,
    record_slots,
    standard_slots,
)
from zvnumba.inputs.names import distinct
from zvnumba.inputs.source import Context, Field, RecordLayout, Source
from zvnumba.model import Batch
from zvnumba.store.backends.backend import Backend

if TYPE_CHECKING:
    from zvnumba.inputs.las.laz import LazPoints

_UNPACK_ROWS = 1 << 14
"""Records unpacked at a time: few enough to stay in cache from one field to the next."""
_EMPTY_TABLE_BYTES = 16
"""The place and the head of a chunk table that lists no chunk."""


class LasSource(Source):
    """One LAS, LAZ or COPC file."""

    def __init__(self, backend: Backend, key: str, name: str, header: Header) -> None:
        self.name, self.count = name, header.count
        self._backend, self._key, self._start = backend, key, header.data_start
        self._version = f"{backend.url}/{key} {backend.stamp(key)}"
        self._laz: LazPoints | None = None
        self._applied: frozenset[str] = frozenset()
        fields = header.fields
        point_format, size = (
            int(fields["point_format"]) & spec.FORMAT_BITS,
            int(fields["record_size"]),
        )
        if point_format >= len(FORMATS):
            raise InputError(f"{name} has point format {point_format}; 0 to 10 can be read.")
        described = tuple(r.data for r in header.records if r.kind == spec.EXTRA_BYTES)
        try:
            in_force = _without_repeats(point_format, size, described)
            self.slots, columns, places, extra = _describe(point_format, size, in_force)
        except ValueError as error:
            raise InputError(f"{name} is damaged: {error}.") from None
        self.repeats_fields = in_force != described
        self._wanted, self._standard = self.slots, len(FORMATS[point_format])
        scales, offsets = tuple(fields["scales"].tolist()), tuple(fields["offsets"].tolist())
        self.layout = self._layout = RecordLayout(size, scales, offsets, places)
        self.resolution = tuple(abs(scale) for scale in scales)
        self.stated_bounds: list[float] = fields["max_min"].ravel().tolist()
        crs, axes, self.crs_doubt = read_crs(tuple(r for r in header.records if r.describes_crs))
        provenance = {
            "version": "{}.{}".format(*fields["version"]),
            "point_format": point_format,
            "scales": list(scales),
            "offsets": list(offsets),
            "global_encoding": int(fields["global_encoding"]),
            "file_source_id": int(fields["file_source_id"]),
            "guid": fields["guid"].tobytes().hex(),
            "system": spec.text(fields["system"]),
            "created": fields["created"].tolist(),
            "extra_bytes": extra,
            "records": [_as_json(r) for r in header.records if not _is_structure(r)],
        }
        if fields["global_encoding"] & spec.OFFSET_TIME and fields["version"][1] >= 5:
            provenance["time_offset"] = int(fields["time_offset"])
        self.schema = Schema(
            "point_cloud", np.dtype("<f8"), axes, columns, crs=crs, provenance={"las": provenance}
        )
        if fields["point_format"] & spec.COMPRESSED_BIT:
            self._laz = self._open_compressed(header)
        self.rereadable = backend.is_local and self._laz is None
        self.reads_runs = self.rereadable and backend.reads_ranges

    def read_runs(self, runs: np.ndarray, out: np.ndarray) -> bool:
        ranges = runs * self._layout.size + (self._start, 0)
        return self.reads_runs and self._backend.read_ranges(self._key, ranges, out)

    def read_records(self, start: int, stop: int, out: np.ndarray) -> None:
        if self._laz is not None:
            self._laz.read(start, stop, out)
            return
        at = self._start + start * self._layout.size
        if len(out) and self._backend.read_into(self._key, at, out) < len(out):
            raise InputError(f"{self.name} has shrunk or vanished since it was opened.")

    def read(self, start: int, stop: int) -> Batch:
        count, layout = stop - start, self._layout
        records = np.empty((count, layout.size), np.uint8)
        self.read_records(start, stop, records.reshape(-1))
        positions = np.empty((count, 3))
        wanted = {slot.column.name for slot in self._wanted}
        columns = [column for column in self.schema.columns if column.name in wanted]
        values = {c.name: np.empty((count, *c.shape), c.dtype) for c in columns}
        for first in range(0, count, _UNPACK_ROWS):
            rows = slice(first, first + _UNPACK_ROWS)
            integers = integer_positions(records[rows])
            for axis in range(3):
                scaled = integers[:, axis] * layout.scale[axis]
                np.add(scaled, layout.offset[axis], out=positions[rows, axis])
            for slot in self._wanted:
                slot.unpack(records[rows], values[slot.column.name][rows])
        for slot in self._wanted:
            if slot.column.name in self._applied and slot.scaling:
                values[slot.column.name] *= slot.scaling[0]
                values[slot.column.name] += slot.scaling[1]
        return Batch(positions, values)

    def narrow(self, names: Collection[str]) -> None:
        self._wanted = tuple(slot for slot in self.slots if slot.column.name in names)
        if self._laz is not None and len(self._wanted) < len(self.slots):
            from zvnumba.inputs.las.laz_items import layers_for

            standard = [s.column.name for s in self.slots[: self._standard] if s in self._wanted]
            layers = layers_for(standard, extra_bytes=len(standard) < len(self._wanted))
            self._laz = replace(self._laz, layers=layers)

    def apply_scaling(self, names: frozenset[str]) -> None:
        """Give the extra fields `names` as float64 values rather than as stored numbers."""
        self._applied = names & {slot.column.name for slot in self.slots if slot.scaling}
        if self._applied:
            scaled = {s.column.name: s.scaled_column for s in self.slots}
            columns = tuple(
                scaled[c.name] if c.name in self._applied else c for c in self.schema.columns
            )
            self.schema, self.layout = replace(self.schema, columns=columns), None

    def breaks(self) -> np.ndarray | None:
        return None if self._laz is None else self._laz.breaks()

    def fingerprint(self) -> str:
        return self._version

    def _open_compressed(self, header: Header) -> "LazPoints | None":
        from zvnumba.inputs.las.laz import LazPoints

        vlr = next((r.data for r in header.records if r.kind == spec.LASZIP), None)
        if vlr is None:
            raise InputError(f"{self.name} is damaged: it is compressed but has no LASzip record.")
        if self.count == 0 and header.data_end - header.data_start <= _EMPTY_TABLE_BYTES:
            return None
        points = LazPoints(
            backend=self._backend,
            key=self._key,
            name=self.name,
            version=self._version,
            vlr=vlr,
            count=self.count,
            record_size=self._layout.size,
            start=header.data_start,
            end=header.data_end,
            returns=int(header.fields["returns"].sum() or header.fields["legacy_returns"].sum()),
        )
        points.check()
        return points


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    """Check a file's header against its size and return its points."""
    size = backend.size(key)
    if size is None:
        raise InputError(f"{name} does not exist.")
    header = spec.read_header(lambda at, length: backend.get(key, at, length) or b"", size, name)
    source = LasSource(backend, key, name, header)
    if not header.fields["point_format"] & spec.COMPRESSED_BIT:
        _check_length(header, name, context)
    if source.repeats_fields:
        context.note(f"{name} describes its extra bytes more than once; each field is read once.")
    if header.fields["global_encoding"] & (spec.INTERNAL_WAVEFORMS | spec.EXTERNAL_WAVEFORMS):
        context.note(f"{name}: waveform samples are not kept; the fields that point to them are.")
    elif large := sorted(set(header.oversized) - {"copc", "LAStools"}):
        context.note(f"{name}: extended records over 1 MiB are not kept ({', '.join(large)}).")
    return source


def _check_length(header: Header, name: str, context: Context) -> None:
    held, odd = divmod(header.data_end - header.data_start, int(header.fields["record_size"]))
    counts = f"its header counts {header.count:,} points, but it holds {held:,}"
    if held < header.count:
        raise InputError(f"{name} is truncated: {counts}.")
    if held > header.count and (odd == 0 or header.count == 0):
        raise InputError(f"{name} is damaged: {counts}. Repair the count, so that none is lost.")
    if held > header.count:
        context.note(f"{name}: bytes that follow its {header.count:,} points are ignored.")


def _is_structure(record: Record) -> bool:
    """Tell records that only describe this file's own bytes and order of points."""
    waveforms, spatial_index = ("LASF_Spec", 65535), ("LAStools", 30)
    own = (spec.LASZIP, spec.EXTRA_BYTES, waveforms, spatial_index)
    return record.user == "copc" or record.kind in own


# The two caches let the tiles of a survey share these objects, in memory and in a pickle.
@lru_cache(maxsize=256)
def _as_json(record: Record) -> dict[str, Any]:
    return record.to_json()


@lru_cache(maxsize=64)
def _without_repeats(
    point_format: int, size: int, described: tuple[bytes, ...]
) -> tuple[bytes, ...]:
    """Return the extra-bytes records that apply.

    Several records usually continue each other, but some tools write all fields again and leave
    the old record in place. The fields then add up to more bytes than a point has.
    """
    if any(len(data) % DESCRIPTOR.size for data in described):
        raise ValueError(
            f"its extra-bytes record is not a multiple of {DESCRIPTOR.size} bytes long"
        )
    room = size - standard_slots(point_format)[-1].end
    if room <= 0 or _extra_size(described) <= room:
        return described
    for fitting in (tuple(dict.fromkeys(described)), *((data,) for data in described)):
        if _extra_size(fitting) == room:
            return fitting
    return tuple(dict.fromkeys(described))


def _extra_size(described: Sequence[bytes]) -> int:
    return sum(extra_slot(entry, 0).end for data in described for entry in _descriptors(data))


def _descriptors(data: bytes) -> list[bytes]:
    return [data[at : at + DESCRIPTOR.size] for at in range(0, len(data), DESCRIPTOR.size)]


@lru_cache(maxsize=64)
def _describe(
    point_format: int, size: int, described: tuple[bytes, ...]
) -> tuple[tuple[Slot, ...], tuple[Column, ...], dict[str, Field], list[dict[str, Any]]]:
    """Return a record's slots, their columns, their places, and the extra bytes as JSON."""
    listed = [(entry, at) for at, data in enumerate(described) for entry in _descriptors(data)]
    found = record_slots(point_format, size, [descriptor for descriptor, _ in listed])
    names = distinct([slot.column.name for slot in found], fold=str)
    slots = tuple(
        replace(slot, column=replace(slot.column, name=name))
        for slot, name in zip(found, names, strict=True)
    )
    extra = [
        _extra_as_json(slot, dict(listed)[slot.descriptor]) for slot in slots if slot.descriptor
    ]
    places = {slot.column.name: slot.field for slot in slots}
    return slots, tuple(slot.column for slot in slots), places, extra


def _extra_as_json(slot: Slot, record: int) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": slot.column.name, "record": record}
    if slot.scaling and np.isfinite(slot.scaling).all():
        entry["scales"], entry["offsets"] = map(list, slot.scaling)
    return entry | {"descriptor": b64encode(slot.descriptor or b"").decode()}
