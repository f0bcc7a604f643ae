"""Gauss–Legendre rules, with nodes that crowd towards a point at which the integrand is singular.

A Weibull rate is d^(k − 1) at the duration d. With d = v^p its integral becomes that of p·v^(pk − 1), which
is smooth enough for Gauss's rule at any shape k above 1/p.
"""

from functools import cache

import numpy as np

from msestimate.core.arrays import Floats, Ints, expand

_POWER = 10


@cache
def gauss_rule(nodes: int) -> tuple[Floats, Floats]:
    """The nodes from 0 to 1, and their weights."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def composite_rule(parts: Ints, nodes: int) -> tuple[Ints, Floats, Floats]:
    """By node: its interval, its place from 0 to 1, and its weight. Each interval has so many equal parts."""
    (owner, position), (points, weights) = expand(parts), gauss_rule(nodes)
    places = (position[:, None] + points) / parts[owner, None]
    return np.repeat(owner, nodes), places.ravel(), (weights / parts[owner, None]).ravel()


def graded(distance: Floats, length: Floats, place: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Nodes from 0 to 1 as years into an interval that starts so far past a singularity, and weights."""
    low, high = distance ** (1 / _POWER), (distance + length) ** (1 / _POWER)
    root = low + (high - low) * place
    years = np.clip(root**_POWER - distance, 0, length)
    return years, weight * (high - low) * _POWER * root ** (_POWER - 1)
