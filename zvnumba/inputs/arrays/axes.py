"""Axes as callers name them."""

from collections.abc import Mapping, Sequence
from typing import Any

from zvnumba.errors import OptionError
from zvnumba.format.schema import Axis


def as_axes(given: Sequence[Any]) -> tuple[Axis, ...]:
    """Return the axes for names, (name, unit) pairs, or mappings of `name`, `unit` and `type`.

    An axis called `t` or `time` is a time axis unless its type says otherwise.
    """
    axes = tuple(map(_axis, given))
    if len({axis.name for axis in axes}) < len(axes):
        raise OptionError(f"axes must have different names, not {[axis.name for axis in axes]}.")
    return axes


def _axis(given: Any) -> Axis:
    if isinstance(given, Axis):
        return given
    fields = {"name": given} if isinstance(given, str) else given
    if isinstance(given, tuple | list) and len(given) == 2:
        fields = {"name": given[0], "unit": given[1]}
    if not (
        isinstance(fields, Mapping)
        and fields.get("name")
        and fields.keys() <= {"name", "unit", "type"}
        and all(isinstance(value, str | None) for value in fields.values())
    ):
        raise OptionError(f"An axis is a name, or a mapping of name, unit and type; not {given!r}.")
    usual = "time" if fields["name"].lower() in ("t", "time") else "space"
    return Axis(fields["name"], fields.get("type") or usual, fields.get("unit"))
