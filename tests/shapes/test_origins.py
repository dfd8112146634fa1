"""Tracts, skeletons and meshes keep the names of their files, and can be selected by them."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.shapes import Loaded

PLY = (
    "ply\nformat ascii 1.0\nelement vertex 3\nproperty float x\nproperty float y\n"
    "property float z\nelement face 1\nproperty list uchar int vertex_indices\nend_header\n"
    "0 0 {0}\n1 0 {0}\n0 1 {0}\n3 0 1 2\n"
)
OBJ = "v 0 0 {0}\nv 1 0 {0}\nv 0 1 {0}\nf 1 2 3\n"
SWC = "1 1 0 0 {0} 1 -1\n2 1 1 0 {0} 1 1\n3 1 0 1 {0} 1 2\n"


def bundle(path, height, count=3):
    lines = [np.array([[0, at, height], [5, at, height]], "f4") for at in range(count)]
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), path)


def test_each_bundle_is_a_group_that_export_keeps(tmp_path):
    bundle(tmp_path / "in/AF_left.tck", 1)
    bundle(tmp_path / "in/CST.right.trk", 2, count=2)
    store = zn.build(tmp_path / "in", tmp_path / "s").store
    chosen = zn.read_polylines(store, groups=["CST.right"])
    assert_array_equal(chosen.object_ids, [3, 4])
    assert (chosen.positions[:, 2] == 2).all()

    zn.export(store, tmp_path / "all.trx")
    objects = Loaded([tmp_path / "in/AF_left.tck", tmp_path / "all.trx"], tmp_path).objects
    assert objects.group_attributes["name"].tolist() == ["AF_left", "CST_right", "AF_left", "all"]
    assert [len(group) for group in objects.groups] == [3, 2, 3, 5]


@pytest.mark.parametrize(("suffix", "text"), [("obj", OBJ), ("ply", PLY), ("swc", SWC)])
def test_meshes_and_skeletons_are_named_and_selected_by_file(tmp_path, suffix, text):
    (tmp_path / "in").mkdir()
    for segment in (9, 1, 200):
        (tmp_path / "in" / f"{segment}.{suffix}").write_text(text.format(segment))
    store = zn.build(tmp_path / "in", tmp_path / "s").store
    read = zn.read_skeleton if suffix == "swc" else zn.read_mesh
    assert read(store).object_attributes["name"].tolist() == ["1", "200", "9"]
    for segment in (9, 1, 200):
        assert read(store, groups=[str(segment)]).positions[:, 2].tolist() == [segment] * 3


def test_names_that_repeat_get_their_folders_and_own_names_stay(tmp_path):
    for subject in ("sub-01", "sub-02"):
        bundle(tmp_path / "in" / subject / "AF.tck", 1)
    names = Loaded(tmp_path / "in", tmp_path).objects.group_attributes["name"]
    assert names.tolist() == ["sub-01/AF", "sub-02/AF"]
    (tmp_path / "a.obj").write_text("o wall\n" + OBJ.format(1))
    (tmp_path / "b.obj").write_text(OBJ.format(2))
    objects = Loaded(tmp_path / "*.obj", tmp_path).objects
    assert objects.attributes["name"].tolist() == ["wall", "b"]
    assert objects.group_attributes["name"].tolist() == ["a", "b"]
    assert not Loaded(tmp_path / "b.obj", tmp_path).objects.groups


def test_a_mesh_keeps_its_name_when_invalid_vertices_are_skipped(tmp_path):
    (tmp_path / "a.obj").write_text(OBJ.format(1) + "v nan 0 0\n")
    (tmp_path / "b.obj").write_text(OBJ.format(2))
    store = zn.build(tmp_path / "*.obj", tmp_path / "s", skip_invalid=True).store
    assert zn.read_mesh(store, groups=["a"]).positions[:, 2].tolist() == [1] * 3


@pytest.mark.parametrize("suffix", ["tck", "trk"])
def test_gzipped_tractograms(tmp_path, suffix):
    plain, zipped = tmp_path / f"in/a.{suffix}", tmp_path / f"in/a.{suffix}.gz"
    bundle(plain, 1)
    zipped.write_bytes(gzip.compress(plain.read_bytes()))
    paths = zn.read_polylines(zn.build(zipped, tmp_path / "s").store)
    assert_array_equal(paths.positions, nib.streamlines.load(zipped).streamlines.get_data())
    assert Loaded(tmp_path / "in", tmp_path).source.count == 6, "its own copy is read once"
    first, second = (Loaded(zipped, tmp_path / run).source.fingerprint() for run in "ab")
    assert first == second, "a job can resume"
    zipped.write_bytes(zipped.read_bytes()[:-12])
    with pytest.raises(zn.InputError, match="gz is damaged or cut short"):
        Loaded(zipped, tmp_path)
