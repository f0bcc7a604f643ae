"""Health costs that fall due once a year (Govorun, Latouche and Loisel, 2015)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from msestimate.actuarial.contracts.amounts_by_state import InOrder, keyed, on_graph
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.schedule_tables import Cells
from msestimate.actuarial.contracts.schedules import CERTAIN, Rule, Varying, is_table, schedule_of
from msestimate.actuarial.engines.discrete_time.cost_distribution import YearlyLaw
from msestimate.actuarial.engines.discrete_time.cost_moments import CostTable
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.actuarial.process.risk_classes import RiskMixture
from msestimate.core.arguments import ALIVE, PUBLISHED_ROUNDING, is_number, named_states
from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, NoValueError, counted, quoted
from msestimate.core.estimate import Estimate, paired
from msestimate.core.phases import Phases
from msestimate.observations.files.table import Source

if TYPE_CHECKING:
    from msestimate.actuarial.life.life import Life

Cost: TypeAlias = float | Estimate | Mapping[float | str, float | Estimate]
Steps: TypeAlias = float | Mapping[float | str, float]

_EVERY = "every live state"  # even in a model with a state called "alive"


@dataclass(frozen=True, eq=False)
class _Lottery:
    """One year's cost. Amounts and chances are by amount and column; one column may serve all."""

    amounts: Floats
    chances: Floats
    ensemble: Ensemble = CERTAIN


