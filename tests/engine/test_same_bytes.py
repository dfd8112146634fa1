"""The bytes of a store depend on its input and options, not on how the job was run."""

import laspy
import numpy as np
import pytest
import zarr
from zarr_vectors.types.points import read_points

import zvnumba as zn
from tests.support.points import contents, terrain

RUNS = [{"workers": 4, "memory": "8GiB"}, {"workers": 4, "memory": "100MiB"}]


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """The same points in strips and in random order, as LAS, and in strips as LAZ."""
    folder, (positions, attributes) = tmp_path_factory.mktemp("scans"), terrain(400_000)
    strips = np.lexsort((positions[:, 0], positions[:, 1] // 5))
    for name, order in {"strips.las": strips, "strips.laz": strips, "random.las": ...}.items():
        scan = laspy.create(point_format=3)
        scan.x, scan.y, scan.z = positions[order].T
        scan.red, scan.green, scan.intensity = attributes["color"][order].T
        scan.gps_time, scan.classification = positions[order, 0] / 3, scan.red % 7
        scan.write(folder / name)
    return folder


@pytest.mark.parametrize(
    ("name", "options"),
    [("strips.las", {}), ("strips.laz", {"compressor": "lz4"}), ("random.las", {"shard": 2})],
)
def test_workers_and_memory_change_nothing(scans, tmp_path, name, options):
    zn.build(scans / name, tmp_path / "alone", workers=1, **options)
    for number, run in enumerate(RUNS):
        zn.build(scans / name, tmp_path / str(number), **run, **options)
        assert contents(tmp_path / str(number)) == contents(tmp_path / "alone")
    assert not (tmp_path / "alone/.zvnumba").exists()


@pytest.mark.parametrize("options", [{}, {"ratios": [1, 3, 6]}, {"shard": 2, "compressor": "lz4"}])
def test_coarsening_a_store_equals_building_it_whole(scans, tmp_path, options):
    zn.build(scans / "strips.las", tmp_path / "whole", **options)
    layout = {key: value for key, value in options.items() if key != "ratios"}
    zn.build(scans / "strips.las", tmp_path / "later", levels=0, **layout)
    zn.build_pyramid(tmp_path / "later", ratios=options.get("ratios"))
    assert contents(tmp_path / "later") == contents(tmp_path / "whole")


def test_others_read_our_shards(tmp_path):
    positions = terrain(20_000)[0]
    store = zn.write_points(tmp_path / "store", positions, chunk_shape=16, shard=4).store
    cells = zarr.open_array(f"{store}/0/vertices", mode="r")
    assert cells.shards == (4, 4, 4)
    assert sum(map(len, cells[...].ravel())) == positions.nbytes
    found = read_points(store)["positions"]
    assert sorted(map(tuple, found)) == sorted(map(tuple, positions))
