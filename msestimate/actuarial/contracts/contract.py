"""The contract: what is paid, in which states, and for how long."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from msestimate.actuarial.contracts.amounts import Amounts, amount_schedule, one_amount, read_amounts
from msestimate.actuarial.contracts.amounts_by_state import InOrder, states_of
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.payment_rules import Due, PaymentRule, PaymentRules, Scaling, on_event
from msestimate.actuarial.contracts.values_by_age_and_duration import Schedule
from msestimate.core.arguments import is_number, named_states
from msestimate.core.arrays import Flags
from msestimate.core.display.notebook import card
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate, readable
from msestimate.core.result_axes import spelt
from msestimate.core.state_graph import Graph

Steps: TypeAlias = float | Mapping[float | str, float]

_TIMINGS = ("advance", "arrears")
_INTEREST = ("interest", "force", "discount")
_MOST_OFTEN = 366


class Contract:
    """Benefits that depend on a life's path through the states, and the premiums that pay for them.

    `annuity` is {state: amount a year}. `lump_sum` is {state: amount}, paid on each entry, or
    {"a -> b": amount}, paid on each such transition; one that is named both ways pays both. "alive" stands
    for all live states, unless a state has that name. An amount is a number, a table {from_age: amount}, a
    function of age, or an `Estimate` from the same fit, which is paired with the rates draw by draw.
    "1..100" stands for a run of states, and a state that is named twice pays both. `annuity` may also be an
    `Estimate` by state, or a list with an amount for each live state.

    Give exactly one of `interest` (annual effective), `force` and `discount` (a yearly factor, which may
    exceed 1), as a number or as {from_year: value}. With `indexation` g, a benefit paid after t years is
    multiplied by (1 + g)ᵗ. Premiums stay level.

    Annuities and premiums are continuous, unless `frequency` gives their instalments a year. An instalment
    goes to whoever is in the state on its date, counted from the start. `timing` puts those of annuities
    in "advance" or in "arrears". Premiums are always in advance, and `premium_frequency` gives them dates
    of their own. A lump sum is paid at the moment of the transition.

    A claim is an unbroken stay in the states with an annuity. Each claim pays after an elimination period of
    `waiting` years, and then for a benefit period of at most `benefit_years`. A life that starts in such a
    state starts a claim.

    Every benefit stops after `term` years, a running annuity too. Without a term the contract never ends.
    Premiums are due in `premium_states` for `premium_term` years, by default the whole term. `premium` is
    the amount a year that reserves and losses charge, by default the net premium.
    """

    def __init__(
        self,
        *,
        annuity: Amounts | Sequence[float] | Estimate | None = None,
        lump_sum: Amounts | Estimate | None = None,
        premium_states: Sequence[str | int] | None = None,
        interest: Steps | None = None,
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
    ) -> None:
        self.annuity = read_amounts(annuity, "annuity")
        self.lump_sum = read_amounts(lump_sum, "lump_sum")
        self.premium_states = _states(premium_states, "premium_states")
        self._stated = _one_of(interest=interest, force=force, discount=discount)
        self.discounting = Discounting.of(*self._stated)
        self.indexation = dict(indexation) if isinstance(indexation, Mapping) else indexation
        self._growth = Discounting() if indexation is None else Discounting.of("indexation", indexation)
        self.term = _years(term, "term")
        self.premium_term = _years(premium_term, "premium_term")
        self.frequency = read_frequency(frequency, "frequency")
        self.timing = timing
        self.premium_frequency = read_frequency(premium_frequency, "premium_frequency")
        self.waiting = _waiting(waiting)
        self.benefit_years = _years(benefit_years, "benefit_years")
        self.premium = None if premium is None else float(one_amount(premium, "premium"))
        self._scalings: tuple[Scaling, ...] = ()
        self._check_benefits()
        self._check_premiums()

    def replace(self, **changes: Any) -> "Contract":
        """A copy with some arguments changed. None removes one, and new interest replaces any form of it."""
        arguments = self._arguments()
        if any(changes.get(form) is not None for form in _INTEREST):
            del arguments[self._stated[0]]
        contract = Contract(**arguments | changes)
        contract._scalings = self._scalings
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
        transitions. `ages` is (from, until), without the second age itself; None leaves an end open.
        """
        if float(one_amount(factor, "The factor")) < 0:
            raise ModelError(f"The factor must be 0 or more, not {factor!r}. For 10% less, write 0.9.")
        chosen = None if states is None else _states(states, "states")
        if chosen == ():
            raise ModelError("states is empty, so nothing would be scaled. To scale all, leave it out.")
        contract = self.replace()
        contract._scalings += (Scaling(factor, chosen, _ages(ages)),)
        return contract

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"Contract({listed})" + "".join(map(repr, self._scalings))

    def _repr_html_(self) -> str:
        terms = {name: _displayed(value) for name, value in self._arguments().items()}
        return card("Contract", terms, notes=[f"Then {scaling!r}" for scaling in self._scalings])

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
        """All that the engines know of the benefits."""
        return PaymentRules(
            tuple(self._benefits()),
            self.discounting,
            self.term or math.inf,
            growth=self._growth,
            frequency=self.frequency,
            arrears=self.timing == "arrears",
            waiting=self.waiting,
            benefit_years=self.benefit_years or math.inf,
            scalings=self._scalings,
        )

    def _unit_rules(self, states: Sequence[str]) -> PaymentRules:
        """1 a year in some states, on the dates of the premiums, for the whole term."""

        def where(graph: Graph) -> Flags:
            return np.any([named_states(graph, state, "premium_states") for state in states], axis=0)

        rule = PaymentRule("The premium", Due.IN_STATE, where, Schedule.of(1.0))
        frequency = self.premium_frequency or self.frequency
        return PaymentRules((rule,), self.discounting, self.term or math.inf, frequency=frequency)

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
            "timing": None if self.timing == "advance" else self.timing,
            "premium_frequency": self.premium_frequency,
            "waiting": self.waiting or None,
            "benefit_years": self.benefit_years,
            "premium": self.premium,
        }
        return {name: value for name, value in arguments.items() if value is not None}

    def _snapshot(self) -> Any:
        """Something that stays equal until the contract is changed, or None if an amount is a function."""

        def frozen(value: Any) -> Any:
            if isinstance(value, Mapping):
                return type(value), [(key, frozen(one)) for key, one in value.items()]
            return list(value) if isinstance(value, list) else value

        functions = any(map(callable, (*self.annuity.values(), *self.lump_sum.values())))
        return None if functions else frozen(vars(self))

    def _check_benefits(self) -> None:
        if not self._benefits():
            raise ModelError(
                "A contract needs a benefit. Give annuity={state: amount a year} or lump_sum={state: amount}."
            )
        check_timing(self.timing)
        if (self.waiting or self.benefit_years) and not self.annuity:
            raise ModelError(
                "waiting and benefit_years limit annuities, and this contract has none. A lump sum is paid "
                "at the moment of the transition, so leave them out."
            )

    def _check_premiums(self) -> None:
        if self.premium_term is not None and self.premium_term > (self.term or math.inf):
            raise ModelError(
                f"Premiums cannot outlast the cover, but premium_term is {self.premium_term:g} and term is "
                f"{self.term:g}. Shorten premium_term, or leave it out."
            )
        if self.premium is not None and self.premium < 0:
            raise ModelError(f"premium is what the insured pays a year, 0 or more, not {self.premium:g}.")
        if self.premium and not self.premium_states:
            raise ModelError("A premium needs the states in which it is paid. Add premium_states.")
        both = (self.frequency, self.premium_frequency)
        if all(both) and both[0] != both[1] and any(often % 1 for often in both if often):
            raise ModelError(
                f"frequency and premium_frequency must be whole numbers if they differ, not {both[0]:g} and "
                f"{both[1]:g}."
            )


