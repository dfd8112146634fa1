"""Stores that earlier releases wrote must stay readable and valid. Never edit the golden files."""

import json
import tarfile

import pytest

import zvnumba as zn
from tests.golden.stores import HERE, OPTIONS, values

RELEASES = sorted(path.parent.name for path in HERE.glob("*/expected.json"))


def test_there_are_golden_stores():
    assert RELEASES


@pytest.mark.parametrize("generation", OPTIONS)
@pytest.mark.parametrize("release", RELEASES)
def test_golden_stores_hold_the_expected_values(release, generation, tmp_path):
    with tarfile.open(HERE / release / f"format-{generation}.tar.xz") as tar:
        tar.extractall(tmp_path, filter="data")
    expected = json.loads((HERE / release / "expected.json").read_text())
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(expected)
    for name, levels in expected.items():
        assert zn.list_resolution_levels(tmp_path / name) == list(range(len(levels)))
        assert [values(tmp_path / name, level) for level in range(len(levels))] == levels, name
        report = zn.validate(tmp_path / name, level=5)
        assert report.ok, str(report)
