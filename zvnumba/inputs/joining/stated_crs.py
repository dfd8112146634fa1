"""Put inputs in the coordinate system that the user states, whatever their files say."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from zvnumba.inputs.crs import Crs, axes_of, same_system, title
from zvnumba.inputs.finding import listing
from zvnumba.inputs.las.header import Record
from zvnumba.inputs.source import Source


def state_crs(parts: Sequence[Source], crs: Crs | None, note: Callable[[str], None]) -> None:
    """Give each of `parts` the system `crs` and its units, or neither if it is None."""
    units = {axis.name: axis.unit for axis in axes_of(crs)} if crs else {}
    overridden = defaultdict(list)
    verdicts: dict[int, tuple[Crs, bool]] = {}  # The tiles of a survey share one object.
    for part in parts:
        schema = part.schema
        if schema.crs is not None and id(schema.crs) not in verdicts:
            verdicts[id(schema.crs)] = schema.crs, bool(crs and same_system(schema.crs, crs))
        agrees = schema.crs is not None and verdicts[id(schema.crs)][1]
        if schema.crs is not None and not agrees:
            overridden[title(schema.crs)].append(part.name)
        part.schema = replace(
            schema,
            crs=crs,
            axes=tuple(
                replace(axis, unit=units.get(axis.name)) if axis.type == "space" else axis
                for axis in schema.axes
            ),
            provenance=schema.provenance if agrees else _without_crs_records(schema.provenance),
        )
    for own, names in overridden.items():
        note(f"--crs overrides {own} in {listing(names)}. Positions are not reprojected.")


def _without_crs_records(provenance: dict[str, Any]) -> dict[str, Any]:
    """Drop what a LAS file said of its system, which export would write again."""
    if "las" not in provenance:
        return provenance
    records = provenance["las"].get("records", ())
    kept = [record for record in records if not Record.from_json(record).describes_crs]
    return provenance | {"las": provenance["las"] | {"records": kept}}
