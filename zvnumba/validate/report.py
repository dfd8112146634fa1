"""The result of a validation, and its layout as text."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["PASS", "WARN", "ERROR"]

_LABEL_WIDTH = 40


@dataclass(frozen=True)
class Check:
    """One line of a report.

    `where` is empty for the whole store, else such as `level=0 array=vertices chunk=1.0.2`.
    """

    name: str
    status: Status
    where: str
    message: str

    def __str__(self) -> str:
        label = f"{self.name} [{self.where}]" if self.where else self.name
        return f"{self.status:<5} {label:<{_LABEL_WIDTH}} {self.message}"


@dataclass(frozen=True, repr=False)
class Report:
    """What validation up to `level` found in `store`. `str()` lays it out for reading."""

    store: str
    level: int
    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        """True when no check gave an error. Warnings do not count."""
        return not self.errors

    @property
    def errors(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if check.status == "ERROR")

    @property
    def warnings(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if check.status == "WARN")

    def __str__(self) -> str:
        title = f"Level {self.level} validation of {self.store}"
        return "\n".join([title, "=" * len(title), *map(str, self.checks), "", self._verdict()])

    def __repr__(self) -> str:
        return f"<{self._verdict()}>"

    def _verdict(self) -> str:
        warnings, errors = len(self.warnings), len(self.errors)
        return (
            f"Level {self.level} validation: {'FAIL' if errors else 'PASS'} — "
            f"{len(self.checks) - warnings - errors} passed, "
            f"{counted(warnings, 'warning')}, {counted(errors, 'error')}"
        )


def counted(count: int, noun: str) -> str:
    """Return `1 cell` or `1,200 cells`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
