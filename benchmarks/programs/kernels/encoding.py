"""The kernels that encode and decode fragment indexes, manifests and links."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from benchmarks.programs.kernels.case import Case, expand, last_argument, offsets
from zvkernels import fragments, links, manifests


def cases(rows: int, random: np.random.Generator) -> Iterator[Case]:
    yield from _fragments(rows // 4, random)
    yield from _manifests(rows // 8, random)
    yield from _links(rows, random)


def _fragments(count: int, random: np.random.Generator) -> Iterator[Case]:
    counts = random.integers(1, 8, count)
    edges, is_range = offsets(counts), random.random(count) < 0.9
    bitmap, rank = np.packbits(is_range, bitorder="little"), offsets(is_range)
    yield Case(
        fragments.prefix_rank,
        (bitmap, count),
        lambda: offsets(np.unpackbits(bitmap, count=count, bitorder="little").astype(np.int64)),
    )
    yield Case(
        fragments.fill_tiling,
        (edges, np.empty(2 * count, np.int64)),
        lambda: np.stack([edges[:-1], np.diff(edges)], axis=1).reshape(-1),
        last_argument,
    )
    pairs = np.stack([edges[:-1], counts], axis=1)

    def count_tiles() -> int:
        ends = offsets(pairs[:, 1])
        placed = (pairs[:, 0] == ends[:-1]) | (pairs[:, 1] == 0)
        return np.count_nonzero(pairs[:, 1]) if placed.all() and pairs.min() >= 0 else -1

    yield Case(fragments.count_tiles, (pairs.reshape(-1), edges[-1]), count_tiles)
    table, lists = pairs[is_range], offsets(counts[~is_range])

    def join_tables() -> tuple[np.ndarray, ...]:
        ranges, joined = np.diff(rank) > 0, np.empty((2, count), np.int64)
        joined[:, ranges], joined[:, ~ranges] = table.T, (lists[:-1], np.diff(lists))
        return ranges, *joined

    yield Case(fragments.join_tables, (rank, table.reshape(-1), lists), join_tables)
    starts, listed = join_tables()[1], random.integers(0, edges[-1], lists[-1])
    index = (is_range, starts, counts, listed)

    def gather_rows() -> np.ndarray:
        found, indirect = expand(starts, counts), np.repeat(~is_range, counts)
        found[indirect] = listed[found[indirect]]
        return found

    def first_stray() -> int:
        stray = (starts < 0) | (counts < 0) | is_range & (starts + counts > edges[-1])
        stray[~is_range] |= np.logical_or.reduceat((listed < 0) | (listed >= edges[-1]), lists[:-1])
        return stray.argmax() if stray.any() else -1

    members = gather_rows()
    arguments = (*index, np.arange(count), np.empty_like(members))
    yield Case(fragments.gather_rows, arguments, gather_rows, last_argument)
    yield Case(fragments.first_stray, (*index, edges[-1]), first_stray)

    def find_ranges() -> np.ndarray:
        jumps = offsets(np.diff(members) != 1)
        return jumps[edges[1:] - 1] == jumps[edges[:-1]]

    yield Case(fragments.find_ranges, (edges, members), find_ranges, lambda found, *_: found[0])


def _manifests(count: int, random: np.random.Generator) -> Iterator[Case]:
    edges = offsets(random.integers(1, 8, count))
    chunks, numbers = random.integers(0, 2, (edges[-1], 3)), random.integers(0, 1000, edges[-1])
    data = np.empty(4 * count + 48 * edges[-1], np.uint8)
    places = manifests.encode_manifests(edges, chunks, numbers, data)
    data, spans = data[: places[-1]], (places[:-1], places[1:])
    yield Case(manifests.encode_manifests, (edges, chunks, numbers, data))
    yield Case(manifests.decode_manifests, (data, *spans, edges[-1], edges, chunks, numbers))

    def join_items() -> np.ndarray:
        lengths = np.diff(places).astype("<u4").view(np.uint8)
        body = np.insert(data, np.repeat(places[:-1], 4), lengths)
        return np.concatenate([np.array([count], "<u4").view(np.uint8), body])

    framed = join_items()
    yield Case(
        manifests.join_items, (data, *spans, np.empty_like(framed)), join_items, last_argument
    )
    yield Case(manifests.split_items, (framed, *spans), moved=20 * count)


def _links(count: int, random: np.random.Generator) -> Iterator[Case]:
    slots = random.integers(0, 8, (count, 1)) + (random.random((count, 3)) < 0.01)
    ends = random.integers(0, count, (count, 3))

    def sort_endpoints() -> tuple[np.ndarray, np.ndarray]:
        crossing = np.flatnonzero((slots[:, 0] != slots[:, 1]) | (slots[:, 0] != slots[:, 2]))
        new_slots, new_ends = slots.copy(), ends.copy()
        keys = np.sort(slots[crossing] * count + ends[crossing], axis=1)
        new_slots[crossing], new_ends[crossing] = np.divmod(keys, count)
        return new_slots, new_ends

    def group_links() -> np.ndarray:
        crosses = (slots[:, 0] != slots[:, 1]) | (slots[:, 0] != slots[:, 2])
        return np.argsort((crosses * 729 + slots @ [81, 9, 1]).astype(np.uint16), kind="stable")

    yield Case(links.sort_endpoints, (slots, ends), sort_endpoints, lambda _, *given: given)
    yield Case(links.group_links, (slots, 9, np.empty(count, np.int64)), group_links, last_argument)
    ranks, inverses = random.integers(0, 6, count), np.argsort(list(permutations(range(3))))
    arguments = (ranks, np.empty((count, 3), np.int64))
    yield Case(links.unrank, arguments, lambda: inverses.take(ranks, axis=0), last_argument)
