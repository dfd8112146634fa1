"""The planner's choices: bins, chunks, shards, and what a dry run says of them."""

import numpy as np
import pytest

import zvnumba as zn
from tests.support.interruptions import watched
from tests.support.points import assert_holds, assert_pyramid, contents, terrain
from tests.support.uneven import tripod, write_las
from zvnumba.engine.aggregate.bins import RUN_ROWS, piece_borders
from zvnumba.engine.plan import costs, slabs
from zvnumba.engine.plan.costs import Chunking
from zvnumba.engine.plan.sharding import Files

ARRAYS = 20


def patches_of(positions, side, scale):
    keys, counts = np.unique(np.floor(positions / side).astype(int), axis=0, return_counts=True)
    return Chunking(np.full(3, float(side)), keys, counts * float(scale))


def test_an_even_scan_keeps_its_usual_chunks():
    patches = patches_of(terrain(250_000)[0] + 520, 16, 200)
    usual = patches.doubled(0).doubled(1).doubled(0).doubled(1)
    assert costs.cheapest(patches, usual, np.ones(3), ARRAYS, np.inf) is usual


def test_a_tripod_gets_few_chunks_that_the_format_can_hold():
    patches, side = patches_of(tripod(300_000), 2, 200), np.full(3, 0.25)
    chosen = costs.cheapest(patches, patches, side, ARRAYS, np.inf)
    assert len(chosen.keys) < len(patches.keys) / 10
    assert np.prod(chosen.shape / side) <= costs.MOST_BINS
    assert chosen.counts.sum() == patches.counts.sum()
    limit = 1.5 * patches.counts.max()
    assert costs.cheapest(patches, patches, side, ARRAYS, limit).counts.max() <= limit


def test_shards_are_the_smallest_that_leave_few_files():
    chunks = np.argwhere(np.ones((40, 40, 1)))
    files, counts = Files.of(chunks, [], ARRAYS, blobs=False), np.full(len(chunks), 1000)
    assert files.count(None) == ARRAYS * 1601
    assert files.very_many(counts.sum()) and not files.very_many(10**9)
    assert files.choose_shard(counts, np.inf) == (8, 8, 1)
    assert np.prod(files.choose_shard(counts, 4000)) == 4
    apart = Files.of(chunks * 100, [], ARRAYS, blobs=False)
    assert apart.choose_shard(counts, np.inf) is None


@pytest.mark.parametrize("seed", range(5))
def test_pieces_begin_between_runs_and_none_is_empty(seed):
    rng = np.random.default_rng(seed)
    starts = np.cumsum([0, *rng.integers(1, 10 ** rng.integers(1, 7, 40))])
    bins, skipped = piece_borders(starts, count := starts[-1] // RUN_ROWS)
    rows = starts[bins] + skipped
    assert (rows[0], rows[-1], len(rows)) == (0, starts[-1], count + 1)
    assert (np.diff(rows) > 0).all() and not (skipped % RUN_ROWS).any()


def noisy():
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, 1, (300_000, 3)) * (400, 400, 2) + (5e5, 5.4e6, 100)
    positions[:3000, 2] = rng.uniform(-2000, 9000, 3000)
    return positions


@pytest.fixture(scope="module", params=["tripod", "noise"])
def scan(request, tmp_path_factory):
    positions = tripod(600_000) if request.param == "tripod" else noisy()
    return write_las(tmp_path_factory.mktemp("scan") / "scan.las", positions)


def test_an_uneven_scan_gets_few_files_and_a_useful_first_level(scan, tmp_path):
    plan = zn.build(scan, tmp_path / "store", dry_run=True)
    built = zn.build(scan, tmp_path / "store")
    files = contents(built.store)
    assert len(files) <= 4000 and built.levels[0].chunk_count <= 400
    assert built.levels[1].vertex_count >= built.vertex_count / 64
    assert plan.levels[0].chunk_count == built.levels[0].chunk_count
    assert 0.7 < plan.plan.files / len(files) < 1.4
    assert 0.5 < plan.plan.store_bytes / sum(map(len, files.values())) < 2


