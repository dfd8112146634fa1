"""Finding inputs, and joining them under one schema."""

import pickle
import struct
from dataclasses import dataclass

import laspy
import numpy as np
import pandas as pd
import psutil
import pyproj
import pytest
from numpy.testing import assert_array_equal

from tests.support.scans import by_laspy, make_scan, opened
from tests.support.servers import http_server, s3_server
from zvnumba.errors import InputError, OptionError
from zvnumba.format.schema import Column, Schema, default_axes
from zvnumba.inputs.source import Source
from zvnumba.model import Batch, Links, Objects
from zvnumba.store.backends.locate import open_backend


@dataclass
class Rows(Source):
    """Three vertices with the given attributes; a pair is (categories, codes)."""

    values: dict
    name: str = "rows"
    geometry: str = "point_cloud"
    table: Objects | None = None
    edges: Links | None = None
    count = 3

    def __post_init__(self):
        columns, self.arrays = [], {}
        for key, given in self.values.items():
            words, array = given if isinstance(given, tuple) else (None, given)
            missing = -1 if words and array.dtype.kind == "i" else None
            columns.append(Column(key, array.dtype, array.shape[1:], words, missing))
            self.arrays[key] = array
        self.schema = Schema(
            self.geometry, np.dtype("f4"), default_axes(3), tuple(columns), self.table is not None
        )

    def read(self, start, stop):
        ids = self.table and np.resize(self.table.ids, 3)[start:stop]
        values = {key: array[start:stop] for key, array in self.arrays.items()}
        return Batch(np.eye(3, dtype="f4")[start:stop], values, ids)

    def fingerprint(self):
        return self.name

    def objects(self):
        return self.table

    def links(self):
        return self.edges


def names(source):
    return [part.name.rpartition("/")[2] for part in source.parts]


def geotiff(*keys):
    entries = b"".join(struct.pack("<4H", key, 0, 1, value) for key, value in keys)
    return laspy.VLR("LASF_Projection", 34735, "", struct.pack("<4H", 1, 1, 0, len(keys)) + entries)


def wkt(text):
    return laspy.VLR("LASF_Projection", 2112, "", text.encode() + b"\0")


def pair(tmp_path, first, second):
    return [make_scan(tmp_path / n, vlrs=v) for n, v in (("a.las", first), ("b.las", second))]


def test_folders_globs_and_repeats(tmp_path):
    for name in ("b.LAZ", "a.las", "deep/c.las", "old.zarrvectors/x.las", ".hidden/d.las"):
        make_scan(tmp_path / name)
    for name in ("a.lax", "README.txt", "._a.las", "old.zarrvectors/zarr.json"):
        (tmp_path / name).write_text("beside the data")
    source, notes = opened(tmp_path)
    assert names(source) == ["a.las", "b.LAZ", "c.las"]
    assert "a.lax" in notes and "README.txt" in notes and "old.zarrvectors" in notes
    assert names(opened(f"{tmp_path}/[ab].*")[0]) == ["a.las", "b.LAZ"]
    assert names(opened(f"{tmp_path}/**/c.las")[0]) == ["c.las"]
    (tmp_path / "link.las").symlink_to(tmp_path / "a.las")
    source, notes = opened([tmp_path / "b.LAZ", (tmp_path / "a.las").as_uri(), tmp_path])
    assert names(source) == ["b.LAZ", "a.las", "c.las"]
    assert "more than once" in notes
    assert source.locate(1007) == f"{tmp_path}/deep/c.las, point 7"


def test_a_name_with_brackets_or_no_suffix_is_a_file(tmp_path):
    make_scan(tmp_path / "a[1].las")
    make_scan(tmp_path / "b.las").rename(tmp_path / "download")
    assert opened([tmp_path / "a[1].las", tmp_path / "download"])[0].count == 1000


