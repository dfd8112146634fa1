"""The table of checks, and the verdicts that a check gives.

A check is a generator under `@check`. Its name is the one reported, and the first paragraph of its
docstring is its rule in docs/validation.md. It yields nothing where it does not apply, or where
another check already reports the value that it would need.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, NamedTuple, TypeVar

from zvnumba.format.schema import Chunk

Severity = Literal["error", "soft", "warning"]
"""A soft failure is a warning, and an error when validation is strict."""


class Verdict(NamedTuple):
    passed: bool
    message: str
    severity: Severity | None = None
    """Overrides the check's own."""
    array: str | None = None
    chunk: Chunk | None = None
    axis: int | None = None


Verdicts = Iterator[Verdict]
F = TypeVar("F", bound=Callable[[Any], Verdicts])


@dataclass(frozen=True)
class Rule:
    """A check, the validation level (`tier`) that runs it, and the type of what it looks at."""

    name: str
    tier: int
    severity: Severity
    subject: type
    function: Callable[[Any], Verdicts]


TABLE: dict[str, Rule] = {}


@cache
def rules_for(subject: type, tier: int) -> list[Rule]:
    """Return the checks that look at this type of subject, up to the validation level `tier`."""
    return [r for r in TABLE.values() if r.tier <= tier and issubclass(subject, r.subject)]


def check(tier: int, severity: Severity = "error") -> Callable[[F], F]:
    """Enter a function in the table. Its parameter's annotation says what it is run on."""

    def enter(function: F) -> F:
        subject = next(iter(function.__annotations__.values()))
        TABLE[function.__name__] = Rule(function.__name__, tier, severity, subject, function)
        rules_for.cache_clear()
        return function

    return enter


def judge(
    passed: object,
    fact: str,
    wanted: str = "",
    *,
    severity: Severity | None = None,
    array: str | None = None,
    chunk: Chunk | None = None,
    axis: int | None = None,
) -> Verdict:
    """State `fact`, followed on failure by what was `wanted`."""
    message = fact if passed or not wanted else f"{fact}; {wanted}"
    return Verdict(bool(passed), message, severity, array, chunk, axis)


def judge_cell(fault: str | None, array: str, chunk: Chunk) -> Verdict:
    """Pass a cell unless it has a `fault`."""
    return judge(not fault, fault or "", array=array, chunk=chunk)
