"""Named arrays, the one form in which task results and shuffled data are kept. No pickles."""

import json
from collections.abc import Sequence
from math import prod

import numpy as np

from zvkernels.sorting import order_rows, run_starts
from zvnumba.format.ragged import as_bytes

Table = dict[str, np.ndarray]
Key = tuple[int, ...]


def pack(table: Table) -> list[np.ndarray]:
    """Return flat uint8 arrays that hold `table` when joined; their total is a multiple of 8."""
    head = json.dumps([(name, a.dtype.str, a.shape) for name, a in table.items()]).encode()
    head += b" " * (-len(head) % 8)
    parts = [np.frombuffer(len(head).to_bytes(8, "little") + head, np.uint8)]
    for array in table.values():
        parts.append(as_bytes(array))
        if array.nbytes % 8:
            parts.append(np.zeros(-array.nbytes % 8, np.uint8))
    return parts


def unpack(data: np.ndarray) -> Table:
    """Return the table in the uint8 array `data`, as views of it."""
    at = 8 + int.from_bytes(data[:8].tobytes(), "little")
    table = {}
    for name, code, shape in json.loads(data[8:at].tobytes()):
        size = prod(shape) * np.dtype(code).itemsize
        table[name] = data[at : at + size].view(code).reshape(shape)
        at += size + -size % 8
    return table


def concatenate(tables: Sequence[Table]) -> Table:
    """Join tables that have the same names, row after row."""
    if len(tables) == 1:
        return tables[0]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def group(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group equal rows of the int64 `keys` (n, K).

    Returns the distinct keys, ascending, then `order` and `starts`: group g is the ascending rows
    `order[starts[g]:starts[g + 1]]`.
    """
    keys = np.require(keys, np.int64, ["C", "W"])
    order = order_rows(keys)
    ordered = keys.take(order, axis=0)
    starts = run_starts(ordered)
    return ordered.take(starts[:-1], axis=0), order, starts


def spans(starts: np.ndarray, stops: np.ndarray, gap: int) -> np.ndarray:
    """Group ascending ranges that lie at most `gap` apart; return the groups' starts, then n."""
    return np.concatenate([[0], np.flatnonzero(starts[1:] - stops[:-1] > gap) + 1, [len(starts)]])
