"""The Levenberg–Marquardt method for many small bounded least-squares problems at once.

SciPy's solver takes one problem at a time, which is too slow for a problem in every draw. Coordinates
whose bound is active are left out of each step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints

# From points, and which problem each belongs to, to the residuals by problem and their derivatives by
# problem, coordinate and residual.
Residuals = Callable[[Floats, Ints], tuple[Floats, Floats]]
_MAX_DAMPING = 1e8


@dataclass(frozen=True)
class Solution:
    points: Floats
    losses: Floats  # sums of squares
    converged: Flags


def minimise(
    residuals: Residuals,
    starts: Floats,
    bounds: tuple[Floats | float, Floats | float],
    *,
    tolerance: float,
    negligible: float,
    iterations: int,
    batch: int,
    longest_step: float = np.inf,
) -> Solution:
    """Stop each problem when a step gains less than `tolerance` of its loss, or less than `negligible`."""
    points, losses, converged = np.clip(starts, *bounds), np.empty(len(starts)), np.zeros(len(starts), bool)
    for first in range(0, len(starts), batch):
        which = np.arange(first, min(first + batch, len(starts)))
        losses[which], gradient, curvature = _quadratic(residuals, points[which], which)
        damping = np.full(len(which), 1e-4)
        for _ in range(iterations):
            here, before = points[which], losses[which]
            active = ((here <= bounds[0]) & (gradient > 0)) | ((here >= bounds[1]) & (gradient < 0))
            step = _step(gradient, curvature, ~active, damping)
            step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / longest_step)
            proposal = np.clip(here + step, *bounds)
            after, new_gradient, new_curvature = _quadratic(residuals, proposal, which)
            better = after < before
            points[which[better]], losses[which[better]] = proposal[better], after[better]
            gradient[better], curvature[better] = new_gradient[better], new_curvature[better]
            # A damped step gains little even far from the minimum, so its predicted gain must be small too.
            predicted = -(gradient * step).sum(axis=1) * np.maximum(1, damping * 1e3)
            small = np.maximum(np.abs(before - after), np.abs(predicted)) <= tolerance * before + negligible
            done = small | (damping > _MAX_DAMPING)
            converged[which[done]] = np.isfinite(losses[which[done]])
            damping = np.where(better, np.maximum(damping / 5, 1e-12), damping * 8)
            which, gradient, curvature, damping = (a[~done] for a in (which, gradient, curvature, damping))
            if not len(which):
                break
    return Solution(points, losses, converged)


def _quadratic(residuals: Residuals, points: Floats, which: Ints) -> tuple[Floats, Floats, Floats]:
    """The loss, and half its gradient and Gauss–Newton curvature."""
    values, slopes = residuals(points, which)
    return (values**2).sum(axis=1), (slopes @ values[:, :, None])[:, :, 0], slopes @ slopes.swapaxes(1, 2)


def _step(gradient: Floats, curvature: Floats, free: Flags, damping: Floats) -> Floats:
    system = curvature * (free[:, :, None] & free[:, None, :])
    diagonal = np.einsum("pii->pi", system)
    diagonal += damping[:, None] * diagonal.mean(axis=1, keepdims=True) + 1e-300
    return -np.linalg.solve(system, (gradient * free)[:, :, None])[:, :, 0]
