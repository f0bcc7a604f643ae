"""Adaptive Gauss–Hermite quadrature over nested normal effects, such as a county's and its subjects'.

The effects form one tree for each unit. Each leaf has a log-likelihood that depends on the effects of the
nodes above it. A quadratic approximation at the mode gives a normal distribution for all effects, and the
quadrature points are laid out on it, layer by layer (Rabe-Hesketh, Skrondal and Pickles 2005). Every node of
a layer takes its kth point at once, so one pass over the data serves them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from msestimate.core.arrays import Floats, Ints
from msestimate.models.multistate.prediction.group_rates import covariance_root, normal_nodes

# By order of the rule: the points on each axis, and the most points in all.
RULE_SIZES = (3, 32), (5, 64), (7, 128), (11, 256), (15, 512), (23, 1024), (35, 2048)
_DIFFERENCE_STEP = 1e-4  # for second derivatives by finite differences
_LONGEST_STEP = 1.5  # in a standard normal effect
_NEAR = 0.5  # a last step of so many standard deviations leaves the centre far closer than that
_MOST_STEPS = 60


@dataclass(frozen=True)
class Layer:
    """One grouping's levels, outermost first."""

    parent: Ints  # by node: a node of the layer before, or for the first layer a tree
    width: int  # the effects that each node has


@dataclass(frozen=True)
class Integrand:
    """Both functions take effects by leaf, with the layers side by side."""

    value: Callable[[Floats], Floats]  # by leaf
    gradient: Callable[[Floats], Floats]
    covariances: Sequence[Floats]  # by layer


@dataclass(frozen=True)
class _ConditionalNormal:
    """Given the standardised effects above it, a node's own are centre − slope · above + root · normal."""

    centre: Floats
    slope: Floats
    root: Floats

    def mean(self, above: Floats) -> Floats:
        return np.asarray(self.centre - np.einsum("nab,nb->na", self.slope, above))


class NestedQuadrature:
    """The integral of the likelihood over the effects of each tree."""

    def __init__(self, layers: Sequence[Layer], trees: int, typical: Integrand) -> None:
        """The search for each draw's mode starts from that of a `typical` one."""
        self._layers, self._trees = layers, trees
        self._start = np.zeros((len(layers[-1].parent), sum(layer.width for layer in layers)))
        self._curvature = _curvature(typical, self._start)
        self._start = self._mode(typical)[1]
        self._curvature = _curvature(typical, self._start)

    def points(self, order: int) -> int:
        """The passes over the data that an integral takes."""
        return int(np.prod([len(_rule(layer.width, order)[1]) for layer in self._layers]))

    def log_integral(self, integrand: Integrand, order: int) -> Floats:
        """By tree, with the rule of this order."""
        normals, root = self._mode(integrand)[0], _root(integrand)

        def below(depth: int, above: Floats) -> Floats:
            if depth == len(normals):
                return integrand.value(above @ root.T)
            layer, normal, terms = self._layers[depth], normals[depth], []
            path = above[layer.parent]
            mean = normal.mean(path)
            for point, weight in zip(*_rule(layer.width, order), strict=True):
                own = mean + normal.root @ point
                log_weight = np.log(weight) + (point @ point - np.einsum("na,na->n", own, own)) / 2
                terms.append(below(depth + 1, np.hstack([path, own])) + log_weight)
            log_jacobian = np.log(np.einsum("naa->na", normal.root)).sum(axis=1)
            return np.bincount(layer.parent, np.logaddexp.reduce(terms, axis=0) + log_jacobian, len(above))

        return below(0, np.zeros((self._trees, 0)))

    def _mode(self, integrand: Integrand) -> tuple[list[_ConditionalNormal], Floats]:
        """The normal approximation at the mode, and each leaf's effects there."""
        root, effects, curvature = _root(integrand), self._start, self._curvature
        inverse = np.linalg.inv(root)
        for count in range(_MOST_STEPS):
            if count > 1:  # this draw is too far from the typical one to borrow its curvature
                curvature = _curvature(integrand, effects)
            information = root.T @ curvature @ root
            linear = (integrand.gradient(effects) + np.einsum("nab,nb->na", curvature, effects)) @ root
            normals, mode = self._eliminated(information, linear), np.zeros((self._trees, 0))
            for layer, normal in zip(self._layers, normals, strict=True):
                mode = np.hstack([mode[layer.parent], normal.mean(mode[layer.parent])])
            step = mode - effects @ inverse.T
            if (np.einsum("na,nab,nb->n", step, information, step) + (step**2).sum(axis=1)).max() < _NEAR**2:
                break
            longest = _LONGEST_STEP / np.maximum(np.linalg.norm(root, axis=0), 1.0)
            effects = effects + np.clip(step, -longest, longest) @ root.T
        return normals, mode @ root.T

    def _eliminated(self, information: Floats, linear: Floats) -> list[_ConditionalNormal]:
        """Each layer's distribution given those above it, by Gaussian elimination from the leaves upward.

        Each leaf adds linear · w − ½ w · information · w, and every node has a standard normal prior.
        """
        normals: list[_ConditionalNormal] = []
        sizes = [self._trees, *(len(layer.parent) for layer in self._layers[:-1])]
        for layer, size in zip(reversed(self._layers), reversed(sizes), strict=True):
            cut = linear.shape[1] - layer.width
            link = information[:, cut:, :cut]
            covariance = np.linalg.inv(information[:, cut:, cut:] + np.eye(layer.width))
            centre, slope = np.einsum("nab,nb->na", covariance, linear[:, cut:]), covariance @ link
            normals.insert(0, _ConditionalNormal(centre, slope, np.linalg.cholesky(covariance)))
            information = _summed(information[:, :cut, :cut] - link.mT @ slope, layer.parent, size)
            linear = _summed(linear[:, :cut] - np.einsum("nab,na->nb", link, centre), layer.parent, size)
        return normals


@cache
def _rule(dimensions: int, order: int) -> tuple[Floats, Floats]:
    return normal_nodes(dimensions, *RULE_SIZES[order], lightest=0.0 if dimensions == 1 else 1e-12)


def _root(integrand: Integrand) -> Floats:
    return np.asarray(block_diag(*(covariance_root(part[None])[0] for part in integrand.covariances)))


def _curvature(integrand: Integrand, effects: Floats) -> Floats:
    """Minus each leaf's second derivatives, without any part that curves the wrong way."""
    here = integrand.gradient(effects)
    steps = _DIFFERENCE_STEP * np.eye(effects.shape[1])
    second = (
        np.stack([here - integrand.gradient(effects + step) for step in steps], axis=-1) / _DIFFERENCE_STEP
    )
    sizes, axes = np.linalg.eigh((second + second.mT) / 2)
    return np.asarray((axes * np.maximum(sizes, 0.0)[:, None, :]) @ axes.mT)


def _summed(values: Floats, parent: Ints, size: int) -> Floats:
    totals = np.zeros((size, *values.shape[1:]))
    if values.size:
        np.add.at(totals, parent, values)
    return totals
