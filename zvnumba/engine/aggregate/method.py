"""What a coarse vertex is made of: the mean of its group (`merge`), or one of it (`thin`)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zvnumba.engine.aggregate.rules import Rule, note_averaged, point_rules, rules_for
from zvnumba.engine.options import Options
from zvnumba.engine.plan.steps import TOP_VERTICES
from zvnumba.errors import OptionError
from zvnumba.format.metadata import THIN, Root
from zvnumba.format.schema import PATH_GEOMETRIES, Column
from zvnumba.inputs.las.points import BIT_FIELDS

ADVICE = "--method thin"

_DRAWING = ("method", "seed")
RECORDED = (*_DRAWING, "agg", "levels", "ratios", "chunk_growth")
"""The options that the root's own data keeps under `pyramid`, where they are not the default."""

_RECORD = "pyramid"
_MANY_VALUES = 200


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
        return cls(rules, options.method == THIN, options.seed)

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
    if options.method != THIN:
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
    if options.ratios or options.levels or total > TOP_VERTICES:
        note_averaged(rules, note)
        if advice := label_advice(rules, options, sample):
            note(advice)
    return Aggregation.of(rules, options)


def label_advice(
    rules: Sequence[Rule], options: Options, sample: Callable[[str], np.ndarray]
) -> str | None:
    """Return a warning if a label has so many values that the modes of bins misrepresent it."""
    for rule in rules:
        column = rule.column
        if rule.mode != "mode" or column.name in options.agg or column.dtype == bool:
            continue
        if column.name in BIT_FIELDS and column.dtype == np.uint8:
            continue
        if column.categories is not None:
            many = len(column.categories) >= _MANY_VALUES
        else:
            values = sample(column.name)
            # Where no value repeats, as in a serial number, there are no shares to keep.
            many = _MANY_VALUES <= len(np.unique(values)) < values.size
        if many:
            return (
                f"{column.name} has hundreds of values or more, and merging keeps only the most "
                f"frequent of each bin. {ADVICE} keeps their shares."
            )
    return None


def check(options: Options, geometry: str) -> None:
    """Refuse what thinned paths cannot have: their vertices stand for no group of others."""
    if options.method != THIN or geometry not in PATH_GEOMETRIES:
        return
    for name, mode in options.agg.items():
        if mode != "sample":
            raise OptionError(
                f"--agg {name}={mode}: the vertices of thinned paths keep their own values. "
                "Leave it out, or use --method merge."
            )
    if options.cross_level != "none":
        raise OptionError(
            "Thinned paths have no links between levels, since a path keeps its id and its own "
            "vertices. Leave out --cross-level, or use --method merge."
        )


def record(root: Root, options: Options, whole: bool = True) -> Root:
    """Return `root` with the options of its pyramid, for later jobs to follow.

    Unless they made the `whole` pyramid, they tell only its method and seed.
    """
    own = {key: value for key, value in root.own.items() if key != _RECORD}
    usual = Options()
    given = {name: getattr(options, name) for name in RECORDED}
    given = {name: value for name, value in given.items() if value != getattr(usual, name)}
    if options.method == THIN:
        given["seed"] = options.seed
    if not whole:
        shape = {key: value for key, value in recorded(root).items() if key not in _DRAWING}
        given = shape | {key: value for key, value in given.items() if key in _DRAWING}
    return replace(root, own=own | ({_RECORD: given} if given else {}))


def recorded(root: Root) -> dict[str, Any]:
    """Return the options that `record` kept."""
    found = root.own.get(_RECORD)
    return {key: found[key] for key in RECORDED if key in found} if isinstance(found, dict) else {}
