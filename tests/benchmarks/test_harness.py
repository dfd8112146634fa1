"""The benchmark command runs, at a size at which its times mean nothing."""

import json

from benchmarks.__main__ import main
from tests.support.interruptions import write_scan


def test_a_tiny_run_reports_its_figures(tmp_path):
    scan, path = write_scan(tmp_path / "seed.laz", 3000), tmp_path / "report.json"
    common = ["--data", str(tmp_path / "data"), "--scale", "1e-4", "--repeats", "1"]
    assert main(["floor", "planning", *common, "--scan", str(scan), "--json", str(path)]) == 0
    floor, planning = json.loads(path.read_text())["suites"].values()
    assert [each["points"] for each in floor["contenders"]] == [5000, 5000]
    assert all(each["runs"][0]["output_bytes"] > 5000 for each in floor["contenders"])
    assert {"label": "the write tasks hold 10,000,000 points", "met": True} in planning["figures"]
    left = sorted(entry.name for entry in (tmp_path / "data").iterdir())
    assert left == ["grown-from", "scan_5k.las"]
    assert main(["floor", *common]) == 1, "inputs grown from another scan are not mixed in"
