"""Maximum likelihood for a multi-state model."""

import numpy as np

from msestimate.errors import warn
from msestimate.inference import verdicts
from msestimate.inference.asymptotic import DEFAULT_DRAWS, AsymptoticLaw
from msestimate.inference.fitted import Record
from msestimate.inference.flatness import examine
from msestimate.inference.likelihood_fit import LikelihoodFit
from msestimate.inference.optimiser import Summit, climb, newton, standardised
from msestimate.inference.settings import LARGEST_SEED, whole_number
from msestimate.inference.threads import one_blas_thread
from msestimate.models.likelihood import Likelihood
from msestimate.models.multistate import MultiState
from msestimate.models.priors import Prior, default_prior
from msestimate.models.segments import Data

_GUIDING_PENALTY = 0.25


def maximise(model: MultiState, data: Data, *, seed: int | None, draws: int | None) -> LikelihoodFit:
    seed = whole_number(seed, "seed", 0, 0, LARGEST_SEED)
    draws = whole_number(draws, "draws", DEFAULT_DRAWS, 2, 1_000_000)
    with one_blas_thread():
        likelihood = Likelihood.of(model._structure, data)
        prior = default_prior(likelihood)
        likelihood, summit, stepping_warnings = _find_summit(likelihood, prior)
        flatness = examine(likelihood, prior, summit)

    # The symmetric root does not depend on the signs of the eigenvectors, so neither do the draws.
    firm = summit.directions[:, ~summit.flat]
    root = firm / np.sqrt(summit.information[~summit.flat]) @ firm.T
    design, provenance = likelihood.design, likelihood.segments.provenance
    warnings = (
        *provenance.warnings,
        *([] if summit.converged else [verdicts.NOT_CONVERGED]),
        *stepping_warnings,
        *verdicts.flatness_warnings(design, flatness),
        *verdicts.vagueness_warnings(design, flatness, np.linalg.norm(root, axis=1)),
    )
    for warning in warnings:
        warn(warning)
    few = [f"Intervals of results rest on only {draws} draws, so they are rough."] if draws < 1000 else []
    record = Record(summit.value, summit.converged, seed, (*provenance.notes, *few), warnings, provenance)
    law = AsymptoticLaw(prior.coefficients(summit.point), prior.scale @ root, flatness, draws, seed)
    return LikelihoodFit(model, design, record, law)


def _find_summit(likelihood: Likelihood, prior: Prior) -> tuple[Likelihood, Summit, list[str]]:
    """The optimum, on steps that are short enough there."""
    point = climb(standardised(likelihood, prior), np.zeros(len(prior.centre)), penalty=_GUIDING_PENALTY)
    likelihood, _ = likelihood.refined(prior.coefficients(point))
    while True:
        summit = newton(standardised(likelihood, prior), point)
        if not summit.converged:
            return likelihood, summit, []
        finer, warnings = likelihood.refined(prior.coefficients(summit.point))
        if finer is likelihood:
            return likelihood, summit, warnings
        likelihood, point = finer, summit.point
