"""One LAS provenance for several files, which may differ in format, scale, offset and records."""

from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from zvnumba.format.schema import Schema
from zvnumba.inputs.las.header import OFFSET_TIME, STANDARD_TIME, Record
from zvnumba.inputs.las.points import Slot, without_extremes

_BLANK = {"file_source_id": 0, "guid": "0" * 32, "system": "MERGE", "created": [0, 0]}


class Scan(Protocol):
    """A LAS file, or a store that was made of some."""

    name: str
    schema: Schema
    slots: tuple[Slot, ...]

    def apply_scaling(self, names: frozenset[str]) -> None: ...


def reconcile(sources: Sequence[Scan], note: Callable[[str], None]) -> dict[str, Any]:
    """Make the files' extra fields comparable, and return the provenance of them all.

    `scales` are the finest and `offsets` the first file's. `frames` lists each distinct pair if
    there are several, and `point_format` is None if the files differ in it.
    """
    forms = [source.schema.provenance["las"] for source in sources]
    first = forms[0]
    merged = dict(first)
    for key, blank in (_BLANK | {"point_format": None}).items():
        if any(form[key] != first[key] for form in forms):
            merged[key] = blank
    merged["version"] = max(form["version"] for form in forms)
    frames = dict.fromkeys(
        (tuple(frame["scales"]), tuple(frame["offsets"]))
        for form in forms
        for frame in form.get("frames", [form])
    )
    if len(frames) > 1:
        merged["scales"] = [min(abs(scales[axis]) for scales, _ in frames) for axis in range(3)]
        merged["frames"] = [{"scales": list(s), "offsets": list(o)} for s, o in frames]
    _reconcile_clocks(merged, sources, note)
    applied = _apply_unequal_scalings(sources, note)
    extra: dict[str, Any] = {}
    for form in forms:
        for entry in form["extra_bytes"]:
            kept = extra.setdefault(entry["name"], entry)
            if kept != entry:
                plain = b64encode(without_extremes(b64decode(kept["descriptor"]))).decode()
                extra[entry["name"]] = kept | {"descriptor": plain, "record": 0}
    merged["extra_bytes"] = [entry for name, entry in extra.items() if name not in applied]
    merged["records"] = _shared_records([form["records"] for form in forms], note)
    return merged


def _reconcile_clocks(
    merged: dict[str, Any], sources: Sequence[Scan], note: Callable[[str], None]
) -> None:
    """Give `merged` the newest way of counting gps_time among the files; say if they differ."""
    clocks: dict[tuple[int, int], str] = {}
    for source in sources:
        form = source.schema.provenance["las"]
        if any(column.name == "gps_time" for column in source.schema.columns):
            bits = form["global_encoding"] & STANDARD_TIME
            if "time_offset" in form:
                bits |= OFFSET_TIME
            clocks[bits, form.get("time_offset", 0)] = source.name
    if len(clocks) > 1:
        first, *_, last = sorted(clocks)
        note(
            f"{clocks[first]} declares gps_time as {_clock(*first)} and {clocks[last]} as "
            f"{_clock(*last)}; the values are kept as they are."
        )
    bits, offset = max(clocks, default=(0, 0))
    merged["global_encoding"] |= bits
    if bits & OFFSET_TIME:
        merged["time_offset"] = offset


def _clock(bits: int, offset: int) -> str:
    if bits & OFFSET_TIME:
        return f"GPS time less {offset:,} million seconds"
    return "standard time" if bits & STANDARD_TIME else "seconds of the week"


def _apply_unequal_scalings(sources: Sequence[Scan], note: Callable[[str], None]) -> frozenset[str]:
    scalings: dict[str, set[object]] = {}
    for source in {(id(s.slots), id(s.schema.columns)): s for s in sources}.values():
        declared = {slot.column.name: slot.scaling for slot in source.slots}
        for column in source.schema.columns:
            scalings.setdefault(column.name, set()).add(declared.get(column.name))
    unequal = frozenset(name for name, found in scalings.items() if len(found) > 1)
    if unequal:
        note(f"The files scale {', '.join(sorted(unequal))} differently: stored as float64 values.")
        for source in sources:
            source.apply_scaling(unequal)
    return unequal


def _shared_records(
    lists: Sequence[list[dict[str, Any]]], note: Callable[[str], None]
) -> list[dict[str, Any]]:
    """Keep the records that every file has. Export spells the CRS anew if none of them does."""
    sets = [{tuple(sorted(record.items())): record for record in records} for records in lists]
    shared = set(sets[0]).intersection(*sets)
    others = {key: record for found in sets for key, record in found.items() if key not in shared}
    dropped = [Record.from_json(record) for record in others.values()]
    if kinds := sorted({f"{r.user} {r.id}" for r in dropped if not r.describes_crs}):
        note(f"Header records that differ between the files are not kept: {', '.join(kinds)}.")
    # GeoTIFF keys span three records, which make sense only together.
    respelled = any(record.describes_crs for record in dropped)
    return [
        record
        for key, record in sets[0].items()
        if key in shared and not (respelled and Record.from_json(record).describes_crs)
    ]
