"""Packing many arrays into one argument of a kernel.

numba spends about a third of a microsecond on each array of each call, and compiles code to unpack it. So the
arrays that a kernel only reads are packed into one, and its workspace is one more. Either is described by a
record: a NamedTuple whose fields are `Rows`, `Indices` or `int`. The kernel gets that record back, with
pointers in place of the arrays.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple, get_args

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.numba_internals import data_pointer
from msestimate.markov.compiler.simd import LANES, Numbers, Rows

_CACHE_LINE = 8  # numbers in a cache line
_INT64 = ir.IntType(64)


def pack_record(record: Any) -> Floats:
    """The record's arrays end to end, after a table of where each starts. An `int` is held in the table."""
    kinds = type(record).__annotations__.values()
    stored = [_stored(value, kind) for value, kind in zip(record, kinds, strict=True)]
    starts = accumulate(map(len, stored), initial=len(record))
    table = [
        value if kind is int else start for value, kind, start in zip(record, kinds, starts, strict=False)
    ]
    return np.concatenate([np.array(table, dtype=np.int64), *stored]).view(np.float64)


def _stored(value: Any, kind: Any) -> Ints:
    if kind is int:
        return np.zeros(0, dtype=np.int64)
    if kind == Rows:
        return np.ascontiguousarray(value, dtype=np.float64).ravel().view(np.int64)
    indices = np.zeros(value.size + value.size % 2, dtype=np.int32)
    indices[: value.size] = value.ravel()
    return indices.view(np.int64)


class WorkspaceLayout(NamedTuple):
    """How a block of working memory is divided."""

    offsets: Floats  # integers, viewed as floats like every packed argument
    size: int

    @classmethod
    def of(cls, rows: Sequence[int]) -> "WorkspaceLayout":
        """From a NamedTuple that holds the number of rows of each field."""
        starts = LANES * np.array([0, *accumulate(rows)], dtype=np.int64)
        return cls(starts.view(np.float64), int(starts[-1]) + _CACHE_LINE)


def _machine_type(kind: Any) -> Any:
    return types.int64 if kind is int else get_args(kind)[1]


def _unpacking(record: Any, *arrays: Any) -> Any:
    """Code that reads the table in the first array, and points into the last."""
    kinds = [_machine_type(kind) for kind in record.instance_class.__annotations__.values()]
    result = types.BaseTuple.from_types(kinds, record.instance_class)

    def emit(context: Any, builder: Any, _: Any, values: Sequence[Any]) -> Any:
        table = builder.bitcast(data_pointer(context, builder, arrays[0], values[1]), _INT64.as_pointer())
        base = data_pointer(context, builder, arrays[-1], values[-1])
        if len(arrays) > 1:  # start on a cache line, so that no vector straddles two
            short = builder.and_(builder.neg(builder.ptrtoint(base, _INT64)), _INT64(8 * _CACHE_LINE - 1))
            base = builder.gep(base, [builder.lshr(short, _INT64(3))])
        entries = [builder.load(builder.gep(table, [_INT64(i)])) for i in range(len(kinds))]
        fields = [
            e
            if kind == types.int64
            else builder.bitcast(builder.gep(base, [e]), context.get_value_type(kind))
            for e, kind in zip(entries, kinds, strict=True)
        ]
        return context.make_tuple(builder, result, fields)

    return result(record, *arrays), emit


def _pointer_to(kind: Any, array: Any) -> Any:
    if array.dtype != types.float64 or array.layout != "C":
        return None
    return _machine_type(kind)(array), lambda context, builder, _, values: data_pointer(
        context, builder, array, *values
    )


@intrinsic
def unpack_record(_: Any, record: Any, packed: Any) -> Any:
    """In a kernel, `unpack_record(Record, packed)` gives back what went into `pack_record`."""
    return _unpacking(record, packed)


@intrinsic
def split_workspace(_: Any, record: Any, offsets: Any, workspace: Any) -> Any:
    """In a kernel, divide a workspace of `WorkspaceLayout.size` floats among the record's fields."""
    return _unpacking(record, offsets, workspace)


@intrinsic
def rows_of(_: Any, array: Any) -> Any:
    """In a kernel, an argument whose last axis is the lane, as `Rows`."""
    return _pointer_to(Rows, array)


@intrinsic
def numbers_of(_: Any, array: Any) -> Any:
    """In a kernel, an argument as flat `Numbers`."""
    return _pointer_to(Numbers, array)
