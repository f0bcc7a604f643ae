"""SIMD vectors for numba: sixteen floats, one in each lane, on which arithmetic is vector instructions.

A kernel written with `SimdVector` reads like scalar code, and keeps its running sums in registers. Loops over
arrays would leave both to the compiler, which stores every partial sum and checks each pair of arrays for
overlap. `Rows`, `Indices` and `Numbers` are bare pointers. They check nothing and keep nothing alive, so they
may point only into a kernel's own arguments.

Each operation here is a function that writes LLVM instructions. None can be called from Python.
"""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Annotated, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from msestimate.markov.compiler.numba_internals import declare, for_range

LANES = 16  # four AVX2 registers, which is enough to hide the latency of a multiply-add


class _LLVMType(types.Type):
    """A numba type that is one LLVM value."""

    def __init__(self, name: str) -> None:
        super().__init__(f"msestimate.{name}")


_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
VECTOR, _BITS = ir.VectorType(_DOUBLE, LANES), ir.VectorType(_INT64, LANES)
VECTOR_TYPE, _MASK, _ROWS, _INDICES = map(_LLVMType, ("lanes", "mask", "rows", "indices"))
_NUMBERS, _FLOAT, _INT = types.CPointer(types.float64), types.float64, types.int64
_CELL = types.UniTuple(_INT, 2)
_IN_LLVM = {
    VECTOR_TYPE: VECTOR,
    _MASK: ir.VectorType(ir.IntType(1), LANES),
    _ROWS: _DOUBLE.as_pointer(),
    _INDICES: _INT32.as_pointer(),
}

SimdVector: TypeAlias = Annotated[Any, VECTOR_TYPE]
# rows[i] is a `SimdVector`, rows[i, lane] is a number, and rows + i points to a later row.
Rows: TypeAlias = Annotated[Any, _ROWS]
Indices: TypeAlias = Annotated[Any, _INDICES]  # of 32 bits
Numbers: TypeAlias = Annotated[Any, _NUMBERS]


@register_model(_LLVMType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LLVMType) -> None:
        super().__init__(manager, kind, _IN_LLVM[kind])


def _define(name: Any, result: Any, arguments: Sequence[Any], emit: Callable[..., Any]) -> None:
    """Give `name` a meaning in kernels. A number may replace any vector, but not all of them at once."""
    forms = product(*([kind, _FLOAT] if kind == VECTOR_TYPE else [kind] for kind in arguments))
    cases = [result(*form) for form in forms if form == tuple(arguments) or _has_vector(form)]
    declare(name, cases)

    def lower(context: Any, builder: Any, case: Any, values: Sequence[Any]) -> Any:
        each = zip(values, case.args, arguments, strict=True)
        made = emit(builder, *(v if given == wanted else _broadcast(builder, v) for v, given, wanted in each))
        return context.get_dummy_value() if result == types.none else made

    for case in cases:
        lower_builtin(name, *case.args)(lower)


def _has_vector(form: Sequence[Any]) -> bool:
    return VECTOR_TYPE in form or _MASK in form


