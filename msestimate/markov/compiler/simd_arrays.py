"""Loading and storing SIMD vectors, for kernels that index contiguous arrays of floats by flat position."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from msestimate.core.arrays import Floats
from msestimate.markov.compiler import simd
from msestimate.markov.compiler.numba_internals import alloca_once, data_pointer, raw_memcpy
from msestimate.markov.compiler.simd import LANES, VECTOR, VECTOR_TYPE, at_most, operation

_GREATEST = 709.0  # the log of the greatest float


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = data_pointer(context, builder, signature.args[0], values[0])
    return builder.bitcast(builder.gep(data, [values[1]]), VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return VECTOR_TYPE(array, types.intp), code


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(array, types.intp, VECTOR_TYPE), code


@intrinsic
def load_first(typing: Any, array: Any, at: Any, used: Any) -> Any:
    """The first `used` lanes, followed by zeros."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, buffer = _address(context, builder, signature, values), alloca_once(builder, VECTOR)
        partial = builder.icmp_signed("<", values[2], values[2].type(LANES))
        with builder.if_then(partial, likely=False):
            builder.store(VECTOR(None), buffer)
            raw_memcpy(builder, buffer, address, values[2], 8)
        return builder.load(builder.select(partial, buffer, address), align=8)

    return VECTOR_TYPE(array, types.intp, types.intp), code


@intrinsic
def store_first(typing: Any, array: Any, at: Any, used: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, buffer = _address(context, builder, signature, values), alloca_once(builder, VECTOR)
        partial = builder.icmp_signed("<", values[2], values[2].type(LANES))
        builder.store(values[3], builder.select(partial, buffer, address), align=8)
        with builder.if_then(partial, likely=False):
            raw_memcpy(builder, address, buffer, values[2], 8)

    return types.void(array, types.intp, types.intp, VECTOR_TYPE), code


@operation(VECTOR_TYPE, *[VECTOR_TYPE] * 4)
def if_above(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` where left > right, and else `otherwise`."""
    return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)


@intrinsic
def any_set(typing: Any, vector: Any) -> Any:
    """Whether any lane is not zero."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        marks = builder.bitcast(builder.fcmp_unordered("!=", values[0], VECTOR(None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", marks, marks.type(0))

    return types.boolean(VECTOR_TYPE), code


@operation(VECTOR_TYPE, VECTOR_TYPE)
def exp(builder: Any, logs: Any) -> Any:
    """The exponential, capped so that it never overflows."""
    return simd.exp(builder, at_most(builder, logs, VECTOR([_GREATEST] * LANES)))


def scratch(rows: int) -> Floats:
    """Working memory for so many SIMD vectors, aligned to a cache line."""
    memory = np.empty(rows * LANES + 8)
    first = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[first : first + rows * LANES]
