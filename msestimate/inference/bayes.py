"""Sampling the posterior of a multi-state model."""

import sys

import numpy as np

from msestimate.arrays import Floats
from msestimate.errors import quoted, warn
from msestimate.inference import arviz_versions, convergence
from msestimate.inference.fitted import Record
from msestimate.inference.optimiser import climb, curvature, standardised
from msestimate.inference.posterior import Chains, Posterior
from msestimate.inference.settings import Settings
from msestimate.inference.threads import one_blas_thread
from msestimate.models.likelihood import Likelihood
from msestimate.models.multistate import MultiState
from msestimate.models.priors import Prior, default_prior
from msestimate.models.segments import Data

# Errors from stepping, in the log-likelihood. A draw's density is off by about this share.
_ALLOWED_AT_MODE = 0.02
_ALLOWED_AT_DRAWS = 0.1
_PROBES = 12
_STEPS_TOO_LONG = (
    "In some draws the rates change too fast for the steps taken between visits, so the posterior may be "
    "slightly off. Simplify the terms in age and time, or use bands."
)


def sample(
    model: MultiState, data: Data, seed: int | None, draws: int | None, tune: int | None, chains: int | None,
    target_accept: float | None, *, progress: bool,
) -> Posterior:  # fmt: skip
    settings = Settings.of(seed, draws, tune, chains, target_accept)
    with one_blas_thread():
        likelihood = Likelihood.of(model._structure, data)
        prior = default_prior(likelihood)
        run, more_notes, stepping_warnings = _sample(likelihood, prior, settings, progress)
        mean = run.coefficients.mean(axis=(0, 1))
        loglik = float(likelihood.refined(mean)[0].by_chain(mean).sum())

    design, provenance = likelihood.design, likelihood.segments.provenance
    faults = run.faults(design.labels)
    warnings = (
        *provenance.warnings,
        *([convergence.warning(faults, run.settings, run.divergences)] if faults else []),
        *stepping_warnings,
        *_prior_warnings(design.labels, prior, run.coefficients),
    )
    for warning in warnings:
        warn(warning)
    record = Record(loglik, not faults, settings.seed, (*provenance.notes, *more_notes), warnings, provenance)
    return Posterior(model, design, record, prior, run)


def _sample(
    likelihood: Likelihood, prior: Prior, settings: Settings, progress: bool
) -> tuple[Chains, list[str], list[str]]:
    """A run, its notes and warnings. It is repeated if its steps or the default effort fall short."""
    # PyMC is slow to load, so it waits until the data have passed. It would import ArviZ its own way.
    arviz_versions.load_arviz()
    from msestimate.inference.nuts import Frame, run_nuts

    mode = climb(standardised(likelihood, prior), np.zeros(len(prior.centre)), penalty=1.0)
    likelihood, _ = likelihood.refined(prior.coefficients(mode), _ALLOWED_AT_MODE)
    frame = Frame.at(prior, mode, *curvature(standardised(likelihood, prior), mode))
    notes: list[str] = []
    may_refine = True
    while True:
        coefficients, statistics = run_nuts(likelihood, frame, settings, progress=progress)
        run = Chains(coefficients, statistics, arviz_versions.diagnostics(coefficients), settings)
        finer, warnings = _refined_at_draws(likelihood, coefficients)
        faults = run.faults(likelihood.design.labels)
        if faults and settings.automatic:
            settings = settings.more_careful()
            notes.append(f"A first run fell short ({'; '.join(faults)}), so a longer one took its place.")
        elif finer is not likelihood and may_refine:
            notes.append("Rates change fast in some draws, so a run on shorter steps replaced the first.")
        else:
            return run, notes, warnings or ([] if finer is likelihood else [_STEPS_TOO_LONG])
        likelihood, may_refine = finer, finer is likelihood and may_refine
        if progress:
            print(notes[-1], file=sys.stderr)


def _refined_at_draws(likelihood: Likelihood, coefficients: Floats) -> tuple[Likelihood, list[str]]:
    draws = coefficients.reshape(-1, coefficients.shape[-1])
    warnings: list[str] = []
    for probe in draws[:: max(1, len(draws) // _PROBES)]:
        likelihood, found = likelihood.refined(probe, _ALLOWED_AT_DRAWS)
        warnings = warnings or found
    return likelihood, warnings


def _prior_warnings(labels: list[str], prior: Prior, coefficients: Floats) -> list[str]:
    """Name the coefficients along which the posterior is about as wide as the prior."""
    draws = coefficients.reshape(-1, len(labels))
    if len(draws) < 50 * len(labels):
        return []
    standard = np.linalg.solve(prior.scale, (draws - prior.centre).T)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(standard)))
    loose = prior.scale @ axes[:, variances > 0.75]
    shares = np.linalg.norm(loose, axis=1) / np.linalg.norm(prior.scale, axis=1)
    named = [label for label, share in zip(labels, shares, strict=True) if share > 0.5]
    if not named:
        return []
    return [
        f"The data say next to nothing about {quoted(named)}, so results that depend on this rest on the "
        "prior. Remove or share terms or transitions, or add data."
    ]
