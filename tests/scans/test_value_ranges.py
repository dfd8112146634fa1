"""Inputs whose colours or intensities have different ranges."""

import laspy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pye57 import E57

import zvnumba as zn
from tests.support.scans import opened
from zvnumba.preview import colors
from zvnumba.store.backends.locate import open_backend
from zvnumba.store.read.reader import StoreReader


def grey(path, values, count=3000):
    scan = laspy.LasData(laspy.LasHeader(point_format=2))
    scan.x, scan.y, scan.z = np.random.default_rng(ord(path.name[0])).uniform(0, 50, (3, count))
    scan.red = scan.green = scan.blue = np.broadcast_to(values, count)
    path.parent.mkdir(exist_ok=True)
    scan.write(path)
    return path


def schema_of(store):
    return StoreReader(open_backend(store)).level(0).schema


def test_8_and_16_bit_colour_are_kept_recorded_and_drawn_alike(tmp_path):
    for name, value in (("a", 200), ("b", 200 * 256), ("c", 200 * 257), ("d", 200)):
        grey(tmp_path / "in" / f"{name}.laz", value)
    result = zn.build(tmp_path / "in", tmp_path / "s", levels=1)
    (note,) = [note for note in result.notes if "different ranges" in note]
    assert "0 to 255 in" in note and "a.laz and 1 more" in note and "0 to 65535 in" in note
    assert set(zn.read_points(result.store).attributes["color"].ravel()) == {200, 51200, 51400}
    for level in (0, 1):
        assert (zn.read_points(result.store, level=level).attributes["color_scaled"] == 200).all()
    schema = schema_of(result.store)
    recorded = schema.provenance["ranges"]["color"]["inputs"]
    assert [entry["range"][1] for entry in recorded] == [255, 65535, 65535, 255]
    for choice in ("auto", "color"):
        assert colors.columns_for(schema, choice) == ["color_scaled"]

    more = zn.build([result.store, grey(tmp_path / "e.las", 200)], tmp_path / "more")
    assert (zn.read_points(more.store).attributes["color_scaled"] == 200).all()


@pytest.mark.parametrize("dark", [0, 90])
def test_a_dark_stretch_or_a_black_file_is_not_another_depth(tmp_path, dark):
    values = np.full(20_000, dark)
    values[-1] = 40_000
    grey(tmp_path / "a.las", values, len(values))
    grey(tmp_path / "b.las", 30_000)
    grey(tmp_path / "c.las", 0)
    source, notes = opened(tmp_path)
    assert not notes and source.layout is not None


def e57_of(path, *intensities):
    """Write a scan for each array, with its extremes as the limits."""
    with E57(str(path), mode="w") as file:
        for values in intensities:
            xyz = {f"cartesian{axis}": np.arange(len(values), dtype=float) for axis in "XYZ"}
            file.write_scan_raw(xyz | {"intensity": np.array(values, float)})
    return path


def test_scans_that_declare_different_intensity_limits(tmp_path):
    first = e57_of(tmp_path / "a.e57", [0, 0.25, 1], [-2048, -1024, 2048])
    second = e57_of(tmp_path / "b.e57", [0, 64, 256])
    for inputs, scans in (([first], 2), ([first, second], 3)):
        result = zn.build(inputs, tmp_path / f"s{scans}")
        assert f"-2048 to 2048 in {first}, scan 1" in " ".join(result.notes)
        points = zn.read_points(result.store)
        expected = np.array([0, 0.25, 1])[points.positions[:, 0].astype(int)]
        assert len(expected) == 3 * scans
        assert_allclose(points.attributes["intensity_scaled"], expected)
        assert_array_equal(np.sort(points.attributes["intensity"])[[0, -1]], [-2048, 2048])
        assert colors.columns_for(schema_of(result.store), "intensity") == ["intensity_scaled"]


def test_limits_that_nearly_agree_are_one_range(tmp_path):
    result = zn.build(e57_of(tmp_path / "a.e57", [0.01, 0.98], [0.002, 1]), tmp_path / "s")
    assert "intensity_scaled" not in zn.read_points(result.store).attributes
