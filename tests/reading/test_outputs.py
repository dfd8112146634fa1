"""Pictures are checked by where their colours land; files appear whole or not at all."""

import re

import numpy as np
import pytest
from PIL import Image

import zvnumba as zn
from tests.support.reading import Watched
from zvnumba.preview import picture, render, scene

RED, GREEN, BLUE = range(3)


def where(path, channel):
    """Return the (column, row) of the pixels in which one channel dominates."""
    pixels = np.asarray(Image.open(path).convert("RGB")).astype(int)
    lead = pixels[..., channel] - np.delete(pixels, channel, axis=2).max(axis=2)
    return np.argwhere(lead > 90)[:, ::-1]


def field(folder, full=255, **options):
    """Ground of 80 by 40, red in the west and green in the east, with a blue roof in the north."""
    x, y = np.mgrid[0:80:0.5, 0:40:0.5].reshape(2, -1)
    roof = (abs(x - 40) < 8) & (y > 28)
    color = np.eye(3)[np.where(roof, BLUE, np.where(x < 40, RED, GREEN))] * full
    attributes = {
        "color": color.astype("u2"),
        "classification": np.where(roof, 6, 9).astype("u1"),
        "across": x.astype("f4"),
    }
    positions = np.column_stack([x + 5e5, y + 6e6, roof * 10.0])
    grid = {"chunk_shape": 16, "bin_shape": 2}
    zn.write_points(folder / "field", positions, attributes=attributes, **grid, **options)
    return folder / "field"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return field(tmp_path_factory.mktemp("field"), ratios=[1, 2])


@pytest.mark.parametrize("full", [255, 65535])
def test_colour_of_8_or_16_bits_lands_where_it_lies(tmp_path, full):
    drawn = zn.preview(field(tmp_path, full), tmp_path / "p.png", size=200)
    assert (drawn.color, drawn.view, drawn.levels, drawn.notes) == ("color", "top", (0,), ())
    red, green, blue = (where(drawn.path, channel) for channel in range(3))
    assert red[:, 0].max() <= green[:, 0].min() + 1
    assert blue[:, 1].max() < red[:, 1].mean()
    covered = np.concatenate([red, green, blue])
    width, height = np.ptp(covered, axis=0)
    assert width / height == pytest.approx(2, rel=0.05)
    assert len(covered) > 0.9 * width * height


def test_from_the_front_the_roof_is_above_the_ground(store, tmp_path):
    path = zn.preview(store, tmp_path / "p.png", size=200, view="front").path
    assert where(path, BLUE)[:, 1].max() < where(path, RED)[:, 1].min()


def test_classes_and_attributes(store, tmp_path, cli):
    outcome = cli("preview", store, "-o", tmp_path / "p.png", "--color", "class", "--size", 200)
    assert "colour: classification" in outcome.out
    building, water = (where(tmp_path / "p.png", channel) for channel in (RED, BLUE))
    assert 0.02 < len(building) / len(water) < 0.12
    path = zn.preview(store, tmp_path / "q.png", size=200, color="across").path
    assert np.median(where(path, BLUE)[:, 0]) < 80 < 150 < np.median(where(path, RED)[:, 0])


def test_a_coarse_level_serves_the_whole_and_a_fine_one_a_box(store, tmp_path, monkeypatch):
    monkeypatch.setattr(picture, "MOST_DRAWN", 2000)
    backend = Watched(store)
    assert zn.preview(backend, tmp_path / "p.png", size=100).levels == (1,)
    assert not backend.cells("0/vertices")
    box = ([5e5, 6e6, -1], [5e5 + 15, 6e6 + 15, 20])
    drawn = zn.preview(store, tmp_path / "q.png", size=100, bbox=box)
    assert (drawn.levels, len(where(drawn.path, GREEN))) == ((0,), 0)


def test_a_level_that_is_too_large_is_read_in_part_and_says_so(store, tmp_path, monkeypatch):
    monkeypatch.setattr(scene, "MOST_DRAWN", 1000)
    monkeypatch.setattr(scene, "MOST_DECODED", 4000)
    backend = Watched(store)
    drawn = zn.preview(backend, tmp_path / "p.png", size=100, level=0)
    assert len(backend.cells("0/vertices")) == 5
    assert "one vertex in 4 drawn" in drawn.notes[0]
    assert "5 of 15 chunks read" in drawn.notes[1]


def test_a_sheet_has_a_panel_for_each_level(store, tmp_path):
    drawn = zn.preview(store, tmp_path / "p.png", size=300, sheet=True)
    columns = np.unique(where(drawn.path, BLUE)[:, 0])
    assert (drawn.levels, (np.diff(columns) > 30).sum()) == ((0, 1, 2), 2)


