"""How each attribute aggregates: by `--agg`, or else by what kind of values it holds."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zvnumba.errors import OptionError
from zvnumba.format.schema import Column
from zvnumba.inputs.finding import listing

MODES = ("mean", "sum", "min", "max", "mode", "count", "sample")

_NAMES_SHOWN = 50
_MOST_LISTED_IDS = 20_000_000
_FEWEST_SAMPLED_IDS = 1000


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
        wide, channels = np.dtype(f"<{kind}8"), self.column.channel_names
        ticks = self.column.ticks
        if self.mode == "count" or (ticks and ticks.kind != "duration"):
            ticks = None
        return Column(
            self.column.name, wide, self.column.shape, channel_names=channels, ticks=ticks
        )


def rules_for(columns: Sequence[Column], agg: Mapping[str, str]) -> tuple[Rule, ...]:
    """Return each column's rule: as `agg` says, else `mode` for labels and `mean` for the rest."""
    rules = []
    for column in columns:
        text = column.categories is not None
        named = text or column.label or column.dtype == bool
        mode = agg.get(column.name, "mode" if named else "mean")
        if text and mode in ("mean", "sum"):
            raise OptionError(
                f"--agg {column.name}={mode}: text takes mode, min, max, count or sample."
            )
        rules.append(Rule(column, mode))
    return tuple(rules)


def note_averaged(rules: Iterable[Rule], note: Callable[[str], None]) -> None:
    """Name the integer attributes that are averaged, as one of them may be a label after all."""
    names = [r.column.name for r in rules if r.mode == "mean" and r.column.dtype.kind in "iu"]
    if names:
        note(
            f"Coarse levels average these integer attributes: {listing(names, _NAMES_SHOWN)}. "
            "If one is a class or an id, give --agg NAME=mode."
        )


def check_names(columns: Sequence[Column], agg: Mapping[str, str]) -> None:
    """Refuse a name in `agg` that is none of the `columns`."""
    names = [column.name for column in columns]
    for name in agg:
        if name not in names:
            known = ", ".join(names) or "none"
            raise OptionError(f"--agg: unknown attribute {name!r}. The attributes are: {known}.")


def point_rules(
    columns: Sequence[Column],
    agg: Mapping[str, str],
    total: int,
    sample: Callable[[str], np.ndarray],
    whole: Callable[[str], np.ndarray | None],
    note: Callable[[str], None],
) -> tuple[Rule, ...]:
    """Return the rules for `total` plain points.

    `sample(name)` gives some rows of an attribute, and `whole(name)` a copy of all, or None.
    An exact mode lists every distinct label up to the top level, which for a serial number is the
    whole column. Where each value occurs once, the minimum is the same and needs no list. In a
    large input the sample alone decides that.
    """
    rules = []
    for rule in rules_for(columns, agg):
        name, is_serial = rule.column.name, False
        if total <= _MOST_LISTED_IDS:
            is_serial = _seems_serial(rule, sample) and _all_differ(whole(name))
        elif name not in agg and _seems_serial(rule, sample):
            is_serial = True
            note(
                f"{name} looks like a serial number, so coarse levels keep its least value. "
                f"--agg {name}=mode gives the most frequent, at 100 bytes of memory a point."
            )
        rules.append(replace(rule, mode="min") if is_serial else rule)
    return tuple(rules)


def _seems_serial(rule: Rule, sample: Callable[[str], np.ndarray]) -> bool:
    column = rule.column
    wide = column.categories is None and column.dtype.itemsize >= 4
    if rule.mode != "mode" or column.width != 1 or not wide:
        return False
    values = sample(column.name)
    return len(values) > _FEWEST_SAMPLED_IDS and _all_differ(values.copy())


def _all_differ(values: np.ndarray | None) -> bool:
    """Sorts `values` in place. A NaN counts as a repeat."""
    if values is None:
        return False
    values = values.reshape(-1)
    if not (values[1:] > values[:-1]).all():
        values.sort()
    return bool((values[1:] > values[:-1]).all())
