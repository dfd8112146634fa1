"""The same bytes however a job runs, memory that is refused up front, and default pyramids."""

import pickle
import re
from itertools import count, pairwise
from pathlib import Path

import numpy as np
import pytest

import zvnumba as zn
from tests.support.geometry_model import random_shape
from zvnumba.engine.plan import slabs
from zvnumba.engine.runtime.executor import Executor

OPTIONS = {"chunk_shape": 8, "bin_shape": 1, "ratios": [1, 2, 4], "sparsity": [1, 1, 0.5]}
OPTIONS |= {"sparsity_strategy": "length", "cross_level": "explicit"}


def files(store):
    return {p.relative_to(store): p.read_bytes() for p in store.rglob("*") if p.is_file()}


def rough(kind):
    """Positions off the lattice, whose sums show the order in which they were taken."""
    shape = random_shape(kind, 7, ndim=2, objects=8, weights=kind == "mesh")
    shape.positions = shape.positions / np.pi * 2 + np.random.default_rng(0).random(2)
    return shape


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("point_cloud", {"shard": 2}),
        ("streamline", {"format_version": "0.7"}),
        ("skeleton", {"format_version": "0.10"}),
        ("mesh", {"shard": 2, "chunk_growth": 1}),
    ],
)
def test_bytes_depend_on_neither_workers_memory_nor_interruptions(
    tmp_path, monkeypatch, kind, options
):
    shape, options, run = rough(kind), OPTIONS | options, Executor.run
    shape.write(tmp_path / "a/s", workers=1, memory="2GiB", **options)
    calls, stops = count(), iter(range(5, 10_000, 3))

    def fragile(self, stages, **settings):
        pending = any(task not in self.finished for stage in stages for task in stage.ids)
        if pending and stages[0].label != "Reading":  # These tasks could run on a cluster.
            stages = pickle.loads(pickle.dumps(stages))
            if next(calls) == fragile.stop:
                fragile.stop = next(stops)
                raise KeyboardInterrupt
        return run(self, stages, **settings)

    fragile.stop, interruptions = 2, 0
    monkeypatch.setattr(Executor, "run", fragile)
    monkeypatch.setattr("zvnumba.engine.objects.links._SLAB_LINKS", 50)
    while True:
        try:
            shape.write(tmp_path / "b/s", workers=3, memory="64MiB", **options)
            break
        except KeyboardInterrupt:
            interruptions += 1
    assert interruptions > 5
    assert files(tmp_path / "a/s") == files(tmp_path / "b/s")


@pytest.mark.parametrize("kind", ["polyline", "graph"])
def test_coarsening_later_gives_the_same_bytes(tmp_path, kind):
    shape, grid = rough(kind), {"chunk_shape": 8, "bin_shape": 1}
    shape.write(tmp_path / "a/s", **grid, ratios=[1, 2])
    shape.write(tmp_path / "b/s", **grid)
    zn.build_pyramid(tmp_path / "b/s", ratios=[1, 2])
    assert files(tmp_path / "a/s") == files(tmp_path / "b/s")
    zn.coarsen_level(tmp_path / "b/s", 2, 3, bin_ratio=4, object_sparsity=0.5)
    assert len(zn.read_points(tmp_path / "b/s", level=3).positions)
    assert zn.validate(tmp_path / "b/s", level=5).ok


def sheet(side):
    x, y = np.divmod(np.arange(side * side), side)
    corners = np.flatnonzero((x < side - 1) & (y < side - 1))
    faces = corners[:, None] + [0, side, 1, 1, side, side + 1]
    return np.column_stack([x, y, 9 * np.sin(x / 20)]).astype("f4"), faces.reshape(-1, 3)


def test_a_mesh_that_will_not_fit_is_refused_up_front(tmp_path):
    with pytest.raises(zn.ResourceError, match=r"90,000 vertices at \d+ bytes.*--levels 0"):
        zn.write_mesh(tmp_path / "s", *sheet(300), levels=1, memory="48MiB")
    assert not list(tmp_path.iterdir())
    zn.write_mesh(tmp_path / "s", *sheet(300), memory="48MiB")
    with pytest.raises(zn.ResourceError, match=r"90,000 vertices at \d+ bytes"):
        zn.build_pyramid(tmp_path / "s", memory="48MiB")
    zn.build_pyramid(tmp_path / "s", ratios=[1], memory="80MiB")
    with pytest.raises(zn.ResourceError, match="Coarsening"):  # Here nothing merges.
        zn.write_mesh(tmp_path / "t", *sheet(300), bin_shape=1, ratios=[1], memory="80MiB")


@pytest.mark.parametrize("kind", ["mesh", "streamline", "skeleton", "point_cloud"])
def test_without_options_each_level_at_least_halves_the_last(tmp_path, kind):
    rng, store = np.random.default_rng(0), tmp_path / "s"
    steps = rng.normal(size=(1500, 1, 3)) + rng.normal(0, 0.1, (1500, 100, 3)).cumsum(axis=1)
    walks = (steps.cumsum(axis=1) / 3 + rng.uniform(0, 100, (1500, 1, 3))).astype("f4")
    rows = np.arange(150_000)
    flat, owned = walks.reshape(-1, 3), {"object_ids": rows // 100, "levels": None}
    if kind == "mesh":
        result = zn.write_mesh(store, *sheet(390), levels=None)
    elif kind == "streamline":
        result = zn.write_polylines(store, list(walks), geometry=kind, levels=None)
    elif kind == "skeleton":
        result = zn.write_skeleton(store, flat, np.where(rows % 100, rows - 1, -1), **owned)
    else:
        result = zn.write_points(store, flat, **owned)
    counts = [level.vertex_count for level in result.levels]
    assert all(2 * coarse <= fine for fine, coarse in pairwise(counts))
    assert 1000 < counts[-1] <= 20_000
    assert counts[1] > counts[0] / 50
    assert result.levels[0].chunk_count < 100


def test_the_documented_example_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/geometry.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert zn.validate("paths.zarrvectors", level=5).ok


@pytest.mark.parametrize(("tiled", "read"), [(False, 500_000), (True, 900_000)])
def test_a_dry_run_foretells_the_grid_from_some_paths(tmp_path, monkeypatch, tiled, read):
    monkeypatch.setattr(slabs, "_LEAST_SAMPLED_ROWS", read)
    random, paths, length = np.random.default_rng(0), 40_000, 50
    starts = random.uniform(40, 984, (paths, 2))
    if tiled:
        starts = starts[np.lexsort((*(starts // 16).T, *(starts // 256).T))]
    steps = random.normal(0, 0.1, (paths, 1, 2)) * np.arange(length)[:, None]
    positions, offsets = (starts[:, None] + steps).reshape(-1, 2), np.arange(paths + 1) * length
    planned, built = (
        zn.write_polylines(tmp_path / "s", positions, offsets=offsets, levels=0, dry_run=dry)
        for dry in (True, False)
    )
    planned, built = planned.levels[0], built.levels[0]
    assert planned.bin_shape == built.bin_shape
    assert np.prod(planned.chunk_shape) / np.prod(built.chunk_shape) in (0.5, 1, 2)
    assert 0.6 < planned.chunk_count / built.chunk_count < 1.5
