"""Every backend behaves alike."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from zvnumba.errors import StoreError
from zvnumba.store.backends.locate import split

VALUE = bytes(range(100))
RANGES = {
    (0, None): VALUE,
    (10, None): VALUE[10:],
    (10, 5): VALUE[10:15],
    (95, 1 << 50): VALUE[95:],
    (100, 4): b"",
    (500, None): b"",
    (7, 0): b"",
    (-8, None): VALUE[-8:],
    (-8, 3): VALUE[-8:-5],
    (-500, None): VALUE,
}


def contents(backend):
    return {key: backend.get(key) for key, _ in backend.walk()}


def test_ranges(backend):
    backend.put("a/b", VALUE)
    backend.put("empty", b"")
    assert {span: backend.get("a/b", *span) for span in RANGES} == RANGES
    assert {backend.get("empty", *span) for span in RANGES} == {b""}
    assert {backend.get("missing", *span) for span in RANGES} == {None}


def test_a_folder_or_a_name_below_a_value_is_no_value(backend):
    backend.put("a/b", VALUE)
    for key in ("a", "a/b/c", "nothing"):
        assert (backend.get(key), backend.size(key), backend.stamp(key)) == (None, None, None)
        assert backend.read_into(key, 0, np.empty(4, np.uint8)) == 0
        with pytest.raises(StoreError, match=key):
            backend.open(key)


@pytest.mark.parametrize("atomic", [True, False])
def test_any_buffer_replaces_a_longer_value(backend, atomic):
    grid = np.arange(6, dtype="<f4").reshape(2, 3)
    for data in (grid, grid[:0], bytearray(b"ab"), memoryview(grid), np.zeros(2, "u1,<i4")):
        backend.put("key", VALUE, atomic=atomic)
        backend.put("key", data, atomic=atomic)
        assert backend.get("key") == bytes(data)


def test_read_into_is_short_at_the_end(backend):
    backend.put("key", VALUE)
    out = np.zeros(30, np.uint8)
    assert backend.read_into("key", 80, out) == 20
    assert bytes(out) == VALUE[80:] + bytes(10)


def test_reader_seeks(backend):
    backend.put("key", VALUE)
    with backend.open("key") as file:
        assert file.read(3) == VALUE[:3]
        file.seek(-4, io.SEEK_END)
        assert (file.tell(), file.read(10), file.read(1)) == (96, VALUE[96:], b"")
        file.seek(50)
        assert file.read() == VALUE[50:]


def test_parts_may_share_one_buffer(backend):
    def parts(buffer):
        for value in range(3):
            buffer[:] = value
            yield buffer

    backend.put_parts("key", parts(np.empty(2, np.uint8)))
    backend.put_parts("none", [])
    assert contents(backend) == {"key": b"\0\0\1\1\2\2", "none": b""}


def test_a_failed_stream_keeps_the_old_value(backend):
    def parts():
        yield b"new"
        raise OSError("the source broke")

    backend.put("key", b"old")
    with pytest.raises(OSError, match="the source broke"):
        backend.put_parts("key", parts())
    assert contents(backend) == {"key": b"old"}


def test_stamp_follows_the_value(backend):
    backend.put("key", b"one")
    first = backend.stamp("key")
    assert backend.stamp("key") == first
    backend.put("key", b"three")
    assert backend.stamp("key") != first


def test_listing_and_deleting_respect_name_borders(backend):
    for key in ("a/x", "a/y/z", "ab", "a b%20é#?/c"):
        backend.put(key, b"12")
    assert backend.children() == ["a", "a b%20é#?", "ab"]
    assert backend.children("a") == backend.child("a").children() == ["x", "y"]
    assert backend.children("nothing") == list(backend.walk("nothing")) == []
    assert sorted(backend.walk("a")) == [("a/x", 2), ("a/y/z", 2)]
    for key in ("a", "nothing", "a b%20é#?/c"):
        backend.delete(key)
    assert contents(backend) == {"ab": b"12"}
    backend.delete()
    assert contents(backend) == {}


def test_move_is_safe_to_repeat(backend):
    for key in ("old/zarr.json", "old/0/c", "older"):
        backend.put(key, key.encode())
    for _ in range(2):
        backend.move("old", "new/place")
        backend.move("older", "file")
    assert contents(backend) == {
        "new/place/zarr.json": b"old/zarr.json",
        "new/place/0/c": b"old/0/c",
        "file": b"older",
    }


def test_split_and_pickle(backend):
    backend.put("key", VALUE)
    above, name = split(backend)
    assert name == "root"
    assert pickle.loads(pickle.dumps(above)).get("root/key") == VALUE


def test_threads_write_into_one_new_folder(backend):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: backend.put(f"deep/er/{n}", bytes([n])), range(12)))
    assert contents(backend) == {f"deep/er/{n}": bytes([n]) for n in range(12)}
