"""A model's whole prior on given data: the defaults, with the user's statements in their place.

A statement gives one combination of the coefficients a new normal law, and the rest keep their default law
given it. A mean stay is one over the sum of a state's exit rates, which is no such combination. It sets the
mean of their logs, and a `Stay` then moves that law onto the log of their sum.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.models.formula.terms import INTERCEPT, MAKEHAM
from msestimate.models.formula.variables import profile
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.phase_order import Ordering, orderings
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.time_at_risk import AtRisk
from msestimate.models.multistate.priors.default_prior import (
    Prior,
    average_log_parts,
    default_prior,
    triangle,
)
from msestimate.models.multistate.priors.random_effect_priors import Hierarchy, SpreadPrior
from msestimate.models.multistate.priors.user_priors import Z95, Statement

_SPREAD = 1.0  # the half-normal scale for a log rate, a log ratio and a cell
_SLOPE_SPREAD = 0.5  # the same for a slope, over one standard deviation of its column
_BENDS = 0.3, 2.0  # a smooth's median and log sd: from all but straight to the bends of infant mortality


@dataclass(frozen=True)
class Stay:
    exits: Floats  # (exit, parameter): the log rates out of a state
    direction: Floats  # the change in the coefficients that raises each of them by one
    mean: float  # of the log of their sum
    sd: float
    offset: float  # from the mean of the logs to the log of the sum, at the prior's centre

    def tilt(self, coefficients: Floats) -> tuple[float, Floats]:
        """What this adds to the normal prior's log density, and its gradient."""
        logs = self.exits @ coefficients
        total = np.logaddexp.reduce(logs)
        wanted, assumed = total - self.mean, logs.mean() + self.offset - self.mean
        by_log = assumed / len(logs) - wanted * np.exp(logs - total)
        return float(assumed**2 - wanted**2) / (2 * self.sd**2), by_log @ self.exits / self.sd**2

    def shifted(self, draws: Floats) -> Floats:
        """From draws of the normal prior to draws of the tilted one."""
        logs = draws @ self.exits.T
        return draws + np.outer(logs.mean(axis=1) + self.offset - logsumexp(logs, axis=1), self.direction)


@dataclass(frozen=True)
class JointPrior:
    hierarchy: Hierarchy
    default: Prior
    normal: Prior
    stays: tuple[Stay, ...]
    orderings: tuple[Ordering, ...]  # the prior is cut off where one of these fails
    spreads: SpreadPrior
    averages: Floats  # (part, parameter): each part's log, averaged over its time at risk
    stated: dict[str, Statement]  # by the full key of what each sets

    @property
    def plain(self) -> bool:
        """Whether the prior is one fixed normal law."""
        return not (self.hierarchy.labels or self.orderings or self.stays)


def joint_prior_of(
    likelihood: Likelihood, statements: Sequence[Statement], kinds: Sequence[str] = ()
) -> JointPrior:
    """`kinds` are the kinds of cell that are negative binomial."""
    design, at_risk = likelihood.design, AtRisk.of(likelihood)
    hierarchy, default = Hierarchy(design, kinds), default_prior(likelihood)
    averages = average_log_parts(likelihood, at_risk)
    stated = _resolved(statements, keys_by_quantity(design, hierarchy))
    targets = [
        (_combinations(key, statement, design, averages), statement)
        for key, statement in stated.items()
        if statement.quantity != "spread"
    ]
    normal, stays = _restated(default, targets) if targets else (default, ())
    spreads = _spread_prior(likelihood, at_risk, hierarchy, stated)
    return JointPrior(
        hierarchy, default, normal, stays, orderings(design, averages), spreads, averages, stated
    )


def part_keys(design: Design) -> list[str]:
    return [
        f"{name}: {MAKEHAM if constant else 'Gompertz'}" if name in design.structure.makeham else name
        for name, constant in zip(design.parts, design.makeham_parts, strict=True)
    ]


def keys_by_quantity(design: Design, hierarchy: Hierarchy) -> dict[str, list[str]]:
    """What each kind of statement can be about."""
    graph, two_parts = design.graph, design.structure.makeham
    unsure = {graph.states[graph.origin[graph.transitions.index(name)]] for name in two_parts}
    live = [state for state, alive in zip(graph.states, graph.live, strict=True) if alive]
    plain = (
        p for p in design.parameters if p.parts and not (p.smooth or p.is_makeham or p.name == INTERCEPT)
    )
    return {
        "rate": part_keys(design),
        "mean_stay": [state for state in live if state not in unsure],
        "hazard_ratio": [parameter.label for parameter in plain],
        "odds": [parameter.owner for parameter in design.parameters[design.odds]],
        "spread": hierarchy.spread_labels,
    }


def exits_of(design: Design, state: str) -> list[int]:
    return np.flatnonzero(design.graph.origin == design.graph.states.index(state)).tolist()


