"""Partial aggregates: a row for each group of vertices, which merges exactly into larger groups.

A metanode is therefore the aggregate of its level-0 vertices, never a mean of means. What is
drawn merges as exactly: a group keeps its least lot, and the values of the vertex that has it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from zvkernels import metanodes
from zvkernels.draws import least_rows
from zvkernels.records import copy_runs
from zvkernels.repeats import is_constant
from zvnumba.engine.aggregate import draws, groups, labels
from zvnumba.engine.aggregate.groups import Key
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.rules import Rule
from zvnumba.errors import OptionError
from zvnumba.format.ragged import as_bytes, offsets_of, plain
from zvnumba.format.schema import Column
from zvnumba.scratch import storable

_AS_THEY_LIE = np.empty(0, np.int64)
_NO_COUNTS = np.empty((0, 0), np.int64)


@storable
@dataclass(frozen=True)
class Sums:
    """(groups, channels) totals."""

    values: np.ndarray

    def merge(self, order: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> "Sums":
        return Sums(_sums(self.values, order, starts))

    def take(self, rows: np.ndarray) -> "Sums":
        return Sums(self.values.take(rows, axis=0))


@storable
@dataclass(frozen=True)
class Minima:
    """(groups, channels) least ranks; see `labels.rank`."""

    values: np.ndarray

    def merge(self, order: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> "Minima":
        return Minima(metanodes.group_minima(self.values, order, starts))

    def take(self, rows: np.ndarray) -> "Minima":
        return Minima(self.values.take(rows, axis=0))


@storable
@dataclass(frozen=True)
class Tallies:
    """The (rank, count) rows of one channel in `values`, of which group g has `sizes[g]`."""

    sizes: np.ndarray
    values: np.ndarray

    def merge(self, order: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> "Tallies":
        return Tallies(*labels.merge(self.sizes, self.values, order, starts, counts))

    def take(self, rows: np.ndarray) -> "Tallies":
        sizes = self.sizes[rows]
        runs = np.column_stack([offsets_of(self.sizes)[rows], sizes])
        values = np.empty((int(sizes.sum()), 2), np.int64)
        copy_runs(as_bytes(self.values), 16, runs, 0, as_bytes(values))
        return Tallies(sizes, values)


@storable
@dataclass(frozen=True)
class Alike:
    """The tallies of a channel in which every vertex has this `rank`, as in most LAS flags."""

    rank: int

    def merge(self, order: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> "Alike":
        return self

    def take(self, rows: np.ndarray) -> "Alike":
        return self

    def tallies(self, counts: np.ndarray) -> Tallies:
        return Tallies(*labels.alike(self.rank, counts))


@storable
@dataclass(frozen=True)
class Drawn:
    """The values of each group's drawn vertex, in their own type."""

    values: np.ndarray

    def take(self, rows: np.ndarray) -> "Drawn":
        return Drawn(self.values.take(rows, axis=0))


Part = Sums | Minima | Tallies | Alike | Drawn


