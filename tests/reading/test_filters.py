"""`where`, `polygon` and `near` equal a NumPy or shapely filter of the whole."""

import json
from itertools import pairwise

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.geometry_model import random_shape
from tests.support.reading import Watched, in_box, runs_inside

COUNT = 120_000
ORIGIN = np.array([500_000.0, 5_400_000.0, 0.0])
SEEDS = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def table():
    """Four chunks that are large enough for their bins to be used; many points lie on borders."""
    rng = np.random.default_rng(0)
    positions = rng.uniform((-32, -32, 0), (32, 32, 8), (COUNT, 3))
    positions[::5] = np.floor(positions[::5])
    quality = rng.integers(0, 10, COUNT).astype("f4") / 10
    quality[::7] = np.nan
    words = np.array(["Actb", "Sox2", "it's", None])
    return {
        "positions": positions + ORIGIN,
        "row": np.arange(COUNT),
        "classification": rng.integers(0, 8, COUNT, dtype="u1"),
        "returns": rng.integers(-3, 8, COUNT, dtype="i2"),
        "scan quality": quality,
        "flag": rng.random(COUNT) < 0.5,
        "color": rng.integers(0, 256, (COUNT, 3), dtype="u1"),
        "id": np.uint64(2**64 - 1) - rng.integers(0, 3, COUNT, dtype="u8"),
        "gene": rng.choice(words, COUNT),
        "guess": rng.choice(words[1:], COUNT),
    }