def _resolved(statements: Sequence[Statement], keys: dict[str, list[str]]) -> dict[str, Statement]:
    """A key without its transitions stands for all that end in it, except those that are named in full."""

    def squeezed(key: str) -> str:
        return re.sub(r"\s", "", key).replace("→", "->")

    exact: dict[str, Statement] = {}
    general: dict[str, Statement] = {}
    for statement in statements:
        valid, key = keys[statement.quantity], squeezed(statement.key)
        whole = {name: statement for name in valid if squeezed(name) == key}
        ending = {name: statement for name in valid if squeezed(name.partition(": ")[2]) == key}
        if not whole and not ending:
            remedy = choices(statement.key, valid) if valid else "The model has nothing that takes one."
            raise ModelError(
                f"`priors` gives a {statement.quantity} for {statement.key!r}, which has none. {remedy}"
            )
        exact, general = exact | whole, general | ending
    return general | exact


def _combinations(key: str, statement: Statement, design: Design, averages: Floats) -> Floats:
    """By row and parameter, what a statement is about. Only a mean stay has several rows."""
    if statement.quantity == "hazard_ratio":
        return np.eye(len(design.parameters))[[design.labels.index(key)]]
    if statement.quantity == "odds":
        return np.eye(len(design.parameters))[[design.odds.start + design.chances.names.index(key)]]
    parts = exits_of(design, key) if statement.quantity == "mean_stay" else [part_keys(design).index(key)]
    if statement.at is None:
        return averages[parts]
    used = {name for part in parts for name in design.structure.variables_of(design.parts[part])}
    lacking = [clock for clock in design.clocks if clock in used and clock not in statement.at]
    if lacking:
        raise ModelError(f"`at` in the prior of {key!r} needs {quoted(lacking)}. Add it.")
    values = {
        name: np.array([seen.levels[0] if seen.levels else seen.low])
        for name, seen in design.variables.items()
    }
    clocks = [clock for clock in design.clocks if clock in used]
    values |= {clock: np.array([finite_number(statement.at[clock], f"`{clock}`")]) for clock in clocks}
    covariates = {name: value for name, value in statement.at.items() if name not in clocks}
    values |= profile(covariates, {name: seen for name, seen in design.variables.items() if name in used})
    return np.asarray((design.matrix(values, 1, design.default_holds())[0] @ design.placement).T[parts])


def _restated(default: Prior, targets: list[tuple[Floats, Statement]]) -> tuple[Prior, tuple[Stay, ...]]:
    rows = np.vstack([combinations for combinations, _ in targets]) @ default.scale
    owners = np.repeat(np.eye(len(targets)), [len(combinations) for combinations, _ in targets], axis=0)
    moves = (
        np.linalg.pinv(rows, rcond=1e-9) @ owners
    )  # in standard coordinates: each raises only its own rows
    clashing = np.abs(rows @ moves - owners).max(axis=0) > 1e-6
    if clashing.any():
        keys = dict.fromkeys(statement.key for (_, statement), c in zip(targets, clashing, strict=True) if c)
        raise ModelError(
            f"The priors of {quoted(keys)} set the same thing twice, or a rate that is fixed. Keep one."
        )
    means, sds = np.array([statement.log_normal for _, statement in targets]).T
    at_centre = [combinations @ default.centre for combinations, _ in targets]
    directions = default.scale @ moves
    centre = default.centre + directions @ (means - [logsumexp(logs) for logs in at_centre])
    set_means = (owners / owners.sum(axis=0)).T @ rows
    wide = np.hstack([np.eye(len(moves)) - moves @ set_means, moves * sds])
    stays = tuple(
        Stay(combinations, directions[:, i], means[i], sds[i], float(logsumexp(logs) - logs.mean()))
        for i, ((combinations, _), logs) in enumerate(zip(targets, at_centre, strict=True))
        if len(combinations) > 1
    )
    return Prior(centre, default.scale @ triangle(wide.T).T), stays


def _spread_prior(
    likelihood: Likelihood, at_risk: AtRisk, hierarchy: Hierarchy, stated: dict[str, Statement]
) -> SpreadPrior:
    scale, log_sd = np.full(hierarchy.n_spreads, _SPREAD), np.zeros(hierarchy.n_spreads)
    groups = likelihood.design.groups
    smooths = slice(len(groups.components), len(hierarchy.blocks))
    scale[smooths], log_sd[smooths] = _BENDS
    for c, (component, centre) in enumerate(zip(groups.components, groups.centres, strict=True)):
        column = likelihood.points.matrix[:, component.column] - centre
        if len(np.unique(column)) > 2:
            scale[c] = _SLOPE_SPREAD / np.sqrt(np.average(column**2, weights=at_risk.anywhere))
        elif column.any():
            scale[c] = _SPREAD / np.abs(column).max()
        if len(groups.levels[component.grouping]) < 2 or not column.any():
            raise ModelError(
                f"{hierarchy.spread_labels[c]!r} needs at least two groups, and a column that is not always "
                "zero. Remove the term."
            )
    for s, label in enumerate(hierarchy.spread_labels):
        if label in stated and stated[label].lower == 0:
            scale[s], log_sd[s] = stated[label].upper / Z95, 0.0
        elif label in stated:
            log_median, log_sd[s] = stated[label].log_normal
            scale[s] = np.exp(log_median)
    return SpreadPrior(scale, log_sd)
