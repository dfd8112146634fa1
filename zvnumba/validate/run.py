"""Run the table of checks on a store."""

from contextlib import AbstractContextManager

from zvnumba.store.backend import Backend
from zvnumba.tasks import Runner
from zvnumba.validate import array_metadata, level_metadata, root_metadata, structure  # noqa: F401
from zvnumba.validate.claims import RootClaims
from zvnumba.validate.findings import Findings
from zvnumba.validate.report import Check


def run_checks(
    backend: Backend, tier: int, strict: bool, runner: AbstractContextManager[Runner]
) -> list[Check]:
    root = RootClaims(backend, strict)
    findings = Findings(tier if root.block else 1)
    findings.examine(root)
    for index, level in root.levels.items():
        findings.examine(level, index)
    return findings.checks(strict or root.draft)
