"""Whose rates a hierarchical fit gives: a named group's, a new group's, or those of the whole population."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtri

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.state_names import name_of
from msestimate.models.formula.group_terms import grouping_name
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.random_effects import LEFT_OUT

NEW, POPULATION = "new", "population"
_NODES = {1: 15, 2: 9, 3: 5}  # Gauss–Hermite nodes on each axis, by the number of effects that are mixed
_LIGHTEST = 1e-8
_EVEN_POINTS = 128  # for more effects than that


@dataclass(frozen=True)
class GroupDraws:
    """By draw: every group's effects, and the covariance of the components."""

    effects: Floats
    covariance: Floats
    seed: int


@dataclass(frozen=True)
class Membership:
    """One person's groups."""

    covariates: dict[str, Any]  # what is left of them for the formulas' other terms
    shifts: list[tuple[float, Floats]]  # each kind of person's weight, and effects by draw and component
    notes: tuple[str, ...]


def membership(design: Design, draws: GroupDraws, covariates: Any, groups: object) -> Membership:
    if covariates is not None and not hasattr(covariates, "items"):
        raise ModelError("`covariates` must be a dict such as {'sex': 'F'}.")
    given = {} if covariates is None else {str(name): value for name, value in covariates.items()}
    unnamed = _unnamed(design, given, groups)
    components, effects = design.groups.components, np.zeros(draws.covariance.shape[:2])
    rules, phrases = {}, []
    for grouping in design.structure.groupings:
        name, kinds = grouping_name(grouping), {unnamed[column] for column in grouping if column in unnamed}
        rules[name] = POPULATION if POPULATION in kinds else NEW if kinds else None
        level = None if kinds else ":".join(name_of(given[column]) for column in grouping)
        if level is not None:
            position = _position(design, name, level)
            for c in (c for c, component in enumerate(components) if component.grouping == name):
                effects[:, c] = draws.effects[:, design.groups.slices[c].start + position]
        phrases.append(_phrase(name, rules[name], level))
    _check_names_count(design, unnamed, rules)

    def under(rule: str) -> Floats:
        return np.array([rules[component.grouping] == rule for component in components])

    # NumPy promises that this generator never changes, so a saved fit always meets the same new group.
    noise = np.random.RandomState(draws.seed % 2**32).standard_normal(effects.shape)
    effects += np.einsum("dab,db->da", covariance_root(draws.covariance), noise) * under(NEW)
    shifts, remarks = _mixture(design, draws.covariance, under(POPULATION))
    rest = {
        k: v for k, v in given.items() if k in design.variables or k not in design.structure.group_columns
    }
    notes = (f"This is for {', and '.join(phrases)}.", *remarks)
    return Membership(rest, [(weight, effects + shift) for weight, shift in shifts], notes)


def effect_tables(design: Design, effects: Floats) -> Floats:
    """What effects by draw and component add to the design's table, by column, part and draw."""
    tables = np.zeros((*design.placement.shape[1:], len(effects)))
    for component, centre, effect in zip(
        design.groups.components, design.groups.centres, effects.T, strict=True
    ):
        parts = list(design.parts_of(component.transitions))
        tables[component.column, parts] += effect
        tables[design.constant_column, parts] -= centre * effect
    return tables


def _unnamed(design: Design, given: Mapping[str, Any], groups: object) -> dict[str, str]:
    """The rule for each group column that is not named."""
    columns = design.structure.group_columns
    if groups is None or isinstance(groups, str):
        rules: dict[str, Any] = {column: groups for column in columns if column not in given and groups}
        if groups and not rules:
            raise ModelError("`covariates` names every group, so leave `groups` out, or the names.")
    elif isinstance(groups, Mapping):
        rules = {str(column): rule for column, rule in groups.items()}
    else:
        raise ModelError("`groups` must be 'new', 'population', or a dict such as {'county': 'new'}.")
    for column, rule in rules.items():
        if column not in columns:
            raise ModelError(f"The model has no group {column!r}. {choices(column, columns)}")
        if rule not in (NEW, POPULATION):
            raise ModelError(
                f"`groups` takes 'new' or 'population', not {rule!r}. Name a group in `covariates`."
            )
        if column in given and column not in design.variables:
            raise ModelError(f"{column!r} is in both `covariates` and `groups`. Keep one.")
    lacking = [column for column in columns if column not in given and column not in rules]
    if lacking:
        raise ModelError(
            f"Say which {lacking[0]!r} this is for. Name one in `covariates`, or pass groups='new' for one "
            "not seen before, or groups='population' for the mixture of them all."
        )
    return rules


