"""Group rows by their integer keys."""

from itertools import pairwise

import numpy as np

from zvkernels.sorting import order_rows, run_starts

Key = tuple[int, ...]


def group(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group equal rows of the int64 `keys` (n, K).

    Returns the distinct keys, ascending, then `order` and `starts`: group g is the ascending rows
    `order[starts[g]:starts[g + 1]]`.
    """
    keys = np.require(keys, np.int64, ["C", "W"])
    order = order_rows(keys)
    ordered = keys.take(order, axis=0)
    starts = run_starts(ordered)
    return ordered.take(starts[:-1], axis=0), order, starts


def members(keys: np.ndarray) -> dict[Key, np.ndarray]:
    """Return the ascending rows that have each distinct key, by ascending key."""
    distinct, order, starts = group(keys)
    borders = pairwise(starts.tolist())
    return {tuple(key): order[a:b] for key, (a, b) in zip(distinct.tolist(), borders, strict=True)}


def numbers(keys: np.ndarray) -> np.ndarray:
    """Return the number of each row's group."""
    _, order, starts = group(keys)
    found = np.empty_like(order)
    found[order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return found


def keys_of(rows: np.ndarray) -> list[Key]:
    return list(map(tuple, rows.tolist()))


def among(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which of the `keys` (n, K) are rows of `others`."""
    if not len(keys):
        return np.zeros(0, bool)
    found = numbers(np.vstack([keys, others]))
    present = np.zeros(found.max() + 1, bool)
    present[found[len(keys) :]] = True
    return present[found[: len(keys)]]


def split(rows: np.ndarray, keys: np.ndarray) -> list[tuple[Key, np.ndarray]]:
    """Return each distinct key with its `rows`."""
    return [(key, rows.take(own, axis=0)) for key, own in members(keys).items()]


def neighbours(starts: np.ndarray, stops: np.ndarray, gap: int) -> np.ndarray:
    """Group ascending ranges that lie at most `gap` apart; return the groups' starts, then n."""
    return np.concatenate([[0], np.flatnonzero(starts[1:] - stops[:-1] > gap) + 1, [len(starts)]])
