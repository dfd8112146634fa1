"""Pyramids on stores that exist already."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from zarr_vectors.types.points import write_points
from zarr_vectors.validate import validate

import zvnumba as zn
from tests.support.points import assert_holds, assert_pyramid, contents, terrain
from tests.support.validation import block

POSITIONS, ATTRIBUTES = terrain(6000)
GRID = {"chunk_shape": (32.0,) * 3, "bin_shape": (4.0,) * 3}
MODES = {"height": "mean", "color": "mean", "kind": "mode", "valid": "mode"}


def level_zero(store):
    return {key: data for key, data in contents(store).items() if key.startswith("0/")}


@pytest.fixture
def store(tmp_path):
    return zn.write_points(tmp_path / "store", POSITIONS, attributes=ATTRIBUTES, **GRID).store


@pytest.mark.parametrize("generation", ["0.7", "0.9", "0.10"])
def test_levels_are_rebuilt_and_level_0_is_left_alone(tmp_path, generation):
    options = {"attributes": ATTRIBUTES, "format_version": generation, "levels": 3, **GRID}
    store = zn.write_points(tmp_path / "store", POSITIONS, **options).store
    before = level_zero(store)
    result = zn.build_pyramid(store, ratios=[3, 24], agg={"height": "max"})
    assert zn.list_available_ratios(store) == [(1, 1, 1), (3, 3, 3), (24, 24, 24)]
    assert_pyramid(result, MODES | {"height": "max"})
    assert level_zero(store) == before
    assert zn.validate(store, level=5).ok


@pytest.mark.parametrize(
    "options", [{}, {"compressor": "blosc", "shard_shape": 2}, {"chunk_by_attribute": "kind"}]
)
def test_a_store_of_the_reference(tmp_path, options):
    attributes = {name: ATTRIBUTES[name] for name in ("height", "kind")[: 1 + len(options) % 2]}
    store = str(tmp_path / "store")
    write_points(store, POSITIONS, vertex_attributes=attributes, **GRID, **options)
    # Chunked by attribute, the reference makes each point an object, and objects never merge.
    if "chunk_by_attribute" in options:
        assert "--sparsity drops objects" in zn.build_pyramid(store, levels=2).notes[0]
        shutil.rmtree(tmp_path / "store/0/object_index")
        block("0", arrays_present=["vertices", "vertex_attributes"])(tmp_path / "store")
    result = zn.build_pyramid(store, levels=2)
    assert len(result.levels) == 3
    assert_pyramid(result, {name: MODES[name] for name in zn.read_points(store).attributes})
    assert validate(store, level=5).ok
    assert zn.validate(store, level=5).ok


@pytest.mark.parametrize("generation", ["0.7", "0.9"])
def test_links_between_levels_come_and_go(tmp_path, generation):
    options = {"format_version": generation, "levels": 2, **GRID}
    store = zn.write_points(tmp_path / "store", POSITIONS, **options).store
    plain = contents(store)
    for _ in range(2):
        zn.build_pyramid(store, levels=2, cross_level="explicit")
        assert any("/+1/" in key for key in level_zero(store))
        assert zn.validate(store, level=5).ok
    zn.build_pyramid(store, levels=2)
    assert contents(store) == plain


def test_one_level_at_a_time(store):
    zn.coarsen_level(store, 0, 1, bin_ratio=(1, 2, 2))
    zn.coarsen_level(store, source_level=1)
    result = zn.coarsen_level(store, 0, 1, bin_ratio=2)
    assert zn.list_available_ratios(store) == [(1, 1, 1), (2, 2, 2), (2, 4, 4)]
    assert_pyramid(result, MODES)
    before = contents(store)
    for wrong in ({"bin_ratio": 3}, {"bin_ratio": (2, 2)}, {"object_sparsity": 0.25}):
        with pytest.raises(ValueError, match=r"ratio|sparsity"):
            zn.coarsen_level(store, 0, 1, **wrong)
    assert contents(store) == before


def test_a_grid_of_very_many_bins(tmp_path):
    store = zn.write_points(tmp_path / "s", POSITIONS + 40, chunk_shape=64, bin_shape=64).store
    root = json.loads((tmp_path / "s/zarr.json").read_text())
    root["attributes"]["zarr_vectors"]["base_bin_shape"] = [0.25] * 3
    (tmp_path / "s/zarr.json").write_text(json.dumps(root))
    result = zn.build_pyramid(store, ratios=[4, 16])
    assert result.levels[1].bin_shape == (1, 1, 1)
    fine = np.unique(np.floor(POSITIONS + 40), axis=0)
    assert result.levels[1].vertex_count == len(fine)


def test_a_base_bin_that_is_too_coarse_is_reported_and_a_regrid_mends_it(cli, tmp_path):
    positions = terrain(60_000)[0].astype(np.float32)
    write_points(str(tmp_path / "old"), positions, chunk_shape=(128.0,) * 3)
    assert f"zvnumba build {tmp_path / 'old'} -o NEW" in cli("coarsen", tmp_path / "old").err
    done = cli("build", tmp_path / "old", "-o", tmp_path / "new", "--json")
    assert_holds(tmp_path / "new", positions)
    zn.build(zn.open_store(tmp_path / "old"), tmp_path / "again")
    assert contents(tmp_path / "again") == contents(tmp_path / "new")
    assert done.json["levels"][1]["vertex_count"] > 60_000 / 64


def test_many_stores_go_on_past_a_failure(cli, store, tmp_path):
    broken = zn.write_points(tmp_path / "broken", POSITIONS, **GRID).store
    cell = next(path for path in (tmp_path / "broken/0/vertices/c").rglob("*") if path.is_file())
    cell.write_bytes(cell.read_bytes()[:-9])
    done = cli("coarsen", tmp_path / "missing", broken, store, "--levels", 2, "--json")
    assert done.code == 1
    assert [report["ok"] for report in done.json["stores"]] == [False, False, True]
    assert "0/vertices" in done.json["stores"][1]["error"]
    assert zn.list_resolution_levels(broken) == [0]
    assert zn.list_resolution_levels(store) == [0, 1, 2]
    assert not (tmp_path / "missing").exists()


@pytest.mark.parametrize("damage", ["longer", "shorter", "another chunk's", "gone"])
def test_a_damaged_small_cell_is_named(tmp_path, damage):
    positions, attributes = terrain(3000)
    zn.write_points(tmp_path, positions, attributes=attributes, chunk_shape=256)
    files = (tmp_path / "0/vertex_attributes/height/c").rglob("*")
    other, *_, cell = sorted(filter(Path.is_file, files), key=lambda path: path.stat().st_size)
    data = cell.read_bytes()
    cell.unlink()
    if damage != "gone":
        forms = {"longer": data + b"\0", "shorter": data[:-1]}
        cell.write_bytes(forms.get(damage, other.read_bytes()))
    with pytest.raises(zn.StoreError, match="vertex_attributes/height, chunk"):
        zn.build_pyramid(tmp_path, levels=1)
