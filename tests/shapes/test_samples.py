"""Every sample file through `build`: against its ground truth, and through zarr-vectors 0.9.2."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from zarr_vectors.types.graphs import read_graph
from zarr_vectors.types.meshes import read_mesh
from zarr_vectors.types.polylines import read_polylines
from zarr_vectors.validate import validate

import zvnumba as zn
from tests.support.shapes import Loaded, as_set, by_position, raw_trx

# Vertices; streamlines, edges or triangles; the lowest and the highest x, y, z.
TRUTH = {
    "trk/stroke.trk": (237_468, 36_763, -65.57443, -105.54044, -77.10255, 64.73505, 71.7731,
                       75.06622),
    "trk/complex_big_endian.trk": (8, 3, 0, 1, 2, 12, 13, 14),
    "tck/SLF1_R.tck": (156, 13, 2.28566, -52.33464, 34.88911, 18.15923, 42.1839, 76.00203),
    "tck/simple_big_endian.tck": (8, 3, 0, 1, 2, 12, 13, 14),
    "trx/small.trx": (33_886, 1000, -69.3125, -107.5625, -61.21875, 69.375, 73.375, 74.75),
    "trx/colby.trx": (32, 2, 78.6875, -0.5, -0.5, 191.5, 93.875, 49.21875),
    "swc/hemibrain_1734350788.swc": (4465, 4464, 3684, 12850, 10882, 22004, 37270, 28502),
    "swc/Neuron.swc": (847, 846, -40.32854, -57.60017, 0, 64.74726, 48.51626, 54.20409),
    "obj/simplify_brain.obj": (4553, 9064, -73.2367, -97.059, -53.0062, 64.7519, 75.3102, 78.3607),
    "obj/fuze.obj": (502, 1000, -0.03639, -0.03671, 0.004016, 0.03622, 0.0368, 0.21914),
    "stl/featuretype.STL": (2010, 3476, -2.5, -1.25, 0, 2.5, 1.25, 1.375),
    "stl/Spider_ascii.stl": (722, 1368, -3.1149, -4, -1.64933, 3.1149, 4, 1.64933),
    "ply/bunny_ascii.ply": (8171, 16_301, -0.09457, 0.03339, -0.06187, 0.06093, 0.18664, 0.05869),
    "ply/platonic_shelf_be.ply": (50, 80, -6.52431, -1.15809, -1.15809, 6.96323, 1.15809, 1.15809),
}  # fmt: skip
TRACTS = ("trk", "tck", "trx")


@pytest.fixture(scope="module", params=TRUTH)
def sample(request, data, tmp_path_factory):
    store = tmp_path_factory.mktemp("sample") / "s.zarrvectors"
    zn.build(data / request.param, store, levels=2)
    return request.param, store


def read(name, store, level=0):
    """Return the level and its streamlines' ids, its edges or its faces."""
    if name.startswith(TRACTS):
        return (found := zn.read_polylines(store, level=level)), found.object_ids
    if name.startswith("swc"):
        return (found := zn.read_skeleton(store, level=level)), found.edges
    return (found := zn.read_mesh(store, level=level)), found.faces


def test_counts_and_bounds(sample):
    found, links = read(*sample)
    vertices, count, *bounds = TRUTH[sample[0]]
    assert (len(found.positions), len(links)) == (vertices, count)
    assert_allclose([*found.positions.min(0), *found.positions.max(0)], bounds, rtol=0, atol=1e-5)


def test_level_0_is_the_file(sample, data, tmp_path):
    name, store = sample
    (found, links), loaded = read(name, store), Loaded(data / name, tmp_path)
    assert set(found.attributes) == set(loaded.attributes)
    for key, values in loaded.objects.attributes.items():
        assert_array_equal(found.object_attributes[key], values)
    if name.startswith(TRACTS):
        if name.startswith("trx"):
            expected = raw_trx(data / name)[1]["positions"]
        else:
            expected = nib.streamlines.load(data / name).streamlines.get_data()
        assert_array_equal(found.positions, expected)
        assert_array_equal(np.diff(found.offsets), np.bincount(loaded.ids))
        for key, values in loaded.attributes.items():
            assert_array_equal(found.attributes[key], values, strict=True)
        assert list(map(list, found.groups)) == list(map(list, loaded.objects.groups))
        for key, values in loaded.objects.group_attributes.items():
            assert_array_equal(found.group_attributes[key], values)
        return
    ours, theirs = (
        np.column_stack([side.positions, *(side.attributes[key] for key in loaded.attributes)])
        for side in (found, loaded)
    )
    assert_array_equal(as_set(ours, links), as_set(theirs, loaded.links.rows))
    for key, values in loaded.links.attributes.items():
        if loaded.links.columns[key].categories is None:
            assert_array_equal(
                by_position(ours, links, found.link_attributes[key]),
                by_position(theirs, loaded.links.rows, values),
            )


def test_both_validators_pass(sample):
    theirs = validate(str(sample[1]), level=5)
    assert theirs.ok, theirs.errors
    ours = zn.validate(sample[1], level=5)
    assert ours.ok, str(ours)


def test_the_reference_reads_the_same_at_every_level(sample):
    name, store = sample
    for level in zn.list_resolution_levels(zn.open_store(store)):
        found, links = read(name, store, level)
        if name.startswith(TRACTS):
            theirs = read_polylines(str(store), level=level)
            paths = [np.concatenate(parts) for parts in theirs["polylines"]]
            assert_array_equal(theirs["object_ids"], links)
            assert_array_equal(list(map(len, paths)), np.diff(found.offsets))
            assert_array_equal(np.concatenate(paths), found.positions)
            continue
        if name.startswith("swc"):
            theirs = read_graph(str(store), level=level)
            expected = as_set(theirs["positions"], theirs["edges"])
        else:
            theirs = read_mesh(str(store), level=level)
            expected = as_set(theirs["vertices"], theirs["faces"])
        assert_array_equal(as_set(found.positions, links), expected)


def test_the_command_builds_a_graph_and_writes_nothing_from_a_bad_one(cli, tmp_path):
    nodes, edges, store = tmp_path / "nodes.csv", tmp_path / "edges.csv", tmp_path / "g.zarrvectors"
    nodes.write_text("id,x,y,z\nb,0,0,0\na,90,0,0\nc,0,70,0\n")
    edges.write_text("source,target,kind\na,b,gap\nc,d,axon\n")
    failed = cli("build", nodes, "--edges", edges, "-o", store)
    assert failed.code == 1
    assert "edges.csv, line 3: the end 'd' is the id of no node" in " ".join(failed.err.split())
    assert sorted(tmp_path.iterdir()) == [edges, nodes]
    edges.write_text("source,target,kind\na,b,gap\nc,a,axon\n")
    assert cli("build", nodes, "--edges", edges, "-o", store, "--chunk-shape", 32).code == 0
    graph = zn.read_graph(store)
    found = np.column_stack([graph.attributes["id"][graph.edges], graph.link_attributes["kind"]])
    assert sorted(found.tolist()) == [["a", "b", "gap"], ["c", "a", "axon"]]
    assert validate(str(store), level=5).ok
