"""Write a level as LAS or LAZ, streamed.

A store built from LAS gives back its records, scale, offset, extra bytes and header records.
Any other becomes LAS 1.4 with the finest scale that fits. Whatever is rounded is reported.
"""

from collections.abc import Iterator
from math import ceil, log10
from typing import Any, BinaryIO

import lazrs
import numpy as np

from zvnumba._version import __version__
from zvnumba.errors import StoreError
from zvnumba.export.las_fields import Fields, choose_fields, fits
from zvnumba.export.request import ExportRequest
from zvnumba.format.schema import Column, Schema
from zvnumba.inputs.las import header as spec
from zvnumba.inputs.las.crs import write_crs
from zvnumba.inputs.las.header import Record
from zvnumba.inputs.las.laz_items import as_laszip_writes
from zvnumba.inputs.las.points import FIRST_MODERN_FORMAT, Slot, integer_positions, standard_slots
from zvnumba.inputs.names import distinct

_REACH = 2**31 - 1
_FINEST_SCALE = 1e-9
_USABLE_STEPS = 0.9 * 2 * _REACH
"""A tenth of int32's range is held back, so that the offset can be a round number of steps."""
_ROUND_STEPS = 1e8
_FIRST_VERSION = {0: 0, 1: 0, 2: 2, 3: 2, 4: 3, 5: 3}
"""The minor version of LAS that brought each of the older point formats."""
_BLOCK_ROWS = 200_000
"""Records packed at a time: a few LAZ chunks, which are compressed in parallel."""
_CHUNK_ROWS = 50_000
_CHANNELS_APART = (9, 10)
"""lazrs 0.8 garbles these formats' waveform fields once the scanner channel changes in a chunk."""


class _Misfit(Exception):
    """The attributes in `args` have values that their standard fields cannot hold."""


def write(request: ExportRequest) -> int:
    """Write the requested vertices to `request.path` and return their number."""
    misfits: set[str] = set()
    while True:
        # Nearly always once: only the values can show that a field is too narrow for them.
        try:
            with request.path.open("wb") as file:
                writer = _Writer(request, misfits)
                writer.write(file)
        except _Misfit as found:
            misfits.update(found.args)
        else:
            for note in writer.notes():
                request.note(note)
            return writer.count


