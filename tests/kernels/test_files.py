import os

import numpy as np
import pytest

from zvkernels.files import read_ranges

pytestmark = pytest.mark.skipif(not hasattr(os, "pread"), reason="needs POSIX")


@pytest.mark.parametrize("window", [1, 3000, 1 << 18])
@pytest.mark.parametrize("widest_gap", [1, 50, 20_000])
def test_ranges_are_the_slices_of_the_file(tmp_path, window, widest_gap):
    rng = np.random.default_rng(window + widest_gap)
    sizes, gaps = rng.integers(1, 2000, 300), rng.integers(0, widest_gap, 300)
    gaps[rng.random(300) < 0.4] = 0
    ranges = np.column_stack([np.cumsum(sizes + gaps) - sizes, sizes])
    data = rng.integers(0, 256, ranges[-1].sum(), np.uint8)
    data.tofile(tmp_path / "file")
    out, room = np.empty(sizes.sum(), np.uint8), np.empty(window, np.uint8)
    with open(tmp_path / "file", "rb") as file:
        assert read_ranges(file.fileno(), ranges, room, out)
        assert out.tobytes() == b"".join(data[at : at + size].tobytes() for at, size in ranges)
        assert not read_ranges(file.fileno(), ranges, room, out[:-1])
        os.truncate(tmp_path / "file", len(data) - 1)
        assert not read_ranges(file.fileno(), ranges, room, out)
