"""TRK, TCK and TRX readers against nibabel and the raw arrays."""

import pickle
import zipfile

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.support.shapes import Loaded, random_tracts, raw_trx, save_trk, save_zip, trx_members
from zvnumba.errors import InputError
from zvnumba.inputs.tracts import trk

NAN, INF = [np.nan] * 3, [np.inf] * 3


def assert_like_nibabel(loaded, path):
    tracts = nib.streamlines.load(path).tractogram
    assert loaded.positions.tobytes() == tracts.streamlines.get_data().astype("<f4").tobytes()
    assert_array_equal(np.bincount(loaded.ids), list(map(len, tracts.streamlines)))
    assert set(loaded.attributes) == set(tracts.data_per_point)
    for name, values in tracts.data_per_point.items():
        assert_array_equal(loaded.attributes[name], values.get_data().squeeze())
    assert set(loaded.objects.attributes) == set(tracts.data_per_streamline)
    for name, values in tracts.data_per_streamline.items():
        assert_array_equal(loaded.objects.attributes[name], values.squeeze())


def tck_file(path, rows, datatype="Float32LE", dtype="<f4", more=""):
    header = f"mrtrix tracks\n{more}datatype: {datatype}\nfile: . 128\nEND\n"
    path.write_bytes(header.encode().ljust(128, b"\0") + np.array(rows, dtype).tobytes())
    return path


@pytest.mark.parametrize(
    "name",
    ["trk/stroke.trk", "trk/complex_big_endian.trk", "tck/SLF1_R.tck", "tck/simple_big_endian.tck"],
)
def test_samples_equal_nibabel_bit_for_bit(data, tmp_path, name):
    assert_like_nibabel(Loaded(data / name, tmp_path), data / name)


def test_an_oblique_affine_and_data_of_several_widths(tmp_path, monkeypatch):
    monkeypatch.setattr(trk, "_WINDOW_WORDS", 300)  # Shorter than some records.
    tracts = random_tracts(1500)
    path = save_trk(
        tmp_path / "a.trk",
        tracts,
        data_per_point={"fa": [t[:, :1] for t in tracts], "rgb": [2 * t for t in tracts]},
        data_per_streamline={"ends": [t[-1] for t in tracts], "n": [[len(t)] for t in tracts]},
    )
    assert_like_nibabel(Loaded(path, tmp_path), path)


@pytest.mark.parametrize("suffix", ["trk", "tck", "trx"])
def test_any_range_reads_the_same_from_a_small_pickle(tmp_path, suffix):
    tracts, path = random_tracts(2000), tmp_path / f"a.{suffix}"
    save_zip(path, trx_members(tracts)) if suffix == "trx" else save_trk(path, tracts)
    whole = Loaded(path, tmp_path)
    np.testing.assert_allclose(whole.positions, np.concatenate(tracts), atol=1e-4)
    assert_array_equal(np.bincount(whole.ids), list(map(len, tracts)))
    packed = pickle.dumps(whole.source.parts[0])
    assert len(packed) < 5000
    source = pickle.loads(packed)
    marks = np.r_[source.rows, source.rows[1:] - 1, 7, 20_000]
    for start in marks:
        for stop in marks[marks >= start]:
            batch = source.read(int(start), int(stop))
            assert_array_equal(batch.positions, whole.positions[start:stop])
            assert_array_equal(batch.object_ids, whole.ids[start:stop])
    assert f"streamline {whole.ids[20_000]} " in source.locate(20_000)


def patched_trk(path, **fields):
    raw = bytearray(path.read_bytes())
    header = np.frombuffer(raw, nib.streamlines.trk.header_2_dtype, 1)
    for field, value in fields.items():
        header[field] = value
    path.write_bytes(raw)
    return path


@pytest.mark.filterwarnings("ignore::nibabel.streamlines.tractogram_file.HeaderWarning")
def test_an_old_trk_header_gets_nibabels_defaults(tmp_path):
    tracts = random_tracts(5)
    path = save_trk(tmp_path / "a.trk", tracts, data_per_point={"xyz": tracts})
    patched_trk(path, version=1, voxel_order=b"", nb_streamlines=0, scalar_name=b"")
    loaded = Loaded(path, tmp_path)
    assert_like_nibabel(loaded, path)
    assert "identity" in loaded.notes
    assert "LPS" in loaded.notes


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"magic_number": b"hello"}, "is not a TRK file"),
        ({"hdr_size": 12}, "does not give its size"),
        ({"version": 9}, "version 9"),
        ({"nb_streamlines": 6}, "truncated: its header promises 6 streamlines, but it holds 5"),
        ({"nb_streamlines": 4}, "damaged: its header promises 4"),
        ({"voxel_sizes": 0}, "voxel sizes"),
        ({"voxel_order": b"RRR"}, "axis directions"),
        ({"voxel_to_rasmm": np.diag([1, 0, 0, 1])}, "axis directions"),
        ({"nb_scalars_per_point": -1}, "number of scalars"),
    ],
)
def test_a_bad_trk_header_is_named(tmp_path, fields, message):
    path = patched_trk(save_trk(tmp_path / "a.trk", random_tracts(5)), **fields)
    with pytest.raises(InputError, match=rf"a\.trk.*{message}"):
        Loaded(path, tmp_path)


