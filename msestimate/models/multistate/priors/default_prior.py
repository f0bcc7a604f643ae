"""The default prior, whose standardised coordinates also serve the optimiser.

The columns are made orthogonal in order, weighted by time at risk. The first coordinate of a transition is
then its average log rate, and each later one is the effect of what its column adds to those before it.
These coordinates get independent normal priors, so nothing depends on a covariate's units or origin.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, quoted
from msestimate.models.formula.terms import INTERCEPT
from msestimate.models.multistate.design.design_matrix import Parameter
from msestimate.models.multistate.likelihood.confounded_clocks import check_clocks_differ
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.time_at_risk import AtRisk

LEVEL_SD = 2.0  # of an average log rate about the crude one, and of a log ratio between two groups
SLOPE_SD = 1.0  # of the change in a log rate over one standard deviation of a column
_MAKEHAM_SHARE = -3.0  # the log of the constant's prior median over the crude rate
_LEAST_EXCESS = 0.05  # the share of a crude rate that is left to the formula, however high its background
_RIDGE = 0.1
_COLLINEAR = 1e-10
_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class Prior:
    """coefficients = centre + scale · u, where u is standard normal."""

    centre: Floats
    scale: Floats

    def coefficients(self, standard: Floats) -> Floats:
        return self.centre + standard @ self.scale.T


def default_prior(likelihood: Likelihood, *, collinear: bool = False) -> Prior:
    """The prior for these data. Columns that the data cannot tell apart are refused, unless `collinear`.

    Penalised coefficients have a prior of their own, so here they stay at zero and have no coordinate.
    """
    design, at_risk = likelihood.design, AtRisk.of(likelihood)
    if not collinear:
        check_clocks_differ(likelihood, at_risk)
    constants = np.array([parameter.is_makeham for parameter in design.parameters], dtype=bool)
    linear, crude = (
        np.flatnonzero((~constants & ~design.penalised)[: design.odds.start]),
        np.log(_crude_levels(likelihood, at_risk)),
    )
    centre, scale = np.zeros(len(constants)), np.zeros((len(constants), len(constants)))
    if len(linear):
        centre[linear], scale[np.ix_(linear, linear)] = _orthogonal(
            likelihood, at_risk, linear, crude, collinear
        )
    for p, (mean, sd) in enumerate(design.hidden_probabilities.priors, start=design.odds.start):
        centre[p], scale[p, p] = mean, sd
    if constants.any():
        averages = average_log_parts(likelihood, at_risk)
        for p in np.flatnonzero(constants).tolist():
            parts = list(design.parameters[p].parts)
            average, level = (
                averages[parts].mean(axis=0),
                (design.fold @ crude)[parts].mean() + _MAKEHAM_SHARE,
            )
            centre[p], scale[p] = level - average @ centre, -average @ scale
            scale[p, p] = LEVEL_SD
    return Prior(centre, scale[:, ~design.penalised])


def _crude_levels(likelihood: Likelihood, at_risk: AtRisk) -> Floats:
    """By transition: its crude rate, less any background table's, over any base table's."""
    design, matrix, rates = likelihood.design, likelihood.points.matrix, at_risk.crude_rates
    backgrounds, offsets = design.backgrounds(matrix), design.offsets(matrix)
    if backgrounds is not None:
        rates = np.maximum(rates - (at_risk.weights * backgrounds).sum(axis=0), _LEAST_EXCESS * rates)
    if offsets is not None:
        rates = rates / (at_risk.weights * np.exp(offsets[:, : len(rates)])).sum(axis=0)
    return rates


def average_log_parts(likelihood: Likelihood, at_risk: AtRisk) -> Floats:
    """By part and parameter: the map from coefficients to each part's log, averaged over its time at risk."""
    design = likelihood.design
    means = likelihood.points.matrix.T @ at_risk.weights @ design.fold.T
    return np.asarray(np.einsum("pct,ct->tp", design.placement, means))


def _orthogonal(
    likelihood: Likelihood, at_risk: AtRisk, chosen: Ints, crude: Floats, collinear: bool
) -> tuple[Floats, Floats]:
    """The centre and scale of the chosen parameters."""
    design, matrix = likelihood.design, likelihood.points.matrix
    order = np.argsort([design.parameters[i].name != INTERCEPT for i in chosen], kind="stable")
    parameters, n = [design.parameters[i] for i in chosen[order]], len(order)
    blocks = [_RIDGE * collinear * np.eye(n, n + 1)]
    for transition, level in enumerate(crude):
        upper = _weighted_qr_factor(matrix, level, at_risk.weights_of(transition))
        placement = design.placement[chosen[order], :, transition]
        blocks.insert(-1, np.column_stack([upper[:, :-1] @ placement.T, upper[:, -1]]))

    upper = qr_factor(np.vstack(blocks))[:n]
    square = upper[:, :n] * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]
    _check_rank(square, parameters)
    gaps = [_two_valued_gap(column[at_risk.anywhere > 0]) for column in matrix.T]
    sds = [
        _prior_sd(p, gaps[p.column], column_sd)
        for p, column_sd in zip(parameters, np.diag(square), strict=True)
    ]
    back = np.argsort(order)
    centre = solve_triangular(upper[:, :n], upper[:, n])
    return centre[back], solve_triangular(square, np.diag(sds))[back][:, back]


def qr_factor(matrix: Floats) -> Floats:
    """The upper triangular factor R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _weighted_qr_factor(matrix: Floats, last: float, weight: Floats) -> Floats:
    """R of the weighted matrix with a constant column appended. Blocks of rows keep it fast and small."""
    uppers = []
    for low in range(0, len(matrix), _ROWS_AT_ONCE):
        roots = np.sqrt(weight[low : low + _ROWS_AT_ONCE])
        uppers.append(qr_factor(np.vstack([matrix[low : low + _ROWS_AT_ONCE].T * roots, last * roots]).T))
    return uppers[0] if len(uppers) == 1 else qr_factor(np.vstack(uppers))


def _two_valued_gap(column: Floats) -> float | None:
    """The distance between a column's two values, the size of its only one, or None if it has more."""
    low, high = column.min(), column.max()
    if not ((column == low) | (column == high)).all():
        return None
    return float(high - low if high > low else abs(high))


def _prior_sd(parameter: Parameter, gap: float | None, column_sd: float) -> float:
    return float(
        SLOPE_SD * np.sqrt(len(parameter.transitions)) if gap is None else LEVEL_SD * column_sd / gap
    )


def _check_rank(square: Floats, parameters: list[Parameter]) -> None:
    sizes = np.linalg.norm(square, axis=0)
    for j, parameter in enumerate(parameters):
        if square[j, j] > _COLLINEAR * sizes[j]:
            continue
        where = f"On {quoted(parameter.transitions)}, {parameter.name!r}"
        shares = np.abs(np.linalg.solve(square[:j, :j], square[:j, j])) * sizes[:j]
        others = dict.fromkeys(parameters[i].name for i in np.flatnonzero(shares > 1e-6 * sizes[j]))
        if set(others) <= {INTERCEPT}:
            raise ModelError(
                f"{where} is the same throughout the follow-up, so it has no effect to estimate. Remove the "
                "term, or merge the level or band that is empty."
            )
        raise ModelError(
            f"{where} follows exactly from {quoted(others)}, so the data cannot tell their effects apart. "
            "Remove one of them, or merge a level or band that is empty."
        )
