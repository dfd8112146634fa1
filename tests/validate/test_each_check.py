"""Every check has a store that fails it, and the manual lists the table."""

import re
from pathlib import Path

import pytest

import zvnumba as zn
from tests.support.validation_data_cases import DATA
from tests.support.validation_metadata_cases import DRAFT, ERROR, REAL, SOFT, WARN
from zvnumba.validate.findings import CUT_SHORT
from zvnumba.validate.run import TABLE

CASES = [(*case, None) for case in (*REAL, *DRAFT)] + DATA
MANUAL = Path(__file__).parents[2] / "docs/validation.md"


def failures(report, name):
    assert not [check for check in report.checks if CUT_SHORT in check.message]
    return [check for check in report.checks if check.name == name and check.status != "PASS"]


@pytest.mark.parametrize(
    ("name", "status", "source", "damage", "where"), CASES, ids=[f"{c[0]}-{c[2]}" for c in CASES]
)
def test_damage_fails_its_check(sample, name, status, source, damage, where):
    store = sample(source)
    damage(store)
    report = zn.validate(store, level=5)
    found = failures(report, name)
    assert {check.status for check in found} == {WARN if status == SOFT else status}, str(report)
    assert where is None or where in [check.where for check in found], str(report)
    if status != ERROR or TABLE[name].tier < 3:
        strict = failures(zn.validate(store, TABLE[name].tier, strict=True), name)
        assert min(check.status for check in strict) == (ERROR if status == SOFT else status)


def test_every_check_has_a_case():
    assert {case[0] for case in CASES} == set(TABLE)


def test_the_manual_lists_every_check():
    tables = re.split(r"^### Level \d.*$", MANUAL.read_text(), flags=re.MULTILINE)[1:]
    assert len(tables) == 5
    for tier, table in enumerate(tables, 1):
        rows = [
            f"| `{rule.name}` | {rule.severity} | {' '.join(rule.function.__doc__.split())} |"
            for rule in TABLE.values()
            if rule.tier == tier
        ]
        assert re.findall(r"^\| `\w+` \|.*$", table, re.MULTILINE) == rows, "\n".join(rows)
