"""`Policies`: a block with a row for each policy, valued as it stands today."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.actuarial.portfolio import sensitivities
from msestimate.actuarial.portfolio.block_cash_flows import LONGEST
from msestimate.actuarial.portfolio.block_valuation import KINDS, BlockValuation, Pricing, valuer_of
from msestimate.actuarial.portfolio.policy_table_reader import read_policies
from msestimate.actuarial.portfolio.policy_values import BENEFITS, PREMIUMS
from msestimate.actuarial.portfolio.portfolio import Portfolio
from msestimate.actuarial.portfolio.rate_card import rate_card
from msestimate.actuarial.portfolio.unreported_claims import Unreported
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, NoValueError, counted, quoted
from msestimate.core.estimate import POOLED, Estimate, source_of, tail_of
from msestimate.core.parallel import Executor, check_executor, run_all
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source

_SUMMARY = ["estimate", "sd", "lower", "upper"]
_MOST_CELLS = 5000  # of totals by some columns


class Policies(Portfolio):
    """A portfolio from a table with a row for each policy, valued as it stands now.

    It has the results of a `Portfolio` for the total, and `premiums` and `reserves` for each row.

    Parameters
    ----------
    fit
        Any fit, or known rates.
    source
        A DataFrame or a file. Only "state" is always needed, and the model's covariates and clocks. Other
        columns are passed over, and can serve `total_reserves`.

        - "state", "age" and "time" are those of now. Left out, "time" is 0 at each policy's issue.
        - "years_in_force" have passed since the issue, by default none.
        - "issue_state" is needed for older policies, unless the contract has just one premium state.
        - "sum_insured" multiplies the contract's benefits, its `pool` and its `premium`.
        - "term", "premium_term", "waiting" and "pool" replace the contract's.
        - "premium" is what the policy pays a year, by default its level premium at the estimate.
        - "claim_duration" is the years in the present claim, which count towards the elimination period.
        - "pool_used" is what has been drawn from the pool, in money of the issue date.
        - "waiting_served" is the part served of an elimination period for life.
        - "premiums_paid" and "benefits_received" so far decide a return of premium.
        - "count" is the number of such policies, "policy" names the row, and "product" picks its contract.
    contract
        One for all rows, or {product: contract}.
    columns
        The table's own names for any of those columns, as ``{"sum_insured": "benefit"}``.
    unreported
        The number of claims that have begun but are not in the table, or `Experience.unreported_claims()`.
    level
        Of the intervals in `premiums` and `reserves`.
    tolerance
        The relative error to aim at in interpolating between model points. By default it is 5e-5, or 1e-5
        for known rates, and 0.002 with declared clocks or terms that depend on the path.
    executor
        A `concurrent.futures` executor or a Dask client for the model points. It does not change any result.
    reading
        Options for a file, as in `Panel`.
    **options
        Passed to `fit.life`: `groups`, `hold`, `hold_age_from` and `hold_time_from`.
    """

    def __init__(
        self,
        fit: Any,
        source: Source,
        contract: Contract | Mapping[Any, Contract],
        *,
        columns: Mapping[str, str] | None = None,
        unreported: float | pd.Series = 0.0,
        level: float = 0.95,
        tolerance: float | None = None,
        executor: Executor = None,
        progress: bool = True,
        reading: Reading | None = None,
        **options: Any,
    ) -> None:
        check_executor(executor)
        if tolerance is not None and not (is_number(tolerance) and 1e-6 <= tolerance <= 1e-2):
            raise ModelError(f"`tolerance` is a relative error from 1e-6 to 1e-2, not {tolerance!r}.")
        self._tail, self._tolerance, self._unreported = tail_of(level), tolerance, Unreported.of(unreported)
        self._run = partial(run_all, executor=executor, progress=progress, label="Model points")
        self._table = read_policies(fit, source, contract, options, columns, reading)
        self._basis, self._ensemble = self._table.basis, self._table.basis.ensemble
        self._pricing = Pricing(valuer_of(self._basis, self._table.frame, self._run), tolerance, self._tail)

    @property
    def policies(self) -> int:
        """The number of policies, with each row's "count"."""
        return int(self._table.frame["count"].sum())

    def premiums(self) -> pd.DataFrame:
        """The level premium a year of one policy of each row, as at its issue, with its interval.

        A product without premium states has none.
        """
        if not any(contract.premium_states for contract in self._basis.contracts.values()):
            raise ModelError(
                "A level premium needs the states in which it is paid. Give the contract premium_states. "
                "Without them, reserves() of a new policy is its single premium."
            )
        return self._by_row(self._pricing.summary, (*self._table.notes, *self._pricing.notes()))

    def reserves(self) -> pd.DataFrame:
        """Future outgo less future premiums for one policy of each row, now and in its present state.

        Every draw is charged one premium, which is in the last column.
        """
        summary = self._valuation.reserves(self._tail)
        return self._by_row(summary, self._valuation.notes).assign(premium=self._pricing.charged)

    def total_reserves(self, by: str | Sequence[str] = ()) -> Estimate:
        """The reserves for "active lives", "open claims" and "unreported claims", and their "total".

        `by` names columns of the table, each of which adds an axis. A policy is in claim in a state that has
        an annuity and no premium. The total is `loss().mean()`.
        """
        labels, coords = self._cells(by)
        shape = tuple(map(len, coords.values()))
        reserves = self._valuation.reserves_by_kind(labels, math.prod(shape))
        reserves = np.concatenate([reserves, reserves.sum(axis=1, keepdims=True)], axis=1)
        values = np.moveaxis(reserves, -1, 0).reshape(-1, *shape, len(KINDS) + 1)
        return self._valuation.estimate(values, "total_reserves", coords | {"reserve": [*KINDS, "total"]})

    def cash_flows(self, *, years: int | None = None, discounted: bool = False) -> Estimate:
        """The expected "benefits", any "expenses", "premiums" and "net" outgo in each year from today.

        The table runs for `years`, or else until the flows are negligible. With `discounted`, each payment is
        valued today, and in each draw the net flows add up to the total reserve.
        """
        if years is not None and not (is_number(years) and 1 <= years <= LONGEST and years % 1 == 0):
            raise ModelError(f"years is a whole number from 1 to {LONGEST:,}, not {years!r}.")
        flows = self._valuation.flows[:, 0 if discounted else 1]
        count = int(years or flows.shape[1])
        benefits, expenses, premiums = np.pad(flows, ((0, 0), (0, max(count - flows.shape[1], 0)), (0, 0)))[
            :, :count
        ]
        shown = {"benefits": benefits, "expenses": expenses, "premiums": premiums}
        if not any(contract.expenses for contract in self._basis.contracts.values()):
            del shown["expenses"]
        shown["net"] = benefits + expenses - premiums
        coords: dict[str, Any] = {"year": list(range(1, count + 1)), "flow": list(shown)}
        name = "discounted cash_flows" if discounted else "cash_flows"
        return self._valuation.estimate(np.transpose(list(shown.values())), name, coords)

    def variance_by_risk(self) -> Estimate:
        """The variance of the loss as "process risk", "parameter risk", "trend risk" and their "total".

        Trend risk comes from the future steps of a random walk, `rw(year)`, and is zero without one.
        """
        process, of_means, total = self._loss.variance_by_risk().point
        steady, trend = getattr(self._basis.fit, "_without_trend_risk", lambda: None)(), 0.0
        if steady is not None and of_means:
            draws = slice(int(self._ensemble.has_mle), None)
            whole, rest = (one._loss.mean().values[draws] for one in (self, self.scenario(fit=steady)))
            # The two are uncorrelated but for the noise of the draws, which is shared out in proportion.
            trend = of_means * np.var(whole - rest) / (np.var(whole - rest) + np.var(rest))
        coords = {"source": ["process risk", "parameter risk", "trend risk", "total"]}
        values = np.array([[process, of_means - trend, trend, total]])
        return Estimate(values, POOLED, name="loss variance", coords=coords, notes=self._valuation.notes)

    def scenario(
        self,
        scale: float | Estimate | Mapping[str | int, float | Estimate] | None = None,
        *,
        interest: Any = None,
        fit: Any = None,
    ) -> "Policies":
        """The same policies on another basis. Their premiums stay as they were priced.

        `scale` multiplies rates as in `Life.scenario`, `interest` replaces that of every contract, and `fit`
        replaces the rates. Under the same fit the draws are kept, so a difference of results is paired.
        """
        other, contracts = copy(self), self._basis.contracts
        other._table = self._table if fit is None else self._table.reread(fit)
        if interest is not None:
            contracts = {name: one.replace(interest=interest) for name, one in contracts.items()}
        scales = self._basis.scales + (() if scale is None else (scale,))
        basis = replace(other._table.basis, contracts=contracts, scales=scales)
        other._basis = basis.settled(other._table.frame.iloc[0].to_dict())
        other._ensemble = other._basis.ensemble
        for name in ("_valuation", "_npv", "_loss"):
            vars(other).pop(name, None)
        return other

    def sensitivities(
        self, *, change: float = 0.1, interest: float = 0.01, lapse: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The total `reserve` with each assumption raised and lowered, and its `change`, at the estimate.

        Rates are changed by the share `change`, and every yearly rate of interest by `interest`. Incidence is
        the start of a claim, termination its end by recovery or death, and mortality death outside a claim.
        `lapse` lists the states of lapse, if their names do not say so. Premiums stay as they were priced.
        """
        for name, value in (("change", change), ("interest", interest)):
            if not (is_number(value) and 0 < value < 1):
                raise ModelError(f"`{name}` lies between 0 and 1, such as 0.01 for 1%, not {value!r}.")
        transitions = sensitivities.transitions_by_assumption(self._valuation.valuer, lapse)
        alterations = sensitivities.alterations_of(transitions, change, interest)
        changes = np.append(0.0, self._valuation.changes(list(alterations.values())))
        labels = pd.Index(["as assumed", *alterations], name="assumption")
        table = pd.DataFrame({"reserve": float(self._loss.mean()) + changes, "change": changes}, labels)
        table.attrs["notes"] = tuple(
            f"{name.capitalize()} is {quoted(own)}." for name, own in transitions.items()
        )
        return table

    def loss_ratio(self, *, past_claims: float = 0.0, past_premiums: float = 0.0) -> Estimate:
        """The lifetime loss ratio: the value of all claims over that of all premiums.

        The past amounts are those of the whole block, with the policies that have ended, accumulated with
        interest to today. Without them, it is the ratio for the future alone.
        """
        claims, premiums, notes = self._lifetime(past_claims, past_premiums)
        return self._valuation.estimate(claims / (past_premiums + premiums), "loss_ratio", notes=notes)

    def premium_increase(
        self, target: float, *, past_claims: float = 0.0, past_premiums: float = 0.0
    ) -> Estimate:
        """The share by which all future premiums must rise for `loss_ratio` to be `target`.

        It is (claims / target − past premiums) / future premiums − 1. Nobody lapses because of it, and any
        return of premium stays as it is.
        """
        if not (is_number(target) and 0 < target <= 5):
            raise ModelError(f"`target` is a loss ratio, such as 0.6 for 60%, not {target!r}.")
        claims, premiums, notes = self._lifetime(past_claims, past_premiums)
        if not premiums.all():
            raise NoValueError("These policies pay no more premiums, so there are none to increase.")
        increase = (claims / target - past_premiums) / premiums - 1
        return self._valuation.estimate(increase, "premium_increase", notes=notes)

    def rate_card(
        self,
        ages: Sequence[float] | None = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        sum_insured: float | None = None,
    ) -> Estimate:
        """The level premium a year of a policy issued today, by "issue_age" and by each covariate's levels.

        By default, the ages span those at which the policies were issued, and the sum insured is their
        median. `covariates` gives a value, or a list of them, in place of a covariate's levels.
        """
        if sum_insured is not None and not (is_number(sum_insured) and 0 < sum_insured < math.inf):
            raise ModelError(f"`sum_insured` is an amount above 0, not {sum_insured!r}.")
        return rate_card(
            valuer_of(self._basis, self._table.frame, self._run), ages, covariates or {}, sum_insured
        )

    def __repr__(self) -> str:
        policies = "1 policy" if self.policies == 1 else f"{self.policies:,} policies"
        rows = counted(len(self._table.frame), "row")
        title = f"Portfolio of {policies} in {rows} ({source_of(self._ensemble)})"
        return "\n".join([title, *(f"Note: {note}" for note in self._table.notes)])

    @cached_property
    def _valuation(self) -> BlockValuation:
        valuer = valuer_of(self._basis, self._table.frame, self._run)
        return BlockValuation(
            valuer, self._pricing.charged, self._unreported, self._tolerance, self._table.notes
        )

    @cached_property
    def _npv(self) -> NPVDistribution:
        return NPVDistribution(self._valuation.distribution(of_loss=False), name="npv")

    @cached_property
    def _loss(self) -> NPVDistribution:
        return NPVDistribution(self._valuation.distribution(of_loss=True), name="loss")

    def _by_row(self, summary: Floats, notes: Sequence[str]) -> pd.DataFrame:
        table = pd.DataFrame(summary, self._table.labels, _SUMMARY, copy=True)
        table.attrs["notes"] = tuple(notes)
        return table

    def _cells(self, by: str | Sequence[str]) -> tuple[Ints, dict[str, Any]]:
        """Each row's cell in a table by these columns, and the labels of that table."""
        labels, coords = np.zeros(len(self._table.frame), dtype=np.int64), {}
        for name in [by] if isinstance(by, str) else dict.fromkeys(by):
            codes, levels = pd.factorize(self._table.source.column(name, "by"), sort=True)
            coords[name] = [it if is_number(it) else str(it) for it in levels.tolist()]
            if (codes < 0).any():
                coords[name] = [*map(str, coords[name]), "(empty)"]
            labels = labels * len(coords[name]) + codes % len(coords[name])
        if "reserve" in coords:
            raise ModelError("The result has an axis 'reserve' of its own. Give that column another name.")
        if (cells := math.prod(map(len, coords.values()))) > _MOST_CELLS:
            raise ModelError(
                f"Totals by {quoted(coords)} would have {cells:,} cells, and the most is {_MOST_CELLS:,}. "
                "Put the values in bands, as pandas.cut does, or use reserves() for each row."
            )
        return labels, coords

    def _lifetime(self, past_claims: float, past_premiums: float) -> tuple[Floats, Floats, list[str]]:
        """The value of all claims and that of the future premiums, by column."""
        for name, value in (("past_claims", past_claims), ("past_premiums", past_premiums)):
            if not (is_number(value) and 0 <= value < math.inf):
                raise ModelError(f"`{name}` is an amount of money, 0 or more, not {value!r}.")
        totals = self._valuation.totals
        if not (past_premiums or totals[PREMIUMS].all()):
            raise NoValueError("These policies pay no premiums, so they have no loss ratio.")
        future_only = not (past_claims or past_premiums) and self._table.frame["years_in_force"].any()
        notes = ["This is for the future alone. For the lifetime, give `past_claims` and `past_premiums`."]
        return past_claims + totals[BENEFITS], totals[PREMIUMS], notes * bool(future_only)
