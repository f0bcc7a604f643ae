"""Sandwich standard errors, for subjects drawn with unequal probabilities.

The covariance is H⁻¹·M·H⁻¹, where H is the information. For surveyed subjects, M is the covariance of their
weighted scores. Every other source adds its own information to M.
"""

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.priors.default_prior import Prior

_CURVE_STEP = 0.05  # in standard errors


def is_surveyed(likelihood: Likelihood) -> bool:
    return likelihood.segments is not None and bool(likelihood.segments.surveyed.any())


def sandwich_root(likelihood: Likelihood, prior: Prior, point: Floats, root: Floats) -> Floats:
    """From a root of H⁻¹ in the prior's coordinates to the symmetric root of the sandwich."""
    segments = likelihood.segments
    assert segments is not None
    surveyed = segments.surveyed[segments.opens_chain]
    subject = np.unique(
        np.cumsum(segments.opens_subject)[segments.opens_chain][surveyed], return_inverse=True
    )[1]
    n = subject.max() + 1
    if n <= len(point):
        raise DataError("Sandwich errors need more surveyed subjects than coefficients. Simplify the model.")
    centre, axes = prior.coefficients(point), (prior.scale @ root).T  # along these, H is the identity
    scores = [np.bincount(subject, along) for along in axes @ likelihood.scores(centre)[surveyed].T]
    middle = n * np.atleast_2d(np.cov(scores))
    if likelihood.exposure_cells is not None or not surveyed.all():
        others = likelihood.without_chains(surveyed)
        slopes = [
            others.value_and_gradient(centre - step)[1] - others.value_and_gradient(centre + step)[1]
            for step in _CURVE_STEP * axes
        ]
        information = np.array(slopes) @ axes.T / (2 * _CURVE_STEP)
        middle += (information + information.T) / 2
    variances, directions = np.linalg.eigh(root @ middle @ root.T)
    return np.asarray(directions * np.sqrt(np.maximum(variances, 0)) @ directions.T)
