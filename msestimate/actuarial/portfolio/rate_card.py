"""A rate card: the level premium of a policy issued today, by age and by the levels of some covariates."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.portfolio.basis import CLOCK, COVARIATE, Basis, pool_of
from msestimate.actuarial.portfolio.model_points import Valuer
from msestimate.actuarial.portfolio.policy_values import ModelPoint, level_premiums, valued
from msestimate.core.arguments import numbers
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate, readable

_MOST_LEVELS, _MOST_AGES = 6, 6


def rate_card(
    valuer: Valuer, ages: Sequence[float] | None, covariates: Mapping[str, Any], sum_insured: float | None
) -> Estimate:
    """Every covariate that is not given one value gets an axis, and so do several products."""
    basis, frame = valuer.basis, valuer.frame
    size = float(frame["sum_insured"].median()) if sum_insured is None else sum_insured
    priced = [name for name in frame["product"].unique() if basis.contracts[name].premium_states]
    if not priced:
        raise ModelError("A rate card needs a contract with premium_states.")
    axes = {"issue_age": _ages(frame, ages), **_levels(valuer, covariates), "product": priced}
    new = {name: _new_policy(basis, frame[frame["product"] == name], size) for name in priced}
    points = []
    for age, *levels, name in product(*axes.values()):
        known = {COVARIATE + column: level for column, level in zip(basis.covariates, levels, strict=True)}
        points.append(ModelPoint(new[name] | known | {"age": age}, [new[name]["state"]]))
    premiums = size * np.array(valuer.run(partial(valued, level_premiums, basis), points))
    coords = {name: labels for name, labels in axes.items() if len(labels) > 1}
    values = premiums.reshape(len(points), -1).T.reshape(-1, *map(len, coords.values()))
    note = f"These are premiums a year for a policy issued today, with a sum insured of {readable(size)}."
    return Estimate(values, basis.ensemble, name="rate_card", coords=coords, notes=[note])


def _ages(frame: pd.DataFrame, given: Sequence[float] | None) -> list[float]:
    if given is not None:
        return list(numbers(given, "`ages` are ages at issue").ravel().tolist())
    at_issue = frame["age"] - frame["years_in_force"]
    if at_issue.isna().all():
        return [math.nan]
    low, high = np.round(at_issue.quantile([0.02, 0.98]) / 5) * 5
    return list(np.arange(low, high + 1, 5 * math.ceil((high - low + 5) / 5 / _MOST_AGES)).tolist())


def _levels(valuer: Valuer, given: Mapping[str, Any]) -> dict[str, list[Any]]:
    names, found = valuer.basis.covariates, {}
    for name in (name for name in given if name not in names):
        raise ModelError(f"These policies have no covariate {name!r}. {choices(name, names)}")
    for name in names:
        own = given.get(name, sorted(valuer.frame[COVARIATE + name].unique().tolist()))
        found[name] = own if isinstance(own, list) else [own]
        if name not in given and len(own) > _MOST_LEVELS:
            raise ModelError(
                f"{name!r} has too many values for a rate card. Choose some, as in "
                f"covariates={{{name!r}: [{own[0]!r}, {own[-1]!r}]}}."
            )
    return found


def _new_policy(basis: Basis, frame: pd.DataFrame, size: float) -> dict[str, Any]:
    """With the product's own terms, or the commonest ones where it has none."""
    first = frame.iloc[0].to_dict()
    contract, policy = basis.contracts[first["product"]], first | basis.at_issue(first)
    # A clock that shows the same for all is the calendar, which has moved on since their issue.
    for name in ("time", *(CLOCK + clock.name for clock in basis.clocks if not clock.is_duration)):
        if np.ptp(frame[name]) == 0 and not np.allclose(frame[name], frame["years_in_force"]):
            policy[name] = first[name]
    usual = {name: frame[name].mode().iloc[0] for name in ("term", "premium_term", "waiting", "issue_state")}
    term = contract.term or usual["term"]
    return policy | {
        "state": usual["issue_state"],
        "sum_insured": size,
        "size": size,
        "premium": 0.0,
        "term": term,
        "premium_term": min(contract.premium_term or usual["premium_term"], term),
        "waiting": contract.waiting or usual["waiting"],
        "pool": size * (pool_of(contract) or (frame["pool"] / frame["sum_insured"]).mode().iloc[0]),
    }
