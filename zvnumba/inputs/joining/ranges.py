"""Colours and intensities that the inputs give in different ranges, such as 8 and 16 bits.

The inputs' values are stored as they are. A second attribute holds them all in one range, so
that coarse levels can average them and pictures can show them alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from zvnumba.format.schema import Column
from zvnumba.inputs.finding import listing
from zvnumba.inputs.source import Context, Source, ValueRange

_COLOR = Column("color_scaled", np.dtype("u1"), (3,), channel_names=("red", "green", "blue"))
_INTENSITY = Column("intensity_scaled", np.dtype("<f4"))
_DEPTHS = (1, 255, 65535)
_ALIKE = 0.05
"""Ranges are one if their ends differ by less than this share of their width. Many writers
declare the extremes that a scan happens to reach."""
_PROBES, _PROBE_ROWS = 4, 1024
_READ_ROWS = 500_000


@dataclass(frozen=True)
class Rescaling:
    """Makes `column` of the attribute `source`. `ranges` has the ranges of each part's rows."""

    source: str
    column: Column
    ranges: Sequence[Sequence[ValueRange]]

    def fill(self, out: np.ndarray, values: np.ndarray, part: int, start: int) -> None:
        """Rescale `values`, which are a part's rows from `start` on, into `out`."""
        for own in self.ranges[part]:
            rows = slice(max(own.start - start, 0), max(own.stop - start, 0))
            shares = (values[rows] - np.float64(own.low)) / (own.high - own.low)
            if self.column.dtype.kind == "u":
                # Whether a writer widened 8 bits by 256 or by 257, this gives them back.
                shares = np.nan_to_num(shares * 256).clip(0, 255)
            out[rows] = shares

    def as_json(self) -> dict[str, Any]:
        inputs = [
            {"name": own.name, "vertex_count": own.stop - own.start, "range": [own.low, own.high]}
            for ranges in self.ranges
            for own in ranges
        ]
        return {"scaled": self.column.name, "inputs": inputs}


def rescalings(
    parts: Sequence[Source], columns: Sequence[Column], names: Mapping[str, str], context: Context
) -> list[Rescaling]:
    """Return what makes the stored `columns` comparable. `names` are the inputs' names for them."""
    found = []
    for column in columns:
        name = names[column.name]
        if column.categories is not None:
            continue
        if (column.name, column.shape) == ("color", (3,)):
            scaled, ranges = _COLOR, _color_ranges(parts, name, context)
        elif (column.name.lower(), column.shape) == ("intensity", ()):
            scaled, ranges = _INTENSITY, _intensity_ranges(parts, name, context)
        else:
            continue
        # A store among the inputs may bring the scaled attribute along.
        ranges = [() if _has(p, scaled.name) else own for p, own in zip(parts, ranges, strict=True)]
        listed = [own for of_part in ranges for own in of_part]
        if _differ(listed) or (listed and scaled.name in names):
            found.append(Rescaling(column.name, scaled, ranges))
            context.note(_note(found[-1], listed))
    return found


def _note(rescaling: Rescaling, ranges: Sequence[ValueRange]) -> str:
    owners: dict[str, list[str]] = {}
    for own in ranges:
        owners.setdefault(f"{own.low:g} to {own.high:g}", []).append(own.name)
    said = [f"{ends} in {listing(names, 1)}" for ends, names in owners.items()]
    common = "8 bits" if rescaling.column is _COLOR else "0 to 1"
    return (
        f"The inputs give {rescaling.source!r} in different ranges: {listing(said)}. It keeps "
        f"their values, which coarse levels mix; {rescaling.column.name!r} has them all as "
        f"{common}, and is what pictures show."
    )


def _differ(ranges: Sequence[ValueRange]) -> bool:
    if not ranges:
        return False
    ends = np.array([(own.low, own.high) for own in ranges], np.float64)
    return bool(np.ptp(ends, axis=0).max() > _ALIKE * np.ptp(ends))


def _has(part: Source, name: str) -> bool:
    return any(column.name == name for column in part.schema.columns)


def _intensity_ranges(
    parts: Sequence[Source], name: str, context: Context
) -> list[Sequence[ValueRange]]:
    """Return the declared ranges, and beside them those that other inputs reach."""
    ranges = [part.value_ranges.get(name, ()) for part in parts]
    others = [at for at, part in enumerate(parts) if _has(part, name) and not ranges[at]]
    if any(ranges) and others:
        reached = context.map("Comparing intensities", partial(_reach, name), _of(parts, others))
        for at, own in zip(others, reached, strict=True):
            ranges[at] = [own] if own.low < own.high else []
    return ranges


def _color_ranges(
    parts: Sequence[Source], name: str, context: Context
) -> list[Sequence[ValueRange]]:
    """Return the declared ranges, and for other inputs the depth that their values need.

    A few rows of each settle the usual case, in which all are alike. Only if they are not are the
    shallower inputs read through, as the rows may have come from a dark corner.
    """
    ranges = [part.value_ranges.get(name, ()) for part in parts]
    others = [at for at, part in enumerate(parts) if _has(part, name) and not ranges[at]]
    if len(parts) == 1 or not others:
        return ranges
    for measure in (_probe, _reach):
        reached = context.map("Comparing colours", partial(measure, name), _of(parts, others))
        for at, own in zip(others, reached, strict=True):
            ranges[at] = _depth(own, parts[at], name)
        depths = {own.high for of_part in ranges for own in of_part}
        black = [at for at in others if not ranges[at]]
        if len(depths) < 2 and not (black and depths):
            break
        others = [at for at in others if at in black or ranges[at][0].high < max(depths)]
    return ranges


def _of(parts: Sequence[Source], chosen: Sequence[int]) -> list[Source]:
    return [parts[at] for at in chosen]


def _depth(reached: ValueRange, part: Source, name: str) -> list[ValueRange]:
    """Return the usual range that holds the colours `reached`; none if they are all black."""
    if not reached.high > 0:
        return []
    is_float = any(c.name == name and c.dtype.kind == "f" for c in part.schema.columns)
    depths = _DEPTHS if is_float else _DEPTHS[1:]
    # Computed colours overshoot 1 by a rounding error.
    high = next((depth for depth in depths if reached.high <= depth + 0.001), reached.high)
    return [replace(reached, low=0, high=high)]


def _probe(name: str, part: Source) -> ValueRange:
    starts = part.breaks()
    if starts is None:
        starts = np.arange(0, part.count, _PROBE_ROWS)
    return _extremes(name, part, starts[:: len(starts) // _PROBES + 1].tolist(), _PROBE_ROWS)


def _reach(name: str, part: Source) -> ValueRange:
    return _extremes(name, part, range(0, part.count, _READ_ROWS), _READ_ROWS)


def _extremes(name: str, part: Source, starts: Sequence[int], rows: int) -> ValueRange:
    low, high = np.inf, -np.inf
    for start in starts:
        values = part.read(start, min(start + rows, part.count)).attributes[name]
        values = values[np.isfinite(values)]
        if values.size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    return ValueRange(part.name, 0, part.count, low, high)
