"""The forward kernel as a PyTensor operation, so that PyMC samples the very likelihood that `fit` climbs."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from msestimate.arrays import Floats, Ints
from msestimate.markov import forward
from msestimate.markov.forward import forward_pass


def _loglik(
    rates: Floats, edges: Ints, patterns: Floats, bounds: Ints, start: Ints, weight: Floats, codes: Ints,
    spans: Floats,
) -> tuple[Floats, Floats]:  # fmt: skip
    by_lane, gradient = forward_pass(
        np.ascontiguousarray(rates), edges, patterns, bounds, start, weight, codes, spans
    )
    return np.array(by_lane.sum()), gradient


class PanelLoglik(Op):
    """From a table of rates and a `Layout` to the log-likelihood and its gradient by the rates."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [pt.dscalar(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = _loglik(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), arguments[-1][0]]  # the input shapes come last in every version of PyTensor

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[position == 0] * 2 for position in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        first_order = isinstance(cotangents[1].type, DisconnectedType)
        by_rates = cotangents[0] * outputs[1] if first_order else grad_not_implemented(self, 0, inputs[0])
        return [by_rates, *(DisconnectedType()() for _ in inputs[1:])]

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """The name of `pullback` under PyMC 5."""
        return self.pullback(inputs, outputs, cotangents)


@register_funcify_default_op_cache_key(PanelLoglik)
def _compiled(op: PanelLoglik, **_: Any) -> tuple[Any, int]:
    # PyTensor's cache does not look inside the function, so its version is a digest of the kernels' source.
    sources = [Path(__file__), *sorted(Path(forward.__file__).parent.glob("*.py"))]
    return numba.njit(_loglik), zlib.crc32(b"".join(source.read_bytes() for source in sources))
