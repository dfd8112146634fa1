"""What level 0 holds beside vertices: fragments, links, their attributes, and Draco."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zvnumba as zn
from tests.support.geometry_model import assert_same, random_shape, read
from zvnumba.store.backends.locate import open_backend
from zvnumba.store.read.reader import StoreReader

THERE_AND_BACK = np.array([[1, 1], [2, 1], [11, 1], [3, 1], [4, 1]], "f4")


def level_of(store, index=0):
    return StoreReader(open_backend(store)).level(index)


def links_of(level):
    found = [level.links(chunk) for chunk in level.chunks]
    ends = [np.dstack([links.chunks[links.slots][:, :, 0], links.rows]) for links in found]
    return sorted(np.concatenate(ends).tolist())


def test_a_path_has_a_fragment_for_each_run_and_a_link_for_each_crossing(tmp_path):
    cells = {(0, 0): np.array([5, 6, 7]), (1, 0): np.array([8])}
    result = zn.write_polylines(
        tmp_path / "s",
        [THERE_AND_BACK[::-1][:2], THERE_AND_BACK],
        fragment_attributes={"f": cells, "g": [[1, 2], [3, 4]]},
        chunk_shape=10,
        bin_shape=5,
        ratios=[1],
    )
    level = level_of(tmp_path / "s")
    assert level.fragments((0, 0)).counts.tolist() == [2, 2, 2]
    assert links_of(level) == [[[0, 3], [1, 0]], [[1, 0], [0, 4]]]
    found = zn.read_polylines(tmp_path / "s")
    assert found.fragment_attributes["f"].tolist() == [5, 5, 6, 6, 8, 7, 7]
    coarse = level_of(tmp_path / "s", 1)
    assert coarse.positions((0, 0)).tolist() == [[np.float32(17 / 6), 1]]
    assert coarse.fragments((0, 0)).gather()[1].tolist() == [0, 0, 0]
    assert links_of(coarse) == [[[0, 0], [1, 0]], [[1, 0], [0, 0]]]
    kept = zn.read_polylines(tmp_path / "s", level=1).fragment_attributes
    assert {name: rows.tolist() for name, rows in kept.items()} == {"g": [[1, 2]] + [[3, 4]] * 3}
    assert any("attribute f varies within objects" in note for note in result.notes)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({(0, 0): [1], (1, 0): [1]}, "1 rows for the 2 fragments of chunk 0.0"),
        ({(0, 0): [1, 2]}, "0 rows for the 1 fragments of chunk 1.0"),
        ({(0, 0): [1, 2], (1, 0): [1], (5, 5): [1]}, "chunk 5.5, which holds no vertices"),
    ],
)
def test_fragment_attributes_must_fit_the_chunks(tmp_path, cells, message):
    with pytest.raises(zn.InputError, match=message):
        zn.write_polylines(
            tmp_path / "s", [THERE_AND_BACK], fragment_attributes={"f": cells}, chunk_shape=10
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "convention", "stored"),
    [
        ({}, "implicit_sequential_with_branches", 1),
        ({"link_attributes": {"w": np.arange(6)}}, "explicit", 4),
        ({"format_version": "0.7"}, "explicit", 4),
    ],
)
def test_a_skeleton_stores_only_its_branches_where_it_can(tmp_path, options, convention, stored):
    parents = [-1, 0, 1, 1, -1, 4]
    zn.write_skeleton(tmp_path / "s", np.eye(6, 3), parents, chunk_shape=2, bin_shape=2, **options)
    level = level_of(tmp_path / "s")
    assert level.root.links_convention == convention
    assert sum(len(cell.rows) for cell in level.link_cells((0, 0, 0))) == stored
    assert zn.read_skeleton(tmp_path / "s").parents.tolist() == parents


@pytest.mark.parametrize(("count", "dtype"), [(256, "u1"), (257, "u2"), (65537, "u4")])
def test_links_take_the_narrowest_type(tmp_path, count, dtype):
    edges = [[0, count - 1]]
    zn.write_graph(tmp_path / "s", np.zeros((count, 2)), edges, chunk_shape=1, bin_shape=1)
    assert level_of(tmp_path / "s").link_family().dtype == dtype
    assert zn.read_graph(tmp_path / "s").edges.tolist() == edges


@pytest.mark.parametrize("kind", ["graph", "skeleton", "mesh"])
def test_geometry_without_links(tmp_path, kind):
    shape = random_shape(kind, 0, ndim=2, weights=True)
    shape.links, shape.link_attributes = shape.links[:0], {"weight": np.empty(0)}
    shape.write(tmp_path / "s", chunk_shape=16, ratios=[2])
    assert_same(read(tmp_path / "s", kind), shape)
    assert read(tmp_path / "s", kind, 1).links.shape == shape.links.shape
    assert zn.validate(tmp_path / "s", level=5).ok


def test_link_attributes_aggregate_as_asked(tmp_path):
    zn.write_graph(
        tmp_path / "s",
        [[0.5, 0], [1.5, 0], [4.5, 0], [5.5, 0]],
        [[2, 0], [1, 3], [0, 1], [1, 2]],
        link_attributes={"flow": [1, 2, 50, 4], "road": ["b", "a", "b", "a"]},
        chunk_shape=4,
        bin_shape=1,
        ratios=[1, 2],
        agg={"flow": "sum"},
    )
    found = zn.read_graph(tmp_path / "s", level=2)
    assert found.positions[found.edges].tolist() == [[[5, 0], [1, 0]]]
    assert {k: a.tolist() for k, a in found.link_attributes.items()} == {"flow": [7], "road": ["a"]}
    with pytest.raises(zn.OptionError, match=r"unknown attribute 'x'\. The attributes are: flow"):
        zn.build_pyramid(tmp_path / "s", ratios=[1], agg={"x": "sum"})


@pytest.mark.parametrize("version", ["0.7", "0.9"])
def test_many_objects_span_several_blocks_of_the_index(tmp_path, monkeypatch, version):
    monkeypatch.setattr("zvnumba.engine.objects.index._TASK_REFERENCES", 20_000)
    rng = np.random.default_rng(0)
    ids, ends = np.sort(rng.choice(90_000, 40_000, False)), rng.integers(0, 32, (40_000, 2, 2))
    options = {"chunk_shape": 16, "bin_shape": 1, "ratios": [1], "format_version": version}
    zn.write_lines(tmp_path / "lines", ends.astype("f4"), object_ids=ids, **options)
    owners = rng.permutation(ids)
    zn.write_points(tmp_path / "points", ends[:, 0].astype("f4"), object_ids=owners, **options)
    for level in (0, 1):
        found = zn.read_lines(tmp_path / "lines", level=level)
        assert_array_equal(found.object_ids, ids)
        assert_array_equal(found.endpoints, ends)
        found = zn.read_points(tmp_path / "points", level=level)
        assert_array_equal(found.positions[found.object_ids.argsort()], ends[owners.argsort(), 0])


@pytest.mark.parametrize("version", ["0.7", "0.9"])
def test_draco_keeps_faces_and_attributes_with_their_vertices(tmp_path, version):
    shape, store = random_shape("mesh", 1, size=60, weights=True), tmp_path / "s"
    shape.positions[5:9] = shape.positions[4]
    shape.attributes = {"row": np.arange(len(shape.ids))}
    result = shape.write(store, chunk_shape=16, ratios=[2], draco=16, format_version=version)
    assert any("--draco moves" in note for note in result.notes)
    assert level_of(store).is_draco
    found = read(store, "mesh")
    original = shape.positions[found.attributes["row"]]
    assert_allclose(found.positions, original, atol=16 / 2**16)
    found.positions = original
    assert_same(found, shape)
    assert read(store, "mesh", 1).attributes["source_count"].sum() == len(shape.ids)
    report = zn.validate(store, level=5)
    assert report.ok, report


def test_draco_takes_only_triangles(tmp_path):
    with pytest.raises(zn.OptionError, match="only triangles"):
        random_shape("mesh", 0, width=4).write(tmp_path / "s", draco=True)
    assert not list(tmp_path.iterdir())
