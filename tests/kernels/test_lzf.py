import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from zvkernels.lzf import expand_lzf


def by_definition(data, room):
    stream, out = iter(data), bytearray()
    try:
        for control in stream:
            if control < 32:
                out += bytes([next(stream) for _ in range(control + 1)])
                continue
            length = control // 32 + 2 + (next(stream) if control >= 224 else 0)
            distance = control % 32 * 256 + next(stream) + 1
            for _ in range(length):
                out.append(out[-distance])
    except (StopIteration, IndexError):
        return None
    return bytes(out) if len(out) <= room else None


@settings(max_examples=300)
@given(st.lists(st.sampled_from([0, 1, 2, 3, 32, 33, 64, 192, 224, 255]), max_size=12))
def test_any_stream_expands_as_defined_or_is_refused(tail):
    data, out = bytes([3, 10, 20, 30, 40, *tail]), np.zeros(40, np.uint8)
    size = expand_lzf(np.frombuffer(data, np.uint8), out)
    assert (out[:size].tobytes() if size >= 0 else None) == by_definition(data, len(out))
