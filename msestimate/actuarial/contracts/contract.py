"""The contract: what is paid, in which states, and for how long."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np

from msestimate.actuarial.contracts.amounts import Amounts, amount_schedule, one_amount, read_amounts
from msestimate.actuarial.contracts.amounts_by_state import InOrder, states_of
from msestimate.actuarial.contracts.contract_arguments import (
    Shares,
    Steps,
    check_timing,
    read_ages,
    read_frequency,
    read_interest,
    read_period,
    read_pool,
    read_share,
    read_shares,
    read_states,
    read_years,
)
from msestimate.actuarial.contracts.contradictions import check_terms
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.expenses import Expenses, read_expenses
from msestimate.actuarial.contracts.indexation import KINDS, MOMENTS, Indexation
from msestimate.actuarial.contracts.path_rules import PathRules, PolicyHistory
from msestimate.actuarial.contracts.payment_rules import (
    Due,
    PaymentRule,
    PaymentRules,
    Scaling,
    Utilisation,
    on_event,
)
from msestimate.actuarial.contracts.values_by_age_and_duration import Schedule
from msestimate.actuarial.contracts.yield_curve import YieldCurve
from msestimate.core.arguments import named_states, one_of
from msestimate.core.arrays import Flags
from msestimate.core.display.notebook import card
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate, readable
from msestimate.core.state_graph import Graph

_INTEREST = ("interest", "force", "discount")
_DEFAULTS = {
    "timing": "advance",
    "indexation_at": "smooth",
    "indexation_kind": "compound",
    "waiting_basis": "claim",
    "waiver": "claim",
}


class Contract:
    """Benefits that depend on a life's path through the states, and the premiums that pay for them.

    `annuity` is {state: amount a year}. `lump_sum` is {state: amount}, paid on each entry, or
    {"a -> b": amount}, paid on each such transition; one that is named both ways pays both. "alive" stands
    for all live states, unless a state has that name. An amount is a number, a table {from_age: amount}, a
    function of age, or an `Estimate` from the same fit, which is paired with the rates draw by draw.
    "1..100" stands for a run of states, and a state that is named twice pays both. `annuity` may also be an
    `Estimate` by state, or a list with an amount for each live state.

    Give exactly one of `interest` (annual effective), `force` and `discount` (a yearly factor, which may
    exceed 1), as a number or as {from_year: value}. `interest` may also be a `YieldCurve`.

    With `indexation` g, a benefit paid after t years is multiplied by (1 + g)ᵗ, or by 1 + g·t if
    `indexation_kind` is "simple". With `indexation_at` "anniversary" t counts whole years since issue, and
    with "claim" whole years of the present claim. Premiums stay level.

    Annuities and premiums are continuous, unless `frequency` gives their instalments a year. An instalment
    goes to whoever is in the state on its date, counted from the start. `timing` puts those of annuities
    in "advance" or in "arrears". Premiums are always in advance, and `premium_frequency` gives them dates
    of their own. A lump sum is paid at the moment of the transition.

    A claim is an unbroken stay in the states with an annuity. Each claim pays after an elimination period of
    `waiting` years, and then for a benefit period of at most `benefit_years`. A life that starts in such a
    state starts a claim. With `waiting_basis="lifetime"` the elimination period is served once, in total.
    `diagnosis_delay` is the years from an onset until the insurer knows of it. Only then does a claim's
    elimination period start, and is a lump sum for entering a live state paid.

    `utilisation` is the share of the annuity that is really paid, as {state: share} or one share for all.
    `pool` is the most that claims pay over a life, in money of the issue date. What is left of it is indexed
    like the annuity, and the policy ends when it is empty.

    Every benefit stops after `term` years, a running annuity too. Without a term the contract never ends.
    Premiums are due in `premium_states` for `premium_term` years, by default the whole term. `premium` is
    the amount a year that reserves and losses charge, by default that of `life.premium`. With
    `waiver="after_waiting"` premiums also fall due in a claim until its payments start. `return_of_premium`
    is {state: share}: on entering the state, that share of the premiums paid less the benefits received is
    paid back, if it is positive. `expenses` enter premiums, reserves, cash flows and losses.
    """

    def __init__(
        self,
        *,
        annuity: Amounts | Sequence[float] | Estimate | None = None,
        lump_sum: Amounts | Estimate | None = None,
        premium_states: Sequence[str | int] | None = None,
        interest: Steps | Mapping[Literal["spot"], Steps] | YieldCurve | None = None,
        force: Steps | None = None,
        discount: Steps | None = None,
        indexation: Steps | None = None,
        term: float | None = None,
        premium_term: float | None = None,
        frequency: float | None = None,
        timing: str = "advance",
        premium_frequency: float | None = None,
        waiting: float | None = None,
        benefit_years: float | None = None,
        premium: float | Estimate | None = None,
        utilisation: Shares | float | Estimate | None = None,
        pool: float | Estimate | None = None,
        indexation_at: str | None = "smooth",
        indexation_kind: str | None = "compound",
        waiting_basis: str | None = "claim",
        waiver: str | None = "claim",
        diagnosis_delay: float | None = None,
        return_of_premium: Shares | None = None,
        expenses: Expenses | Mapping[str, float] | None = None,
    ) -> None:
        self.annuity = read_amounts(annuity, "annuity")
        self.lump_sum = read_amounts(lump_sum, "lump_sum")
        self.premium_states = read_states(premium_states, "premium_states")
        self._stated = read_interest(interest=interest, force=force, discount=discount)
        form, stated = self._stated
        self.discounting = (
            stated._discounting if isinstance(stated, YieldCurve) else Discounting.of(form, stated)
        )
        self.indexation = dict(indexation) if isinstance(indexation, Mapping) else indexation
        self._growth = Discounting() if indexation is None else Discounting.of("indexation", indexation)
        self.term = read_years(term, "term")
        self.premium_term = read_years(premium_term, "premium_term")
        self.frequency = read_frequency(frequency, "frequency")
        self.timing = timing
        self.premium_frequency = read_frequency(premium_frequency, "premium_frequency")
        self.waiting = read_period(waiting, "waiting")
        self.benefit_years = read_years(benefit_years, "benefit_years")
        self.premium = None if premium is None else float(one_amount(premium, "premium"))
        self.utilisation = _read_utilisation(utilisation)
        self.pool = read_pool(pool)
        self.indexation_at = _option(indexation_at, "indexation_at", MOMENTS)
        self.indexation_kind = _option(indexation_kind, "indexation_kind", KINDS)
        self.waiting_basis = _option(waiting_basis, "waiting_basis", ("claim", "lifetime"))
        self.waiver = _option(waiver, "waiver", ("claim", "after_waiting"))
        self.diagnosis_delay = read_period(diagnosis_delay, "diagnosis_delay")
        self.return_of_premium = read_shares(return_of_premium, "return_of_premium")
        self.expenses = read_expenses(expenses)
        self._scalings: tuple[Scaling, ...] = ()
        self._history = PolicyHistory()
        self._points: range | None = None  # of the quasi-random sequence, if the caller chooses them
        if not self._benefits():
            raise ModelError(
                "A contract needs a benefit. Give annuity={state: amount a year} or lump_sum={state: amount}."
            )
        check_timing(self.timing)
        check_terms(self._arguments())

    def replace(self, **changes: Any) -> "Contract":
        """A copy with some arguments changed. None removes one, and new interest replaces any form of it."""
        arguments = self._arguments()
        if any(changes.get(form) is not None for form in _INTEREST):
            del arguments[self._stated[0]]
        contract = Contract(**arguments | changes)
        contract._scalings = self._scalings
        contract._history = self._history
        contract._points = self._points
        return contract

    def scaled(
        self,
        factor: float | Estimate,
        *,
        states: Sequence[str | int] | None = None,
        ages: Sequence[float | None] | None = None,
    ) -> "Contract":
        """A copy with benefits multiplied by `factor`. Premiums and claims stay as they are.

        `states` picks the annuities in those states and the lump sums on entering them, and may also name
        transitions. `ages` is (from, until), without the second age itself; None leaves an end open. A
        pool is scaled too, unless `states` or `ages` is given.
        """
        if float(one_amount(factor, "The factor")) < 0:
            raise ModelError(f"The factor must be 0 or more, not {factor!r}. For 10% less, write 0.9.")
        chosen = None if states is None else read_states(states, "states")
        if chosen == ():
            raise ModelError("states is empty, so nothing would be scaled. To scale all, leave it out.")
        contract = self.replace()
        contract._scalings += (Scaling(factor, chosen, read_ages(ages)),)
        return contract

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"Contract({listed})" + "".join(map(repr, self._scalings))

    def _repr_html_(self) -> str:
        terms = {name: _displayed(value) for name, value in self._arguments().items()}
        return card("Contract", terms, notes=[f"Then {scaling!r}" for scaling in self._scalings])

    def _in_force(self, **history: float) -> "Contract":
        """A copy for a life that starts now, on a policy with a past: see `PolicyHistory`."""
        contract = self.replace()
        contract._history = PolicyHistory(**history)
        return contract

    def _simulated_with(self, *, paths: int, first: int = 0) -> "Contract":
        """A copy that is simulated on just these paths, whatever error they leave."""
        contract = self.replace()
        contract._points = range(first, first + paths)
        return contract

    @property
    def _is_basic(self) -> bool:
        """Whether all its values follow from one stream of benefits and one of premiums."""
        return not (self._path_rules() or self.expenses or self.diagnosis_delay or self._years_to_waiver)

    @property
    def _indexation(self) -> Indexation:
        return Indexation(self._growth, self.indexation_at, self.indexation_kind)

    @property
    def _years_to_waiver(self) -> float:
        """The years of a claim in which premiums are still due."""
        if not self.premium_states:
            return 0.0
        return self.diagnosis_delay + self.waiting * (self.waiver == "after_waiting")

    def _benefits(self) -> list[PaymentRule]:
        """A rule for each benefit. A new kind of benefit adds its rule here."""
        rules = []
        for state, amount in self.annuity.items():
            label, where = f"annuity[{state!r}]", partial(states_of, self.annuity, state, "annuity")
            rules.append(PaymentRule(label, Due.IN_STATE, where, amount_schedule(amount, label)))
        for event, amount in self.lump_sum.items():
            label, where = f"lump_sum[{event!r}]", partial(on_event, event)
            rules.append(PaymentRule(label, Due.ON_TRANSITION, where, amount_schedule(amount, label)))
        return rules

    def _benefit_rules(self) -> PaymentRules:
        """All that the engines know of the benefits, but for the `_path_rules`."""
        shares = self.utilisation if isinstance(self.utilisation, dict) else {None: self.utilisation}
        utilised = [
            Utilisation(share, None if state is None else (state,), None) for state, share in shares.items()
        ]
        rules = replace(
            self._rules(self._benefits(), self.term),
            frequency=self.frequency,
            arrears=self.timing == "arrears",
            waiting=self.diagnosis_delay + self.waiting,
            benefit_years=self.benefit_years or math.inf,
            scalings=(*utilised, *self._scalings),
        )
        return rules if self._indexation.follows_claims else rules.indexed(self._indexation)

    def _path_rules(self) -> PathRules | None:
        """None if no term depends on a policy's past."""
        pool = self.pool
        for scaling in self._scalings:
            if pool is not None and scaling.states is None and scaling.ages is None:
                pool = pool * scaling.factor
        refunds = []
        for event, share in self.return_of_premium.items():
            where = partial(on_event, event, argument="return_of_premium")
            refunds.append(
                PaymentRule(f"return_of_premium[{event!r}]", Due.ON_TRANSITION, where, Schedule.of(share))
            )
        once = self.waiting_basis == "lifetime" and self.waiting > 0
        by_claim = self._indexation if self._indexation.follows_claims else None
        if self.pool is None and not (
            once or by_claim or refunds or (self.diagnosis_delay and self.lump_sum)
        ):
            return None
        return PathRules(pool, once, by_claim, tuple(refunds), self._history)

    def _other_estimates(self) -> list[Estimate]:
        """The uncertain amounts that the `_benefit_rules` do not hold."""
        expenses = self.expenses._given.values() if self.expenses else ()
        amounts = (self.pool, *self.return_of_premium.values(), *expenses)
        return [amount for amount in amounts if isinstance(amount, Estimate)]

    def _premium_rules(self, where: Callable[[Graph], Flags] | None = None) -> PaymentRules:
        """1 a year in the premium states, or else `where` says, while premiums are due."""

        def premium_states(graph: Graph) -> Flags:
            return np.any(
                [named_states(graph, name, "premium_states") for name in self.premium_states], axis=0
            )

        rule = PaymentRule("The premium", Due.IN_STATE, where or premium_states, Schedule.of(1.0))
        return self._rules([rule], self.premium_term or self.term)

    def _expense_rules(self) -> PaymentRules | None:
        """The yearly expenses, if there are any."""
        if self.expenses is None or "yearly" not in self.expenses._given:
            return None
        amount = Schedule.of(self.expenses.yearly)
        rule = PaymentRule("The yearly expense", Due.IN_STATE, lambda graph: graph.live, amount)
        inflation = Indexation(Discounting(forces=(math.log1p(self.expenses.inflation),)))
        return self._rules([rule], self.term).indexed(inflation)

    def _rules(self, rules: Sequence[PaymentRule], term: float | None) -> PaymentRules:
        """Rules that are paid on the dates of the premiums, from now until `term` years after issue."""
        years = self._history.years
        from_now = isinstance(self._stated[1], YieldCurve)
        return PaymentRules(
            tuple(rules),
            self.discounting if from_now else self.discounting.after(years),
            max((term or math.inf) - years, 0.0),
            frequency=self.premium_frequency or self.frequency,
            elapsed=years,
            claim_duration=self._history.claim_duration,
        )

    def _arguments(self) -> dict[str, Any]:
        arguments = {
            "annuity": list(self.annuity.values())
            if isinstance(self.annuity, InOrder)
            else dict(self.annuity) or None,
            "lump_sum": dict(self.lump_sum) or None,
            "premium_states": list(self.premium_states) or None,
            self._stated[0]: self._stated[1],
            "indexation": self.indexation,
            "term": self.term,
            "premium_term": self.premium_term,
            "frequency": self.frequency,
            "timing": self.timing,
            "premium_frequency": self.premium_frequency,
            "waiting": self.waiting or None,
            "benefit_years": self.benefit_years,
            "premium": self.premium,
            "utilisation": None if self.utilisation == {} else self.utilisation,
            "pool": self.pool,
            "indexation_at": self.indexation_at,
            "indexation_kind": self.indexation_kind,
            "waiting_basis": self.waiting_basis,
            "waiver": self.waiver,
            "diagnosis_delay": self.diagnosis_delay or None,
            "return_of_premium": dict(self.return_of_premium) or None,
            "expenses": self.expenses,
        }
        return {
            name: value
            for name, value in arguments.items()
            if value is not None and value != _DEFAULTS.get(name)
        }

    def _snapshot(self) -> Any:
        """Something that stays equal until the contract is changed, or None if an amount is a function."""

        def frozen(value: Any) -> Any:
            if isinstance(value, Mapping):
                return type(value), [(key, frozen(one)) for key, one in value.items()]
            return list(value) if isinstance(value, list) else value

        functions = any(map(callable, (*self.annuity.values(), *self.lump_sum.values())))
        return None if functions else frozen(vars(self))


def _option(given: str | None, argument: str, valid: Sequence[str]) -> str:
    option = _DEFAULTS[argument] if given is None else given
    one_of(option, valid, argument)
    return option


def _read_utilisation(given: Any) -> dict[str, float | Estimate] | float | Estimate:
    for_all = isinstance(given, Real) or (isinstance(given, Estimate) and not given.coords)
    return read_share(given, "utilisation") if for_all else read_shares(given, "utilisation")


def _displayed(term: Any) -> Any:
    """A term of a contract, with any `Estimate` in it put in words."""
    if isinstance(term, dict):
        return {key: _displayed(item) for key, item in term.items()}
    if isinstance(term, Expenses):
        return _displayed(term._given)
    if isinstance(term, Estimate):
        return f"{term.name}, by draw" + ("" if term.coords else f" (about {readable(float(term))})")
    return term
