"""Stores exported as PLY, Parquet and CSV: to the standard readers, and back into a store."""

import csv

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from plyfile import PlyData
from pyarrow import parquet

import zvnumba as zn
from tests.support.tables import assert_values, in_order
from zvnumba.inputs.text.spreadsheet import protect, unprotect

SUFFIXES = ["csv", "parquet", "ply"]
RISKY = ["=1+1", "+A1", "-2", "@me", "007", "1e5", "MARCH1", "2-Sep", "TRUE", "NA", " pad", "'7"]
PLAIN = ["Actb", 'a "b", c', "two\nlines", "Föhre", "it's"]
COUNT = 340
RNG = np.random.default_rng(0)
POSITIONS = RNG.uniform(0, 100, (COUNT, 3)) + np.array([5e5, 6e6, 0])
ATTRIBUTES = {
    "row": np.arange(COUNT, dtype="u2"),
    "id": RNG.integers(0, 2**64 - 1, COUNT, "u8"),
    "signed": RNG.integers(-(2**63), 2**63 - 1, COUNT),
    "small": RNG.integers(-9, 9, COUNT),
    "score": np.where(np.arange(COUNT) % 9, RNG.random(COUNT, "f4"), np.nan),
    "half": RNG.random(COUNT).astype("f2"),
    "kept": RNG.random(COUNT) < 0.5,
    "color": RNG.integers(0, 255, (COUNT, 3), "u1"),
    "normal": RNG.random((COUNT, 2)),
    "gene": np.resize(np.array([*RISKY, *PLAIN], object), COUNT),
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "store"
    zn.write_points(path, POSITIONS, attributes=ATTRIBUTES, crs=2154, chunk_shape=64, ratios=[1])
    return path


def by_standard_reader(path):
    if path.suffix == ".ply":
        return pd.DataFrame(PlyData.read(path)["vertex"].data)
    if path.suffix == ".csv":
        return pd.read_csv(path, keep_default_na=False, na_values=[""])
    return parquet.read_table(path).to_pandas()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_standard_reader_gets_the_values(store, tmp_path, suffix):
    zn.export(store, tmp_path / f"a.{suffix}")
    frame = by_standard_reader(tmp_path / f"a.{suffix}").sort_values("row")
    assert_array_equal(frame[["x", "y", "z"]], POSITIONS)
    assert_array_equal(frame[["red", "green", "blue"]], ATTRIBUTES["color"])
    assert_array_equal(frame[["normal[0]", "normal[1]"]], ATTRIBUTES["normal"])
    names = ["small", "score", "half", "kept"]
    names += {"csv": ["id", "signed"], "parquet": ["id", "signed", "gene"], "ply": []}[suffix]
    assert_values({name: frame[name] for name in names}, {name: ATTRIBUTES[name] for name in names})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_export_reads_back_with_every_value(store, tmp_path, load, suffix):
    zn.export(store, tmp_path / f"a.{suffix}")
    points = load(tmp_path / f"a.{suffix}")
    order = np.argsort(points.attributes["row"])
    assert_array_equal(points.positions[order], POSITIONS)
    assert_values({name: v[order] for name, v in points.attributes.items()}, ATTRIBUTES)
    if suffix != "csv":
        assert pyproj.CRS.from_json_dict(points.schema.crs).to_epsg() == 2154
    if suffix == "parquet":
        assert all(points.attributes[name].dtype == v.dtype for name, v in ATTRIBUTES.items())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_level_box_and_attributes(store, tmp_path, load, suffix):
    box = [5e5, 6e6, 0], [5e5 + 70, 6e6 + 70, 70]
    zn.export(store, tmp_path / f"a.{suffix}", level=1, bbox=box, attributes=["gene"])
    ours = load(tmp_path / f"a.{suffix}")
    theirs = zn.read_points(store, level=1, bbox=box, attributes=["gene"])
    ours, theirs = (in_order(points.positions, points.attributes) for points in (ours, theirs))
    assert 0 < len(ours[0]) < COUNT
    assert_array_equal(ours[0], theirs[0])
    assert_values(ours[1], theirs[1])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_empty_box_gives_a_sound_file(store, tmp_path, suffix):
    zn.export(store, tmp_path / f"a.{suffix}", bbox=([0, 0, 0], [1, 1, 1]), attributes=["row"])
    frame = by_standard_reader(tmp_path / f"a.{suffix}")
    assert (list(frame), len(frame)) == (["x", "y", "z", "row"], 0)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_gaps_odd_names_and_time_come_back(tmp_path, load, suffix):
    source = tmp_path / "in.csv"
    source.write_text(
        f"t,x,y,z,Mean größe,mean größe,name,id\n0,1,2,3,4.5,5,oak,{2**60 + 1}\n1,2,3,4,,6,,\n"
    )
    zn.build(source, tmp_path / "store", position_columns=list("txyz"), levels=0)
    zn.export(tmp_path / "store", tmp_path / f"a.{suffix}")
    chosen = "t,x,y,z" if suffix == "csv" else None
    back, first = load(tmp_path / f"a.{suffix}", columns=chosen), load(source, columns="t,x,y,z")
    assert back.schema.axes == first.schema.axes
    assert back.columns["id"].missing == first.columns["id"].missing
    ours, theirs = (in_order(points.positions, points.attributes) for points in (back, first))
    assert_array_equal(ours[0], theirs[0])
    if suffix == "ply":
        theirs[1].update(Mean_gr__e=theirs[1].pop("Mean größe"))
        theirs[1].update(mean_gr__e_2=theirs[1].pop("mean größe_2"))
    assert_values(ours[1], theirs[1])


def test_an_attribute_named_like_an_axis(tmp_path, load):
    zn.write_points(tmp_path / "store", [[1.0, 2.0]], attributes={"x": [7]})
    zn.export(tmp_path / "store", tmp_path / "a.csv")
    points = load(tmp_path / "a.csv")
    assert points.positions.tolist() == [[1, 2]]
    assert_values(points.attributes, {"x": [7]})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_objects_from_a_column_come_back(tmp_path, load, suffix):
    frame = pd.DataFrame({"x": [1.0, 2, 3], "y": [0.0, 0, 0], "cell": ["b", "a", "b"]})
    zn.build(frame, tmp_path / "store", object_id="cell", levels=0)
    zn.export(tmp_path / "store", tmp_path / f"a.{suffix}")
    points = load(tmp_path / f"a.{suffix}")
    expected = {"object_id": [1, 0, 1], "cell": ["b", "a", "b"]}
    assert_values(in_order(points.positions, points.attributes)[1], expected)


@pytest.mark.parametrize("element", ["face", "edge"])
def test_ply_keeps_faces_and_edges(tmp_path, element):
    write, width = (zn.write_mesh, 3) if element == "face" else (zn.write_graph, 2)
    links = (np.arange(COUNT)[:, None] + np.arange(width)) % COUNT
    write(tmp_path / "store", POSITIONS, links, attributes={"row": ATTRIBUTES["row"]})
    zn.export(tmp_path / "store", tmp_path / "a.ply")
    file = PlyData.read(tmp_path / "a.ply")
    found = file["vertex"]["row"][np.array([np.hstack(row) for row in file[element].data.tolist()])]
    assert sorted(found.tolist()) == sorted(links.tolist())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_vertices_of_a_path_stay_in_order(tmp_path, suffix):
    zn.write_polylines(tmp_path / "store", np.split(POSITIONS, 2), chunk_shape=64)
    zn.export(tmp_path / "store", tmp_path / f"a.{suffix}")
    frame = by_standard_reader(tmp_path / f"a.{suffix}")
    assert_array_equal(frame[["x", "y", "z"]], POSITIONS)
    assert_array_equal(frame["object_id"], np.repeat([0, 1], COUNT // 2))


def test_text_stays_text_in_a_spreadsheet(store, tmp_path, cli):
    outcome = cli("export", store, "-o", tmp_path / "a.csv")
    assert outcome.code == 0
    assert "apostrophe" in outcome.err
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        words = {row["gene"] for row in csv.DictReader(file)}
    assert words == {*PLAIN, *(f"'{word}" for word in RISKY)}


@settings(max_examples=200)
@given(st.text("'=1 .-eTRUEa/\t", max_size=6))
def test_protection_can_be_undone(word):
    assert unprotect(protect(word)) == word
    assert not protect(word).startswith(("=", "-", "\t"))
