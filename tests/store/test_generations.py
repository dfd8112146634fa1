"""Our stores of every geometry: in each generation, through all three, and in others' readers."""

import subprocess
import warnings

import numpy as np
import pytest
import zarr

import zvnumba as zn
from tests.support import store_cases
from tests.support.store_cases import expected_ends, make, write_ours
from tests.support.store_contents import assert_holds, contents, files, open_reader, rows_of
from zvnumba.format.schema import GEOMETRIES


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A 0.7 store of each geometry, with coarse levels and links between the levels."""
    folder = tmp_path_factory.mktemp("generations")
    options = {"ratios": [1, 4], "cross_level": "explicit", "format_version": "0.7"}
    for geometry in GEOMETRIES:
        write_ours(folder / f"{geometry}.zv", make(geometry), **options)
    return folder


@pytest.fixture(scope="module")
def read_by_old_reference(folder, old_reference):
    subprocess.run([old_reference, store_cases.__file__, "read", folder], check=True)
    return {geometry: dict(np.load(folder / f"{geometry}.npz")) for geometry in GEOMETRIES}


def assert_read(found, case):
    assert rows_of(found["positions"]) == rows_of(case.positions)
    if case.geometry == "point_cloud":
        values = [found[name] for name in case.attributes]
        assert rows_of(found["positions"], *values) == rows_of(
            case.positions, *case.attributes.values()
        )
    else:
        assert rows_of(found["ends"]) == rows_of(expected_ends(case))


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_there_and_back_gives_the_same_bytes(folder, geometry, tmp_path):
    store = source = folder / f"{geometry}.zv"
    expected = contents(source)
    assert expected[0]["links"][1] and expected[2]["links"][-1]
    for generation in ("0.9", "0.10", "0.7"):
        zn.migrate(store, tmp_path / generation, format_version=generation)
        store = tmp_path / generation
        assert contents(store) == expected
        assert_holds(store, make(geometry))
    before, after = files(source), files(store)
    assert before.keys() == after.keys()
    assert [key for key in before if before[key] != after[key] and "zarr.json" not in key] == []


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_old_reference_reads_our_07(read_by_old_reference, geometry):
    assert_read(read_by_old_reference[geometry], make(geometry))


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_reference_reads_our_shards(folder, geometry, tmp_path):
    zn.migrate(folder / f"{geometry}.zv", tmp_path / "out", shard=2)
    assert open_reader(tmp_path / "out").level(0).encoding.shard == (2, 2, 2)
    with warnings.catch_warnings(action="ignore"):
        assert_read(store_cases.read(tmp_path / "out", geometry), make(geometry))


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"format_version": "0.9", "shard": (2, 1, 3), "compressor": "lz4"},
        {"format_version": "0.10", "compressor": "none"},
    ],
)
def test_plain_zarr_reads_every_array(folder, options, tmp_path):
    zn.migrate(folder / "streamline.zv", tmp_path / "out", **options)
    case, level = make("streamline"), zarr.open_group(tmp_path / "out", mode="r")["0"]
    arrays = {n: a[...] for n, a in level.members(max_depth=None) if isinstance(a, zarr.Array)}
    assert any(name.startswith("links/+1/") for name in arrays)
    positions = np.frombuffer(b"".join(arrays["vertices"].flat), "f4").reshape(-1, 3)
    numbers = np.frombuffer(b"".join(arrays["vertex_attributes/row"].flat), "i4")
    assert positions.tolist() == case.positions[numbers].tolist()
    assert sorted(numbers) == list(range(60))
    assert arrays["object_index/object_ids"].tolist() == [0, 1, 2]
    assert arrays["object_attributes/mass"].tolist() == case.object_attributes["mass"].tolist()
    assert [np.frombuffer(ids, "i8").tolist() for ids in arrays["groups"]] == [[0, 2], [1]]
    assert arrays["group_attributes/rank"].tolist() == [5, 6]


def test_draco_streams_are_copied_not_quantised_again(tmp_path):
    case = make("mesh")
    write_ours(tmp_path / "0.9", case, draco=True)
    expected = contents(tmp_path / "0.9")
    assert sum(expected[0]["links"][0].values()) == len(case.links)
    for source, generation in (("0.9", "0.7"), ("0.7", "0.10")):
        zn.migrate(tmp_path / source, tmp_path / generation, format_version=generation)
        assert open_reader(tmp_path / generation).level(0).is_draco
        assert contents(tmp_path / generation) == expected


def test_a_draco_stream_that_lost_its_order_is_warned_of(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        store_cases.write(tmp_path / "out", make("mesh", encoding="draco"))
    level = open_reader(tmp_path / "out").level(0)
    with pytest.warns(UserWarning, match="reorder the vertices"):
        level.positions(level.chunks[0])
