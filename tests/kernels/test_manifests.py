"""Manifests against `struct`, and their framing against numcodecs."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numcodecs import VLenBytes

from zvnumba.errors import StoreError
from zvnumba.format import manifests, vlen
from zvnumba.format.manifests import Manifests

chunks = st.tuples(st.integers(-1, 1), st.sampled_from([0, -(2**40)]))
objects = st.lists(st.lists(st.tuples(chunks, st.integers(0, 3)), max_size=8), max_size=10)


def items_of(strings):
    data = np.frombuffer(b"".join(strings), np.uint8)
    return vlen.Items.packed(data, np.cumsum([0, *map(len, strings)]))


def parse(data):
    """Return the (chunk, fragment) references of one manifest of rank 2."""
    found, at = [], 4
    for _ in range(*struct.unpack_from("<I", data)):
        *chunk, mode = struct.unpack_from("<qqB", data, at)
        at += 17
        if mode == 2:
            (count,) = struct.unpack_from("<I", data, at)
            numbers, at = struct.unpack_from(f"<{count}q", data, at + 4), at + 4 + 8 * count
        else:
            first, count = (*struct.unpack_from(f"<{mode + 1}q", data, at), 1)[:2]
            numbers, at = range(first, first + count), at + 8 + 8 * mode
        found += [(tuple(chunk), number) for number in numbers]
    assert at == len(data)
    return found


def references(found):
    pairs = list(zip(map(tuple, found.chunks.tolist()), found.fragments.tolist(), strict=True))
    return [pairs[found.offsets[at] : found.offsets[at + 1]] for at in range(len(found))]


@given(objects)
def test_encoding_and_decoding_agree_with_struct(given):
    flat = [reference for each in given for reference in each]
    items = manifests.encode(
        Manifests(
            np.cumsum([0, *map(len, given)]),
            np.array([chunk for chunk, _ in flat], int).reshape(-1, 2),
            np.array([number for _, number in flat], int),
        )
    )
    assert [parse(items[at].tobytes()) for at in range(len(items))] == given
    decoded = manifests.decode(items, 2)
    assert references(decoded) == given
    assert references(decoded.take(np.arange(len(given))[::-2])) == given[::-2]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (struct.pack("<Bi", 0, 1), "ends inside a block"),
        (struct.pack("<BI", 2, 2**32 - 1), "ends inside a block"),
        (struct.pack("<Bq", 3, 1), "unknown mode"),
        (struct.pack("<Bq", 0, -1), "negative"),
        (struct.pack("<BIq", 2, 1, -1), "negative"),
        (struct.pack("<BqB", 0, 1, 0), "bytes after"),
        (struct.pack("<Bqq", 1, 0, 2**60), "more fragments"),
    ],
)
def test_damage_is_named_with_its_row(body, message):
    with pytest.raises(StoreError, match=f"row 1 .*{message}"):
        manifests.decode(items_of([bytes(4), struct.pack("<Iqq", 1, 0, 0) + body]), 2)


@given(st.lists(st.binary(max_size=20), min_size=1, max_size=20), st.integers(0, 3))
def test_framing_is_that_of_numcodecs(strings, padding):
    padded = strings + [b""] * padding
    framed = vlen.frame(items_of(strings), len(padded))
    assert framed.tobytes() == bytes(VLenBytes().encode(np.array(padded, object)))
    items = vlen.split(framed, len(padded))
    assert [items[at].tobytes() for at in range(len(items))] == padded
    with pytest.raises(StoreError):
        vlen.split(framed[:-1], len(padded))
