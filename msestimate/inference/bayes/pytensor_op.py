"""A log-likelihood as a PyTensor operation, so that PyMC samples the very function that `fit` maximises.

The compiled graph calls back into Python, which costs some microseconds, and the kernel then releases the
interpreter's lock. Linking the kernel into the graph instead makes LLVM optimise it again at each level of
wrapping, which takes about a minute.
"""

import secrets
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from msestimate.core.arrays import Floats
from msestimate.inference.mle.optimiser import Objective

_SCALAR, _VECTOR = (numba.types.Array(numba.float64, dimensions, "C") for dimensions in (0, 1))
# Compiled code finds its operation by a token. numba would pickle a direct reference, data and all, and
# never free it.
_OPERATIONS: "WeakValueDictionary[int, Loglik]" = WeakValueDictionary()


class _WithGradient(Op):
    """From a vector to a value and its gradient. Any further inputs are not numbers."""

    def make_node(self, point: Any, *others: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(point), *others], [pt.dscalar(), pt.dvector()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[position == 0] * 2 for position in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        others = [DisconnectedType()() for _ in inputs[1:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0]), *others]
        return [cotangents[0] * outputs[1], *others]

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """The name of `pullback` under PyMC 5."""
        return self.pullback(inputs, outputs, cotangents)


class LogDensity(_WithGradient):
    """Its second input is the objective, so a compiled graph serves any."""

    __props__ = ()

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        value, outputs[1][0] = inputs[1](inputs[0])
        outputs[0][0] = np.array(value)


class Loglik(_WithGradient):
    """It holds one objective, and works under numba too, as a user's own model needs."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def evaluate(self, point: Floats) -> tuple[Floats, Floats]:
        value, gradient = self._objective(point)
        return np.array(value), gradient

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = self.evaluate(inputs[0])


def _evaluate(token: int, point: Floats) -> tuple[Floats, Floats]:
    return _OPERATIONS[token].evaluate(point)


@numba_funcify.register(Loglik)
def _calling_back(op: Loglik, **_: Any) -> Any:
    token = secrets.randbits(62)
    _OPERATIONS[token] = op

    def compiled(point: Floats) -> tuple[Floats, Floats]:
        with numba.objmode(value=_SCALAR, gradient=_VECTOR):
            value, gradient = _evaluate(token, point)
        return value, gradient

    return numba.njit(compiled)
