"""LAS export of selections, coarse levels, mixed inputs and stores that never were LAS."""

import json

import laspy
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zvnumba as zn
from tests.support.scans import (
    assert_same_points,
    assert_same_records,
    by_laspy,
    make_scan,
    patch,
    sorted_rows,
)


@pytest.fixture
def exported(tmp_path):
    """Export `tmp_path / "store"`; return laspy's reading of the file, and the notes."""

    def run(name="out.las", **options):
        result = zn.export(tmp_path / "store", tmp_path / name, **options)
        scan = laspy.read(tmp_path / name)
        assert len(scan) == result.vertex_count
        return scan, "\n".join(result.notes)

    return run


def test_a_box_and_chosen_attributes(tmp_path, exported):
    source = laspy.read(make_scan(tmp_path / "a.las"))
    zn.build(tmp_path / "a.las", tmp_path / "store")
    box = (900, -2100, -5), (1100, -1900, 50)
    scan, _ = exported(bbox=box, attributes=["color"])
    inside = ((source.xyz >= box[0]) & (source.xyz < box[1])).all(axis=1)
    assert scan.point_format.id == 2
    assert_array_equal(
        sorted_rows(scan.xyz, scan.green), sorted_rows(source.xyz[inside], source.green[inside])
    )
    assert len(exported("none.laz", bbox=((0, 0, 0), (1, 1, 1)))[0]) == 0


def test_a_coarse_level_reports_its_rounding(tmp_path, exported):
    make_scan(tmp_path / "a.las", 20_000)
    zn.build(tmp_path / "a.las", tmp_path / "store", levels=1, agg={"classification": "sum"})
    scan, notes = exported(level=1)
    level = zn.read_points(tmp_path / "store", level=1)
    assert_allclose(scan.xyz, level.positions, rtol=0, atol=0.00501)
    assert_array_equal(scan.source_count, level.attributes["source_count"])
    assert_array_equal(scan.classification_2, level.attributes["classification"])
    assert "rounded" in notes and "classification" in notes


def test_a_float32_store_of_a_survey_is_not_passed_off_as_exact(tmp_path, exported):
    make_scan(tmp_path / "a.las", offsets=(5e5, 6e6, 0))
    zn.build(tmp_path / "a.las", tmp_path / "store", dtype="float32", levels=0)
    assert "rounded" in exported()[1]


def test_las_1_0_and_undocumented_bytes(tmp_path, exported):
    extra = [laspy.ExtraBytesParams("normal", "3f4")]
    path = make_scan(tmp_path / "a.las", point_format=1, version="1.1", extra=extra)
    patch(patch(path, 25, b"\0"), path.read_bytes().index(b"LASF_Spec"), b"elsewhere")
    zn.build(path, tmp_path / "store")
    exported()
    assert_same_records(tmp_path / "out.las", path)


def test_mixed_files_take_the_finest_scale_and_keep_their_system(tmp_path, exported):
    utm = pyproj.CRS(32632)
    paths = [
        make_scan(tmp_path / "a.las", point_format=1, crs=utm, offsets=(0, 0, 0)),
        make_scan(tmp_path / "b.las", point_format=2, scales=[0.001] * 3, offsets=(3e6, 70, 1)),
    ]
    zn.build(paths, tmp_path / "store", levels=0)
    scan, notes = exported()
    assert (scan.point_format.id, str(scan.header.version)) == (3, "1.2")
    assert scan.header.scales.tolist() == [0.001] * 3 and scan.header.parse_crs() == utm
    assert_allclose(scan.xyz, zn.read_points(tmp_path / "store").positions, rtol=0, atol=1e-9)
    assert "rounded" not in notes


def test_a_store_that_never_was_las(tmp_path, exported):
    rng = np.random.default_rng(0)
    attributes = {
        "Classification": rng.integers(0, 200, 300),
        "intensity": rng.normal(size=300).astype("f4"),
        "color": rng.integers(0, 256, (300, 3), "u1"),
        "valid": rng.random(300) < 0.5,
        "spectrum": rng.random((300, 5)).astype("f2"),
        "gene": rng.choice(["ACTB", "GFAP"], 300),
        "a name that is much longer than LAS allows": np.arange(300),
    }
    positions = rng.uniform(0, 100, (300, 4)) + np.array([5e5, 6e6, 0, 0])
    zn.write_points(tmp_path / "store", positions, attributes=attributes, object_ids=np.arange(300))
    scan, notes = exported("out.laz")
    rows = scan.object_id
    assert (scan.point_format.id, sorted(rows)) == (7, list(range(300)))
    assert_allclose(scan.xyz, positions[rows, :3], rtol=0, atol=1e-7)
    words = json.loads(scan.vlrs.get_by_id("zvnumba")[0].record_data)["gene"]
    for found, given in [
        (scan.w, positions[:, 3]),
        (scan.classification, attributes["Classification"]),
        (scan.intensity_2, attributes["intensity"]),
        (scan.blue >> 8, attributes["color"][:, 2]),
        (scan.valid, attributes["valid"]),
        (scan.spectrum_4, attributes["spectrum"][:, 4]),
        (np.take(words, scan.gene), attributes["gene"]),
        (scan["a name that is much longer t"], np.arange(300)),
        (scan.return_number, np.ones(300)),
    ]:
        assert_array_equal(found, given[rows])
    for word in ("rounded", "intensity_2", "257", "spectrum", "gene", "object_id", "longer"):
        assert word in notes


def test_flat_integer_points_are_exact(tmp_path, exported):
    positions = np.array([[5, -7], [2**20, 9], [-1, 0]]) + np.array([2**33, 0])
    zn.write_points(tmp_path / "store", positions)
    scan, notes = exported()
    assert sorted(scan.xyz.tolist()) == sorted([*row, 0] for row in positions.tolist())
    assert "rounded" not in notes


def test_an_exported_file_builds_the_same_store_again(tmp_path, exported):
    zn.build(make_scan(tmp_path / "a.las", point_format=10), tmp_path / "store", levels=0)
    exported("out.laz")
    zn.build(tmp_path / "out.laz", tmp_path / "again", levels=0)
    assert_same_points(zn.read_points(tmp_path / "again"), by_laspy(tmp_path / "a.las"))
