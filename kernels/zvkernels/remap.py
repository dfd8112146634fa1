"""Carry edges and faces over to the vertices of a level.

An address is `chunk number << 32 | row`, so addresses sort as the format sorts endpoints. A
negative address marks a vertex that the level does not have.
"""

import numpy as np

from zvkernels.jit import kernel

ROW_BITS = 32


@kernel
def address_links(
    links: np.ndarray,
    addresses: np.ndarray,
    distinct: int,
    directed: bool,
    out: np.ndarray,
    slots: np.ndarray,
) -> None:
    """Look up the endpoints of `links` (M, L) in `addresses`, into `out`, and class each link.

    Its int32 slot is 0 if it has lost an endpoint or has fewer than `distinct` different ones.
    Otherwise it is 2 c + 1 within chunk c, and 2 c + 2 if it leaves that chunk. Of several
    chunks, c is the first endpoint's if `directed`, else the lowest.
    """
    for link in range(len(links)):
        low, high, different = 2**63 - 1, -1, 0
        for end in range(links.shape[1]):
            address = addresses[np.uint64(links[link, end])]
            out[link, end] = address
            low, high = min(low, address), max(high, address)
            if distinct:
                new = True
                for earlier in range(end):
                    new &= out[link, earlier] != address
                different += new
        if low < 0 or different < distinct:
            slots[link] = 0
        else:
            chunk = (out[link, 0] if directed else low) >> ROW_BITS
            crosses = low >> ROW_BITS != high >> ROW_BITS
            slots[link] = 2 * chunk + (2 if crosses else 1)


@kernel
def gather_rows(addresses: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the uint32 rows, without the chunk numbers, of the links `addresses[order]`."""
    out = np.empty((len(order), addresses.shape[1]), np.uint32)
    for link in range(len(order)):
        for end in range(addresses.shape[1]):
            out[link, end] = np.uint32(addresses[np.uint64(order[link]), end])
    return out


@kernel
def endpoint_sets(links: np.ndarray) -> np.ndarray:
    """Return each link's different endpoints in ascending order, padded with the last of them."""
    out = np.empty_like(links)
    for link in range(len(links)):
        last = -1
        for place in range(links.shape[1]):
            following = last
            for end in range(links.shape[1]):
                value = links[link, end]
                if value > last and (following == last or value < following):
                    following = value
            out[link, place] = last = following
    return out


@kernel
def subtree_tops(parents: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return each node's farthest ancestor that it reaches through nodes of equal `keys` (n, K).

    Roots have a negative parent. There must be no cycle.
    """
    tops = np.full(len(parents), -1, np.int64)
    for start in range(len(parents)):
        node = start
        while tops[node] < 0:
            joined = parents[node] >= 0
            for column in range(keys.shape[1]):
                joined = joined and keys[node, column] == keys[parents[node], column]
            if joined:
                node = parents[node]
            else:
                tops[node] = node
        top, node = tops[node], start
        while tops[node] < 0:
            tops[node] = top
            node = parents[node]
    return tops


@kernel
def link_lengths(positions: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Return the length of each edge, or the perimeter of each face, over float64 `positions`."""
    width = links.shape[1]
    out = np.zeros(len(links))
    for link in range(len(links)):
        for end in range(width if width > 2 else width - 1):
            here, there = links[link, end], links[link, (end + 1) % width]
            square = 0.0
            for axis in range(positions.shape[1]):
                square += (positions[here, axis] - positions[there, axis]) ** 2
            out[link] += np.sqrt(square)
    return out
