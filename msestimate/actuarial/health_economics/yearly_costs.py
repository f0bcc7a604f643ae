"""Health costs that fall due once a year (Govorun, Latouche and Loisel, 2015)."""

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np

from msestimate.actuarial.contracts.amounts_by_state import InOrder, keyed, states_of
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.payment_rules import Due, PaymentRule, PaymentRules, Severity
from msestimate.actuarial.contracts.schedule_tables import Cells
from msestimate.actuarial.contracts.values_by_age_and_duration import (
    CERTAIN,
    Schedule,
    ValueRange,
    Varying,
    is_table,
    schedule_of,
)
from msestimate.actuarial.engines.discrete_time.distribution import DiscreteDistribution
from msestimate.actuarial.health_economics.yearly_costs_by_duration import CostsByDuration
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.actuarial.process.risk_classes import RiskMixture
from msestimate.core.arguments import ALIVE, PUBLISHED_ROUNDING, is_number
from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError, NoValueError, counted, quoted
from msestimate.core.estimate import Estimate, paired
from msestimate.core.state_graph import Graph
from msestimate.observations.files.table import Source

Cost: TypeAlias = float | Estimate | Mapping[float | str, float | Estimate]
Steps: TypeAlias = float | Mapping[float | str, float]
_Costs: TypeAlias = DiscreteDistribution | CostsByDuration

_EVERY = "every live state"  # even in a model with a state called "alive"


