"""The method `thin` for lines and paths."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.geometry_model import PATHS, random_shape, read
from tests.support.points import contents
from tests.support.thinning import length_of, simplified
from zvnumba.engine.pyramid import thin_paths

TRACTOGRAMS = ["trk/stroke.trk", "trx/small.trx", "tck/SLF1_R.tck"]


def lengths(paths):
    steps = np.linalg.norm(np.diff(paths.positions.astype("f8"), axis=0), axis=1)
    travelled = np.r_[0, steps.cumsum()]
    return travelled[paths.offsets[1:] - 1] - travelled[paths.offsets[:-1]]


@pytest.mark.parametrize("case", range(2))
@pytest.mark.parametrize("kind", PATHS)
def test_levels_equal_the_model(tmp_path, monkeypatch, kind, case):
    monkeypatch.setattr(thin_paths, "_RANGE_VERTICES", 16)  # Many tasks send to one chunk.
    monkeypatch.setattr(thin_paths, "_TASK_BYTES", 2000)
    seed, store = 2 * PATHS.index(kind) + case, tmp_path / "s"
    rng = np.random.default_rng(seed)
    shape = random_shape(kind, seed, ndim=2 + seed % 2, objects=12, gaps=bool(case))
    drift = np.arange(len(shape.ids)) - np.searchsorted(shape.ids, shape.ids)
    shape.positions = shape.positions / 4 + drift[:, None] + rng.random(shape.positions.shape) / 99
    shape.attributes["row"] = np.arange(len(shape.ids))
    ratios, shares = [1, 3, 8], [1, 0.5, 0.25]
    shape.write(
        store,
        method="thin",
        chunk_shape=16,
        bin_shape=1,
        ratios=ratios,
        sparsity=shares,
        sparsity_strategy=["random", "length"][case],
        chunk_growth=[None, 1, 2][seed % 3],
        format_version=["0.7", "0.9", "0.10"][(seed + case) % 3],
    )
    before = shape.attributes["row"]
    for level, (ratio, share) in enumerate(zip(ratios, shares, strict=True), 1):
        found, rows, counts = read(store, kind, level), [], []
        assert len(np.unique(found.ids)) == 12 * share
        for name in np.unique(found.ids):
            own = np.flatnonzero(shape.ids == name)
            kept = simplified(shape.positions[own], ratio / 4, 0.98)
            rows += own[kept].tolist()
            counts += np.diff(kept, append=len(own)).tolist()
        assert_array_equal(found.positions, shape.positions[rows])
        assert_array_equal(found.attributes["source_count"], counts)
        for name, values in shape.attributes.items():
            assert_array_equal(found.attributes[name], values[rows])
        assert set(rows) <= set(before)
        before = rows
    report = zn.validate(store, level=5)
    assert report.ok, report


@pytest.mark.parametrize("name", TRACTOGRAMS)
def test_real_tracts_keep_their_ends_and_their_length(tmp_path, data, name):
    levels = 2 if name.endswith("tck") else None  # It is too small to get any unasked.
    options = {"ratios": [1, 64]} if levels else {}
    result = zn.build(data / name, tmp_path / "s", method="thin", **options)
    whole = zn.read_polylines(result.store)
    assert len(result.levels) > 1
    for level in result.levels[1:]:
        paths = zn.read_polylines(result.store, level=level.index)
        kept = np.searchsorted(whole.object_ids, paths.object_ids)
        assert len(paths.positions) == level.vertex_count
        assert (lengths(paths) >= 0.9799 * lengths(whole)[kept]).all()
        for end in (0, 1):
            ends = paths.offsets[end : len(kept) + end] - end, whole.offsets[kept + end] - end
            assert_array_equal(paths.positions[ends[0]], whole.positions[ends[1]])
    assert levels or 8_000 < result.levels[-1].vertex_count <= 20_000
    assert not any("--method thin" in note for note in result.notes)


@pytest.mark.parametrize("bin_side", [1, 64])
def test_the_top_level_of_lines_has_20_000_rows_however_few_the_steps(tmp_path, bin_side):
    ends = np.random.default_rng(0).uniform(0, 60, (90_000, 2, 2)).astype("f4")
    options = {"chunk_shape": 64, "bin_shape": bin_side, "levels": None}
    result = zn.write_lines(tmp_path / "s", ends, method="thin", **options)
    counts = [level.vertex_count for level in result.levels[1:]]
    assert counts == ([45_000, 20_000] if bin_side == 1 else [20_000])


def test_a_few_long_paths_are_simplified_and_none_is_dropped(tmp_path):
    walks = np.random.default_rng(0).normal(size=(3, 30_000, 2)).cumsum(axis=1)
    result = zn.write_polylines(tmp_path / "s", list(walks), method="thin", levels=None)
    top = zn.read_polylines(result.store, level=result.levels[-1].index)
    assert len(top.object_ids) == 3
    assert 1000 < len(top.positions) <= 20_000


def test_one_level_made_again_is_the_same(tmp_path):
    turns = np.random.default_rng(0).normal(0, 0.2, (300, 30, 3)).cumsum(axis=1) + 1
    paths, store = list(turns.cumsum(axis=1)), tmp_path / "s"
    zn.write_polylines(store, paths, method="thin", seed=3, levels=2, chunk_shape=64, bin_shape=1)
    files, top = contents(store), zn.read_polylines(store, level=2)
    assert 32 <= len(top.object_ids) < 300
    assert lengths(top).sum() >= 0.98 * sum(length_of(paths[i]) for i in top.object_ids)
    zn.coarsen_level(store, 0, 1)
    assert contents(store) == files


@pytest.mark.parametrize("options", [{"agg": {"height": "max"}}, {"cross_level": "implicit"}])
def test_what_needs_groups_of_vertices_is_refused(tmp_path, options):
    with pytest.raises(zn.OptionError, match="--method merge"):
        random_shape("polyline", 0).write(tmp_path / "s", method="thin", levels=1, **options)
    assert not (tmp_path / "s").exists()
