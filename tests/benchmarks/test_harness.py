"""The benchmark command runs, at a size at which its times mean nothing."""

import json

import laspy
import numpy as np
import pytest

import zvnumba as zn
from benchmarks.__main__ import main
from benchmarks.programs import checksums, ground, scans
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


def test_an_uneven_scan_is_checked_against_its_source(tmp_path):
    path = tmp_path / "report.json"
    common = ["uneven", "--data", str(tmp_path), "--scale", "1e-4", "--repeats", "1"]
    chosen = ["--scans", "indoor", "--parts", "files", "box"]
    assert main([*common, *chosen, "--json", str(path)]) == 0
    figures = json.loads(path.read_text())["suites"]["uneven"]["figures"]
    assert figures[0]["label"] == "indoor: files"
    assert figures[-1] == {"label": "indoor: laspy finds as many in it", "met": True}
    assert main([*common, *chosen, "--limit", "0.01"]) == 1


@pytest.mark.parametrize("kind", [*ground.SURVEYS, "corridor"])
def test_simulated_scans_have_their_points_and_repeat(tmp_path, kind):
    for name in ("a.las", "b.las"):
        ground.make(tmp_path / name, kind, 5003)
    scan = laspy.read(tmp_path / "a.las")
    assert len(scan) == 5003
    assert np.abs(scan.xyz - ground.ORIGIN).max() < 400
    assert np.array_equal(scan.points.array, laspy.read(tmp_path / "b.las").points.array)


def test_checksums_ignore_order_and_shards_and_see_a_moved_point(tmp_path):
    source, mixed, moved = (tmp_path / f"{name}.las" for name in ("source", "mixed", "moved"))
    ground.make(source, "indoor", 3000)
    scans.shuffled(mixed, source)
    scans.strays(moved, source)
    assert (laspy.read(moved).Z != laspy.read(source).Z).sum() == 3
    assert (np.diff(laspy.read(mixed).gps_time) < 0).mean() > 0.4
    zn.build(mixed, tmp_path / "store", chunk_shape=16, bin_shape=4, shard=2, levels=0)
    found = checksums.of_store(tmp_path / "store")
    assert found == checksums.of_scan(source) != checksums.of_scan(moved)
