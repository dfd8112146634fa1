"""Choose the objects that a coarse level keeps.

A strategy puts all objects in one order and each level keeps the front of it, so levels nest.
Chance comes from a hash of the seed and the id, not from a generator that a library may change.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from zvnumba.engine.aggregate import groups
from zvnumba.errors import OptionError

_FINEST_DEPTH = 20


def share_at(shares: Sequence[float] | None, made: int) -> float:
    """Return the share of level 0's objects for the level that follows `made` coarse ones."""
    if not shares:
        return 1.0
    return shares[0] ** (made + 1) if len(shares) == 1 else shares[min(made, len(shares) - 1)]


def size(share: float, present: int) -> int:
    """Return how many of the objects `present` a level with this `share` keeps."""
    return max(1, round(share * present))


def keep(order: np.ndarray, share: float, total: int) -> np.ndarray:
    """Mark, among `total` objects, the front `share` of `order`."""
    kept = np.zeros(total, bool)
    kept[order[: size(share, len(order))]] = True
    return kept


def lots(ids: np.ndarray, seed: int) -> np.ndarray:
    """Return a uint64 for each id, all different and as good as random."""
    return _mix(ids.astype(np.uint64) + _mix(np.array([seed], np.uint64)))


def by_value(values: np.ndarray, drawn: np.ndarray, *, highest: bool = True) -> np.ndarray:
    """Return the rows from the highest value down, or the lowest up. NaN comes last."""
    ranks = np.unique(values, return_inverse=True)[1]
    return np.lexsort([drawn, -ranks if highest else ranks, values != values])


def by_coverage(centres: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Return the rows in an order whose every front is spread evenly over the `centres`.

    Space is halved again and again. Each occupied box is represented by its lowest lot, and an
    object ranks by the first depth at which it represents a box.
    """
    order = np.argsort(drawn)
    if not len(order):
        return order
    offsets = centres[order] - centres.min(axis=0)
    side = 1 << _FINEST_DEPTH
    boxes = np.minimum(offsets / (offsets.max() or 1.0) * side, side - 1).astype(np.int64)
    depths = np.full(len(order), _FINEST_DEPTH + 1)
    standing = np.arange(len(order))
    for depth in range(_FINEST_DEPTH, -1, -1):
        _, members, starts = groups.group(boxes[standing] >> (_FINEST_DEPTH - depth))
        standing = np.sort(standing[members[starts[:-1]]])
        depths[standing] = depth
    return order[np.argsort(depths, kind="stable")]


def ranking_attribute(strategy: str, attributes: Mapping[str, np.ndarray]) -> tuple[str, bool]:
    """Return the object attribute that `strategy` ranks by, and whether high values come first."""
    usable = [name for name, a in attributes.items() if a.ndim == 1 and a.dtype.kind in "biuf"]
    name = strategy.partition(":")[2]
    if not name and len(usable) == 1:
        return usable[0], True
    if name in usable:
        return name, True
    if name.startswith("-") and name[1:] in usable:
        return name[1:], False
    raise OptionError(
        f"--sparsity-strategy {strategy}: write attribute:NAME, where NAME is an object attribute "
        f"with one number per object. There are: {', '.join(usable) or 'none'}."
    )


def _mix(words: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser, which maps 64-bit words one to one."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
