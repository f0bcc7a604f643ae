"""Whom a result of an aging model is for: a named group, a new one, or the whole population."""

from collections.abc import Mapping, Sequence
from typing import Any

from msestimate.core.errors import ModelError
from msestimate.models.formula.variables import Variable, profile
from msestimate.models.multistate.prediction.group_rates import NEW, POPULATION


def chosen_group(column: str | None, levels: Sequence[str], covariates: Any, groups: object) -> int | str:
    """The position of a named group among the `levels`, or else `NEW` or `POPULATION`."""
    if column is None:
        if groups is not None:
            raise ModelError("The model has no `group` or group term, so leave `groups` out.")
        profile(covariates, {})
        return 0
    named = covariates is not None and len(covariates) > 0
    if named == (groups is not None):
        raise ModelError(
            f"Either name a group, as in covariates={{{column!r}: {levels[0]!r}}}, or pass groups='new' for "
            "one not seen before, or groups='population' for the mixture of them all."
        )
    if named:
        return levels.index(profile(covariates, {column: Variable(levels=tuple(levels))})[column][0])
    return _rule(column, groups)


def group_notes(column: str | None, levels: Sequence[str], groups: object) -> list[str]:
    if column is None or groups is None:
        return []
    if _rule(column, groups) == NEW:
        return [f"This is for a new {column}, like the {len(levels)} that were seen."]
    return [f"This is for the population's mixture of every {column}, each equally likely at the start."]


def _rule(column: str, groups: object) -> str:
    rule = groups[column] if isinstance(groups, Mapping) and list(groups) == [column] else groups
    if not isinstance(rule, str) or rule not in (NEW, POPULATION):
        raise ModelError(
            f"`groups` takes 'new', 'population' or a dict such as {{{column!r}: 'new'}}, not {groups!r}. "
            "Name a group in `covariates`."
        )
    return rule
