"""Run checks and gather their verdicts, in memory that does not grow with the store."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from zvnumba.errors import ResourceError, ZVError
from zvnumba.format.metadata import chunk_key
from zvnumba.validate.report import Check, Status, counted
from zvnumba.validate.table import TABLE, Rule, Severity, Verdict, rules_for

SHOWN = 5
"""Failures listed for one check on one level. The rest are counted."""

CUT_SHORT = "could not be checked"

_MESSAGE_LIMIT = 400
_UNEXPECTED = (ArithmeticError, AttributeError, LookupError, MemoryError, TypeError, ValueError)

T = TypeVar("T")


class Attempt(NamedTuple, Generic[T]):
    """What reading gave, or why it gave nothing. One check reports the fault; the rest pass by."""

    value: T | None
    fault: str | None = None


def attempt(read: Callable[..., T | None], *arguments: Any) -> Attempt[T]:
    """Call `read`. Damage never raises."""
    try:
        return Attempt(read(*arguments))
    except ResourceError:
        raise  # A fault of the machine says nothing about the store.
    except ZVError as error:
        return Attempt(None, str(error))
    except _UNEXPECTED as error:
        return Attempt(None, f"{CUT_SHORT}: {error!r}")


class _Outcome(NamedTuple):
    """What verdicts are tallied by. Those that pass have no `severity`."""

    name: str
    level: int | None
    axis: int | None
    severity: Severity | None


@dataclass
class _Tally:
    count: int = 0
    first: list[Verdict] = field(default_factory=list)


class Findings:
    """Verdicts tallied by check, level and outcome. Tasks return these, and `merge` joins them."""

    def __init__(self, tier: int) -> None:
        self.tier = tier
        self._tallies: dict[_Outcome, _Tally] = defaultdict(_Tally)

    def examine(self, subject: object, level: int | None = None, times: int = 1) -> None:
        """Run every check that is for this kind of subject, which stands for `times` alike.

        Damage never raises.
        """
        kind: type = type(subject)
        for rule in rules_for(kind, self.tier):
            if fault := attempt(self._run, rule, subject, level, times).fault:
                self._add(rule, level, Verdict(False, fault, "error"), 1)

    def merge(self, other: "Findings") -> None:
        for key, tally in other._tallies.items():
            self._count(key, tally.count, tally.first)

    def checks(self, strict: bool, url: str) -> list[Check]:
        """Return the report's lines: by validation level, then root first, then in table order."""
        rank = {name: position for position, name in enumerate(TABLE)}
        failed = {key._replace(severity=None) for key in self._tallies if key.severity}

        def order(key: _Outcome) -> tuple[int, int, int]:
            return TABLE[key.name].tier, -1 if key.level is None else key.level, rank[key.name]

        lines = []
        for key in sorted(self._tallies, key=order):
            name, level, axis, severity = key
            tally = self._tallies[key]
            if severity:
                hard = severity == "error" or (severity == "soft" and strict)
                lines += _failures(name, "ERROR" if hard else "WARN", level, tally, url)
            elif key not in failed:
                lines.append(Check(name, "PASS", _where(level, axis=axis), _summary(tally)))
        return lines

    def _run(self, rule: Rule, subject: object, level: int | None, times: int) -> None:
        for verdict in rule.function(subject):
            self._add(rule, level, verdict, times)

    def _add(self, rule: Rule, level: int | None, verdict: Verdict, times: int) -> None:
        severity = None if verdict.passed else verdict.severity or rule.severity
        self._count(_Outcome(rule.name, level, verdict.axis, severity), times, [verdict])

    def _count(self, key: _Outcome, count: int, verdicts: list[Verdict]) -> None:
        tally = self._tallies[key]
        tally.count += count
        if len(tally.first) < SHOWN:
            tally.first += verdicts[: SHOWN - len(tally.first)]


def _failures(name: str, status: Status, level: int | None, tally: _Tally, url: str) -> list[Check]:
    lines = [
        Check(name, status, _where(level, v.array, v.chunk, v.axis), _without_place(v, level, url))
        for v in tally.first
    ]
    if tally.count > len(lines):
        rest = f"and {tally.count - len(lines):,} more like these"
        lines.append(Check(name, status, _where(level), rest))
    return lines


def _without_place(verdict: Verdict, level: int | None, url: str) -> str:
    """Return a message without the place that a reader's error starts with and `where` repeats."""
    message, array = verdict.message.removeprefix(f"{url}: "), f"{level}/{verdict.array}"
    if verdict.chunk is not None:
        message = message.removeprefix(f"{array}, chunk {chunk_key(verdict.chunk)}: ")
    return _printable(message.removeprefix(f"{array}: "))


def _summary(tally: _Tally) -> str:
    verdict = tally.first[0]
    if verdict.chunk is not None:
        return f"holds in {counted(tally.count, 'cell')}"
    rest = f" (and {tally.count - 1:,} more)" if tally.count > 1 else ""
    return _printable(verdict.message) + rest


def _where(
    level: int | None,
    array: str | None = None,
    chunk: tuple[int, ...] | None = None,
    axis: int | None = None,
) -> str:
    key = None if chunk is None else chunk_key(chunk)
    parts = {"level": level, "array": array, "chunk": key, "d": axis}
    return _printable(
        " ".join(f"{name}={part}" for name, part in parts.items() if part is not None)
    )


def _printable(text: str) -> str:
    """Names and values come from the store: keep them short, and control codes off the screen."""
    if len(text) > _MESSAGE_LIMIT:
        text = f"{text[: _MESSAGE_LIMIT // 2]} ... {text[-_MESSAGE_LIMIT // 2 :]}"
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
