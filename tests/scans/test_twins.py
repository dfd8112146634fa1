"""One scan in two encodings is read once; files that only seem so are both read."""

import laspy
import numpy as np
import pytest

import zvnumba as zn
from tests.support.scans import assert_same_points, by_laspy, make_scan, opened


def as_copc_would(original, path):
    """Write the points again: shuffled, in a newer point format, and with other offsets."""
    scan = laspy.convert(laspy.read(original), point_format_id=7)
    scan.points = scan.points[np.random.default_rng(0).permutation(len(scan.points))]
    scan.change_scaling(offsets=scan.header.offsets + 0.0123)
    scan.scan_angle[:] = 7
    scan.write(path)
    return path


def test_a_folder_with_three_encodings_gives_the_original_once(tmp_path):
    original = make_scan(tmp_path / "in/tile.las")
    make_scan(tmp_path / "in/laz/tile.LAZ")
    as_copc_would(original, tmp_path / "in/tile.copc.laz")
    result = zn.build(tmp_path / "in", tmp_path / "s")
    assert_same_points(zn.read_points(result.store), by_laspy(original))
    (note,) = result.notes
    assert "left out" in note and "tile.copc.laz (read from" in note and "tile.LAZ (read" in note


def test_twins_that_a_shell_has_named_and_of_other_types(tmp_path):
    scan = make_scan(tmp_path / "tile.laz")
    np.savetxt(tmp_path / "tile.xyz", by_laspy(scan).positions, "%.3f")
    result = zn.build([tmp_path / "tile.xyz", scan], tmp_path / "s")
    assert_same_points(zn.read_points(result.store), by_laspy(scan))


def reclassified(scan):
    scan.classification[17] = (scan.classification[17] + 1) % 32


def lifted(scan):
    scan.Z += 5


def shortened(scan):
    scan.points = scan.points[:-1]


@pytest.mark.parametrize("change", [reclassified, lifted, shortened])
def test_namesakes_that_differ_are_both_read_and_named(tmp_path, change):
    scan = laspy.read(make_scan(tmp_path / "tile.las"))
    change(scan)
    scan.write(tmp_path / "tile.laz")
    source, notes = opened(tmp_path)
    assert source.count == 500 + len(scan.points)
    assert f"both are read: {tmp_path}/tile.las and {tmp_path}/tile.laz. If" in notes


def test_a_copy_with_values_of_its_own_is_not_dropped(tmp_path):
    scan = laspy.read(make_scan(tmp_path / "tile.las"))
    scan.add_extra_dim(laspy.ExtraBytesParams("tree", "u2"))
    scan.tree[:] = 3
    scan.write(tmp_path / "tile.copc.laz")
    assert opened(tmp_path)[0].count == 1000
    (tmp_path / "tile.copc.laz").rename(tmp_path / "tile.laz")
    source, _ = opened(tmp_path)
    assert (source.count, source.name) == (500, f"{tmp_path}/tile.laz")


def test_a_copy_under_another_name_is_named_and_another_survey_is_not(tmp_path):
    paths = [make_scan(tmp_path / name) for name in ("a.las", "a (1).las")]
    source, notes = opened(paths)
    assert source.count == 1000 and "seem to be twins" in notes
    years = [make_scan(tmp_path / "2019/a.las"), make_scan(tmp_path / "2024/a.laz", 600, seed=1)]
    assert not opened(years)[1]
