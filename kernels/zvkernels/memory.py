"""Unaligned loads, stores and copies at byte offsets of flat uint8 arrays, for use in kernels.

They let one compiled loop serve records of any layout. `NUMBA_BOUNDSCHECK=1` checks them as it
does ordinary indexing. After editing this file, clear the Numba cache.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic
"""Untyped, because callers leave out an intrinsic's first parameter."""


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, size: Any) -> Any:
    fields = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        limit = builder.add(fields.nitems, offset.type(1))
        cgutils.do_boundscheck(context, builder, offset, limit)
        cgutils.do_boundscheck(context, builder, builder.add(offset, size), limit)
    return builder.gep(fields.data, [offset])


def _typed(context: Any, builder: Any, kind: Any, arguments: Any, number: Any) -> Any:
    array, offset = arguments[:2]
    address = _address(context, builder, kind, array, offset, offset.type(number.bitwidth // 8))
    return builder.bitcast(address, context.get_value_type(number).as_pointer())


@intrinsic
def load(_: Any, buffer: Any, offset: Any, dtype: Any) -> Any:
    """Return the value of type `dtype` that starts at byte `offset`."""
    number = dtype.instance_type

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_typed(context, builder, buffer, arguments, number), align=1)

    return number(buffer, types.intp, dtype), generate


@intrinsic
def store(_: Any, buffer: Any, offset: Any, value: Any) -> Any:
    """Put `value`, in its own type, at byte `offset`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _typed(context, builder, buffer, arguments, value), align=1)

    return types.void(buffer, types.intp, value), generate


@intrinsic
def copy(_: Any, target: Any, to: Any, source: Any, start: Any, size: Any) -> Any:
    """Copy `size` bytes from `source` at `start` to `target` at `to`; they must not overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        count = arguments[4]
        write = _address(context, builder, target, arguments[0], arguments[1], count)
        read = _address(context, builder, source, arguments[2], arguments[3], count)
        cgutils.raw_memcpy(builder, write, read, count, 1)

    return types.void(target, types.intp, source, types.intp, types.intp), generate


@intrinsic
def prefetch(_: Any, buffer: Any, offset: Any) -> Any:
    """Ask the processor to fetch byte `offset` into its cache. Any offset is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(buffer)(context, builder, arguments[0]).data
        address, word = builder.gep(data, [arguments[1]]), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(2), word(1)])

    return types.void(buffer, types.intp), generate