class YearlyCosts:
    """A cost at the start of each year, by the state that the year begins in: S = Σ v(t) X(t), from t = 0.

    `costs` is {state: cost}, or a table with the columns `state`, `cost` and perhaps `probability`. A cost is
    an amount, an `Estimate` that pairs with the life's draws, or a distribution {amount: probability}, which
    is drawn independently each year. "alive" stands for each live state that is not named, so that alone it
    gives costs that are independent and identically distributed. Other states cost nothing. "1..100" is a run
    of states. `costs` may also be a list with an entry for each live state, or an `Estimate` by state.

    Give exactly one of `interest`, `force` and `discount`, as for a `Contract`. The factor may exceed 1.
    `term` is the most years that are paid for.
    """

    def __init__(
        self,
        costs: Mapping[Any, Cost] | Sequence[float] | Estimate | Source,
        *,
        interest: Steps | None = None,
        force: Steps | None = None,
        discount: Steps | None = None,
        term: int | None = None,
    ) -> None:
        forms = {"interest": interest, "force": force, "discount": discount}
        self._terms: dict[str, Any] = {form: value for form, value in forms.items() if value is not None}
        if len(self._terms) != 1:
            raise ModelError(
                "Yearly costs need exactly one of interest, force and discount, but have "
                f"{' and '.join(self._terms) or 'none'}. Write discount=1 for no discounting."
            )
        self._discounting = Discounting.of(*next(iter(self._terms.items())))
        if term is not None and not (is_number(term) and 1 <= term <= 10_000 and term % 1 == 0):
            raise ModelError(f"term is a whole number of years, from 1 to 10,000, not {term!r}.")
        self.term, self._costs = term, _costs_by_state(costs)
        self._notes = costs.notes if isinstance(costs, Estimate) else ()

    def npv(self, life: Life) -> NPVDistribution:
        """The distribution of S for one life.

        Refused if v·ρ ≥ 1, where ρ is the spectral radius of the yearly matrix among the states that the life
        can reach and that lead to costs. Its standard deviation needs v²·ρ < 1.
        """
        return NPVDistribution(self._distribution(life, self._costs))

    def weights(self, life: Life) -> Estimate:
        """The importance of each year j from 0: βⱼ = vʲ S(j) / Σ vʲ S(j), for survival S (equation 28)."""
        unit, shares = self._weights(life)
        by_year = np.sum(shares, axis=0)
        coords = {"year": list(range(by_year.shape[1]))}
        return Estimate(by_year, unit.ensemble, name="weights", coords=coords, notes=unit.notes)

    def matched(self, life: Life) -> "YearlyCosts":
        """Independent, identically distributed costs with the same mean of S for this life, in every draw.

        A year's cost is that of year j of these costs among the living, with the probability βⱼ of `weights`.
        """
        unit, phases = self._one_a_year(life), life._phases
        rules, live = self._rules(self._costs, phases.visible), phases.visible.live
        placed = [(rule.severity, marked) for rule, marked in rules.placed(phases.visible) if rule.severity]
        if any(cost.pays and marked[~live].any() for cost, marked in placed):
            raise ModelError("Costs in a state that is never left cannot be matched by costs while alive.")
        if isinstance(unit, CostsByDuration):
            years = unit.years_by_live_state()
        else:
            years = phases.by_state(unit.moments.occupancy)[live]
        unnamed = ~np.any([marked for _, marked in placed], axis=0)
        amounts, probabilities = [], []
        for cost, marked in [*placed, (_fixed(0.0), unnamed)]:
            if marked[live].any():
                amounts += list(cost.values)
                probabilities += list(
                    cost.probabilities * years[marked[live]].sum(axis=0) / years.sum(axis=0)
                )
        amount, probability = (np.array(np.broadcast_arrays(*rows)) for rows in (amounts, probabilities))
        return self._iid(Severity(amount, probability, paired(unit.ensemble, rules.ensemble)))

    @classmethod
    def from_ages(
        cls,
        costs: Varying,
        life: Life,
        *,
        interest: Steps | None = None,
        force: Steps | None = None,
        discount: Steps | None = None,
        term: int | None = None,
    ) -> "YearlyCosts":
        """Independent, identically distributed costs from average costs by age (equation 27).

        A year's cost is that of the life's age plus j, with the probability βⱼ of `weights`. `costs` is
        {age: cost} by the age at which each band begins, a function of age, or a table of `age` and `cost`.
        """
        unit = cls({ALIVE: 1.0}, interest=interest, force=force, discount=discount, term=term)
        rule = ValueRange("The cost")
        cells = Cells(costs, "costs") if is_table(costs) else None  # type: ignore[arg-type]
        by_age = (
            cells.schedule(cells.numbers("cost", rule)[:, None], rule) if cells else schedule_of(costs, rule)
        )
        if by_age.durations > 1 or by_age.by_sex:
            raise ModelError("Give the costs of one sex by age, as {0: 900, 40: 1500}, not as a list.")
        annuity, shares = unit._weights(life)
        starts = [risk_class.intensities.age for risk_class in life._risk_classes]
        ages = [None if age is None else age + year for age in starts for year in range(shares[0].shape[1])]
        amounts = np.array(np.broadcast_arrays(*(by_age.at(age, None)[0] for age in ages)))
        return unit._iid(Severity(amounts, np.hstack(shares).T, paired(annuity.ensemble, by_age.ensemble)))

    def __repr__(self) -> str:
        kind = "random" if any(len(one.values) > 1 for one in self._costs.values()) else "constant"
        states = quoted(self._costs) if len(self._costs) <= 6 else counted(len(self._costs), "state")
        states = _EVERY if list(self._costs) == [_EVERY] else states
        terms = self._terms | ({"term": self.term} if self.term else {})
        return f"YearlyCosts({kind} in {states}, {', '.join(f'{k}={v!r}' for k, v in terms.items())})"

    def _rules(self, costs: Mapping[str, Severity], graph: Graph) -> PaymentRules:
        """An annuity in each state, whose amount is drawn each year. No state of `graph` may have two."""
        named = np.zeros(len(graph.states), dtype=bool)
        others = _EVERY if _EVERY in costs or ALIVE in graph.states else ALIVE
        for state in (state for state in costs if state != others):
            states = states_of(costs, state, "costs", graph)
            if (states & named).any():
                twice = quoted(np.array(graph.states)[states & named], most=6)
                raise ModelError(
                    f"There are two costs for {twice}. Name each state once, or add costs with life.by_state."
                )
            named |= states

        def where(state: str, graph: Graph) -> Flags:
            return graph.live & ~named if state == others else states_of(costs, state, "costs", graph)

        one = Schedule.of(1.0)
        rules = tuple(
            PaymentRule(f"The cost in {state!r}", Due.IN_STATE, partial(where, state), one, severity=cost)
            for state, cost in costs.items()
        )
        return PaymentRules(rules, self._discounting, self.term or math.inf, frequency=1)

    def _distribution(self, life: Life, costs: Mapping[str, Severity]) -> _Costs:
        if not isinstance(life, RiskMixture):
            raise ModelError(f"Expected one life, not {type(life).__name__}. Get one from fit.life(...).")
        rules = self._rules(costs, life._graph)
        if any(risk_class.intensities.durations for risk_class in life._risk_classes):
            return CostsByDuration(life, rules, self._notes)
        return DiscreteDistribution.on_life(life, rules, 1, self._notes)

    def _one_a_year(self, life: Life) -> _Costs:
        unit = self._distribution(life, {_EVERY: _fixed(1.0)})
        if not np.all((unit.mean > 0) & np.isfinite(unit.mean)):
            raise NoValueError(
                "Weights need a life that starts alive, and a finite value in every draw. Give a term."
            )
        return unit

    def _weights(self, life: Life) -> tuple[_Costs, list[Floats]]:
        unit = self._one_a_year(life)
        parts = unit.means_by_step()
        total = np.sum(parts, axis=(0, 2))[:, None]
        return unit, [part / total for part in parts]

    def _iid(self, cost: Severity) -> "YearlyCosts":
        if cost.values.shape[1] == 1:
            amounts, which = np.unique(cost.values, return_inverse=True)
            probabilities = np.zeros((len(amounts), cost.probabilities.shape[1]))
            np.add.at(probabilities, which.ravel(), cost.probabilities)
            cost = Severity(amounts[:, None], probabilities, cost.ensemble)
        costs = YearlyCosts({ALIVE: 1.0}, **self._terms, term=self.term)
        costs._costs = {_EVERY: cost}
        return costs