class YearlyCosts:
    """A cost at the start of each year, by the state that the year begins in: S = Σ v(t) X(t), from t = 0.

    `costs` is {state: cost}, or a table with the columns `state`, `cost` and perhaps `probability`. A cost is
    an amount, an `Estimate` that pairs with the life's draws, or a distribution {amount: probability}, which
    is drawn afresh each year. "alive" stands for each live state that is not named, so that alone it gives
    costs that are independent and identically distributed. Other states cost nothing. "1..100" is a run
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
        self.term, self._lotteries = term, _lotteries(costs)
        self._notes = costs.notes if isinstance(costs, Estimate) else ()

    def npv(self, life: "Life") -> NPVDistribution:
        """The distribution of S for one life.

        Refused if v·ρ ≥ 1, where ρ is the spectral radius of the yearly matrix among the states that the life
        can reach and that lead to costs. Its standard deviation needs v²·ρ < 1.
        """
        return NPVDistribution(self._law(life, self._lotteries))

    def weights(self, life: "Life") -> Estimate:
        """The importance of each year j from 0: βⱼ = vʲ S(j) / Σ vʲ S(j), for survival S (equation 28)."""
        law, shares = self._weights(life)
        by_year = np.sum(shares, axis=0)
        coords = {"year": list(range(by_year.shape[1]))}
        return Estimate(by_year, law.ensemble, name="weights", coords=coords, notes=law.notes)

    def matched(self, life: "Life") -> "YearlyCosts":
        """Independent, identically distributed costs with the same mean of S for this life, in every draw.

        A year's cost is that of year j of these costs among the living, with the chance βⱼ of `weights`.
        """
        law, live = self._one_a_year(life), life._phases.hidden.live
        table, ensemble = _laid_out(self._lotteries, life._phases)
        if table.paying[~live].any():
            raise ModelError("Costs in a state that is never left cannot be matched by costs while alive.")
        years = law.years.sum(axis=(1, 2))[:, live]
        chances = (years / years.sum(axis=1, keepdims=True))[:, :, None] * table.chances[:, table.kind[live]]
        amounts = table.amounts[:, table.kind[live]].reshape(len(table.amounts), -1).T
        return self._iid(
            _Lottery(amounts, chances.reshape(len(chances), -1).T, paired(law.ensemble, ensemble))
        )

    @classmethod
    def from_ages(
        cls,
        costs: Varying,
        life: "Life",
        *,
        interest: Steps | None = None,
        force: Steps | None = None,
        discount: Steps | None = None,
        term: int | None = None,
    ) -> "YearlyCosts":
        """Independent, identically distributed costs from average costs by age (equation 27).

        A year's cost is that of the life's age plus j, with the chance βⱼ of `weights`. `costs` is
        {age: cost} by the age at which each band begins, a function of age, or a table of `age` and `cost`.
        """
        unit = cls({ALIVE: 1.0}, interest=interest, force=force, discount=discount, term=term)
        rule = Rule("The cost")
        cells = Cells(costs, "costs") if is_table(costs) else None  # type: ignore[arg-type]
        by_age = (
            cells.schedule(cells.numbers("cost", rule)[:, None], rule) if cells else schedule_of(costs, rule)
        )
        if by_age.durations > 1 or by_age.by_sex:
            raise ModelError("Give the costs of one sex by age, as {0: 900, 40: 1500}, not as a list.")
        law, shares = unit._weights(life)
        starts = [risk_class.intensities.age for risk_class in life._risk_classes]
        ages = [None if age is None else age + year for age in starts for year in range(shares[0].shape[1])]
        amounts = np.array(np.broadcast_arrays(*(by_age.at(age, None)[0] for age in ages)))
        return unit._iid(_Lottery(amounts, np.hstack(shares).T, paired(law.ensemble, by_age.ensemble)))

    def __repr__(self) -> str:
        kind = "random" if any(len(one.amounts) > 1 for one in self._lotteries.values()) else "constant"
        states = (
            quoted(self._lotteries) if len(self._lotteries) <= 6 else counted(len(self._lotteries), "state")
        )
        states = _EVERY if list(self._lotteries) == [_EVERY] else states
        terms = self._terms | ({"term": self.term} if self.term else {})
        return f"YearlyCosts({kind} in {states}, {', '.join(f'{k}={v!r}' for k, v in terms.items())})"

    def _law(self, life: "Life", lotteries: Mapping[str, _Lottery]) -> YearlyLaw:
        if not isinstance(life, RiskMixture):
            raise ModelError(f"Expected one life, not {type(life).__name__}. Get one from fit.life(...).")
        table, ensemble = _laid_out(lotteries, life._phases)
        term, ensemble = self.term or math.inf, paired(life._ensemble, ensemble)
        return YearlyLaw(life, table, self._discounting, term, ensemble, (*life._notes, *self._notes))

    def _one_a_year(self, life: "Life") -> YearlyLaw:
        law = self._law(life, {_EVERY: _Lottery(np.ones((1, 1)), np.ones((1, 1)))})
        if not np.all((law.mean > 0) & np.isfinite(law.mean)):
            raise NoValueError(
                "Weights need a life that starts alive, and a finite value in every draw. Give a term."
            )
        return law

    def _weights(self, life: "Life") -> tuple[YearlyLaw, list[Floats]]:
        law = self._one_a_year(life)
        parts = law.yearly_means()
        total = np.sum(parts, axis=(0, 2))[:, None]
        return law, [part / total for part in parts]

    def _iid(self, lottery: _Lottery) -> "YearlyCosts":
        if lottery.amounts.shape[1] == 1:
            amounts, which = np.unique(lottery.amounts, return_inverse=True)
            chances = np.zeros((len(amounts), lottery.chances.shape[1]))
            np.add.at(chances, which.ravel(), lottery.chances)
            lottery = _Lottery(amounts[:, None], chances, lottery.ensemble)
        costs = YearlyCosts({ALIVE: 1.0}, **self._terms, term=self.term)
        costs._lotteries = {_EVERY: lottery}
        return costs


def _lotteries(costs: Any) -> dict[str, _Lottery]:
    if is_table(costs):
        return _from_table(Cells(costs, "costs"))
    named = keyed(costs, "`costs`")
    if not named:
        raise ModelError(
            f"Give a cost for each state, as {{'sick': 1000}} or {{'sick': {{0: 0.9, 500: 0.1}}}}, "
            f"not {costs!r}."
        )
    lotteries = {
        state: _lottery(state, list(cost.items()) or [(0, 0)] if isinstance(cost, Mapping) else [(cost, 1.0)])
        for state, cost in named.items()
    }
    return InOrder(lotteries) if isinstance(named, InOrder) else lotteries


def _from_table(cells: Cells) -> dict[str, _Lottery]:
    if not np.isnan(cells.age).all() or (cells.sex != "").any():
        raise ModelError("Yearly costs depend on the state alone. For costs by age, see from_ages or Chain.")
    states, amounts = cells.names("state"), cells.numbers("cost", Rule("A cost"))
    chances = np.nan_to_num(cells.numbers("probability", Rule("A probability", 0, 1), optional=True), nan=1.0)
    return {
        state: _lottery(state, list(zip(amounts[states == state], chances[states == state], strict=True)))
        for state in dict.fromkeys(states)
    }


def _lottery(state: str, outcomes: Sequence[tuple[Any, Any]]) -> _Lottery:
    rules = Rule(f"A cost in {state!r}"), Rule(f"The probability of a cost in {state!r}", 0, 1)
    uncertain = [value.ensemble for pair in outcomes for value in pair if isinstance(value, Estimate)]
    ensemble = reduce(paired, uncertain, CERTAIN)
    amounts, chances = (
        np.array(np.broadcast_arrays(*(rule.checked(_number(pair[i])) for pair in outcomes)))
        for i, rule in enumerate(rules)
    )
    totals = np.atleast_1d(chances.sum(axis=0))
    for total in totals[np.abs(totals - 1) > PUBLISHED_ROUNDING + 1e-12][:1]:
        raise ModelError(
            f"The probabilities of the costs in {state!r} must add up to 1, not {total:g}. Write "
            "{amount: probability}, and include the chance of no cost, as in {0: 0.9, 500: 0.1}."
        )
    return _Lottery(amounts, chances / totals, ensemble)


def _number(value: Any) -> Any:
    try:
        # The keys of a study file are always text.
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _laid_out(lotteries: Mapping[str, _Lottery], phases: Phases) -> tuple[CostTable, Ensemble]:
    graph = phases.visible
    lotteries, named = on_graph(lotteries, graph, "`costs`"), np.zeros(len(graph.states), dtype=bool)
    everyone = lotteries.get(_EVERY) or (None if ALIVE in graph.states else lotteries.get(ALIVE))
    placed = dict.fromkeys(np.flatnonzero(graph.live).tolist(), everyone) if everyone else {}
    for state, lottery in lotteries.items():
        if lottery is not everyone:
            states = named_states(graph, state, "costs")
            if (states & named).any():
                twice = quoted(np.array(graph.states)[states & named], most=6)
                raise ModelError(
                    f"There are two costs for {twice}. Name each state once, or add costs with life.by_state."
                )
            named |= states
            placed |= dict.fromkeys(np.flatnonzero(states).tolist(), lottery)
    # The first kind costs nothing.
    kinds = [_Lottery(np.zeros((1, 1)), np.ones((1, 1))), *dict.fromkeys(placed.values())]
    size, rank = max(len(one.amounts) for one in kinds), {one: place for place, one in enumerate(kinds)}
    amounts = np.zeros((max(one.amounts.shape[1] for one in kinds), len(kinds), size))
    chances = np.zeros((max(one.chances.shape[1] for one in kinds), len(kinds), size))
    for place, one in enumerate(kinds):
        amounts[:, place, : len(one.amounts)] = one.amounts.T
        chances[:, place, : len(one.amounts)] = one.chances.T
    kind = np.array([rank[placed.get(state, kinds[0])] for state in phases.state.tolist()])
    return CostTable(amounts, chances, kind), reduce(paired, (one.ensemble for one in kinds))
