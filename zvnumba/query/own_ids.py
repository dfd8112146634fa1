"""Find objects by what the input called them: a name, or an id that could not be the store's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zvnumba.errors import OptionError
from zvnumba.format.schema import OWN_IDS
from zvnumba.store.read.reader import LevelReader

ObjectIds = ArrayLike | Mapping[str, ArrayLike]
"""The store's ids, the input's own ids or names, or the values wanted of object attributes."""


def own_id_attribute(level: LevelReader) -> str | None:
    """Return the object attribute that holds the input's ids, if the objects were renumbered."""
    name = level.schema.provenance.get(OWN_IDS)
    return name if name in level.objects.attribute_names else None


def named_ids(level: LevelReader, given: ObjectIds) -> np.ndarray:
    """Return the store's ids of the objects that a user named; refuse any that it lacks."""
    known = level.object_ids()
    if isinstance(given, Mapping):
        chosen = np.ones(len(known), bool)
        for name, values in given.items():
            chosen &= _having(level, name, _listed(values))
        return known[chosen]
    ids, own = _flat(given), own_id_attribute(level)
    whole = ids.dtype.kind in "iu" and ids.max(initial=0) < 2**63
    if not len(ids) or (whole and among(ids.astype(np.int64), known).all()):
        return ids.astype(np.int64)
    if own and (not whole or not _could_be_confused(level, own)):
        return known[_having(level, own, _listed(given))]
    if ids.dtype.kind in "UOT" and "name" in level.objects.attribute_names:
        return known[_having(level, "name", _listed(given))]
    if not whole:
        raise OptionError(f"Object ids are 64-bit integers, not values such as {ids[0]!r}.")
    unknown = ids[~among(ids.astype(np.int64), known)][0]
    hint = f" For the input's own ids, give --objects {own}={unknown}." if own else ""
    raise OptionError(f"{level.backend.url} has no object {unknown}.{hint}")


def among(ids: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Tell which of `ids` are in the ascending `known`."""
    if not len(known):
        return np.zeros(len(ids), bool)
    return known[np.searchsorted(known, ids).clip(max=len(known) - 1)] == ids


def _flat(given: Any) -> np.ndarray:
    return np.asarray(list(given) if isinstance(given, set) else given).ravel()


def _listed(given: Any) -> list[Any]:
    """Unlike an array, a list keeps -1 and 2^63 both exact."""
    return list(given) if isinstance(given, list | tuple | set) else _flat(given).tolist()


def _could_be_confused(level: LevelReader, own: str) -> bool:
    """Tell whether some number is one object's id in the store and another's in the input."""
    values, known = level.object_attributes()[own], level.object_ids()
    if values.dtype.kind == "U":
        return bool(np.isin(values, known.astype(str)).any())
    return bool((among(values, known) & (values != known)).any())


def _having(level: LevelReader, name: str, wanted: list[Any]) -> np.ndarray:
    """Tell which objects have one of the `wanted` values, each of which some object must have."""
    attributes = level.object_attributes()
    if name not in attributes or attributes[name].ndim > 1:
        others = ", ".join(key for key, values in attributes.items() if values.ndim == 1)
        raise OptionError(
            f"Objects cannot be chosen by {name!r}; in this level they have {others or 'nothing'}."
        )
    values = attributes[name]
    typed = [_as_type(value, values.dtype) for value in wanted]
    keys = np.array([value for value in typed if value is not None], values.dtype.char)
    chosen = np.isin(values, keys)
    found = set(values[chosen].tolist())
    for value, key in zip(wanted, typed, strict=True):
        if key not in found:
            raise OptionError(f"{level.backend.url} has no object whose {name} is {value!r}.")
    return chosen


def _as_type(value: Any, dtype: np.dtype[Any]) -> Any:
    """Return the Python value that `value` is as `dtype`; None if there is none."""
    if dtype.kind == "U":
        return str(value)
    try:
        typed = np.array(value).astype(dtype).item() if dtype.kind == "f" else int(value)
        np.array(typed, dtype)
    except (ValueError, TypeError, OverflowError):
        return None
    return typed if dtype.kind == "f" or isinstance(value, str) or typed == value else None
