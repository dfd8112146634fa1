"""PLY, NPY and Parquet files written by plyfile, NumPy and pyarrow."""

import datetime
import decimal
import json
import struct

import numpy as np
import pyarrow as pa
import pyproj
import pytest
from numpy.testing import assert_array_equal
from plyfile import PlyData, PlyElement
from pyarrow import parquet

from tests.support.tables import assert_same, assert_values
from zvnumba.errors import InputError

RGB = ("red", "green", "blue")
TYPES = [(code, code) for code in ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8")]
FIELDS = [("x", "f4"), ("y", "f4"), ("z", "f4"), *TYPES, *((channel, "u1") for channel in RGB)]
ENCODINGS = {"ascii": {"text": True}, "little": {"byte_order": "<"}, "big": {"byte_order": ">"}}


def records(fields=FIELDS, count=700):
    rng, array = np.random.default_rng(0), np.zeros(count, fields)
    for name, code in fields:
        shape, dtype = array[name].shape, array[name].dtype.newbyteorder("=")
        if code[-2] == "f":
            array[name] = rng.normal(0, 1000, shape)
        else:
            array[name] = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype)
    return array


def assert_holds(points, array):
    columns = {name: array[name] for name in array.dtype.names}
    assert_array_equal(points.positions, np.column_stack([columns.pop(axis) for axis in "xyz"]))
    assert points.positions.dtype.char == array["x"].dtype.char
    if "red" in columns:
        columns["color"] = np.column_stack([columns.pop(channel) for channel in RGB])
    assert_values(points.attributes, columns)
    for name, values in columns.items():
        assert points.columns[name].dtype == values.dtype.newbyteorder("<")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("zvnumba.inputs.tables.records.BLOCK_BYTES", 1)
    monkeypatch.setattr("zvnumba.inputs.tables.staged.BLOCK_BYTES", 1)


def ply(path, encoding, **elements):
    described = [PlyElement.describe(array, name) for name, array in elements.items()]
    PlyData(described, **ENCODINGS[encoding]).write(path)
    return path


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("fields", [FIELDS, FIELDS[::-1]], ids=["x first", "x last"])
def test_ply(tmp_path, load, encoding, fields):
    array = records(fields)
    path = ply(tmp_path / "a.ply", encoding, vertex=array)
    assert_holds(load(path), array)
    assert_holds(load(path, attributes=["i2", "f8"]), array[[*"xyz", "i2", "f8"]])


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_other_ply_elements_are_reported(tmp_path, load, encoding, small_pieces):
    array, other = records(count=40), records([("a", "f8"), ("b", "u1")], 70)
    points = load(ply(tmp_path / "a.ply", encoding, camera=other, vertex=array, edge=other))
    assert_holds(points, array)
    assert "'camera' (70) is left out" in points.notes
    assert "'edge' (70) is left out" in points.notes


ASCII = (
    "ply\nformat ascii 1.0\nelement vertex 2\nproperty float x\nproperty float y\n"
    "property uchar v\nend_header\n1 2 3\n4 5 6\n"
)


@pytest.mark.parametrize(
    "content", [ASCII.replace("\n", " \r\n"), "\ufeff" + ASCII.rstrip(), ASCII.replace(" ", "\t ")]
)
def test_ascii_ply_as_editors_save_it(text, content):
    assert_same(text(content, "b.ply"), text(ASCII, "a.ply"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("4 5 6\n", "", "truncated: it declares 2 vertices, but holds 1"),
        ("4 5 6\n", "4 5 6\n7 8 9\n", "declares 2 vertices, but holds 3"),
        ("4 5 6", "4 5", "line 9: the row has 2 values"),
        ("4 5 6", "4 five 6", "line 9: the position column 'y' holds 'five'"),
        ("4 5 6", "4 5 256", "line 9: the column 'v' holds '256', which is not a uint8"),
        ("uchar", "byte", "line 6: .* is not valid PLY"),
        ("uchar", "list uchar int", "line 8: its 3 values do not fit the properties"),
        ("end_header", "", "no 'end_header'"),
        ("vertex", "point", "no vertex element"),
        ("ply", "obj", "not a PLY file"),
        ("ascii", "binary_big_endian", "truncated: its 2 rows need"),
    ],
)
def test_bad_ply(text, old, new, cause):
    with pytest.raises(InputError, match=rf"a\.ply.*{cause}"):
        text(ASCII.replace(old, new), "a.ply")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("align", [False, True])
