"""The array writers: what they take comes back, and what is wrong is named."""

import json
import re
from pathlib import Path

import dask.array as da
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.shapes import as_set, by_position

POINTS = np.random.default_rng(0).uniform(-50, 50, (6, 3))
PATHS = [POINTS[:3], POINTS[:0], POINTS[3:5], POINTS[5:]]


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarrvectors"


@pytest.mark.parametrize("form", ["list", "flat", "dask"])
def test_paths_in_any_id_order_keep_their_data(store, form):
    given = {"offsets": [0, 3, 3, 5, 6], "attributes": {"n": np.arange(6)}}
    if form == "list":
        given = {"attributes": {"n": [[0, 1, 2], [], [3, 4], [5]]}}
    zn.write_polylines(
        store,
        {"list": PATHS, "flat": POINTS, "dask": da.from_array(POINTS, chunks=4)}[form],
        object_ids=[9, 4, 2, 2**40],
        object_attributes={"name": ["a", "b", "c", "d"]},
        fragment_attributes={"w": [0.5, 1.5, 2.5, 3.5]},
        groups={"odd": [9], "even": [4, 2]},
        group_attributes={"size": [1, 2]},
        chunk_shape=32,
        **given,
    )
    found, rows = zn.read_polylines(store), [3, 4, 0, 1, 2, 5]
    assert (found.object_ids.tolist(), found.offsets.tolist()) == ([2, 9, 2**40], [0, 2, 5, 6])
    assert_array_equal(found.positions, POINTS[rows], strict=True)
    assert_array_equal(found.attributes["n"], np.array(rows), strict=True)
    assert found.object_attributes["name"].tolist() == ["c", "a", "d"]
    assert found.fragment_attributes["w"].tolist() == [2.5, 2.5, 0.5, 0.5, 0.5, 3.5]
    assert [group.tolist() for group in found.groups] == [[9], [4, 2]]
    assert found.group_attributes["name"].tolist() == ["odd", "even"]
    assert zn.list_resolution_levels(zn.open_store(store)) == [0]


@pytest.mark.parametrize(
    ("writer", "arrays"),
    [("write_polylines", [PATHS]), ("write_mesh", [POINTS, [[0, 1, 2]]])],
)
def test_a_coordinate_system_is_recorded(store, writer, arrays):
    getattr(zn, writer)(store, *arrays, crs="EPSG:2154")
    root = json.loads((store / "zarr.json").read_text())["attributes"]
    assert pyproj.CRS(root["zarr_vectors"]["crs"]).to_epsg() == 2154


def test_lines_take_paired_or_flat_attributes(store):
    ends = POINTS.reshape(3, 2, 3)
    zn.write_lines(store, ends, attributes={"paired": -ends, "flat": -POINTS}, chunk_shape=32)
    found = zn.read_lines(store)
    assert_array_equal(found.endpoints, ends)
    assert_array_equal(found.attributes["paired"], -POINTS)
    assert_array_equal(found.attributes["flat"], -POINTS)


@pytest.mark.parametrize("width", [2, 3, 4, 5])
def test_edges_and_faces_keep_their_order_of_corners(store, width):
    rows = np.array([[5, 0, 3, 1, 2], [1, 2, 4, 0, 5]])[:, :width]
    write, read = (zn.write_graph, zn.read_graph) if width == 2 else (zn.write_mesh, zn.read_mesh)
    write(store, POINTS, rows, link_attributes={"kind": ["y", "x"]}, chunk_shape=32)
    found = read(store)
    links = found.edges if width == 2 else found.faces
    assert_array_equal(as_set(found.positions, links), as_set(POINTS, rows))
    assert_array_equal(
        by_position(found.positions, links, found.link_attributes["kind"]),
        by_position(POINTS, rows, np.array(["y", "x"])),
    )


@pytest.mark.parametrize("length", [[0, 10, 20, 30, 40, 50], [0, 20, 30, 50]])
def test_skeleton_link_attributes_by_node_or_by_link(store, length):
    parents = np.array([1, -1, 1, 4, -1, 3])
    zn.write_skeleton(
        store,
        POINTS,
        parents,
        attributes={"row": np.arange(6)},
        link_attributes={"length": length},
        object_ids=[7, 7, 7, 3, 3, 3],
        object_attributes={"of": [3, 7]},
    )
    found = zn.read_skeleton(store)
    child, parent = found.attributes["row"][found.edges].T
    assert sorted(child) == [0, 2, 3, 5]
    assert_array_equal(parent, parents[child])
    assert_array_equal(found.link_attributes["length"], 10 * child)
    assert_array_equal(found.object_attributes["of"], found.objects)


