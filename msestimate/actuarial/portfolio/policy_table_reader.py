"""Reading and checking a table of policies."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.actuarial.life.life import Life
from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import DataError, ModelError, choices, quoted
from msestimate.core.state_names import name_of
from msestimate.observations.files import columns
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Source, Table, read_table
from msestimate.observations.panel.ages import OLDEST

_NAMES = ("policy", "product", "state", "issue_state")
_NUMBERS = ("age", "time", "years_in_force", "claim_duration", "sum_insured", "count")
_TERMS = ("term", "premium_term", "premium")  # an empty cell leaves these to the contract
_LONGEST = 1000.0  # years


@dataclass(frozen=True)
class Basis:
    """The valuation basis: what all the policies of a table are valued on."""

    fit: Any
    options: Mapping[str, Any]  # of `fit.life`
    contracts: Mapping[str, Contract]  # by product
    covariates: tuple[str, ...]
    tolerance: float | None = None  # of the interpolation between policies
    timed: bool = False  # whether the table gives the years spent in a claim
    mixed: bool = False  # whether a state hides phases or risk classes, whose shares depend on the issue

    def life(self, state: Any, policy: Mapping[str, Any], years: float = 0.0) -> Life:
        """The holder of a policy, so many years after its issue."""
        age = None if math.isnan(policy["issue_age"]) else policy["issue_age"] + years
        covariates = {name: policy[name] for name in self.covariates} or None
        life: Life = self.fit.life(
            state=state, age=age, time=policy["issue_time"] + years, covariates=covariates, **self.options
        )
        return life

    def contract(self, policy: Mapping[str, Any], years: float = 0.0) -> Contract:
        """A policy's contract for a sum insured of 1, as if issued so many years later with the same end."""
        term, paying = (policy[name] - years for name in ("term", "premium_term"))
        contract = self.contracts[policy["product"]]
        return contract.replace(
            term=term if term < math.inf else None,
            premium_term=paying if 0 < paying < term else None,
            premium_states=contract.premium_states if paying > 0 else None,
            premium=None,
        )

    def benefits(self, policy: Mapping[str, Any]) -> Payments:
        """A policy's benefits from its issue, for a sum insured of 1."""
        try:
            return self.life(policy["state"], policy)._benefits(self.contract(policy))[0]
        except ModelError as fault:
            raise type(fault)(f"For the policy on row {policy['row']}: {fault}") from None


def read_policies(
    fit: Any, source: Source, contract: Any, options: Mapping[str, Any], reading: Reading | None
) -> tuple[Basis, pd.DataFrame, pd.Index]:
    """The basis, a frame with every column filled in, and the names of the policies."""
    if not (hasattr(fit, "life") and hasattr(fit, "observed")):
        raise ModelError(f"Policies are valued under a fit, not a {type(fit).__name__}. Pass the fit first.")
    contracts = _contracts(contract)
    reader = _Reader(read_table(source, as_text=_NAMES, expected=_NUMBERS, reading=reading))
    frame = reader.policies(contracts, by_product=isinstance(contract, Mapping))
    covariates = reader.covariates(reserved=frame.columns)
    frame = frame.assign(**covariates)
    basis = Basis(fit, options, contracts, tuple(covariates), timed=reader.has("claim_duration"))
    first = frame.iloc[0].to_dict()
    try:
        life = basis.life(first["state"], first)
    except ModelError as fault:
        own = f" Any column but {quoted([*_NAMES, *_NUMBERS, *_TERMS])} is taken for a covariate."
        raise type(fault)(f"For the first policy: {fault}{own * ('covariate' in str(fault))}") from None
    basis = replace(basis, mixed=len(life._risk_classes) > 1 or life._phases.any_hidden)
    for column in ("state", "issue_state"):
        reader.check_states(frame[column], life.states)
    for product in frame["product"].unique():
        reader.complete(frame, frame["product"].to_numpy() == product, basis)
    labels = reader.names("policy") if reader.has("policy") else reader.table.row_names
    return basis, frame, pd.Index(labels, name="policy", tupleize_cols=False)