class _Writer:
    """One attempt at writing the file."""

    def __init__(self, request: ExportRequest, misfits: set[str]) -> None:
        self._request, schema = request, request.schema
        self._form: dict[str, Any] = schema.provenance.get("las", {})
        self._added = _added_columns(schema)
        self._fields: Fields = choose_fields(schema, [*schema.columns, *self._added], misfits)
        self._scales, self._offsets = _frame(schema, self._form, request.store.root.bounds)
        self._slots = {s.column.name: s for s in standard_slots(self._fields.point_format)}
        self._low, self._high = np.full(3, _REACH), np.full(3, -_REACH - 1)
        self._error = np.zeros(3)
        self._returns = np.zeros(16, np.int64)
        self._earliest, self._latest = np.inf, -np.inf
        self.count = 0

    def write(self, file: BinaryIO) -> None:
        header, records = self._describe()
        size = int(header["header_size"])
        laz, by_channel = None, self._fields.point_format in _CHANNELS_APART
        if self._request.path.suffix.lower() == ".laz":
            spare = self._fields.size - max(slot.end for slot in self._slots.values())
            laz = lazrs.LazVlr.new_for_compression(self._fields.point_format, spare, by_channel)
            records.append(Record(*spec.LASZIP, "LASzip", as_laszip_writes(laz.record_data())))
            header["point_format"] |= spec.COMPRESSED_BIT
        leading = [record.to_bytes() for record in records if not record.extended]
        trailing = [record.to_bytes() for record in records if record.extended]
        file.write(bytes(size) + b"".join(leading))
        if header["version"][1] == 0:
            file.write(b"\xdd\xcc")  # LAS 1.0 marks the start of the points.
        header["vlr_count"], header["data_start"] = len(leading), file.tell()
        if laz is None:
            file.writelines(block.reshape(-1).data for block in self._blocks())
        else:
            compress(
                file, laz, self._blocks(), self._slots["scanner_channel"] if by_channel else None
            )
        if trailing:
            header["evlr_count"], header["evlr_start"] = len(trailing), file.seek(0, 2)
            file.writelines(trailing)
        self._summarise(header)
        file.seek(0)
        file.write(header.tobytes()[:size])

    def notes(self) -> Iterator[str]:
        yield from self._fields.notes
        if self._request.schema.ndim < 3:
            yield "LAS points have three coordinates: those that the store lacks are 0."
        if self._added:
            yield f"Written as extra bytes: {', '.join(column.name for column in self._added)}."
        reach = np.maximum(abs(self._low), abs(self._high)) * abs(self._scales) + abs(self._offsets)
        harmless = 4 * np.spacing(reach)
        if self._form and "frames" not in self._form and self._request.level.meta.index == 0:
            # A compact store moved them this far at most, and here they are moved back.
            harmless += abs(self._scales) / 8
        if (self._error > harmless).any():
            scales = ", ".join(f"{scale:g}" for scale in self._scales)
            yield (
                f"Positions are rounded to the LAS scale ({scales}), "
                f"by up to {self._error.max():.3g}."
            )

    def _describe(self) -> tuple[np.ndarray, list[Record]]:
        """Return the header, but for what the points decide, and the header records."""
        form, fields, crs = self._form, self._fields, self._request.schema.crs
        records = [*map(Record.from_json, form.get("records", ())), *fields.records]
        minor = int(form.get("version", "1.4")[-1])
        if (
            fields.point_format >= FIRST_MODERN_FORMAT
            or self._request.level.meta.vertex_count >= 2**32
            or any(record.extended for record in records)
        ):
            minor = max(minor, 4)
        elif fields.point_format != form.get("point_format"):
            minor = max(minor, _FIRST_VERSION[fields.point_format])
        encoding = form.get("global_encoding", spec.WKT_BIT) & ~spec.INTERNAL_WAVEFORMS
        if crs is not None and not any(record.describes_crs for record in records):
            records.insert(0, write_crs(crs, as_keys=minor < 4))
            encoding &= ~spec.WKT_BIT
            encoding |= spec.WKT_BIT if minor >= 4 else 0
        header = np.zeros((), spec.HEADER)
        for key, value in {
            "signature": b"LASF",
            "file_source_id": form.get("file_source_id", 0),
            "global_encoding": encoding,
            "guid": bytes.fromhex(form.get("guid", "0" * 32)),
            "version": (1, minor),
            "system": form.get("system", "OTHER").encode("latin-1"),
            "software": f"zvnumba {__version__}".encode(),
            "created": form.get("created", (0, 0)),
            "header_size": spec.HEADER_SIZES[minor],
            "point_format": fields.point_format,
            "record_size": fields.size,
            "scales": self._scales,
            "offsets": self._offsets,
            "time_offset": form.get("time_offset", 0),
        }.items():
            header[key] = value
        return header, records

    def _summarise(self, header: np.ndarray) -> None:
        header["count"], header["returns"] = self.count, self._returns[1:]
        if self._fields.point_format < FIRST_MODERN_FORMAT and self.count < 2**32:
            header["legacy_count"], header["legacy_returns"] = self.count, self._returns[1:6]
        if self.count:
            ends = np.array([self._low, self._high]) * self._scales + self._offsets
            header["max_min"] = np.column_stack([ends.max(0), ends.min(0)])
        if self._earliest <= self._latest:
            header["max_min_time"] = self._latest, self._earliest

    def _blocks(self) -> Iterator[np.ndarray]:
        for batch in self._request.batches():
            added = [*batch.positions.T[3:], batch.object_ids]
            values = batch.attributes | {
                column.name: array
                for column, array in zip(self._added, added, strict=False)
                if array is not None
            }
            for start in range(0, len(batch.positions), _BLOCK_ROWS):
                rows = slice(start, start + _BLOCK_ROWS)
                yield self._pack(batch.positions[rows], {k: v[rows] for k, v in values.items()})

    def _pack(self, positions: np.ndarray, attributes: dict[str, np.ndarray]) -> np.ndarray:
        fields = self._fields
        standard = [(move, move.values(attributes)) for move in fields.standard]
        if misfits := [move.name for move, values in standard if not fits(values, move.slot)]:
            raise _Misfit(*misfits)
        records = np.zeros((len(positions), fields.size), np.uint8)
        for axis in range(3):
            given = positions[:, axis] if axis < positions.shape[1] else np.zeros(1)
            integer_positions(records)[:, axis] = self._integers(given.astype(np.float64), axis)
        for move, values in standard:
            move.slot.pack(records, values)
        for move in fields.extra:
            move.slot.pack(records, move.values(attributes))
        # LAS has no return 0: where nothing is known, each point is its pulse's only return.
        filled = {move.slot.column.name for move in fields.standard}
        for name in {"return_number", "number_of_returns"} - filled:
            self._slots[name].pack(records, np.ones(1, np.uint8))
        returns = self._slots["return_number"].unpack(records, np.empty(len(records), np.uint8))
        self._returns += np.bincount(returns, minlength=16)
        if self._form.get("version") == "1.5":
            times = self._slots["gps_time"].view(records)
            self._earliest = np.fmin.reduce(times, initial=self._earliest)
            self._latest = np.fmax.reduce(times, initial=self._latest)
        self.count += len(records)
        return records

    def _integers(self, values: np.ndarray, axis: int) -> np.ndarray:
        scale, offset = self._scales[axis], self._offsets[axis]
        steps = np.rint((values - offset) / scale)
        low, high = steps.min(), steps.max()
        if not -_REACH - 1 <= low <= high <= _REACH:
            raise StoreError(
                "The store has vertices far outside its bounds, or not finite, so they cannot be "
                "written as LAS. Run zvnumba validate on it."
            )
        self._low[axis], self._high[axis] = min(self._low[axis], low), max(self._high[axis], high)
        self._error[axis] = max(self._error[axis], np.abs(steps * scale + offset - values).max())
        return steps