@pytest.fixture(scope="module")
def store(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("filters") / "store"
    attributes = {name: values for name, values in table.items() if name != "positions"}
    grid = {"chunk_shape": (32, 32, 8), "bin_shape": (1, 2, 4), "ratios": [1], "compressor": "none"}
    zn.write_points(path, table["positions"], attributes=attributes, agg={"id": "min"}, **grid)
    return zn.open_store(path)


def check(store, table, expected, **options):
    found = zn.read_points(store, attributes=["row"], **options)
    rows = found.attributes["row"]
    assert_array_equal(np.sort(rows), np.flatnonzero(expected))
    assert_array_equal(found.positions, table["positions"][rows])


@pytest.fixture(scope="module")
def tests(table):
    """Conditions, each with the mask that it stands for."""
    x, _, z = table["positions"].T
    kind, quality, gene = table["classification"], table["scan quality"], table["gene"]
    known = gene != None  # noqa: E711
    return {
        "classification in (2, 6)": np.isin(kind, [2, 6]),
        "classification NOT IN [2, 258, -254, 3.0, 4.5,]": ~np.isin(kind, [2, 3]),
        "classification in ()": np.zeros(COUNT, bool),
        "classification > 900": np.zeros(COUNT, bool),
        "classification > -1": np.ones(COUNT, bool),
        "classification <= 2.5": kind <= 2,
        "classification = returns": kind == table["returns"],
        "-2 < returns <= 3": (table["returns"] > -2) & (table["returns"] <= 3),
        "`scan quality` == 0.3": quality == np.float32(0.3),
        "`scan quality` <> 0.3": quality != np.float32(0.3),
        "`scan quality` in (0.1, 0.7, 1e300)": np.isin(quality, np.float32([0.1, 0.7])),
        "`scan quality` is null": np.isnan(quality),
        "`scan quality`": quality > 0,
        "flag": table["flag"],
        "flag == False": ~table["flag"],
        "green >= 128": table["color"][:, 1] >= 128,
        "color[2] < red": table["color"][:, 2] < table["color"][:, 0],
        f"id == {2**64 - 2}": table["id"] == np.uint64(2**64 - 2),
        f"id in ({2**64 - 1}, {10**30})": table["id"] == np.uint64(2**64 - 1),
        "gene == 'Sox2'": gene == "Sox2",
        'gene != "Actb"': gene != "Actb",
        "gene == 'Nanog'": np.zeros(COUNT, bool),
        r"gene in ('it\'s', 'Nanog')": gene == "it's",
        "gene < 'T'": (gene == "Actb") | (gene == "Sox2"),
        "gene is not None": known,
        "gene == guess": known & (gene == table["guess"]),
        "x >= 500003": x >= 500003,
        "499990 == x": x == 499990,
        "z <= 4": z <= 4,
        "z < inf": np.ones(COUNT, bool),
        "z > classification": z > kind,
    }


def test_each_kind_of_condition(store, table, tests):
    for where, expected in tests.items():
        check(store, table, expected, where=where)


def random_condition(rng, tests, depth=3):
    """Return `or` of `and` of `not`, with brackets only around what is nested deeper."""

    def factor():
        where = str(rng.choice(list(tests)))
        mask = tests[where]
        if depth and rng.random() < 0.2:
            where, mask = random_condition(rng, tests, depth - 1)
            where = f"({where})"
        return (f"not {where}", ~mask) if rng.random() < 0.3 else (where, mask)

    def joined(word, combine, part):
        texts, masks = zip(*(part() for _ in range(rng.integers(1, 3))), strict=True)
        return f" {word} ".join(texts), combine.reduce(masks)

    return joined("or", np.logical_or, lambda: joined("and", np.logical_and, factor))


def random_polygon(rng, centre, reach):
    """Return several parts, some with holes, whose corners are at no special places."""

    def star(radius):
        angles = np.linspace(0, 2 * np.pi, rng.integers(4, 40))[1:] + rng.random()
        arms = radius * rng.uniform(0.2, 1, (len(angles), 1))
        middle = centre + rng.uniform(-reach, reach, 2)
        return shapely.Polygon(middle + arms * np.c_[np.cos(angles), np.sin(angles)])

    shape = shapely.union_all([star(reach * rng.choice([0.1, 1, 2])) for _ in range(3)])
    cut = shape.difference(shapely.union_all([star(reach / 4) for _ in range(4)]))
    return shape if cut.is_empty else cut


@given(seed=SEEDS)
def test_any_mix_of_selections_equals_a_filter(store, table, tests, seed):
    rng, positions = np.random.default_rng(seed), table["positions"]
    options, expected = {}, np.ones(COUNT, bool)
    if rng.random() < 0.5:
        options["where"], mask = random_condition(rng, tests)
        expected &= mask
    if rng.random() < 0.5:
        options["polygon"] = random_polygon(rng, ORIGIN[:2], 25)
        shapely.prepare(options["polygon"])
        expected &= shapely.contains_xy(options["polygon"], *positions.T[:2])
    if rng.random() < 0.4:
        point = (ORIGIN + rng.integers((-35, -35, 0), (35, 35, 8)))[: rng.integers(2, 4)]
        options["near"] = point, radius = point, rng.choice([0, 1, 5, 13, 30.5])
        expected &= ((positions[:, : len(point)] - point) ** 2).sum(axis=1) <= radius**2
    if rng.random() < 0.3:
        options["bbox"] = ORIGIN + np.sort(rng.integers(-40, 40, (2, 3)), axis=0)
        expected &= in_box(positions, options["bbox"])
    check(store, table, expected, **options)
    count = int(expected.sum())
    assert store.choose_level(max(count, 1), **options) == 0
    assert count < 2 or store.choose_level(count - 1, **options) == 1


def test_polygons_that_tile_share_no_vertex_and_a_rectangle_is_a_box(store, table):
    a, b, c, d = ORIGIN[:2] + np.array([[-8, -8], [8, -8], [8, 8], [-8, 8]])
    inside = in_box(table["positions"][:, :2], (a, c))
    check(store, table, inside, polygon=[a, b, c, d])
    halves = [zn.read_points(store, polygon=half) for half in ([a, b, c], [a, d, c, a])]
    rows = np.concatenate([half.attributes["row"] for half in halves])
    assert_array_equal(np.sort(rows), np.flatnonzero(inside))


def test_every_form_of_a_polygon(store, table, tmp_path):
    first, second = (shapely.Point(ORIGIN[:2] + shift).buffer(9.1) for shift in (0.01, 5.01))
    features = [{"type": "Feature", "geometry": s.__geo_interface__} for s in (first, second)]
    features.append({"type": "Feature", "geometry": None})
    collection = {"type": "FeatureCollection", "features": features}
    file = tmp_path / "área.geojson"
    expected = shapely.contains_xy(first | second, *table["positions"].T[:2])
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        file.write_text(json.dumps(collection, indent=1), encoding, newline="\r\n")
        check(store, table, expected, polygon=file)
    with_heights = shapely.force_3d(shapely.GeometryCollection([first, second]), 99)
    for polygon in (collection, json.dumps(collection), str(file), with_heights):
        check(store, table, expected, polygon=polygon)


def test_regions_skip_the_chunks_and_bins_that_they_miss(store):
    def read(**options):
        backend = Watched(store.url)
        assert len(zn.read_points(backend, attributes=[], **options))
        return len(backend.cells("0/vertices")), backend.bytes_of("0/vertices")

    chunk_bytes = COUNT // 4 * 24
    # The box around each of these touches all four chunks.
    bend = np.add(ORIGIN[:2], [[-30, -30], [30, -30], [30, 30], [29, 30], [29, -29], [-30, -29]])
    cells, size = read(polygon=bend)
    assert cells == 3
    assert size < 2.2 * chunk_bytes
    assert read(near=(ORIGIN + np.array([9, 9, 0]), 10))[0] == 3
    cells, size = read(where="500004 <= x < 500005 and y > 5400001")
    assert cells == 1
    assert size < chunk_bytes / 4


def test_every_way_of_reading_takes_the_same_selection(store, table, tmp_path, cli):
    corners = np.add(ORIGIN[:2], [[-20.3, -9.1], [25.7, -3.3], [0.1, 30.9]])
    options = {"where": "gene == 'Sox2' and z < 6", "polygon": corners, "near": (ORIGIN[:2], 20)}
    rows = zn.read_points(store, **options).attributes["row"]
    assert len(rows) > 1000
    chunks = store.iter_chunks(attributes=["row"], **options)
    assert_array_equal(np.concatenate([chunk.attributes["row"] for chunk in chunks]), rows)
    assert_array_equal(store.to_dask(**options).row.compute(), rows)
    words = ["--where", options["where"], "--polygon", *corners.ravel(), "--near", *ORIGIN[:2], 20]
    cli("export", store.url, "-o", tmp_path / "p.csv", *words, "--attributes", "row")
    assert_array_equal(np.loadtxt(tmp_path / "p.csv", delimiter=",", skiprows=1)[:, 3], rows)
    (tmp_path / "a.json").write_text(shapely.to_geojson(shapely.Polygon(corners)))
    words = ["--polygon", tmp_path / "a.json", "--size", 100, "--where"]
    assert cli("preview", store.url, "-o", tmp_path / "p.png", *words, "z < 6").code == 0
    outcome = cli("preview", store.url, "-o", tmp_path / "q.png", *words, "z > 8")
    assert "holds nothing to draw" in outcome.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "clasification == 2"}, "has x, y, z, row, .*Did you mean 'classification'"),
        ({"where": "gene == Nanog"}, "names 'Nanog'.*Text goes in quotes"),
        ({"where": "gene == 2"}, "which is text, with a number"),
        ({"where": "row in (1, 'a')"}, "which is a number, with text"),
        ({"where": "color > 2"}, "red, green, blue"),
        ({"where": "z > 1 & z < 2"}, "expected 'and', 'or' or the end at '& z < 2'"),
        ({"where": "(z > 1"}, r"expected '\)' at its end"),
        ({"where": "1 < 2"}, "expected a name"),
        ({"where": "gene == 'open"}, "Cannot read"),
        ({"where": ""}, "Cannot read"),
        ({"where": "__import__('os').getcwd()"}, "Cannot read"),
        ({"where": "(" * 999 + "flag" + ")" * 999}, "fewer nested brackets"),
        ({"where": True}, "where is text"),
        ({"near": [1, 2, 3]}, "a point and a radius"),
        ({"near": ([1], 2)}, "each of x, y or of x, y, z"),
        ({"near": ([1, 2], -1)}, "not negative"),
        ({"polygon": [[0, 0], [1, 1]]}, "three or more corners"),
        ({"polygon": [[0, 0], [1, 1], [np.nan, 1]]}, "not finite"),
        ({"polygon": shapely.Point(0, 0)}, "holds a Point"),
        ({"polygon": shapely.Polygon()}, "is empty"),
        ({"polygon": {"type": "Polygon"}}, "not a GeoJSON geometry"),
        ({"polygon": "missing.geojson"}, "Cannot read the polygon missing.geojson"),
        ({"polygon": __file__}, "test_filters.py is not GeoJSON"),
    ],
)
def test_bad_selections(store, options, message):
    with pytest.raises(zn.OptionError, match=message):
        zn.read_points(store, **options)


