"""Several inputs end to end as one source, under one schema.

Every input passes through here, a single one too: this is where attributes are chosen and their
names made fit for a store.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from hashlib import sha256
from typing import Any

import numpy as np

from zvnumba.errors import InputError, OptionError
from zvnumba.format.schema import OWN_IDS, SOURCE_COUNT, VALUE_RANGES, Axis, Column, Schema
from zvnumba.format.sources import ListedSource
from zvnumba.inputs.crs import common_crs
from zvnumba.inputs.finding import listing
from zvnumba.inputs.joining import topology as join_topology
from zvnumba.inputs.joining.identity import is_plain_points, list_sources
from zvnumba.inputs.joining.ranges import rescalings
from zvnumba.inputs.joining.stored import StoredPart
from zvnumba.inputs.joining.unify import (
    common_column,
    convert,
    exactly,
    fill_value,
    recoding,
)
from zvnumba.inputs.las.merge import reconcile
from zvnumba.inputs.las.reader import LasSource
from zvnumba.inputs.names import RENAMED, renamings, stored_names
from zvnumba.inputs.source import Context, RecordLayout, Source
from zvnumba.inputs.tables.values import common_dtype
from zvnumba.model import Batch, Links, Objects

_BREAK_ROWS = 1 << 16
"""The spacing of breaks in a part that can start anywhere, when other parts cannot."""


class JoinedSource(Source):
    """The rows of `parts` in order, with the chosen `attributes` (default: all)."""

    def __init__(
        self, parts: Sequence[Source], context: Context, attributes: Sequence[str] | None = None
    ) -> None:
        if len(parts) > 1:
            parts = [StoredPart(part) if part.is_store else part for part in parts]
        self.parts = tuple(parts)
        self.name = listing([part.name for part in parts], 1)
        self.starts = np.cumsum([0, *(part.count for part in parts)], dtype=np.int64)
        self.count = int(self.starts[-1])
        first = parts[0].schema
        for part in parts:
            if _kind(part.schema) != _kind(first):
                raise InputError(
                    f"{parts[0].name} holds {_kind(first)}, but {part.name} holds "
                    f"{_kind(part.schema)}. Build a store for each."
                )
        crs = common_crs([(part.name, part.schema.crs) for part in parts], context.note)
        provenance = _provenance(parts, context)
        self._sources, columns = _columns(parts, attributes, context)
        _record_names(provenance, parts, self._sources, context)
        self._rescalings = rescalings(parts, columns, self._sources, context)
        for rescaling in self._rescalings:
            earlier, entry = provenance.get(VALUE_RANGES, {}), rescaling.as_json()
            entry["inputs"][:0] = earlier.get(rescaling.source, {}).get("inputs", ())
            provenance[VALUE_RANGES] = earlier | {rescaling.source: entry}
            if rescaling.column.name not in self._sources:
                self._sources[rescaling.column.name] = rescaling.column.name
                columns += (rescaling.column,)
        if attributes is not None:
            for part in parts:
                part.narrow(set(self._sources.values()))
        dtype = common_dtype(part.schema.dtype for part in parts)
        self.schema = Schema(
            first.geometry, dtype, _axes(parts), columns, first.has_objects, crs, provenance
        )
        self.layout = self._common_layout()
        self.rereadable = all(part.rereadable for part in parts)
        self.reads_runs = self.layout is not None and all(part.reads_runs for part in parts)
        steps = [part.resolution for part in parts if part.resolution]
        if len(steps) == len(parts):
            self.resolution = tuple(map(min, zip(*steps, strict=True)))
        self._renumber = join_topology.renumberings(parts, context.object_id is not None)
        self._recodings: dict[tuple[int, str], np.ndarray | None] = {}

    def read(self, start: int, stop: int) -> Batch:
        batches = [self._read_part(*span) for span in self._spans(start, stop)]
        if len(batches) <= 1:
            return batches[0] if batches else self._nothing()
        ids = [batch.object_ids for batch in batches if batch.object_ids is not None]
        return Batch(
            np.concatenate([batch.positions for batch in batches]),
            {key: np.concatenate([b.attributes[key] for b in batches]) for key in self._sources},
            np.concatenate(ids) if ids else None,
        )

    def read_records(self, start: int, stop: int, out: np.ndarray) -> None:
        if self.layout is None:
            return super().read_records(start, stop, out)
        for index, low, high in self._spans(start, stop):
            size = (high - low) * self.layout.size
            self.parts[index].read_records(low, high, out[:size])
            out = out[size:]

    def read_runs(self, runs: np.ndarray, out: np.ndarray) -> bool:
        if self.layout is None or not self.reads_runs:
            return False
        starts, stops = runs[:, 0], runs[:, 0] + runs[:, 1]
        firsts = np.searchsorted(stops, self.starts[:-1], "right")
        lasts = np.searchsorted(starts, self.starts[1:])
        for index in np.flatnonzero(lasts > firsts).tolist():
            own, base = slice(firsts[index], lasts[index]), self.starts[index]
            low, high = np.clip([starts[own] - base, stops[own] - base], 0, self.parts[index].count)
            size = int((high - low).sum()) * self.layout.size
            if not self.parts[index].read_runs(np.column_stack([low, high - low]), out[:size]):
                return False
            out = out[size:]
        return True

    def whole_attribute(self, name: str) -> np.ndarray | None:
        (column,) = (column for column in self.schema.columns if column.name == name)
        own, found = replace(column, name=self._sources[name]), []
        for part in self.parts:
            values = part.whole_attribute(own.name) if own in part.schema.columns else None
            if values is None:
                return None
            found.append(values)
        return found[0] if len(found) == 1 else np.concatenate(found)

    def breaks(self) -> np.ndarray | None:
        own = [part.breaks() for part in self.parts]
        if all(rows is None for rows in own):
            return None
        return np.concatenate(
            [
                start + (np.arange(0, part.count, _BREAK_ROWS) if rows is None else rows)
                for start, part, rows in zip(self.starts, self.parts, own, strict=False)
            ]
        )

    def fingerprint(self) -> str:
        prints = [*(part.fingerprint() for part in self.parts), *self._sources, self.schema.crs]
        return sha256(repr(prints).encode()).hexdigest()

    def listed_inputs(self) -> list[ListedSource]:
        return list_sources(self.parts) if all(map(is_plain_points, self.parts)) else []

    def links(self) -> Links | None:
        return join_topology.links(self.parts, self.starts)

    def objects(self) -> Objects | None:
        return join_topology.objects(self.parts, self._renumber)

    def locate(self, row: int) -> str:
        index = self._part_at(row)
        part = self.parts[index]
        place = part.locate(row - int(self.starts[index]))
        return place if part.name in place else f"{part.name}, {place}"

    def _part_at(self, row: int) -> int:
        return min(int(np.searchsorted(self.starts, row, "right")), len(self.parts)) - 1

    def _spans(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Yield each part that has rows in `[start, stop)`, and the range of its own rows."""
        stop = min(stop, self.count)
        while start < stop:
            index = self._part_at(start)
            base, until = int(self.starts[index]), min(stop, int(self.starts[index + 1]))
            yield index, start - base, until - base
            start = until

    def _read_part(self, index: int, start: int, stop: int) -> Batch:
        part = self.parts[index]
        batch = part.read(start, stop)
        own_columns = {column.name: column for column in part.schema.columns}
        values = {}
        for column in self.schema.columns:
            own = own_columns.get(self._sources[column.name])
            if own is None:
                shape = (stop - start, *column.shape)
                values[column.name] = np.full(shape, fill_value(column), column.dtype)
                continue
            key = index, column.name
            if own.categories is not None and key not in self._recodings:
                self._recodings[key] = recoding(own, column)
            codes = self._recodings.get(key)
            values[column.name] = convert(batch.attributes[own.name], own, column, codes, part.name)
        for rescaling in self._rescalings:
            rescaling.fill(values[rescaling.column.name], values[rescaling.source], index, start)
        ids = None if batch.object_ids is None else self._renumber[index](batch.object_ids)
        positions = exactly(batch.positions, self.schema.dtype, f"{part.name}: a position")
        return Batch(positions, values, ids)

    def _nothing(self) -> Batch:
        schema = self.schema
        values = {c.name: np.empty((0, *c.shape), c.dtype) for c in schema.columns}
        ids = np.empty(0, np.int64) if schema.has_objects else None
        return Batch(np.empty((0, schema.ndim), schema.dtype), values, ids)

    def _common_layout(self) -> RecordLayout | None:
        """Return the parts' layout, if they place and type the chosen columns alike."""
        layouts = []
        for part in self.parts:
            dtypes = {column.name: column.dtype for column in part.schema.columns}
            if part.layout is None or any(
                self._sources[c.name] not in dtypes or dtypes[self._sources[c.name]] != c.dtype
                for c in self.schema.columns
            ):
                return None
            fields = {name: part.layout.fields[own] for name, own in self._sources.items()}
            layouts.append(replace(part.layout, fields=fields))
            if layouts[-1] != layouts[0]:
                return None
        return layouts[0]


