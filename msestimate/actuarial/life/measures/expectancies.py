"""Life and health expectancies, QALYs, state probabilities, survival and prevalence."""

from collections.abc import Mapping, Sequence

import numpy as np

from msestimate.actuarial.contracts.amounts_by_state import table_by_state
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.occupancy import state_probabilities
from msestimate.actuarial.engines.occupancy.expected_years import share_beyond
from msestimate.actuarial.engines.occupancy.infinite_results import NEVER_DIE, finite, in_draws
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.life.measures.base import Measures
from msestimate.core.arguments import end_of, times_of
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, NoValueError
from msestimate.core.estimate import Estimate, paired
from msestimate.markov.uniformization.resolvent import product

Rate = float | Mapping[float | str, float] | None


class Expectancies(Measures):
    """The methods of `Life` about where it is and how many years it spends there."""

    def expectancy(
        self,
        horizon: float | None = None,
        *,
        curtate: bool = False,
        interest: Rate = None,
        force: Rate = None,
        discount: Rate = None,
    ) -> Estimate:
        """Expected years in each live state and in "total": ∫ pⱼ(t) dt, up to the horizon if there is one.

        With `curtate` only completed years count, each for the state in which it ends: Σ pⱼ(k) over
        k = 1, 2, … One of `interest`, `force` and `discount`, as in a `Contract`, discounts the years.
        """
        labels = self._names(self._graph.live)
        if "total" in labels:
            raise ModelError("An expectancy keeps the label 'total' for the sum. Rename the state 'total'.")
        discounting = _discounting(interest=interest, force=force, discount=discount)
        what, reason = "The life expectancy", _why_infinite(discounting)
        years = self._years(end_of(horizon), discounting, what, curtate=curtate)
        parts = np.concatenate([years, years.sum(axis=1, keepdims=True)], axis=1)
        name = f"{_prefix(discounting)}{'curtate ' if curtate else ''}expectancy"
        values = finite(parts.sum(axis=0).T, self._ensemble, what, reason)
        return self._estimate(values, name, {"state": [*labels, "total"]}, parts)

    def qalys(
        self,
        weights: Mapping[str | int, float | Estimate] | Sequence[float] | Estimate,
        *,
        horizon: float | None = None,
        interest: Rate = None,
        force: Rate = None,
        discount: Rate = None,
    ) -> Estimate:
        """Quality-adjusted life years: ∫ v(t) Σⱼ wⱼ pⱼ(t) dt, from a weight wⱼ for every live state.

        The weights take the forms of `by_state`. The years are discounted only if one of
        `interest`, `force` and `discount` is given, as in a `Contract`.
        """
        given = table_by_state(weights, self._graph, "`weights`", complete=True)
        ensemble = paired(self._ensemble, given.ensemble)
        discounting = _discounting(interest=interest, force=force, discount=discount)
        what = "The number of QALYs"
        years = self._years(end_of(horizon), discounting, what, curtate=False)
        with np.errstate(invalid="ignore"):
            parts = product(years, given.values.T).sum(axis=1)
            values = finite(parts.sum(axis=0), ensemble, what, _why_infinite(discounting))
        return Estimate(
            values,
            ensemble,
            name=f"{_prefix(discounting)}QALYs",
            notes=(*self._notes, *given.notes),
            beyond_data=share_beyond(parts, self._risk_classes[0].intensities),
        )

    def probabilities(self, times: float | Sequence[float] | Floats) -> Estimate:
        """The probability of being in each state, by time and state. One number gives no time axis."""
        asked = times_of(times)
        return self._by_time(self._probabilities(asked), asked, "probabilities", state=self.states)

    def survival(self, times: float | Sequence[float] | Floats) -> Estimate:
        """The probability of being in any live state, by time. One number gives no time axis."""
        asked = times_of(times)
        return self._by_time(
            self._mixed(lambda one: state_probabilities.survival(one, asked.ravel())), asked, "survival"
        )

    def prevalence(self, times: float | Sequence[float] | Floats) -> Estimate:
        """The share of the survivors in each live state, pⱼ(t) / Σₖ pₖ(t), by time and state."""
        asked = times_of(times)
        mix, log_alive = np.zeros(()), np.array(-np.inf)
        for risk_class in self._present:
            shares, log = state_probabilities.among_survivors(risk_class, asked.ravel())
            shares = self._phases.by_live_state(shares)
            log += np.log(risk_class.weight)
            log_alive = np.logaddexp(log_alive, log)
            own = np.exp(log - np.where(np.isinf(log_alive), 0.0, log_alive))[:, None]
            shares *= own
            shares += (1 - own) * mix
            mix = shares
        extinct = np.isinf(log_alive)
        if extinct.any():
            raise NoValueError(
                f"Prevalence is a share of the survivors, but{in_draws(extinct.any(axis=0), self._ensemble)} "
                f"practically nobody is alive after {asked.ravel()[extinct.any(axis=1)].min():g} years. Ask "
                "for earlier times, on a life that starts in a live state."
            )
        return self._by_time(mix, asked, "prevalence", state=self._names(self._graph.live))

    def _probabilities(self, times: Floats) -> Floats:
        return self._phases.by_state(
            self._mixed(lambda risk_class: state_probabilities.probabilities(risk_class, times.ravel()))
        )

    def _years(self, end: float, discounting: Discounting, what: str, *, curtate: bool) -> Floats:
        years = state_probabilities.whole_years if curtate else state_probabilities.years
        try:
            return self._phases.by_live_state(
                self._mixed(lambda risk_class: years(risk_class, end, discounting))
            )
        except NeverEndsError:
            raise NoValueError(f"{what} is infinite: {_why_infinite(discounting)}") from None


def _discounting(**forms: Rate) -> Discounting:
    given = {form: value for form, value in forms.items() if value is not None}
    if len(given) > 1:
        raise ModelError(f"Give at most one of interest, force and discount, not {' and '.join(given)}.")
    return Discounting.of(*given.popitem()) if given else Discounting()


def _prefix(discounting: Discounting) -> str:
    return "discounted " if any(discounting.forces) else ""


def _why_infinite(discounting: Discounting) -> str:
    if discounting.forces[-1] >= 0:
        return NEVER_DIE
    return (
        f"a discount factor of {np.exp(-discounting.forces[-1]):.6g} a year grows at least as fast as people "
        "die. Give a horizon, in years, or a lower discount factor."
    )
