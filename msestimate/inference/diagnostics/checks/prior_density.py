"""The log density of a posterior's priors in each of its draws, up to a constant.

Only the priors that were chosen count. The law of the groups' effects given their spread is part of the
model, and a prior's bounds stay where they are under any power.
"""

from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.inference.refitting import data_of
from msestimate.models.aging.likelihood.coordinates import Axis, Coordinates, ReducedCoordinates
from msestimate.models.aging.likelihood.rate_kernels import OLD
from msestimate.models.aging.posterior import AgingPosterior
from msestimate.models.multistate.bayes.posterior import Posterior
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.priors.joint_prior import joint_prior_of
from msestimate.models.multistate.priors.random_effect_priors import LKJ_SHAPE


def log_prior(fit: Any, data: object) -> Floats:
    if isinstance(fit, AgingPosterior):
        return _of_aging(fit)
    if not isinstance(fit, Posterior) or fit.method == "prior":
        raise ModelError("Only a posterior rests on priors. Use `sample`.")
    if fit._prior is None:
        raise ModelError("These draws come from your own PyMC model, so their prior is not known here.")
    coefficients, hierarchy, fixed = fit._draws.coefficients, fit._hierarchy, ~fit._design.penalised
    standard = np.linalg.solve(fit._prior.scale[fixed], (coefficients - fit._prior.centre)[:, fixed].T)
    total = -(standard**2).sum(axis=0) / 2

    natural, laws = fit._chains.spreads.reshape(len(total), -1), fit._spread_prior
    ratios = natural[:, : hierarchy.n_spreads] / laws.scale
    on_logs = np.log(ratios) / np.where(laws.log_sd > 0, laws.log_sd, 1.0)
    total -= (np.where(laws.log_sd > 0, on_logs, ratios) ** 2).sum(axis=1) / 2
    if hierarchy.pairs:
        unit = np.hstack([np.ones_like(ratios), natural[:, hierarchy.n_spreads :]])
        total += (LKJ_SHAPE - 1) * np.linalg.slogdet(hierarchy.covariance(unit))[1]

    if any(statement.quantity == "mean_stay" for statement in fit.model._statements):
        likelihood = own_likelihood(fit, data_of(fit, data, "A prior on a mean stay"))
        for stay in joint_prior_of(likelihood, fit.model._statements, hierarchy.kinds).stays:
            total += [stay.tilt(draw)[0] for draw in coefficients]
    return np.asarray(total)


def own_likelihood(fit: Posterior, data: Any) -> Likelihood:
    likelihood = Likelihood.under(fit._design, data)
    if likelihood.evidence.provenance.fingerprint != fit._record.data.fingerprint:
        raise ModelError("These are not the data that the posterior was made from. Pass those as `data`.")
    return likelihood


def _of_aging(fit: AgingPosterior) -> Floats:
    model, run = fit.model, fit._run
    (free, spreads, excess), coordinates = model._sampled_axes(), model._coordinates
    others = dict(zip(run.labels[::-1], run.others.reshape(len(fit._parameters), -1).T[::-1], strict=False))
    if spreads:
        each = [(axis, _on_scale(axis, others[f"centre({axis.name})"])) for axis in free]
        each += [(axis, _on_scale(axis, others[axis.name])) for axis in spreads]
    else:
        points = points_of(coordinates, fit._parameters[:, 0])
        each = [(axis, points[:, coordinates.names.index(axis.name)]) for axis in free]
    if "dispersion" in others:
        each.append((excess, _on_scale(excess, others["dispersion"] - 1)))
    return np.asarray(sum(-(((own - axis.normal()[0]) / axis.normal()[1]) ** 2) / 2 for axis, own in each))


def _on_scale(axis: Axis, values: Floats) -> Floats:
    return np.array([axis.coordinate(value) for value in values])


def points_of(coordinates: Coordinates, parameters: Floats) -> Floats:
    """The inverse of `Coordinates.parameters`, for parameters by row. A rate held at zero gives −∞."""
    if isinstance(coordinates, ReducedCoordinates):
        lifespan, first, last, shape = np.split(parameters, 4, axis=1)
        # The other two axes shift and stretch the line of log rates that they give when both are zero.
        span = np.log(last / first)
        plain = coordinates.parameters(np.hstack([np.log(lifespan), 0 * span, 0 * span, shape * span]))
        stretch = span / np.log(plain[:, 2:3] / plain[:, 1:2])
        level = np.log(first) - stretch * np.log(plain[:, 1:2])
        return np.hstack([np.log(lifespan), level, np.log(stretch), shape * span])
    k, n = coordinates.law.developmental, coordinates.law.states
    onward, death, later, window = np.split(parameters, [k, 2 * k, -2], axis=1)
    pace, background, extra, scale, exponent = np.split(later, 5, axis=1)
    hazards = np.log1p(death / onward)
    left = hazards[:, ::-1].cumsum(axis=1)[:, ::-1]  # in each developmental state and the later ones
    early = np.diff(1 / (onward + death), prepend=0), left[:, :1], hazards[:, :-1] / left[:, 1:]
    positive = *early, n / pace, background, extra, scale * (OLD * pace) ** exponent, exponent
    with np.errstate(divide="ignore"):
        return np.hstack([np.log(np.hstack(positive)), window])
