"""A source for points that a caller holds in arrays, and the coordinate system a caller names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from zvnumba.errors import OptionError
from zvnumba.inputs.arrays.memory import array_source
from zvnumba.inputs.arrays.objects import objects_from
from zvnumba.inputs.crs import axes_of, parse_crs
from zvnumba.inputs.source import Source


def points(
    positions: Any,
    *,
    attributes: Mapping[str, Any] | None,
    object_ids: Any,
    axes: Sequence[Any] | None,
    crs: Any,
    **described: Any,
) -> Source:
    """Return a source of `(N, D)` positions. `described` are the arguments of `objects_from`."""
    given = [name for name, value in described.items() if value is not None]
    if given and object_ids is None:
        raise OptionError(f"{given[0]} describes objects, so it needs object_ids.")
    source = array_source(
        positions,
        attributes=attributes,
        object_ids=object_ids,
        axes=axes,
        objects=objects_from(object_ids, **described) if given else None,
    )
    return in_system(source, crs, axes)


def in_system(source: Source, crs: Any, axes: Sequence[Any] | None) -> Source:
    """Give `source` the coordinate system `crs`, and its units unless the caller named `axes`."""
    if crs is not None and (system := parse_crs(crs)):
        schema = source.schema = replace(source.schema, crs=system)
        if axes is None and schema.ndim <= 3:
            source.schema = replace(schema, axes=axes_of(system)[: schema.ndim])
    return source