def test_tiles_that_agree_keep_their_records(tmp_path):
    paths = [make_scan(tmp_path / n, seed=s) for s, n in enumerate(["a.las", "b.laz", "c.las"])]
    source, notes = opened(paths, attributes=["color", "classification"])
    out = np.empty(900 * source.layout.size, np.uint8)
    source.read_records(300, 1200, out)
    expected = np.concatenate([laspy.read(path).points.array for path in paths])
    assert out.tobytes() == expected[300:1200].tobytes()
    assert list(source.layout.fields) == ["classification", "color"]
    assert source.breaks().tolist() == [0, 500, 1000]
    assert not source.rereadable and not notes


def test_formats_scales_and_offsets_mix(tmp_path):
    a = make_scan(tmp_path / "a.las", point_format=0)
    b = make_scan(tmp_path / "b.laz", point_format=7, scales=(0.001, 0.5, 0.1), offsets=(1, 2, 3))
    source, notes = opened([a, b])
    batch, first, second = source.read(0, 1000), by_laspy(a), by_laspy(b)
    assert_array_equal(batch.positions, np.vstack([first.positions, second.positions]))
    assert set(batch.attributes) == {*first.attributes, *second.attributes}
    for name, values in batch.attributes.items():
        fill = np.nan if name == "gps_time" else 0
        assert_array_equal(values[:500], first.attributes.get(name, fill))
        assert_array_equal(values[500:], second.attributes.get(name, fill))
    assert "gps_time (nan)" in notes and "color (0)" in notes
    assert source.layout is None and source.resolution == (0.001, 0.01, 0.001)


def test_extra_bytes_scaled_differently_become_values(tmp_path):
    paths = [
        make_scan(
            tmp_path / f"{scale}.las",
            extra=[laspy.ExtraBytesParams("height", "i2", scales=[scale], offsets=[3.0])],
        )
        for scale in (0.1, 0.25)
    ]
    source, notes = opened(paths)
    expected = np.concatenate([np.asarray(laspy.read(path)["height"]) for path in paths])
    assert_array_equal(source.read(0, 1000).attributes["height"], expected)
    assert "height" in notes and source.layout is None


def test_many_files_hold_no_descriptors_and_pickle_small(tmp_path):
    content = make_scan(tmp_path / "0.laz", 3, point_format=6, crs=pyproj.CRS(2154)).read_bytes()
    for number in range(500):
        (tmp_path / f"{number}.laz").write_bytes(content)
    before = psutil.Process().num_fds()
    source, _ = opened(tmp_path)
    assert psutil.Process().num_fds() <= before
    assert len(pickle.dumps(source)) < 500 * (700 + 2 * len(str(tmp_path)))
    changed = source.fingerprint()
    make_scan(tmp_path / "7.laz", 4, point_format=6, crs=pyproj.CRS(2154))
    assert opened(tmp_path)[0].fingerprint() != changed


@pytest.mark.parametrize("dialect", ["WKT1_GDAL", "WKT1_ESRI", "WKT2_2019"])
@pytest.mark.parametrize(("key", "code"), [(3072, 2154), (3072, 2193), (3072, 2263), (2048, 4326)])
def test_one_system_spelled_two_ways(tmp_path, dialect, key, code):
    paths = pair(tmp_path, [geotiff((key, code))], [wkt(pyproj.CRS(code).to_wkt(dialect))])
    assert pyproj.CRS(opened(paths)[0].schema.crs).to_epsg() == code


def test_user_defined_keys_equal_their_wkt(tmp_path, data):
    with laspy.open(data / "laz/autzen_trim.laz") as reader:
        records = [vlr for vlr in reader.header.vlrs if vlr.user_id == "LASF_Projection"]
    source, _ = opened(pair(tmp_path, records[:3], records[3:]))
    assert [axis.unit for axis in source.schema.axes] == ["foot"] * 3


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ([(3072, 32632)], [(3072, 32633)], "zone 32N.*zone 33N"),
        ([(3072, 32632)], [(3072, 25832)], "WGS 84.*ETRS89"),
        ([(3072, 32632)], [(2048, 4326)], "32632.*4326"),
        ([(3072, 32632)], [(3072, 32632), (3076, 9002)], "zone 32N.*foot"),
        ([(3072, 2154), (4096, 5720)], [(3072, 2154), (4096, 5703)], "IGN69.*NAVD88"),
        ([(3072, 32767), (3075, 99)], [(3072, 32767), (3075, 98)], "not understood"),
    ],
)
def test_different_systems_are_refused_by_name(tmp_path, first, second, named):
    with pytest.raises(InputError, match=f"different coordinate systems: .*a.las.*{named}"):
        opened(pair(tmp_path, [geotiff(*first)], [geotiff(*second)]))


