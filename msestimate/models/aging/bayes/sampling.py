"""The PyMC model of an aging model for a user, the sampling of it, and a fit from a user's own trace of it.

This module imports PyMC, which is slow, so it is imported on first use.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm

from msestimate.inference.bayes.graph.foreign_trace import read_trace
from msestimate.inference.bayes.graph.held_arrays import RefillableModel
from msestimate.inference.bayes.graph.samplers import Sampler
from msestimate.inference.bayes.runs import Run, draw_until_converged, foreign_run_notes
from msestimate.inference.settings import Settings
from msestimate.models.aging.bayes.posterior import AgingPosterior
from msestimate.models.aging.bayes.posterior_setup import PosteriorSetup
from msestimate.models.aging.bayes.pymc_model import LOGLIK, AgingVariables


class _Effort(NamedTuple):
    """The ridges have tight corners, which are seldom visited, so the steps must be short."""

    target_accept: float
    careful_accept: float  # after a run with divergences
    least_tune: int
    thinning: int  # the ridges mix slowly, and each draw kept is a chain of many states to value later


_EFFORTS = {"lin-liu": _Effort(0.997, 0.999, 1000, 2), "reduced": _Effort(0.99, 0.997, 400, 1)}


def to_pymc(setup: PosteriorSetup) -> pm.Model:
    with pm.Model(model=None) as model:
        AgingVariables(setup)
    return model


def sample(setup: PosteriorSetup, settings: Settings, progress: bool) -> AgingPosterior:
    aging, search = setup.problem.model, setup.search
    effort = _EFFORTS[aging.kind]
    if "target_accept" not in settings.given:
        settings = replace(settings, target_accept=effort.target_accept)
    if "tune" not in settings.given:
        settings = replace(settings, tune=max(settings.tune, effort.least_tune))
    with RefillableModel(model=None) as model:
        start = AgingVariables(setup).start
    names = [variable.name for variable in model.deterministics if variable.name != LOGLIK]
    probe, every = np.append(search.points(search.usual).T, 1.0), effort.thinning
    with Sampler(model, settings, names, start=start, probe=probe, low_rank=True) as sampler:

        def draw(settings: Settings) -> Run:
            return _thinned(sampler.draw(replace(settings, draws=settings.draws * every), progress), every)

        run, trace, notes = draw_until_converged(
            draw, setup.trace, settings, progress, careful_accept=effort.careful_accept
        )
    has_distributions = any(prior.is_distribution for prior in aging._stated_priors)
    return setup.posterior(run, trace, notes, has_own_priors=has_distributions)


def from_idata(setup: PosteriorSetup, idata: object) -> AgingPosterior:
    run = read_trace(idata, to_pymc(setup))
    settings = Settings.of(0, run.shape[1], None, run.shape[0], None)
    return setup.posterior(run, setup.trace(run, settings), foreign_run_notes(run), has_own_priors=True)


def _thinned(run: Run, every: int) -> Run:
    """A draw answers for any divergence since the one before, so that thinning hides none."""
    kept = {"draw": slice(every - 1, None, every)}
    statistics = run.statistics.isel(kept).copy(deep=True)
    diverging = run.statistics["diverging"].to_numpy()
    statistics["diverging"].data = diverging.reshape(len(diverging), -1, every).any(axis=-1)
    return Run(run.posterior.isel(kept), statistics)
