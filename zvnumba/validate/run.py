"""Run the table of checks on a store."""

import numpy as np

from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.outline import with_outline
from zvnumba.tasks import Runner

# Importing a module enters its checks in the table, and the report keeps their order.
# isort: off
import zvnumba.validate.checks.structure
import zvnumba.validate.checks.metadata.root
import zvnumba.validate.checks.metadata.levels
import zvnumba.validate.checks.metadata.arrays
import zvnumba.validate.checks.metadata.opening
import zvnumba.validate.checks.data.vertices
import zvnumba.validate.checks.data.links
import zvnumba.validate.checks.data.objects
import zvnumba.validate.checks.geometry
import zvnumba.validate.checks.pyramid  # noqa: F401

# isort: on
from zvnumba.validate.findings import Findings
from zvnumba.validate.report import Check
from zvnumba.validate.subjects.claims import RootClaims
from zvnumba.validate.survey import Survey
from zvnumba.validate.table import TABLE

__all__ = ["TABLE", "run_checks"]


def run_checks(
    backend: Backend, tier: int, strict: bool, runner: Runner, memory: int
) -> list[Check]:
    """Return the report's lines. The tasks that run at once stay within `memory` bytes."""
    with np.errstate(all="ignore"):  # A damaged store may hold any number.
        root = RootClaims(with_outline(backend), strict)
        findings = Findings(tier if root.block else 1)
        findings.examine(root)
        for index, level in root.levels.items():
            findings.examine(level, index)
        if findings.tier > 1:
            Survey(root, findings, runner, memory).run()
    return findings.checks(strict or root.draft, backend.url)
