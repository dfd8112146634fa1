"""Our bytes do not depend on Blosc's threads, and other users of numcodecs keep their setting."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numcodecs import blosc

from zvnumba.store.zarr_v3.codecs import Encoding

# Blocks that take very different times, so that several threads would finish them out of order.
DATA = np.random.default_rng(0).integers(0, 9, (16, 1 << 19), dtype="u1")
DATA[1::2] = 0


@pytest.mark.parametrize("setting", [None, True, False])
def test_the_same_bytes_on_any_thread_with_any_setting(monkeypatch, setting):
    def compress(_=None):
        return Encoding().compress(DATA.ravel(), 8)

    monkeypatch.setattr(blosc, "use_threads", False)
    expected = blosc.compress(DATA, b"zstd", 1, blosc.SHUFFLE, 1 << 19, 8)
    blosc.use_threads = setting
    with ThreadPoolExecutor(3) as pool:
        others = pool.map(compress, range(4))
        frames = [compress(), *others, compress()]
    assert all(frame == expected for frame in frames)
    assert blosc.use_threads is setting


def test_a_setting_made_during_our_call_is_kept(monkeypatch):
    monkeypatch.setattr(blosc, "use_threads", None)
    monkeypatch.setattr(blosc, "compress", lambda *_: setattr(blosc, "use_threads", False))
    Encoding().compress(DATA[0], 8)
    assert blosc.use_threads is False


def test_a_job_and_a_read_leave_the_setting_alone(tmp_path):
    script = f"""
import numpy as np, zvnumba as zn
from numcodecs import blosc
zn.write_points({str(tmp_path / "store")!r}, np.arange(300.0).reshape(-1, 3))
zn.read_points({str(tmp_path / "store")!r})
print(blosc.use_threads)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "None", done.stderr
