"""Sixteen floats side by side, as one value that a kernel keeps in vector registers.

Left to itself, the compiler sends every short loop over lanes through memory. With this type, `a * b + c` is
a few fused instructions on whatever vectors the processor has. Arrays are contiguous, and read by flat position.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from msestimate.arrays import Floats
from msestimate.markov.jit import helper, kernel

WIDTH = 16
_VECTOR, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first times a whole number is exact
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a whole number in the lowest bits
_LEAST, _GREATEST = -708.0, 709.0  # the logs of normal floats
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """An operator between lanes, or between lanes and a float."""
    pairs = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, v) for v in values), flags=["contract"])

    type_callable(symbol)(lambda context: lambda left, right: _LANES if (left, right) in pairs else None)
    for pair in pairs:
        lower_builtin(symbol, *pair)(lowered)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, values: _spread(builder, values[0])


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _LANES(array, types.intp), code


@intrinsic
def store(typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(array, types.intp, _LANES), code


@intrinsic
def load_first(typing: Any, array: Any, at: Any, used: Any) -> Any:
    """So many lanes, followed by zeros."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, spare = _address(context, builder, signature, values), cgutils.alloca_once(builder, _VECTOR)
        partial = builder.icmp_signed("<", values[2], values[2].type(WIDTH))
        with builder.if_then(partial, likely=False):
            builder.store(_VECTOR(None), spare)
            cgutils.raw_memcpy(builder, spare, address, values[2], 8)
        return builder.load(builder.select(partial, spare, address), align=8)

    return _LANES(array, types.intp, types.intp), code


@intrinsic
def store_first(typing: Any, array: Any, at: Any, used: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, spare = _address(context, builder, signature, values), cgutils.alloca_once(builder, _VECTOR)
        partial = builder.icmp_signed("<", values[2], values[2].type(WIDTH))
        builder.store(values[3], builder.select(partial, spare, address), align=8)
        with builder.if_then(partial, likely=False):
            cgutils.raw_memcpy(builder, address, spare, values[2], 8)

    return types.void(array, types.intp, types.intp, _LANES), code


@intrinsic
def if_above(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` where left > right, and else `otherwise`. Each may be lanes or a float."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second, *choices = (_spread(builder, value) for value in values)
        return builder.select(builder.fcmp_ordered(">", first, second), *choices)

    kinds = (kind if kind == _LANES else types.float64 for kind in (left, right, then, otherwise))
    return _LANES(*kinds), code


@intrinsic
def greatest(typing: Any, lanes: Any) -> Any:
    """The largest lane."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        best, gap = values[0], WIDTH
        while gap := gap // 2:
            order = ir.VectorType(ir.IntType(32), WIDTH)([lane ^ gap for lane in range(WIDTH)])
            other = builder.shuffle_vector(best, best, order)
            best = builder.select(builder.fcmp_ordered(">", other, best), other, best)
        return builder.extract_element(best, ir.IntType(32)(0))

    return types.float64(_LANES), code


@intrinsic
def any_set(typing: Any, lanes: Any) -> Any:
    """Whether any lane is not zero."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        marks = builder.bitcast(builder.fcmp_unordered("!=", values[0], _VECTOR(None)), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", marks, marks.type(0))

    return types.boolean(_LANES), code


@intrinsic
def _power_of_two(typing: Any, rounded: Any) -> Any:
    """2ᵏ, from k + `_ROUNDER`."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = builder.add(builder.bitcast(values[0], _BITS), _BITS([1023] * WIDTH))
        return builder.bitcast(builder.shl(biased, _BITS([52] * WIDTH)), _VECTOR)

    return _LANES(_LANES), code


@helper
def exp(logs: Any) -> Any:
    """To the last bit or two. It is zero below the least normal float, and stops rising at the greatest."""
    inside = if_above(logs, _GREATEST, _GREATEST, logs)
    rounded = inside * (1 / math.log(2)) + _ROUNDER
    whole = rounded - _ROUNDER
    rest, series = inside - whole * _LN2_HIGH - whole * _LN2_LOW, filled(0.0)
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return if_above(_LEAST, logs, 0.0, series * _power_of_two(rounded))


def exponentiate(logs: Floats, cap: float) -> Floats:
    """exp(min(logs, cap)), in place if it can be. NumPy's own is several times slower without AVX-512."""
    values = np.ascontiguousarray(logs, dtype=float)
    _exponentiate(values.reshape(-1), cap)
    return values


def scratch(rows: int) -> Floats:
    """Room for so many sets of lanes, none of which starts within a cache line."""
    room = np.empty(rows * WIDTH + 8)
    first = -room.__array_interface__["data"][0] % 64 // 8
    return room[first : first + rows * WIDTH]


@kernel
def _exponentiate(values: Floats, cap: float) -> None:
    for at in range(0, len(values), WIDTH):
        logs = load_first(values, at, len(values) - at)
        store_first(values, at, len(values) - at, exp(if_above(logs, cap, cap, logs)))
