"""Cut a box in two, again and again, until each part holds little enough."""

from collections.abc import Callable, Iterator

import numpy as np

from zvnumba.query.boxes import Box


def divide(
    box: Box,
    keys: np.ndarray,
    unit: np.ndarray,
    scale: np.ndarray,
    fits: Callable[[np.ndarray], bool],
) -> Iterator[tuple[Box, np.ndarray]]:
    """Yield boxes that fill `box`, each with the numbers of the `keys` in it.

    `keys` are int64 (n, D) places on a grid of `unit`, such as chunks or bins. A part is cut across
    its longest side, measured with `scale`, until it `fits` or all its keys are one place.
    """
    columns = np.ascontiguousarray(keys.T)
    pending = [(box, np.arange(len(keys)))]
    while pending:
        box, members = pending.pop()
        if len(members) < 2 or fits(members):
            yield box, members
            continue
        own = columns.take(members, axis=1)
        low, high = own.min(axis=1), own.max(axis=1)
        sides = np.where(high > low, (high - low + 1) * unit * scale, 0)
        if not sides.any():
            yield box, members
            continue
        axis = int(sides.argmax())
        cut = _roundest(int(low[axis]), int(high[axis]))
        below_hi, above_lo = box.hi.copy(), box.lo.copy()
        below_hi[axis] = above_lo[axis] = np.clip(cut * unit[axis], box.lo[axis], box.hi[axis])
        above = own[axis] >= cut
        pending.append((Box(above_lo, box.hi), members[above]))
        pending.append((Box(box.lo, below_hi), members[~above]))


def _roundest(low: int, high: int) -> int:
    """Return the multiple of the highest power of two in `(low, high]`.

    The grids of the levels mostly differ by powers of two, so such a cut suits all of them.
    """
    if low < 0 <= high:
        return 0
    shift = (low ^ high).bit_length() - 1
    return high >> shift << shift
