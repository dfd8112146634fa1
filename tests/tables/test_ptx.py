"""PTX: several scans, their transforms, and empty returns."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zvnumba as zn
from zvnumba.errors import InputError

QUARTER_TURN = "10 20 30\n0 1 0\n-1 0 0\n0 0 1\n0 1 0 0\n-1 0 0 0\n0 0 1 0\n10 20 30 1\n"
AS_IS = "0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n"
TWO_SCANS = (
    f"2\n2\n{QUARTER_TURN}0 0 0 0.5\n1 2 3 0.25 1 2 3\n0 0 0 0.5 0 0 0\n0 0 1.5 0.75 255 0 9\n"
    f"1\n2\n{AS_IS}4 5 6 0.1\n0.000 -0.000 0 0.5\n"
)


@pytest.fixture(params=[1 << 22, 23], autouse=True)
def pieces(request, monkeypatch):
    monkeypatch.setattr("zvnumba.inputs.text.lines._PIECE_BYTES", request.param)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.ptx", TWO_SCANS),
        ("a.PTX", "\ufeff" + TWO_SCANS.replace("\n", " \r\n\r\n").replace(".", ",")),
        ("a.ptx", TWO_SCANS.replace(" ", "\t").strip().encode("utf-16")),
        ("a.ptx.gz", gzip.compress(TWO_SCANS.encode(), mtime=0)),
    ],
    ids=["plain", "windows", "utf-16", "gzip"],
)
def test_transforms_are_applied_and_empty_returns_counted(text, name, content):
    points = text(content, name)
    assert points.positions.tolist() == [[8, 21, 33], [10, 20, 31.5], [4, 5, 6]]
    assert {name: values.tolist() for name, values in points.attributes.items()} == {
        "intensity": [0.25, 0.75, 0.1],
        "color": [[1, 2, 3], [255, 0, 9], [0, 0, 0]],
        "scan_index": [0, 0, 1],
    }
    assert "3 of 6 points are empty returns" in points.notes


def test_normals_turn_with_their_scan(text):
    points = text(f"1\n1\n{QUARTER_TURN}1 2 3 0.5 1 2 3 1 0 0\n", "a.ptx", attributes=["ny"])
    assert {name: values.tolist() for name, values in points.attributes.items()} == {"ny": [1]}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.000 -0.000 0 0.5\n", "", "truncated: scan 1 declares 2 points, but only 1"),
        ("2\n2\n", "2\n1\n", "line 13: expected the number of columns of scan 1"),
        ("2\n2\n", "5\n1\n", "(fewer points than it declares|scan 0 miscounts)"),
        ("2\n2\n", "-2\n2\n", "line 1: '-2' does not fit"),
        ("255 0 9", "256 0 9", "line 14: '256' does not fit in uint8"),
        ("255 0 9", "255 0", "line 14: expected a point of 7 values, but found 6"),
        ("4 5 6", "4 five 6", "line 25: 'five' is not a number"),
        ("4 5 6", "4 nan 6", "line 25: .*not finite.*skip.invalid"),
        ("0 1 0 0\n-1", "0 1 0 10\n-1", "line 7: the transform must"),
        (TWO_SCANS, "x y z\n1 2 3\n", "line 1: .*not PTX"),
        (TWO_SCANS, "2\n2\n", "ends inside the header"),
        (TWO_SCANS, f"1\n1\n{AS_IS}0 0 0 0.5\n", "holds no points"),
    ],
    ids=range(12),
)
def test_bad_ptx(text, old, new, cause):
    with pytest.raises(InputError, match=rf"a\.ptx.*{cause}"):
        text(TWO_SCANS.replace(old, new), "a.ptx")


def test_invalid_positions_are_skipped_on_request(text):
    points = text(TWO_SCANS.replace("1 2 3 0.25", "1 nan 3 0.25"), "a.ptx", skip_invalid=True)
    assert_array_equal(points.attributes["intensity"], [0.75, 0.1])


def test_the_sample_gives_pdals_bounds(data, tmp_path):
    store = zn.build(data / "ptx/multiple-and-transform.ptx", tmp_path / "s").store
    positions = zn.read_points(store).positions
    assert len(positions) == 8
    ends = [(636699.38, 848991.01, 425.39), (637012.24, 849106.66, 446.39)]
    assert_allclose([positions.min(0), positions.max(0)], np.array(ends), rtol=1e-12)
