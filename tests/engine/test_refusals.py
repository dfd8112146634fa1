"""Bad input and bad options are refused by name, and leave no store that looks complete."""

import shutil

import numpy as np
import pytest
from numcodecs import blosc

import zvnumba as zn
from tests.support.points import assert_holds, contents, terrain
from tests.support.scans import make_scan

POSITIONS, ATTRIBUTES = terrain(2000)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("count", [100, 200_000])
def test_a_position_that_is_not_finite(tmp_path, bad, count):
    positions = terrain(count)[0]
    positions[count - 3, 1] = bad
    with pytest.raises(zn.InputError, match=rf"{count - 3}.*NaN or infinite"):
        zn.write_points(tmp_path / "store", positions)
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunk_shape": 10, "bin_shape": 3}, "--bin-shape 3,3,3 does not divide --chunk-shape"),
        ({"chunk_shape": (1, 2)}, "--chunk-shape has 2 numbers, but the data has 3 axes"),
        ({"chunk_shape": 0}, "--chunk-shape takes positive"),
        ({"chunk_shape": 1e4, "bin_shape": 1}, "Choose larger bins"),
        ({"agg": {"hight": "max"}}, "unknown attribute 'hight'.*height"),
        ({"agg": {"kind": "mean"}}, "text takes mode"),
        ({"agg": {"height": "median"}}, "--agg height takes mean"),
        ({"ratios": [4, 2]}, "cannot decrease"),
        ({"ratios": [(1, 2)]}, "2 numbers for 3 axes"),
        ({"ratios": [1.5]}, "whole numbers"),
        ({"ratios": [1], "levels": 2}, "contradicts"),
        ({"levels": 1, "sparsity": 0.5}, "without object ids"),
        ({"compressor": "gzip"}, "--compressor takes zstd"),
        ({"compact": True}, "--compact needs positions that were scaled integers"),
        ({"memory": "lots"}, "--memory takes a size"),
        ({"draco": True}, "--draco compresses meshes"),
        ({"format_version": "0.8"}, "--format-version takes"),
    ],
)
def test_a_wrong_option(tmp_path, options, message):
    with pytest.raises(zn.OptionError, match=message) as caught:
        zn.write_points(tmp_path / "store", POSITIONS, attributes=ATTRIBUTES, **options)
    assert isinstance(caught.value, ValueError)
    assert not (tmp_path / "store").exists()


def test_an_unknown_option(tmp_path):
    with pytest.raises(TypeError, match="chunks"):
        zn.write_points(tmp_path / "store", POSITIONS, chunks=3)


@pytest.mark.parametrize("name", ["../up", "a/b", "a\\b", "..", "zarr.json", ""])
def test_an_attribute_name_that_is_unsafe_as_a_path(tmp_path, name):
    result = zn.write_points(tmp_path / "store", POSITIONS, attributes={name: ATTRIBUTES["height"]})
    assert "unsafe as a path" in "".join(result.notes)
    assert len(zn.read_points(result.store).attributes) == 1
    assert list(tmp_path.iterdir()) == [tmp_path / "store"]


def test_a_position_that_does_not_fit_the_type(tmp_path):
    with pytest.raises(zn.InputError, match="does not fit --dtype uint8"):
        zn.write_points(tmp_path / "store", POSITIONS, dtype="uint8")


def test_a_store_is_replaced_only_when_asked_and_only_by_a_whole_one(tmp_path):
    store = tmp_path / "store"
    zn.write_points(store, POSITIONS, attributes=ATTRIBUTES, levels=2)
    before = contents(store)
    with pytest.raises(zn.StoreError, match=r"exists already.*--overwrite"):
        zn.write_points(store, POSITIONS[:5])
    spoiled = terrain(200_000)[0]
    spoiled[-1] = np.nan
    with pytest.raises(zn.InputError):
        zn.write_points(store, spoiled, overwrite=True)
    assert contents(store) == before
    zn.write_points(store, POSITIONS[:5], overwrite=True)
    assert_holds(store, POSITIONS[:5])
    assert sorted(path.name for path in store.iterdir()) == ["0", "zarr.json"]


def test_overwrite_spares_an_input_inside_the_output(tmp_path):
    zn.write_points(tmp_path / "store", POSITIONS[:5])
    np.save(tmp_path / "store/points.npy", POSITIONS)
    before = contents(tmp_path)
    with pytest.raises(zn.OptionError, match=r"would delete the input .*points\.npy"):
        zn.build([tmp_path / "store/points.npy"], tmp_path / "store", overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize("name", ["", "notes.txt", "zarr.json"])
def test_overwrite_replaces_nothing_but_a_store(tmp_path, name, dry_run):
    if name:
        (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text('{"attributes": {}}')
    before = contents(tmp_path)
    with pytest.raises(zn.StoreError, match="not a Zarr Vectors store"):
        zn.write_points(tmp_path / "out", POSITIONS, overwrite=True, dry_run=dry_run)
    assert contents(tmp_path) == before


def test_too_little_memory_names_an_amount_that_is_enough(tmp_path):
    positions = terrain(600_000)[0]
    options = {"chunk_shape": 4096, "bin_shape": 512, "memory": "16MiB"}
    with pytest.raises(zn.ResourceError, match="Raise --memory") as caught:
        zn.write_points(tmp_path / "store", positions + 2048, **options)
    assert not (tmp_path / "store").exists()
    options["memory"] = next(w.strip(",.") for w in str(caught.value).split()[::-1] if "MiB" in w)
    assert zn.write_points(tmp_path / "store", positions + 2048, **options).vertex_count == 600_000


def test_too_little_disk(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(zn.ResourceError, match="--scratch on another disk"):
        zn.write_points(tmp_path / "store", POSITIONS)
    assert not (tmp_path / "store").exists()


def test_a_cell_past_the_formats_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(blosc, "MAX_BUFFERSIZE", 40_000)
    with pytest.raises(zn.OptionError, match=r"in one cell.*smaller --chunk-shape"):
        zn.write_points(tmp_path / "store", POSITIONS + 100, chunk_shape=1000)
    assert not (tmp_path / "store").exists()


def test_a_dry_run_foretells_the_build_and_writes_nothing(cli, tmp_path):
    make_scan(tmp_path / "scan.las", count=50_000)
    arguments = ("build", tmp_path / "scan.las", "-o", tmp_path / "store")
    assert "Nothing was written" in cli(*arguments, "--dry-run").out
    plan = cli(*arguments, "--dry-run", "--json").json
    assert not (tmp_path / "store").exists()
    built = cli(*arguments, "--json").json
    for key in ("vertex_count", "chunk_count", "bin_shape", "chunk_shape"):
        assert plan["levels"][0][key] == built["levels"][0][key]
    size = sum(level["stored_bytes"] for level in built["levels"])
    assert 0.7 < plan["plan"]["store_bytes"] / size < 1.4
    assert cli(*arguments, "--dry-run").code == 1


def test_wrong_usage_exits_with_2(cli, tmp_path):
    make_scan(tmp_path / "scan.las")
    done = cli("build", tmp_path / "scan.las", "-o", tmp_path / "s", "--levels", -1, "--json")
    assert (done.code, done.json["ok"]) == (2, False)
    assert "--levels" in done.err
