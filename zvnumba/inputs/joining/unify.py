"""One type for values that several inputs hold in different types, or not at all.

No value is ever changed on the way: where no type holds them all, each is checked as it passes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.arrays import absent_value, no_data_of
from zvnumba.format.schema import Column, Ticks
from zvnumba.inputs.tables.values import common_dtype, narrowest


def exactly(values: np.ndarray, dtype: np.dtype[Any], what: str) -> np.ndarray:
    """Return `values` as `dtype`, which `common_dtype` chose; refuse if one would change."""
    cast = values.astype(dtype, copy=False)
    if values.dtype != dtype and values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        with np.errstate(invalid="ignore"):
            changed = (cast.astype(values.dtype) != values) | ((cast < 0) != (values < 0))
        if changed.any():
            raise InputError(
                f"{what} holds {values[changed][0]}, which {dtype} cannot hold, and another input "
                "needs that type. Give the inputs one type, or leave it out with --attributes."
            )
    return cast


def common_column(owned: Sequence[tuple[str, Column]], absent: bool) -> Column:
    """Return one column for the (input name, column) pairs. If `absent`, some inputs lack it."""
    owner, first = owned[0]
    columns = [column for _, column in owned]
    needs_missing_code = absent and first.categories is not None
    if not needs_missing_code and all(column == first for column in columns):
        return first
    for name, column in owned:
        if _kind(column) != _kind(first):
            raise InputError(
                f"The attribute {first.name!r} holds {_kind(first)} in {owner}, but "
                f"{_kind(column)} in {name}. Leave it out with --attributes."
            )
    label = max((column.label for column in columns if column.label is not None), default=None)
    first = replace(first, ticks=_common_ticks(owned))
    if first.categories is None:
        dtype = common_dtype(column.dtype for column in columns)
        marks = [c.missing for c in columns if c.missing is not None and dtype.kind != "f"]
        if absent and first.ticks and dtype.kind == "i" and not marks:
            marks = [int(np.iinfo(dtype).min)]  # 0 would be a day in 1970.
        missing = min(marks, default=None)
        no_data = no_data_of([value for column in columns for value in column.no_data], dtype)
        return replace(first, dtype=dtype, missing=missing, label=label, no_data=no_data)
    words = {word for column in columns for word in column.categories or ()}
    categories = tuple(sorted(words, key=lambda word: (isinstance(word, str), word)))
    missing = -1 if absent or any(column.missing is not None for column in columns) else None
    dtype = narrowest(missing or 0, len(categories)) or np.dtype("<i8")
    return replace(first, dtype=dtype, categories=categories, missing=missing, label=label)


def _common_ticks(owned: Sequence[tuple[str, Column]]) -> Ticks | None:
    """Return what all inputs count, in UTC if their zones differ; refuse a mix of units."""
    timed = [(name, column.ticks) for name, column in owned if column.ticks]
    if not timed:
        return None
    owner, first = timed[0]
    for name, ticks in timed:
        if (ticks.kind, ticks.unit, not ticks.zone) != (first.kind, first.unit, not first.zone):
            raise InputError(
                f"The attribute {owned[0][1].name!r} holds {first} in {owner}, but {ticks} in "
                f"{name}. Give the inputs one type, or leave it out with --attributes."
            )
    return first if all(ticks == first for _, ticks in timed) else replace(first, zone="UTC")


def fill_value(column: Column) -> float:
    """Return what stands in `column` for the rows of an input that lacks it."""
    if column.missing is not None:
        return column.missing
    return np.nan if column.dtype.kind == "f" else 0


def recoding(own: Column, common: Column) -> np.ndarray | None:
    """Return the common code for each of an input's own, and last for a missing value."""
    if own.categories is None or common.categories is None or own == common:
        return None
    code_of = {word: code for code, word in enumerate(common.categories)}
    return np.array([*map(code_of.get, own.categories), common.missing or 0], common.dtype)


def convert(
    values: np.ndarray, own: Column, common: Column, codes: np.ndarray | None, owner: str
) -> np.ndarray:
    """Return an input's `values` as the `common` column holds them; `codes` is their `recoding`."""
    what = f"{owner}: the attribute {own.name!r}"
    if codes is None and own.missing == common.missing:
        return exactly(values, common.dtype, what)
    gaps = np.zeros(values.shape, bool) if own.missing is None else values == own.missing
    if codes is not None:
        return codes[np.where(gaps, -1, values.astype(np.int64))]
    result = exactly(np.where(gaps, 0, values), common.dtype, what)
    if common.missing is not None and (result[~gaps] == common.missing).any():
        raise InputError(f"{what} holds {common.missing}, which marks gaps in another input.")
    result[gaps] = fill_value(common)
    return result


def join_tables(
    tables: Sequence[tuple[str, int, dict[str, np.ndarray]]], kind: str
) -> dict[str, np.ndarray]:
    """Join (input name, rows, attributes) of objects or groups, with the format's absent values."""
    joined = {}
    for key in dict.fromkeys(key for _, _, table in tables for key in table):
        owned = [(name, table[key]) for name, _, table in tables if key in table]
        owner, first = owned[0]
        for name, values in owned:
            mixes_text = (values.dtype.kind == "U") != (first.dtype.kind == "U")
            if mixes_text or values.shape[1:] != first.shape[1:]:
                raise InputError(
                    f"The {kind} attribute {key!r} differs in type or width between {owner} "
                    f"and {name}."
                )
        dtype = common_dtype(values.dtype for _, values in owned)
        joined[key] = np.concatenate(
            [
                exactly(table[key], dtype, f"{name}: the {kind} attribute {key!r}")
                if key in table
                else np.full((rows, *first.shape[1:]), absent_value(dtype), dtype)
                for name, rows, table in tables
            ]
        )
    return joined


def _kind(column: Column) -> str:
    if column.categories is not None:
        return "text"
    return f"{column.shape[0]} numbers a row" if column.shape else "numbers"