@pytest.mark.parametrize("suffix", ["trk", "tck", "trx"])
def test_a_file_cut_anywhere_is_refused(tmp_path, suffix):
    tracts, path = random_tracts(3, longest=5), tmp_path / f"a.{suffix}"
    save_zip(path, trx_members(tracts)) if suffix == "trx" else save_trk(path, tracts)
    whole = path.read_bytes()
    for size in {*range(15, len(whole), 37), *range(len(whole) - 60, len(whole))}:
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=rf"a\.{suffix} is truncated"):
            Loaded(path, tmp_path)


def test_tck_doubles_empty_streamlines_and_a_missing_last_delimiter(tmp_path):
    rows = [[0.1, 2, 3], NAN, NAN, [4, 5, 6], [7, 8, 9], INF]
    more = "count: 7\nroi: a\nroi: b\n"
    loaded = Loaded(tck_file(tmp_path / "a.tck", rows, "Float64BE", ">f8", more), tmp_path)
    assert loaded.positions.tolist() == [[0.1, 2, 3], [4, 5, 6], [7, 8, 9]]
    assert (loaded.ids.tolist(), loaded.objects.ids.tolist()) == ([0, 2, 2], [0, 1, 2])
    assert loaded.schema.provenance["tck"]["header"] == [["roi", "a"], ["roi", "b"]]
    assert "holds 3 streamlines, but its header says 7" in loaded.notes


def test_tck_of_another_type_or_with_nothing(tmp_path):
    with pytest.raises(InputError, match=r"a\.tck has the datatype 'Int16LE'"):
        Loaded(tck_file(tmp_path / "a.tck", [INF], "Int16LE"), tmp_path)
    with pytest.raises(InputError, match=r"a\.tck is empty"):
        Loaded(tck_file(tmp_path / "a.tck", [INF]), tmp_path)


@pytest.mark.parametrize("name", ["small", "colby"])
@pytest.mark.parametrize("form", ["stored", "deflated", "folder", "nested"])
def test_trx_samples_equal_their_raw_arrays(data, tmp_path, name, form):
    path = data / f"trx/{name}.trx"
    header, arrays = raw_trx(path)
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
        if form != "stored":
            path = tmp_path / "a.trx"
        if form == "folder":
            archive.extractall(path)
    if form == "deflated":
        save_zip(path, members, zipfile.ZIP_DEFLATED)
    if form == "nested":
        save_zip(path, {f"a/{k}": v for k, v in members.items()} | {"__MACOSX/a/._x": b"?"})
    loaded = Loaded(path, tmp_path)
    objects = loaded.objects
    found = {"positions": loaded.positions.astype("f2")}
    found |= {f"dpv/{key}": values for key, values in loaded.attributes.items()}
    found |= {f"dps/{key}": values for key, values in objects.attributes.items()}
    for row, group in enumerate(objects.group_attributes.get("name", ())):
        found[f"groups/{group}"] = objects.groups[row]
        found |= {f"dpg/{group}/{k}": v[row : row + 1] for k, v in objects.group_attributes.items()}
    starts = arrays.pop("offsets")[: header["NB_STREAMLINES"]]
    assert_array_equal(np.searchsorted(loaded.ids, objects.ids), starts)
    for key, values in arrays.items():
        assert_array_equal(found[key], values, strict=True)
    assert loaded.schema.provenance["trx"]["affine"] == header["VOXEL_TO_RASMM"]
    if name == "small":
        assert np.isnan(found["dpg/CST_L/mean_fa"]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dpv/fa.float32": bytes(8)}, "dpv/fa.float32 has 2 rows, but header.json promises 6"),
        ({"dps/w.uint8": bytes(2)}, "dps/w.uint8 has 2 rows, but header.json promises 3"),
        ({"dps/w.float32": bytes(11)}, "dps/w.float32 is truncated"),
        ({"dps/w.complex": bytes(3)}, "no dtype that TRX allows"),
        ({"offsets.uint32": np.uint32([0, 4, 2, 6]).tobytes()}, "offsets.uint32, row 2: 2 is out"),
        ({"offsets.uint32": np.uint32([0, 2, 4, 7]).tobytes()}, "offsets.uint32, row 3: 7 is out"),
        ({"groups/AF.uint8": bytes([0, 3])}, "group 'AF', row 1: there is no object 3"),
        ({"dpg/AF/v.uint8": bytes(1)}, "a group that does not exist"),
        ({"header.json": b"{"}, "header.json is not valid JSON"),
        ({"header.json": b"[]"}, "no count for NB_VERTICES"),
    ],
)
def test_a_bad_trx_member_is_named(tmp_path, change, message):
    path = save_zip(tmp_path / "a.trx", trx_members([np.ones((2, 3))] * 3) | change)
    with pytest.raises(InputError, match=rf"a\.trx.*{message}"):
        Loaded(path, tmp_path)


def test_several_tractograms_number_their_streamlines_on(tmp_path):
    tracts = random_tracts(6)
    members = trx_members(tracts[4:]) | {"groups/AF.uint8": bytes([1]), "notes.txt": b"?"}
    paths = [save_trk(tmp_path / "a.tck", tracts[:4]), save_zip(tmp_path / "b.trx", members)]
    loaded = Loaded(paths, tmp_path)
    assert_array_equal(np.bincount(loaded.ids), list(map(len, tracts)))
    assert loaded.objects.groups[0].tolist() == [5]
    assert "notes.txt is no part of the TRX format" in loaded.notes
