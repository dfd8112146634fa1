"""The filing of links against the rule, followed one link at a time."""

from collections import defaultdict
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.links import home_slots
from zvkernels.links import unrank
from zvnumba.errors import StoreError
from zvnumba.format import links
from zvnumba.format.links import LinkFamily, LinkRecords
from zvnumba.format.schema import Column

CHUNKS = np.array([[1, 0], [-1, 2], [0, 0], [-1, 1]])
NUMBER = Column("number", np.dtype(np.int64))


def random_links(seed, width, count):
    rng = np.random.default_rng(seed)
    slots = rng.integers(0, 4, (count, width))
    slots[::2] = slots[::2, :1]
    rows = rng.integers(0, 3, (count, width))
    return LinkRecords(CHUNKS, slots, rows, {"number": np.arange(count)})


def ends_of(records):
    return np.concatenate([records.chunks[records.slots], records.rows[..., None]], axis=2).tolist()


@given(st.integers(0, 999), st.integers(1, 5), st.integers(0, 60), st.booleans())
def test_links_are_filed_by_the_rule_and_come_back(seed, width, count, directed):
    family = LinkFamily(0, width, (1, 1), (1, 1), columns=(NUMBER,), directed=directed)
    records, expected = random_links(seed, width, count), defaultdict(list)
    for ends in ends_of(records):
        order, head = tuple(range(width)), []
        if not directed and len({tuple(end[:2]) for end in ends}) > 1:
            order = tuple(sorted(order, key=ends.__getitem__))
            head = [list(permutations(range(width))).index(order)]
        stored = np.array([ends[at] for at in order])
        offsets = tuple(map(tuple, stored[1:, :2] - stored[0, :2]))
        expected[tuple(stored[0, :2]), offsets].append(head + stored[:, 2].tolist())
    cells = links.file_links(family, records)
    tables = {
        (cell.chunk, cell.offsets): links.encode(cell, np.dtype("i8"), True).view("i8").tolist()
        for cell in cells
    }
    assert tables == {key: np.ravel(rows).tolist() for key, rows in expected.items()}
    back = links.unfile(family, cells)
    numbers = back.attributes["number"]
    assert sorted(numbers) == list(range(count))
    assert ends_of(back) == ends_of(records.take(numbers))
    homes = CHUNKS[home_slots(family, CHUNKS, records.slots)]
    assert all((homes[cell.attributes["number"]] == cell.chunk).all() for cell in cells)


@pytest.mark.parametrize("width", [1, 2, 3, 4, 5])
def test_ranks_count_permutations_in_lexicographic_order(width):
    orders = np.array(list(permutations(range(width))))
    places = np.empty_like(orders)
    unrank(np.arange(len(orders)), places)
    assert places.tolist() == np.argsort(orders).tolist()


def test_the_worked_example_of_an_edge_across_chunks():
    family = LinkFamily(0, 2, (1, 1, 1), (1, 1, 1))
    edge = LinkRecords(np.array([[0, 0, 0], [-1, 0, 0]]), np.array([[0, 1]]), np.array([[0, 0]]))
    (cell,) = links.file_links(family, edge)
    assert (cell.chunk, family.array(cell.offsets).path) == ((-1, 0, 0), "links/0/+1.0.0")
    assert links.encode(cell, family.dtype, False).view("i8").tolist() == [1, 0, 1, 0, 0]


def test_offsets_between_levels_count_from_the_anchor():
    family = LinkFamily(1, 2, (1, 1), (2, 4), directed=True)
    assert family.offsets([(-3, 5), (-2, 2)]) == ((0, 1),)
    assert family.endpoints((-3, 5), ((0, 1),)) == ((-3, 5), (-2, 2))


@pytest.mark.parametrize(
    "words", [[2**40, 0], [1, 8, 0, 1, 2], [1, 0, 2, 1, 1], [1, 0, 0, -1, 1], [1, 0, 0, 1]]
)
def test_damaged_cells_are_refused(words):
    with pytest.raises(StoreError):
        links.decode(np.array(words), np.dtype("i8"), 2, flat=False, has_perm=True)
