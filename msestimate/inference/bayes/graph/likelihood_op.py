"""The compiled likelihood as a PyTensor operation, so that PyMC samples the function that `fit` maximises.

The graph calls back into Python, which costs some microseconds, and the kernel then releases the
interpreter's lock. Linking the kernel into the graph instead makes LLVM optimise it again at each level of
wrapping, which takes about a minute.

The operation holds no data. It finds them by a token, which is an input, so its compiled code serves any.
"""

import secrets
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.raise_op import Assert
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from msestimate.core.arrays import Floats
from msestimate.inference.bayes.graph.held_arrays import HeldArrays, RefillableModel
from msestimate.inference.bayes.protocols import Observations

_TOTAL, _POINTWISE, _SIMULATED = range(3)
_VERSION = 1  # of the code in `_calling_back`. PyTensor's cache notices a change only through this number.
_SCALAR, _VECTOR = (numba.types.Array(numba.float64, dimensions, "C") for dimensions in (0, 1))
_LINKS: "WeakValueDictionary[int, Link]" = WeakValueDictionary()


class Link:
    """From a token to its observations. It lives, and is pickled, with the graphs that have the token."""

    def __init__(self, observations: Observations | None, number: int | None = None) -> None:
        self.observations = observations
        self.number = secrets.randbits(52) if number is None else number  # exact as a float
        self.failure: Exception | None = None  # the first error, which nutpie would take for a divergence
        _LINKS[self.number] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _linked, (self.observations, self.number)


def _linked(observations: Observations, number: int) -> Link:
    return _LINKS.get(number) or Link(observations, number)


def token_of(observations: Observations) -> Any:
    """For the model in hand, the variable by which the operations find these observations."""
    link, model = Link(observations), pm.modelcontext(None)
    number = np.array([link.number], dtype=float)
    if isinstance(model, RefillableModel):
        token, holder = HeldArrays(number).tensors[0], model.held
    else:
        token = holder = pytensor.shared(number, name=f"token_{link.number}")
    holder.tag.links = [*getattr(holder.tag, "links", ()), link]
    return token


def links_in(variables: Sequence[Any]) -> list[Link]:
    """Those of all the observations that these variables depend on."""
    held = (each for each in graph_inputs(variables) if isinstance(each, SharedVariable))
    return [link for each in held for link in getattr(each.tag, "links", ())]


def total(parameters: Any, token: Any) -> Any:
    """The log-likelihood. One call gives its gradient too."""
    return _Likelihood(_TOTAL, parameters.type.shape[0])(parameters, token, 0)[0]


def pointwise(parameters: Any, token: Any, units: int) -> Any:
    """The log-likelihood of each unit. A graph that only adds these up is rewritten to `total`."""
    return _Likelihood(_POINTWISE, units)(parameters, token, 0)[1]


def simulated(parameters: Any, token: Any, units: int, seed: Any) -> Any:
    """The outcomes of a replicate."""
    return _Likelihood(_SIMULATED, units)(parameters, token, seed)[1]


def _answer(question: int, parameters: Floats, number: int, seed: int) -> tuple[Floats, Floats]:
    link, value = _LINKS[number], 0.0
    observations = link.observations
    assert observations is not None
    try:
        with np.errstate(all="ignore"):  # the sampler rejects a step that overflows
            if question == _TOTAL:
                value, vector = observations.value_and_gradient(parameters)
            elif question == _POINTWISE:
                vector = observations.pointwise(parameters)
            else:
                vector = observations.simulate(parameters, np.random.default_rng(seed))
    except Exception as error:
        link.failure = link.failure or error
        raise
    return np.array(value, dtype=float), np.array(vector, dtype=float)  # the graph may overwrite them


class _Likelihood(Op):
    """From parameters, a token and a seed to a number and a vector of this `size`."""

    __props__ = ("question", "size")

    def __init__(self, question: int, size: int | None) -> None:
        self.question, self.size = question, size

    def make_node(self, parameters: Any, token: Any, seed: Any) -> Apply:
        inputs = [pt.as_tensor(parameters).astype("float64"), token, pt.as_tensor(seed).astype("int64")]
        return Apply(self, inputs, [pt.dscalar(), pt.tensor(dtype="float64", shape=(self.size,))])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        parameters, token, seed = inputs
        outputs[0][0], outputs[1][0] = _answer(self.question, parameters, int(token[0]), int(seed))

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        """The inputs' shapes come last under both PyMC 5 and 6."""
        return [(), arguments[-1][0] if self.size is None else (self.size,)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False], [False, False]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        by_number, by_vector = cotangents
        if self.question == _TOTAL and isinstance(by_vector.type, DisconnectedType):
            gradient = by_number * outputs[1]
        elif self.question == _POINTWISE:
            equal = Assert("The likelihood has a gradient only if all its units have the same weight.")
            weight = equal(by_vector[0], pt.all(pt.eq(by_vector, by_vector[0])))
            gradient = weight * total(*inputs[:2]).owner.outputs[1]
        else:
            gradient = grad_not_implemented(self, 0, inputs[0])
        return [gradient, DisconnectedType()(), DisconnectedType()()]

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """The name of `pullback` under PyMC 5."""
        return self.pullback(inputs, outputs, cotangents)


@register_specialize
@register_canonicalize("fast_compile")
@node_rewriter([Sum])
def _sum_of_pointwise_is_total(_: Any, node: Apply) -> list[Any] | None:
    terms = node.inputs[0].owner
    if terms and isinstance(terms.op, _Likelihood) and terms.op.question == _POINTWISE:
        return [total(*terms.inputs[:2])] if node.outputs[0].ndim == 0 else None
    return None


@register_funcify_default_op_cache_key(_Likelihood)
def _calling_back(op: _Likelihood, **_: Any) -> tuple[Any, int]:
    question = op.question

    @numba_njit
    def likelihood(parameters: Floats, token: Any, seed: Any) -> tuple[Floats, Floats]:
        number, own_seed = int(token[0]), seed.item()
        with numba.objmode(value=_SCALAR, vector=_VECTOR):
            value, vector = _answer(question, parameters, number, own_seed)
        return value, vector

    return likelihood, _VERSION
