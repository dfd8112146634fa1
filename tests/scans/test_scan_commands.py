"""The command line on bad scans, and the demo."""

import struct

import laspy
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

import zvnumba as zn
from tests.support.scans import assert_same_points, by_laspy, make_scan, patch


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])
    return path


def written(path, content):
    path.write_bytes(content)
    return path


def unsafe(path):
    return make_scan(path, extra=[laspy.ExtraBytesParams("../escape", "u1")])


BAD = {
    "missing.las": (lambda path: path, "does not exist"),
    "nothing*.las": (lambda path: path, "no file"),
    "blank.las": (lambda path: written(path, b""), "empty"),
    "pointless.laz": (lambda path: make_scan(path, 0), "no points"),
    "foreign.laz": (lambda path: written(path, b"<html>Not found</html>"), "not a LAS"),
    "photo.jpg": (lambda path: written(path, b"\xff\xd8\xff"), "unknown file type"),
    "cut.las": (lambda path: cut(make_scan(path), 9000), "truncated"),
    "cut.laz": (lambda path: cut(make_scan(path), 9000), "truncated"),
    "overstated.laz": (lambda path: patch(make_scan(path), 107, struct.pack("<I", 900)), "damaged"),
    "nan.las": (lambda path: patch(make_scan(path), 139, struct.pack("<d", np.nan)), "finite"),
    "huge.las": (lambda path: patch(make_scan(path), 139, struct.pack("<d", 1e308)), "finite"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_named_and_leaves_no_store(cli, tmp_path, name):
    make, cause = BAD[name]
    outcome = cli("build", make(tmp_path / name), "-o", tmp_path / "store", "--json")
    assert outcome.code == 1 and outcome.json["ok"] is False
    assert name in outcome.err and cause in outcome.err and "Traceback" not in outcome.err
    assert not (tmp_path / "store").exists()


def test_one_bad_file_fails_the_folder_and_spares_the_old_store(cli, tmp_path):
    good, store = make_scan(tmp_path / "in/good.las"), tmp_path / "store"
    assert cli("build", good, "-o", store).code == 0
    BAD["overstated.laz"][0](tmp_path / "in/bad.laz")
    outcome = cli("build", tmp_path / "in", "-o", store, "--overwrite")
    assert outcome.code == 1 and "bad.laz" in outcome.err
    assert_same_points(zn.read_points(store), by_laspy(good))


def test_empty_files_among_good_ones_are_only_reported(cli, data, tmp_path):
    good, blank = make_scan(tmp_path / "good.las"), written(tmp_path / "blank.laz", b"")
    outcome = cli("build", data / "las/no-points.las", good, blank, "-o", tmp_path / "store")
    assert outcome.code == 0
    assert "no-points.las" in outcome.err and "blank.laz" in outcome.err
    assert_same_points(zn.read_points(tmp_path / "store"), by_laspy(good))


def test_different_systems_are_refused(cli, tmp_path):
    paths = [make_scan(tmp_path / f"{code}.las", crs=pyproj.CRS(code)) for code in (2154, 32632)]
    outcome = cli("build", *paths, "-o", tmp_path / "store")
    assert outcome.code == 1
    assert "Lambert-93" in outcome.err and "UTM zone 32N" in outcome.err


def test_an_unsafe_name_is_replaced_and_exported(cli, tmp_path):
    outcome = cli("build", unsafe(tmp_path / "a.las"), "-o", tmp_path / "store")
    assert "'../escape' is stored as 'escape': it is unsafe as a path" in outcome.err
    zn.export(tmp_path / "store", tmp_path / "b.las")
    assert list(laspy.read(tmp_path / "b.las").point_format.extra_dimension_names) == ["../escape"]


def test_attributes_are_chosen_or_refused(cli, tmp_path):
    path, store = unsafe(tmp_path / "a.las"), tmp_path / "store"
    outcome = cli("build", path, "-o", store, "--attributes", "intensity,colour")
    assert outcome.code == 2 and "'colour'" in outcome.err and not store.exists()
    assert cli("build", path, "-o", store, "--attributes", "intensity,color").code == 0
    assert set(zn.read_points(store).attributes) == {"intensity", "color"}


@pytest.mark.parametrize(
    ("dtype", "values", "ids"),
    [
        ("u2", [7, 3, 900], [7, 3, 900]),
        ("f8", [7, 3, 2**40], [7, 3, 2**40]),
        ("i4", [7, -1, 3], [2, 0, 1]),
        ("f4", [np.nan, 0.5, 3], [2, 0, 1]),
    ],
)
def test_a_field_of_several_scans_makes_objects(tmp_path, dtype, values, ids):
    for seed, own in enumerate([values[:2], values[1:]]):
        path = tmp_path / f"in/{seed}.laz"
        scan = laspy.read(
            make_scan(path, extra=[laspy.ExtraBytesParams("treeID", dtype)], seed=seed)
        )
        scan.treeID = np.resize(own, 500)
        scan.write(path)
    zn.build(tmp_path / "in", tmp_path / "store", object_id="treeid", levels=0)
    found = zn.read_points(tmp_path / "store")
    assert len(found.positions) == 1000
    for value, number, count in zip(values, ids, [250, 500, 250], strict=True):
        assert_array_equal(found.attributes["treeID"][found.object_ids == number], [value] * count)
    if ids != values:
        assert_array_equal(found.object_attributes["treeID"][ids], values)


def test_text_in_a_store_makes_objects(tmp_path):
    zn.write_points(tmp_path / "a", np.eye(3), attributes={"cell": ["b", "a", "b"]})
    zn.build(tmp_path / "a", tmp_path / "b", object_id="cell")
    found = zn.read_points(tmp_path / "b")
    assert_array_equal(found.object_attributes["cell"][found.object_ids], found.attributes["cell"])
    assert sorted(found.object_ids) == [0, 1, 1]


@pytest.mark.parametrize(
    ("sample", "option", "cause"),
    [
        ("las/extrabytes.las", "--position-columns=x,y", "is for tables"),
        ("las/extrabytes.las", "--object-id=tree", "has no column 'tree'"),
        ("las/extrabytes.las", "--object-id=color", "3 values a point"),
        ("swc/Neuron.swc", "--object-id=type", "has objects of its own"),
    ],
)
def test_column_options_are_never_ignored(cli, data, tmp_path, sample, option, cause):
    outcome = cli("build", data / sample, "-o", tmp_path / "store", option)
    assert outcome.code == 2 and cause in outcome.err and not (tmp_path / "store").exists()


@pytest.mark.parametrize("box", [[0.0] * 6, [np.nan] * 6, [1e300, -1e300] * 3])
def test_header_bounds_play_no_part(cli, tmp_path, box):
    path = make_scan(tmp_path / "a.laz")
    expected = by_laspy(path)
    patch(path, 179, struct.pack("<6d", *box))
    assert cli("build", path, "-o", tmp_path / "store").code == 0
    assert_same_points(zn.read_points(tmp_path / "store"), expected)


def test_a_store_may_lie_in_its_input_folder(cli, tmp_path):
    path = make_scan(tmp_path / "a.las")
    for _ in range(2):
        assert cli("build", tmp_path, "-o", tmp_path / "store", "--overwrite").code == 0
    assert_same_points(zn.read_points(tmp_path / "store"), by_laspy(path))


def test_the_demo_runs_twice_to_the_same_scan(cli, tmp_path):
    scan = tmp_path / "village.laz"
    first = cli("demo", tmp_path)
    assert first.code == 0 and "village.png" in first.out
    content = scan.read_bytes()
    result = cli("demo", tmp_path, "--json").json
    assert scan.read_bytes() == content
    points = zn.read_points(result["store"], attributes=["classification", "return_number"])
    assert {2, 5, 6, 9, 11} <= set(np.unique(points.attributes["classification"]))
    assert points.attributes["return_number"].max() == 3
    assert len(np.unique(np.asarray(Image.open(result["preview"]))[..., 1])) > 100


def test_the_demo_spares_a_scan_that_is_not_its_own(cli, tmp_path):
    content = make_scan(tmp_path / "village.laz").read_bytes()
    assert cli("demo", tmp_path).code == 2
    assert (tmp_path / "village.laz").read_bytes() == content
