"""File, store, file: what nibabel, trimesh and NumPy read from an export is what went in."""

import nibabel as nib
import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose, assert_array_equal

import zvnumba as zn
from tests.support.shapes import Loaded, as_set, by_position, random_tracts, raw_trx, save_trk


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarrvectors"


@pytest.fixture
def export(store, tmp_path):
    def run(suffix, **options):
        path = tmp_path / f"out.{suffix}"
        return path, " ".join(zn.export(store, path, overwrite=True, **options).notes)

    return run


@pytest.mark.parametrize("name", ["trk/complex_big_endian.trk", "oblique"])
def test_trk_comes_back_with_its_header_and_data(data, tmp_path, store, export, name):
    source = data / name if "/" in name else save_trk(tmp_path / "a.trk", random_tracts(300))
    zn.build(source, store, levels=0)
    path, notes = export("trk")
    ours, theirs = nib.streamlines.load(path), nib.streamlines.load(source)
    for field in ("voxel_to_rasmm", "dimensions", "voxel_sizes", "voxel_order", "nb_streamlines"):
        assert_array_equal(ours.header[field], theirs.header[field])
    assert list(map(len, ours.streamlines)) == list(map(len, theirs.streamlines))
    assert_allclose(ours.streamlines.get_data(), theirs.streamlines.get_data(), atol=5e-5, rtol=0)
    for key, values in theirs.tractogram.data_per_point.items():
        assert_array_equal(ours.tractogram.data_per_point[key].get_data(), values.get_data())
    for key, values in theirs.tractogram.data_per_streamline.items():
        assert_array_equal(ours.tractogram.data_per_streamline[key], values)
    assert not notes


def test_tck_comes_back_exactly(data, store, export):
    zn.build(data / "tck/SLF1_R.tck", store, levels=0)
    ours, theirs = (nib.streamlines.load(p) for p in (export("tck")[0], data / "tck/SLF1_R.tck"))
    assert list(map(len, ours.streamlines)) == list(map(len, theirs.streamlines))
    assert_array_equal(ours.streamlines.get_data(), theirs.streamlines.get_data())
    assert (int(ours.header["count"]), ours.header["dimensions"]) == (13, "(157, 189, 136)")


def test_trx_comes_back_member_for_member(data, store, export):
    zn.build(data / "trx/small.trx", store, levels=0)
    (header, ours), (expected, theirs) = raw_trx(export("trx")[0]), raw_trx(data / "trx/small.trx")
    assert (header, set(ours)) == (expected, set(theirs))
    for key, values in theirs.items():
        assert_array_equal(ours[key], values, strict=not key.startswith("groups"))


@pytest.mark.parametrize("choice", [{"level": 1}, {"bbox": ([-30, -40, -20], [25, 30, 40])}])
def test_a_level_or_a_box_of_tracts_in_every_type(data, store, export, choice):
    zn.build(data / "trx/small.trx", store, levels=1)
    choice = choice | {"attributes": ["fa"]}
    expected = zn.read_polylines(store, **choice)
    for suffix, tolerance in (("tck", 0), ("trk", 2e-5)):
        path, notes = export(suffix, **choice)
        tracts = nib.streamlines.load(path).tractogram
        assert_allclose(tracts.streamlines.get_data(), expected.positions, atol=tolerance, rtol=0)
        assert_array_equal(list(map(len, tracts.streamlines)), np.diff(expected.offsets))
        assert "groups" in notes
    assert list(tracts.data_per_point) == ["fa"]
    assert_array_equal(tracts.data_per_streamline["algo"][:, 0], expected.object_attributes["algo"])
    arrays = raw_trx(export("trx", **choice)[0])[1]
    assert_array_equal(arrays["positions"], expected.positions)
    assert_array_equal(arrays["offsets"], expected.offsets)
    assert_array_equal(arrays["dpv/fa"], expected.attributes["fa"])
    members = expected.groups[list(expected.group_attributes["name"]).index("CC")]
    # The sample names five streamlines twice in this group, and so must the export.
    assert (len(members), len(set(members))) == (34, 29)
    rows = [row for member in members for row in np.flatnonzero(expected.objects == member)]
    assert rows and arrays["groups/CC"].tolist() == rows


def test_what_a_tract_file_cannot_hold_is_reported(tmp_path, store, export):
    attributes = {"w" * 21: [1, 2, 3], "tissue": ["wm", "gm", "wm"], "t.0": [0.1, 0.2, 0.3]}
    paths = [[[0.1, -7], [5, 2]], [[3, 3]]]
    zn.write_polylines(store, paths, attributes=attributes, object_attributes={"by": ["b", "a"]})
    path, notes = export("trk")
    expected = [[0.1, -7, 0], [5, 2, 0], [3, 3, 0]]
    assert_allclose(nib.streamlines.load(path).streamlines.get_data(), expected, atol=1e-6)
    for words in ("z is written as 0", "w" * 21, "tissue", "by", "Rounded to float32: t.0"):
        assert words in notes
    again = Loaded(export("trx")[0], tmp_path)
    assert (again.positions.tolist(), again.attributes["t_0"].tolist()) == (
        expected,
        [0.1, 0.2, 0.3],
    )
    assert again.schema.provenance["trx"]["json"]["dpv/tissue.json"] == {"0": "gm", "1": "wm"}
    lines = export("obj")[0].read_text().splitlines()
    assert lines == ["v 0.1 -7.0 0.0", "v 5.0 2.0 0.0", "v 3.0 3.0 0.0", "l 1 2", "l 3 3"]
    with pytest.raises(zn.ZVError, match="polyline"):
        export("swc")