def test_structured_npy(tmp_path, load, order, align):
    fields = [(name, order + code) for name, code in [*FIELDS, ("größe", "u8"), ("大", "i8")]]
    array = records(fields).astype(np.dtype(fields, align=align))
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array(file, array, (3, 0))
    assert_holds(load(tmp_path / "a.npy"), array)


def test_npy_with_text_and_vectors(tmp_path, load):
    fields = [("position", "f8", 3), ("normal", "f4", 2), ("u", "U4"), ("s", "S4"), ("b", "?")]
    rows = [((n, 1, 2), (3, n), f"é{n % 3}", f"s{n % 2}", n % 2) for n in range(600)]
    array = np.array(rows, fields)
    np.save(tmp_path / "a.npy", array)
    points = load(tmp_path / "a.npy")
    assert_array_equal(points.positions, array["position"])
    expected = {name: array[name] for name in ("normal", "u", "b")}
    assert_values(points.attributes, expected | {"s": array["s"].astype(str)})


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<i2"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("width", "axes"), [(2, "xy"), (3, "xyz"), (4, "xyzt"), (5, "xyz")])
def test_plain_npy(tmp_path, load, dtype, order, width, axes):
    array = np.arange(600 * width).reshape(-1, width).astype(dtype, order)
    np.save(tmp_path / "a.npy", array)
    for points in (load(tmp_path / "a.npy"), load(array)):
        assert "".join(axis.name for axis in points.schema.axes) == axes
        assert points.positions.dtype == np.dtype(dtype).newbyteorder("<")
        assert_array_equal(np.column_stack([points.positions, *points.attributes.values()]), array)


@pytest.mark.parametrize(
    ("array", "cut", "cause"),
    [
        (np.zeros((9, 3)), -1, "truncated"),
        (np.zeros((9, 3)), 20, "not a sound NPY file"),
        (np.zeros(9), None, r"has shape \(9,\)"),
        (np.zeros((0, 3)), None, "is empty"),
        (np.zeros((2, 3), object), None, "pickled objects"),
        (np.zeros((2, 3), complex), None, "complex128, which a store cannot hold"),
        (np.full((2, 3), "a"), None, "holds text such as 'a'"),
    ],
)
def test_bad_npy(tmp_path, load, array, cut, cause):
    path = tmp_path / "a.npy"
    np.save(path, array)
    path.write_bytes(path.read_bytes()[:cut])
    with pytest.raises(InputError, match=rf"a\.npy.*{cause}"):
        load(path)


@pytest.fixture
def table(tmp_path, load):
    """Read columns from a Parquet file, and require the same of them as an Arrow table."""

    def read(columns, metadata=None, **options):
        given = pa.table(columns).replace_schema_metadata(metadata)
        parquet.write_table(given, tmp_path / "a.parquet", **options)
        points = load(tmp_path / "a.parquet")
        assert_same(load(given), points)
        return points

    return read


