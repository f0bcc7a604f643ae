"""The mode of an aging posterior, given the standard deviations between any groups.

It says where the window of extra mortality is held, where chains start, and where `loglik` is taken. The
search is that of `fit`, with every prior taken as normal on its scale. Only the window affects the posterior.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.models.aging.estimation_setup import Problem, pearson
from msestimate.models.aging.fisher_scoring import Local, Search, ascend
from msestimate.models.aging.likelihood.likelihood import AgingLikelihood, Noise

_STEPS, _ENOUGH = 300, 1e-3


class ModeSearch:
    """Its vector is the centre of each free axis, and then the effects by group and varying axis."""

    def __init__(self, problem: Problem, *, overdispersed: bool) -> None:
        self.searches, self._starts = _own_modes(problem, overdispersed)
        self._coordinates = coordinates = self.searches[0].coordinates
        self.free = np.flatnonzero(self.searches[0].free)
        self.varying = [coordinates.names.index(name) for name in problem.model._pooling.quantities]
        self._sd = coordinates.sd[self.free]
        # A group's point moves with the centre and with its own effects.
        self._placement = np.eye(len(coordinates.axes))[:, [*self.free, *self.varying]]
        self.usual_sds = np.exp([prior.axis.normal()[0] for prior in problem.model._sd_priors])

    @cached_property
    def usual(self) -> Floats:
        """The mode at the medians of the priors of the standard deviations."""
        centre = self._starts.mean(axis=0)
        start = self.vector(centre, self._starts)
        if self._surface(start, self.usual_sds) is None:  # the groups' modes are too far apart to average
            start = self.vector(self._starts[0], np.tile(self._starts[0], (len(self._starts), 1)))
        return self._ascend(start, self.usual_sds)

    def given(self, sds: Floats) -> Floats:
        return self._ascend(self.usual, sds)

    def vector(self, centre: Floats, points: Floats) -> Floats:
        return np.append(centre[self.free], (points - centre)[:, self.varying])

    def split(self, vector: Floats) -> tuple[Floats, Floats]:
        """The centre, and the effects by group."""
        return vector[: len(self.free)], vector[len(self.free) :].reshape(len(self.searches), -1)

    def points(self, vector: Floats) -> Floats:
        """By group and axis, with the held axes too."""
        (centre, effects), points = self.split(vector), self._starts.copy()
        points[:, self.free] = centre
        points[:, self.varying] += effects
        return points

    def log_density(self, vector: Floats, sds: Floats) -> float:
        found = self._surface(vector, sds)
        return -np.inf if found is None else found[0]

    def effect_precisions(self) -> Floats:
        """By group and varying axis, what the group's data say of that effect, its others being unknown."""
        prior, varying = self.usual_sds**-2.0, np.ix_(self.varying, self.varying)
        each = zip(self.searches, self.points(self.usual), strict=True)
        precisions = np.array([search.information(point)[varying] + np.diag(prior) for search, point in each])
        return np.maximum(1 / np.einsum("gaa->ga", np.linalg.inv(precisions)) - prior, 0)

    def _ascend(self, start: Floats, sds: Floats) -> Floats:
        unit = np.append(self._sd, np.tile(self._coordinates.sd[self.varying], len(self.searches)))
        return ascend(lambda vector: self._surface(vector, sds), start, unit > 0, unit, _STEPS, _ENOUGH).point

    def _surface(self, vector: Floats, sds: Floats) -> Local | None:
        each = zip(self.searches, self.points(vector), strict=True)
        found = [replace(search, prior_weight=0.0).surface(point) for search, point in each]
        parts = [part for part in found if part is not None]
        if len(parts) < len(found):
            return None
        shared = np.arange(len(self.free))
        precision = np.append(self._sd, np.tile(sds, len(parts))) ** -2.0
        offset = vector.copy()
        offset[shared] -= self._coordinates.centre[self.free]

        def shape() -> tuple[Floats, Floats]:
            gradient, curvature = -precision * offset, np.diag(precision)
            for group, (_, local) in enumerate(parts):
                own = np.append(shared, len(shared) + len(sds) * group + np.arange(len(sds)))
                slope, information = local()
                gradient[own] += slope @ self._placement
                curvature[np.ix_(own, own)] += self._placement.T @ information @ self._placement
            return gradient, curvature

        return sum(value for value, _ in parts) - precision @ offset**2 / 2, shape


def _own_modes(problem: Problem, overdispersed: bool) -> tuple[list[Search], Floats]:
    """Each group's search with its window held, and the point at which to start it."""
    finalists = [search.explore() for search in problem.searches]
    noise = Noise()
    if overdispersed:
        each = zip(problem.searches, finalists, strict=True)
        found = [pearson(search, maxima[0].point, search.free.sum()) for search, maxima in each]
        noise = Noise(float(np.mean([value if value > 1 else 1.0 for value in found])))
    searches = [replace(search, noise=noise) for search in problem.searches]
    if problem.model._shares_window:
        whole = replace(searches[0], likelihood=AgingLikelihood(problem.data.whole))
        points = np.tile(whole.finish(whole.explore()).point, (len(searches), 1))
    else:
        points = np.array([s.finish(maxima).point for s, maxima in zip(searches, finalists, strict=True)])
    return [s.holding(point[s.open_ends]) for s, point in zip(searches, points, strict=True)], points
