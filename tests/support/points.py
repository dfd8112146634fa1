"""Point clouds for tests, and a plain NumPy model of their coarse levels."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import zvnumba as zn
from tests.support.scans import assert_same_points


def terrain(count, seed=0, ndim=3):
    """Return positions on a rolling surface around the origin, and attributes of several kinds."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-0.5, 0.5, (count, ndim)) * np.sqrt(count)
    if ndim > 2:
        positions[:, 2] = 3 * np.sin(positions[:, 0] / 20) + rng.normal(0, 0.1, count)
    height = rng.normal(size=count).astype(np.float32)
    height[rng.random(count) < 0.2] = np.nan
    return positions, {
        "height": height,
        "color": rng.integers(0, 2**16, (count, 3), np.uint16),
        "kind": rng.choice(["ground", "roof", "tree"], count),
        "valid": rng.random(count) < 0.5,
    }


def contents(store):
    """Return every file of a store by its relative path."""
    files = (path for path in Path(store).rglob("*") if path.is_file())
    return {str(path.relative_to(store)): path.read_bytes() for path in files}


def read(store, level=0):
    """Return a level with its text as fixed-length strings."""
    points = zn.read_points(store, level=level)
    attributes = {
        name: np.array(values.tolist()) if values.dtype.kind in "OT" else values
        for name, values in points.attributes.items()
    }
    return SimpleNamespace(positions=points.positions, attributes=attributes)


def assert_holds(store, positions, attributes=None):
    expected = SimpleNamespace(positions=positions, attributes=attributes or {})
    assert_same_points(read(store), expected)


def assert_pyramid(result, modes):
    """Check every coarse level of a build against a group-by of its level 0."""
    fine, base = read(result.store), result.levels[0]
    assert set(modes) == set(fine.attributes)
    base_bins, homes = np.unique(_bins(fine, base), axis=0, return_inverse=True)
    for level in result.levels[1:]:
        ratio = np.rint(np.divide(level.bin_shape, base.bin_shape)).astype(int)
        bins, groups = np.unique(base_bins // ratio, axis=0, return_inverse=True)
        groups = groups[homes]
        coarse = read(result.store, level.index)
        found, order = np.unique(_bins(coarse, level), axis=0, return_index=True)
        assert level.vertex_count == len(coarse.positions) == len(bins)
        assert_array_equal(found, bins)
        assert_array_equal(coarse.attributes["source_count"][order], np.bincount(groups))
        for name, mode in {**modes, None: "mean"}.items():
            values, actual = (p.attributes.get(name, p.positions) for p in (fine, coarse))
            expected = aggregate(values, groups, mode)
            if actual.dtype.kind == "f":
                error = 4 * np.finfo(actual.dtype).eps * np.nanmax(np.abs(expected), initial=1)
                assert_allclose(actual[order], expected, 1e-11, error, err_msg=name or "position")
            else:
                assert_array_equal(actual[order], expected, err_msg=name or "position")


def aggregate(values, groups, mode):
    if values.ndim > 1:
        return np.column_stack([aggregate(channel, groups, mode) for channel in values.T])
    if mode == "mode":
        names, codes = np.unique(values, return_inverse=True)
        pairs, counts = np.unique(groups * len(names) + codes, return_counts=True)
        owners = pairs // len(names)
        best = np.lexsort((pairs, -counts, owners))
        return names[pairs[best][np.unique(owners[best], return_index=True)[1]] % len(names)]
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    if mode in ("min", "max"):
        return getattr(np, f"f{mode}").reduceat(values[order], starts)
    present = values == values
    counts = np.bincount(groups, present)
    if mode == "count":
        return counts
    sums = np.add.reduceat(np.where(present, values, 0).astype(np.longdouble)[order], starts)
    if mode == "sum":
        return sums
    with np.errstate(invalid="ignore"):
        means = sums / counts
    return means.astype(float) if values.dtype.kind == "f" else np.rint(means).astype(values.dtype)


def _bins(points, level):
    return np.floor(points.positions.astype(float) / level.bin_shape).astype(np.int64)
