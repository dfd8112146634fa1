"""The disk cache fails no job, whatever has become of its files or of Numba's insides."""

import sys

import numpy as np
import pytest
from numba.core import caching, config

import zvkernels.cache
from zvkernels import dispatch


def add_one(value):
    return value + 1


def run():
    """Call the kernel as a new process would; return whether it had to be compiled."""
    compiled = []
    with dispatch.on_compile(lambda: compiled.append(True)):
        assert dispatch.dispatcher(add_one)(41) == 42
    return bool(compiled)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    if config.DISABLE_JIT:
        pytest.skip("nothing is compiled")
    monkeypatch.delenv("ZVNUMBA_NO_CACHE", raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    config.reload_config()
    yield tmp_path
    monkeypatch.undo()
    config.reload_config()


def flip_a_bit(data):
    return data[: len(data) // 2] + bytes([data[len(data) // 2] ^ 1]) + data[len(data) // 2 + 1 :]


DAMAGES = {
    "emptied": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "noise": lambda data: np.random.default_rng(0).bytes(len(data)),
}


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [(suffix, damage) for suffix in ("nbi", "nbc") for damage in DAMAGES.values()]
    + [("nbc", flip_a_bit)],
)
def test_a_damaged_file_is_compiled_again_once(folder, suffix, damage):
    assert run()
    (file,) = folder.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [True, False]


@pytest.mark.parametrize("change", ["module", "attribute", "signature"])
def test_another_numba_gets_the_public_cache(monkeypatch, change):
    if change == "module":
        monkeypatch.setitem(sys.modules, "zvkernels.cache", None)
    elif change == "attribute":
        monkeypatch.setattr(zvkernels.cache, "rtsys", object())
    else:
        load = caching.Cache._load_overload
        monkeypatch.setattr(caching.Cache, "_load_overload", lambda self, a, b, c: load(self, a, b))
        monkeypatch.setattr(caching.Cache, "load_overload", load)
    assert [run(), run()] == [True, False]
    assert type(dispatch.dispatcher(add_one)._cache) is caching.FunctionCache
