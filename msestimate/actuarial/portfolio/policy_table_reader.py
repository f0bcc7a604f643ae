"""Reading and checking a table of policies."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.portfolio.basis import CLOCK, COVARIATE, USED_SO_FAR, Basis, pool_of
from msestimate.core.arrays import Flags, Floats
from msestimate.core.clocks import Clock
from msestimate.core.errors import DataError, ModelError, choices, quoted
from msestimate.core.state_names import name_of
from msestimate.observations.files import columns
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Source, Table, read_table
from msestimate.observations.panel.ages import OLDEST

_NAMES = ("policy", "product", "state", "issue_state")
_NUMBERS = ("age", "time", "years_in_force", "sum_insured", "count")
_TERMS = ("term", "premium_term", "premium", "waiting", "pool")  # an empty cell leaves these to the contract
_COLUMNS = (*_NAMES, *_NUMBERS, *_TERMS, *USED_SO_FAR)
# To pass over a misspelling of one of these would change the values silently.
_NOT_TO_MISS = ("sum_insured", "years_in_force", "claim_duration", "pool_used", "waiting")
_SINCE_ISSUE = "policy_duration"  # the name that an `Experience` has for the years in force
_LONGEST = 1000.0  # years


@dataclass(frozen=True)
class PolicyTable:
    """A table as it was read."""

    basis: Basis
    frame: pd.DataFrame  # with every column filled in
    labels: pd.Index
    source: Table
    notes: tuple[str, ...]
    reread: Callable[[Any], "PolicyTable"]  # for another fit, which may need other columns


def read_policies(
    fit: Any,
    source: Source,
    contract: Any,
    options: Mapping[str, Any],
    renamed: Mapping[str, str] | None,
    reading: Reading | None,
) -> PolicyTable:
    _check_fit(fit)
    renamed = dict(renamed or {})
    as_text = [renamed.get(name, name) for name in _NAMES]
    table = read_table(source, as_text=as_text, expected=_NUMBERS, reading=reading)
    return _under(table, contract, options, renamed, fit)


def _check_fit(fit: Any) -> None:
    if not (hasattr(fit, "life") and hasattr(fit, "observed")):
        raise ModelError(f"Policies are valued under a fit, not a {type(fit).__name__}. Pass the fit first.")


def _under(
    table: Table, contract: Any, options: Mapping[str, Any], renamed: Mapping[str, str], fit: Any
) -> PolicyTable:
    _check_fit(fit)
    contracts, reader = _contracts(contract), _Reader(table, renamed)
    frame = reader.policies(contracts, by_product=isinstance(contract, Mapping))
    model, declared = getattr(fit, "model", None), getattr(fit, "_clocks", {})
    covariates = reader.covariates((*model.covariates, *model.groups) if model else ())
    readings = reader.clocks(declared, frame["years_in_force"].to_numpy())
    frame = frame.assign(
        **{COVARIATE + name: values for name, values in covariates.items()},
        **{CLOCK + name: np.nan_to_num(values) for name, values in readings.items()},
    )
    clocks = tuple(declared[name] for name in readings)
    basis = Basis(fit, options, contracts, tuple(covariates), clocks, timed=reader.has("claim_duration"))
    first = frame.iloc[0].to_dict()
    try:
        life = basis.life(first)
    except ModelError as fault:
        raise type(fault)(f"For the first policy: {fault}") from None
    for column in ("state", "issue_state"):
        reader.check_states(frame[column], life.states)
    reader.check_durations(frame, life, declared, readings)
    basis = basis.settled(first)
    for product in frame["product"].unique():
        reader.complete(frame, frame["product"].to_numpy() == product, basis)
    labels = reader.names("policy") if reader.has("policy") else reader.table.row_names
    labels = pd.Index(labels, name="policy", tupleize_cols=False)
    reread = partial(_under, table, contract, options, renamed)
    return PolicyTable(basis, frame, labels, table, reader.notes_on_unused(), reread)


def _contracts(given: Any) -> dict[str, Contract]:
    named = {name_of(name): one for name, one in given.items()} if isinstance(given, Mapping) else {"": given}
    if not named or not all(isinstance(one, Contract) for one in named.values()):
        raise ModelError(f"`contract` is a Contract, or {{product: Contract}}, not {given!r}.")
    return named


class _Reader:
    def __init__(self, table: Table, renamed: Mapping[str, str]) -> None:
        self.table, self._rows, self._renamed = table, len(table.frame), renamed
        self._where = RowNames(table.row_names, np.full(self._rows, None))
        self._used: set[object] = set()
        for name, own in renamed.items():
            if name not in _COLUMNS:
                raise ModelError(f"`columns` names {name!r}, which no policy has. {choices(name, _COLUMNS)}")
            table.column(own, name)
        table.check_points([renamed.get(name, name) for name in (*_NUMBERS, *_TERMS, *USED_SO_FAR)])

    def has(self, name: str) -> bool:
        return self.table.find(self._renamed.get(name, name)) is not None

    def names(self, name: str, *, needed: bool = True) -> Any:
        codes, names = columns.as_names(self.table.as_written(self._column(name)))
        self._refuse(needed & (codes == columns.MISSING), f"Column {name!r} needs a value on every row.")
        return np.array([*names, ""], dtype=object)[codes]

    def policies(self, contracts: Mapping[str, Contract], *, by_product: bool) -> pd.DataFrame:
        product = self._products(contracts, by_product=by_product)

        def of_contract(name: str, otherwise: float) -> Floats:
            stated = {
                key: pool_of(one) if name == "pool" else getattr(one, name) for key, one in contracts.items()
            }
            return pd.Series(product).map(stated).astype(float).fillna(otherwise).to_numpy()

        since = "years_in_force" if self.has("years_in_force") else _SINCE_ISSUE
        years, size = self._numbers(since, 0.0, _LONGEST), self._numbers("sum_insured", 1.0)
        term = self._numbers("term", of_contract("term", math.inf), _LONGEST)
        # A contract's premium term gives way to a shorter term of the policy's own.
        paying = self._numbers("premium_term", np.minimum(of_contract("premium_term", math.inf), term))
        frame = pd.DataFrame(
            {
                "row": self.table.row_names,
                "product": product,
                "state": self.names("state"),
                "issue_state": self.names("issue_state", needed=False) if self.has("issue_state") else "",
                "age": self._numbers("age", math.nan, OLDEST),
                "time": self._numbers("time", years, least=-math.inf),
                "years_in_force": years,
                "sum_insured": size,
                "count": self._numbers("count", 1.0, 1e9),
                "term": term,
                "premium_term": paying,
                "premium": self._numbers("premium", size * of_contract("premium", math.nan)),
                "waiting": self._numbers("waiting", of_contract("waiting", 0.0), _LONGEST),
                "pool": self._numbers("pool", np.where(size > 0, size, 1.0) * of_contract("pool", math.inf)),
                **{name: self._numbers(name, math.nan) for name in USED_SO_FAR},
            }
        )
        self._check(frame)
        return frame.assign(years_in_force=np.minimum(years, term))

    def covariates(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Those of the model's covariates that the table has."""
        found = {}
        for name in filter(self.table.find, names):
            column = self.table.as_codes(self.table.column(name, name))
            covariate = columns.as_covariate(column, self._where)
            self._used.add(column.name)
            self._refuse(np.isnan(covariate.values), f"Column {name!r} needs a value on every row.")
            if covariate.levels:
                found[name] = np.array(covariate.levels, dtype=object)[covariate.values.astype(int)]
            else:
                found[name] = column.to_numpy() if column.dtype.kind in "biu" else covariate.values
        return found

    def clocks(self, declared: Mapping[str, Clock], years: Floats) -> dict[str, Floats]:
        """The readings today. That of a duration may be empty."""
        found = {}
        for name, clock in declared.items():
            if clock.is_duration:
                found[name] = self._numbers(name, math.nan, _LONGEST, optional=True)
            elif self.has(name) or name == _SINCE_ISSUE:
                found[name] = self._numbers(name, years, least=-math.inf)
        return found

    def check_states(self, given: pd.Series, states: tuple[str, ...]) -> None:
        for unknown in sorted(set(given.unique()) - {"", *states})[:1]:
            rule = f"Column {given.name!r} has {unknown!r}, which is not a state of the model."
            self._refuse((given == unknown).to_numpy(), rule, choices(unknown, states))

    def check_durations(
        self, frame: pd.DataFrame, life: Any, declared: Mapping[str, Clock], readings: Mapping[str, Floats]
    ) -> None:
        """An older policy needs each duration that matters in its state, and any other reading is dropped."""
        graph = life._graph
        for duration in life._risk_classes[0].intensities.durations:
            clock = declared[duration.name]
            affected = np.isin(np.arange(len(graph.states)), graph.origin[duration.affects])
            matters = affected if isinstance(clock.kind, str) else clock.runs_in(graph)
            needed = frame["state"].isin(life._names(matters)).to_numpy()
            self._refuse(
                needed & np.isnan(readings[clock.name]) & (frame["years_in_force"].to_numpy() > 0),
                f"The rates depend on the clock {clock.name!r}, so these policies need its reading today.",
                f"Give it in a column {clock.name!r}, in years.",
            )
            frame[CLOCK + clock.name] *= needed

    def complete(self, frame: pd.DataFrame, own: Flags, basis: Basis) -> None:
        """Fill in what can be inferred, and refuse what contradicts the contract, for one product."""
        first = frame.iloc[int(own.argmax())].to_dict()
        contract = basis.contracts[first["product"]]
        try:
            paid = basis.benefits(first)
        except ModelError as fault:
            raise type(fault)(f"For the policy on row {first['row']}: {fault}") from None
        phases = paid.intensities.phases
        annuities = [phases.visible.states[state] for state in phases.state[paid.paid_states]]
        self._complete_issue_states(frame, own, contract, phases.visible.states, mixed=basis.mixed)
        self._complete_claims(frame, own, basis, frame["state"].isin(annuities).to_numpy())
        self._refuse(
            own & (frame["premium"].to_numpy() > 0) & (not contract.premium_states),
            "A 'premium' needs the states in which it is paid.",
            "Give the contract premium_states.",
        )

    def notes_on_unused(self) -> tuple[str, ...]:
        unused = [str(name) for name in self.table.frame.columns if name not in self._used]
        absent = [name for name in _NOT_TO_MISS if not self.has(name)]
        for name in unused:
            for meant in difflib.get_close_matches(name.lower(), absent, n=1, cutoff=0.8):
                raise ModelError(
                    f"The model has no covariate {name!r}, and the table has no {meant!r}. If they are the "
                    f"same, pass columns={{{meant!r}: {name!r}}}. If not, leave {name!r} out."
                )
        if not unused:
            return ()
        size = "" if self.has("sum_insured") else " With no 'sum_insured', all have the contract's amounts."
        return (f"The values do not depend on the columns {quoted(unused, most=12)}.{size}",)

    def _products(self, contracts: Mapping[str, Contract], *, by_product: bool) -> Any:
        if not by_product:
            if self.has("product"):
                raise ModelError(
                    "The table has a column 'product', so `contract` must be {product: Contract}."
                )
            return np.full(self._rows, "", dtype=object)
        product = self.names("product")
        for unknown in sorted(set(product) - set(contracts))[:1]:
            rule = f"There is no contract for the product {unknown!r}."
            self._refuse(product == unknown, rule, choices(unknown, contracts))
        return product

    def _check(self, frame: pd.DataFrame) -> None:
        def refuse(condition: str, *message: str) -> None:
            self._refuse(frame.eval(condition, engine="python").to_numpy(), *message)

        refuse("count % 1 != 0", "Column 'count' is a whole number of policies.")
        refuse(
            "age < years_in_force",
            "A policy cannot have been in force for longer than its holder's 'age' now.",
        )
        refuse("term == 0 | premium_term == 0", "A 'term' or a 'premium_term' is above 0 years.")
        refuse("premium_term > term", "Premiums cannot outlast the cover: 'premium_term' is at most 'term'.")
        refuse(
            "years_in_force > term + 1e-9",
            "A 'term' counts from the issue, so it is at least 'years_in_force'.",
            "Correct these rows, or leave out the policies that have expired.",
        )
        refuse("sum_insured == 0 & premium > 0", "A policy with a 'premium' needs a 'sum_insured' above 0.")
        refuse("pool == 0", "A 'pool' is an amount above 0.", "Leave the cell empty for the contract's.")
        refuse(
            "pool_used > pool * (1 + 1e-9)",
            "A policy cannot have used more than its pool: 'pool_used' is at most 'pool'.",
            "Give both in money of the issue date. A contract's pool is multiplied by 'sum_insured'.",
        )
        if not frame["count"].any():
            raise DataError("Every 'count' is zero. A portfolio needs at least one policy.")

    def _complete_issue_states(
        self, frame: pd.DataFrame, own: Flags, contract: Contract, states: tuple[str, ...], *, mixed: bool
    ) -> None:
        new, lacking = frame["years_in_force"].to_numpy() == 0, own & (frame["issue_state"] == "").to_numpy()
        paying = [state for state in contract.premium_states if state in states]
        if len(paying) == len(contract.premium_states) == 1:
            frame.loc[lacking & ~new, "issue_state"] = paying[0]
            lacking = lacking & new
        self._refuse(
            lacking & ~new & (bool(contract.premium_states) or mixed),
            "These policies need the state in which they were issued.",
            "Add a column 'issue_state'.",
        )
        frame.loc[lacking, "issue_state"] = frame["state"][lacking]

    def _complete_claims(self, frame: pd.DataFrame, own: Flags, basis: Basis, claiming: Flags) -> None:
        contract = basis.contracts[frame["product"].iloc[int(own.argmax())]]
        waiting, older = frame["waiting"].to_numpy(), frame["years_in_force"].to_numpy() > 0
        for clock in basis.clocks:
            if not isinstance(clock.kind, str) and {*frame["state"][own & claiming]} <= {*clock.kind}:
                frame["claim_duration"] = frame["claim_duration"].fillna(frame[CLOCK + clock.name].where(own))
        years, used = frame["claim_duration"].to_numpy(), frame["pool_used"].fillna(0.0).to_numpy()
        # Past the last of these years in a claim, more of them make no difference.
        last = waiting + contract.diagnosis_delay + (contract.benefit_years or 0.0)
        last = np.full(len(frame), math.inf) if contract.indexation_at == "claim" else last
        self._refuse(
            own & claiming & older & (last > 0) & np.isnan(years),
            "Under a waiting or benefit period, a policy in claim needs the years that its claim has lasted.",
            "Give them in a column 'claim_duration'.",
        )
        years = np.nan_to_num(years) if basis.mixed else claiming * np.minimum(np.nan_to_num(years), last)
        served = frame["waiting_served"].fillna(pd.Series(np.where(used > 0, waiting, years))).to_numpy()
        refunds = bool(contract.return_of_premium)
        filled = {
            "claim_duration": years,
            "pool_used": used * np.isfinite(frame["pool"].to_numpy()),
            "waiting_served": np.minimum(served, waiting) * (contract.waiting_basis == "lifetime"),
            "premiums_paid": np.where(older & refunds, frame["premiums_paid"], 0.0),
            "benefits_received": frame["benefits_received"].fillna(pd.Series(used)).to_numpy() * refunds,
        }
        for name, values in filled.items():
            frame.loc[own, name] = values[own]

    def _column(self, name: str) -> pd.Series:
        column = self.table.column(self._renamed.get(name, name), name)
        self._used.add(column.name)
        return column

    def _numbers(
        self, name: str, default: Any, most: float = math.inf, *, least: float = 0.0, optional: bool = False
    ) -> Floats:
        if not self.has(name):
            return np.array(np.broadcast_to(default, self._rows), dtype=float)
        column = self._column(name)
        values = columns.as_numbers(column, self._where)
        empty = np.isnan(values) & (optional or name in (*_TERMS, *USED_SO_FAR))
        bounds = "" if least < 0 else " from 0" + f" to {most:,.0f}" * (most < math.inf)
        rule = f"Column {column.name!r} needs a number{bounds} on every row."
        bad = ~((values >= least) & (values <= most) | empty)
        self._where.refuse_values(bad, values, rule, "Correct these rows.")
        return np.where(empty, default, values)

    def _refuse(self, bad: Flags, rule: str, remedy: str = "Correct these rows.") -> None:
        if bad.any():
            raise self._where.error(rule, np.flatnonzero(bad), remedy)
