"""Positions that are empty, NaN or infinite stop a build, unless it is asked to skip them."""

import struct

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import zvnumba as zn

NAN = float("nan")
X = [1, None, 3, None]
PLY = "ply\nformat {} 1.0\nelement vertex 4\nproperty float x\nproperty float y\nend_header\n"
ROWS = np.array([[1, 5], [NAN, 5], [3, 5], [np.inf, 5]], "<f4")


def wkb(path):
    points = [x and struct.pack("<BIdd", 1, 1, x, 5) for x in X]
    geo = {"geo": '{"columns": {"geometry": {}}}'}
    pq.write_table(pa.table({"geometry": points}, metadata=geo), path)


FILES = {
    "empty.csv": lambda path: path.write_text("x,y\n1,5\n,5\n3,5\nNA,5\n"),
    "nan.xyz": lambda path: path.write_text("1 5\nnan nan\n3 5\n-inf 5\n"),
    "integers.parquet": lambda path: pq.write_table(pa.table({"x": X, "y": [5] * 4}), path),
    "lists.parquet": lambda path: pq.write_table(pa.table({"xy": [x and [x, 5] for x in X]}), path),
    "wkb.parquet": wkb,
    "a.npy": lambda path: np.save(path, ROWS),
    "ascii.ply": lambda path: path.write_text(PLY.format("ascii") + "1 5\nnan 5\n3 5\ninf 5\n"),
    "binary.ply": lambda path: path.write_bytes(
        PLY.format("binary_little_endian").encode() + ROWS.tobytes()
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_refused_or_its_points_are_counted(cli, tmp_path, name):
    path, store = tmp_path / name, tmp_path / "store"
    FILES[name](path)
    refused = cli("build", path, "-o", store)
    assert refused.code == 1 and name in refused.err and "--skip-invalid" in refused.err
    done = cli("build", path, "-o", store, "--skip-invalid")
    assert done.code == 0 and "left out 2 of 4 points" in done.err
    assert sorted(zn.read_points(store).positions.tolist()) == [[1, 5], [3, 5]]


CORNERS = "vertex {} 0 0\nvertex 1 0 0\nvertex 0 1 0\n"
FACET = f"facet normal 0 0 1\nouter loop\n{CORNERS}endloop\nendfacet\n"
SHAPES = {
    "a.swc": "1 1 0 0 0 1 -1\n2 1 1 0 0 1 1\n3 1 nan 0 0 1 2\n4 1 0 1 0 1 3\n",
    "a.obj": "v 0 0 0\nv nan 0 0\nv 1 0 0\nv 0 1 0\nf 1 3 4\nf 2 3 4\n",
    "a.stl": f"solid a\n{FACET.format(0)}{FACET.format('nan')}endsolid a\n",
}


@pytest.mark.parametrize("name", SHAPES)
def test_files_with_links(cli, tmp_path, name):
    path, store = tmp_path / name, tmp_path / "store"
    path.write_text(SHAPES[name])
    assert "--skip-invalid" in cli("build", path, "-o", store).err
    assert "left out 1 of 4 vertices" in cli("build", path, "-o", store, "--skip-invalid").err
    assert sorted(zn.read_points(store).positions.tolist()) == [[0, 0, 0], [0, 1, 0], [1, 0, 0]]


def test_a_word_is_still_a_fault(text):
    with pytest.raises(zn.InputError, match=r"line 3: .*'north', which is not a finite number\.$"):
        text("x,y\n1,2\nnorth,2\n", skip_invalid=True)


def test_no_valid_point(load):
    with pytest.raises(zn.InputError, match=r"No position in .* is valid"):
        load(np.full((3, 3), NAN), skip_invalid=True)


@given(st.lists(st.booleans(), max_size=60), st.data())
def test_any_range_of_the_valid_rows(load, monkeypatch, flags, data):
    monkeypatch.setattr("zvnumba.inputs.valid._BLOCK_ROWS", 4)
    monkeypatch.setattr("zvnumba.inputs.valid._TASK_BYTES", 300)
    valid = np.array([False, *flags, True, True, False])
    rows = np.arange(len(valid))
    columns = {"x": np.where(valid, rows, NAN), "y": rows, "v": rows}
    source = load(columns, skip_invalid=True).source
    start = data.draw(st.integers(0, valid.sum() - 1))
    stop = data.draw(st.integers(start, valid.sum()))
    assert_array_equal(source.read(start, stop).attributes["v"], rows[valid][start:stop])
    assert source.locate(start).endswith(f"row {rows[valid][start]}")


def test_row_groups_keep_their_breaks(tmp_path, load, monkeypatch):
    monkeypatch.setattr("zvnumba.inputs.tables.parquet._PART_ROWS", 10)
    x = np.where(np.arange(200) % 5, np.arange(200), NAN)
    pq.write_table(pa.table({"x": x, "y": x}), tmp_path / "a.parquet", row_group_size=10)
    points = load(tmp_path / "a.parquet", skip_invalid=True)
    assert_array_equal(points.positions[:, 0], x[~np.isnan(x)])
    assert points.source.breaks().tolist() == list(range(0, 160, 8))


VERTICES = np.array([[0, 0], [NAN, 0], [2, 0], [3, 1], [4, 0], [5, 1]])


def test_a_path_goes_on_and_a_line_is_lost(tmp_path):
    paths = [VERTICES[:3], VERTICES[1:2], VERTICES[3:]]
    zn.write_polylines(tmp_path / "paths", paths, skip_invalid=True)
    found = zn.read_polylines(tmp_path / "paths")
    assert (found.positions[:, 0].tolist(), found.offsets[1]) == ([0, 2, 3, 4, 5], 2)
    zn.write_lines(tmp_path / "lines", VERTICES.reshape(3, 2, 2), skip_invalid=True)
    lines = zn.read_lines(tmp_path / "lines")
    assert (lines.endpoints[..., 0].tolist(), lines.objects.tolist()) == ([[2, 3], [4, 5]], [1, 2])


def test_links_go_with_their_vertex(tmp_path):
    faces, extra = [[0, 1, 2], [2, 3, 4]], {"link_attributes": {"n": [7, 8]}}
    zn.write_mesh(tmp_path / "mesh", VERTICES, faces, skip_invalid=True, **extra)
    mesh = zn.read_mesh(tmp_path / "mesh")
    assert mesh.positions[mesh.faces, 0].tolist() == [[2, 3, 4]]
    assert mesh.link_attributes["n"].tolist() == [8]
    zn.write_skeleton(tmp_path / "tree", VERTICES, [-1, 0, 1, 2, 3, 4], skip_invalid=True)
    tree = zn.read_skeleton(tmp_path / "tree")
    assert sorted(tree.positions[tree.parents < 0, 0]) == [0, 2]
    assert zn.validate(tmp_path / "tree").ok


def test_edges_name_nodes_by_their_row_in_the_file(tmp_path):
    zn.build(VERTICES, tmp_path / "store", edges=np.array([[0, 1], [4, 5]]), skip_invalid=True)
    graph = zn.read_graph(tmp_path / "store")
    assert graph.positions[graph.edges, 0].tolist() == [[4, 5]]
