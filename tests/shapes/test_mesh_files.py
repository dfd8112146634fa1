"""OBJ, STL and PLY meshes against trimesh, plyfile and small files written out here."""

import gzip
import struct

import numpy as np
import plyfile
import pytest
import trimesh
from numpy.testing import assert_array_equal

from tests.support.shapes import Loaded
from zvnumba.errors import InputError, ResourceError
from zvnumba.inputs.ply import lists as ply_lists
from zvnumba.inputs.text import words

SQUARE = "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\n"
FACET = (
    "facet normal 0 0 1\nouter loop\nvertex 0 0 0\nvertex 1 0 0\nvertex 0 1 0\nendloop\nendfacet\n"
)
PLY = (
    "ply\nformat ascii 1.0\nelement vertex 3\nproperty float x\nproperty float y\n"
    "property float z\nelement face 2\nproperty list uchar int vertex_indices\nend_header\n"
    "0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n"
)

ORDERS = {"<": "binary_little_endian", ">": "binary_big_endian"}


@pytest.fixture
def load(tmp_path):
    def written(name, content, **settings):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Loaded(tmp_path / name, tmp_path, **settings)

    return written


@pytest.fixture(params=["whole", "in blocks"])
def blocks(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(words, "_BLOCK_BYTES", 7)
        monkeypatch.setattr(ply_lists, "_WINDOW_BYTES", 7)


@pytest.mark.parametrize(
    "name",
    [
        "obj/simplify_brain.obj",
        "obj/fuze.obj",
        "stl/featuretype.STL",
        "stl/Spider_ascii.stl",
        "ply/bunny_ascii.ply",
    ],
)
def test_samples_have_trimeshs_triangles_in_its_order(data, tmp_path, name):
    loaded, mesh = Loaded(data / name, tmp_path), trimesh.load_mesh(data / name, process=False)
    assert_array_equal(loaded.positions[loaded.links.rows], mesh.triangles)
    if name == "obj/fuze.obj":
        corner_uv = loaded.links.attributes["corner_uv"]
        assert_array_equal(corner_uv.reshape(-1, 3, 2), mesh.visual.uv[mesh.faces])
        assert loaded.links.attributes["corner_normal"].shape == (1000, 9)
        assert set(loaded.link_text("material")) == {"a-super-duper-material"}


@pytest.mark.usefixtures("blocks")
def test_obj_polygons_negative_indices_and_corner_data(load):
    loaded = load(
        "a.obj",
        SQUARE + "vt 0.5 0.25\nvt 1 1\nvn 0 0 1\r\nf 1 2 3 \\\r\n 4 # a quad\n"
        "g left arm\nusemtl skin\nf -1/1/1 -2/-1/1 -3/2/-1\rv 9 9 9e0\ng\nf -1//1 1//1 2//1",
    )
    assert len(loaded.positions) == 5
    assert loaded.links.rows.tolist() == [[0, 1, 2], [0, 2, 3], [3, 2, 1], [4, 0, 1]]
    absent = [np.nan] * 6
    uv = [absent, absent, [0.5, 0.25, 1, 1, 1, 1], absent]
    assert_array_equal(loaded.links.attributes["corner_uv"], uv)
    assert_array_equal(loaded.links.attributes["corner_normal"][:, 2], [np.nan, np.nan, 1, 1])
    assert loaded.link_text("group") == ["", "", "left arm", ""]
    assert loaded.link_text("material") == ["", "", "skin", "skin"]


@pytest.mark.usefixtures("blocks")
def test_obj_colours_weights_and_what_is_left_out(load):
    text = "v 0 0 0 0.1 0.2 0.3\nv 1 0 0 2\nv 0 1 0\nf 1 2 3\nl 1 2\nvp 1\nvp 2\nvt 0 0\n"
    loaded = load("a.obj", text + "vn 0 0 1\n" * 3)
    assert_array_equal(loaded.attributes["color"], [[0.1, 0.2, 0.3], *[[np.nan] * 3] * 2])
    assert_array_equal(loaded.attributes["weight"], [np.nan, 2, np.nan])
    assert loaded.attributes["normal"].tolist() == [[0, 0, 1]] * 3
    assert "left out: 2 'vp', 1 'vt', 1 'l'" in loaded.notes


def test_obj_objects_are_objects_unless_they_share_vertices(load):
    apart = load("a.obj", f"o zebra\n{SQUARE}f 1 2 3\no äpe\n{SQUARE}f 5 6 7\n")
    assert apart.ids.tolist() == [0] * 4 + [1] * 4
    assert apart.objects.attributes["name"].tolist() == ["zebra", "äpe"]
    joined = load("a.obj", f"{SQUARE}o a\nf 1 2 3\no b\nf 1 3 4\n")
    assert (joined.objects.ids.tolist(), joined.link_text("object")) == ([0], ["a", "b"])


def test_obj_without_faces(load):
    assert load("a.obj", SQUARE).schema.geometry == "point_cloud"
    wires = load("a.obj", SQUARE + "l 1 2 3\nl 4 1\n")
    assert (wires.schema.geometry, wires.links.rows.tolist()) == ("graph", [[0, 1], [1, 2], [3, 0]])


@pytest.mark.usefixtures("blocks")
def test_stl_solids_are_objects_and_the_sign_of_zero_does_not_split(load):
    twice = FACET + FACET.replace("vertex 0 0 0", "VERTEX -0 0.0 0e0")
    loaded = load("a.stl", f"solid one\n{twice}endsolid one\nsolid no 2\n{FACET}endsolid\n")
    assert loaded.links.rows.tolist() == [[0, 1, 2], [0, 1, 2], [3, 4, 5]]
    assert loaded.ids.tolist() == [0, 0, 0, 1, 1, 1]
    assert loaded.objects.attributes["name"].tolist() == ["one", "no 2"]


def test_binary_stl_that_starts_like_text(load):
    box = trimesh.creation.box()
    raw = b"solid box".ljust(80) + box.export(file_type="stl")[80:-2] + b"\x07\x80"
    loaded = load("a.stl", raw)
    assert (loaded.positions.shape, loaded.positions.dtype) == ((8, 3), np.float32)
    assert_array_equal(loaded.positions[loaded.links.rows], box.triangles)
    assert_array_equal(loaded.links.attributes["normal"], box.face_normals)
    assert loaded.links.attributes["flags"].tolist() == [0] * 11 + [0x8007]
    with pytest.raises(InputError, match=r"a\.stl is truncated.* 11 whole facets.* promises 12"):
        load("a.stl", raw[:-1])


def test_ply_polygons_are_fanned(data, tmp_path):
    path = data / "ply/platonic_shelf_be.ply"
    polygons = plyfile.PlyData.read(path)["face"]["vertex_indices"]
    fans = [[p[0], p[i], p[i + 1]] for p in polygons for i in range(1, len(p) - 1)]
    assert Loaded(path, tmp_path).links.rows.tolist() == fans


@pytest.mark.usefixtures("blocks")
@pytest.mark.filterwarnings("ignore:loadtxt")
@pytest.mark.parametrize("form", [{"text": True}, {"byte_order": "<"}, {"byte_order": ">"}])
def test_ply_face_properties_follow_their_triangles(tmp_path, form):
    vertices = np.array([(i, i * i, 0, 9 - i) for i in range(5)], "f4,f4,f4,u1")
    vertices.dtype.names = "x", "y", "z", "quality"
    layout = [("label", "i2"), ("vertex_index", "O"), ("texcoord", "O"), ("pair", "O")]
    faces = np.zeros(2, layout + [(name, "u1") for name in ("red", "green", "blue")])
    faces[0] = -300, np.arange(4), np.arange(8) / 8, np.array([1, 2]), 1, 2, 3
    faces[1] = 7, np.array([4, 3, 2]), np.array([]), np.array([3, 4]), 4, 5, 6
    strips = np.array([(np.arange(3),)], [("indices", "O")])
    describe = plyfile.PlyElement.describe
    elements = [
        describe(vertices, "vertex"),
        describe(strips, "strip"),
        describe(faces, "face", {"texcoord": "u2"}, {"texcoord": "f4"}),
    ]
    plyfile.PlyData(elements, **form).write(tmp_path / "a.ply")
    expected = plyfile.PlyData.read(tmp_path / "a.ply")["face"]
    loaded = Loaded(tmp_path / "a.ply", tmp_path)
    per_face = loaded.links.attributes
    assert loaded.links.rows.tolist() == [[0, 1, 2], [0, 2, 3], [4, 3, 2]]
    assert loaded.attributes["quality"].tolist() == [9, 8, 7, 6, 5]
    assert_array_equal(per_face["label"], expected["label"][[0, 0, 1]].astype("i2"), strict=True)
    assert per_face["color"].tolist() == [[1, 2, 3], [1, 2, 3], [4, 5, 6]]
    assert per_face["pair"].tolist() == [[1, 2], [1, 2], [3, 4]]
    uv = [[0, 1, 2, 3, 4, 5], [0, 1, 4, 5, 6, 7], [np.nan] * 6]
    assert_array_equal(per_face["corner_uv"] * 8, uv)
    assert "strip" in loaded.notes


@pytest.mark.parametrize(
    ("end", "encoding"), [("\r\n", "utf-16"), ("\r", "ascii"), ("\r\n", "utf-8-sig")]
)
def test_ascii_ply_as_editors_save_it(load, end, encoding):
    text = PLY + "3 2 1 0\n"
    clean, saved = load("a.ply", text), load("b.ply", text.replace("\n", end).encode(encoding))
    assert_array_equal(saved.positions, clean.positions)
    assert saved.links.rows.tolist() == [[0, 1, 2], [2, 1, 0]]


def test_binary_ply_cut_inside_its_faces(load):
    raw = trimesh.creation.box().export(file_type="ply")
    with pytest.raises(InputError, match=r"a\.ply is truncated.* 11 of the 12"):
        load("a.ply", raw[:-1])
    with pytest.raises(InputError, match=r"a\.ply, face 11: vertex index 8 is out of range"):
        load("a.ply", raw[:-4] + bytes([8, 0, 0, 0]))


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "a.obj",
            SQUARE + "f 1 2 3\n\nf 1 2 5",
            "line 7: vertex index 5 is out of range; .* 1 to 4",
        ),
        ("a.obj", SQUARE + "f 0 1 2", "line 5: '0' is not v, v/vt"),
        ("a.obj", SQUARE + "f 1 2 -5\nv 1 1 1", "line 5: '-5' reaches before the first vertex"),
        ("a.obj", SQUARE + "f 1 2", "line 5: a face needs at least 3 vertices, not 2"),
        ("a.obj", SQUARE + "v 1 2", "line 5: a vertex has .* numbers, not 2"),
        ("a.obj", SQUARE + "v 1 2,5 3", "line 5: '2,5' is not a number; decimals need a point"),
        ("a.obj", SQUARE + "v 1 1_0 3", "line 5: '1_0' is not a number"),
        ("a.obj", SQUARE + "v 1 nan 3", "line 5: the position .* is not finite"),
        ("a.obj", "Dear reader,\n", "is not an OBJ file"),
        ("a.stl", "solid\n" + FACET, "is truncated: it stops after 1 facets"),
        ("a.stl", "solid\n" + FACET.replace("endloop", "vertex 1 1 1"), "line 7: 'vertex' should"),
        ("a.stl", "solid\n" + FACET.replace("1 0 0", "1 0"), "line 5: expected 3 numbers"),
        ("a.stl", "solid\n" + FACET.replace("1 0 0", "1 inf 0"), "line 5: the position"),
        ("a.stl", "Dear reader,\n" * 20, "is not an STL file"),
        ("a.ply", PLY, "is truncated.* 1 of the 2"),
        ("a.ply", PLY + "3 0 1 3\n", "line 14: vertex index 3 is out of range"),
        ("a.ply", PLY + "3 0 1\n", "line 14: .*values"),
        ("a.ply", PLY + "3 0 1 2 2\n", "line 14: .*values"),
        ("a.ply", PLY + "3 0 1 1.5\n", "line 14: '1.5' is not an integer"),
        ("a.ply", PLY + "3 0 1 2\n" * 2, "line 15: .*more"),
    ],
)
def test_bad_text_is_refused_by_file_line_and_cause(load, name, text, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load(name, text)


def test_a_line_without_end_is_refused(load, monkeypatch):
    monkeypatch.setattr(words, "_BLOCK_BYTES", 64)
    monkeypatch.setattr(words, "MAX_LINE_BYTES", 100)
    with pytest.raises(InputError, match=r"a\.obj, line 5: longer than the limit"):
        load("a.obj", SQUARE + "f" + " 1" * 500)


def test_gzipped_text_is_sized_by_its_content(load):
    content = gzip.compress((SQUARE + "f 1 2 3\n" * 5000).encode())
    assert len(load("a.obj.gz", content).links.rows) == 5000
    with pytest.raises(ResourceError, match=r"a\.obj\.gz needs about"):
        load("a.obj.gz", content, memory=100_000)


@pytest.mark.parametrize(
    "name", ["obj/fuze.obj", "stl/featuretype.STL", "ply/bunny_ascii.ply", "swc/Neuron.swc"]
)
def test_what_will_not_fit_is_refused_before_it_is_read(data, tmp_path, name):
    with pytest.raises(ResourceError, match=rf"{name} needs about .* Raise --memory"):
        Loaded(data / name, tmp_path, memory=100_000)


@pytest.mark.parametrize("face", ["1/1 2/2 3/3", "1/-1 2/-1 3/-1", "1/7/7 2/7/7 3/7/7"])
def test_obj_that_names_texture_coordinates_it_lacks(load, face):
    loaded = load("a.obj", f"{SQUARE}f {face}\n")
    assert (loaded.links.rows.tolist(), loaded.links.attributes) == ([[0, 1, 2]], {})
    assert "line 5: a corner names a texture coordinate that the file lacks" in loaded.notes


def test_obj_keeps_the_texture_coordinates_and_normals_it_has(load):
    loaded = load("a.obj", SQUARE + "vt 0.5 0.25\nvn 0 0 1\nf 1/1/1 2/2/1 3/0/1\n")
    assert_array_equal(loaded.links.attributes["corner_uv"], [[0.5, 0.25, *[np.nan] * 4]])
    assert loaded.links.attributes["corner_normal"].tolist() == [[0, 0, 1] * 3]


@pytest.mark.usefixtures("blocks")
@pytest.mark.parametrize("with_faces", [False, True])
@pytest.mark.parametrize(("text", "order"), [(True, "="), (False, "<"), (False, ">")])
def test_ply_vertices_with_lists(tmp_path, text, order, with_faces):
    fields = [("x", "f4"), ("views", "O"), ("y", "f4"), ("z", "f4"), ("pair", "O"), ("q", "u2")]
    rows = [(at, [7] * (at % 4), at / 2, -at, [at, 300], 9 * at) for at in range(30)]
    lines = ["ply", f"format {'ascii' if text else ORDERS[order]} 1.0", "element vertex 30"]
    kinds = {"f4": "float", "O": "list uchar ushort", "u2": "ushort"}
    lines += [f"property {kinds[code]} {name}" for name, code in fields]
    records = [
        (f"fB{len(views)}HffB2HH", [x, len(views), *views, y, z, 2, *pair, q])
        for x, views, y, z, pair, q in rows
    ]
    if with_faces:
        lines += ["element face 1", "property list uchar int vertex_indices"]
        records.append(("B3i", [3, 0, 1, 29]))
    body = [
        " ".join(map(str, values)).encode() + b"\n" if text else struct.pack(order + form, *values)
        for form, values in records
    ]
    (tmp_path / "a.ply").write_bytes("\n".join([*lines, "end_header\n"]).encode() + b"".join(body))
    loaded = Loaded(tmp_path / "a.ply", tmp_path)
    assert loaded.positions.tolist() == [[at, at / 2, -at] for at in range(30)]
    assert {name: values.tolist() for name, values in loaded.attributes.items()} == {
        "pair": [row[4] for row in rows],
        "q": [row[5] for row in rows],
    }
    assert "'views' is a list that is empty or varies in length" in loaded.notes
    assert loaded.links.rows.tolist() == [[0, 1, 29]] if with_faces else loaded.links is None
