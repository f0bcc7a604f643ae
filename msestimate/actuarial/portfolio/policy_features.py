"""Sorting policies into groups, within which a value is a smooth function of a few numbers.

A value jumps on each date of payment and bends wherever a rate does. The numbers are chosen to take those
out: the time to the next date and the count of dates left, say, in place of the years in force.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.portfolio.basis import CLOCK, COVARIATE, Basis
from msestimate.core.arrays import Floats, Ints

_FEW_LEVELS = 4  # of a factor, which can share their model points
_MOST_CUTS = 4
_BRIEF = 0.1  # years, added to a duration before its logarithm is taken
_LIFETIME = 15.0  # years, roughly the worth of an annuity for life
_DIGITS = 9  # to which two policies must agree to be one


@dataclass(frozen=True)
class Group:
    """Policies that share their model points. Those that agree in every feature are one point."""

    rows: Ints  # of the frame
    point: Ints  # by row
    features: Floats  # by point and feature
    examples: Ints  # by point: a row of the frame
    states: list[str]
    state: Ints  # by row: its place among `states`
    in_every_state: bool = False  # whether a point is wanted even in states that none of its rows is in


def is_plain(basis: Basis, frame: pd.DataFrame) -> bool:
    """Whether one solution of Thiele's equations values a policy of this product in every state."""
    contract = basis.contracts[frame["product"].iloc[0]]
    limited = contract.benefit_years or frame["waiting"].any() or np.isfinite(frame["pool"]).any()
    has_durations = any(clock.is_duration for clock in basis.clocks)
    return contract._is_basic and not (limited or has_durations or basis.mixed)


def groups_of(basis: Basis, frame: pd.DataFrame, *, by_state: bool, by_premium: bool) -> Iterator[Group]:
    """Unless `by_state`, a plain product's states share a group. `by_premium` makes that a feature."""
    covariates = [COVARIATE + name for name in basis.covariates]
    grouping = [COVARIATE + name for name in basis.fit.model.groups] if covariates else []
    factors = [name for name in covariates if frame[name].dtype.kind not in "iufb" or name in grouping]
    apart = [name for name in factors if frame[name].nunique() > _FEW_LEVELS]
    for places in frame.groupby("product").indices.values():
        product = frame.iloc[places]
        keys = [
            *apart,
            *["issue_state"] * basis.mixed,
            *["state"] * (by_state or not is_plain(basis, product)),
        ]
        kinds = pd.concat([product[keys], _kinds(product)], axis=1)
        for own in kinds.groupby(list(kinds.columns)).indices.values():
            similar = product.iloc[own]
            numbers = [*_of_holder(basis, similar), *_of_contract(basis, similar)]
            numbers += [similar[name] for name in covariates if name not in factors]
            for name in (name for name in factors if name not in apart):
                numbers += [similar[name] == level for level in sorted(similar[name].unique())[1:]]
            if by_premium or basis.contracts[similar["product"].iloc[0]].return_of_premium:
                numbers.append(similar["premium"] / similar["size"])
            yield _group(places[own], numbers, similar["state"])


