"""The vectors of `simd`, for kernels that read contiguous arrays of floats by flat position."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from msestimate.core.arrays import Floats
from msestimate.markov.compiler import simd
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.compiler.simd import LANES, LANES_TYPE, VECTOR, at_most, operation

_GREATEST = 709.0  # the log of the greatest float


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return LANES_TYPE(array, types.intp), code


@intrinsic
def store(typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(array, types.intp, LANES_TYPE), code


@intrinsic
def load_first(typing: Any, array: Any, at: Any, used: Any) -> Any:
    """So many lanes, followed by zeros."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, spare = _address(context, builder, signature, values), cgutils.alloca_once(builder, VECTOR)
        partial = builder.icmp_signed("<", values[2], values[2].type(LANES))
        with builder.if_then(partial, likely=False):
            builder.store(VECTOR(None), spare)
            cgutils.raw_memcpy(builder, spare, address, values[2], 8)
        return builder.load(builder.select(partial, spare, address), align=8)

    return LANES_TYPE(array, types.intp, types.intp), code


@intrinsic
def store_first(typing: Any, array: Any, at: Any, used: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, spare = _address(context, builder, signature, values), cgutils.alloca_once(builder, VECTOR)
        partial = builder.icmp_signed("<", values[2], values[2].type(LANES))
        builder.store(values[3], builder.select(partial, spare, address), align=8)
        with builder.if_then(partial, likely=False):
            cgutils.raw_memcpy(builder, address, spare, values[2], 8)

    return types.void(array, types.intp, types.intp, LANES_TYPE), code


@operation(LANES_TYPE, *[LANES_TYPE] * 4)
def if_above(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` where left > right, and else `otherwise`."""
    return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)


@intrinsic
def any_set(typing: Any, lanes: Any) -> Any:
    """Whether any lane is not zero."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        marks = builder.bitcast(builder.fcmp_unordered("!=", values[0], VECTOR(None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", marks, marks.type(0))

    return types.boolean(LANES_TYPE), code


@operation(LANES_TYPE, LANES_TYPE)
def exp(builder: Any, logs: Any) -> Any:
    """It stops rising at the greatest float."""
    return simd.exp(builder, at_most(builder, logs, VECTOR([_GREATEST] * LANES)))


def exponentiate(logs: Floats, cap: float) -> Floats:
    """exp(min(logs, cap)), in place if it can be. NumPy's own is several times slower without AVX-512."""
    values = np.ascontiguousarray(logs, dtype=float)
    _exponentiate(values.reshape(-1), cap)
    return values


def scratch(rows: int) -> Floats:
    """Room for so many sets of lanes, none of which starts within a cache line."""
    room = np.empty(rows * LANES + 8)
    first = -room.__array_interface__["data"][0] % 64 // 8
    return room[first : first + rows * LANES]


@kernel
def _exponentiate(values: Floats, cap: float) -> None:
    for at in range(0, len(values), LANES):
        logs = load_first(values, at, len(values) - at)
        store_first(values, at, len(values) - at, exp(if_above(logs, cap, cap, logs)))
