"""Sampling the posterior of a multi-state model."""

import sys
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import quoted, warn
from msestimate.inference.bayes.trace_and_retries import Trace, nuts, sample_until_converged
from msestimate.inference.dispersion import overdispersion_warnings
from msestimate.inference.fitting_record import Record
from msestimate.inference.refitting import made_from
from msestimate.inference.settings import LAPLACE, NUTS, Settings
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.models.multistate import dispersion
from msestimate.models.multistate.bayes.approximate_posterior import ApproximatePosterior, approximate
from msestimate.models.multistate.bayes.estimation_setup import prepare
from msestimate.models.multistate.bayes.laplace import Laplace
from msestimate.models.multistate.bayes.posterior import Posterior, every_label
from msestimate.models.multistate.bayes.posterior_density import Density
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.models.multistate.priors.joint_prior import JointPrior
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data

# Errors from stepping, in the log-likelihood. A draw's density is off by about this share.
_ALLOWED_AT_MODE = 0.02
_ALLOWED_AT_DRAWS = 0.1
_PROBES = 12
STEPS_TOO_LONG = (
    "In some draws the rates change too fast for the steps taken between visits, so the posterior may be "
    "slightly off. Simplify the terms in age and time, or use bands."
)


class _Outcome(NamedTuple):
    trace: Trace
    notes: list[str]
    failures: list[str]  # the warnings that deny convergence
    stepping_warnings: list[str]


def sample(
    model: Specification, data: Data, method: str, family: str, progress: bool, **effort: int | float | None
) -> Posterior:
    settings = Settings.for_method(method, **effort)
    draw, kind = (_approximate, ApproximatePosterior) if method == LAPLACE else (_sample, Posterior)
    with one_blas_thread():
        likelihood, joint_prior, family = prepare(model, data, family)
        design = likelihood.design
        if method == NUTS:
            settings = settings.suited_to(likelihood.size, joint_prior.plain, effort)
        settings.check_size(likelihood.size)
        trace, notes, failures, stepping_warnings = draw(
            _stepped(likelihood, joint_prior), settings, progress
        )
        coefficients, hyperparameters = np.split(trace.draws, [likelihood.size], axis=-1)
        n_blocks, hierarchy = len(joint_prior.hierarchy.blocks), joint_prior.hierarchy
        if hierarchy.kinds:
            cell_sds = hyperparameters[..., n_blocks : hierarchy.n_sds]
            likelihood = likelihood.dispersed(alpha=(cell_sds**2).mean(axis=(0, 1)))
        warnings = [
            *failures,
            *stepping_warnings,
            *_prior_warnings(design, joint_prior.default, coefficients),
        ]
        record = recorded(likelihood, trace, family, not failures, notes, warnings)
    fit = kind(model, design, record, trace, joint_prior.normal, joint_prior.sd_prior)
    return made_from(fit, data, method=method, **effort)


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


def _stepped(likelihood: Likelihood, joint_prior: JointPrior) -> Density:
    """The density, on steps that are likely to suit its draws."""
    density = Density(likelihood, joint_prior)
    likelihood, _ = likelihood.refined(density.unpack(density.mode)[0], _ALLOWED_AT_MODE)
    if joint_prior.hierarchy.blocks:  # pooled effects range far wider in a draw than at the mode
        typical = (
            density.mode
            + np.random.default_rng(0).standard_normal((4, len(density.mode))) * density.start_radius / 2
        )
        for point in typical:
            likelihood, _ = likelihood.refined(density.unpack(point)[0], _ALLOWED_AT_DRAWS / 3)
    return density.on(likelihood)


def _approximate(density: Density, settings: Settings, progress: bool) -> _Outcome:
    laplace = Laplace.of(density)
    probes = density.draws(laplace.draw(_PROBES, np.random.default_rng(0)))[:, : density.likelihood.size]
    likelihood, stepping_warnings = refined_at_draws(density.likelihood, probes)
    return _Outcome(*approximate(density.on(likelihood), laplace, settings, progress), stepping_warnings)


def _sample(density: Density, settings: Settings, progress: bool) -> _Outcome:
    """Each run takes the steps that suit the draws of the one before. One may be repeated just for that."""
    labels = every_label(density.likelihood.design, density.hierarchy)
    used, suited, warnings = density.likelihood, density.likelihood, list[str]()

    def run(settings: Settings) -> Trace:
        nonlocal used, suited, warnings
        points, statistics = nuts(density.on(used := suited), settings, progress)
        trace = Trace.diagnosed(labels, density.draws(points), statistics, settings)
        suited, warnings = refined_at_draws(used, trace.draws[..., : used.size])
        return trace

    trace, notes = sample_until_converged(run, settings, progress)
    if suited is not used and used is density.likelihood:
        notes.append("Rates change fast in some draws, so a run on shorter steps replaced the first.")
        if progress:
            print(notes[-1], file=sys.stderr)
        trace, more = sample_until_converged(run, trace.settings, progress)
        notes += more
    return _Outcome(trace, notes, trace.warnings, warnings or ([] if suited is used else [STEPS_TOO_LONG]))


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
