"""`Life`: one person's future under every draw of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from msestimate.actuarial.contracts.amounts_by_state import table_by_state
from msestimate.actuarial.life.measures.contract_values import ContractValues
from msestimate.actuarial.life.measures.expectancies import Expectancies
from msestimate.actuarial.life.measures.transitions import States, TransitionMeasures
from msestimate.actuarial.life.phase_type_lifetime import PhaseType
from msestimate.actuarial.life.simulation import Simulation
from msestimate.actuarial.life.state_cost_calibration import CostsByAge, StateCosts, costs_by_state
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.judgement import Factor
from msestimate.actuarial.process.risk_classes import RiskClass, RiskMixture
from msestimate.actuarial.process.scenarios import SCENARIO, Scaling, Window
from msestimate.core.arguments import end_of, one_of, starting_mix
from msestimate.core.display.notebook import card
from msestimate.core.errors import quoted
from msestimate.core.estimate import Estimate, source_of

_WHO = ("This is for", SCENARIO)  # how the notes begin that say who a life is
_LISTED = 8  # starting states in a repr


class Life(Expectancies, TransitionMeasures, ContractValues):
    """A person who starts in `state`: a name, or {name: probability}. Get one from `fit.life(...)`.

    Times, horizons and terms are years since that start. In the formulas, pⱼ(t) is the probability of
    being in state j after t years, qⱼₖ(t) the rate from j to k, and v(t) the discount factor.
    """

    def __init__(self, intensities: Intensities, state: str | int | Mapping[Any, float]) -> None:
        phases = intensities.phases
        start = starting_mix(phases.visible, state)[phases.state]
        if phases.any_hidden:
            start = start * phases.on_entry(intensities.at(np.zeros(1), None)[0]).T
        super().__init__([RiskClass(intensities, start)])

    @classmethod
    def _of(cls, risk_classes: Sequence[RiskClass]) -> "Life":
        life = cls.__new__(cls)
        RiskMixture.__init__(life, risk_classes)
        return life

    def scenario(
        self,
        scale: Factor | Mapping[str | int, Factor],
        *,
        states: States | None = None,
        ages: Sequence[float | None] | None = None,
        years: Sequence[float | None] | None = None,
    ) -> "Life":
        """The same life with some rates multiplied. It keeps the draws, so `changed - original` is paired.

        Parameters
        ----------
        scale
            ``{"a -> b": factor}``, or ``{state: factor}`` for every transition into that state, or one
            factor for all rates. A transition named both ways gets both. An uncertain factor is an
            `Estimate` from the same fit, a range (low, high) that holds it with 95% probability and within
            which it is lognormal, or a distribution of `scipy.stats`.
        states
            Scale only the transitions out of these states. Here and in `scale`, "alive" stands for all live
            states and "171..200" for a run of them, so ``{"alive": 0.9}`` slows aging by a tenth.
        ages, years
            Scale only within (from, until), as ages or as years since the start. None leaves an end open.
        """
        windows = Window.of("age", ages), Window.of("year", years)
        scaling = Scaling.of(self._graph, self._ensemble, scale, states, *windows)
        return Life._of(
            [replace(one, intensities=scaling.applied(one.intensities)) for one in self._risk_classes]
        )

    def lifetime(self) -> PhaseType:
        """The distribution of the years until death, which is phase-type. The rates must be constant."""
        return PhaseType._of(self)

    def by_state(
        self, figures: Mapping[str | int, float | Estimate] | Sequence[float] | Estimate
    ) -> Estimate:
        """Figures as an `Estimate` by live state, to add to others or to use as costs.

        They are {state: figure}, or a list with one for each live state. "alive" stands for all live states
        and "1..100" for a run of them. A state that is named twice gets the sum, and one that is not named 0.
        """
        return table_by_state(figures, self._graph, "`figures`")

    def costs_by_state(
        self,
        costs: CostsByAge,
        *,
        ages: Sequence[float | None] | None = None,
        bounds: Sequence[float | None] | None = None,
    ) -> StateCosts:
        """Costs a year that rise from each live state to the next, and best match average costs by age.

        Each draw gets its own, by least squares on this life's survivors, so start it at the youngest age.

        Parameters
        ----------
        costs
            {age: cost} by the age at which each band begins, a table of `age` and `cost`, or a function of
            age.
        ages
            The first and the last age to match. By default all of the bands, or up to 100 for a function.
        bounds
            The least and the most that a state may cost. By default 0 and the largest cost by age.
        """
        return costs_by_state(self, costs, ages, bounds)

    def simulate(
        self,
        n: int,
        *,
        seed: int | None = None,
        horizon: float | None = None,
        rates: Literal["estimate", "draws"] = "estimate",
    ) -> Simulation:
        """The paths of `n` independent people in continuous time, to the horizon or else the end of life.

        With `rates="estimate"` everyone follows the maximum-likelihood rates, or else the mean of the draws'
        log rates, so paths differ by process risk alone. If the start differs by draw, as under
        `PhaseTypeAging`, a posterior's draw of median life expectancy is used. With `rates="draws"` each
        person follows a draw taken at random, which adds parameter risk.
        """
        one_of(rates, ("estimate", "draws"), "rates")
        return Simulation(self._risk_classes, n, seed, end_of(horizon), draws=rates == "draws")

    def __repr__(self) -> str:
        start = self._starting_shares
        shares = {state: share for state, share in zip(self.states, start, strict=True) if share}
        mix = ", ".join(f"{state!r} ({share:.1%})" for state, share in shares.items())
        where = mix if len(shares) > 1 else quoted(shares)
        if len(shares) > _LISTED:
            where = f"a mix of {len(shares):,} states, most likely {self.states[start.argmax()]!r},"
        ages = sorted(
            {age for risk_class in self._risk_classes if (age := risk_class.intensities.age) is not None}
        )
        if ages:
            where += f" at age {ages[0]:g}" if len(ages) == 1 else f" at ages {ages[0]:g} to {ages[-1]:g}"
        clocks = {risk_class.intensities.clocks for risk_class in self._risk_classes}
        if len(clocks) == 1:
            where += "".join(f", {clock.name} {reading:g}" for clock, reading in clocks.pop())
        if len(self._risk_classes) > 1:
            where += f", a mix of {len(self._risk_classes):,} risk classes"
        notes = [note for note in self._notes if note.startswith(_WHO)]
        return "\n".join([f"Life starting in {where.rstrip(',')} ({source_of(self._ensemble)})", *notes])

    def _repr_html_(self) -> str:
        title, *notes = repr(self).splitlines()
        return card(title, notes=notes)
