"""Partial aggregates: a table with a row per group, which merges exactly into coarser groups.

A metanode is therefore the aggregate of its level-0 vertices, never a mean of means. `key` holds
each group's int64 coordinates; the first character of every other name says how it merges:
`+` adds up, `<` takes the least, and `#` counts the (label, count) rows in the matching `@`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from zvkernels import metanodes
from zvkernels.records import copy_runs
from zvnumba.engine import labels, tables
from zvnumba.engine.tables import Key, Table
from zvnumba.errors import OptionError
from zvnumba.format.ragged import as_bytes, offsets_of
from zvnumba.format.schema import Column

MODES = ("mean", "sum", "min", "max", "mode", "count")
COUNT = "+count"
"""The (groups, 1) number of rows merged."""

_AS_THEY_LIE = np.empty(0, np.int64)
_NO_COUNTS = np.empty((0, 0), np.int64)


@dataclass(frozen=True)
class Rule:
    """How one attribute aggregates."""

    column: Column
    mode: str

    @property
    def result(self) -> Column:
        """The attribute on coarse levels. Sums and counts widen to 64 bits; the rest keep type."""
        if self.mode not in ("sum", "count"):
            return self.column
        kind = "u" if self.mode == "count" or self.column.dtype == bool else self.column.dtype.kind
        wide = np.dtype(f"<{kind}8")
        return replace(self.column, dtype=wide, categories=None, missing=None, label=False)


def rules_for(columns: Sequence[Column], agg: Mapping[str, str]) -> tuple[Rule, ...]:
    """Return each column's rule: as `agg` says, else `mode` for labels and `mean` for the rest."""
    rules = []
    for column in columns:
        text = column.categories is not None
        named = text or column.label or column.dtype == bool
        mode = agg.get(column.name, "mode" if named else "mean")
        if text and mode in ("mean", "sum"):
            raise OptionError(f"--agg {column.name}={mode}: text takes mode, min, max or count.")
        rules.append(Rule(column, mode))
    return tuple(rules)


def row_bytes(rules: Sequence[Rule], ndim: int) -> int:
    """Return about how large a row of partials is."""
    return 8 + 16 * ndim + sum(r.column.width * (32 if r.mode == "mode" else 16) for r in rules)


def reduce(
    rules: Sequence[Rule],
    keys: np.ndarray,
    positions: np.ndarray | None,
    attributes: Mapping[str, np.ndarray],
) -> Table:
    """Aggregate the rows that have equal `keys` (n, K). Groups come in ascending key order."""
    return reduce_groups(rules, *tables.group(keys), positions, attributes)


def reduce_groups(
    rules: Sequence[Rule],
    keys: np.ndarray,
    order: np.ndarray | None,
    starts: np.ndarray,
    positions: np.ndarray | None,
    attributes: Mapping[str, np.ndarray],
) -> Table:
    """Aggregate groups as `tables.group` gives them; no `order` means the rows as they lie."""
    order = _AS_THEY_LIE if order is None else order
    counts = np.diff(starts)
    table = {"key": keys, COUNT: counts.reshape(-1, 1)}
    if positions is not None:
        floats = positions if positions.dtype.char in "fd" else positions.astype(np.float64)
        table["+position"] = _sums(floats, order, starts)
    for number, rule in enumerate(rules):
        column = rule.column
        values = np.ascontiguousarray(attributes[column.name]).reshape(-1, column.width)
        if len(values) != starts[-1]:
            raise ValueError(f"{column.name} has {len(values)} rows, not {starts[-1]}")
        values = values.view(np.uint8) if values.dtype == bool else values
        values = values.astype(np.float32) if values.dtype == np.float16 else values
        if rule.mode == "mode":
            for channel in range(column.width):
                sizes, entries = labels.tally(values[:, channel], order, starts, counts)
                table[f"#{number}.{channel}"], table[f"@{number}.{channel}"] = sizes, entries
        elif rule.mode in ("min", "max"):
            ranks = labels.rank(values) if rule.mode == "min" else ~labels.rank(values)
            ranks[~labels.present(column, values)] = labels.TOP
            table[f"<{number}"] = metanodes.group_minima(ranks, order, starts)
        elif rule.mode == "count":
            table[f"+{number}"] = _sums(
                labels.present(column, values).view(np.uint8), order, starts
            )
        elif values.dtype.kind == "f":
            table[f"+{number}n"] = np.empty((len(keys), column.width), np.int64)
            table[f"+{number}"] = _sums(values, order, starts, table[f"+{number}n"])
        elif values.itemsize == 8:
            # In two halves, so that sums of 64-bit values cannot overflow.
            table[f"+{number}h"] = _sums((values >> 32).view(np.int64), order, starts)
            table[f"+{number}"] = _sums((values & 0xFFFFFFFF).view(np.int64), order, starts)
        else:
            table[f"+{number}"] = _sums(values, order, starts)
    return table


