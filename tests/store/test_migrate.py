"""What a migration keeps, refuses and resumes."""

import json
import shutil
import subprocess

import numpy as np
import pytest

import zvnumba as zn
from tests.support.store_cases import make, write_ours
from tests.support.store_contents import contents, files
from zvnumba.store.write.object_writer import ObjectWriter


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("migrate") / "graph"
    write_ours(path, make("graph"), ratios=[2])
    return path


@pytest.fixture
def source(original, tmp_path):
    return shutil.copytree(original, tmp_path / "source")


def attributes(path):
    return json.loads((path / "zarr.json").read_text())["attributes"]


def edit(path, change):
    node = json.loads((path / "zarr.json").read_text())
    change(node["attributes"])
    (path / "zarr.json").write_text(json.dumps(node))


def test_unknown_attributes_and_files_survive_every_generation(source, tmp_path):
    marked = ["", "1", "0/vertices", "0/vertex_attributes", "0/vertex_attributes/row", "0/links/0"]
    marked += ["0/object_index", "0/object_index/manifests", "0/object_attributes/mass"]
    for path in marked:
        edit(source / path, lambda found, path=path: found.update(lab={"note": path}))
    edit(source, lambda found: found["zarr_vectors"].update(step_size=0.5))
    edit(source, lambda found: found["multiscales"][0].update(name="brain"))
    edit(source / "1", lambda found: found["zarr_vectors_level"].update(seed=3))
    (source / "headers").mkdir()
    (source / "headers/trk.json").write_text("{}")
    (source / "0/notes.txt").write_text("kept")
    store = source
    for generation in ("0.10", "0.7", "0.9"):
        assert not zn.migrate(store, tmp_path / generation, format_version=generation).notes
        store = tmp_path / generation
        assert attributes(store)["lab"] == {"note": ""}
    for path in marked:
        assert attributes(store / path)["lab"] == {"note": path}
    assert attributes(store)["zarr_vectors"] == attributes(source)["zarr_vectors"]
    assert attributes(store)["multiscales"] == attributes(source)["multiscales"]
    assert attributes(store / "1")["zarr_vectors_level"]["seed"] == 3
    assert (store / "headers/trk.json").read_text() == "{}"
    assert (store / "0/notes.txt").read_text() == "kept"


def test_attributes_of_link_arrays_go_to_their_family_in_07(source, tmp_path):
    array = next(path for path in (source / "0/links/0").iterdir() if path.name[0] in "+-")
    edit(array, lambda found: found.update(lab=1))
    zn.migrate(source, tmp_path / "out", format_version="0.7")
    assert attributes(tmp_path / "out/0/links/0")["lab"] == 1


def test_010_has_the_specified_attributes(original, tmp_path):
    zn.migrate(original, tmp_path / "out", format_version="0.10")
    root, level = attributes(tmp_path / "out"), attributes(tmp_path / "out/1")
    assert root["multiscales"] == {"layout": [{"asset": "0"}, {"asset": "1"}]}
    assert [entry["name"] for entry in root["zarr_conventions"]] == ["zarr_vectors", "multiscales"]
    block = root["zarr_vectors"]
    assert (block["kind"], block["zv_version"], len(block["axes"])) == ("root", "0.10.0", 3)
    assert root["ome"]["attributes"]["scene"]["coordinateSystems"][0]["id"] == "world"
    block = level["zarr_vectors"]
    assert (block["kind"], block["bin_shape"], block["parent_level"]) == ("level", [10.0] * 3, 0)
    array = attributes(tmp_path / "out/0/vertex_attributes/color")
    assert array.keys() == {"zarr_conventions", "zarr_vectors", "zvnumba"}
    assert array["zarr_vectors"]["kind"] == "vertex_attribute"
    assert attributes(tmp_path / "out/0/object_index/manifests") == {}


@pytest.mark.parametrize(
    ("path", "key", "change", "name"),
    [
        ("", "zarr_vectors", {"zv_version": "0.11.0"}, "0.11.0"),
        ("", "zarr_vectors", {"required_capabilities": ["wavelets"]}, "wavelets"),
        ("1", "zarr_vectors_level", {"octree_chunks": True}, "octree_chunks"),
        ("1/vertices", None, {"encoding": "meshopt"}, "meshopt"),
        ("1/object_index", None, {"layout": "trie"}, "trie"),
    ],
)
def test_unsupported_features_are_refused_by_name(source, tmp_path, path, key, change, name):
    edit(source / path, lambda found: (found[key] if key else found).update(change))
    with pytest.raises(zn.UnsupportedError, match=name):
        zn.migrate(source, tmp_path / "out", format_version="0.10")
    assert not files(tmp_path / "out")


