import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zvkernels.remap import address_links, endpoint_sets, gather_rows, link_lengths, subtree_tops

WIDTHS = [1, 2, 3, 4]


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("distinct", [0, 2, 3])
@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("count", [0, 500])
def test_links_are_addressed_and_classed(count, width, distinct, directed):
    rng = np.random.default_rng(width)
    addresses = rng.choice([0, 1, 70_000], 30) * 2**32 + rng.choice([0, 5, 2**32 - 1], 30)
    addresses[:3] = -1
    links = rng.integers(0, 30, (count, width))
    out, slots = np.empty_like(links), np.empty(count, np.int32)

    address_links(links, addresses, distinct, directed, out, slots)

    assert_array_equal(out, addresses[links])
    for ends, slot in zip(addresses[links].tolist(), slots, strict=True):
        chunks = [end // 2**32 for end in ends]
        source = chunks[0] if directed else min(chunks)
        lost = min(ends) < 0 or len(set(ends)) < distinct
        assert slot == (0 if lost else 2 * source + (1 if len(set(chunks)) == 1 else 2))


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("count", [0, 100])
def test_rows_are_gathered_without_their_chunks(count, width):
    rng = np.random.default_rng(0)
    addresses = rng.integers(0, 2**50, (100, width))
    order = rng.permutation(100)[:count].astype(np.int32)
    assert_array_equal(gather_rows(addresses, order), addresses[order] % 2**32)


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("count", [0, 300])
def test_endpoint_sets_ignore_order_and_repeats(count, width):
    links = np.random.default_rng(0).choice([0, 1, 2, 2**40], (count, width))
    expected = [sorted(set(ends)) for ends in links.tolist()]
    assert endpoint_sets(links).tolist() == [s + s[-1:] * (width - len(s)) for s in expected]


@pytest.mark.parametrize("count", [0, 1, 2, 40, 1000])
def test_tops_match_a_walk_up_the_tree(count):
    rng = np.random.default_rng(count)
    place = rng.permutation(count)
    earlier = np.arange(count) - rng.integers(1, 4, count)
    parents = np.empty(count, np.int64)
    parents[place] = np.where(
        (earlier < 0) | (rng.random(count) < 0.05), -1, place[earlier % max(count, 1)]
    )
    keys = (rng.random((count, 2)) < 0.15).astype(np.int64)

    def walk(node):
        while parents[node] >= 0 and (keys[parents[node]] == keys[node]).all():
            node = parents[node]
        return node

    assert subtree_tops(parents, keys).tolist() == [walk(node) for node in range(count)]


@pytest.mark.parametrize("width", WIDTHS)
def test_lengths_are_edges_or_perimeters(width):
    rng = np.random.default_rng(0)
    positions, links = rng.normal(size=(20, 3)), rng.integers(0, 20, (50, width))
    around = np.linalg.norm(positions[links] - positions[np.roll(links, 1, 1)], axis=2).sum(1)
    assert_allclose(link_lengths(positions, links), around / 2 if width == 2 else around)