@storable
@dataclass(frozen=True)
class Partials:
    """Group g has the int64 coordinates `keys[g]` and `counts[g]` vertices."""

    keys: np.ndarray
    counts: np.ndarray
    positions: Sums | Drawn | None
    """Their float64 sums, or the drawn ones; None for links, which have none."""
    attributes: list[list[Part]]
    """For each rule, the parts from which `finalise` works out the aggregate."""
    lots: np.ndarray | None = None
    """The lot of each group's drawn vertex, if anything is drawn."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def centroids(self) -> np.ndarray:
        assert isinstance(self.positions, Sums)
        return self.positions.values / self.counts[:, None]

    def merge(self, keys: np.ndarray) -> "Partials":
        """Join the groups that have equal new `keys`. The result ascends by key."""
        distinct, order, starts = groups.group(keys)
        if len(distinct) == len(keys):
            return replace(self, keys=keys).take(order)
        counts = _sums(self.counts.reshape(-1, 1), order, starts).reshape(-1)
        winners, lots = _draw(self.lots, order, starts)

        def merged(part: Part) -> Any:
            if isinstance(part, Drawn):
                return part.take(winners)
            return part.merge(order, starts, counts)

        positions = None if self.positions is None else merged(self.positions)
        attributes = [[merged(part) for part in parts] for parts in self.attributes]
        return Partials(distinct, counts, positions, attributes, lots)

    def take(self, rows: np.ndarray) -> "Partials":
        """Return the chosen groups, each of which is chosen at most once."""
        if len(rows) == len(self) and (rows[1:] > rows[:-1]).all():
            return self
        positions = None if self.positions is None else self.positions.take(rows)
        attributes = [[part.take(rows) for part in parts] for parts in self.attributes]
        keys, lots = self.keys.take(rows, axis=0), None if self.lots is None else self.lots[rows]
        return Partials(keys, self.counts[rows], positions, attributes, lots)

    @staticmethod
    def in_one_form(some: Sequence["Partials"]) -> list["Partials"]:
        """Return partials that can be concatenated: a channel is `Alike` in all or in none."""
        first = some[0].attributes
        mixed = {
            (rule, channel)
            for each in some
            for rule, parts in enumerate(each.attributes)
            for channel, part in enumerate(parts)
            if Alike in (type(part), type(other := first[rule][channel])) and part != other
        }
        found = [replace(each, attributes=list(map(list, each.attributes))) for each in some]
        for each, (rule, channel) in product(found, mixed):
            if isinstance(part := each.attributes[rule][channel], Alike):
                each.attributes[rule][channel] = part.tallies(each.counts)
        return found

    def split(self, destinations: np.ndarray) -> list[tuple[Key, "Partials"]]:
        """Return each distinct row of the int64 `destinations` (n, K) with its groups."""
        return [(key, self.take(rows)) for key, rows in groups.members(destinations).items()]


def row_bytes(rules: Iterable[Rule], ndim: int) -> int:
    """Return about how large a row of partials is."""
    return 8 + 16 * ndim + sum(r.column.width * (32 if r.mode == "mode" else 16) for r in rules)


def reduce(
    rules: Aggregation,
    keys: np.ndarray,
    positions: np.ndarray | None,
    attributes: Mapping[str, np.ndarray],
    first_copies: int = 0,
) -> Partials:
    """Aggregate the rows that have equal `keys` (n, K). Groups come in ascending key order."""
    return reduce_groups(rules, *groups.group(keys), positions, attributes, first_copies)


def reduce_groups(
    rules: Aggregation,
    keys: np.ndarray,
    order: np.ndarray | None,
    starts: np.ndarray,
    positions: np.ndarray | None,
    attributes: Mapping[str, np.ndarray],
    first_copies: int | np.ndarray = 0,
    lots: np.ndarray | None = None,
) -> Partials:
    """Aggregate groups as `groups.group` gives them; no `order` means the rows as they lie.

    Rows are drawn by their `lots`; by default those of `draws.of_vertices`, with `first_copies`.
    """
    order = _AS_THEY_LIE if order is None else order
    counts = np.diff(starts)
    if rules.draws and lots is None:
        assert positions is not None
        lots = draws.of_vertices(positions, order, starts, rules.seed, first_copies)
    winners, lots = _draw(lots if rules.draws else None, order, starts)
    placed: Sums | Drawn | None = None
    if positions is not None and rules.thin:
        placed = Drawn(positions).take(winners)
    elif positions is not None:
        floats = positions if positions.dtype.char in "fd" else positions.astype(np.float64)
        placed = Sums(_sums(floats, order, starts))
    parts: list[list[Part]] = []
    for rule in rules:
        values = attributes[rule.column.name]
        if rule.mode == "sample":
            parts.append([Drawn(values).take(winners)])
        else:
            parts.append(_reduce(rule, values, order, starts, counts))
    return Partials(keys, counts, placed, parts, lots)


def finalise(rules: Iterable[Rule], partials: Partials) -> dict[str, np.ndarray]:
    """Return each attribute's aggregate, typed and shaped as `Rule.result` says."""
    found = {}
    for rule, parts in zip(rules, partials.attributes, strict=True):
        values = _finalise(rule, parts, partials.counts[:, None])
        values = values.astype(rule.result.dtype, copy=False)
        found[rule.column.name] = values.reshape(-1, *rule.column.shape)
    return found


