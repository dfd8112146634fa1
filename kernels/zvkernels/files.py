"""Read many short ranges of a file in one call, with POSIX `pread`."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from zvkernels.jit import kernel
from zvkernels.memory import copy, intrinsic

GAP_BYTES = 1 << 12
"""Reading this much in vain costs about as much as another call of the system."""


@intrinsic
def _pread(_: Any, descriptor: Any, buffer: Any, to: Any, size: Any, start: Any) -> Any:
    """Read `size` bytes from byte `start` of a file into `buffer` at `to`; return how many."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        file, array, at, count, offset = arguments
        address = builder.gep(context.make_array(buffer)(context, builder, array).data, [at])
        kind = ir.FunctionType(count.type, [cgutils.int32_t, address.type, count.type, count.type])
        function = cgutils.get_or_insert_function(builder.module, kind, "pread")
        return builder.call(
            function, [builder.trunc(file, cgutils.int32_t), address, count, offset]
        )

    return types.int64(types.int64, buffer, types.int64, types.int64, types.int64), generate


@kernel
def read_ranges(descriptor: int, ranges: np.ndarray, window: np.ndarray, out: np.ndarray) -> bool:
    """Fill `out` with the ascending (start, size) `ranges` of a file; say whether all were read.

    Ranges that lie close together are read at once, into `window`.
    """
    first = to = 0
    while first < len(ranges):
        start, wanted, stop = ranges[first, 0], ranges[first, 1], first + 1
        end = start + wanted
        while stop < len(ranges) and end <= ranges[stop, 0] <= end + GAP_BYTES:
            further = ranges[stop, 0] + ranges[stop, 1]
            if further - start > len(window) and further - start > wanted + ranges[stop, 1]:
                break
            end, wanted, stop = further, wanted + ranges[stop, 1], stop + 1
        if to + wanted > len(out):
            return False
        if end - start == wanted:
            if _pread(descriptor, out, to, wanted, start) != wanted:
                return False
            to += wanted
        else:
            if _pread(descriptor, window, 0, end - start, start) != end - start:
                return False
            for each in range(first, stop):
                copy(out, to, window, ranges[each, 0] - start, ranges[each, 1])
                to += ranges[each, 1]
        first = stop
    return to == len(out)
