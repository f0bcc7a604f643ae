"""The distributions of many draws of a life with many states, by regression on a few reference draws.

Only the reference draws, and any outliers, are worked out in full.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msestimate.actuarial.engines.occupancy import state_probabilities
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.markov.distributions.cdf_regression import Scaling, regressed, regressors_of
from msestimate.markov.distributions.histograms import Histogram

REFERENCE_DRAWS = 64
_MANY_STATES = 30
_TIMES = 10  # at which the draws are compared
_YEARS = np.geomspace(1, 256, 33)  # among which the last of those times is chosen
_FEW_LEFT = 1e-3
_FAR, _MOST_FAR = 6.0, 16  # standard deviations from the other draws, and how many such are worked out


@dataclass(frozen=True)
class Known:
    """What is known exactly of each column's distribution, and of the payments behind it."""

    mean: Floats
    variance: Floats
    risk_classes: Sequence[RiskClass]
    term: float
    # From a risk class's position, times and columns to sizes of payments, each by time, state and column.
    amounts: Callable[[int, Floats, Ints], list[Floats]]


def needs_reference_draws(risk_classes: Sequence[RiskClass], ensemble: Ensemble) -> bool:
    """Whether working out every draw would take too long."""
    return len(risk_classes[0].intensities.graph.states) > _MANY_STATES and ensemble.columns > REFERENCE_DRAWS


def from_reference_draws(
    known: Known, in_full: Callable[[Ints], list[Histogram]], *, noisy: bool
) -> list[Histogram]:
    """A histogram for every column. `in_full` works out chosen ones, with independent errors if `noisy`."""
    features, size = _features(known)
    with np.errstate(over="ignore", invalid="ignore"):
        moments = np.column_stack([known.mean, known.variance + known.mean**2])
    usual = _usual(np.column_stack([known.mean, features]))
    moments = moments[usual][:, np.isfinite(moments[usual]).all(axis=0)]
    ranks = ((np.arange(REFERENCE_DRAWS) + 0.5) * len(usual) / REFERENCE_DRAWS).astype(np.int64)
    references = np.unique(np.argsort(known.mean[usual], kind="stable")[ranks])
    others = np.setdiff1d(np.arange(len(known.mean)), usual)
    worked = in_full(np.append(usual[references], others))
    scalings = _scalings(known.mean[usual], np.sqrt(np.abs(known.variance[usual])), size[usual])
    regressors = regressors_of(moments, features[usual])
    found = regressed(worked[: len(references)], references, regressors, scalings, noisy=noisy)
    found += worked[len(references) :]
    return [found[place] for place in np.argsort(np.append(usual, others))]


def _usual(features: Floats) -> Ints:
    """The columns that a regression can serve: all but those that are infinite or far from the rest."""
    finite = np.flatnonzero(np.isfinite(features).all(axis=1))
    distances = np.abs(regressors_of(features[finite, :1], features[finite, 1:])[:, :4]).max(axis=1)
    farthest = np.argsort(distances)[-_MOST_FAR:]
    return np.delete(finite, farthest[distances[farthest] > _FAR])


def _features(known: Known) -> tuple[Floats, Floats]:
    """By column: survival and two moments of the payments at several times, and the size of the amounts."""
    times, columns = _times(known), len(known.mean)
    features, size = np.zeros(()), np.zeros(columns)
    for position, risk_class in enumerate(known.risk_classes):
        live, parts = risk_class.intensities.graph.live[:, None], []
        for some, probabilities in state_probabilities.in_blocks(risk_class, times):
            amounts = known.amounts(position, times, some)
            sizes = [live, *amounts, *(amount**2 for amount in amounts)]
            parts.append(np.vstack([(probabilities * one).sum(axis=1) for one in sizes]))
            size[some] += sum(np.abs(amount).sum(axis=(0, 1)) for amount in amounts)
        features = features + risk_class.weight * np.hstack(parts).T
    return features, size


def _times(known: Known) -> Floats:
    first = max(known.risk_classes, key=lambda risk_class: risk_class.weight)
    alive = state_probabilities.survival(first.in_column(0), _YEARS)[:, 0]
    end = min(known.term, _YEARS[np.count_nonzero(alive[:-1] > _FEW_LEFT)])
    return np.linspace(0, end * (1 - 1e-6), _TIMES)


def _scalings(mean: Floats, sd: Floats, size: Floats) -> list[Scaling]:
    """No scaling, and scaling by the amounts, the mean, or the mean and the sd."""
    zero = np.zeros(len(mean))
    options = [Scaling(zero, size), Scaling(zero, mean), Scaling(mean, sd)]
    usable = [
        one for one in options if np.all((one.scale > 0) & np.isfinite(one.scale)) and np.ptp(one.scale)
    ]
    return [Scaling(zero, zero + 1), *usable]
