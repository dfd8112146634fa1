"""Coordinate systems as LAS files spell them, and as users state them."""

import json
import struct

import laspy
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from pyproj import CRS, Proj

import zvnumba as zn
from tests.support.scans import assert_same_points, by_laspy, make_scan, opened
from zvnumba.cli.build import command
from zvnumba.errors import InputError, OptionError

UTM = {1024: 1, 3072: 32610}
OWN = {1024: 1, 2048: 32767, 2050: 32767, 2056: 32767, 3072: 32767, 3074: 32767}
WGS84 = {2057: 6378137.0, 2059: 298.257223563}


def keyed(path, keys, **options):
    """Write a scan with GeoTIFF keys whose values are codes, floats or text."""
    rows, doubles, text = [(1, 1, 0, len(keys))], [], ""
    for key, value in sorted(keys.items()):
        if isinstance(value, float):
            rows.append((key, 34736, 1, len(doubles)))
            doubles.append(value)
        elif isinstance(value, str):
            rows.append((key, 34737, len(value) + 1, len(text)))
            text += value + "|"
        else:
            rows.append((key, 0, 1, value))
    records = {
        34735: b"".join(struct.pack("<4H", *row) for row in rows),
        34736: np.array(doubles).tobytes(),
        34737: text.encode(),
    }
    vlrs = [laspy.VLR("LASF_Projection", id, "", data) for id, data in records.items() if data]
    return make_scan(path, vlrs=vlrs, **options)


def system_of(path, **options):
    source, notes = opened(path, **options)
    return CRS(source.schema.crs), [axis.unit for axis in source.schema.axes], notes


@pytest.mark.parametrize(
    ("keys", "code"), [({2048: 4326}, 4978), ({2048: 4936}, 4936), ({2050: 6258}, 4936)]
)
def test_geocentric_keys_are_metres(tmp_path, keys, code):
    system, units, notes = system_of(keyed(tmp_path / "a.las", {1024: 3, **keys}))
    assert (system.to_epsg(), units, notes) == (code, ["meter"] * 3, "")


def test_a_geocentric_scan_gets_cubic_bins(tmp_path):
    path = keyed(tmp_path / "a.las", {1024: 3, 2048: 4326}, count=5000, scales=(0.001,) * 3)
    assert len(set(zn.build(path, tmp_path / "s").levels[0].bin_shape)) == 1


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({3075: 1, 3080: 9.0, 3082: 5e5, 3092: 0.9996, **WGS84}, "utm +zone=32 +ellps=WGS84"),
        (
            {3075: 1, 3080: 9.0, 3082: 1e3, 3076: 9002, 2057: 6378100.0, 2058: 6356700.0},
            "tmerc +lon_0=9 +x_0=304.8 +units=ft +a=6378100 +b=6356700",
        ),
        ({3075: 24, 3088: 5.0, 2057: 6371007.0}, "sinu +lon_0=5 +R=6371007"),
        (
            {3075: 9, 3080: 10.0, 3081: 50.0, 2054: 9105, **WGS84},
            "lcc +lon_0=9 +lat_0=45 +lat_1=45 +ellps=WGS84",
        ),
        (
            {3075: 15, 3081: 71.0, 3095: -39.0, **WGS84},
            "stere +lat_0=90 +lat_ts=71 +lon_0=-39 +ellps=WGS84",
        ),
        (
            {3075: 9815, 3088: 8.0, 3089: 46.0, 3094: 53.0, 3096: 53.0, **WGS84},
            "omerc +lonc=8 +lat_0=46 +alpha=53 +gamma=53 +ellps=WGS84",
        ),
        ({3074: 16032, 3076: 9036, **WGS84}, "utm +zone=32 +units=km +ellps=WGS84"),
    ],
)
def test_projections_given_by_their_numbers(tmp_path, keys, expected):
    system, _, notes = system_of(keyed(tmp_path / "a.las", OWN | keys))
    assert_allclose(Proj(system)(10, 48), Proj(f"+proj={expected}")(10, 48), rtol=1e-10)
    assert not notes


@pytest.mark.parametrize(
    ("keys", "datum", "unit"),
    [
        ({4096: 5103}, "North American Vertical Datum 1988", "meter"),
        ({4096: 5103, 4099: 9003}, "North American Vertical Datum 1988", "US_survey_foot"),
        ({4096: 32767, 4098: 5101}, "Ordnance Datum Newlyn", "meter"),
        ({4096: 5105}, "Baltic 1977", "meter"),
        ({4097: "NAVD88 - Geoid03", 4099: 9002}, "North American Vertical Datum 1988", "foot"),
    ],
)
def test_vertical_datums(tmp_path, keys, datum, unit):
    system, units, notes = system_of(keyed(tmp_path / "a.las", UTM | keys))
    flat, height = system.sub_crs_list
    assert (flat.to_epsg(), height.datum.name, units[2], notes) == (32610, datum, unit, "")


