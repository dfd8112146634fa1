"""Sound stores pass, and the broken ones that zarr-vectors passes do not."""

from fnmatch import fnmatch

import numpy as np
import pytest

import zvnumba as zn
from tests.support.validation import (
    GONE,
    attributes,
    block,
    both,
    cell,
    edit,
    level,
    lose,
    manifest,
    put,
    remove,
    root,
    sample_path,
    write,
)
from zvnumba.validate.run import TABLE

GENERATIONS = ["0.7", "0.9", "0.10"]

# What each sample warns of. Every pyramid also has a bin larger than its chunk.
LOST = {"attribute_names_consistent"}
WARNINGS = {
    "points_pyramid": {"sparsity_for_point_cloud", *LOST},
    "grown_pyramid": LOST,
    "objects_pyramid": {"sparsity_for_point_cloud", "object_attr_names_consistent"},
    "streamline": {"attribute_width"},
    "streamline_pyramid": {"attribute_width", "object_attr_names_consistent", *LOST},
    "graph": {"link_attributes_paired"},
    "graph_pyramid": {"link_attributes_paired", "edges_array"},
    "skeleton_pyramid": {"edges_array"},
    "mesh": {"attribute_width"},
    "sharded": {"attribute_width"},
    "mesh_pyramid": {"attribute_width", "edges_array", *LOST},
    "border": {"vertices_in_chunk"},
    "composite": {"side_geometries"},
    "traced": {"obj_index_meta", "vertex_count_true"},
}


@pytest.mark.parametrize("generation", ["0.7", "0.9"])
def test_stores_of_the_reference_pass(request, generation):
    stores = sorted(sample_path(request, f"{generation}/points").parent.iterdir())
    assert len(stores) > 20
    for store in stores:
        report = zn.validate(store, level=5)
        assert report.ok, str(report)
        expected = WARNINGS.get(store.name, set()) | {"link_fragments_dtype"}
        if store.name.endswith("_pyramid"):
            expected |= {"bin_shape_divides_chunk", "bin_shape_le_chunk"}
        assert {check.name for check in report.warnings} <= expected, str(report)


def test_a_draft_store_passes_the_rules_as_written(request):
    report = zn.validate(sample_path(request, "draft"), level=5, strict=True)
    assert report.ok
    assert [check.name for check in report.warnings] == ["draft_data_unchecked"]
    assert not zn.validate(sample_path(request, "draft"), level=2, strict=True).warnings


