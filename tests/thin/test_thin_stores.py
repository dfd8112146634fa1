"""Thinned stores: what they record, who reads them, and when the summary names the method."""

import numpy as np
import pytest
from zarr_vectors.validate import validate

import zvnumba as zn
from tests.support import thinning
from tests.support.geometry_model import KINDS, Shape, random_shape
from tests.support.points import contents
from tests.topology.test_reference import assert_read_alike
from zvnumba.preview import page

pytestmark = pytest.mark.filterwarnings("ignore")

GRID = {"chunk_shape": 32, "bin_shape": 1}
THIN = {"method": "thin", "seed": 7, "ratios": [2, 4]}


def shape_of(kind):
    if kind == "mesh":
        vertices, quads = thinning.tube(40)
        return Shape(kind, vertices.astype("f4") + 2, np.zeros(320, int), {}, quads)
    shape = random_shape(kind, 5, objects=5, size=60)
    shape.positions[:, 1:] = np.abs(shape.positions[:, 1:])  # Each array costs it a millisecond.
    return shape


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "polyline"])
def test_the_reference_reads_it_and_coarsen_follows_it(tmp_path, kind):
    store = tmp_path / "s"
    shape_of(kind).write(store, **GRID, **THIN)
    report = validate(str(store), level=5)
    assert report.ok, report.errors
    for level in (1, 2):
        assert_read_alike(store, kind, level)
    files = contents(store)
    zn.build_pyramid(store, ratios=[2], workers=1)
    zn.coarsen_level(store, 1)
    made = contents(store)
    # The level that was made alone names level 0 as its parent, and the root records other ratios.
    assert {key for key in files | made if files.get(key) != made.get(key)} <= {
        "2/zarr.json",
        "zarr.json",
    }


def test_the_method_is_changed_for_all_levels_or_for_none(tmp_path, cli):
    points = np.random.default_rng(0).uniform(0, 30, (500, 2))
    zn.write_points(tmp_path / "merged", points, **GRID, ratios=[2, 4])
    zn.write_points(tmp_path / "s", points, **GRID, **THIN)
    for options in ({"method": "merge"}, {"seed": 1}):
        with pytest.raises(zn.OptionError, match="level 1 is thinned with the seed 7"):
            zn.coarsen_level(tmp_path / "s", 1, **options)
    with pytest.raises(zn.OptionError, match="level 1 is merged"):
        zn.coarsen_level(tmp_path / "merged", 1, method="thin")
    files = contents(tmp_path / "s")
    assert cli("coarsen", tmp_path / "s", "--ratios", "2,4").code == 0
    assert contents(tmp_path / "s") == files
    assert cli("coarsen", tmp_path / "s", "--ratios", "2,4", "--method", "merge").code == 0
    assert contents(tmp_path / "s") == contents(tmp_path / "merged")


def advice(result):
    return [note for note in result.notes if "--method thin" in note]


@pytest.mark.parametrize("as_text", [False, True])
def test_one_line_names_thin_for_a_label_with_hundreds_of_values(tmp_path, as_text):
    rng = np.random.default_rng(0)
    points, codes = rng.uniform(0, 30, (2000, 2)), rng.integers(0, 300, 2000)

    def written(values, **options):
        values = values.astype(str) if as_text else values
        attributes = {"cell_id": values, "label": values}
        options = {"levels": 1, "overwrite": True, **GRID, **options}
        return advice(zn.write_points(tmp_path / "s", points, attributes=attributes, **options))

    assert not written(codes % 20)
    assert not written(codes, method="thin")
    assert not written(codes, agg={"cell_id": "sample", "label": "mode"})
    assert not written(codes, levels=0)
    assert len(advice(zn.build_pyramid(tmp_path / "s", levels=1))) == len(written(codes)) == 1


@pytest.mark.parametrize(("kind", "lines"), [("streamline", 1), ("polyline", 0)])
def test_one_line_names_thin_for_a_tractogram(tmp_path, kind, lines):
    assert len(advice(shape_of(kind).write(tmp_path / "s", **GRID, ratios=[2, 4]))) == lines


@pytest.mark.parametrize("method", ["merge", "thin"])
def test_the_captions_of_a_sheet_count_what_each_level_holds(tmp_path, monkeypatch, method):
    captions, compose = [], page.compose

    def noting(title, panels, *rest):
        captions.append(panels[1].caption)
        return compose(title, panels, *rest)

    monkeypatch.setattr(page, "compose", noting)
    for kind in ("polyline", "mesh"):
        shape_of(kind).write(tmp_path / kind, method=method, ratios=[2], sparsity=0.4, **GRID)
        zn.preview(tmp_path / kind, tmp_path / f"{kind}.png", sheet=True, size=100)
    paths = zn.read_polylines(tmp_path / "polyline", level=1)
    mesh = zn.read_mesh(tmp_path / "mesh", level=1)
    assert captions[0][1] == f"2 paths of {len(paths.positions)} rows"
    assert captions[1][0].startswith(f"Level 1: {len(mesh.positions)} vertices")
    assert captions[1][1] == f"{len(mesh.faces)} faces"
