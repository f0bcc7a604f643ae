"""Sampling the posterior of a multi-state model."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from msestimate.core.arrays import Floats
from msestimate.core.errors import quoted, warn
from msestimate.inference.bayes.arviz_versions import load_arviz
from msestimate.inference.bayes.runs import Run, draw_until_converged, foreign_run_notes
from msestimate.inference.bayes.trace import Trace
from msestimate.inference.dispersion import overdispersion_warnings
from msestimate.inference.fit.posterior import without
from msestimate.inference.fitting_record import Record
from msestimate.inference.refitting import made_from
from msestimate.inference.settings import LAPLACE, NUTS, Settings
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.models.multistate import dispersion
from msestimate.models.multistate.bayes.approximate_posterior import ApproximatePosterior, approximate
from msestimate.models.multistate.bayes.estimation_setup import prepare
from msestimate.models.multistate.bayes.laplace import Laplace
from msestimate.models.multistate.bayes.posterior import Posterior, every_label
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.models.multistate.priors.fixed_prior import far_column_warnings
from msestimate.models.multistate.priors.joint_prior import JointPrior
from msestimate.models.multistate.priors.user_priors import FIXED
from msestimate.models.multistate.pymc_model.layout import Layout
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data

if TYPE_CHECKING:
    from msestimate.models.multistate.pymc_model.posterior_density import Density

# Errors from stepping, in the log-likelihood. A draw's density is off by about this share.
_ALLOWED_AT_MODE = 0.02
_ALLOWED_AT_DRAWS = 0.1
_PROBES = 12
STEPS_TOO_LONG = (
    "In some draws the rates change too fast for the steps taken between visits, so the posterior may be "
    "slightly off. Simplify the terms in age and time, or use bands."
)


class Outcome(NamedTuple):
    trace: Trace
    notes: list[str]
    failures: list[str]  # the warnings that deny convergence
    warnings: list[str]


def sample(
    model: Specification,
    data: Data,
    method: str,
    family: str,
    progress: bool,
    effort: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Posterior:
    """`options` are for the sampler itself."""
    settings = Settings.for_method(method, **effort, options=options)
    draw, kind = (_approximate, ApproximatePosterior) if method == LAPLACE else (_sample, Posterior)
    with one_blas_thread():
        likelihood, prior, family = prepare(model, data, family)
        if method == NUTS:
            settings = settings.suited_to(likelihood.size, prior.plain, effort)
        settings.check_size(likelihood.size)
        density = density_of(likelihood, prior, data)
        fit = posterior_of(kind, model, density, draw(density, settings, progress), family)
    return made_from(fit, data, method=method, **effort, **options)


def density_of(likelihood: Likelihood, prior: JointPrior, data: Data) -> "Density":
    """The PyMC model and its density, on steps that are likely to suit its draws."""
    layout = Layout(likelihood.design, prior, separable=likelihood.segments is None)
    load_arviz()  # PyMC is slow to load, so it waits until the data have passed
    from msestimate.models.multistate.pymc_model.posterior_density import Density

    density, size = Density(likelihood, prior, layout, data), likelihood.size
    likelihood, _ = likelihood.refined(density.parameters(density.mode)[:size], _ALLOWED_AT_MODE)
    if prior.hierarchy.blocks:  # pooled effects range far wider in a draw than at the mode
        widths = np.where(np.arange(len(density.mode)) < density.n_whitened, 1.0, 0.25)
        for point in density.mode + widths * np.random.default_rng(0).standard_normal((4, len(widths))):
            likelihood, _ = likelihood.refined(density.parameters(point)[:size], _ALLOWED_AT_DRAWS / 3)
    density.observations.likelihood = likelihood
    return density


def posterior_of(
    kind: type[Posterior], model: Specification, density: "Density", outcome: Outcome, family: str
) -> Posterior:
    likelihood, prior, trace = density.likelihood, density.prior, outcome.trace
    design, hierarchy = likelihood.design, prior.hierarchy
    coefficients, hyperparameters = np.split(trace.draws, [likelihood.size], axis=-1)
    if hierarchy.kinds:
        cell_sds = hyperparameters[..., len(hierarchy.blocks) : hierarchy.n_sds]
        likelihood = likelihood.dispersed(alpha=(cell_sds**2).mean(axis=(0, 1)))
    warnings = [*outcome.failures, *outcome.warnings, *_prior_warnings(design, prior.default, coefficients)]
    if model._default_priors == FIXED:
        warnings += far_column_warnings(design)
    record = recorded(likelihood, trace, family, not outcome.failures, outcome.notes, warnings)
    return kind(model, design, record, trace, None if prior.split.given else prior.normal, prior.sd_prior)


def judged(density: "Density", run: Run, settings: Settings) -> Outcome:
    """The outcome of a run that the user made."""
    trace = _diagnosed(density, run, settings)
    finer, warnings = refined_at_draws(density.likelihood, trace.draws[..., : density.likelihood.size])
    warnings = warnings or ([] if finer is density.likelihood else [STEPS_TOO_LONG])
    notes = foreign_run_notes(run)
    if given := [target.label for target in density.prior.split.given]:
        notes.append(f"The priors of {quoted(given)} are those of the user's own variables.")
    return Outcome(trace, notes, trace.warnings, warnings)


def recorded(
    likelihood: Likelihood, trace: Trace, family: str, converged: bool, notes: list[str], warnings: list[str]
) -> Record:
    """The record of a run, at its mean. Its warnings are issued."""
    design, provenance = likelihood.design, likelihood.model_data.provenance
    draws, table = trace.draws[..., : likelihood.size].reshape(-1, likelihood.size), {}
    mean = draws.mean(axis=0)
    if likelihood.exposure_cells is not None:
        used = dispersion.parameters_used(likelihood)
        if design.structure.pooled_terms:
            used = dispersion.effective_parameters(likelihood, draws[:: max(1, len(draws) // 200)])
        table = dispersion.dispersion_table(likelihood, mean, used)
    found = (*provenance.warnings, *warnings, *overdispersion_warnings(table, "sample"))
    for warning in found:
        warn(warning)
    every_note = (*provenance.notes, *design.groups.notes(), *notes)
    loglik = likelihood.refined(mean)[0].value(mean)
    return Record(loglik, converged, trace.settings.seed, every_note, found, provenance, family, table)


def _approximate(density: "Density", settings: Settings, progress: bool) -> Outcome:
    laplace, size = Laplace.of(density), density.likelihood.size
    probes = [density.parameters(point)[:size] for point in laplace.draw(_PROBES, np.random.default_rng(0))]
    density.observations.likelihood, warnings = refined_at_draws(density.likelihood, np.array(probes))
    run, notes, failures = approximate(density, laplace, settings, progress)
    labels, draws, variables = _read(density, run)
    return Outcome(
        Trace(labels, draws, run.statistics, settings, variables=variables), notes, failures, warnings
    )


def _sample(density: "Density", settings: Settings, progress: bool) -> Outcome:
    """If the steps between visits turn out too long for the draws, all is done once more on shorter ones."""
    from msestimate.inference.bayes.graph.samplers import Sampler

    observations, size, notes = density.observations, density.likelihood.size, list[str]()
    with Sampler(
        density.model,
        settings,
        density.recorded,
        start=density.start(),
        probe=density.parameters(density.mode),
        low_rank=len(density.prior.split.distributions) > 1,  # whitening leaves their correlations
    ) as sampler:
        draw, judge = partial(sampler.draw, progress=progress), partial(_diagnosed, density)
        for is_last in (False, True):
            _, trace, more = draw_until_converged(draw, judge, settings, progress)
            notes += more
            finer, warnings = refined_at_draws(observations.likelihood, trace.draws[..., :size])
            if finer is observations.likelihood or is_last:
                break
            observations.likelihood = finer
            notes.append("Rates change fast in some draws, so a run on shorter steps replaced the first.")
            if progress:
                print(notes[-1], file=sys.stderr)
    too_long = [] if finer is observations.likelihood else [STEPS_TOO_LONG]
    return Outcome(trace, notes, trace.warnings, warnings or too_long)


def _diagnosed(density: "Density", run: Run, settings: Settings) -> Trace:
    labels, draws, variables = _read(density, run)
    return replace(Trace.diagnosed(labels, draws, run.statistics, settings), variables=variables)


def _read(density: "Density", run: Run) -> tuple[list[str], Floats, xr.Dataset]:
    """The labels and the draws of a trace, and the run's variables that cannot be had from those."""
    hierarchy = density.prior.hierarchy
    effects = [block.name for block in hierarchy.blocks if block.grouping]
    names = [density.recorded[0], *effects, *density.recorded[1:]]
    repeated = [*names, "rate", "effect", *(block.name for block in hierarchy.blocks)]
    draws = np.concatenate([run.values(name) for name in names], axis=-1)
    return every_label(density.likelihood.design, hierarchy), draws, without(run.posterior, repeated)


