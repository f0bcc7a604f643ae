"""A model's whole prior on given data: the defaults, with the user's priors in their place.

A user's prior gives one linear combination of the coefficients a new normal distribution, and the rest keep
their default distribution conditional on it. A mean stay is one over the sum of a state's exit rates, which
is no such combination. Its prior first sets the mean of their logs, and a `MeanStayPrior` then tilts the
density so that the log of their sum has that distribution instead.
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
from msestimate.models.multistate.design.model_tables import BASE
from msestimate.models.multistate.design.phase_order import Ordering, orderings
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.time_at_risk import AtRisk
from msestimate.models.multistate.priors.default_prior import (
    Prior,
    average_log_parts,
    default_prior,
    qr_factor,
)
from msestimate.models.multistate.priors.random_effect_priors import Hierarchy, SdPrior
from msestimate.models.multistate.priors.user_priors import SD, Z95, Statement

_SD_SCALE = 1.0  # of the half-normal prior of the sd of a log rate, a log ratio or a cell
_SLOPE_SD_SCALE = 0.5  # the same for a slope, over one standard deviation of its column
# The median and log sd of a smooth's sd. They span a straight line and the curvature of infant mortality.
_SMOOTH_SD = 0.3, 2.0
_WALK_SD = 0.05, 1.0  # the same for the yearly step of a random walk: from 0.7% to 35% of a rate


@dataclass(frozen=True)
class MeanStayPrior:
    """The correction to the normal prior that makes a state's mean stay lognormal."""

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
    normal: Prior  # the default, changed by the user's priors
    stays: tuple[MeanStayPrior, ...]
    orderings: tuple[Ordering, ...]  # the prior is truncated where one of these fails
    sd_prior: SdPrior
    averages: Floats  # (part, parameter): each part's log, averaged over its time at risk
    stated: dict[str, Statement]  # by the full key of what each sets

    @property
    def plain(self) -> bool:
        """Whether the prior is one fixed normal distribution."""
        return not (self.hierarchy.labels or self.orderings or self.stays)


def joint_prior_of(
    likelihood: Likelihood, user_priors: Sequence[Statement], kinds: Sequence[str] = ()
) -> JointPrior:
    """`kinds` are the kinds of cell that are negative binomial."""
    design, at_risk = likelihood.design, AtRisk.of(likelihood)
    hierarchy, default = Hierarchy(design, kinds), default_prior(likelihood)
    averages = average_log_parts(likelihood, at_risk)
    stated = _resolved(user_priors, keys_by_quantity(design, hierarchy))
    targets = [
        (_combinations(key, given, design, averages), given)
        for key, given in stated.items()
        if given.quantity != SD
    ]
    normal, stays = _with_user_priors(default, targets) if targets else (default, ())
    sd_prior = _sd_prior(likelihood, at_risk, hierarchy, stated)
    return JointPrior(
        hierarchy, default, normal, stays, orderings(design, averages), sd_prior, averages, stated
    )


def part_keys(design: Design) -> list[str]:
    """Beside a standard table the formula is not the whole rate, and the key says what it is."""
    keys = []
    for name, constant in zip(design.parts, design.makeham_parts, strict=True):
        tables = design.structure.tables_of(name)
        words = ["ratio"] if BASE in tables else ["excess"] * bool(tables)
        words += [MAKEHAM if constant else "Gompertz"] * (name in design.structure.makeham)
        keys.append(": ".join([name, *words]))
    return keys


def keys_by_quantity(design: Design, hierarchy: Hierarchy) -> dict[str, list[str]]:
    """The keys that a prior of each quantity can have."""
    graph, structure = design.graph, design.structure
    not_log_linear = {
        graph.states[origin]
        for name, origin in zip(graph.transitions, graph.origin, strict=True)
        if name in structure.makeham or structure.tables_of(name)
    }
    live = [state for state, alive in zip(graph.states, graph.live, strict=True) if alive]
    slopes = (
        p for p in design.parameters if p.parts and not (p.smooth or p.is_makeham or p.name == INTERCEPT)
    )
    return {
        "rate": part_keys(design),
        "mean_stay": [state for state in live if state not in not_log_linear],
        "hazard_ratio": [parameter.label for parameter in slopes],
        "odds": [parameter.owner for parameter in design.parameters[design.odds]],
        SD: hierarchy.sd_labels,
    }


def exits_of(design: Design, state: str) -> list[int]:
    return np.flatnonzero(design.graph.origin == design.graph.states.index(state)).tolist()


def _resolved(user_priors: Sequence[Statement], keys: dict[str, list[str]]) -> dict[str, Statement]:
    """A key without its transitions stands for all that end in it, except those that are named in full."""

    def squeezed(key: str) -> str:
        return re.sub(r"\s", "", key).replace("→", "->")

    exact: dict[str, Statement] = {}
    general: dict[str, Statement] = {}
    for given in user_priors:
        valid, key = keys[given.quantity], squeezed(given.key)
        whole = {name: given for name in valid if squeezed(name) == key}
        ending = {name: given for name in valid if squeezed(name.partition(": ")[2]) == key}
        if not whole and not ending:
            remedy = choices(given.key, valid) if valid else "The model has nothing that takes one."
            raise ModelError(
                f"`priors` gives a {given.quantity_name} for {given.key!r}, which has none. {remedy}"
            )
        exact, general = exact | whole, general | ending
    return general | exact


