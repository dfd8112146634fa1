"""LAS as other programs write and read it: version 1.5, repeated records, counts and layers."""

import struct

import laspy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.scans import (
    assert_same_points,
    assert_same_records,
    by_laspy,
    make_scan,
    opened,
    patch,
    sorted_rows,
)
from zvnumba.errors import InputError, OptionError

COUNT_AT = 107
HEIGHT, TREE = laspy.ExtraBytesParams("height", "f4"), laspy.ExtraBytesParams("tree", "u2")


def read_all(path, **options):
    source, _ = opened(path, **options)
    return source.read(0, source.count)


def smooth_scan(path, count, spread):
    """Write points that compress to a few bytes each, or with no `spread` to a few bits."""
    scan = laspy.create(point_format=1, file_version="1.2")
    scan.X, scan.Y, scan.Z = np.random.default_rng(count).integers(0, spread + 1, (3, count))
    scan.return_number[:] = spread == 0
    scan.write(path)
    return path


@pytest.mark.parametrize("spread", [0, 10_000])
@pytest.mark.parametrize("count", [2, 3, 3000, 3001, 3002, 50_001, 50_002])
def test_a_laz_count_that_is_one_too_low_is_found(tmp_path, count, spread):
    path = smooth_scan(tmp_path / "a.laz", count, spread)
    assert len(read_all(path).positions) == count
    patch(path, COUNT_AT, struct.pack("<I", count - 1))
    with pytest.raises(InputError, match=f"counts {count - 1:,} points.*Repair the count"):
        read_all(path)


def test_stale_counts_by_return_are_no_fault(tmp_path):
    path = patch(smooth_scan(tmp_path / "a.laz", 3000, 0), COUNT_AT + 4, struct.pack("<I", 90_000))
    assert len(read_all(path).positions) == 3000


def version_1_5(path, time_offset, seed=0):
    scan = laspy.read(make_scan(path, point_format=6, version="1.5", seed=seed))
    scan.header.global_encoding.gps_time_offset = True
    scan.header.gps_time_offset = time_offset
    scan.write(path)
    return path


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_las_1_5_comes_back_as_it_came(tmp_path, suffix):
    path, out = version_1_5(tmp_path / f"a.{suffix}", 1400), tmp_path / f"out.{suffix}"
    store = zn.build(path, tmp_path / "s").store
    assert_same_points(zn.read_points(store), by_laspy(path))
    zn.export(store, out)
    assert_same_records(out, path)
    header, times = laspy.read(out).header, laspy.read(path).gps_time
    assert header.gps_time_offset == 1400
    assert (header.min_gps_time, header.max_gps_time) == (times.min(), times.max())


def test_different_time_offsets_are_reported(tmp_path):
    paths = [version_1_5(tmp_path / f"{at}.las", at, seed=at) for at in (1300, 1400)]
    assert "GPS time less 1,300 million seconds and" in opened(paths)[1]


@pytest.mark.parametrize("earlier", [[HEIGHT, TREE], [HEIGHT]])
def test_a_repeated_extra_bytes_record(tmp_path, earlier):
    plain = make_scan(tmp_path / "plain.las", extra=[HEIGHT, TREE])
    (old,) = laspy.read(make_scan(tmp_path / "old.las", extra=earlier)).header.vlrs
    stand_in = laspy.VLR("stand-in", 4, "", old.record_data_bytes())
    path = make_scan(tmp_path / "a.las", extra=[HEIGHT, TREE], vlrs=[stand_in])
    patch(path, path.read_bytes().index(b"stand-in"), b"LASF_Spec")
    result = zn.build(path, tmp_path / "s")
    assert "more than once" in result.notes[0]
    zn.export(result.store, tmp_path / "out.las")
    assert_same_records(tmp_path / "out.las", plain)


def test_export_to_copc_is_refused_by_name(tmp_path):
    store = zn.build(make_scan(tmp_path / "a.las"), tmp_path / "s").store
    with pytest.raises(OptionError, match="COPC cannot be written"):
        zn.export(store, tmp_path / "x.COPC.laz")
    assert not list(tmp_path.glob("x.*"))


@pytest.mark.parametrize("point_format", [3, 4, 5, 8, 10])
def test_laszip_reads_our_laz(tmp_path, point_format):
    pytest.importorskip("laszip")
    path, out = make_scan(tmp_path / "a.las", point_format=point_format), tmp_path / "out.laz"
    zn.export(zn.build(path, tmp_path / "s").store, out)
    theirs = laspy.read(out, laz_backend=laspy.LazBackend.Laszip)
    assert_array_equal(sorted_rows(theirs.points.array), sorted_rows(laspy.read(path).points.array))
    assert_same_points(read_all(out), by_laspy(path))


@pytest.mark.parametrize("point_format", [3, 7, 10])
def test_each_attribute_decodes_without_the_others(tmp_path, point_format):
    path = make_scan(tmp_path / "a.laz", point_format=point_format, extra=[HEIGHT, TREE])
    expected = by_laspy(path)
    for name, values in expected.attributes.items():
        batch = read_all(path, attributes=[name])
        assert_array_equal(batch.positions, expected.positions)
        assert batch.attributes[name].tobytes() == values.tobytes(), name


def test_layers_that_are_not_chosen_are_not_decoded(tmp_path):
    path = make_scan(tmp_path / "a.laz", point_format=8)
    source, _ = opened(path, attributes=["color"])
    records = np.empty(source.count, laspy.PointFormat(8).dtype())
    source.read_records(0, source.count, records.view("u1"))
    assert_array_equal(records["red"], laspy.read(path).red)
    assert len(set(records["gps_time"])) == len(set(records["nir"])) == 1


def test_chosen_attributes_of_twins_and_objects(tmp_path):
    path = make_scan(tmp_path / "in/a.laz", point_format=8)
    make_scan(tmp_path / "in/a.copc.laz", point_format=8)
    zn.build(tmp_path / "in", tmp_path / "s", attributes=["nir"], object_id="user_data")
    points, scan = zn.read_points(tmp_path / "s"), laspy.read(path)
    ours = sorted_rows(points.attributes["nir"], points.object_ids.astype("u1"))
    assert_array_equal(ours, sorted_rows(scan.nir, scan.user_data))