def operation(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Kernels can then call the function, without its first argument."""

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        _define(emit, result, arguments, emit)
        return emit

    return register


def _constant(value: float, kind: Any = VECTOR) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _broadcast(builder: Any, number: Any) -> Any:
    one = builder.insert_element(_constant(0.0), number, _INT32(0))
    return builder.shuffle_vector(one, one, _constant(0, ir.VectorType(_INT32, LANES)))


def _row(builder: Any, rows: Any, row: Any) -> Any:
    return builder.gep(rows, [builder.mul(row, _INT64(LANES))], inbounds=True)


def _whole_row(builder: Any, rows: Any, row: Any) -> Any:
    return builder.bitcast(_row(builder, rows, row), VECTOR.as_pointer())


def _cell(builder: Any, rows: Any, at: Any) -> Any:
    return builder.gep(_row(builder, rows, builder.extract_value(at, 0)), [builder.extract_value(at, 1)])


for _names, _emit in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
):
    for _name in _names:
        _define(_name, VECTOR_TYPE, (VECTOR_TYPE, VECTOR_TYPE), _emit)
_define(operator.lt, _MASK, (VECTOR_TYPE, VECTOR_TYPE), lambda b, x, y: b.fcmp_ordered("<", x, y))
_define(operator.gt, _MASK, (VECTOR_TYPE, VECTOR_TYPE), lambda b, x, y: b.fcmp_ordered(">", x, y))
_define(operator.and_, _MASK, (_MASK, _MASK), ir.IRBuilder.and_)
_define(operator.add, _ROWS, (_ROWS, _INT), _row)
_define(operator.add, _INDICES, (_INDICES, _INT), lambda b, p, i: b.gep(p, [i]))
_define(operator.getitem, _INT, (_INDICES, _INT), lambda b, p, i: b.sext(b.load(b.gep(p, [i])), _INT64))
_define(operator.getitem, VECTOR_TYPE, (_ROWS, _INT), lambda b, p, i: b.load(_whole_row(b, p, i), align=8))
_define(operator.getitem, _FLOAT, (_ROWS, _CELL), lambda b, p, at: b.load(_cell(b, p, at)))
_define(operator.setitem, types.none, (_ROWS, _CELL, _FLOAT), lambda b, p, at, x: b.store(x, _cell(b, p, at)))
_define(
    operator.setitem,
    types.none,
    (_ROWS, _INT, VECTOR_TYPE),
    lambda b, p, i, x: b.store(x, _whole_row(b, p, i), 8),
)


@operation(VECTOR_TYPE, _FLOAT)
def broadcast(builder: Any, number: Any) -> Any:
    """The number in every lane."""
    return _broadcast(builder, number)


@operation(types.none, _ROWS, _INT, _FLOAT)
def fill(builder: Any, rows: Any, count: Any, number: Any) -> None:
    """Put the number in every lane of so many rows."""
    with for_range(builder, count) as loop:
        builder.store(_broadcast(builder, number), _whole_row(builder, rows, loop.index), align=8)


@operation(VECTOR_TYPE, _MASK, VECTOR_TYPE, VECTOR_TYPE)
def where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(mask, chosen, otherwise)


@operation(VECTOR_TYPE, VECTOR_TYPE, VECTOR_TYPE)
def at_least(builder: Any, x: Any, low: Any) -> Any:
    """A NaN in x stays."""
    return builder.select(builder.fcmp_ordered("<", x, low), low, x)


@operation(VECTOR_TYPE, VECTOR_TYPE, VECTOR_TYPE)
def at_most(builder: Any, x: Any, high: Any) -> Any:
    """A NaN in x stays."""
    return builder.select(builder.fcmp_ordered(">", x, high), high, x)


def _reduce(builder: Any, x: Any, combine: Callable[..., Any]) -> Any:
    """Combine the lanes in pairs, in an order that is the same on every processor."""
    for level in range(LANES.bit_length() - 1):
        partners = ir.Constant(ir.VectorType(_INT32, LANES), [i ^ (LANES >> level + 1) for i in range(LANES)])
        x = combine(builder, x, builder.shuffle_vector(x, x, partners))
    return builder.extract_element(x, _INT32(0))


@operation(_FLOAT, VECTOR_TYPE)
def total(builder: Any, x: Any) -> Any:
    """The sum of the lanes."""
    return _reduce(builder, x, ir.IRBuilder.fadd)


@operation(_FLOAT, VECTOR_TYPE)
def largest(builder: Any, x: Any) -> Any:
    """The maximum of the lanes."""
    return _reduce(builder, x, at_least)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    result = _constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = builder.fadd(builder.fmul(result, x), _constant(coefficient))
    return result


_LOG_2 = (float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33"))  # a short part, the rest
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the lowest bits
_MANTISSA, _BIAS = _constant(52, _BITS), _constant(1023, _BITS)


@operation(VECTOR_TYPE, VECTOR_TYPE)
def exp(builder: Any, x: Any) -> Any:
    """For x up to 709, as 2ᵏ·exp(r) with |r| ≤ ln(2)/2. It is zero below −708.

    The exponential of libm would need a call for each lane.
    """
    shifted = builder.fadd(builder.fmul(x, _constant(1 / math.log(2))), _constant(_ROUNDER))
    k, r = builder.fsub(shifted, _constant(_ROUNDER)), x
    for part in _LOG_2:
        r = builder.fsub(r, builder.fmul(k, _constant(part)))
    power = builder.bitcast(
        builder.shl(builder.add(builder.bitcast(shifted, _BITS), _BIAS), _MANTISSA), VECTOR
    )
    value = builder.fmul(_polynomial(builder, r, [1 / math.factorial(n) for n in range(14)]), power)
    return builder.select(builder.fcmp_ordered("<", x, _constant(-708.0)), _constant(0.0), value)


@operation(VECTOR_TYPE, VECTOR_TYPE)
def log(builder: Any, x: Any) -> Any:
    """For finite x above 1e-307, as k·ln(2) + 2·artanh((m − 1)/(m + 1)) with m between √½ and √2."""
    bits, one = builder.bitcast(x, _BITS), _constant(1.0)
    lowest = _constant(int(np.float64(math.sqrt(0.5)).view(np.int64)), _BITS)
    k = builder.ashr(builder.sub(bits, lowest), _MANTISSA)
    m = builder.bitcast(builder.sub(bits, builder.shl(k, _MANTISSA)), VECTOR)
    s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    series = _polynomial(builder, builder.fmul(s, s), [2 / n for n in range(1, 22, 2)])
    whole = builder.sitofp(builder.trunc(k, ir.VectorType(_INT32, LANES)), VECTOR)
    return builder.fadd(builder.fmul(whole, _constant(math.log(2))), builder.fmul(s, series))