def test_parametric_objects_are_refused(source, tmp_path):
    (source / "parametric/objects/c").mkdir(parents=True)
    (source / "parametric/objects/c/0").write_bytes(b"1")
    with pytest.raises(zn.UnsupportedError, match="parametric"):
        zn.migrate(source, tmp_path / "out", format_version="0.7")


def test_the_output_never_overlaps_the_source(source, tmp_path):
    (tmp_path / "alias").symlink_to(source)
    for output in (source, source / "0", tmp_path, tmp_path / "alias"):
        with pytest.raises(zn.OptionError, match="overlaps"):
            zn.migrate(source, output, overwrite=True)


def test_a_damaged_source_leaves_no_store(source, tmp_path):
    next(path for path in (source / "1/vertices/c").rglob("*") if path.is_file()).write_bytes(b"x")
    with pytest.raises(zn.StoreError, match="1/vertices, chunk"):
        zn.migrate(source, tmp_path / "out")
    assert not (tmp_path / "out/zarr.json").exists()


def test_an_interrupted_run_resumes_to_the_same_bytes(original, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    zn.migrate(original, tmp_path / "whole", format_version="0.7", workers=1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ObjectWriter, "write_tables", interrupt)
        zn.migrate(original, tmp_path / "out", format_version="0.7")
    notes = zn.migrate(original, tmp_path / "out", format_version="0.7").notes
    assert "Resuming" in notes[0]
    assert files(tmp_path / "out") == files(tmp_path / "whole")


def test_command(original, tmp_path, cli):
    arguments = ("migrate", original, "-o", tmp_path / "out", "--format-version")
    assert cli(*arguments, "0.10", "--json").json["vertex_count"] == 60
    refused = cli(*arguments, "0.7")
    assert (refused.code, "--overwrite" in refused.err) == (1, True)
    assert cli(*arguments, "0.8").code == cli(*arguments, "0.7", "--shard").code == 2
    assert cli(*arguments, "0.7", "--overwrite").code == 0
    assert attributes(tmp_path / "out")["zarr_vectors"]["zv_version"] == "0.7.0"
    assert contents(tmp_path / "out") == contents(original)


OLD_READER = """
import sys
from zarr_vectors.types.polylines import read_polylines
paths = read_polylines(sys.argv[1])["polylines"]
print([row for path in paths for piece in path for row in piece.tolist()])
"""


def test_the_packed_index_of_0_7(tmp_path, old_reference):
    case, source, copy = make("polyline"), tmp_path / "source", tmp_path / "copy"
    case.ids, case.groups = case.ids * 3, ()
    write_ours(source, case, ratios=[2], sparsity=0.5)
    with pytest.raises(zn.OptionError, match=r"needs --format-version 0\.7"):
        zn.migrate(source, copy, object_index="packed")
    zn.migrate(source, copy, format_version="0.7", object_index="packed")
    names = {path.name for path in (copy / "0/object_index").iterdir()}
    assert names == {"data", "offsets", "used_ids", "zarr.json"}
    assert contents(copy) == contents(source)
    assert zn.validate(copy, level=5).ok
    done = subprocess.run([old_reference, "-c", OLD_READER, copy], capture_output=True, check=True)
    assert json.loads(done.stdout) == case.positions.tolist()


@pytest.mark.parametrize("generation", [0.7, 0.9, 0.10])
def test_the_identity_convention(original, tmp_path, generation):
    case, source, copy = make("polyline"), tmp_path / "source", tmp_path / "copy"
    case.positions = np.abs(case.positions)
    write_ours(source, case, ratios=[1])
    with pytest.raises(zn.OptionError, match="one chunk whose fragment n"):
        zn.migrate(original, copy, object_index="identity")
    zn.migrate(source, copy, format_version=generation, object_index="identity")
    assert not list(copy.glob("*/object_index"))
    assert contents(copy) == contents(source)
    report = zn.validate(copy, level=5)
    assert report.ok, str(report)
    found = zn.read_polylines(copy, object_ids=[1])
    assert found.positions.tolist() == case.positions[case.ids == 1].tolist()
