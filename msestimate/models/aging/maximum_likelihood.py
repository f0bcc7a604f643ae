"""Maximum likelihood for an aging model, and draws that keep the uncertainty of its curve.

Normal draws of the parameters would leave their thin, curved ridge and give absurd curves. So the noise is
put where the normal distribution holds, on the logarithms of the fitted rates by age, with the variance that
the data imply. Each draw is the least-squares refit to that noisy curve. To first order the draws then have
the usual covariance. Along directions that the data leave open, a weak penalty about a random centre scatters
them.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL, POISSON
from msestimate.inference.settings import LARGEST_SEED, whole_number
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.models.aging.estimation_setup import Problem, pearson
from msestimate.models.aging.fisher_scoring import Local, Maximum, Search, ascend
from msestimate.models.aging.fitting_record import AgingRecord
from msestimate.models.aging.likelihood.likelihood import Noise
from msestimate.models.aging.specification import AgingSpecification

MOST_DRAWS = 100_000
_DRAWS = 1000
# Weights of the prior. The first picks one point of a ridge, but is too small to show in the deviance. The
# second is for the draws, whose centres then scatter twice as widely as the prior.
_FAINT_WEIGHT, _DRAW_WEIGHT = 1e-3, 0.25
_REFITS = 4
_NOT_CONVERGED = (
    "The search for the maximum did not converge, so the estimates cannot be trusted. Hold parameters with "
    "`fixed`, use the reduced model, or use `sample`."
)


def maximise(
    model: AgingSpecification, data: object, *, seed: object, draws: object, family: object, size: object
) -> tuple[AgingSpecification, AgingRecord, Floats, Floats]:
    """The arguments of an `AgingFit`."""
    if model.group:
        raise ModelError(
            "A `group` or a group term makes the model hierarchical, which `fit` cannot estimate. Use "
            f"`sample`, or fit each {model.group} by itself."
        )
    chosen_seed, count = (
        whole_number(seed, "seed", 0, 0, LARGEST_SEED),
        whole_number(draws, "draws", _DRAWS, 2, MOST_DRAWS),
    )
    problem = Problem.of(model, data, size)
    family = problem.family(family, "fit")
    if draws is not None and not problem.data.sized:
        raise ModelError("A bare life table has one draw. For more, state its `size`.")
    with one_blas_thread(), np.errstate(all="ignore"):
        search, maximum = find_maximum(problem, family)
        points = [maximum.point]
        if problem.data.sized:
            points += _draws(search, maximum.point, count, np.random.default_rng(chosen_seed))
        used = int(search.free.sum())
        start = AgingRecord(
            method="mle",
            estimated=used + (family == NEGATIVE_BINOMIAL),
            converged=maximum.converged,
            seed=chosen_seed,
            notes=_notes(family, search.noise.dispersion, problem.data.sized),
            warnings=() if maximum.converged else (_NOT_CONVERGED,),
            family=family,
            dispersion=search.noise.dispersion,
        )
        record = problem.record([search], maximum.point[None], [used], start)
    parameters = search.coordinates.parameters(np.array(points))[:, None]
    return problem.model, record, parameters, parameters[0]


def find_maximum(problem: Problem, family: str) -> tuple[Search, Maximum]:
    """The maximum, and the search that it ends: one that the prior all but leaves alone."""
    (guided,) = problem.searches
    search = replace(guided, prior_weight=_FAINT_WEIGHT, bounded=True)
    return _with_family(search, search.finish(guided.explore()), family)


def _notes(family: str, dispersion: float, sized: bool) -> tuple[str, ...]:
    if not sized:
        return (
            "A life table does not say how many people it rests on, so there are no intervals. Pass `size`.",
        )
    if family == POISSON:
        return ()
    if family == NEGATIVE_BINOMIAL:
        return (f"Deaths are negative binomial, with a variance of {dispersion:.3g} times the mean.",)
    return (f"Variances are Poisson's times {dispersion:.3g}. The log-likelihood and AIC are Poisson's.",)


def _with_family(search: Search, maximum: Maximum, family: str) -> tuple[Search, Maximum]:
    """Estimate the dispersion, and refit if it changes the estimate."""
    if family == POISSON:
        return search, maximum
    mixed = family == NEGATIVE_BINOMIAL
    for _ in range(_REFITS):
        found = (
            _likeliest(search, maximum.point) if mixed else pearson(search, maximum.point, search.free.sum())
        )
        if math.isnan(found):
            raise ModelError(
                "There are no more cells than parameters, so the dispersion cannot be estimated. Use finer "
                "cells, the reduced model or family='poisson'."
            )
        search = replace(search, noise=Noise(max(found, 1.0), mixed))
        if not mixed and not len(search.likelihood.deaths.spells.entry):
            break
        maximum = search.finish([maximum])
    return search, maximum


def _likeliest(search: Search, point: Floats) -> float:
    rates = search.coordinates.rates(point)[0]

    def loss(log_excess: float) -> float:
        reading = search.likelihood.read(rates, Noise(1 + math.exp(log_excess), True))
        return -reading.value if reading else math.inf

    return 1 + math.exp(minimize_scalar(loss, bounds=(-9, 12), method="bounded").x)


def _draws(search: Search, mle: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
    search = replace(search, prior_weight=_DRAW_WEIGHT)
    coordinates, likelihood = search.coordinates, search.likelihood
    rates, slopes = coordinates.rates(mle)
    fitted = likelihood.curve(rates)
    assert fitted is not None
    logs, scale = (
        np.log(likelihood.band_rates(fitted)),
        np.sqrt(likelihood.band_weights(fitted, search.noise)),
    )
    first_slopes = likelihood.band_slopes(fitted, slopes)

    def refit(noise: Floats, centre: Floats) -> Floats:
        def surface(point: Floats) -> Local | None:
            rates, slopes = coordinates.rates(point)
            curve = likelihood.curve(rates)
            if curve is None:
                return None
            residuals = noise - scale * (np.log(likelihood.band_rates(curve)) - logs)
            penalty, penalty_slope, penalty_curvature = search.penalty(point, centre, rates, slopes)

            def shape() -> tuple[Floats, Floats]:
                design = scale * (first_slopes if point is mle else likelihood.band_slopes(curve, slopes)).T
                return design @ residuals + penalty_slope, design @ design.T + penalty_curvature

            return penalty - 0.5 * residuals @ residuals, shape

        return ascend(surface, mle, search.free, coordinates.sd, 5, 0.05).point

    centres = mle + rng.standard_normal((count, len(mle))) * coordinates.sd / math.sqrt(_DRAW_WEIGHT)
    return [refit(rng.standard_normal(len(logs)), centre) for centre in centres]
