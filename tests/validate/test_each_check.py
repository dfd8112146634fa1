"""Every check has a store that fails it, and the manual lists the table."""

import pytest

from tests.support.validation_metadata_cases import DRAFT, REAL, SOFT
from zvnumba.validate.findings import CUT_SHORT
from zvnumba.validate.table import TABLE

METADATA = [*REAL, *DRAFT]


def statuses(report, name):
    assert not [check for check in report.checks if CUT_SHORT in check.message]
    return {check.status for check in report.checks if check.name == name} - {"PASS"}


@pytest.mark.parametrize(
    ("name", "status", "source", "damage"), METADATA, ids=[f"{c[0]}-{c[2]}" for c in METADATA]
)
def test_damaged_metadata_fails_its_check(sample, name, status, source, damage):
    store = sample(source)
    damage(store)
    from zvnumba.api.validate import validate

    for level in (TABLE[name].tier, 5):
        report = validate(store, level)
        assert statuses(report, name) == {"WARN" if status == SOFT else status}, str(report)
    strict = validate(store, TABLE[name].tier, strict=True)
    assert statuses(strict, name) == {"ERROR" if status == SOFT else status}
