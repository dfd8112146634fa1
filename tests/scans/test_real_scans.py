"""Stores of the real scans, as laspy, zarr-vectors and plain zarr see them."""

import json
from types import SimpleNamespace

import laspy
import numpy as np
import pyproj
import pytest
import zarr
from numpy.testing import assert_array_equal
from zarr_vectors.types.points import read_points
from zarr_vectors.validate import validate

import zvnumba as zn
from tests.support.scans import (
    SAMPLES,
    assert_same_points,
    assert_same_records,
    by_laspy,
    make_scan,
    sorted_rows,
)


@pytest.fixture(scope="module", params=SAMPLES)
def built(request, data, tmp_path_factory):
    """A sample, laspy's reading of it, and the store that no option was given for."""
    path, store = data / request.param, tmp_path_factory.mktemp("scan") / "scan.zarrvectors"
    zn.build(path, store)
    return SimpleNamespace(path=path, store=store, expected=by_laspy(path))


def by_reference(store, names=(), **options):
    found = read_points(str(store), attribute_names=list(names), **options)
    return SimpleNamespace(positions=found["positions"], attributes=found["vertex_attributes"])


def test_the_reference_validates_the_store(built):
    result = validate(str(built.store), level=5)
    assert result.ok, result.errors


def test_the_reference_reads_laspys_points_at_level_0(built):
    assert_same_points(by_reference(built.store, built.expected.attributes), built.expected)


def test_the_reference_reads_every_coarse_level(built):
    levels = zn.list_resolution_levels(zn.open_store(built.store))
    assert len(levels) > 1 or len(built.expected.positions) <= 20_000
    for level in levels[1:]:
        ours = zn.read_points(built.store, level=level)
        assert_same_points(by_reference(built.store, ours.attributes, level=level), ours)
        assert ours.attributes["source_count"].sum() == len(built.expected.positions)


def test_the_references_box_query_equals_a_filter(built):
    positions = built.expected.positions
    # Long enough to cross chunks, and thin, as the reference's time grows with the bins inside.
    shares = np.array([[0.2, 0.44, 0.25], [0.8, 0.54, 0.7]])
    low, high = np.take_along_axis(np.sort(positions, 0), (shares * len(positions)).astype(int), 0)
    inside = positions[((positions >= low) & (positions <= high)).all(axis=1)]
    assert len(inside)
    found = by_reference(built.store, bbox=(low, high)).positions
    assert_array_equal(sorted_rows(found), sorted_rows(inside))


def test_plain_zarr_reads_every_array(built):
    members = zarr.open_group(built.store, mode="r").members(max_depth=None)
    arrays = {name: node for name, node in members if isinstance(node, zarr.Array)}
    sizes = {name: sum(map(len, array[...].ravel())) for name, array in arrays.items()}
    assert all(sizes.values())
    assert sizes["0/vertices"] == built.expected.positions.nbytes
    for name, values in built.expected.attributes.items():
        assert sizes[f"0/vertex_attributes/{name}"] == values.nbytes


def test_scale_offset_and_crs_are_recorded(built):
    root = json.loads((built.store / "zarr.json").read_text())["attributes"]
    with laspy.open(built.path) as reader:
        header = reader.header
    form, crs = root["zvnumba"]["source"]["las"], root["zarr_vectors"].get("crs")
    assert (form["scales"], form["offsets"]) == (list(header.scales), list(header.offsets))
    assert (crs and pyproj.CRS(crs)) == header.parse_crs()
    assert [source["name"] for source in root["zvnumba"]["sources"]] == [built.path.name]
    assert str(built.path.parent) not in json.dumps(root)


def test_export_gives_the_file_back(built, tmp_path):
    target = tmp_path / f"back{built.path.suffix}"
    assert zn.export(built.store, target).notes == ()
    assert_same_records(target, built.path)


@pytest.mark.parametrize("sample", SAMPLES)
def test_export_gives_the_file_back_from_a_compact_store(data, tmp_path, sample):
    zn.build(data / sample, tmp_path / "store", compact=True, levels=0)
    assert zn.export(tmp_path / "store", tmp_path / "back.las").notes == ()
    assert_same_records(tmp_path / "back.las", data / sample)


def test_the_two_tiles_make_one_store(cli, data, tmp_path):
    store = tmp_path / "tiles.zarrvectors"
    assert cli("build", data / "laz/tiles", "-o", store).code == 0
    assert validate(str(store), level=5).ok
    tiles = [by_laspy(path) for path in sorted((data / "laz/tiles").iterdir())]
    dtypes = {name: v.dtype for tile in tiles for name, v in tile.attributes.items()}
    expected = SimpleNamespace(
        positions=np.vstack([tile.positions for tile in tiles]),
        attributes={
            name: np.concatenate(
                [t.attributes.get(name, np.zeros(len(t.positions), dtype)) for t in tiles]
            )
            for name, dtype in dtypes.items()
        },
    )
    assert len(expected.positions) == 129_390
    assert_same_points(by_reference(store, dtypes), expected)

    zn.export(store, tmp_path / "both.laz")
    assert_same_points(by_laspy(tmp_path / "both.laz"), expected)
    assert laspy.read(tmp_path / "both.laz").header.parse_crs().to_epsg() == 2154


@pytest.mark.parametrize("point_format", range(11))
def test_every_point_format_goes_in_and_comes_back(tmp_path, point_format):
    extra = [
        laspy.ExtraBytesParams("Intensity", "i2", "scaled", scales=[0.5], offsets=[-1.0]),
        laspy.ExtraBytesParams("normal", "3f4"),
    ]
    suffixes = ("las", "laz")[:: 1 if point_format % 2 else -1]
    source, target = (
        tmp_path / f"{name}.{suffix}" for name, suffix in zip("ab", suffixes, strict=True)
    )
    make_scan(source, point_format=point_format, extra=extra, crs=pyproj.CRS(32632))
    zn.build(source, tmp_path / "store", levels=1)
    expected = by_laspy(source)
    expected.attributes["Intensity_2"] = expected.attributes.pop("Intensity")
    assert_same_points(zn.read_points(tmp_path / "store"), expected)
    zn.export(tmp_path / "store", target)
    assert_same_records(target, source)