def test_a_polygon_in_degrees_over_a_projected_store_is_pointed_out(tmp_path):
    zn.write_points(tmp_path / "s", ORIGIN[None], crs="EPSG:32632")
    with pytest.warns(UserWarning, match="seems to be in degrees"):
        assert len(zn.read_points(tmp_path / "s", polygon=[[8, 48], [10, 48], [9, 50]])) == 0


def test_float32_positions_are_compared_as_numpy_would(tmp_path):
    x = np.float32([0.1, 0.3, 0.7]).repeat(10_000)
    zn.write_points(tmp_path / "s", np.c_[x, x], chunk_shape=1, bin_shape=0.1, levels=0)
    for value in (0.1, 0.3, 0.7):
        assert len(zn.read_points(tmp_path / "s", where=f"x == {value}")) == 10_000


@pytest.fixture(scope="module", params=["streamline", "mesh"])
def objects(request, tmp_path_factory):
    shape = random_shape(request.param, 3, objects=12, gaps=True)
    shape.attributes["row"] = np.arange(len(shape.ids))
    path = tmp_path_factory.mktemp("objects") / "store"
    shape.write(path, chunk_shape=8, bin_shape=2, levels=0)
    return shape, zn.open_store(path)


@given(seed=SEEDS, whole=st.booleans())
def test_paths_and_links_follow_their_vertices(objects, seed, whole):
    (shape, store), rng = objects, np.random.default_rng(seed)
    polygon, dropped = random_polygon(rng, np.zeros(2), 8), rng.integers(0, len(shape.ids), 30)
    kept = shapely.contains_xy(polygon, *shape.positions.T[:2])
    kept[dropped] = False
    kept = np.isin(shape.ids, shape.ids[kept]) if whole else kept
    options = {"polygon": polygon, "where": f"row not in {dropped.tolist()}", "whole": whole}
    if shape.links is None:
        found = zn.read_polylines(store, **options)
        runs = [found.attributes["row"][a:b].tolist() for a, b in pairwise(found.offsets)]
        assert runs == runs_inside(shape.ids, kept)
    else:
        found = zn.read_mesh(store, **options)
        faces = found.attributes["row"][found.faces]
        assert sorted(faces.tolist()) == sorted(shape.links[kept[shape.links].all(1)].tolist())
    assert_array_equal(found.positions, shape.positions[found.attributes["row"]])
