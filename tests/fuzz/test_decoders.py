"""Damaged bytes either decode to something safe to index with, or raise our own error."""

import struct
from math import factorial

import numpy as np

from tests.support.fuzzing import damaged_bytes, rounds
from zvnumba.errors import StoreError
from zvnumba.format import fragments, links, manifests, vlen
from zvnumba.format.ragged import as_bytes

ROWS = 50
FAST = 15


def words(code, values):
    return struct.pack(f"<{len(values)}{code}", *values)


def fragment_index(rng):
    kinds = [rng.random() < 0.6 for _ in range(rng.choice([0, 1, 3, 64, 70]))]
    header = struct.pack("<IHHII", 0x5A564647, 1, 0, len(kinds), sum(kinds))
    if not kinds:
        return header
    bits = sum(kind << place for place, kind in enumerate(kinds))
    table = [rng.randrange(ROWS // 2) for _ in range(2 * sum(kinds))]
    offsets = np.cumsum([0, *(rng.randrange(4) for kind in kinds if not kind)])
    listed = [rng.randrange(ROWS) for _ in range(offsets[-1])]
    bitmap = bits.to_bytes(8 * -(-len(kinds) // 64), "little")
    return header + bitmap + words("q", table) + words("I", offsets) + words("q", listed)


def manifest(rng, rank):
    blocks = []
    for _ in range(rng.randrange(4)):
        mode, count = rng.randrange(3), rng.randrange(1, 4)
        body = [words("q", [5]), words("q", [2, count]), words("I", [count]) + bytes(8 * count)]
        blocks.append(words("q", [-1] * rank) + bytes([mode]) + body[mode])
    return words("I", [len(blocks)]) + b"".join(blocks)


def fuzz(outcomes, case):
    """`case(rng)` gives sound bytes and a function that decodes and checks them."""

    def target(rng):
        data, decode = case(rng)
        decode(data)
        try:
            decode(damaged_bytes(rng, data))
            outcomes["decoded"] += 1
        except StoreError:
            outcomes["refused"] += 1

    rounds(target, FAST)
    assert set(outcomes) == {"decoded", "refused"}


def test_fragment_index(tally):
    def decode(data):
        index = fragments.decode(data, ROWS)
        offsets, rows = index.gather()
        assert len(offsets) == fragments.count(data) + 1
        assert ((rows >= 0) & (rows < ROWS)).all()

    fuzz(tally, lambda rng: (fragment_index(rng), decode))


def test_manifests_in_their_framing(tally):
    def case(rng):
        rank, count = rng.randrange(2, 5), rng.randrange(1, 5)
        items = [manifest(rng, rank) for _ in range(count)]

        def decode(data):
            found = manifests.decode(vlen.split(as_bytes(data), count), rank)
            assert len(found) == count
            assert (found.counts >= 0).all()
            assert (found.fragments >= 0).all()
            assert found.chunks.shape == (found.offsets[-1], rank)

        return words("I", [count]) + b"".join(words("I", [len(i)]) + i for i in items), decode

    fuzz(tally, case)


def test_link_cells(tally):
    def case(rng):
        code, width = rng.choice("BHIiqQ"), rng.randrange(1, 5)
        flat = rng.random() < 0.3
        has_perm = not flat and width > 1 and rng.random() < 0.7
        family = links.LinkFamily(0, width, (1, 1), (1, 1), np.dtype(code))
        table = []
        for _ in range(rng.randrange(1, 6)):
            table += [rng.randrange(factorial(width))] * has_perm
            table += [rng.randrange(ROWS) for _ in range(width)]
        second = (width + has_perm) * family.dtype.itemsize
        header = b"" if flat else words("q", rng.choice([[1, 0], [2, 0, second]]))

        def decode(data):
            rows, perm = links.decode(data, family.dtype, width, flat=flat, has_perm=has_perm)
            cell = links.LinkCell((0, 0), ((0, 1),) * (width - 1), rows, perm)
            records = links.unfile(family, [cell])
            assert (records.rows >= 0).all()
            assert (np.sort(records.rows) == np.sort(rows)).all()

        return header + words(code, table), decode

    fuzz(tally, case)