def _kind(schema: Schema) -> str:
    ids = " with object ids" if schema.has_objects else ""
    return f"{schema.ndim}-D {schema.geometry.replace('_', ' ')} data{ids}"


def _axes(parts: Sequence[Source]) -> tuple[Axis, ...]:
    """Return the first input's axes, with the units that any input states."""
    axes = list(parts[0].schema.axes)
    owners = [parts[0].name] * len(axes)
    for part in parts:
        for at, axis in enumerate(part.schema.axes):
            if axes[at].unit is None:
                axes[at], owners[at] = replace(axes[at], unit=axis.unit), part.name
            elif axis.unit not in (None, axes[at].unit):
                raise InputError(
                    f"The inputs are in different coordinate systems: {axis.name} is in "
                    f"{axes[at].unit} in {owners[at]}, but in {axis.unit} in {part.name}."
                )
    return tuple(axes)


def _provenance(parts: Sequence[Source], context: Context) -> dict[str, Any]:
    """Return, for each type of file, what the first such input recorded; LAS files are merged."""
    scans = [
        part
        for part in parts
        if isinstance(part, LasSource | StoredPart) and "las" in part.schema.provenance
    ]
    merged: dict[str, Any] = {}
    for part in reversed(parts):
        merged |= part.schema.provenance
    if len(scans) > 1:
        merged["las"] = reconcile(scans, context.note)
    return merged


