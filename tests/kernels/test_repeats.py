import numpy as np
import pytest

from zvkernels.repeats import is_constant


@pytest.mark.parametrize("width", [1, 2, 8])
@pytest.mark.parametrize("rows", [1, 2, 4097, 10_000])
def test_one_other_byte_anywhere_is_found(width, rows):
    data = np.tile(np.arange(width, dtype=np.uint8), rows)
    assert is_constant(data, width)
    for at in {0, len(data) // 2, min(4096 + width, len(data) - 1), len(data) - 1}:
        changed = data.copy()
        changed[at] ^= 1
        assert is_constant(changed, width) == (rows == 1)