def test_a_dry_run_samples_all_of_a_long_input(tmp_path, monkeypatch):
    """The input's second half is another station, far from the first."""
    positions = np.concatenate([tripod(400_000), tripod(400_000) + np.array([2000, 0, 0])])
    options = {"chunk_shape": 64, "bin_shape": 2, "levels": 1, "dry_run": True}
    whole = zn.write_points(tmp_path / "store", positions, **options)
    for name, rows in {"_WHOLLY_READ": 0, "_LEAST_SAMPLED": 160_000, "_WINDOW": 2000}.items():
        monkeypatch.setattr(slabs, f"{name}_ROWS", rows)
    sampled = zn.write_points(tmp_path / "store", positions, **options)
    assert 0.7 < sampled.levels[0].chunk_count / whole.levels[0].chunk_count < 1
    assert 0.5 < sampled.levels[1].vertex_count / whole.levels[1].vertex_count < 2


LIGHT = {"chunk_shape": 4, "bin_shape": 2, "levels": 2}


def test_a_dry_run_foretells_the_bin_of_rows_in_no_order(tmp_path, monkeypatch):
    monkeypatch.setattr(slabs, "_LEAST_SAMPLED_ROWS", 100_000)
    points = np.random.default_rng(0).uniform(0, 1, (900_000, 3)) * (640, 640, 1)
    planned, built = (zn.write_points(tmp_path / "s", points, dry_run=dry) for dry in (True, False))
    assert planned.levels[0].bin_shape == built.levels[0].bin_shape


def test_very_many_files_are_sharded_unless_that_is_turned_off(cli, tmp_path):
    positions, attributes = terrain(6000)
    attributes = {name: attributes[name] for name in ("height", "kind", "color")}
    result = zn.write_points(tmp_path / "store", positions, attributes=attributes, **LIGHT)
    assert "chunks in a shard" in "".join(result.notes)
    assert len(contents(result.store)) <= 1000
    assert_holds(result.store, positions, attributes)
    assert_pyramid(result, {"height": "mean", "kind": "mode", "color": "mean"})
    assert zn.validate(result.store, level=5, strict=True).ok

    build = ("build", result.store, "-o", tmp_path / "plain", "--chunk-shape", 2, "--dry-run")
    assert cli(*build, "--json").json["plan"]["files"] <= 2500
    assert cli(*build, "--no-shard", "--json").json["plan"]["files"] > 4000
    assert cli(*build, "--no-shard", "--shard", 2).code == 2
    assert "format 0.7 has no shards" in cli(*build, "--format-version", "0.7").err


def test_bundles_give_the_bytes_of_single_chunks(tmp_path, monkeypatch):
    positions, attributes = terrain(6000)
    options = {"attributes": attributes, "shard": 8, "chunk_shape": 6, "bin_shape": (2, 2, 6)}
    zn.write_points(tmp_path / "bundled", positions, ratios=[1, 2, 4], **options)
    monkeypatch.setattr("zvnumba.engine.plan.estimates.BUNDLE_POINTS", 1)
    monkeypatch.setattr("zvnumba.engine.pyramid.point_chunks._BUNDLE_BYTES", 1)
    zn.write_points(tmp_path / "single", positions, ratios=[1, 2, 4], **options)
    assert contents(tmp_path / "bundled") == contents(tmp_path / "single")


def test_rows_in_no_order_go_through_buckets_to_the_same_bytes(tmp_path, monkeypatch):
    positions, attributes = terrain(400_000)
    options = {"attributes": {"height": attributes["height"]}, "chunk_shape": 32, "shard": 8}
    pieces = []
    census = "zvnumba.engine.level0.scatter.pieces_of"

    def counting(indexes):
        from zvnumba.engine.runtime.exchange import pieces_of

        pieces.append(len((found := pieces_of(indexes))[0]))
        return found

    monkeypatch.setattr(census, counting)
    zn.write_points(tmp_path / "direct", positions, **options)
    monkeypatch.setattr(slabs, "_MOST_PIECES", 1000)
    monkeypatch.setattr(slabs, "_BUCKETS", 32)
    with watched() as watch:
        zn.write_points(tmp_path / "buckets", positions, **options)
    assert ("scatter-0-buckets", 31) in watch.tasks
    assert pieces[1] < pieces[0] / 5
    assert contents(tmp_path / "buckets") == contents(tmp_path / "direct")
