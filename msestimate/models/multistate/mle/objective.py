"""The log-likelihood in the default prior's standardised coordinates, and where its maximisation starts."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.fitting_record import Record
from msestimate.inference.intervals.likelihood_surface import LikelihoodSurface, check_own_data
from msestimate.inference.mle.optimiser import Maximum, Objective, newton
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.phase_order import Ordering, orderings
from msestimate.models.multistate.dispersion import with_dispersion
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.time_at_risk import AtRisk
from msestimate.models.multistate.priors.default_prior import Prior, average_log_parts, default_prior
from msestimate.observations.data_type import Data

AS_GOOD = 1e-4  # a loss of log-likelihood that counts as none


def standardised(likelihood: Likelihood, prior: Prior, added: Floats | None = None) -> Objective:
    """It can be pickled, so that a profile can run on other processes."""
    return partial(_value_and_gradient, likelihood, prior, added)


def _value_and_gradient(
    likelihood: Likelihood, prior: Prior, added: Floats | None, point: Floats
) -> tuple[float, Floats]:
    value, gradient = likelihood.value_and_gradient(prior.coefficients(point), added)
    return value, gradient @ prior.scale


def likelihood_at(
    design: Design, record: Record, estimate: Floats, data: Data
) -> tuple[Likelihood, LikelihoodSurface]:
    """The likelihood of a fit's own data, from which bootstraps and profiles set out."""
    likelihood = with_dispersion(Likelihood.under(design, data), record).refined(estimate)[0]
    unweighted = likelihood.dispersed(cell_weights=np.ones(len(likelihood.kinds)))
    check_own_data(record.loglik, unweighted.value(estimate))
    prior = default_prior(likelihood)
    return likelihood, LikelihoodSurface.around(
        estimate, standardised(likelihood, prior), prior.centre, prior.scale
    )


def starting_points(prior: Prior, orderings: Sequence[Ordering]) -> list[Floats]:
    """The prior's centre. Phases have several maxima, so they add short, long, safe and risky first ones."""
    starts = [np.zeros(prior.scale.shape[1])]
    for ordering, tilt, pace in product(orderings, (-1.5, 1.0), (-1.0, 1.5)):
        slope = np.linspace(1, -1, len(ordering.levels))
        change = tilt * slope @ ordering.levels[:, :-1].sum(axis=1) + pace * ordering.levels[:, -1].sum(
            axis=0
        )
        starts.append(np.linalg.lstsq(prior.scale, change)[0])
    return starts


def orderings_of(likelihood: Likelihood) -> Sequence[Ordering]:
    if not likelihood.design.structure.hidden.counts:
        return ()
    return orderings(likelihood.design, average_log_parts(likelihood, AtRisk.of(likelihood)))


def with_phases_in_order(
    objective: Objective, prior: Prior, ordered: Sequence[Ordering], maximum: Maximum
) -> Maximum:
    """The maximum, or the equivalent one whose phases are in order, unless covariates make that fit worse."""
    for ordering in ordered:
        coefficients = prior.coefficients(maximum.point)
        if not ordering.holds(coefficients):
            twin = newton(
                objective, np.linalg.lstsq(prior.scale, ordering.twin(coefficients) - prior.centre)[0]
            )
            maximum = twin if twin.converged and twin.value > maximum.value - AS_GOOD else maximum
    return maximum