def _fixed(amount: float) -> Severity:
    return Severity(np.full((1, 1), amount), np.ones((1, 1)))


def _costs_by_state(costs: Any) -> dict[str, Severity]:
    if is_table(costs):
        return _from_table(Cells(costs, "costs"))
    named = keyed(costs, "`costs`")
    if not named:
        raise ModelError(
            f"Give a cost for each state, as {{'sick': 1000}} or {{'sick': {{0: 0.9, 500: 0.1}}}}, "
            f"not {costs!r}."
        )
    by_state = {
        state: _severity(
            state, list(cost.items()) or [(0, 0)] if isinstance(cost, Mapping) else [(cost, 1.0)]
        )
        for state, cost in named.items()
    }
    return InOrder(by_state) if isinstance(named, InOrder) else by_state


def _from_table(cells: Cells) -> dict[str, Severity]:
    if not np.isnan(cells.age).all() or (cells.sex != "").any():
        raise ModelError("Yearly costs depend on the state alone. For costs by age, see from_ages or Chain.")
    states, amounts = cells.names("state"), cells.numbers("cost", ValueRange("A cost"))
    probabilities = np.nan_to_num(
        cells.numbers("probability", ValueRange("A probability", 0, 1), optional=True), nan=1.0
    )
    return {
        state: _severity(
            state, list(zip(amounts[states == state], probabilities[states == state], strict=True))
        )
        for state in dict.fromkeys(states)
    }


def _severity(state: str, outcomes: Sequence[tuple[Any, Any]]) -> Severity:
    rules = ValueRange(f"A cost in {state!r}"), ValueRange(f"The probability of a cost in {state!r}", 0, 1)
    uncertain = [value.ensemble for pair in outcomes for value in pair if isinstance(value, Estimate)]
    ensemble = reduce(paired, uncertain, CERTAIN)
    amounts, probabilities = (
        np.array(np.broadcast_arrays(*(rule.checked(_number(pair[i])) for pair in outcomes)))
        for i, rule in enumerate(rules)
    )
    totals = np.atleast_1d(probabilities.sum(axis=0))
    for total in totals[np.abs(totals - 1) > PUBLISHED_ROUNDING + 1e-12][:1]:
        raise ModelError(
            f"The probabilities of the costs in {state!r} must add up to 1, not {total:g}. Write "
            "{amount: probability}, and include the probability of no cost, as in {0: 0.9, 500: 0.1}."
        )
    return Severity(amounts, probabilities / totals, ensemble)


def _number(value: Any) -> Any:
    try:
        # The keys of a study file are always text.
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value
