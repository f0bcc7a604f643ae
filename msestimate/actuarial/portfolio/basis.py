"""The valuation basis, which turns a row of a table into a life and a contract that start today."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.contracts.expenses import Expenses
from msestimate.actuarial.contracts.values_by_age_and_duration import CERTAIN
from msestimate.actuarial.contracts.yield_curve import YieldCurve
from msestimate.actuarial.engines.occupancy.phase_weights import weights_of
from msestimate.actuarial.engines.payment_streams import Payments, bound, widened
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.clocks import Clock
from msestimate.core.ensemble import Ensemble
from msestimate.core.estimate import Estimate, paired

Policy: TypeAlias = Mapping[str, Any]  # a row of the frame that `read_policies` gives

# A covariate or a clock may share its name with a term of the policy, so their columns have a prefix.
COVARIATE, CLOCK = "covariate ", "clock "
USED_SO_FAR = ("claim_duration", "pool_used", "waiting_served", "premiums_paid", "benefits_received")
_PATHS, _SAMPLES = 2**13, 512


@dataclass(frozen=True)
class Basis:
    """What all the policies of a table are valued on."""

    fit: Any
    options: Mapping[str, Any]  # of `fit.life`
    contracts: Mapping[str, Contract]  # by product
    covariates: tuple[str, ...] = ()
    clocks: tuple[Clock, ...] = ()  # the declared ones that the table gives
    timed: bool = False  # whether the table gives the years spent in a claim
    mixed: bool = False  # whether a state hides phases or risk classes, whose shares depend on the issue
    scales: tuple[Any, ...] = ()  # of scenarios, each as `Life.scenario` takes it
    ensemble: Ensemble = CERTAIN
    column: int | None = None  # the only one to value
    sample: int | None = None  # the part of the quasi-random sequence on which to simulate, if not all
    tolerance: float = 0.0  # of the engines

    @property
    def width(self) -> int:
        """The number of columns that are valued."""
        return self.ensemble.columns if self.column is None else 1

    def life(self, policy: Policy, state: Any = None) -> Life:
        """The holder of a policy today, in its own state or in another."""
        state = policy["state"] if state is None else state
        life = self._entering(policy, state)
        if self.mixed and (policy["years_in_force"] > 0 or policy["claim_duration"] > 0):
            life = self._as_left_since_the_issue(life, policy, state)
        for scale in self.scales:
            life = life.scenario(_in_column(scale, self.column))
        return life

    def contract(self, policy: Policy) -> Contract:
        """What is left of a policy's contract, with its own amounts and terms."""
        product = self.contracts[policy["product"]]
        terms = {name: policy[name] if policy[name] < math.inf else None for name in ("term", "premium_term")}
        terms |= {"waiting": policy["waiting"], "premium": None}
        if not policy["waiting"]:
            terms |= {"waiting_basis": None, "waiver": None}
        if not product.premium_states:
            del terms["premium_term"]
        if policy["pool"] < math.inf:
            # The product's pool may be uncertain or scaled, so a policy's own is a multiple of it.
            share = policy["pool"] / (policy["sum_insured"] or 1.0)
            stated = product if product.pool is not None else product.replace(pool=1.0)
            terms["pool"] = stated.pool * (share / pool_of(stated))
        own = product.replace(**_in_column(product._arguments() | terms, self.column))
        own._scalings = tuple(
            replace(one, factor=_in_column(one.factor, self.column)) for one in own._scalings
        )
        so_far = {name: policy[name] for name in USED_SO_FAR}
        own = own.scaled(policy["sum_insured"])._in_force(years=policy["years_in_force"], **so_far)
        if self.sample is None:
            return own
        return own._simulated_with(paths=_PATHS, first=self.sample % _SAMPLES * _PATHS)

    def settled(self, policy: Policy) -> "Basis":
        """With `mixed` and `ensemble` found from any one policy."""
        life = replace(self, mixed=False, ensemble=CERTAIN).life(policy)
        amounts = [term.ensemble for one in self.contracts.values() for term in _estimates_in(one)]
        mixed = len(life._risk_classes) > 1 or life._phases.any_hidden
        return replace(self, mixed=mixed, ensemble=reduce(paired, amounts, life._ensemble))

    def scaled(self, scale: Any) -> "Basis":
        return replace(self, scales=(*self.scales, scale))

    def with_interest_moved(self, step: float) -> "Basis":
        """With `step` added to each annual effective rate."""
        contracts = {}
        for name, one in self.contracts.items():
            if isinstance(curve := one._stated[1], YieldCurve):
                moved: Any = YieldCurve({term: rate + step for term, rate in curve.spot.items()})
            else:
                moved = dict(
                    zip(one.discounting.starts, np.expm1(one.discounting.forces) + step, strict=True)
                )
            contracts[name] = one.replace(interest=moved)
        return replace(self, contracts=contracts)

    def benefits(self, policy: Policy) -> Payments:
        """The benefits of a policy's product, without the conditions that depend on the path."""
        rates = self._entering(policy, policy["state"])._risk_classes[0].intensities
        return bound(self.contracts[policy["product"]]._benefit_rules(), rates)

    def claim_states(self, policy: Policy) -> list[str]:
        """The states in which a policy's product pays an annuity and charges no premium."""
        paid, contract = self.benefits(policy), self.contracts[policy["product"]]
        phases = paid.intensities.phases
        charged = np.zeros(len(phases.visible.states), dtype=bool)
        if contract.premium_states:
            charged = contract._premium_rules().rules[0].where(phases.visible)
        states = np.unique(phases.state[paid.paid_states])
        return [phases.visible.states[state] for state in states if not charged[state]]

    def at_issue(self, policy: Any) -> dict[str, Any]:
        """The columns that were different on the day of issue, for one policy or for a frame of them."""
        years = policy["years_in_force"]
        running = ["age", "time", *(CLOCK + clock.name for clock in self.clocks if not clock.is_duration)]
        durations = [CLOCK + clock.name for clock in self.clocks if clock.is_duration]
        return {
            "state": policy["issue_state"],
            **{name: np.round(policy[name] - years, 10) for name in running},
            **dict.fromkeys(["years_in_force", *USED_SO_FAR, *durations], 0.0),
        }

    def _entering(self, policy: Policy, state: Any) -> Life:
        """The holder, with the phases and risk classes of a person who has just entered the state."""
        known = {name: policy[COVARIATE + name] for name in self.covariates}
        known |= {clock.name: policy[CLOCK + clock.name] for clock in self.clocks}
        age = None if math.isnan(policy["age"]) else policy["age"]
        life: Life = self.fit.life(
            state=state, age=age, time=policy["time"], covariates=known or None, **self.options
        )
        risk_classes = []
        for one in life._risk_classes:
            rates = replace(one.intensities, tolerance=self.tolerance)
            if self.column is not None:
                risk_classes.append(
                    replace(one, intensities=rates).in_column(self.column % rates.ensemble.columns)
                )
            else:
                ensemble = paired(rates.ensemble, self.ensemble)
                risk_classes.append(replace(one, intensities=widened(rates, ensemble)))
        return Life._of(risk_classes)

    def _as_left_since_the_issue(self, life: Life, policy: Policy, state: str) -> Life:
        """The same life, with its phases and risk classes in the shares that the years since have left."""
        issued = {**policy, **self.at_issue(policy)}
        then, rules = self._entering(issued, issued["state"]), self.contract(issued)._benefit_rules()
        paid = [bound(rules, one.intensities) for one in then._present]
        times, in_claim = np.array([policy["years_in_force"]]), np.array([policy["claim_duration"]])
        present = life._phases.state == life.states.index(state)
        risk_classes = []
        for one, shares in zip(
            life._present, weights_of(paid, then._present, times, in_claim, timed=self.timed), strict=True
        ):
            start = shares[0].T * present
            weight = float(start.sum(axis=1).mean())
            risk_classes.append(RiskClass(one.intensities, start / (weight or 1.0), weight))
        return Life._of(risk_classes)


def pool_of(contract: Contract) -> float | None:
    """A contract's pool at the estimate, after any scaling."""
    rules = contract._path_rules()
    return None if rules is None or rules.pool is None or contract.pool is None else float(rules.pool)


def _estimates_in(given: Any) -> Iterator[Estimate]:
    if isinstance(given, Estimate):
        yield given
    elif isinstance(given, Contract):
        yield from _estimates_in([given._arguments(), *(one.factor for one in given._scalings)])
    elif isinstance(given, Expenses):
        yield from _estimates_in(given._given)
    elif isinstance(given, Mapping | list):
        for part in given.values() if isinstance(given, Mapping) else given:
            yield from _estimates_in(part)


def _in_column(given: Any, column: int | None) -> Any:
    """A term of a contract or a scenario, with each `Estimate` in it replaced by its value in one column."""
    if column is None:
        return given
    if isinstance(given, Estimate):
        return given.values[column % len(given.values)].item()
    if isinstance(given, Expenses):
        return Expenses(**_in_column(given._given, column))
    if isinstance(given, Mapping):
        return {key: _in_column(value, column) for key, value in given.items()}
    return [_in_column(value, column) for value in given] if isinstance(given, list) else given
