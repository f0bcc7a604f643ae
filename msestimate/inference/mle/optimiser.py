"""Maximising a log-likelihood in the prior's standard coordinates, where one unit is a large effect.

A quasi-Newton search with a penalty stays away from the plateaus on which a rate is zero or infinite.
Newton's method then removes the penalty, and its last Hessian gives the standard errors. A Hessian costs two
gradients for each coefficient, so both stages start from a cheap estimate of it, where there is one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize

from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError

Objective: TypeAlias = Callable[[Floats], tuple[float, Floats]]  # a value and its gradient

MOST_ROUNDS = 25
_DIFFERENCE = 3e-5
_LONGEST_STEP = 1.0
_FLAT = 1e-2  # less information than this is a standard error of ten prior standard deviations
_NEAR_THE_MAXIMUM = 1e-2  # standard errors
_SETTLED_GAIN = 1e-9
_SETTLED_SLOPE = 1e-5
_ROUNDING = 4e-14  # of the value: a gain that a line search can only just see


@dataclass(frozen=True)
class Maximum:
    point: Floats
    value: float
    information: Floats  # eigenvalues of minus the Hessian...
    directions: Floats  # ...and its eigenvectors, as columns
    converged: bool

    @property
    def flat(self) -> Flags:
        return is_flat(self.information)


def is_flat(information: Floats) -> Flags:
    # Differencing leaves an error in proportion to the largest eigenvalue.
    return np.asarray(information < min(max(1e-8 * information.max(), _FLAT), 1.0))


def quasi_newton(
    objective: Objective, start: Floats, *, penalty: float, most_steps: int = 1000, level: float = 1e-4
) -> Floats:
    """Roughly maximise the objective less penalty·|point|²/2. A slope below `level` counts as none."""
    height = objective(start)[0]
    if not np.isfinite(height):
        raise ModelError(
            "The likelihood underflows at the starting rates, so some history is all but impossible beside "
            "the others. Check the times and their `unit`, and look for extreme covariates."
        )

    def loss(point: Floats) -> tuple[float, Floats]:
        value, gradient = objective(point)
        if not np.isfinite(value):  # the line search backs away from a high wall, but stops at infinity
            return 10 * abs(height) + penalty * float(start @ start) + 1e3, np.zeros_like(point)
        return penalty * float(point @ point) / 2 - value, penalty * point - gradient

    options = {"maxcor": 50, "ftol": 1e-11, "gtol": level, "maxiter": most_steps}
    return np.asarray(minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)


def preconditioned_quasi_newton(
    objective: Objective, start: Floats, information: Floats, *, penalty: float
) -> Floats:
    """`quasi_newton` in coordinates in which a rough `information` is the identity, to save steps."""
    values, vectors = np.linalg.eigh(information)
    axes = vectors / np.sqrt(np.maximum(values, penalty))

    def scaled(steps: Floats) -> tuple[float, Floats]:
        point = start + axes @ steps
        value, gradient = objective(point)
        return value - penalty * float(point @ point) / 2, (gradient - penalty * point) @ axes

    return np.asarray(
        start + axes @ quasi_newton(scaled, np.zeros(len(start)), penalty=0.0, level=_NEAR_THE_MAXIMUM)
    )


def best_of_starts(objective: Objective, starts: Sequence[Floats], *, penalty: float) -> Floats:
    maxima = [quasi_newton(objective, start, penalty=penalty) for start in starts]
    return (
        maxima[0]
        if len(maxima) == 1
        else max(maxima, key=lambda found: objective(found)[0] - penalty * found @ found / 2)
    )


def curvature(objective: Objective, point: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of minus the Hessian, from differences of the exact gradient."""
    steps = _DIFFERENCE * np.eye(len(point))
    rows = np.array([objective(point - step)[1] - objective(point + step)[1] for step in steps])
    values, vectors = np.linalg.eigh((rows + rows.T) / (4 * _DIFFERENCE))
    return values, vectors


def newton(objective: Objective, point: Floats, rough: Floats | None = None) -> Maximum:
    """Iterate until nothing is left to gain, also along directions in which the maximum is at infinity.

    With a `rough` information to steer the first round, one Hessian is usually enough.
    """
    for rounds in range(MOST_ROUNDS + 1):
        if rough is not None and rounds < MOST_ROUNDS:
            (information, directions), rough = np.linalg.eigh(rough), None
            point = polish(objective, point, information, directions, _SETTLED_GAIN / 10)[0]
            continue
        value, gradient = objective(point)
        information, directions = curvature(objective, point)
        gain = _newton_step(information, gradient @ directions)[1]
        if gain < max(_SETTLED_GAIN, _ROUNDING * abs(value)) or rounds == MOST_ROUNDS:
            break
        higher, height = polish(objective, point, information, directions, _SETTLED_GAIN / 10)
        if not height > value:
            break
        point = higher
    # Rounding in the value can hide the last gain. What is left is then far below any standard error.
    return Maximum(point, value, information, directions, bool(np.isfinite(value) and gain < 1e-4))


def polish(
    objective: Objective, point: Floats, information: Floats, directions: Floats, settled: float
) -> tuple[Floats, float]:
    """Newton's steps from a given curvature, which BFGS keeps up to date. Return the point and its value."""
    value, gradient = objective(point)
    settled = max(settled, _ROUNDING * abs(value) / 10)
    for _ in range(20 + 2 * len(point)):
        step, gain = _newton_step(information, gradient @ directions)
        found = _search_line(objective, point, directions @ step, value) if gain >= settled else None
        if found is None:
            break
        moved, turned = found[0] - point, gradient - found[2]
        point, value, gradient = found
        matrix = directions * np.maximum(np.abs(information), 1e-10) @ directions.T
        if moved @ turned > 0:
            expected = matrix @ moved
            matrix += np.outer(turned, turned) / (moved @ turned)
            matrix -= np.outer(expected, expected) / (moved @ expected)
        information, directions = np.linalg.eigh(matrix)
    return point, value


def _newton_step(information: Floats, slope: Floats) -> tuple[Floats, float]:
    """The step along each eigenvector, and the gain that it promises."""
    step = np.clip(slope / np.maximum(np.abs(information), 1e-12), -_LONGEST_STEP, _LONGEST_STEP)
    level = is_flat(np.abs(information))
    step[level & (np.abs(slope) < _SETTLED_SLOPE)] = 0.0
    saddle = ~level & (information < 0)
    step[saddle] = np.copysign(_LONGEST_STEP, slope[saddle])
    return step, float(step @ slope - information[saddle].sum())


def _search_line(
    objective: Objective, point: Floats, step: Floats, height: float
) -> tuple[Floats, float, Floats] | None:
    for share in 0.5 ** np.arange(12):
        value, gradient = objective(point + share * step)
        if value > height:
            return point + share * step, value, gradient
    return None