def test_an_unstated_system_or_height_is_taken_from_the_others(tmp_path):
    paths = pair(tmp_path, [geotiff((3072, 26910))], [geotiff((3072, 26910), (4096, 5703))])
    source, notes = opened([make_scan(tmp_path / "bare.las"), *paths])
    assert pyproj.CRS(source.schema.crs).equals("EPSG:26910+5703")
    assert "bare.las" in notes


@pytest.mark.parametrize(
    ("keys", "units"),
    [
        ([(2048, 4326)], ["degree", "degree", None]),
        ([(2048, 4326), (4099, 9001)], ["degree", "degree", "meter"]),
        ([(3072, 26910), (4096, 5703), (4099, 9003)], ["meter", "meter", "US_survey_foot"]),
        ([(1024, 1), (2048, 4326), (3074, 16032)], ["meter"] * 3),
        ([(3072, 9)], [None] * 3),
    ],
)
def test_axis_units(tmp_path, keys, units):
    source, _ = opened(make_scan(tmp_path / "a.las", vlrs=[geotiff(*keys)]))
    assert [axis.unit for axis in source.schema.axes] == units


def test_types_widen_without_changing_a_value():
    big = np.array([1, 2, 2**62 + 1], "u8")
    a = Rows({"n": np.array([0, 1, 255], "u1"), "id": big, "v": big})
    b = Rows({"n": np.array([-1, 0, 1], "i1"), "id": np.array([-1, 0, 1]), "v": np.ones(3, "f4")})
    values = opened([a, b], attributes=["n", "id"])[0].read(1, 5).attributes
    assert values["n"].tolist() == [1, 255, -1, 0]
    assert values["id"].tolist() == [2, 2**62 + 1, -1, 0]
    with pytest.raises(InputError, match=f"'v' holds {2**62 + 1}"):
        opened([a, b])[0].read(0, 6)


def test_text_gets_one_sorted_dictionary():
    a = Rows({"gene": (("b", "d"), np.array([1, 0, 1], "u1"))})
    b = Rows({"gene": (("a", "d"), np.array([0, -1, 1], "i1"))})
    source, _ = opened([a, b, Rows({})])
    (column,) = source.schema.columns
    assert (column.categories, column.missing) == (("a", "b", "d"), -1)
    assert source.read(0, 9).attributes["gene"].tolist() == [2, 1, 2, 0, -1, 2, -1, -1, -1]
    with pytest.raises(InputError, match="holds text in rows, but numbers in other"):
        opened([a, Rows({"gene": np.ones(3)}, "other")])


def test_names_that_would_collide_get_a_suffix():
    given = ["a", "A", "a_2", "source_count"]
    source, notes = opened(Rows({name: np.full(3, at) for at, name in enumerate(given)}))
    values = source.read(0, 1).attributes
    assert list(values) == ["a", "A_3", "a_2", "source_count_2"]
    assert [array[0] for array in values.values()] == [0, 1, 2, 3]
    assert source.schema.provenance["renamed"] == {"A_3": "A", "source_count_2": "source_count"}
    assert "A_3" in notes


@pytest.mark.parametrize("name", ["../up", "a\\b", "..", "", "zarr.json", "__x", "a\n", "é" * 200])
def test_unsafe_names_are_replaced_unless_left_out(name):
    rows = Rows({name: np.ones(3), "fine name": np.ones(3)})
    source, notes = opened(rows)
    assert "unsafe as a path" in notes
    assert source.schema.provenance["renamed"] == {source.schema.columns[0].name: name}
    assert list(opened(rows, attributes=["fine name"])[0].read(0, 3).attributes) == ["fine name"]


