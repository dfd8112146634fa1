"""Slow, obvious NumPy twins of the point kernels. They share no code with the product."""

import numpy as np


def patch_runs(positions, shape):
    cells = np.floor(positions.astype("f8") / shape).astype("i8")
    first = np.flatnonzero(np.r_[True, (cells[1:] != cells[:-1]).any(axis=1)][: len(cells)])
    return first, cells[first]


def bin_numbers(positions, bin_shape, corner, bins):
    local = np.floor(positions.astype("f8") / bin_shape).astype("i8") - corner
    return np.ravel_multi_index(tuple(local.T), tuple(bins), mode="clip")


def counting_sort(numbers, size):
    starts = np.r_[0, np.cumsum(np.bincount(numbers, minlength=size))]
    return np.argsort(numbers, kind="stable"), starts


def order_rows(keys):
    return np.lexsort(keys.T[::-1])


def group_sums(values, starts):
    return np.add.reduceat(
        values, starts[:-1], axis=0, dtype="f8" if values.dtype.kind == "f" else "i8"
    )


def tallies(codes, starts):
    """Return sorted (group, code, count) rows."""
    groups = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    pairs, counts = np.unique(np.column_stack([groups, codes]), axis=0, return_counts=True)
    return np.column_stack([pairs, counts])


def aggregate(values, mode):
    """Aggregate one group's values of one channel with Python's exact numbers."""
    from collections import Counter
    from fractions import Fraction
    from math import fsum

    kept = [v for v in values.tolist() if v == v]
    if mode == "count":
        return len(kept)
    floats = values.dtype.kind == "f"
    if mode == "sum":
        return fsum(kept) if floats else sum(kept)
    if not kept:
        return np.nan
    if mode == "mean":
        return fsum(kept) / len(kept) if floats else round(Fraction(sum(kept), len(kept)))
    if mode == "mode":
        return min(Counter(kept).items(), key=lambda item: (-item[1], item[0]))[0]
    return {"min": min, "max": max}[mode](kept)