def _record_names(
    provenance: dict[str, Any], parts: Sequence[Source], columns: dict[str, str], context: Context
) -> None:
    """Add to `provenance` the input's name for each attribute that is stored under another."""
    others = join_topology.attribute_names(parts)
    sources = {"vertex": columns, **{kind: stored_names(names) for kind, names in others.items()}}
    for kind, entry in RENAMED.items():
        if renamed := renamings(sources[kind], kind, context.note):
            provenance[entry] = provenance.get(entry, {}) | renamed
    for name, own in sources["object"].items():
        if provenance.get(OWN_IDS) == own:
            provenance[OWN_IDS] = name


def _columns(
    parts: Sequence[Source], wanted: Sequence[str] | None, context: Context
) -> tuple[dict[str, str], tuple[Column, ...]]:
    """Return the inputs' name for each stored name, and the stored columns."""
    owned: dict[str, list[tuple[str, Column]]] = {}
    for part in parts:
        for column in part.schema.columns:
            owned.setdefault(column.name, []).append((part.name, column))
    sources = stored_names(owned, [SOURCE_COUNT])
    if wanted is not None:
        _check_known(wanted, sources)
        sources = {name: own for name, own in sources.items() if name in wanted or own in wanted}
    columns, partial = [], []
    for name, own in sources.items():
        absent = len(owned[own]) < len(parts)
        columns.append(replace(common_column(owned[own], absent), name=name))
        if absent:
            fill = "missing" if columns[-1].categories is not None else fill_value(columns[-1])
            partial.append(f"{name} ({fill})")
    if partial:
        context.note(f"Not in every input, and filled where absent: {', '.join(partial)}.")
    return sources, tuple(columns)


def _check_known(wanted: Sequence[str], sources: dict[str, str]) -> None:
    for name in wanted:
        if name not in sources and name not in sources.values():
            close = get_close_matches(name, sources, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise OptionError(
                f"--attributes: unknown attribute {name!r}.{hint} "
                f"The input's vertices have: {listing(list(sources), 50) or 'none'}."
            )
