"""The total over a table of policies as a location–scale family: one shape, with each draw's mean and sd.

An `AggregateDistribution` needs each group's distribution in every draw, which takes seconds for each group.
Here the shape comes from the same convolution in one central draw, with a typical policy for each stratum.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr

from msestimate.actuarial.engines.distributions.base import Tabulated
from msestimate.actuarial.engines.distributions.by_draw import PerDraw
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.actuarial.portfolio.basis import Basis, Policy
from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import NoValueError
from msestimate.markov.distributions.convolution import Summand, convolved, window
from msestimate.markov.distributions.histograms import Histogram

_STRATA = 16  # of policies, each of which takes its shape from one of them
_PATHS = 2**17
_SIZES_AN_OCTAVE, _OCTAVES = 1.5, 5  # of standard deviations within a stratum
_SHAPE_ERROR = 0.1  # the standard error of the shape, as a share of its gap from the normal cdf


class LocationScaleTotal(Tabulated):
    """The variance and the standardised shape are costly, so they are given as functions."""

    beyond_data = None

    def __init__(
        self,
        mean: Floats,
        variance: Callable[[], Floats],
        shape: Callable[[], Histogram],
        ensemble: Ensemble,
        notes: tuple[str, ...],
        reason: str,
    ) -> None:
        self.ensemble, self.notes, self.reason = ensemble, notes, reason
        self.mean = finite(mean, ensemble, "The value of the policies", reason)
        self._variance, self._shape = variance, shape

    @cached_property
    def variance(self) -> Floats:
        what = "The variance of the policies' value"
        return np.maximum(finite(self._variance(), self.ensemble, what, self.reason), 0.0)

    def _tabulate(self) -> list[Histogram]:
        sds = np.sqrt(self.variance)
        one = self._shape()
        return [
            Histogram(mean + sd * one.lower, mean + sd * one.upper, one.below, one.error)
            if 0 < sd < np.inf and np.isfinite(mean)
            else Histogram.at(np.inf if sd else mean)
            for mean, sd in zip(self.mean, sds, strict=True)
        ]


def strata_of(frame: pd.DataFrame, sd: Floats) -> list[tuple[int, Floats, Floats]]:
    """Strata of similar policies: the row of a typical one, and the sds and counts of all.

    Skewness grows with the cube of a standard deviation, so the strata have equal sums of cubes.
    """
    live = (sd > 0) & np.isfinite(sd) & (frame["count"] > 0)
    frame = frame[live].assign(sum_insured=(sd / frame["sum_insured"])[live], sd=sd[live])
    frame = frame.sort_values(["product", "state", "sum_insured"], kind="stable")
    sds, counts, strata = frame["sd"].to_numpy(), frame["count"].to_numpy(), []
    cubes = counts * (sds / sds.max(initial=0.0)) ** 3
    labels = np.floor(_STRATA * (np.cumsum(cubes) - cubes / 2) / cubes.sum())
    labels = np.arange(len(sds)) if len(sds) <= _STRATA else labels
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        middle = own[np.searchsorted(np.cumsum(cubes[own]), cubes[own].sum() / 2)]
        strata.append((int(frame.index[middle]), sds[own], counts[own]))
    return strata


def simulated_policy(basis: Basis, of_loss: bool, policy: Policy) -> Histogram:
    """The loss on one policy, or else its benefits, in the one column of the basis."""
    life, contract = basis.life(policy), basis.contract(policy)._simulated_with(paths=_PATHS)
    contract = contract.replace(premium=policy["premium"])
    distribution = (life.loss if of_loss and contract.premium_states else life.npv)(contract)._distribution
    if not isinstance(distribution, PerDraw):
        assert isinstance(distribution, Tabulated)
        return distribution._tabulate()[0]
    sampler, columns = distribution._sampler(), np.zeros(1, dtype=np.int64)
    sample = sampler.sample(sampler.rates(columns), columns, 0, [(1.0, _PATHS)])
    if sample is None:
        raise NoValueError("A life makes too many transitions to follow for quantiles. Use mean() and std().")
    return sample.own_histogram()


def shape_of(strata: list[tuple[int, Floats, Floats]], shapes: list[Histogram]) -> Histogram:
    """The total's distribution, with mean 0 and variance 1."""
    if not strata:
        return Histogram.at(0.0)
    whole, summands = np.sqrt(sum(counts @ sds**2 for _, sds, counts in strata)), []
    for (_, sds, counts), one in zip(strata, shapes, strict=True):
        lower, upper, masses = _standardised(one)
        sizes = np.floor(_SIZES_AN_OCTAVE * np.minimum(np.log2(sds.max() / sds), _OCTAVES))
        for similar in (sizes == size for size in np.unique(sizes)):
            copies = counts[similar].sum()
            scale = np.sqrt(counts[similar] @ sds[similar] ** 2 / copies) / whole
            summands.append(Summand(int(copies), scale * lower, scale * upper, masses, masses, np.zeros(1)))
    low, high = window(summands, np.ones(1))
    (found,) = convolved(summands, low, high, np.zeros(1), terms=512, points=1024)
    gaps = np.abs(found.below - ndtr(np.append(found.lower, found.upper[-1])))
    return Histogram(
        found.lower, found.upper, found.below, (found.error + _SHAPE_ERROR * gaps).astype(np.float32)
    )


def _standardised(one: Histogram) -> tuple[Floats, Floats, Floats]:
    masses, middles = np.diff(one.below), (one.lower + one.upper) / 2
    mean = masses @ middles
    sd = np.sqrt(masses @ ((middles - mean) ** 2 + (one.upper - one.lower) ** 2 / 12))
    if not sd > 1e-9 * abs(mean):
        raise NoValueError(
            "Much of the policies' variance comes from outcomes too rare in one life to be tabulated, so "
            "quantiles and probabilities would be off. Use mean() and std()."
        )
    return (one.lower - mean) / sd, (one.upper - mean) / sd, masses[None]