def compress(
    file: BinaryIO, vlr: lazrs.LazVlr, blocks: Iterator[np.ndarray], channel: Slot | None
) -> None:
    """Write `blocks` of records; with a `channel`, in chunks that each hold one value of it."""
    compressor = lazrs.ParLasZipCompressor(file, vlr)
    try:
        compressor.reserve_offset_to_chunk_table()
        for block in blocks:
            if channel is None:
                compressor.compress_many(block.reshape(-1))
            else:
                compressor.compress_chunks(list(_chunks_by(channel, block)))
        compressor.done()
    except lazrs.LazrsError as error:
        raise OSError(f"Cannot write the LAZ file: {error}") from None


def _chunks_by(slot: Slot, records: np.ndarray) -> Iterator[np.ndarray]:
    values = slot.unpack(records, np.empty(len(records), np.uint8))
    for value in np.unique(values):
        own = records[values == value]
        for start in range(0, len(own), _CHUNK_ROWS):
            yield own[start : start + _CHUNK_ROWS].reshape(-1)


def _added_columns(schema: Schema) -> list[Column]:
    """Return columns for what a LAS point has no place for: further axes, then object ids."""
    wanted = [(axis.name, schema.dtype) for axis in schema.axes[3:]]
    if schema.has_objects:
        wanted.append(("object_id", np.dtype("<i8")))
    names = distinct([name for name, _ in wanted], [column.name for column in schema.columns])
    return [Column(name, dtype) for name, (_, dtype) in zip(names, wanted, strict=True)]


def _frame(schema: Schema, form: dict[str, Any], bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return scales and offsets: the source's, changed only where int32 would not reach."""
    scales, offsets = np.ones(3), np.zeros(3)
    for axis, (low, high) in enumerate(list(zip(*bounds, strict=True))[:3]):
        needed = (high - low) / _USABLE_STEPS
        finest = 10.0 ** ceil(log10(max(needed, _FINEST_SCALE)))
        if form:
            scale, offset = form["scales"][axis], form["offsets"][axis]
        else:
            scale, offset = max(finest, 1.0) if schema.dtype.kind in "iu" else finest, 0.0
        steps = [round((end - offset) / scale) for end in (low, high)]
        if min(steps) < -_REACH - 1 or max(steps) > _REACH:
            scale = scale if abs(scale) >= needed else finest
            stride = scale * _ROUND_STEPS
            offset += round(((low + high) / 2 - offset) / stride) * stride
        scales[axis], offsets[axis] = scale, offset
    return scales, offsets