def test_a_stray_does_not_shrink_the_scan(tmp_path):
    positions = np.vstack([np.random.default_rng(0).random((3000, 2)), [6e6, 0]])
    color = np.tile(np.array([0, 255, 0], "u1"), (3001, 1))
    zn.write_points(tmp_path / "s", positions, attributes={"color": color}, chunk_shape=1)
    drawn = zn.preview(tmp_path / "s", tmp_path / "p.png", size=100, color="color")
    assert "1 stray vertex lies" in drawn.notes[0]
    assert len(where(drawn.path, GREEN)) > 5000


@pytest.mark.parametrize(
    "positions", [[[1.0, 2, 3]], [[0.0, 0, 0], [0, 0, 5]], [[0.0, 1, 2, 3]] * 2]
)
def test_stores_without_an_extent(tmp_path, positions):
    color = np.tile(np.array([0, 255, 0], "u1"), (len(positions), 1))
    zn.write_points(tmp_path / "s", np.array(positions), attributes={"color": color})
    assert len(where(zn.preview(tmp_path / "s", tmp_path / "p.png", color="color").path, GREEN))


def test_paths_are_coloured_by_direction_and_faces_are_filled(tmp_path):
    zn.write_polylines(tmp_path / "paths", [[[0.0, 0, 0], [9, 0, 0]], [[0.0, 1, 0], [0, 9, 0]]])
    path = zn.preview(tmp_path / "paths", tmp_path / "p.png", size=400).path
    red, green = (found[found[:, 0] < 410] for found in (where(path, RED), where(path, GREEN)))
    assert np.ptp(red[:, 0]) > 300 > 9 > np.ptp(red[:, 1])
    assert np.ptp(green[:, 1]) > 300 > 9 > np.ptp(green[:, 0])
    corners, color = (
        np.array([[0.0, 0, 0], [9, 0, 0], [0, 9, 0]]),
        np.array([[0, 0, 255]] * 3, "u1"),
    )
    zn.write_mesh(tmp_path / "mesh", corners, [[0, 1, 2]], attributes={"color": color})
    blue = where(
        zn.preview(tmp_path / "mesh", tmp_path / "q.png", size=200, color="color").path, BLUE
    )
    assert len(blue) == pytest.approx(192**2 / 2, rel=0.03)


def test_a_tangle_of_long_edges_is_drawn_in_part(tmp_path, monkeypatch):
    monkeypatch.setattr(render, "_MOST_PIXELS", 0)
    rng = np.random.default_rng(0)
    zn.write_graph(tmp_path / "s", rng.random((200, 2)), rng.integers(0, 200, (5000, 2)))
    assert (
        "of 5,000 links drawn" in zn.preview(tmp_path / "s", tmp_path / "p.png", size=100).notes[0]
    )


@pytest.mark.parametrize(
    ("command", "name", "options", "message"),
    [
        ("preview", "p.jpg", [], "end .* in .png"),
        ("preview", "p.png", ["--color", "colour"], "not 'colour'"),
        ("preview", "p.png", ["--color", "object"], "needs a store with objects"),
        ("preview", "p.png", ["--view", "above"], "--view is one of"),
        ("preview", "p.png", ["--size", 5], "--size is between"),
        ("preview", "p.png", ["--sheet", "--level", 1], "does not go with --level"),
        ("preview", "p.png", ["--bbox", 0, 0, 0, 1, 1, 1], "holds nothing to draw"),
        ("export", "p.xyzzy", [], "no known type"),
        ("export", "p.swc", [], "cannot hold a point_cloud"),
        ("export", "p.csv", ["--level", 9], "no level 9"),
        ("export", "p.csv", ["--objects", "a"], "has no objects"),
        ("export", "p.csv", ["--attributes", "nope"], "no attribute 'nope'"),
    ],
)
def test_bad_options_leave_no_file(store, tmp_path, cli, command, name, options, message):
    outcome = cli(command, store, "-o", tmp_path / name, *options)
    assert outcome.code
    assert re.search(message, " ".join(outcome.err.split()))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("command", "name"), [("preview", "p.png"), ("export", "p.csv")])
def test_a_file_is_replaced_only_on_request(store, tmp_path, cli, command, name):
    (tmp_path / name).write_text("mine")
    arguments = (command, store, "-o", tmp_path / name, "--level", 2)
    assert "--overwrite" in cli(*arguments).err
    assert (tmp_path / name).read_text() == "mine"
    assert cli(*arguments, "--overwrite", "--json").json["ok"]
    assert (tmp_path / name).stat().st_size > 1000


def test_export_takes_a_box_with_open_sides_and_chosen_attributes(store, tmp_path, cli):
    box = ["--bbox", "-inf", "-inf", 5, 500040, "inf", "inf"]
    outcome = cli(
        "export", store, "-o", tmp_path / "p.csv", *box, "--attributes", "across", "--json"
    )
    table = np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "y", "z", "across")
    assert len(table) == outcome.json["vertex_count"] == 15 * 23
    assert (table["across"] == table["x"] - 5e5).all()
