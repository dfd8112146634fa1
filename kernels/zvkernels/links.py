"""The order of a link's endpoints: sorting them for filing, and restoring them.

A permutation is stored as its rank among all permutations in lexicographic order.
"""

import numpy as np

from zvkernels.jit import kernel


@kernel
def sort_endpoints(slots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Sort in place, by (slot, row), the endpoints of each link that spans several slots.

    Returns the rank of each link's permutation; 0 for a link left as it was.
    """
    count, width = slots.shape
    ranks = np.zeros(count, np.int64)
    origin = np.empty(width, np.int64)
    for link in range(count):
        crosses = False
        for end in range(1, width):
            crosses |= slots[link, end] != slots[link, 0]
        if not crosses:
            continue
        for end in range(width):
            slot, row, at = slots[link, end], rows[link, end], end
            while at and (slots[link, at - 1], rows[link, at - 1]) > (slot, row):
                slots[link, at], rows[link, at] = slots[link, at - 1], rows[link, at - 1]
                origin[at] = origin[at - 1]
                at -= 1
            slots[link, at], rows[link, at], origin[at] = slot, row, end
        for end in range(width):
            smaller = 0
            for later in range(end + 1, width):
                smaller += origin[later] < origin[end]
            ranks[link] = ranks[link] * (width - end) + smaller
    return ranks


@kernel
def unrank(ranks: np.ndarray, width: int) -> np.ndarray:
    """Return (links, width) int64: for each endpoint as given, its place in the stored row."""
    places = np.empty((len(ranks), width), np.int64)
    origin = np.empty(width, np.int64)
    for link in range(len(ranks)):
        rank = ranks[link]
        for end in range(width - 1, -1, -1):
            origin[end] = rank % (width - end)
            rank //= width - end
            for later in range(end + 1, width):
                origin[later] += origin[later] >= origin[end]
        for end in range(width):
            places[link, origin[end]] = end
    return places


@kernel
def group_links(slots: np.ndarray, slot_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (order, starts): links stably sorted by their row of `slots`, and each run's start.

    Links within one slot, nearly all of a mesh, are placed by a single counting pass.
    """
    count, width = slots.shape
    crossing = np.empty(count, np.int64)
    within = np.zeros(slot_count + 1, np.int64)
    inside = np.empty(count, np.bool_)
    crossings = 0
    for link in range(count):
        same = True
        for end in range(1, width):
            same &= slots[link, end] == slots[link, 0]
        inside[link] = same
        if same:
            within[slots[link, 0] + 1] += 1
        else:
            crossing[crossings] = link
            crossings += 1
    for slot in range(slot_count):
        within[slot + 1] += within[slot]
    order = np.empty(count, np.int64)
    for link in range(count):
        if inside[link]:
            order[within[slots[link, 0]]] = link
            within[slots[link, 0]] += 1
    first = count - crossings
    for end in range(width - 1, -1, -1):
        places = np.zeros(slot_count + 1, np.int64)
        for at in range(crossings):
            places[slots[crossing[at], end] + 1] += 1
        for slot in range(slot_count):
            places[slot + 1] += places[slot]
        for at in range(crossings):
            slot = slots[crossing[at], end]
            order[first + places[slot]] = crossing[at]
            places[slot] += 1
        for at in range(crossings):
            crossing[at] = order[first + at]
    starts = np.empty(count + 1, np.int64)
    runs = 0
    for at in range(count):
        differs = at == 0
        if at:
            for end in range(width):
                differs |= slots[order[at], end] != slots[order[at - 1], end]
        if differs:
            starts[runs] = at
            runs += 1
    starts[runs] = count
    return order, starts[: runs + 1]