def merge(table: Table, keys: np.ndarray) -> Table:
    """Join the rows of `table` that have equal new `keys`."""
    distinct, order, starts = tables.group(keys)
    if len(distinct) == len(keys):
        return take({**table, "key": keys}, order)
    merged = {"key": distinct}
    for name, values in table.items():
        if name[0] == "+":
            merged[name] = _sums(values, order, starts)
        elif name[0] == "<":
            merged[name] = metanodes.group_minima(values, order, starts)
        elif name[0] == "#":
            lists = f"@{name[1:]}"
            totals = merged[COUNT][:, 0]
            merged[name], merged[lists] = labels.merge(values, table[lists], order, starts, totals)
    return merged


def take(table: Table, rows: np.ndarray) -> Table:
    """Return the chosen rows of `table`."""
    taken = {}
    for name, values in table.items():
        if name[0] != "@":
            taken[name] = values.take(rows, axis=0)
            continue
        sizes = table[f"#{name[1:]}"]
        runs = np.column_stack([offsets_of(sizes)[rows], sizes[rows]])
        taken[name] = np.empty((int(runs[:, 1].sum()), 2), np.int64)
        copy_runs(as_bytes(values), 16, runs, 0, as_bytes(taken[name]))
    return taken


def split(table: Table, destinations: np.ndarray) -> list[tuple[Key, Table]]:
    """Deal the rows of `table` out by their int64 `destinations` (n, K)."""
    keys, order, starts = tables.group(destinations)
    if len(keys) == 1:
        return [(tuple(keys[0].tolist()), table)]
    ordered = take(table, order)
    cuts = {
        name: offsets_of(ordered[f"#{name[1:]}"])[starts] if name[0] == "@" else starts
        for name in ordered
    }
    return [
        (tuple(key), {name: ordered[name][cut[a] : cut[b]] for name, cut in cuts.items()})
        for key, (a, b) in zip(keys.tolist(), pairwise(range(len(starts))), strict=True)
    ]


def centroids(table: Table) -> np.ndarray:
    """Return each group's mean position as float64."""
    return table["+position"] / table[COUNT]


def finalise(rules: Sequence[Rule], table: Table) -> dict[str, np.ndarray]:
    """Return each attribute's aggregate, typed and shaped as `Rule.result` says."""
    out = {}
    for number, rule in enumerate(rules):
        column, result = rule.column, rule.result
        if rule.mode == "mode":
            lists = [f"{number}.{channel}" for channel in range(column.width)]
            best = [labels.modes(table[f"#{n}"], table[f"@{n}"], column) for n in lists]
            values = labels.unrank(np.column_stack(best), column)
        elif rule.mode in ("min", "max"):
            least = table[f"<{number}"]
            ranks = least if rule.mode == "min" else ~least
            if column.missing is not None:
                ranks = np.where(least == labels.TOP, column.missing, ranks)
            values = labels.unrank(ranks, column)
        elif rule.mode == "count":
            values = table[f"+{number}"]
        elif column.dtype.kind == "f":
            with np.errstate(invalid="ignore"):
                values = table[f"+{number}"] / (table[f"+{number}n"] if rule.mode == "mean" else 1)
        else:
            values = _integer_total(
                rule, table[f"+{number}"], table.get(f"+{number}h"), table[COUNT]
            )
        out[column.name] = values.astype(result.dtype, copy=False).reshape(-1, *column.shape)
    return out


def _sums(
    values: np.ndarray, order: np.ndarray, starts: np.ndarray, counts: np.ndarray = _NO_COUNTS
) -> np.ndarray:
    wide = np.float64 if values.dtype.kind == "f" else np.int64
    sums = np.zeros((len(starts) - 1, values.shape[1]), wide)
    metanodes.group_sums(values, order, starts, sums, counts)
    return sums


def _integer_total(
    rule: Rule, low: np.ndarray, high: np.ndarray | None, counts: np.ndarray
) -> np.ndarray:
    """Return the exact sum, or the mean rounded half to even, of `high * 2**32 + low`."""
    name, dtype = rule.column.name, rule.column.dtype
    if dtype.itemsize >= 4 and counts.max(initial=0) >= 2**31:
        raise OptionError(f"A bin holds too many points to add up {name}: ask for fewer levels.")
    if high is not None:
        high, low = high + (low >> 32), low & 0xFFFFFFFF
    if rule.mode == "sum":
        if high is None:
            return low
        limits = np.iinfo(np.int32 if dtype.kind == "i" else np.uint32)
        if ((high < limits.min) | (high > limits.max)).any():
            raise OptionError(f"--agg {name}=sum overflows 64 bits; use mean instead.")
        return (high << 32) + low
    if dtype.itemsize <= 2 and counts.max(initial=0) < 2**32:
        return np.rint(low / counts)  # float64 is fine enough to tell a half from its neighbours.
    upper: np.ndarray | int = 0
    if high is not None:
        quotient, rest = np.divmod(high, counts)
        upper, low = quotient << 32, (rest << 32) + low
    mean, rest = np.divmod(low, counts)
    return upper + mean + (2 * rest + (mean & 1) > counts)