def test_an_empty_box_gives_a_valid_empty_file(data, store, export):
    nowhere = {"bbox": ([900] * 3, [901] * 3)}
    zn.build(data / "trk/complex_big_endian.trk", store)
    for suffix in ("trk", "tck"):
        assert len(nib.streamlines.load(export(suffix, **nowhere)[0]).streamlines) == 0
    assert raw_trx(export("trx", **nowhere)[0])[0]["NB_VERTICES"] == 0
    zn.build(data / "swc/Neuron.swc", store, overwrite=True)
    assert export("swc", **nowhere)[0].read_text().count("\n") == 1
    assert export("obj", **nowhere)[0].read_text() == ""


@pytest.mark.parametrize("name", ["Neuron", "hemibrain_1734350788"])
def test_swc_comes_back_row_for_row(data, store, export, name):
    zn.build(data / f"swc/{name}.swc", store, levels=0)
    assert_array_equal(np.loadtxt(export("swc")[0]), np.loadtxt(data / f"swc/{name}.swc"))


@pytest.mark.parametrize("choice", [{}, {"level": 1}, {"bbox": ([-20] * 3, [16e3, 4e4, 4e4])}])
def test_several_neurons_make_one_forest_with_parents_first(data, store, export, choice):
    zn.build(data / "swc", store, levels=1)
    path, notes = export("swc", **choice)
    table, expected = np.loadtxt(path), zn.read_skeleton(store, **choice)
    order = np.argsort(table[:, 0])
    children = np.flatnonzero(table[:, 6] >= 0)
    parents = order[np.searchsorted(table[order, 0], table[children, 6])]
    assert (parents < children).all()
    assert_array_equal(
        as_set(table[:, 2:5], np.column_stack([children, parents])),
        as_set(expected.positions, expected.edges),
    )
    assert "2 objects" in notes


@pytest.mark.parametrize("name", ["obj/fuze.obj", "stl/featuretype.STL"])
def test_trimesh_reads_the_same_triangles_and_texture(data, store, export, name):
    zn.build(data / name, store, levels=1)
    ours, theirs = (trimesh.load_mesh(p, process=False) for p in (export("obj")[0], data / name))
    if name.startswith("obj"):
        corners = [np.column_stack([m.vertices, m.visual.uv]) for m in (ours, theirs)]
    else:
        corners = [mesh.vertices.astype("f4") for mesh in (ours, theirs)]
    assert_array_equal(as_set(corners[0], ours.faces), as_set(corners[1], theirs.faces))
    coarse = trimesh.load_mesh(export("obj", level=1)[0], process=False)
    assert len(coarse.faces) == len(zn.read_mesh(store, level=1).faces)


def test_obj_objects_materials_and_partial_corner_data_come_back(tmp_path, store, export):
    square = "v 0 0 {0} 1 0 0\nv 1 0 {0} 0 1 0\nv 1 1 {0} 0 0 1\nv 0 1 {0} 0.5 0.5 0.5\n"
    source = tmp_path / "a.obj"
    source.write_text(
        f"mtllib a.mtl\nvt 0 0.5\nvn 0 0 1\no lid\n{square.format(9)}f 1 2 3\nusemtl tin\n"
        f"f 1//1 3//1 4//1\no bäse\n{square.format(0)}g a b\nf 5/1 6/1 7/1\nusemtl oak\n"
        "f 5/1/1 7/1/1 8/1/1\n",
        encoding="utf-8",
    )
    zn.build(source, store, chunk_shape=1, levels=0)

    def described(path):
        mesh = Loaded(path, tmp_path)
        vertices, rows = (
            np.column_stack([mesh.positions, mesh.attributes["color"]]),
            mesh.links.rows,
        )
        per_face = [mesh.links.attributes[key] for key in ("corner_uv", "corner_normal")]
        per_face += [np.array(mesh.link_text(key)) for key in ("material", "group")]
        per_face.append(mesh.objects.attributes["name"][mesh.ids[rows[:, 0]]])
        ordered = [by_position(vertices, rows, values) for values in per_face]
        return as_set(vertices, rows), ordered, mesh.schema.provenance

    np.testing.assert_equal(described(export("obj")[0]), described(source))


def test_points_with_colour_as_obj(store, export):
    color = np.uint8([[255, 0, 51]])
    zn.write_points(store, np.float32([[0.1, 2, 3]]), attributes={"color": color, "n": [1]})
    path, notes = export("obj")
    assert (path.read_text(), notes[-4:]) == ("v 0.1 2.0 3.0 1.0 0.0 0.2\n", ": n.")
