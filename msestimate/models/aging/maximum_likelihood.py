"""Maximum likelihood for an aging model, and draws that are honest about its curve.

Normal draws of the parameters would leave their thin, bent ridge and give absurd curves. So the noise is put
where the normal law holds, on the logarithms of the fitted rates by age, with the variance that the data
imply. Each draw is the least-squares refit to that noisy curve. To first order the draws then have the usual
covariance. Along directions that the data leave open, a weak pull toward a random anchor spreads them out.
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
from msestimate.models.aging.fisher_scoring import Local, Search, Top, ascend
from msestimate.models.aging.likelihood.likelihood import Noise
from msestimate.models.aging.problem import Task, pearson
from msestimate.models.aging.record import AgingRecord
from msestimate.models.aging.specification import AgingSpecification

MOST_DRAWS = 100_000
_DRAWS = 1000
_FAINT = 1e-3  # of the prior's pull: enough to pick one point of a ridge, too little to show in the deviance
_ANCHOR = 0.25  # of the prior's pull, so anchors scatter twice as widely as the prior
_REFITS = 4
_NOT_CONVERGED = (
    "The search for the optimum did not converge, so the estimates cannot be trusted. Hold parameters with "
    "`fixed`, use the reduced model, or use `sample`."
)


def maximise(
    model: AgingSpecification, data: object, *, seed: object, draws: object, family: object, size: object
) -> tuple[AgingSpecification, AgingRecord, Floats, Floats]:
    """The arguments of an `AgingFit`."""
    if model.group:
        raise ModelError(
            f"`group` makes the model hierarchical, which `fit` cannot estimate. Use `sample`, or fit each "
            f"{model.group} by itself."
        )
    chosen_seed, count = (
        whole_number(seed, "seed", 0, 0, LARGEST_SEED),
        whole_number(draws, "draws", _DRAWS, 2, MOST_DRAWS),
    )
    task = Task.of(model, data, size)
    family = task.family(family, "fit")
    if draws is not None and not task.data.sized:
        raise ModelError("A bare life table has one draw. For more, state its `size`.")
    with one_blas_thread(), np.errstate(all="ignore"):
        search, top = find_top(task, family)
        points = [top.point]
        if task.data.sized:
            points += _draws(search, top.point, count, np.random.default_rng(chosen_seed))
        used = int(search.free.sum())
        start = AgingRecord(
            method="mle",
            estimated=used + (family == NEGATIVE_BINOMIAL),
            converged=top.converged,
            seed=chosen_seed,
            notes=_notes(family, search.noise.dispersion, task.data.sized),
            warnings=() if top.converged else (_NOT_CONVERGED,),
            family=family,
            dispersion=search.noise.dispersion,
        )
        record = task.record([search], top.point[None], [used], start)
    parameters = search.coordinates.parameters(np.array(points))[:, None]
    return task.model, record, parameters, parameters[0]


def find_top(task: Task, family: str) -> tuple[Search, Top]:
    """The optimum, and the search that it ends: one that the prior all but leaves alone."""
    (guided,) = task.searches
    search = replace(guided, pull=_FAINT, fenced=True)
    return _with_family(search, search.finish(guided.explore()), family)


def _notes(family: str, dispersion: float, sized: bool) -> tuple[str, ...]:
    if not sized:
        return ("A life table does not say how many people it rests on, so there are no bands. Pass `size`.",)
    if family == POISSON:
        return ()
    if family == NEGATIVE_BINOMIAL:
        return (f"Deaths are negative binomial, with a variance of {dispersion:.3g} times the mean.",)
    return (f"Variances are Poisson's times {dispersion:.3g}. The log-likelihood and AIC are Poisson's.",)


def _with_family(search: Search, top: Top, family: str) -> tuple[Search, Top]:
    """Estimate the dispersion, and refit if it changes the optimum."""
    if family == POISSON:
        return search, top
    mixed = family == NEGATIVE_BINOMIAL
    for _ in range(_REFITS):
        found = _likeliest(search, top.point) if mixed else pearson(search, top.point, search.free.sum())
        if math.isnan(found):
            raise ModelError(
                "There are no more cells than parameters, so the dispersion cannot be estimated. Use finer "
                "cells, the reduced model or family='poisson'."
            )
        search = replace(search, noise=Noise(max(found, 1.0), mixed))
        if not mixed and not len(search.likelihood.deaths.spells.entry):
            break
        top = search.finish([top])
    return search, top


def _likeliest(search: Search, point: Floats) -> float:
    rates = search.coordinates.rates(point)[0]

    def loss(log_excess: float) -> float:
        reading = search.likelihood.read(rates, Noise(1 + math.exp(log_excess), True))
        return -reading.value if reading else math.inf

    return 1 + math.exp(minimize_scalar(loss, bounds=(-9, 12), method="bounded").x)


def _draws(search: Search, optimum: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
    search = replace(search, pull=_ANCHOR)
    coordinates, likelihood = search.coordinates, search.likelihood
    rates, slopes = coordinates.rates(optimum)
    fitted = likelihood.curve(rates)
    assert fitted is not None
    logs, scale = (
        np.log(likelihood.band_rates(fitted)),
        np.sqrt(likelihood.band_weights(fitted, search.noise)),
    )
    first_slopes = likelihood.band_slopes(fitted, slopes)

    def refit(noise: Floats, anchor: Floats) -> Floats:
        def surface(point: Floats) -> Local | None:
            rates, slopes = coordinates.rates(point)
            curve = likelihood.curve(rates)
            if curve is None:
                return None
            residuals = noise - scale * (np.log(likelihood.band_rates(curve)) - logs)
            penalty, push, stiffness = search.restraint(point, anchor, rates, slopes)

            def shape() -> tuple[Floats, Floats]:
                design = (
                    scale * (first_slopes if point is optimum else likelihood.band_slopes(curve, slopes)).T
                )
                return design @ residuals + push, design @ design.T + stiffness

            return penalty - 0.5 * residuals @ residuals, shape

        return ascend(surface, optimum, search.free, coordinates.sd, 5, 0.05).point

    anchors = optimum + rng.standard_normal((count, len(optimum))) * coordinates.sd / math.sqrt(_ANCHOR)
    return [refit(rng.standard_normal(len(logs)), anchor) for anchor in anchors]