def write_own(geometry, store, **options):
    rng = np.random.default_rng(0)
    count = 240
    positions = rng.uniform(-16, 16, (count, 3)).astype("f4")
    values = {"heat": rng.random(count), "kind": rng.choice(["a", "b"], count)}
    rows = np.arange(count)
    options |= {"chunk_shape": (16, 32, 32), "bin_shape": 4, "ratios": [1, 2], "attributes": values}
    if geometry == "point_cloud":
        zn.write_points(store, positions, **options)
    elif geometry == "line":
        options["attributes"] = {"heat": values["heat"].reshape(-1, 2)}
        zn.write_lines(store, positions.reshape(-1, 2, 3), **options)
    elif geometry in ("polyline", "streamline"):
        zn.write_polylines(
            store, positions, offsets=range(0, 241, 12), geometry=geometry, **options
        )
    elif geometry == "graph":
        weights = {"weight": rng.random(count)}
        edges = np.column_stack([rows, (rows + 7) % count])
        zn.write_graph(store, positions, edges, link_attributes=weights, **options)
    elif geometry == "skeleton":
        zn.write_skeleton(store, positions, (rows - 1) // 2, **options)
    else:
        zn.write_mesh(store, positions, rows[:-2, None] + np.arange(3), **options)


@pytest.mark.parametrize("generation", GENERATIONS)
@pytest.mark.parametrize(
    "geometry", ["point_cloud", "line", "polyline", "streamline", "graph", "skeleton", "mesh"]
)
def test_our_stores_pass_strictly_without_a_warning(tmp_path, geometry, generation):
    write_own(geometry, tmp_path / "store", format_version=generation)
    report = zn.validate(tmp_path / "store", level=5, strict=True)
    # zarr-vectors 0.2.0 reads links as int64 whatever they declare.
    excused = {"links_dtype"} if generation == "0.7" else set()
    assert {check.name for check in report.errors + report.warnings} <= excused, str(report)
    passed = {(check.name, check.where) for check in report.checks}
    assert {("vertex_count_true", "level=2"), ("source_counts_add_up", "level=2")} <= passed


@pytest.mark.parametrize("geometry", ["point_cloud", "streamline", "mesh"])
def test_links_between_levels_thinning_and_empty_levels_pass(tmp_path, geometry):
    options = {"cross_level": "explicit", "shard": 2, "chunk_growth": 1}
    write_own(
        geometry, tmp_path / "store", sparsity=0.5 if geometry == "streamline" else 1, **options
    )
    handle = zn.open_store(tmp_path / "store", mode="r+")
    zn.add_resolution_level(handle, 3, (4, 4, 4))
    report = zn.validate(handle, level=5, strict=True)
    assert report.ok, str(report)


def no_levels(store):
    empty = {"multiscales": lambda m: [m[0] | {"datasets": []}] if isinstance(m, list) else {}}
    attributes(".", **empty)(store)


def far_row(store):
    array = "0/links/0/0.0.0_0.0.0" if (store / "0/vertices/c").exists() else "0/links/0"
    cell(array, lambda payload: b"\x7f" + payload[1:])(store)


HEAT = "0/vertex_attributes/heat"
BROKEN = {
    "vertex_count": ("points", level(0, vertex_count=61), "level=0 array=vertices"),
    "level": ("points_pyramid", level(1, level=7), "level=1"),
    "sparsity": ("points_pyramid", level(2, object_sparsity=1.5), "level=2"),
    "outside_bounds": (
        "points",
        root(bounds=[[-9.5, 0, 0], [5, 10, 10]]),
        "level=0 array=vertices chunk=0.0.0",
    ),
    "outside_chunk": (
        "points",
        cell("0/vertices", put("f4", 0, 3), "-1.0.0"),
        "level=0 array=vertices chunk=-1.0.0",
    ),
    "version": ("points", root(zv_version="3.0"), ""),
    "geometry": ("points", root(geometry_types=[7]), ""),
    "datasets": ("points", no_levels, ""),
    "attribute_cell": ("points", lose(HEAT), "level=0 array=vertex_attributes/heat chunk=0.0.0"),
    "object_index": ("mesh", remove("0/object_index"), "level=0 array=object_index"),
    "links": ("mesh", remove("0/links"), "level=0 array=links/0"),
    "manifest": ("mesh", manifest(0, put("u4", 0, 9)), "level=0 array=object_index/manifests"),
    "link_row": ("mesh", far_row, "level=0 array=links/0* chunk=0.0.0"),
    "nonempty_chunks": (
        "points",
        block("0/vertices", nonempty_chunks=GONE),
        "level=0 array=vertices",
    ),
}


@pytest.mark.parametrize(
    ("name", "generation"),
    [(n, g) for n in BROKEN for g in GENERATIONS if (n, g) != ("nonempty_chunks", "0.7")],
)
def test_broken_stores_are_caught_at_the_default_level(sample, name, generation):
    stem, damage, where = BROKEN[name]
    store = sample(f"{generation}/{stem}")
    assert zn.validate(store).ok
    damage(store)
    report = zn.validate(store)
    assert [check for check in report.errors if fnmatch(check.where, where)], str(report)


def test_one_damaged_array_hides_no_other(sample):
    store = sample("0.9/points")
    both(
        edit("0/vertex_fragments", {"codecs": []}),
        write("0/vertices/c/0/0/0", b"junk"),
        cell(HEAT, lambda payload: payload[4:]),
    )(store)
    assert {(check.name, check.where) for check in zn.validate(store, level=5).errors} == {
        ("metadata_readable", "level=0 array=vertex_fragments"),
        ("vertices_decode", "level=0 array=vertices chunk=-1.0.0"),
        ("attribute_rows", "level=0 array=vertex_attributes/heat chunk=0.0.0"),
    }


def test_each_level_adds_its_own_checks(request):
    store = sample_path(request, "0.9/points_pyramid")
    for depth in range(1, 6):
        tiers = {TABLE[check.name].tier for check in zn.validate(store, depth).checks}
        assert tiers == set(range(1, depth + 1))


@pytest.mark.parametrize(
    ("damage", "name"),
    [(root(zv_version="0.11.0"), "0.11.0"), (root(chunk_sources=[1]), "chunk_sources")],
)
def test_what_is_not_supported_is_named(sample, damage, name):
    store = sample("0.10/points")
    damage(store)
    assert any(name in check.message for check in zn.validate(store).errors)


def test_an_unfinished_store_is_reported_as_such(tmp_path):
    write(".zvnumba/journal", b"")(tmp_path)
    first = zn.validate(tmp_path, level=5).checks[0]
    assert (first.name, first.status) == ("store_finished", "ERROR")
    assert "unfinished" in first.message


def test_a_work_folder_in_a_finished_store_changes_nothing(sample):
    store = sample("0.9/points")
    before = zn.validate(store, level=5, strict=True)
    write(".zvnumba/new/1/zarr.json", b"{")(store)
    assert zn.validate(store, level=5, strict=True) == before
    assert before.ok


@pytest.mark.parametrize("name", ["missing", "file"])
def test_what_is_no_store_fails(tmp_path, name):
    (tmp_path / "file").write_text("text")
    assert zn.validate(tmp_path / name, level=5).errors[0].name == "root_zarr_json"
