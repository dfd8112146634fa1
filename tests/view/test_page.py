"""The page, in Chromium. The `show` fixture checks that no request leaves the viewer's server."""

import io
from base64 import b64decode

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import zvnumba as zn
from benchmarks.browser import wait_until_drawn
from tests.support.store_cases import make, write_ours
from zvnumba.format.schema import GEOMETRIES
from zvnumba.preview.palette import las_class
from zvnumba.view import levels

SURVEY = np.array([500_000.0, 6_600_000.0, 300.0])
MIDDLE = np.array([300, 200])
MARKUP = '<img src=x onerror="window.ran=1">'


def picture(page):
    url = page.evaluate("document.getElementById('canvas').toDataURL()")
    return np.array(Image.open(io.BytesIO(b64decode(url.partition(",")[2]))))[..., :3].astype(int)


def lit(page):
    """Return which pixels are brighter than any of the background."""
    return picture(page).max(axis=2) > 50


def from_above(target, span):
    return f"view={','.join(map(str, [*target, span]))},0,90&parallel"


def pose(page, action):
    """Do something that moves the camera; return its target, span and angles from the address."""
    before = page.url
    action()
    page.wait_for_url(lambda url: url != before)
    wait_until_drawn(page)
    return np.array(page.url.partition("view=")[2].partition("&")[0].split(","), float)


def drag(page, start, end, button="left"):
    page.mouse.move(*start)
    page.mouse.down(button=button)
    page.mouse.move(*end)
    page.mouse.up(button=button)


def table(page, name):
    page.locator(f"#{name} tr").first.wait_for()
    return dict(row.split("\t") for row in page.locator(f"#{name} tr").all_inner_texts())


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """A square of 64 m at survey coordinates: ground in the west, a building in the east."""
    x, y = np.mgrid[:400, :400].reshape(2, -1) * 0.16
    positions = (np.column_stack([x, y, np.sin(x / 9) * np.cos(y / 7)]) + SURVEY).round(3)
    attributes = {"classification": np.where(x < 32, 2, 6).astype("u1"), "row": np.arange(len(x))}
    path = tmp_path_factory.mktemp("field") / "store"
    axes = [{"name": name, "unit": "meter"} for name in "xyz"]
    options = {"chunk_shape": 32, "bin_shape": 0.5, "levels": 2, "axes": axes}
    zn.write_points(path, positions, attributes=attributes, **options)
    return path, positions


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_every_geometry_draws(show, tmp_path, geometry):
    case = make(geometry)
    write_ours(tmp_path / "store", case)
    page = show(tmp_path / "store")
    expected = {"point_cloud": "60 points", "line": "30 segments", "mesh": "45 triangles"}
    segments = 57 if case.links is None else len(case.links)
    words = expected.get(geometry, f"{segments} segments")
    assert page.inner_text("#status") == f"{words} · level 0"
    drawn = lit(page)
    assert 0.002 < drawn.mean() < 0.6
    assert not drawn[[0, -1]].any() and not drawn[:, [0, -1]].any()


def test_zooming_in_reaches_level_0_without_a_hole_and_within_the_budget(show, field):
    page = show(field[0], from_above(SURVEY + 32, 400) + "&budget=40000&shading=0")
    assert wait_until_drawn(page)["levels"] == "1"
    held = []
    page.route("**/tile?*", lambda route: held.append(route))
    page.mouse.move(*MIDDLE.tolist())
    with page.expect_request("**/tile?*"):
        page.mouse.wheel(0, -1500)
    # While the finer tiles are held back, the coarse one covers the screen.
    assert page.inner_text("#status").startswith("Loading")
    assert lit(page).all()
    for route in held:
        route.continue_()
    page.unroute("**/tile?*")
    status = wait_until_drawn(page)
    assert status["levels"] == "0"
    assert 10_000 < int(status["drawn"]) <= 40_000
    assert lit(page).all()


def test_a_click_shows_a_stored_point_and_two_measure(show, field):
    store, positions = field
    first, other = 80_200, 80_200 - 3 * 400 + 2
    page = show(store, from_above(positions[first], 2))
    page.mouse.click(*MIDDLE.tolist())
    shown = table(page, "fields")
    assert [float(shown[axis]) for axis in "xyz"] == positions[first].tolist()
    assert (shown["row"], shown["classification"]) == (str(first), "6")
    page.mouse.click(*(MIDDLE + (positions[other] - positions[first])[:2] * [200, -200]).tolist())
    length = np.linalg.norm(positions[other] - positions[first])
    assert float(table(page, "distance")["distance"].removesuffix(" m")) == round(length, 4)
    assert table(page, "fields")["row"] == str(other)
    assert page.inner_text("#scale") == "0.5 m"
    assert page.locator("#scale-bar").bounding_box()["width"] == 100


def test_millimetres_stay_apart_on_screen_in_a_tile_of_kilometres(show, tmp_path):
    steps = np.array([[0, 0, 0], [1, 0, 0], [3, 1, 0], [-2, -1, 0]])
    here = SURVEY + np.array([4321.987, 1234.561, 0])
    zn.write_points(tmp_path / "store", np.vstack([here + steps / 1000, SURVEY]), chunk_shape=8192)
    page = show(tmp_path / "store", from_above(here, 0.008) + "&color=plain")
    pixels = np.argwhere(lit(page))[:, ::-1] + 0.5
    expected = MIDDLE + steps[:, :2] * [50, -50]
    nearest = np.linalg.norm(pixels[:, None] - expected, axis=2).argmin(axis=1)
    assert_allclose([pixels[nearest == n].mean(axis=0) for n in range(4)], expected, atol=1)