def test_the_documented_examples_run(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/geometry-files.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert [zn.validate(store, level=5).ok for store in tmp_path.iterdir()] == [True] * 5


EDGE, CHAIN = [[0, 1]], [-1, 0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("kind", "arguments", "options", "message"),
    [
        ("graph", [POINTS, [[0, 1], [2, 6]]], {}, "edges, row 1: vertex index 6 is out of range"),
        ("graph", [POINTS, [[0, -1]]], {}, "edges, row 0: vertex index -1 is out of range"),
        ("graph", [POINTS, [[0, 1.5]]], {}, "edges, row 0: 1.5 is not an integer"),
        ("graph", [POINTS, [[0, 1, 2]]], {}, r"must be \(edges, 2\)"),
        ("graph", [POINTS, EDGE], {"attributes": {"a": [1]}}, "'a' has 1 rows for 6 vertices"),
        ("graph", [POINTS, EDGE], {"link_attributes": {"a": [1, 2]}}, "'a' has 2 rows for 1 edges"),
        ("graph", [POINTS, EDGE], {"object_attributes": {"a": [1, 2]}}, "2 rows for 1 objects"),
        ("graph", [POINTS, EDGE], {"object_ids": [0, 1]}, "object_ids has 2 rows for 6"),
        ("graph", [POINTS, EDGE], {"object_ids": [0, -1] * 3}, "row 1: -1 is negative"),
        ("graph", [POINTS, EDGE], {"groups": [[0], [0, 1]]}, "group 1, row 1: there is no object"),
        ("graph", [POINTS, EDGE], {"groups": {1: [0]}}, "without gaps"),
        ("graph", [POINTS, EDGE], {"group_attributes": {"a": [1]}}, "1 rows for 0 groups"),
        ("graph", [POINTS, EDGE], {"fragment_attributes": {"a": [1, 2]}}, "each of the 1 objects"),
        ("graph", [POINTS, EDGE], {"fragment_attributes": {"a": {(0, 0, 0): [1]}}}, "chunk_shape"),
        ("mesh", [POINTS, [[0, 1, 2], [0, 1, 9]]], {}, "faces, row 1: vertex index 9"),
        ("mesh", [POINTS, [[0, 1, 2], [0, 1, 2, 3]]], {}, "rows are of one length"),
        ("mesh", [POINTS, EDGE], {}, "at least 3 vertices"),
        ("skeleton", [POINTS, [-1, 0, 4, 2, 3, 4]], {}, "row 2: this node is its own ancestor"),
        ("skeleton", [POINTS, [-1, 0, 1, 6, 3, 4]], {}, "row 3: parent index 6 is out of range"),
        ("skeleton", [POINTS, [-1]], {}, "each of the 6 nodes"),
        ("skeleton", [POINTS, CHAIN], {"object_ids": [0] * 5 + [1]}, "row 5: .* in object 0"),
        ("lines", [POINTS], {}, r"must be \(lines, 2, axes\)"),
        ("polylines", [POINTS], {}, "needs offsets="),
        ("polylines", [[]], {}, "holds no vertices"),
        ("polylines", [[POINTS, POINTS[:, :2]]], {}, r"path 1: its rows have shape \(2,\)"),
        ("polylines", [POINTS], {"offsets": [0, 3]}, "end with the number of vertices, 6"),
        ("polylines", [POINTS], {"offsets": [0, 4, 3, 6]}, "offsets, row 2: 3 is less"),
        ("polylines", [PATHS], {"object_ids": [5, 1, 2, 1]}, "row 3: id 1 is repeated.* row 1"),
        ("polylines", [PATHS], {"attributes": {"a": [[1, 2], [3], [4, 5], [6]]}}, "path 0: 2 rows"),
        ("polylines", [PATHS], {"geometry": "mesh"}, "'polyline' or 'streamline'"),
    ],
)
def test_bad_arrays_are_named_and_nothing_is_written(store, kind, arguments, options, message):
    with pytest.raises((zn.InputError, zn.OptionError), match=message):
        getattr(zn, f"write_{kind}")(store, *arguments, **options)
    assert not list(store.parent.iterdir())


def test_an_unsafe_name_of_a_link_attribute_is_replaced(tmp_path):
    result = zn.write_graph(tmp_path / "store", POINTS, EDGE, link_attributes={"../a": [1]})
    assert "link attribute '../a' is stored as 'a': it is unsafe as a path" in "".join(result.notes)
    assert zn.read_graph(result.store).link_attributes["a"].tolist() == [1]