def _combinations(key: str, given: Statement, design: Design, averages: Floats) -> Floats:
    """By row and parameter, the linear combinations that a prior sets. Only a mean stay has several rows."""
    if given.quantity == "hazard_ratio":
        return np.eye(len(design.parameters))[[design.labels.index(key)]]
    if given.quantity == "odds":
        return np.eye(len(design.parameters))[
            [design.odds.start + design.hidden_probabilities.names.index(key)]
        ]
    parts = exits_of(design, key) if given.quantity == "mean_stay" else [part_keys(design).index(key)]
    if given.at is None:
        return averages[parts]
    used = {name for part in parts for name in design.structure.variables_of(design.parts[part])}
    lacking = [clock for clock in design.clocks if clock in used and clock not in given.at]
    if lacking:
        raise ModelError(f"`at` in the prior of {key!r} needs {quoted(lacking)}. Add it.")
    values = {
        name: np.array([seen.levels[0] if seen.levels else seen.low])
        for name, seen in design.variables.items()
    }
    clocks = [clock for clock in design.clocks if clock in used]
    values |= {clock: np.array([finite_number(given.at[clock], f"`{clock}`")]) for clock in clocks}
    covariates = {name: value for name, value in given.at.items() if name not in clocks}
    values |= profile(covariates, {name: seen for name, seen in design.variables.items() if name in used})
    return np.asarray((design.matrix(values, 1, design.default_holds())[0] @ design.placement).T[parts])


def _with_user_priors(
    default: Prior, targets: list[tuple[Floats, Statement]]
) -> tuple[Prior, tuple[MeanStayPrior, ...]]:
    rows = np.vstack([combinations for combinations, _ in targets]) @ default.scale
    owners = np.repeat(np.eye(len(targets)), [len(combinations) for combinations, _ in targets], axis=0)
    # In standard coordinates, each column raises the rows of one prior and no others.
    shifts = np.linalg.pinv(rows, rcond=1e-9) @ owners
    clashing = np.abs(rows @ shifts - owners).max(axis=0) > 1e-6
    if clashing.any():
        keys = dict.fromkeys(given.key for (_, given), c in zip(targets, clashing, strict=True) if c)
        raise ModelError(
            f"The priors of {quoted(keys)} set the same thing twice, or a rate that is fixed. Keep one."
        )
    means, sds = np.array([given.log_normal for _, given in targets]).T
    at_centre = [combinations @ default.centre for combinations, _ in targets]
    directions = default.scale @ shifts
    centre = default.centre + directions @ (means - [logsumexp(logs) for logs in at_centre])
    set_means = (owners / owners.sum(axis=0)).T @ rows
    wide = np.hstack([np.eye(len(shifts)) - shifts @ set_means, shifts * sds])
    stays = tuple(
        MeanStayPrior(combinations, directions[:, i], means[i], sds[i], float(logsumexp(logs) - logs.mean()))
        for i, ((combinations, _), logs) in enumerate(zip(targets, at_centre, strict=True))
        if len(combinations) > 1
    )
    return Prior(centre, default.scale @ qr_factor(wide.T).T), stays


def _sd_prior(
    likelihood: Likelihood, at_risk: AtRisk, hierarchy: Hierarchy, stated: dict[str, Statement]
) -> SdPrior:
    scale, log_sd = np.full(hierarchy.n_sds, _SD_SCALE), np.zeros(hierarchy.n_sds)
    groups = likelihood.design.groups
    smooths = slice(len(groups.components), len(hierarchy.blocks))
    scale[smooths], log_sd[smooths] = _SMOOTH_SD
    for _, _, step in likelihood.design.walk_ends:
        walk = hierarchy.sd_labels.index(f"{step.owner}: sd({step.smooth})")
        scale[walk], log_sd[walk] = _WALK_SD
    for c, (component, centre) in enumerate(zip(groups.components, groups.centres, strict=True)):
        column = likelihood.points.matrix[:, component.column] - centre
        if len(np.unique(column)) > 2:
            scale[c] = _SLOPE_SD_SCALE / np.sqrt(np.average(column**2, weights=at_risk.anywhere))
        elif column.any():
            scale[c] = _SD_SCALE / np.abs(column).max()
        if len(groups.levels[component.grouping]) < 2 or not column.any():
            raise ModelError(
                f"{hierarchy.sd_labels[c]!r} needs at least two groups, and a column that is not always "
                "zero. Remove the term."
            )
    for s, label in enumerate(hierarchy.sd_labels):
        if label in stated and stated[label].lower == 0:
            scale[s], log_sd[s] = stated[label].upper / Z95, 0.0
        elif label in stated:
            log_median, log_sd[s] = stated[label].log_normal
            scale[s] = np.exp(log_median)
    return SdPrior(scale, log_sd)