def _states(given: Any, argument: str) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, Mapping):
        raise ModelError(f"{argument} is a list of states, as ['healthy'], not {given!r}.")
    states = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(dict.fromkeys(map(spelt, states)))


def _one_of(**forms: Steps | None) -> tuple[str, Steps]:
    given = [(form, value) for form, value in forms.items() if value is not None]
    if len(given) != 1:
        found = " and ".join(form for form, _ in given) or "none"
        raise ModelError(
            f"A contract needs exactly one of interest, force and discount, but has {found}. "
            "Write interest=0.03 for 3% a year, or interest=0 for no discounting."
        )
    form, value = given[0]
    return form, dict(value) if isinstance(value, Mapping) else value


def _years(given: float | None, argument: str) -> float | None:
    if given is not None and not (is_number(given) and given > 0):
        raise ModelError(f"{argument} is a number of years above 0, not {given!r}. For no end, leave it out.")
    return None if given is None else float(given)


def _waiting(given: float | None) -> float:
    if given is not None and not (is_number(given) and 0 <= given < math.inf):
        raise ModelError(f"waiting is a number of years, such as 0.25 for three months, not {given!r}.")
    return float(given or 0)


def check_timing(timing: str) -> None:
    if timing not in _TIMINGS:
        raise ModelError(f"timing cannot be {timing!r}. {choices(timing, _TIMINGS)}")


def read_frequency(given: float | None, argument: str) -> float | None:
    if given is not None and not (is_number(given) and 0 < given <= _MOST_OFTEN):
        raise ModelError(
            f"{argument} is the number of instalments a year, such as 12, and at most {_MOST_OFTEN}, not "
            f"{given!r}. For continuous payments, leave it out."
        )
    return given


def _ages(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    if isinstance(given, Sequence) and len(given) == 2:
        low, high = (
            open_end if age is None else age for age, open_end in zip(given, (0, math.inf), strict=True)
        )
        if is_number(low) and is_number(high) and low < high:
            return float(low), float(high)
    raise ModelError(f"ages is (from, until), such as (65, 80) or (65, None), not {given!r}.")


def _displayed(term: Any) -> Any:
    """A term of a contract, with any `Estimate` in it put in words."""
    if isinstance(term, dict):
        return {key: _displayed(item) for key, item in term.items()}
    if isinstance(term, Estimate):
        return f"{term.name}, by draw" + ("" if term.coords else f" (about {readable(float(term))})")
    return term