def refined_at_draws(likelihood: Likelihood, coefficients: Floats) -> tuple[Likelihood, list[str]]:
    """The likelihood on steps that suit the draws, and a warning if none do."""
    draws = coefficients.reshape(-1, coefficients.shape[-1])
    finer, warnings = likelihood, []
    for probe in draws[:: max(1, len(draws) // _PROBES)]:
        finer, found = finer.refined(probe, _ALLOWED_AT_DRAWS)
        warnings += found
    return finer, warnings[:1]


def _prior_warnings(design: Design, default: Prior, coefficients: Floats) -> list[str]:
    """Name the coefficients along which the posterior is about as wide as the default prior."""
    fixed = np.flatnonzero(~design.penalised)
    if not len(fixed):
        return []
    draws, scale = coefficients[..., fixed].reshape(-1, len(fixed)), default.scale[fixed]
    if len(draws) < 50 * len(fixed):
        return []
    standard = np.linalg.solve(scale, (draws - default.centre[fixed]).T)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(standard)))
    shares = np.linalg.norm(scale @ axes[:, variances > 0.75], axis=1) / np.linalg.norm(scale, axis=1)
    named = [design.labels[p] for p in fixed[shares > 0.5]]
    if not named:
        return []
    return [
        f"The data say next to nothing about {quoted(named)}, so results that depend on this rest on the "
        "prior. Remove or share terms or transitions, or add data."
    ]