@pytest.mark.parametrize("way", ["staged", "in place", "large groups"])
@pytest.mark.parametrize("statistics", [True, False])
def test_parquet_row_groups(table, monkeypatch, way, statistics):
    monkeypatch.setattr("zvnumba.inputs.tables.parquet._PART_ROWS", 1000 if way == "staged" else 30)
    monkeypatch.setattr(
        "zvnumba.inputs.tables.parquet._LARGE_ROWS", 35 if way == "large groups" else 99
    )
    monkeypatch.setattr("zvnumba.inputs.tables.parquet._WAVE", 5)
    array = records([*FIELDS, ("id", "u8"), ("signed", "i8")])
    columns = {name: array[name] for name in array.dtype.names}
    late = {"gene": [f"g{n // 100}" for n in range(699)] + [None], "gap": [1] * 699 + [None]}
    points = table(columns | late, row_group_size=20, write_statistics=statistics)
    assert_values({name: points.attributes.pop(name) for name in late}, late)
    assert_holds(points, array)


POINTS = [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]
PLANE = {"x": [1.0, 2.0], "y": [3.0, 4.0]}


@pytest.mark.parametrize(
    "column",
    [
        pa.array(POINTS, pa.list_(pa.float32(), 3)),
        pa.array(POINTS),
        pa.array([dict(zip("xyz", point, strict=True)) for point in POINTS]),
    ],
    ids=["fixed-size list", "list", "struct"],
)
def test_positions_in_one_parquet_column(table, column):
    assert table({"position": column, "v": [1, 2]}).positions.tolist() == POINTS


def test_geoparquet_points(table):
    crs = pyproj.CRS(2154).to_json_dict()
    described = {"geo": json.dumps({"columns": {"geometry": {"encoding": "WKB", "crs": crs}}})}
    points = table({"geometry": [struct.pack("<BI3d", 1, 1001, *p) for p in POINTS]}, described)
    assert (points.positions.tolist(), points.schema.crs) == (POINTS, crs)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pa.array([True, False]), [True, False]),
        (pa.array([True, None]), [1, None]),
        (pa.array([2**60 + 1, None]), [2**60 + 1, -1]),
        (pa.array([None, None]), [None, None]),
        (pa.array(["true", ""]), ["true", ""]),
        (pa.array([b"a", None]), ["a", None]),
        (pa.array(["b", "a"], pa.large_string()), ["b", "a"]),
        (pa.DictionaryArray.from_arrays([2, 0], ["b", "unused", "a"]), ["a", "b"]),
        (pa.array([decimal.Decimal("0.10"), decimal.Decimal("2.30")]), [0.1, 2.3]),
        (pa.array([datetime.date(1970, 1, 3), None]), [2, None]),
        (pa.array([[1, 2], None]), [[1, 2], [None, None]]),
        (pa.array([[1, 2], [3, 4]], pa.list_(pa.int16(), 2)), [[1, 2], [3, 4]]),
        (pa.array(np.array([0.5, 2], "f2")), [0.5, 2]),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_parquet_types(table, column, expected):
    assert_values(table(PLANE | {"v": column}).attributes, {"v": expected})


def test_a_column_that_no_store_can_hold_is_reported(table):
    assert "'v' is left out" in table(PLANE | {"v": [["a"], ["b", "c"]]}).notes


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"x": [1, None]}, "row 1: 'x' has no value"),
        ({"x": ["1", "2"]}, "position column 'x' holds text"),
        ({"v": [[1], [2, 3]]}, "lists of 1 to 2 values"),
        ({"v": [b"\xff", b""]}, "not UTF-8"),
    ],
)
def test_bad_parquet_columns(table, columns, cause):
    with pytest.raises(InputError, match=rf"a\.parquet.*{cause}"):
        table(PLANE | columns)


def test_damaged_parquet(tmp_path, text):
    path = tmp_path / "a.parquet"
    parquet.write_table(pa.table(PLANE), path, write_page_checksum=True, compression="none")
    whole = path.read_bytes()
    for content in (whole[:-9], whole.replace(struct.pack("<2d", 3, 4), struct.pack("<2d", 3, 5))):
        with pytest.raises(InputError, match=r"b\.parquet is not a sound Parquet file"):
            text(content, "b.parquet")
