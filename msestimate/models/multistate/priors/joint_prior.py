"""A model's whole prior on given data: the defaults, with the user's priors in their place."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.special import ndtr

from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.inference.bayes.distributions import LKJ, Distribution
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
)
from msestimate.models.multistate.priors.fixed_prior import fixed_prior
from msestimate.models.multistate.priors.random_effect_priors import Hierarchy, SdPrior
from msestimate.models.multistate.priors.stated_priors import Split, Target
from msestimate.models.multistate.priors.user_priors import (
    DISTRIBUTION,
    FROM_DATA,
    SD,
    Z95,
    Range,
    StatedDistribution,
    Statement,
)

CORRELATION = "correlation"  # the key that stands for all correlations
_LOGS = {
    "rate": "log rate",
    "mean_stay": "log exit rate",
    "hazard_ratio": "log hazard ratio",
    "odds": "log odds",
}
_SD_SCALE = 1.0  # of the half-normal prior of the sd of a log rate, a log ratio or a cell
_SLOPE_SD_SCALE = 0.5  # the same for a slope, over one standard deviation of its column
# The median and log sd of a smooth's sd. They span a straight line and the curvature of infant mortality.
_SMOOTH_SD = 0.3, 2.0
_WALK_SD = 0.05, 1.0  # the same for the yearly step of a random walk: from 0.7% to 35% of a rate


@dataclass(frozen=True)
class JointPrior:
    hierarchy: Hierarchy
    default: Prior
    split: Split  # the default, changed by the user's priors
    orderings: tuple[Ordering, ...]  # the prior is truncated where one of these fails
    sd_prior: SdPrior
    averages: Floats  # (part, parameter): each part's log, averaged over its time at risk
    ranges: dict[str, Range]  # by the full key of what each sets
    distributions: dict[str, Distribution]  # by label

    @cached_property
    def normal(self) -> Prior:
        return self.split.normal

    @property
    def plain(self) -> bool:
        """Whether the prior is one fixed normal distribution."""
        return not (self.hierarchy.labels or self.orderings or self.split.stays or self.distributions)

    def sd_quantiles(self, levels: Floats) -> Floats:
        """By level and sd."""
        quantiles = self.sd_prior.quantile(levels[:, None])
        for s, label in enumerate(self.hierarchy.sd_labels):
            if label in self.distributions:
                quantiles[:, s] = self.distributions[label].quantiles(levels)
        return quantiles


def joint_prior_of(
    likelihood: Likelihood,
    user_priors: Sequence[Statement],
    kinds: Sequence[str] = (),
    defaults: str = FROM_DATA,
    given: Sequence[str] = (),
) -> JointPrior:
    """`kinds` are the kinds of cell that are negative binomial.

    `given` are the labels of coefficients that are variables of the user's own PyMC model.
    """
    design, at_risk = likelihood.design, AtRisk.of(likelihood)
    hierarchy, default = Hierarchy(design, kinds), default_prior(likelihood)  # which checks the columns' rank
    default = default if defaults == FROM_DATA else fixed_prior(design)
    averages = average_log_parts(likelihood, at_risk)
    ranges, distributions = stated_priors(user_priors, design, hierarchy)
    targets = [
        *(_given_target(label, design, default) for label in given),
        *(_distribution_target(*each, design) for each in distributions.items() if each[0] in design.labels),
        *(_range_target(*each, design, averages) for each in ranges.items() if each[1].quantity != SD),
    ]
    ordered = orderings(design, averages)
    _check_onward(targets, ordered, design)
    split = Split.of(default, np.flatnonzero(~design.penalised), targets)
    sd_prior = _sd_prior(likelihood, at_risk, hierarchy, ranges, defaults)
    return JointPrior(hierarchy, default, split, ordered, sd_prior, averages, ranges, distributions)


def stated_priors(
    user_priors: Sequence[Statement], design: Design, hierarchy: Hierarchy
) -> tuple[dict[str, Range], dict[str, Distribution]]:
    """The ranges and the distributions, each by the full key of what it sets."""
    fixed = list(compress(design.labels, ~design.penalised))
    keys = keys_by_quantity(design, hierarchy) | {DISTRIBUTION: [*fixed, *hierarchy.labels]}
    stated = _resolved(user_priors, keys, hierarchy.pair_labels)
    distributions = {key: s.distribution for key, s in stated.items() if isinstance(s, StatedDistribution)}
    for label, distribution in distributions.items():
        _check_support(label, stated[label].key, distribution, hierarchy)
    return {key: s for key, s in stated.items() if isinstance(s, Range)}, distributions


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


def _resolved(
    user_priors: Sequence[Statement], keys: dict[str, list[str]], correlations: Sequence[str]
) -> dict[str, Statement]:
    """A key without its transitions stands for all that end in it, except those that are named in full."""

    def squeezed(key: str) -> str:
        return re.sub(r"\s", "", key).replace("→", "->")

    def short(name: str) -> str:
        return CORRELATION if name in correlations else squeezed(name.partition(": ")[2])

    exact: dict[str, Statement] = {}
    general: dict[str, Statement] = {}
    for given in user_priors:
        valid, key = keys[given.quantity], squeezed(given.key)
        whole = {name: given for name in valid if squeezed(name) == key}
        ending = {name: given for name in valid if short(name) == key}
        if not whole and not ending:
            remedy = choices(given.key, valid) if valid else "The model has nothing that takes one."
            if given.quantity == DISTRIBUTION:
                remedy = f"A distribution is for a row of the summary, such as a log rate. {remedy}"
            raise ModelError(
                f"`priors` gives a {given.quantity_name} for {given.key!r}, which has none. {remedy}"
            )
        exact, general = exact | whole, general | ending
    return general | exact


def _check_support(label: str, key: str, distribution: Distribution, hierarchy: Hierarchy) -> None:
    if label in hierarchy.pair_labels:
        family = hierarchy.family_of(label)
        if len(family) > 2 and (key, distribution.name) != (CORRELATION, LKJ):
            raise ModelError(
                f"{distribution.where} is for {label!r}, which is one of a matrix of {len(family)} effects. "
                f"Give them one prior, as in {{{CORRELATION!r}: pm.LKJCorr.dist(n={len(family)}, eta=4)}}."
            )
        if distribution.name != LKJ:
            distribution.require_within(
                -1, 1, "It is a correlation. Use LKJCorr, Uniform or TruncatedNormal."
            )
    elif distribution.name == LKJ:
        raise ModelError(f"{distribution.where} is for correlations. Give it the key {CORRELATION!r}.")
    elif label in hierarchy.sd_labels:
        remedy = "It is a standard deviation. Use HalfNormal, LogNormal, Exponential or Gamma."
        distribution.require_within(0, np.inf, remedy)


def _check_onward(targets: Sequence[Target], ordered: Sequence[Ordering], design: Design) -> None:
    onward = {design.labels[p] for ordering in ordered for p in ordering.onward}
    for target in targets:
        if target.label in onward:
            raise ModelError(
                f"{target.label!r} is bound by the order of the phases, so it takes no distribution. State a "
                "range for its rate instead."
            )


def _only(label: str, design: Design) -> Floats:
    return np.eye(1, len(design.parameters), design.labels.index(label))


def _given_target(label: str, design: Design, default: Prior) -> Target:
    """Its default prior stands in for the user's variable, while the sampler's coordinates are chosen."""
    valid = list(compress(design.labels, ~design.penalised))
    if label not in valid:
        raise ModelError(f"`given` has {label!r}, which is no coefficient. {choices(label, valid)}")
    p = design.labels.index(label)
    sd = float(np.linalg.norm(default.scale[p]))
    return Target(label, label, _only(label, design), default.centre[p], sd, is_given=True)


def _distribution_target(label: str, distribution: Distribution, design: Design) -> Target:
    """A normal distribution with the same median and about the same width stands in for it."""
    low, median, high = distribution.quantiles(ndtr([-1.0, 0.0, 1.0]))
    return Target(label, label, _only(label, design), median, (high - low) / 2, distribution)


def _range_target(key: str, given: Range, design: Design, averages: Floats) -> Target:
    rows = _combinations(key, given, design, averages) * ~design.penalised
    return Target(given.key, f"{key} ({_LOGS[given.quantity]})", rows, *given.log_normal)


def _combinations(key: str, given: Range, design: Design, averages: Floats) -> Floats:
    """By row and parameter, the linear combinations that a prior sets. Only a mean stay has several rows."""
    if given.quantity == "hazard_ratio":
        return _only(key, design)
    if given.quantity == "odds":
        return np.eye(
            1, len(design.parameters), design.odds.start + design.hidden_probabilities.names.index(key)
        )
    parts = exits_of(design, key) if given.quantity == "mean_stay" else [part_keys(design).index(key)]
    if given.at is None:
        return averages[parts]
    used = {name for part in parts for name in design.structure.variables_of(design.parts[part])}
    lacking = [clock for clock in design.clocks if clock in used and clock not in given.at]
    if lacking:
        raise ModelError(f"`at` in the prior of {key!r} needs {quoted(lacking)}. Add it.")
    values = {
        name: np.array([seen.levels[0] if seen.levels else seen.high])
        for name, seen in design.variables.items()
    }
    clocks = [clock for clock in design.clocks if clock in used]
    values |= {clock: np.array([finite_number(given.at[clock], f"`{clock}`")]) for clock in clocks}
    covariates = {name: value for name, value in given.at.items() if name not in clocks}
    needed = {name: seen for name, seen in design.variables.items() if name in used}
    values |= profile(covariates, needed, design.structure.clocks)
    return np.asarray((design.matrix(values, 1, {})[0] @ design.placement).T[parts])


def _sd_prior(
    likelihood: Likelihood, at_risk: AtRisk, hierarchy: Hierarchy, stated: dict[str, Range], defaults: str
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
        if defaults != FROM_DATA:
            scale[c] = _SD_SCALE
        elif len(np.unique(column)) > 2:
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
