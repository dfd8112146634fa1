"""Run the table of checks on a store."""

from zvnumba.store.backends.backend import Backend
from zvnumba.tasks import Runner

# Importing a module enters its checks in the table, and the report keeps their order.
# isort: off
from zvnumba.validate import structure, root_metadata, level_metadata, array_metadata  # noqa: F401
from zvnumba.validate import opened, vertex_data, link_data, object_data, geometry  # noqa: F401

# isort: on
from zvnumba.validate.claims import RootClaims
from zvnumba.validate.findings import Findings
from zvnumba.validate.report import Check
from zvnumba.validate.survey import survey_store
from zvnumba.validate.table import TABLE

__all__ = ["TABLE", "run_checks"]


def run_checks(backend: Backend, tier: int, strict: bool, runner: Runner) -> list[Check]:
    root = RootClaims(backend, strict)
    findings = Findings(tier if root.block else 1)
    findings.examine(root)
    for index, level in root.levels.items():
        findings.examine(level, index)
    if findings.tier > 1:
        survey_store(root, findings, runner)
    return findings.checks(strict or root.draft, backend.url)
