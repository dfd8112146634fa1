"""PCD in its three encodings, as pypcd4 and PCL write them."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pypcd4 import Encoding, PointCloud

import zvnumba as zn
from tests.support.tables import assert_values, in_order
from zvnumba.errors import InputError

ASCII = (
    "# .PCD v0.7\nVERSION 0.7\nFIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\n"
    "WIDTH 2\nHEIGHT 1\nVIEWPOINT 5 0 0 1 0 0 0\nPOINTS 2\nDATA ascii\n"
    "0.93773 0.33763 0 4.2108e+06\n0.90805 1.2345678 2 2.3418052e-38\n"
)


def written(path, encoding, count=3000):
    rng = np.random.default_rng(0)
    positions = (rng.integers(-4000, 4000, (count, 3)) / 8).astype("f4")
    color = rng.integers(0, 256, (count, 3), np.uint8)
    others = {"ring": np.arange(count, dtype="u2") // 100, "time": np.arange(count) / 4}
    columns = [*positions.T, color.astype("u4") @ np.array([65536, 256, 1], "u4"), *others.values()]
    names, types = ["x", "y", "z", "rgb", *others], [column.dtype for column in columns]
    PointCloud.from_points(columns, names, types).save(path, encoding)
    assert f"DATA {encoding.value}\n".encode() in path.read_bytes()
    return positions, {"color": color, **others}


@pytest.mark.parametrize("encoding", [Encoding.ASCII, Encoding.BINARY, Encoding.BINARY_COMPRESSED])
def test_every_encoding_gives_the_points(tmp_path, load, monkeypatch, encoding):
    monkeypatch.setattr("zvnumba.inputs.text.lines._PIECE_BYTES", 50_000)
    path = tmp_path / "a.pcd"
    positions, attributes = written(path, encoding)
    points = load(path)
    assert (points.positions.dtype, points.notes) == ("f4", "")
    assert [c.dtype for c in points.schema.columns] == [a.dtype for a in attributes.values()]
    assert_array_equal(points.positions, positions)
    assert_values(points.attributes, attributes)
    assert points.source.fingerprint() == load(path).source.fingerprint()

    stored = zn.read_points(zn.build(path, tmp_path / "s", attributes=["color"]).store)
    expected = in_order(positions, {"color": attributes["color"]})
    assert_values(in_order(stored.positions, stored.attributes)[1], expected[1])

    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"a\.pcd is truncated"):
        load(path)


@pytest.mark.parametrize(
    "content",
    [ASCII, ASCII.replace("\n", "\r\n").encode("utf-16"), ASCII.replace(".", ",")],
    ids=["plain", "utf-16", "decimal commas"],
)
def test_colour_packed_into_a_float(text, content):
    points = text(content, "a.pcd")
    assert_array_equal(
        points.positions, np.float32([[0.93773, 0.33763, 0], [0.90805, 1.2345678, 2]])
    )
    packed = [struct.pack("<f", value)[2::-1] for value in (4.2108e6, 2.3418052e-38)]
    assert [bytes(color) for color in points.attributes["color"]] == packed
    assert points.schema.provenance["pcd"]["viewpoint"] == [5, 0, 0, 1, 0, 0, 0]


def test_survey_coordinates_declared_as_float32_keep_their_digits(text):
    points = text(ASCII.replace("0.33763", "4320978.61"), "a.pcd")
    assert points.positions[:, 1].tolist() == [4320978.61, 1.2345678]
    assert "read as float64" in points.notes


@pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])
def test_padding_vectors_and_alpha(text, encoding):
    header = (
        "FIELDS X Y _ rgba fpfh\nSIZE 8 8 1 4 2\nTYPE F F U U I\nCOUNT 1 1 3 1 2\nWIDTH 1\n"
        f"HEIGHT 2\nDATA {encoding}\n"
    )
    rows = [(1, 2, 0xFF010203, -5, 6), (3, 4, 0x80040506, 7, 8)]
    by_field = struct.pack("<4d2I4h", 1, 3, 2, 4, 0xFF010203, 0x80040506, -5, 6, 7, 8)
    literals = b"\x1f" + by_field[:32] + b"\x0f" + by_field[32:]
    body = {
        "ascii": "\n".join(",".join(map(str, row)) for row in rows).encode(),
        "binary": b"".join(struct.pack("<2d3xI2h", *row) for row in rows) + bytes(100),
        "binary_compressed": struct.pack("<II", len(literals), len(by_field)) + literals,
    }
    points = text(header.encode() + body[encoding], "a.pcd")
    assert (points.positions.tolist(), points.notes) == ([[1, 2], [3, 4]], "")
    expected = {"color": [[1, 2, 3], [4, 5, 6]], "alpha": [255, 128], "fpfh": [[-5, 6], [7, 8]]}
    assert_values(points.attributes, expected)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("POINTS 2", "POINTS 1", "declares 1 points, but holds 2"),
        ("POINTS 2", "POINTS 0", "declares no points, but holds some"),
        ("POINTS 2", "POINTS -2", "POINTS is '-2'"),
        ("SIZE 4 4 4 4", "SIZE 4 4 4", "not 4 whole numbers"),
        ("SIZE 4", "SIZE 2", "'x' cannot have TYPE F, SIZE 2"),
        ("DATA ascii", "", "no DATA line"),
        ("ascii", "zstd", "DATA is 'zstd'"),
        ("ascii\n", "binary_compressed\n\2\0\0\0\x20\0\0\0", "cannot be expanded"),
        ("ascii\n", "binary_compressed\n\2\0\0\0\x21\0\0\0", "need 32 bytes, but it holds 33"),
        (" 2 2.3", " 2.3", "line 13: the point has 3 values"),
        ("0.90805", "nan", "line 13: 'nan' is not finite.*skip.invalid"),
    ],
    ids=range(11),
)
def test_bad_pcd(text, old, new, cause):
    with pytest.raises(InputError, match=rf"a\.pcd.*{cause}"):
        text(ASCII.replace(old, new), "a.pcd")


def test_empty_cells_are_skipped_on_request(text):
    points = text(ASCII.replace("0.93773 0.33763 0", "nan nan nan"), "a.pcd", skip_invalid=True)
    assert points.positions[:, 2].tolist() == [2]