def test_a_datum_code_joins_its_system_and_no_other_heights(tmp_path):
    old = keyed(tmp_path / "old.las", UTM | {4096: 5103}, seed=1)
    assert len(system_of([old, keyed(tmp_path / "new.las", UTM | {4096: 5703})])[0].axis_info) == 3
    above_ellipsoid = keyed(tmp_path / "gps.las", UTM | {4096: 5030})
    assert system_of(above_ellipsoid)[0].axis_info[2].name == "Ellipsoidal height"
    for other in (above_ellipsoid, keyed(tmp_path / "29.las", UTM | {4096: 5102})):
        with pytest.raises(InputError, match="different coordinate systems"):
            opened([old, other])


@pytest.mark.parametrize(
    ("user", "number", "spell"),
    [("LASF_Projection", 4224, CRS.to_wkt), ("PDAL", 4225, CRS.to_json)],
)
def test_wkt_2_and_projjson_records(tmp_path, user, number, spell):
    record = laspy.VLR(user, number, "", spell(CRS(4979)).encode() + b"\0")
    path = make_scan(tmp_path / "a.las", point_format=6, crs=CRS(4326), vlrs=[record])
    assert system_of(path)[:2] == (CRS(4979), ["degree", "degree", "meter"])


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        (OWN | {3075: 99, 1026: "Mine grid"}, "the coordinate system 'Mine grid'"),
        (UTM | {4096: 1234}, "the vertical system 1234"),
        (UTM | {4097: "Harbour gauge"}, "the vertical system 'Harbour gauge'"),
    ],
)
def test_what_is_not_understood_is_said_once(tmp_path, keys, doubt):
    paths = [keyed(tmp_path / f"{seed}.las", keys, seed=seed) for seed in range(3)]
    said = f"{paths[0]} and 2 more: {doubt} is not understood. State it with --crs."
    assert opened(paths)[1] == said
    assert "State it" not in opened(paths, crs=32610)[1]


@pytest.mark.parametrize("point_format", [1, 6])
def test_crs_overrides_the_files_and_reaches_the_export(tmp_path, point_format):
    for seed, code in enumerate((32610, 2263)):
        path = tmp_path / "in" / f"{code}.las"
        make_scan(path, point_format=point_format, crs=CRS(code), seed=seed)
    result = zn.build(tmp_path / "in", tmp_path / "s", crs="EPSG:25832")
    assert sum("--crs overrides" in note for note in result.notes) == 2
    assert CRS(zn.open_store(result.store).crs) == CRS(25832)

    zn.build(path, tmp_path / "one", crs=25832)
    assert_same_points(zn.read_points(tmp_path / "one"), by_laspy(path))
    zn.export(tmp_path / "one", tmp_path / "out.las")
    assert laspy.read(tmp_path / "out.las").header.parse_crs().to_epsg() == 25832
    with pytest.raises(zn.StoreError, match="overwrite"):
        zn.build(path, tmp_path / "one", crs=25833)


def test_crs_from_a_file_for_a_table_on_the_command_line(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n4,5,6\n")
    (tmp_path / "a.prj").write_text(CRS(2263).to_wkt("WKT1_ESRI"))
    words = [tmp_path / "a.csv", "-o", tmp_path / "s", "--crs", tmp_path / "a.prj"]
    assert CliRunner().invoke(command, map(str, words)).exit_code == 0
    assert CRS(zn.open_store(tmp_path / "s").crs).to_epsg() == 2263
    assert "US_survey_foot" in json.dumps(json.loads((tmp_path / "s/zarr.json").read_text()))


def test_crs_none_drops_a_false_system_and_nonsense_is_refused(tmp_path):
    path = make_scan(tmp_path / "a.las", crs=CRS(4326))
    schema = opened(path, crs="none")[0].schema
    assert (schema.crs, schema.axes[0].unit, schema.provenance["las"]["records"]) == (
        None,
        None,
        [],
    )
    assert not opened(path, crs=4326)[1]
    with pytest.raises(OptionError, match="not a coordinate system: 'EPSG:0'"):
        opened(path, crs="EPSG:0")
