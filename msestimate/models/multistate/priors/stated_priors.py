"""The priors that a user states for coefficients, and what they leave of the default.

Each sets one linear combination of the coefficients, and the rest keep their default distribution conditional
on it. A mean stay is one over the sum of a state's exit rates, which is no such combination. Its prior first
sets the mean of their logs, and all of them are then shifted alike until the log of their sum has that value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.special import logsumexp

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, quoted
from msestimate.inference.bayes.distributions import Distribution
from msestimate.models.multistate.priors.default_prior import Prior, qr_factor


@dataclass(frozen=True)
class Target:
    """What one prior sets: log Σ exp(rows · coefficients). Only a mean stay has several rows."""

    key: str  # as the user wrote it
    label: str
    rows: Floats
    mean: float  # of a range's normal distribution, or of one that stands in for any other
    sd: float
    distribution: Distribution | None = None
    is_given: bool = False  # whether it is a variable of the user's own PyMC model
    # The change in the coefficients that raises each row by one, and leaves the other targets as they are.
    direction: Floats = field(default_factory=lambda: np.zeros(0))
    offset: float = 0.0  # from the mean of the rows to the log of the sum, at the prior's centre

    def shift(self, coefficients: Floats) -> Floats:
        """What to add to draws of the normal prior, after which it is what to subtract to get them back."""
        logs = coefficients @ self.rows.T
        return np.outer(logs.mean(axis=1) + self.offset - logsumexp(logs, axis=1), self.direction)


@dataclass(frozen=True)
class Split:
    """coefficients = centre + Σ direction · (target − mean) + free_axes · u, where u is standard normal."""

    centre: Floats
    targets: tuple[Target, ...]
    free: Ints  # the coefficient that each element of u chiefly stands for
    free_axes: Floats

    @classmethod
    def of(cls, default: Prior, fixed: Ints, targets: Sequence[Target]) -> "Split":
        """`fixed` are the coefficients that the `default` has a coordinate for."""
        if not targets:
            return cls(default.centre, (), fixed, default.scale)
        rows = np.vstack([target.rows for target in targets]) @ default.scale
        owners = np.repeat(np.eye(len(targets)), [len(target.rows) for target in targets], axis=0)
        # In standard coordinates, each column raises the rows of one prior and no others.
        shifts = np.linalg.pinv(rows, rcond=1e-9) @ owners
        _check_apart(targets, np.abs(rows @ shifts - owners).max(axis=0))
        directions, at_centre = default.scale @ shifts, [target.rows @ default.centre for target in targets]
        moves = [target.mean - logsumexp(logs) for target, logs in zip(targets, at_centre, strict=True)]
        placed = (
            replace(target, direction=direction, offset=float(logsumexp(logs) - logs.mean()))
            for target, direction, logs in zip(targets, directions.T, at_centre, strict=True)
        )
        set_means = (owners / owners.sum(axis=0)).T @ rows
        kept, axes = _left_free(set_means, shifts)
        return cls(default.centre + directions @ moves, tuple(placed), fixed[kept], default.scale @ axes)

    @property
    def normal(self) -> Prior:
        """The prior before any shift, with its normal stand-in for each distribution."""
        axes = [target.direction * target.sd for target in self.targets]
        return Prior(self.centre, np.column_stack([*axes, self.free_axes]))

    @property
    def given(self) -> list[Target]:
        return [target for target in self.targets if target.is_given]

    @property
    def distributions(self) -> list[Target]:
        return [target for target in self.targets if target.distribution]

    @property
    def ranges(self) -> list[Target]:
        return [target for target in self.targets if not (target.is_given or target.distribution)]

    @property
    def stays(self) -> list[Target]:
        return [target for target in self.targets if len(target.rows) > 1]


def _check_apart(targets: Sequence[Target], errors: Floats) -> None:
    clashing = [target.key for target, error in zip(targets, errors, strict=True) if error > 1e-6]
    if clashing:
        raise ModelError(
            f"The priors of {quoted(dict.fromkeys(clashing))} set the same thing twice, or a rate that is "
            "fixed. Keep one."
        )


def _left_free(set_means: Floats, shifts: Floats) -> tuple[Ints, Floats]:
    """The standard coordinates that stay free, and a factor of the covariance of all once the rest are set.

    Rounding must not decide which stay, or a trace could not be read on another machine.
    """
    n, k = shifts.shape
    preference = 1 + 1e-6 * np.arange(n)
    pivots = qr(np.linalg.qr(set_means.T)[0].T * preference, mode="r", pivoting=True)[1]
    kept, projection = np.sort(pivots[k:]), np.eye(n) - shifts @ set_means
    if not len(kept):
        return kept, np.zeros((n, 0))
    upper = qr_factor(projection[kept].T)
    upper *= np.sign(np.diag(upper))[:, None]
    return kept, solve_triangular(upper, projection[kept] @ projection.T, trans="T").T