def test_the_camera_follows_the_mouse_and_the_address_keeps_the_view(show, field):
    start = SURVEY + np.array([32, 32, 0])
    page = show(field[0], from_above(start, 400))
    panned = pose(page, lambda: drag(page, (500, 300), (520, 290), "right"))
    assert_allclose(panned, [*start - [20, 10, 0], 400, 0, 90], rtol=0, atol=0.01)
    # The place under the cursor, 220 m east of the target, stays there.
    zoomed = pose(page, lambda: page.mouse.wheel(0, -100))
    assert zoomed[3] < 400
    assert zoomed[0] + 220 * zoomed[3] / 400 == pytest.approx(panned[0] + 220, abs=0.05)
    turned = pose(page, lambda: drag(page, (500, 300), (400, 200)))
    assert turned[4:].tolist() == [30, 60]
    page.click("#name")
    assert pose(page, lambda: page.click("#views >> text=side"))[4:].tolist() == [90, 0]
    pose(page, lambda: page.select_option("#color", "row"))
    before = picture(page)
    page.reload()
    wait_until_drawn(page)
    assert page.input_value("#color") == "row"
    assert (picture(page) != before).any(axis=2).mean() < 0.001


def test_classes_have_the_colours_of_preview_and_can_be_hidden(show, field):
    page = show(field[0], from_above(SURVEY + 32, 200) + "&color=class&shading=0")
    west, east = (200, 270), (200, 330)
    assert_array_equal(
        [picture(page)[at] for at in (west, east)], [las_class(n)[1] for n in (2, 6)]
    )
    page.click("#name")
    assert page.locator("#legend .entry").all_inner_texts() == ["2 ground", "6 building"]
    pose(page, lambda: page.click("#legend >> text=ground"))
    assert [lit(page)[at] for at in (west, east)] == [False, True]
    assert page.url.endswith("hide=2")


def test_size_and_lighting_change_the_picture(show, tmp_path):
    zn.write_points(tmp_path / "store", np.random.default_rng(0).normal(size=(3000, 3)))
    page = show(tmp_path / "store", "shading=0&color=plain")
    page.click("#name")
    flat = lit(page)
    assert len(np.unique(picture(page)[flat], axis=0)) == 1
    pose(page, lambda: page.fill("#shading", "1"))
    assert picture(page)[flat].std(axis=0).min() > 10
    pose(page, lambda: page.fill("#size", "0.3"))
    assert lit(page).sum() < flat.sum() / 2


def test_a_flat_store_is_seen_from_above_and_time_has_a_slider(show, tmp_path):
    rng = np.random.default_rng(0)
    zn.write_points(tmp_path / "flat", rng.uniform(0, 9, (50, 2)))
    page = show(tmp_path / "flat")
    assert lit(page).any() and page.is_hidden("#time")
    assert pose(page, lambda: drag(page, (300, 200), (350, 250)))[4:].tolist() == [0, 90]

    moving = np.column_stack([np.repeat([10, 20, 30], [40, 50, 60]), rng.uniform(0, 9, (150, 3))])
    axes = [{"name": "t", "type": "time"}, *({"name": name} for name in "xyz")]
    zn.write_points(tmp_path / "moving", moving, axes=axes, levels=1)
    page = show(tmp_path / "moving")
    assert (page.inner_text("#time-text"), wait_until_drawn(page)["drawn"]) == ("t: 10", "40")
    page.fill("#step", "2")
    assert (page.inner_text("#time-text"), wait_until_drawn(page)["drawn"]) == ("t: 30", "60")
    page.check("#all-steps")
    assert wait_until_drawn(page)["drawn"] == "150"


def test_a_mesh_without_a_pyramid_keeps_to_the_budget_and_says_so(show, tmp_path, monkeypatch):
    monkeypatch.setattr(levels, "LINKED_VERTICES_PER_TILE", 500)
    corners = np.random.default_rng(0).uniform(0, 80, (3000, 1, 3)) + np.eye(3)
    faces = np.arange(9000).reshape(-1, 3)
    zn.write_mesh(tmp_path / "store", corners.reshape(-1, 3), faces, chunk_shape=30)
    page = show(tmp_path / "store", "budget=1000")
    assert 500 < int(wait_until_drawn(page)["drawn"]) < 1200
    assert "beyond the budget" in page.inner_text("#status")


def test_text_from_a_store_stays_text(show, tmp_path):
    store = tmp_path / MARKUP
    zn.write_points(store, np.zeros((1, 3)), attributes={"label": np.array([MARKUP])})
    page = show(store, "color=label")
    page.mouse.click(*MIDDLE.tolist())
    assert table(page, "fields")["label"] == MARKUP
    assert page.text_content("#name") == page.text_content("#legend") == MARKUP
    assert page.evaluate("[document.images.length, window.ran]") == [0, None]


def test_a_damaged_chunk_is_named_and_the_others_are_drawn(show, tmp_path):
    store, points = tmp_path / "store", np.random.default_rng(0).uniform(0, [20, 10, 10], (900, 3))
    zn.write_points(store, points, chunk_shape=10)
    cell = max(
        path for path in (store / "0/vertices").rglob("*") if path.name.isdigit() and path.is_file()
    )
    whole = cell.read_bytes()
    cell.write_bytes(whole[: len(whole) // 2])
    page = show(store)
    assert "0/vertices" in page.inner_text("#messages")
    assert int(wait_until_drawn(page)["drawn"]) == (points[:, 0] < 10).sum()
    cell.write_bytes(whole)
    page.click("#retry")
    assert wait_until_drawn(page)["drawn"] == "900"
    assert page.is_hidden("#messages")


def test_a_browser_without_webgl2_is_told(show, field):
    page = show(field[0], script="HTMLCanvasElement.prototype.getContext = () => null")
    assert "no WebGL2" in page.inner_text("#messages")