def _contracts(given: Any) -> dict[str, Contract]:
    named = {name_of(name): one for name, one in given.items()} if isinstance(given, Mapping) else {"": given}
    if not named or not all(isinstance(one, Contract) for one in named.values()):
        raise ModelError(f"`contract` is a Contract, or {{product: Contract}}, not {given!r}.")
    return named


class _Reader:
    def __init__(self, table: Table) -> None:
        self.table, self._rows = table, len(table.frame)
        self._where = RowNames(table.row_names, np.full(self._rows, None))
        table.check_points([*_NUMBERS, *_TERMS])

    def has(self, name: str) -> bool:
        return self.table.find(name) is not None

    def names(self, name: str, *, needed: bool = True) -> Any:
        codes, names = columns.as_names(self.table.as_written(self.table.column(name, name)))
        self._refuse(needed & (codes == columns.MISSING), f"Column {name!r} needs a value on every row.")
        return np.array([*names, ""], dtype=object)[codes]

    def policies(self, contracts: Mapping[str, Contract], *, by_product: bool) -> pd.DataFrame:
        if self.has("product") and not by_product:
            raise ModelError("The table has a column 'product', so `contract` must be {product: Contract}.")
        product = self.names("product") if by_product else np.full(self._rows, "", dtype=object)
        for unknown in sorted(set(product) - set(contracts))[:1]:
            rule = f"There is no contract for the product {unknown!r}."
            self._refuse(product == unknown, rule, choices(unknown, contracts))

        def of_contract(name: str, otherwise: float) -> Floats:
            stated = {key: getattr(one, name) for key, one in contracts.items()}
            return pd.Series(product).map(stated).astype(float).fillna(otherwise).to_numpy()

        years, size = self._numbers("years_in_force", 0.0, _LONGEST), self._numbers("sum_insured", 1.0)
        age, count = self._numbers("age", math.nan, OLDEST), self._numbers("count", 1.0, 1e9)
        term = self._numbers("term", of_contract("term", math.inf), _LONGEST)
        # A contract's premium term gives way to a shorter term of the policy's own.
        paying = self._numbers("premium_term", np.minimum(of_contract("premium_term", math.inf), term))
        time = self._numbers("time", years, least=-math.inf)
        self._refuse(count % 1 != 0, "Column 'count' is a whole number of policies.")
        self._refuse(
            age < years, "A policy cannot have been in force for longer than its holder's 'age' now."
        )
        self._refuse((term == 0) | (paying == 0), "A 'term' or a 'premium_term' is above 0 years.")
        self._refuse(paying > term, "Premiums cannot outlast the cover: 'premium_term' is at most 'term'.")
        self._refuse(
            years > term + 1e-9,
            "A 'term' counts from the issue, so it is at least 'years_in_force'.",
            "Correct these rows, or leave out the policies that have expired.",
        )
        premium = self._numbers("premium", size * of_contract("premium", math.nan))
        self._refuse((size == 0) & (premium > 0), "A policy with a 'premium' needs a 'sum_insured' above 0.")
        if not count.any():
            raise DataError("Every 'count' is zero. A portfolio needs at least one policy.")
        return pd.DataFrame(
            {
                "row": self.table.row_names,
                "product": product,
                "state": self.names("state"),
                "issue_state": self.names("issue_state", needed=False) if self.has("issue_state") else "",
                "issue_age": age - years,
                "issue_time": time - years,
                "years_in_force": np.minimum(years, term),
                "claim_duration": self._numbers("claim_duration", math.nan, _LONGEST),
                "sum_insured": size,
                "count": count,
                "term": term,
                "premium_term": paying,
                "premium": premium,
            }
        )

    def covariates(self, reserved: Any) -> dict[str, Any]:
        own, found = set(map(self.table.find, (*_NAMES, *_NUMBERS, *_TERMS))), {}
        for name in (name for name in self.table.frame.columns if name not in own):
            if name in reserved:
                raise DataError(
                    f"A table of policies cannot have a column {name!r}. Give 'age' and 'time' as they are "
                    "now, and name the rows in 'policy'."
                )
            column = self.table.as_codes(self.table.frame[name])
            covariate = columns.as_covariate(column, self._where)
            self._refuse(np.isnan(covariate.values), f"Column {name!r} needs a value on every row.")
            if covariate.levels:
                found[name] = np.array(covariate.levels, dtype=object)[covariate.values.astype(int)]
            else:
                found[name] = column.to_numpy() if column.dtype.kind in "biu" else covariate.values
        return found

    def check_states(self, given: pd.Series, states: tuple[str, ...]) -> None:
        for unknown in sorted(set(given.unique()) - {"", *states})[:1]:
            rule = f"Column {given.name!r} has {unknown!r}, which is not a state of the model."
            self._refuse((given == unknown).to_numpy(), rule, choices(unknown, states))

    def complete(self, frame: pd.DataFrame, own: Flags, basis: Basis) -> None:
        """Fill in the states at issue and the years in claim that can be inferred, for one product."""
        first = frame.iloc[int(own.argmax())].to_dict()
        contract, life, mixed = (
            basis.contracts[first["product"]],
            basis.life(first["state"], first),
            basis.mixed,
        )
        new, lacking = frame["years_in_force"].to_numpy() == 0, own & (frame["issue_state"] == "").to_numpy()
        paying = [state for state in contract.premium_states if state in life.states]
        if len(paying) == len(contract.premium_states) == 1:
            frame.loc[lacking & ~new, "issue_state"], lacking = paying[0], lacking & new
        self._refuse(
            lacking & ~new & (bool(contract.premium_states) or mixed),
            "These policies need the state in which they were issued.",
            "Add a column 'issue_state'.",
        )
        frame.loc[lacking, "issue_state"] = frame["state"][lacking]
        self._refuse(
            own & (frame["premium"].to_numpy() > 0) & (not contract.premium_states),
            "A 'premium' needs the states in which it is paid.",
            "Give the contract premium_states.",
        )
        periods = basis.benefits(first).claim_periods
        claims = life._names(life._phases.by_state(periods.states[:, None])[:, 0] > 0) if periods else []
        claiming, years = own & frame["state"].isin(claims).to_numpy(), frame["claim_duration"].to_numpy()
        self._refuse(
            claiming & ~new & np.isnan(years),
            "Under a waiting or benefit period, a policy in claim needs the years that its claim has lasted.",
            "Give them in a column 'claim_duration'.",
        )
        # Past the last lag, the years in claim make no difference.
        most = math.inf if mixed else claiming * max(periods.lags if periods else [0.0])
        frame.loc[own, "claim_duration"] = np.minimum(np.nan_to_num(years), most)[own]

    def _numbers(self, name: str, default: Any, most: float = math.inf, *, least: float = 0.0) -> Floats:
        if not self.has(name):
            return np.array(np.broadcast_to(default, self._rows), dtype=float)
        column = self.table.column(name, name)
        values = columns.as_numbers(column, self._where)
        empty = np.isnan(values) & (name in (*_TERMS, "claim_duration"))
        bounds = "" if least < 0 else " from 0" + f" to {most:,.0f}" * (most < math.inf)
        rule = f"Column {column.name!r} needs a number{bounds} on every row."
        bad = ~((values >= least) & (values <= most) | empty)
        self._where.refuse_values(bad, values, rule, "Correct these rows.")
        return np.where(empty, default, values)

    def _refuse(self, bad: Flags, rule: str, remedy: str = "Correct these rows.") -> None:
        if bad.any():
            raise self._where.error(rule, np.flatnonzero(bad), remedy)