def _draw(
    lots: np.ndarray | None, order: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the row that wins each group and its lot; without `lots`, nothing."""
    if lots is None:
        return order[:0], None
    winners = least_rows(lots, order, starts)
    return winners, lots[winners]


def _reduce(
    rule: Rule, given: np.ndarray, order: np.ndarray, starts: np.ndarray, counts: np.ndarray
) -> list[Part]:
    column = rule.column
    values = np.ascontiguousarray(given).reshape(-1, column.width)
    if len(values) != starts[-1]:
        raise ValueError(f"{column.name} has {len(values)} rows, not {starts[-1]}")
    if values.dtype == bool:
        values = values.view(np.uint8)
    elif values.dtype == np.float16:
        values = values.astype(np.float32)
    values = labels.with_one_gap(column, values)
    if rule.mode == "mode":
        return [_tally(channel, order, starts, counts) for channel in values.T]
    if rule.mode in ("min", "max"):
        ranks = labels.rank(values) if rule.mode == "min" else ~labels.rank(values)
        ranks[~labels.present(column, values)] = labels.TOP
        return [Minima(metanodes.group_minima(ranks, order, starts))]
    if rule.mode == "count":
        return [Sums(_sums(labels.present(column, values).view(np.uint8), order, starts))]
    if values.dtype.kind == "f":
        present = np.empty((len(counts), column.width), np.int64)
        return [Sums(_sums(values, order, starts, present)), Sums(present)]
    return [Sums(_sums(term, order, starts)) for term in _integer_terms(column, values)]


def _tally(values: np.ndarray, order: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> Part:
    values = plain(values, values.dtype)
    if len(values) and is_constant(as_bytes(values), values.itemsize):
        return Alike(int(labels.rank(values[:1])[0]))
    return Tallies(*labels.tally(values, order, starts, counts))


def _integer_terms(column: Column, values: np.ndarray) -> list[np.ndarray]:
    """Return what to add up: the values, and then, if some may be absent, 1 for each present."""
    counted = []
    if column.absent:
        present = labels.present(column, values)
        values, counted = values * present, [present.view(np.uint8)]
    if values.itemsize < 8:
        return [values, *counted]
    # The low half and then the high one, so that sums of 64-bit values cannot overflow.
    return [(values & 0xFFFFFFFF).view(np.int64), (values >> 32).view(np.int64), *counted]


def _finalise(rule: Rule, parts: Sequence[Part], counts: np.ndarray) -> np.ndarray:
    column = rule.column
    if rule.mode == "mode":
        return _modes(column, parts, len(counts))
    arrays = [part.values for part in parts if not isinstance(part, Alike)]
    first = arrays[0]
    if rule.mode in ("min", "max"):
        ranks = first if rule.mode == "min" else ~first
        return labels.marked(column, labels.unrank(ranks, column), first == labels.TOP)
    if rule.mode in ("count", "sample"):
        return first
    if column.dtype.kind == "f" or column.absent:
        counts = arrays[-1]
    if column.dtype.kind != "f":
        high = arrays[1] if column.dtype.itemsize == 8 else None
        result = _integer_total(rule, first, high, counts.clip(min=1) if column.absent else counts)
    else:
        with np.errstate(invalid="ignore"):
            result = first / counts if rule.mode == "mean" else first
    return labels.marked(column, result, counts == 0) if rule.mode == "mean" else result


def _modes(column: Column, parts: Sequence[Part], count: int) -> np.ndarray:
    """Return the most frequent value of each of `count` groups, from a part for each channel."""
    result = np.empty((count, len(parts)), column.dtype)
    for channel, part in enumerate(parts):
        if isinstance(part, Tallies):
            ranks = labels.modes(part.sizes, part.values, column)
        else:
            assert isinstance(part, Alike)
            ranks = np.array([part.rank])
        is_nan = ranks == labels.TOP if column.dtype.kind == "f" else np.False_
        result[:, channel] = labels.marked(column, labels.unrank(ranks, column), is_nan)
    return result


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
