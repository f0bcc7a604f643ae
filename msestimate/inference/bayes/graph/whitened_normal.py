"""A normal random variable that a sampler moves in coordinates which suit its posterior.

The prior is x ~ Normal(mean, sd), element by element. Where PyMC would sample x itself, or the log of a
positive variable, it here samples z, with

    (x − mean) / sd = turn · (shift + scale · z).

A shift of 0 and a scale of 1 give the non-centred form, and other values anything up to the centred one. PyMC
adds the Jacobian, so the posterior is the same for any choice, and a poor one costs only time.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant


def whitened_normal(
    name: str, mean: Any, sd: Any, shift: Any, scale: Any, turn: Any | None, dims: str
) -> Any:
    """Add the vector x to the model in hand. Chains start about z = 0.

    `mean`, `sd`, `shift` and `scale` are numbers or vectors, and may depend on other random variables.
    `turn` is an orthogonal matrix, or None for the identity.
    """
    size = len(pm.modelcontext(None).coords[dims])
    vectors = [pt.as_tensor(each, dtype="float64") for each in (mean, sd, shift, scale)]
    cores = ["(n)" if each.ndim else "()" for each in vectors] + ([] if turn is None else ["(n,n)"])

    def draw(mean: Any, sd: Any, *_: Any) -> Any:
        return pm.Normal.dist(mean, sd, shape=(size,))

    def start(_: Any, __: Any, *parameters: Any) -> Any:
        return _value(pt.zeros(size), *parameters)

    return pm.CustomDist(
        name,
        *vectors,
        *([] if turn is None else [turn]),
        dist=draw,
        logp=_log_density,
        support_point=start,
        signature=f"{','.join(cores)}->(n)",
        class_name="Normal",
        default_transform=_Whitening(len(cores)),
        dims=dims,
    )


def standardised(value: Any, mean: Any, sd: Any) -> Any:
    """(value − mean) / sd."""
    return value / sd if _is_zero(mean) else (value - mean) / sd


def _is_zero(mean: Any) -> bool:
    """Such a mean is left out. Under PyMC 5 a graph that leads to 0 / sd is rewritten without end."""
    mean = pt.as_tensor(mean)
    return isinstance(mean, Constant) and not mean.data.any()


def _log_density(value: Any, mean: Any, sd: Any, *_: Any) -> Any:
    return (pm.logp(pm.Normal.dist(), standardised(value, mean, sd)) - pt.log(sd)).sum(axis=-1)


def _value(z: Any, mean: Any, sd: Any, shift: Any, scale: Any, turn: Any = None) -> Any:
    along_axes = shift + scale * z
    deviation = sd * (along_axes if turn is None else pt.dot(turn, along_axes))
    return deviation if _is_zero(mean) else mean + deviation


class _Whitening(Transform):
    """Its methods are given the variable's inputs: the size, the parameters and a random generator."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, parameters: int) -> None:
        self._own = slice(1, 1 + parameters)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return _value(value, *inputs[self._own])

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, sd, shift, scale, *turn = inputs[self._own]
        standard = standardised(value, mean, sd)
        return ((pt.dot(standard, turn[0]) if turn else standard) - shift) / scale

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        _, sd, _, scale, *_ = inputs[self._own]
        return pt.log(sd * scale * pt.ones_like(value)).sum(axis=-1)
