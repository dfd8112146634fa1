"""E57 files written with libE57Format."""

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pye57 import E57, libe57

from tests.support.tables import assert_values
from zvnumba.errors import InputError

XYZ = np.random.default_rng(0).normal(0, 10, (50, 3))
CARTESIAN = dict(zip(("cartesianX", "cartesianY", "cartesianZ"), XYZ.T, strict=True))


def write(path, *scans, crs=""):
    """Each scan maps fields to arrays, and perhaps "pose" to a quaternion and a translation."""
    file = libe57.ImageFile(str(path), "w")
    file.extensionsAdd("", libe57.E57_V1_0_URI)
    nodes = libe57.VectorNode(file, True)
    file.root().set("data3D", nodes)
    file.root().set("coordinateMetadata", libe57.StringNode(file, crs))
    for scan in scans:
        node, prototype = libe57.StructureNode(file), libe57.StructureNode(file)
        fields = {name: np.asarray(values) for name, values in scan.items() if name != "pose"}
        if "pose" in scan:
            node.set("pose", pose_node(file, *scan["pose"]))
        for name, values in fields.items():
            whole = values.dtype.kind == "i"
            leaf = libe57.IntegerNode(file, 0, 0, 255) if whole else libe57.FloatNode(file, 0.0)
            prototype.set(name, leaf)
        points = libe57.CompressedVectorNode(file, prototype, libe57.VectorNode(file, True))
        node.set("points", points)
        nodes.append(node)
        arrays = [v.astype("q" if v.dtype.kind == "i" else "d") for v in fields.values()]
        buffers = libe57.VectorSourceDestBuffer()
        for name, array in zip(fields, arrays, strict=True):
            buffers.append(libe57.SourceDestBuffer(file, name, array, len(array), True, True, 8))
        writer = points.writer(buffers)
        writer.write(len(arrays[0]))
        writer.close()
    file.close()
    return path


def pose_node(file, rotation, translation):
    pose = libe57.StructureNode(file)
    for title, names, values in (
        ("rotation", "wxyz", rotation),
        ("translation", "xyz", translation),
    ):
        node = libe57.StructureNode(file)
        for name, value in zip(names, values, strict=True):
            node.set(name, libe57.FloatNode(file, float(value)))
        pose.set(title, node)
    return pose


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("zvnumba.inputs.terrestrial.e57._BLOCK_ROWS", 16)


def test_each_scan_is_moved_by_its_pose(tmp_path, load):
    quarter_turn = (0.5**0.5, 0, 0, 0.5**0.5), (5e5, 5e6, 100)
    any_turn = np.array([1, -2, 3, 4]) / 30**0.5, (1, 2, 3)
    scans = [CARTESIAN, CARTESIAN | {"pose": quarter_turn}, CARTESIAN | {"pose": any_turn}]
    points = load(write(tmp_path / "a.e57", *scans))
    x, y, z = XYZ.T
    assert_array_equal(points.positions[:50], XYZ)
    turned = np.column_stack([5e5 - y, 5e6 + x, 100 + z])
    assert_allclose(points.positions[50:100], turned, rtol=0, atol=1e-8)
    assert_allclose(points.positions[100:], E57.to_global(XYZ, *map(np.array, any_turn)))
    assert_values(points.attributes, {"scan_index": np.repeat([0, 1, 2], 50)})


def test_spherical_coordinates_and_invalid_points(tmp_path, load):
    distance, state = np.linalg.norm(XYZ, axis=1), np.arange(50) % 3
    spherical = {
        "sphericalRange": distance,
        "sphericalAzimuth": np.arctan2(XYZ[:, 1], XYZ[:, 0]),
        "sphericalElevation": np.arcsin(XYZ[:, 2] / distance),
        "sphericalInvalidState": state,
        "pose": ((1, 0, 0, 0), (1, 1, 1)),
    }
    scans = spherical, CARTESIAN | {"cartesianInvalidState": (np.arange(50) < 40) * 2}
    points = load(write(tmp_path / "a.e57", *scans))
    assert_allclose(points.positions, np.vstack([XYZ[state == 0] + 1, XYZ[40:]]))
    assert "73 of 100 points are marked invalid" in points.notes


def test_scans_with_different_fields(tmp_path, load):
    numbers = np.arange(50)
    colour = {"colorRed": numbers, "colorGreen": numbers + 1, "colorBlue": numbers + 2}
    scans = CARTESIAN | colour, CARTESIAN | {"intensity": numbers / 7}
    points = load(write(tmp_path / "a.e57", *scans, crs="EPSG:2154"))
    expected = {
        "color": np.vstack([np.column_stack(list(colour.values())), np.zeros((50, 3))]),
        "intensity": [None] * 50 + list(numbers / 7),
        "scan_index": np.repeat([0, 1], 50),
    }
    assert_values(points.attributes, expected)
    assert "intensity is NaN in" in points.notes
    assert pyproj.CRS.from_json_dict(points.schema.crs).to_epsg() == 2154


def test_bad_e57(tmp_path, text):
    whole = write(tmp_path / "a.e57", CARTESIAN).read_bytes()
    invalid = write(tmp_path / "b.e57", CARTESIAN | {"cartesianInvalidState": [2] * 50})
    for content, cause in [
        (whole[:1500], "damaged or truncated"),
        (whole[:300] + b"damage" + whole[306:], "damaged or truncated"),
        (b"LASF" + whole, "not an E57 file"),
        (invalid.read_bytes(), "is empty"),
        (write(tmp_path / "c.e57", {"intensity": [0.5]}).read_bytes(), "no coordinates"),
    ]:
        with pytest.raises(InputError, match=rf"bad\.e57.*{cause}"):
            text(content, "bad.e57")