def test_an_unknown_attribute_gets_a_suggestion(tmp_path):
    with pytest.raises(OptionError, match=r"'colour'.*Did you mean 'color'"):
        opened(make_scan(tmp_path / "a.las"), attributes=["colour"])


def test_objects_and_links_follow_each_other():
    edges = np.array([[0, 2]])
    first = Objects(np.array([0, 4]), {"size": np.array([7, 8], "u1")}, (np.array([4]),))
    second = Objects(np.array([0]), {"name": np.array(["x"])}, (np.array([0]),))
    parts = [
        Rows({}, "a", "graph", first, Links(edges, {"weight": np.array([0.5])})),
        Rows({}, "b", "graph", second, Links(edges)),
    ]
    source, _ = opened(parts)
    assert source.read(0, 6).object_ids.tolist() == [0, 4, 0, 5, 5, 5]
    assert source.links().rows.tolist() == [[0, 2], [3, 5]]
    assert_array_equal(source.links().attributes["weight"], [0.5, np.nan])
    table = source.objects()
    assert table.ids.tolist() == [0, 4, 5]
    assert table.attributes["size"].tolist() == [7, 8, 255]
    assert table.attributes["name"].tolist() == ["", "", "x"]
    assert [group.tolist() for group in table.groups] == [[4], [5]]
    with pytest.raises(InputError, match=r"a holds 3-D graph .* rows holds 3-D point cloud"):
        opened([parts[0], Rows({})])


@pytest.mark.parametrize(
    ("first", "second", "ids", "keys"),
    [
        ([7, 3], [3, 9], [7, 3, 3, 9], None),
        (["b", "c"], ["c", "a"], [1, 2, 2, 0], ["a", "b", "c"]),
        ([7, 3], [-1, 7], [2, 1, 0, 2], [-1, 3, 7]),
        ([7, 3], ["a", "7"], [1, 0, 2, 1], ["3", "7", "a"]),
    ],
)
def test_an_id_column_names_the_same_objects_in_every_input(first, second, ids, keys):
    frames = [pd.DataFrame({"x": 0.0, "y": 1.0, "cell": cells}) for cells in (first, second)]
    source, _ = opened(frames, object_id="cell")
    assert source.read(0, 4).object_ids.tolist() == ids
    assert (source.objects() and source.objects().attributes["cell"].tolist()) == keys


def test_gaps_in_large_integers_stay_gaps():
    columns = pd.array([2**60, None], "Int64"), pd.array([2**61, 5], "Int64")
    source, _ = opened([pd.DataFrame({"x": 0.0, "y": 1.0, "id": ids}) for ids in columns[::-1]])
    missing = source.schema.columns[0].missing
    assert source.read(0, 4).attributes["id"].tolist() == [2**61, 5, 2**60, missing]


def test_scans_in_a_bucket_and_over_http(tmp_path):
    keys = ["survey/a.las", "survey/b.laz", "survey/old/c.laz"]
    paths = [make_scan(tmp_path / key, seed=seed) for seed, key in enumerate(keys)]
    expected = np.vstack([by_laspy(path).positions for path in paths])
    with s3_server() as server:
        for key, path in zip(keys, paths, strict=True):
            open_backend(server.bucket, server.options).put(key, path.read_bytes())
        for pattern, rows in {
            "survey": slice(None),
            "survey/*.laz": slice(500, 1000),
            "**/?.laz": slice(500, None),
        }.items():
            source, _ = opened(f"{server.bucket}/{pattern}", storage_options=server.options)
            assert_array_equal(source.read(0, source.count).positions, expected[rows])
            assert not source.rereadable
    with http_server(tmp_path) as server:
        source, _ = opened([f"{server.url}/{key}?signature=secret" for key in keys])
        assert_array_equal(pickle.loads(pickle.dumps(source)).read(0, 1500).positions, expected)
        assert "secret" not in source.locate(0)
        with pytest.raises(InputError, match=r"none\.laz does not exist"):
            opened(f"{server.url}/none.laz")