def _check_names_count(design: Design, unnamed: Mapping[str, str], rules: Mapping[str, str | None]) -> None:
    named = {column for g in design.structure.groupings if rules[grouping_name(g)] is None for column in g}
    idle = [c for c in design.structure.group_columns if c not in (*named, *unnamed, *design.variables)]
    if idle:
        raise ModelError(f"{quoted(idle)} lies inside a group that is not named. Name both, or neither.")


def _position(design: Design, grouping: str, level: str) -> int:
    levels = design.groups.levels[grouping]
    if not levels:
        raise ModelError(LEFT_OUT)
    if level not in levels:
        raise ModelError(
            f"The fit saw no group {level!r} of {grouping!r}. For a new one, leave it out and pass "
            f"groups='new'. {choices(level, levels)}"
        )
    return levels.index(level)


def _phrase(grouping: str, rule: str | None, level: str | None) -> str:
    if rule == NEW:
        return f"a new {grouping}, whose unknown effect is part of the interval"
    if rule == POPULATION:
        return f"the population's mixture of every {grouping}, each equally likely at the start"
    return f"{grouping} {level!r}"


def covariance_root(covariance: Floats) -> Floats:
    """Cholesky factors, which hold up when one sd is tiny beside another."""
    sds = np.sqrt(np.einsum("daa->da", covariance))
    correlation = covariance / sds[:, :, None] / sds[:, None, :]
    return np.asarray(sds[:, :, None] * np.linalg.cholesky(correlation + 1e-12 * np.eye(sds.shape[1])))


def _mixture(design: Design, covariance: Floats, mixed: Floats) -> tuple[list[tuple[float, Any]], list[str]]:
    """Weights and effects that stand for the mixed components' normal distribution, and any note."""
    if not mixed.any():
        return [(1.0, 0.0)], []
    # Components that act in the same way, such as a region's intercept and a district's, matter only in sum.
    groups = design.groups
    acts = [
        (c.column, c.transitions, centre) for c, centre in zip(groups.components, groups.centres, strict=True)
    ]
    distinct = list(dict.fromkeys(act for act, chosen in zip(acts, mixed, strict=True) if chosen))
    merge = np.array([[act == one for act in acts] for one in distinct]) * mixed * 1.0
    first = np.eye(len(acts))[merge.argmax(axis=1)]
    root = covariance_root(merge @ covariance @ merge.T)
    nodes, weights = normal_nodes(
        len(distinct), _NODES.get(len(distinct), 0), _EVEN_POINTS, lightest=_LIGHTEST
    )
    rough = (
        f"The mixture has {len(distinct)} effects, so it is taken at {len(weights)} points, which can be off "
        "by a percent or so where the effects' sds are near 1, and by more where they are larger."
    )
    shifts = [(float(weight), root @ node @ first) for weight, node in zip(weights, nodes, strict=True)]
    return shifts, [] if len(distinct) in _NODES else [rough]


def normal_nodes(dimensions: int, an_axis: int, in_all: int, *, lightest: float) -> tuple[Floats, Floats]:
    """Points and weights for the standard normal distribution. They serve every draw, so they add no noise.

    Up to three dimensions take Gauss–Hermite's points on each axis, and more take evenly spread ones.
    """
    if dimensions in _NODES:
        line, masses = np.polynomial.hermite_e.hermegauss(an_axis)
        nodes = np.array(list(product(line, repeat=dimensions)))
        weights = np.prod(list(product(masses / masses.sum(), repeat=dimensions)), axis=1)
        return nodes[weights > lightest], weights[weights > lightest] / weights[weights > lightest].sum()
    from scipy.stats import qmc

    half = in_all // 2
    while half < 4 * dimensions:
        half *= 2
    # Each coordinate takes every quantile once. Mirroring and whitening make the first three moments exact.
    ranks = qmc.Sobol(dimensions, rng=0).random(half).argsort(axis=0).argsort(axis=0)
    nodes = ndtri((2 * ranks + 0.5) / (2 * half))
    nodes = np.vstack([nodes, -nodes])
    variances, axes = np.linalg.eigh(nodes.T @ nodes / len(nodes))
    return nodes @ (axes / np.sqrt(variances)) @ axes.T, np.full(len(nodes), 1 / len(nodes))
