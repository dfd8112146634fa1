"""Awkward and skewed clouds keep every point."""

import resource

import numpy as np
import pytest
from zarr_vectors.validate import validate

import zvnumba as zn
from tests.support.points import assert_holds, assert_pyramid, terrain
from tests.support.scans import make_scan


def lattice():
    return np.indices((40, 40, 40)).reshape(3, -1).T.astype(float)


def with_stray():
    return np.vstack([terrain(100_000)[0], [[6e6, 0, 0]]])


def terrestrial():
    """Density falls with the square of the distance."""
    rng = np.random.default_rng(0)
    distance, angle = 0.5 * 1000 ** rng.random(300_000), rng.uniform(0, 2 * np.pi, 300_000)
    return np.column_stack([distance * np.cos(angle), distance * np.sin(angle), np.sin(distance)])


CLOUDS = {
    "negative": lambda: terrain(5000)[0] - 1e6,
    "one point": lambda: np.array([[1.5, -2.5, 1e5]]),
    "the origin": lambda: np.zeros((3, 3)),
    "flat plane": lambda: terrain(50_000)[0] * [1, 1, 0],
    "straight line": lambda: np.linspace(0, 1, 50_000)[:, None] * [1e4, 0, 0],
    "tiny": lambda: terrain(5000)[0] * 1e-12,
    "huge": lambda: terrain(5000)[0] * 1e30,
    "lattice": lattice,
    "copies of one point": lambda: np.full((2_000_000, 3), 7.25),
    "a stray 6,000 km away": with_stray,
    "terrestrial": terrestrial,
}


@pytest.mark.parametrize("name", CLOUDS)
def test_every_point_is_kept(tmp_path, name):
    positions = CLOUDS[name]()
    result = zn.write_points(tmp_path / "store", positions, levels=2, memory="640MiB")
    assert_holds(result.store, positions)
    if len(positions) < 1_000_000:
        assert_pyramid(result, {})
    assert result.levels[0].chunk_count <= 64
    assert zn.validate(result.store, level=5, strict=True).ok


def test_points_on_borders_and_on_the_upper_bound(tmp_path):
    positions = lattice()[::7] - 20
    result = zn.write_points(tmp_path / "s", positions, chunk_shape=19, bin_shape=9.5, levels=2)
    assert_holds(result.store, positions)
    assert_pyramid(result, {})
    assert validate(result.store, level=5).ok


@pytest.mark.parametrize("dtype", ["f2", "f4", "i1", "u2", "i4", "i8", "u8"])
def test_positions_keep_their_type(tmp_path, dtype):
    positions = (terrain(4000)[0] + 40).astype(dtype)
    result = zn.write_points(tmp_path / "store", positions, levels=1)
    assert_holds(result.store, positions)
    assert_pyramid(result, {})


def test_positions_are_cast_before_they_are_filed(tmp_path):
    positions = np.array([[0.5, 0.5], [9.9999999, 1]])
    result = zn.write_points(tmp_path / "store", positions, chunk_shape=10, dtype="float32")
    assert result.levels[0].chunk_count == 2
    assert "float32" in result.notes[0]
    assert_holds(result.store, positions.astype(np.float32))


def test_2000_files_with_256_open_files_allowed(cli_process, tmp_path):
    (tmp_path / "in").mkdir()
    make_scan(tmp_path / "one.las", count=20)
    for number in range(2000):
        (tmp_path / f"in/{number}.las").write_bytes((tmp_path / "one.las").read_bytes())

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))

    done = cli_process("build", tmp_path / "in", "-o", tmp_path / "s", "--json", preexec_fn=limit)
    assert done.code == 0, done.err
    assert done.json["vertex_count"] == len(zn.read_points(tmp_path / "s").positions) == 40_000
