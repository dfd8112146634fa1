"""What a coarse vertex is made of: the mean of its group (`merge`), or one of it (`thin`)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from zvnumba.engine.aggregate.rules import Rule, note_averaged, point_rules, rules_for
from zvnumba.engine.options import Options
from zvnumba.format.schema import Column


@dataclass(frozen=True)
class Aggregation:
    """The rule of each attribute, whether the position is drawn (`thin`), and the draw's seed.

    Iterating gives the rules.
    """

    rules: tuple[Rule, ...]
    thin: bool = False
    seed: int = 0

    @classmethod
    def of(cls, rules: tuple[Rule, ...], options: Options) -> "Aggregation":
        return cls(rules, options.method == "thin", options.seed)

    def __iter__(self) -> Iterator[Rule]:
        return iter(self.rules)

    def __len__(self) -> int:
        return len(self.rules)

    @property
    def draws(self) -> bool:
        """Whether anything is taken from a drawn vertex."""
        return self.thin or any(rule.mode == "sample" for rule in self.rules)


def asked_modes(options: Options, columns: Sequence[Column]) -> Mapping[str, str]:
    """Return the modes that the options name. `thin` names `sample` for what `--agg` does not."""
    if options.method != "thin":
        return options.agg
    return {column.name: "sample" for column in columns} | options.agg


def point_aggregation(
    columns: Sequence[Column],
    options: Options,
    total: int,
    sample: Callable[[str], np.ndarray],
    whole: Callable[[str], np.ndarray | None],
    note: Callable[[str], None],
) -> Aggregation:
    """Return how `total` plain points aggregate; see `point_rules`."""
    modes = asked_modes(options, columns)
    if options.levels == 0:
        return Aggregation.of(rules_for(columns, modes), options)
    rules = point_rules(columns, modes, total, sample, whole, note)
    note_averaged(rules, note)
    return Aggregation.of(rules, options)
