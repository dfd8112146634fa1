"""However the points are split and ordered, appending them gives the files of one build."""

import laspy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zvnumba as zn
from tests.support.appending import assert_as_built, frame, grow
from tests.support.points import assert_pyramid, terrain
from tests.support.scans import assert_same_points, by_laspy, make_scan
from zvnumba.engine.plan import estimates, point_tasks, steps

STORAGE = [
    {},
    {"shard": 2},
    {"shard": (3, 2, 1), "compressor": "lz4", "format_version": "0.10"},
    {"format_version": "0.7"},
    {"compressor": "none"},
]
PYRAMIDS = [
    {},
    {"levels": 2},
    {"levels": 0},
    {"ratios": [2, 3, 12]},
    {"ratios": [(1, 2, 1), (4, 4, 2)], "chunk_growth": 2},
    {"ratios": [2, 16], "chunk_growth": 1},
    {"method": "thin", "seed": 5},
    {"agg": {"height": "max", "color": "sum", "kind": "sample"}, "seed": 3},
]


@pytest.fixture(autouse=True, scope="module")
def small_top():
    """Give small inputs pyramids of several levels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(steps, "TOP_VERTICES", 150)
        yield


@given(
    seed=st.integers(0, 999),
    storage=st.sampled_from(STORAGE),
    pyramid=st.sampled_from(PYRAMIDS),
    bin_shape=st.sampled_from([1, 4, 2.4]),
)
def test_any_split_in_any_order(tmp_path_factory, seed, storage, pyramid, bin_shape):
    rng, store = np.random.default_rng(seed), tmp_path_factory.mktemp("grown") / "store"
    positions, attributes = terrain(4000, seed)
    along = positions @ rng.normal(size=3) + rng.normal(0, rng.choice([0.1, 30]), 4000)
    shares = np.split(np.argsort(along), np.sort(rng.choice(np.arange(1, 4000), 2, replace=False)))
    inputs = [frame(positions, attributes, shares[n]) for n in rng.permutation(3)]
    options = {"agg": {"color": "mean"}} | storage | pyramid
    grow(store, inputs, chunk_shape=24, bin_shape=bin_shape, **options)
    assert_as_built(store, inputs, **options)


@pytest.mark.parametrize("storage", STORAGE[:4])
@pytest.mark.parametrize("method", ["merge", "thin"])
def test_only_the_touched_chunks_and_the_bins_above_are_written(tmp_path, storage, method):
    positions, attributes = terrain(9000)
    corner = (positions[:, :2] > 40).all(axis=1)
    inputs, store = (
        [frame(positions, attributes, rows) for rows in (~corner, corner)],
        tmp_path / "s",
    )
    options = storage | {"method": method}
    zn.build(inputs[0], store, chunk_shape=16, bin_shape=2, **options)
    cells = [path for path in store.rglob("*") if path.is_file() and path.name != "zarr.json"]
    before = {path: path.stat().st_ino for path in cells}
    result = zn.append(store, inputs[1])
    assert len(result.levels) > 2
    for level in ("0", "1", "2"):
        own = [path for path in cells if path.is_relative_to(store / level / "vertices")]
        rewritten = [path for path in own if path.stat().st_ino != before[path]]
        assert 0 < len(rewritten) <= 2 < len(own)
    assert_as_built(store, inputs, **options)


def test_levels_are_added_and_agree_with_a_plain_model(tmp_path):
    positions, attributes = terrain(12_000)
    order = np.argsort(np.abs(positions).max(axis=1))
    inputs = [frame(positions, attributes, rows) for rows in np.split(order, [100, 1500])]
    store = tmp_path / "store"
    heights = [len(zn.build(inputs[0], store, chunk_shape=32, bin_shape=2).levels)]
    for each in inputs[1:]:
        result = zn.append(store, each)
        heights.append(len(result.levels))
    assert 1 == heights[0] < heights[1] < heights[2]
    assert result.levels[-1].vertex_count <= steps.TOP_VERTICES
    assert_pyramid(result, {"height": "mean", "color": "mean", "kind": "mode", "valid": "mode"})


@pytest.mark.parametrize("storage", STORAGE[:2])
def test_new_fields_words_and_types_are_taken_in(tmp_path, storage):
    positions, _ = terrain(3000)
    positions = positions[np.argsort(positions[:, 0])]
    parts = [frame(part, {}) for part in np.split(positions, 5)]
    inputs = [
        parts[0].assign(gene="b", **{"speed (m/s)": np.arange(600, dtype="u1")}),
        parts[1].assign(gene="c", **{"speed (m/s)": np.arange(600, dtype="u1")}),
        parts[2].assign(gene="a", **{"speed (m/s)": np.arange(600, dtype="i4") - 9}),
        parts[3].assign(depth=0.5),
        parts[4].assign(gene=[f"g{n}" for n in range(600)]),
    ]
    store, options = tmp_path / "store", storage | {"agg": {"speed (m_s)": "mean"}}
    zn.build(inputs[0], store, chunk_shape=16, bin_shape=2, **options)
    for count in range(2, 6):
        notes = " ".join(zn.append(store, inputs[count - 1]).notes)
        assert ("Every chunk is written again" in notes) == (count > 2)
        assert_as_built(store, inputs[:count], **options)


def test_chosen_attributes_leave_those_of_the_store(tmp_path):
    positions, attributes = terrain(600)
    first, second = (frame(positions, attributes, rows) for rows in (slice(300), slice(300, None)))
    zn.build(first, tmp_path / "s", attributes=["kind"])
    zn.append(tmp_path / "s", second, attributes=["height"])
    found = zn.read_points(tmp_path / "s").to_pandas().sort_values("x")
    assert list(found) == ["x", "y", "z", "kind", "height"]
    assert list(found["kind"]) == list(pd.concat([first, second]).sort_values("x")["kind"])


@pytest.mark.parametrize("ratios", [None, [1, 2]])
def test_large_shards_are_joined_at_every_level(tmp_path, monkeypatch, ratios):
    monkeypatch.setattr(estimates, "TASK_POINTS", 400)
    positions = terrain(12_000)[0]
    inputs = [positions[positions[:, 0] < 20], positions[positions[:, 0] >= 20]]
    grow(tmp_path / "s", inputs, chunk_shape=16, bin_shape=2, shard=4, ratios=ratios)
    assert_as_built(tmp_path / "s", inputs, shard=4, ratios=ratios)


def test_a_heavy_chunk_grows_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(point_tasks, "_most_rows", lambda job, layout: (40_000, 32_768))
    rng = np.random.default_rng(0)
    inputs = [rng.normal(centre, 3, (70_000, 3)) for centre in (20, 24)]
    grow(tmp_path / "s", inputs, chunk_shape=32, bin_shape=1, shard=2)
    assert_as_built(tmp_path / "s", inputs, shard=2)


@pytest.mark.parametrize("dtype", ["f4", "i4"])
def test_points_on_borders_in_two_axes(tmp_path, dtype):
    lattice = np.mgrid[-21:35, -14:28].reshape(2, -1).T.astype(dtype)
    inputs = [lattice[lattice[:, 0] < 28], lattice[lattice[:, 0] >= 28], lattice[:99]]
    for number, (chunk, side) in enumerate([(7, 0.7), (7, 1.75), (10, 2)]):
        grow(tmp_path / f"s{number}", inputs, chunk_shape=chunk, bin_shape=side)
        assert_as_built(tmp_path / f"s{number}", inputs)


@pytest.mark.parametrize("compact", [False, True])
def test_las_export_gives_back_every_record(tmp_path, compact):
    def depth(scale):
        return [laspy.ExtraBytesParams("depth", "i2", scales=[scale], offsets=[0.0])]

    scans = [
        make_scan(tmp_path / "a.las", extra=depth(0.5), seed=1),
        make_scan(tmp_path / "b.laz", extra=depth(0.5), seed=2, offsets=(900.0, -2100.0, 0.5)),
        make_scan(tmp_path / "c.las", extra=depth(0.25), seed=3),
        make_scan(tmp_path / "d.las", extra=depth(0.5), seed=4),
    ]
    store = tmp_path / "store"
    grow(store, scans[:2], compact=compact, chunk_shape=128, bin_shape=32)
    zn.export(store, tmp_path / "all.las")
    ours, theirs = laspy.read(tmp_path / "all.las"), [laspy.read(scan) for scan in scans[:2]]
    for name in ("x", "y", "z", "gps_time", "depth", "classification"):
        expected = np.concatenate([np.asarray(scan[name]) for scan in theirs])
        np.testing.assert_allclose(np.sort(ours[name]), np.sort(expected), rtol=0, atol=1e-9)
    for scan in scans[2:]:
        zn.append(store, scan)
    built = zn.build(scans, tmp_path / "built", compact=compact, chunk_shape=128, bin_shape=32)
    for level in range(len(built.levels)):
        assert_same_points(*(zn.read_points(s, level=level) for s in (store, built.store)))
    assert zn.open_store(store).info()["sources"] == zn.open_store(built.store).info()["sources"]


def test_a_real_scan_in_halves(tmp_path, data):
    scan = laspy.read(data / "laz/autzen_trim.laz")
    west = scan.x < np.median(scan.x)
    for name, rows in (("east.laz", ~west), ("west.laz", west)):
        laspy.LasData(scan.header, scan.points[rows]).write(tmp_path / name)
    inputs = [tmp_path / "east.laz", tmp_path / "west.laz"]
    grow(tmp_path / "store", inputs)
    assert_as_built(tmp_path / "store", inputs)
    zn.export(tmp_path / "store", tmp_path / "all.laz")
    assert_same_points(by_laspy(tmp_path / "all.laz"), by_laspy(data / "laz/autzen_trim.laz"))
