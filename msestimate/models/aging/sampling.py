"""Sampling the posterior of an aging model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.inference.bayes.trace_and_retries import Trace, nuts, sample_until_converged
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.inference.refitting import made_from
from msestimate.inference.settings import Settings
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.models.aging.estimation_setup import Problem, pearson
from msestimate.models.aging.fisher_scoring import Search
from msestimate.models.aging.fitting_record import AgingRecord, label_of
from msestimate.models.aging.likelihood.coordinates import overshoot
from msestimate.models.aging.likelihood.likelihood import Noise
from msestimate.models.aging.posterior import AgingPosterior
from msestimate.models.aging.posterior_density import AgingDensity
from msestimate.models.aging.specification import AgingSpecification

# The ridges mix slowly, and each draw kept is a chain of many states to value later. So a run is thinned.
_THINNING = {"lin-liu": 3, "reduced": 1}
_TARGET_ACCEPT, _CAREFUL_ACCEPT = 0.99, 0.997  # the ridges have tight corners, which are seldom visited
_MOST_TRIES = 1000


def sample(
    model: AgingSpecification,
    data: object,
    family: object,
    size: object,
    progress: bool,
    effort: Mapping[str, Any],
) -> AgingPosterior:
    settings = Settings.of(**effort)
    if effort["target_accept"] is None:
        settings = replace(settings, target_accept=_TARGET_ACCEPT)
    settings.check_size(2 * len(model.live_states))  # each draw is valued as two rates a state
    problem = Problem.of(model, data, size)
    family, model = problem.family(family, "sample"), problem.model
    if not problem.data.sized:
        raise ModelError("A bare life table gives no posterior. State its `size`, or use `fit`.")
    with one_blas_thread(), np.errstate(all="ignore"):
        searches, starts = _starts(problem, family == NEGATIVE_BINOMIAL)
        _, sds, excess = model._sampled_axes()
        density = AgingDensity(searches, starts, sds, excess if family == NEGATIVE_BINOMIAL else None)
        points = np.empty(0)

        def run(settings: Settings) -> Trace:
            nonlocal points
            points, trace = _run(problem, density, settings, progress)
            return trace

        trace, retried = sample_until_converged(run, settings, progress, careful_accept=_CAREFUL_ACCEPT)
        notes = [*_notes(problem), *retried]
        dispersion = float(np.median(trace.draws[..., -1])) if family == NEGATIVE_BINOMIAL else 1.0
        if family == NEGATIVE_BINOMIAL:
            notes.append(f"Deaths are negative binomial, with a variance of {dispersion:.3g} times the mean.")
        start = AgingRecord(
            method="bayes",
            estimated=int(problem.searches[0].free.sum()) + (family == NEGATIVE_BINOMIAL),
            converged=not trace.faults,
            seed=settings.seed,
            notes=tuple(notes),
            warnings=tuple(trace.warnings),
            family=family,
            dispersion=dispersion,
        )
        mode = density.unpack(density.mode)[0]
        record = problem.record(
            searches, mode, [start.estimated - (family == NEGATIVE_BINOMIAL)] * len(mode), start
        )
    coordinates = searches[0].coordinates
    fit = AgingPosterior(model, record, coordinates.parameters(points), coordinates.parameters(mode), trace)
    return made_from(fit, data, size=size, **effort)


def _starts(problem: Problem, mixed: bool) -> tuple[list[Search], Floats]:
    """Each group's search with its window held, and its own mode."""
    finalists = [search.explore() for search in problem.searches]
    noise = Noise()
    if mixed:
        found = [
            pearson(s, maxima[0].point, s.free.sum())
            for s, maxima in zip(problem.searches, finalists, strict=True)
        ]
        noise = Noise(float(np.mean([value if value > 1 else 1.0 for value in found])))
    searches = [replace(search, noise=noise) for search in problem.searches]
    points = np.array(
        [search.finish(maxima).point for search, maxima in zip(searches, finalists, strict=True)]
    )
    return [s.holding(point[s.open_ends]) for s, point in zip(searches, points, strict=True)], points


def _notes(problem: Problem) -> list[str]:
    if not problem.searches[0].open_ends:
        return []
    return [
        "The ends of the window of extra mortality are held at their best values, so the intervals leave out "
        "the uncertainty about them."
    ]


def _run(problem: Problem, density: AgingDensity, settings: Settings, progress: bool) -> tuple[Floats, Trace]:
    """Points by draw and group, with a new group last if there are groups, and the trace."""
    model, every = problem.model, _THINNING[problem.model.kind]
    vectors, statistics = nuts(density, replace(settings, draws=settings.draws * every), progress)
    kept = vectors[:, every - 1 :: every].reshape(-1, vectors.shape[-1])
    points, centres, hyper = map(np.array, zip(*map(density.unpack, kept), strict=True))
    free, sds, _ = model._sampled_axes()
    others = {f"centre({axis.name})": axis.value(centres[:, j]) for j, axis in enumerate(free) if sds}
    others |= {axis.name: hyper[:, j] for j, axis in enumerate(sds)}
    others |= {"dispersion": 1 + hyper[:, -1]} if hyper.shape[1] > len(sds) else {}
    shape = settings.chains, settings.draws, -1
    more = np.array(list(others.values())).T.reshape(*shape[:2], len(others))
    parameters = model._coordinates.parameters(points).reshape(shape)
    labels = [*(label_of(name, level) for level in problem.data.groups for name in model.parameters), *others]
    draws = np.concatenate([parameters, more], axis=-1)
    trace = Trace.diagnosed(
        labels, draws, _thinned(statistics, every), settings, held=np.ptp(draws, axis=(0, 1)) == 0
    )
    if sds:
        new = _new_group(model, points, centres, hyper[:, : len(sds)], settings.seed)
        points = np.concatenate([points, new[:, None]], axis=1)
    return points, trace


def _thinned(statistics: xr.Dataset, every: int) -> xr.Dataset:
    """A draw answers for any divergence since the one before, so that thinning hides none."""
    kept = statistics.isel(draw=slice(every - 1, None, every)).copy(deep=True)
    kept["diverging"].data = (
        statistics["diverging"].to_numpy().reshape(*kept["diverging"].shape, every).any(-1)
    )
    return kept


def _new_group(model: AgingSpecification, points: Floats, centres: Floats, sds: Floats, seed: int) -> Floats:
    """In each draw, a group from the population. It takes the window of a known group, chosen at random."""
    rng, coordinates = np.random.default_rng(seed), model._coordinates
    new = points[np.arange(len(points)), rng.integers(points.shape[1], size=len(points))]
    free = [coordinates.names.index(axis.name) for axis in model._sampled_axes()[0]]
    for point, centre, sd in zip(new, centres, sds, strict=True):
        trial = point.copy()
        for _ in range(_MOST_TRIES):  # the ceiling on the last state's death rate, by rejection
            trial[free] = centre + sd * rng.standard_normal(len(free))
            rates, slopes = coordinates.rates(trial)
            if np.isfinite(rates).all() and overshoot(rates, slopes)[0] ** 2 / 2 <= rng.exponential():
                point[:] = trial
                break
    return np.asarray(new)
