"""The groups of a posterior: the effects of those seen, one new group, and the mixture of them all."""

from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.bayes.trace import Trace
from msestimate.models.aging.likelihood.coordinates import (
    Coordinates,
    ReducedCoordinates,
    coordinates_of,
    overshoot,
)
from msestimate.models.aging.specification import AgingSpecification
from msestimate.models.multistate.prediction.group_rates import normal_nodes

# Gauss–Hermite nodes on each axis, by the number of effects. Each node is a whole chain to value.
_NODES = {1: 9, 2: 5, 3: 3}
_EVEN_POINTS = 32  # at least, for more effects than that
_MOST_TRIES = 1000
_LEAST_FIRST_DEATH = 1e-300  # a curve is stored by this rate, so a smaller one cannot be represented


@dataclass(frozen=True)
class GroupDistribution:
    """By draw, the normal distribution of a group's point."""

    coordinates: Coordinates
    varying: list[int]  # the positions of the axes that have group effects
    seen: Floats  # the points of the groups in the data, by draw, group and axis
    centres: Floats  # by draw and varying axis
    sds: Floats
    seed: int

    @classmethod
    def of(cls, model: AgingSpecification, points: Floats, trace: Trace) -> "GroupDistribution":
        coordinates, quantities = coordinates_of(model._law, {}), model._pooling.quantities
        varying = [coordinates.names.index(name) for name in quantities]
        draws = trace.draws.reshape(len(points), -1)
        centres, sds = (
            draws[:, [trace.labels.index(f"{role}({name})") for name in quantities]]
            for role in ("centre", "sd")
        )
        for own, place in enumerate(varying):
            centres[:, own] = coordinates.axes[place].coordinates(centres[:, own])
        return cls(coordinates, varying, points, centres, sds, trace.settings.seed)

    def effects(self) -> Floats:
        """Those of the groups in the data, by draw, varying axis and group."""
        return np.asarray(self.seen[..., self.varying] - self.centres[:, None]).swapaxes(1, 2)

    def new_group(self) -> Floats:
        """The parameters of one group in each draw."""
        rng = self._generator()
        return self._group_at(rng.standard_normal(self.sds.shape), rng)

    def mixture(self) -> list[tuple[float, Floats]]:
        """Weights and parameters by draw, which stand for the whole distribution."""
        count, rng = len(self.varying), self._generator()
        nodes, weights = normal_nodes(count, _NODES.get(count, 0), _EVEN_POINTS, lightest=0)
        return [
            (float(weight), self._group_at(node, rng)) for weight, node in zip(weights, nodes, strict=True)
        ]

    def _generator(self) -> np.random.RandomState:
        """NumPy promises that this one never changes, so a saved fit always meets the same groups."""
        return np.random.RandomState(self.seed % 2**32)

    def _group_at(self, standard: Floats, rng: np.random.RandomState) -> Floats:
        """The group with these standardised effects, and the window of a known group chosen at random.

        The ceiling on the last state's death rate applies by rejection: a random group takes the place of
        one that fails it, which leaves every mean over the groups unbiased.
        """
        draws, groups, _ = self.seen.shape
        points = self.seen[np.arange(draws), rng.randint(groups, size=draws)]
        firsts = np.broadcast_to(standard, self.sds.shape)
        for point, centre, sd, first in zip(points, self.centres, self.sds, firsts, strict=True):
            trial, effects = point.copy(), first
            for _ in range(_MOST_TRIES):
                trial[self.varying] = centre + sd * effects
                if self._passes_ceiling(trial, rng):
                    point[:] = trial
                    break
                effects = rng.standard_normal(len(sd))
        return self.coordinates.parameters(points)

    def _passes_ceiling(self, point: Floats, rng: np.random.RandomState) -> bool:
        rates, slopes = self.coordinates.rates(point)
        if isinstance(self.coordinates, ReducedCoordinates) and not rates[1, 0] > _LEAST_FIRST_DEATH:
            return False
        return bool(np.isfinite(rates).all() and overshoot(rates, slopes)[0] ** 2 / 2 <= rng.exponential())
