"""Tables through `zvnumba build`."""

import json

import numpy as np
import pytest
import zarr_vectors.types.points
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.tables import in_order

RNG = np.random.default_rng(0)
ROWS = [(*RNG.integers(0, 9999, 3) / 8, f"gène{n // 40}", n) for n in range(400)]
CLEAN = "x,y,z,gene,row\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)


def files_of(store):
    """Return a store's files, less the names and digests of its sources."""
    files = {str(p.relative_to(store)): p.read_bytes() for p in store.rglob("*") if p.is_file()}
    root = json.loads(files["zarr.json"])
    del root["attributes"]["zvnumba"]["sources"]
    return files | {"zarr.json": root}


def test_the_store_depends_on_neither_the_saving_nor_the_workers(tmp_path, cli, monkeypatch):
    (tmp_path / "clean.csv").write_text(CLEAN, "utf-8")
    outcome = cli("build", tmp_path / "clean.csv", "-o", tmp_path / "clean", "--workers", 1)
    assert outcome.code == 0
    assert "positions are from x, y, z" in outcome.err

    monkeypatch.setattr("zvnumba.inputs.text.reader._PIECE_BYTES", 700)
    saved = "Messung\r\n" + CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    (tmp_path / "saved.txt").write_bytes(saved.encode("utf-16"))
    assert cli("build", tmp_path / "saved.txt", "-o", tmp_path / "saved", "--workers", 2).code == 0
    assert files_of(tmp_path / "saved") == files_of(tmp_path / "clean")

    found = zarr_vectors.types.points.read_points(str(tmp_path / "saved"), attribute_names=["row"])
    order = np.argsort(found["vertex_attributes"]["row"])
    assert_array_equal(found["positions"][order], [row[:3] for row in ROWS])


@pytest.mark.parametrize(("columns", "places"), [("y,x", [1, 0]), ("x,y,z,row", [0, 1, 2, 4])])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_two_and_four_position_columns(tmp_path, cli, columns, places, dtype):
    (tmp_path / "a.csv").write_text(CLEAN, "utf-8")
    options = "--position-columns", columns, "--dtype", dtype
    assert cli("build", tmp_path / "a.csv", "-o", tmp_path / "store", *options).code == 0
    expected = np.array([[row[place] for place in places] for row in ROWS], dtype)
    positions = zn.read_points(tmp_path / "store").positions
    assert_array_equal(in_order(positions, {})[0], in_order(expected, {})[0], strict=True)


def test_object_ids_from_a_text_column(tmp_path, cli):
    (tmp_path / "a.csv").write_text(CLEAN, "utf-8")
    assert cli("build", tmp_path / "a.csv", "-o", tmp_path / "s", "--object-id", "gene").code == 0
    points = zn.read_points(tmp_path / "s", object_ids=[3])
    assert sorted(points.attributes["row"]) == list(range(120, 160))


@pytest.mark.parametrize(
    ("name", "row", "message"),
    [
        ("a.csv", "1,2", "a.csv, line 402: the row has 2 values"),
        ("a.csv", "1,up,3,g,4", "a.csv, line 402: the position column 'y' holds 'up'"),
        ("a.ods", "", "a.ods: unknown file type"),
    ],
)
def test_bad_input_fails_with_a_message_and_leaves_nothing(tmp_path, cli, name, row, message):
    (tmp_path / name).write_text(CLEAN + row, "utf-8")
    outcome = cli("build", tmp_path / name, "-o", tmp_path / "store")
    assert outcome.code == 1
    assert message in " ".join(outcome.err.split())
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_position_that_is_not_a_number_names_its_row(tmp_path, cli):
    np.save(tmp_path / "a.npy", [[1, 2], [3, np.nan]])
    outcome = cli("build", tmp_path / "a.npy", "-o", tmp_path / "store")
    assert outcome.code == 1
    assert "a.npy, row 1: the position [3.0, nan]" in outcome.err
