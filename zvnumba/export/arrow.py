"""Flat columns as Arrow record batches, for the Parquet and CSV exporters."""

from collections.abc import Callable, Iterator

import numpy as np

from zvnumba.export.flat import Flat, absent
from zvnumba.inputs.tables.arrow import pa, strings, to_arrow

_BATCH_VALUES = 1 << 21


def schema_of(flat: Flat, widen: bool) -> pa.Schema:
    """With `widen`, all floats are float64."""
    fields = []
    for column in flat.columns:
        dtype = np.dtype("<f8") if widen and column.dtype.kind == "f" else column.dtype
        text = column.categories is not None
        fields.append((column.name, pa.string() if text else pa.from_numpy_dtype(dtype)))
    return pa.schema(fields)


def record_batches(
    flat: Flat, schema: pa.Schema, spell: Callable[[str], str] = str, *, nan_is_absent: bool = False
) -> Iterator[pa.RecordBatch]:
    """Yield all rows in batches of bounded size. `spell` is applied to each category."""
    words = [strings([spell(str(word)) for word in c.categories or ()]) for c in flat.columns]
    step = max(_BATCH_VALUES // len(flat.columns), 1)
    for block in flat.blocks():
        for first in range(0, len(block[0]), step):
            arrays = []
            for column, whole, field, texts in zip(flat.columns, block, schema, words, strict=True):
                values = whole[first : first + step]
                gaps = absent(column, values)
                if values.dtype.kind == "f":
                    values = values.astype(f"<f{field.type.bit_width // 8}", copy=False)
                    gaps = np.isnan(values) if nan_is_absent else gaps
                array = to_arrow(values, gaps)
                arrays.append(array if column.categories is None else texts.take(array))
            yield pa.RecordBatch.from_arrays(arrays, schema=schema)
