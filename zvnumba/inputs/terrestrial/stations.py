"""What files of several scans share: one set of columns for all the scans, and their poses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from zvnumba.inputs.source import Context
from zvnumba.inputs.tables.table import Block
from zvnumba.inputs.tables.values import common_dtype

Types = dict[str, np.dtype[Any]]

AXES = ("x", "y", "z")
_SCAN = "scan_index"


class Pose(NamedTuple):
    """Takes a scanner's own coordinates p to the file's: `matrix @ p + shift`."""

    matrix: np.ndarray
    shift: np.ndarray

    def apply(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        # Term by term, as a matrix product's last bit depends on the BLAS in use.
        rows = zip(self.matrix, self.shift, strict=True)
        return [a * x + b * y + c * z + d for (a, b, c), d in rows]


def attribute_types(filled: Sequence[Types], scans: int, name: str, context: Context) -> Types:
    """Return columns that hold those of each scan with points, in a file of `scans` in all."""
    types: Types = {}
    for own in filled:
        for column, dtype in own.items():
            types[column] = common_dtype([types.get(column, dtype), dtype])
    for column, dtype in types.items():
        if lacking := sum(column not in own for own in filled):
            filler = "NaN" if dtype.kind == "f" else "0"
            context.note(f"{name}: {column} is {filler} in the {lacking:,} scans that lack it.")
    if scans > 1:
        types[_SCAN] = np.min_scalar_type(scans - 1)
    return types


def scan_block(index: int, found: Mapping[str, np.ndarray], types: Types) -> Block:
    """Return the columns `types` of some points of scan `index`, of which `found` is known."""
    block: Block = {}
    rows = len(found["x"])
    for column, dtype in types.items():
        if column == _SCAN:
            block[column] = np.full(rows, index, dtype)
        elif column in found:
            block[column] = found[column].astype(dtype)
        else:
            block[column] = np.full(rows, np.nan if dtype.kind == "f" else 0, dtype)
    return block
