"""Run the table of checks on a store."""

from zvnumba.store.backend import Backend
from zvnumba.tasks import Runner
from zvnumba.validate import structure, root_metadata, level_metadata, array_metadata  # noqa: F401, I001
from zvnumba.validate.claims import RootClaims
from zvnumba.validate.findings import Findings
from zvnumba.validate.report import Check


def run_checks(backend: Backend, tier: int, strict: bool, runner: Runner) -> list[Check]:
    root = RootClaims(backend, strict)
    findings = Findings(tier if root.block else 1)
    if findings.tier > 1:
        # Level 1 reads no cell, and so need not wait for Numba to load.
        from zvnumba.validate.survey import survey_store

        survey_store(root, findings, runner)
    findings.examine(root)
    for index, level in root.levels.items():
        findings.examine(level, index)
    return findings.checks(strict or root.draft, backend.url)
