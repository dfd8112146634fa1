"""Give text back as text: stores and queries hold it as codes into a dictionary."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.format.schema import Column


def category_codes(column: Column, codes: np.ndarray) -> np.ndarray:
    """Return positions in `column.categories`, with -1 for a missing value."""
    count = len(column.categories or ())
    known = (codes >= 0) & (codes < count)
    if column.missing is not None:
        known &= codes != column.missing
    if known.all():
        return codes
    strange = codes[~known & (codes != column.missing)]
    if len(strange):
        raise StoreError(
            f"Attribute {column.name!r} holds the code {strange[0]}, "
            f"but its dictionary has {count} entries."
        )
    return np.where(known, codes.astype(np.int64), -1)


def decode(column: Column, values: np.ndarray) -> np.ndarray:
    """Return the values that codes stand for: objects for text, None where missing."""
    if column.categories is None:
        return values
    codes = category_codes(column, values)
    if column.missing is None and not any(isinstance(name, str) for name in column.categories):
        return np.array(column.categories)[codes]
    return np.array([*column.categories, None], dtype=object)[codes]


def decoded_dtype(column: Column) -> np.dtype[Any]:
    """Return the type of the values that `decode` returns."""
    return decode(column, np.empty(0, column.dtype)).dtype


def decode_all(
    columns: Sequence[Column], values: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Decode each of `values` by the column of its name."""
    by_name = {column.name: column for column in columns}
    return {name: decode(by_name[name], array) for name, array in values.items()}
