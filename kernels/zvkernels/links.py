"""The order of a link's endpoints: sorting them for filing, and restoring them.

A permutation is stored as its rank among all permutations in lexicographic order.
"""

import numpy as np

from zvkernels.jit import kernel

_TABLED_RANKS = 24
"""All the permutations of up to four endpoints."""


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
def _unrank_one(rank: int, origin: np.ndarray, places: np.ndarray) -> None:
    width = len(places)
    for end in range(width - 1, -1, -1):
        origin[end] = rank % (width - end)
        rank //= width - end
        for later in range(end + 1, width):
            origin[later] += origin[later] >= origin[end]
    for end in range(width):
        places[origin[end]] = end


@kernel
def unrank(ranks: np.ndarray, places: np.ndarray) -> None:
    """Fill `places` (links, width): for each endpoint as given, its place in the stored row."""
    width = places.shape[1]
    origin, table = np.empty(width, np.int64), np.empty((_TABLED_RANKS, width), np.int64)
    for rank in range(_TABLED_RANKS):
        _unrank_one(rank, origin, table[rank])
    for link in range(len(ranks)):
        tabled = np.uint64(ranks[link])
        if tabled >= _TABLED_RANKS:
            _unrank_one(ranks[link], origin, places[link])
        elif width == 2:
            places[link, 0], places[link, 1] = table[tabled, 0], table[tabled, 1]
        elif width == 3:
            places[link, 0], places[link, 1] = table[tabled, 0], table[tabled, 1]
            places[link, 2] = table[tabled, 2]
        else:
            for end in range(width):
                places[link, end] = table[tabled, end]


@kernel
def group_links(slots: np.ndarray, slot_count: int, order: np.ndarray) -> np.ndarray:
    """Fill `order` so that links with the same row of `slots` lie together, in their own order.

    Returns where each such run starts, and the number of links. Links within one slot, nearly all
    of a mesh, come first and are placed by a single counting pass.
    """
    count, width = slots.shape
    # Links across slots are counted as if they were within one more.
    homes, places = np.empty(count, np.uint32), np.zeros(slot_count + 2, np.int64)
    for link in range(count):
        same = True
        for end in range(1, width):
            same &= slots[link, end] == slots[link, 0]
        homes[link] = slots[link, 0] if same else slot_count
    for home in homes:
        places[np.uint64(home + 1)] += 1
    runs = 0
    starts = np.empty(min(count, slot_count + places[-1]) + 1, np.int64)
    for slot in range(slot_count):
        starts[runs] = places[slot]
        runs += places[slot + 1] > 0
        places[slot + 1] += places[slot]
    first = places[slot_count]
    for link in range(count):
        at = places[homes[link]]
        order[np.uint64(at)], places[homes[link]] = link, at + 1
    _sort_by_slots(slots, slot_count, order[first:])
    for at in range(first, count):
        differs = at == first
        for end in range(width):
            differs |= slots[order[at], end] != slots[order[at - 1], end]
        starts[runs] = at
        runs += differs
    starts[runs] = count
    return starts[: runs + 1]


@kernel
def _sort_by_slots(slots: np.ndarray, slot_count: int, links: np.ndarray) -> None:
    """Sort `links` stably by their rows of `slots`: a counting pass for each end, from the last."""
    for end in range(slots.shape[1] - 1, -1, -1):
        before, places = links.copy(), np.zeros(slot_count + 1, np.int64)
        for link in before:
            places[slots[link, end] + 1] += 1
        for slot in range(slot_count):
            places[slot + 1] += places[slot]
        for link in before:
            links[places[slots[link, end]]] = link
            places[slots[link, end]] += 1