def with_units(basis: Basis, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with what its values are divided by, to make those of different policies alike.

    "size" is the sum insured with its indexation so far. "cover" and "paying" are roughly the worth of the
    years of cover and of premiums that are left, as a share of that of a lifetime.
    """
    years, sizes = frame["years_in_force"].to_numpy(), _insured(frame)
    paying = frame["premium_term"].to_numpy() - years
    for name, rows in frame.groupby("product").indices.items():
        contract = basis.contracts[name]
        if not contract._indexation.follows_claims:
            sizes[rows] *= contract._indexation.index(years[rows])
        if frequency := contract.premium_frequency or contract.frequency:
            paying[rows] = (
                _dates_left(years[rows], frame["premium_term"].to_numpy()[rows], frequency) / frequency
            )
    left = {"cover": frame["term"].to_numpy() - years, "paying": paying}
    shares = {name: np.where(own > 1e-10, worth_of(np.abs(own)), 1.0) for name, own in left.items()}
    return frame.assign(size=sizes, **shares)


def worth_of(years: Floats) -> Floats:
    """Roughly, that of payments for so many years as a share of those for life."""
    return -np.expm1(-years / _LIFETIME)


def units_of(policies: Any) -> Any:
    """What the amounts of one policy are divided by, or those of each in a frame."""
    return np.asarray(policies["size"] * policies["cover"])


def _insured(frame: pd.DataFrame) -> Floats:
    return np.where(frame["sum_insured"] > 0, frame["sum_insured"], 1.0)


def _dates_left(years: Any, end: Any, frequency: float) -> Any:
    return np.ceil((end * frequency).round(_DIGITS)) - np.ceil((years * frequency).round(_DIGITS))


def _kinds(frame: pd.DataFrame) -> pd.DataFrame:
    """What makes a value of another kind: an end that never comes, or one that has come."""
    years = frame["years_in_force"]
    ends = {"term": years, "premium_term": years, "pool": frame["pool_used"]}
    kinds = {name: np.isinf(frame[name]) + 2 * (frame[name] <= used + 1e-10) for name, used in ends.items()}
    return pd.DataFrame(kinds | {name: frame[name] > 0 for name in ("sum_insured", "premium")})


def _group(rows: Ints, numbers: list[pd.Series], states: pd.Series) -> Group:
    columns = [np.nan_to_num(np.asarray(one, dtype=float), posinf=0.0).round(_DIGITS) for one in numbers]
    varied = {column.tobytes(): column for column in columns if np.ptp(column)}
    table = pd.DataFrame(dict(enumerate(varied.values() or [np.zeros(len(rows))])))
    point = table.groupby(list(table.columns), sort=False).ngroup().to_numpy()
    first = np.unique(point, return_index=True)[1]
    state, names = pd.factorize(states, sort=True)
    return Group(rows, point, table.to_numpy()[first], rows[first], names.tolist(), state)


def _of_holder(basis: Basis, frame: pd.DataFrame) -> Iterator[pd.Series]:
    years, first = frame["years_in_force"], frame.iloc[0].to_dict()
    rates = basis.benefits(first).intensities
    yield frame["age"]
    yield from (np.minimum(frame["age"], cut) for cut in _cuts_in_age(basis, frame))
    if not is_timeless(basis, frame):
        yield from (frame["time"], years)
        yield from (np.minimum(years, cut) for cut in _cuts_since_issue(basis, frame))
    durations = {one.name: one for one in rates.durations}
    for clock in basis.clocks:
        readings = frame[CLOCK + clock.name]
        if not clock.is_duration:
            yield readings
        elif duration := durations.get(clock.name):
            readings = np.minimum(readings, duration.constant_from)
            yield np.log(readings + _BRIEF) if duration.smooth else readings
            yield from (np.minimum(readings, cut) for cut in duration.breaks[:_MOST_CUTS])


def is_timeless(basis: Basis, frame: pd.DataFrame) -> bool:
    """Whether an older policy of this product differs from a new one only in its size and its dates."""
    first = frame.iloc[0].to_dict()
    contract, has_own_functions = (
        basis.contracts[first["product"]],
        not basis.benefits(first).intensities.breaks_known,
    )
    steps = len(contract.discounting.starts) + len(contract._growth.starts) - 2
    level = contract._is_basic and not steps and contract.indexation_kind == "compound"
    return level and not (basis.mixed or basis.clocks or "time" in basis.fit.observed or has_own_functions)


def _cuts_in_age(basis: Basis, frame: pd.DataFrame) -> list[float]:
    """The ages at which something jumps for both of the two youngest, unless there are too many to help."""
    youngest = frame.loc[frame["age"].drop_duplicates().nsmallest(2).dropna().index].to_dict("records")
    cuts = []
    for policy in youngest:
        paid = basis.benefits(policy)
        cuts.append({round(policy["age"] + year, 6) for year in (*paid.intensities.breaks, *paid.steps)})
    shared = sorted(cut for cut in set.intersection(*cuts or [set()]) if cut < frame["age"].max())
    return shared if len(shared) <= _MOST_CUTS else []


def _cuts_since_issue(basis: Basis, frame: pd.DataFrame) -> list[float]:
    """The years in force at which something jumps for the youngest at issue and for the oldest alike."""
    ages = np.nan_to_num(frame["age"] - frame["years_in_force"])
    policies = frame.iloc[[ages.argmin(), ages.argmax()]].to_dict("records")
    paid = [basis.benefits(policy | basis.at_issue(policy)) for policy in policies]
    first, second = ({*one.intensities.breaks, *one.discounting.starts[1:]} for one in paid)
    return sorted(first & second)[:_MOST_CUTS]


def _of_contract(basis: Basis, frame: pd.DataFrame) -> Iterator[pd.Series]:
    contract, units = basis.contracts[frame["product"].iloc[0]], _insured(frame)
    years, in_claim = frame["years_in_force"], frame["claim_duration"]
    charged = contract.premium_states and (contract.premium_frequency or contract.frequency)
    for end, frequency in (("term", contract.frequency), ("premium_term", charged)):
        if frequency:
            yield (-years * frequency).round(_DIGITS) % 1
            yield _dates_left(years, frame[end], frequency)
        if end == "term" or not frequency:
            yield np.maximum(frame[end] - years, 0.0)
    if contract.indexation_at != "smooth":
        yield (in_claim if contract.indexation_at == "claim" else years).round(_DIGITS) % 1
    waiting_left = (
        frame["waiting"] + contract.diagnosis_delay - np.maximum(in_claim, frame["waiting_served"])
    ).clip(lower=0.0)
    yield from (frame["waiting"], in_claim, frame["waiting_served"])
    if contract.frequency and in_claim.any():
        yield (
            np.ceil(((years + waiting_left) * contract.frequency).round(_DIGITS)) / contract.frequency - years
        )
    elif in_claim.any():
        yield waiting_left
    pool_left = (frame["pool"] - frame["pool_used"]) / units
    if 0 < pool_left.median() < math.inf:
        yield np.log(pool_left + pool_left.median() / 4)
    if contract.expenses:
        yield pd.Series(np.log(units))
    yield (frame["premiums_paid"] - frame["benefits_received"]) / units
