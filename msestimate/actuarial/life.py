"""One person's future under every draw of a fit."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from msestimate.actuarial.accrual import accrue, share_beyond
from msestimate.actuarial.contract import Contract
from msestimate.actuarial.discounting import Discounting
from msestimate.actuarial.estimate import Estimate, source_of
from msestimate.actuarial.finite import NEVER_DIE, are_strays, finite
from msestimate.actuarial.inputs import is_number, numbers, starting_mix
from msestimate.actuarial.intensities import Intensities
from msestimate.actuarial.laws import PerDraw
from msestimate.actuarial.npv import NPVDistribution
from msestimate.actuarial.payments import benefits, unit_premiums
from msestimate.actuarial.planning import NeverEndsError, plan
from msestimate.actuarial.valuation import Valuation
from msestimate.arrays import Floats
from msestimate.errors import ModelError, quoted


class Life:
    """A person who starts in `state`: a name, or {name: probability}. Get one from `fit.life(...)`.

    Times, horizons and terms are years since that start. In the formulas, pⱼ(t) is the probability of
    being in state j after t years, qⱼₖ(t) the rate from j to k, and v(t) the discount factor.
    """

    def __init__(self, intensities: Intensities, state: str | int | Mapping[Any, float]) -> None:
        self._intensities = intensities
        self._start = starting_mix(intensities.graph, state)

    @property
    def states(self) -> tuple[str, ...]:
        """The model's states, live ones first."""
        return self._intensities.graph.states

    def expectancy(self, horizon: float | None = None) -> Estimate:
        """Expected years in each live state and in "total": ∫ pⱼ(t) dt, up to the horizon if there is one."""
        if horizon is not None and not (is_number(horizon) and horizon >= 0):
            raise ModelError(f"A horizon is a number of years, 0 or more, not {horizon!r}.")
        rates, live = self._intensities, self._intensities.graph.live
        labels = [state for state, alive in zip(self.states, live, strict=True) if alive]
        if "total" in labels:
            raise ModelError("An expectancy keeps the label 'total' for the sum. Rename the state 'total'.")
        end = math.inf if horizon is None else float(horizon)
        try:
            mesh = plan(rates, self._start, end=end, discounting=Discounting(), counted=live)
        except NeverEndsError:
            raise ModelError(f"The life expectancy is infinite: {NEVER_DIE}") from None
        years = accrue(mesh, self._start).years[:, live]
        parts = np.concatenate([years, years.sum(axis=1, keepdims=True)], axis=1)
        return Estimate(
            finite(parts.sum(axis=0).T, rates.ensemble, "The life expectancy", NEVER_DIE),
            rates.ensemble,
            name="expectancy",
            coords={"state": [*labels, "total"]},
            notes=rates.notes,
            beyond_data=share_beyond(parts, rates),
        )

    def probabilities(self, times: float | Sequence[float] | Floats) -> Estimate:
        """The probability of being in each state, by time and state. One number gives no time axis."""
        asked = _times(times)
        return self._by_time(self._probabilities(asked), asked, "probabilities", state=self.states)

    def survival(self, times: float | Sequence[float] | Floats) -> Estimate:
        """The probability of being in any live state, by time. One number gives no time axis."""
        asked = _times(times)
        alive = self._probabilities(asked)[..., self._intensities.graph.live].sum(axis=-1)
        return self._by_time(np.minimum(alive, 1.0), asked, "survival")

    def present_value(self, contract: Contract) -> Estimate:
        """The expected present value of the benefits, which is the net single premium.

        With annuities aⱼ and lump sums bⱼₖ it is ∫ v(t) Σⱼ pⱼ(t) (aⱼ + Σₖ qⱼₖ(t) bⱼₖ) dt, over the term.
        """
        valuation = Valuation(benefits(contract, self._intensities), self._start)
        return valuation.estimate(valuation.mean, "present_value")

    def premium(self, contract: Contract) -> Estimate:
        """The level net premium a year: the value of the benefits over that of 1 a year in premiums."""
        payments = benefits(contract, self._intensities)
        due = unit_premiums(contract, payments.intensities)
        outgo, income = Valuation(payments, self._start), Valuation(due, self._start, "The premiums' value")
        if not are_strays(income.mean == 0, income.ensemble):
            raise ModelError(
                f"No premium would ever be paid: this life does not reach {quoted(contract.premium_states)} "
                "while premiums are due. Change premium_states, or call present_value for the single premium."
            )
        with np.errstate(all="ignore"):
            level = outgo.mean / income.mean
        if (income.mean == 0).any():
            level = finite(level, income.ensemble, "The premium", "no premium state is ever reached.")
        return outgo.estimate(np.where(np.isnan(level), np.inf, level), "premium")

    def npv(self, contract: Contract) -> NPVDistribution:
        """The distribution of the present value of the benefits that this one life will receive."""
        return NPVDistribution(PerDraw(Valuation(benefits(contract, self._intensities), self._start)))

    def __repr__(self) -> str:
        shares = {state: share for state, share in zip(self.states, self._start, strict=True) if share}
        mix = ", ".join(f"{state!r} ({share:.1%})" for state, share in shares.items())
        source = source_of(self._intensities.ensemble)
        return f"Life starting in {mix if len(shares) > 1 else quoted(shares)} ({source})"

    def _probabilities(self, times: Floats) -> Floats:
        """By column, time (if `times` has that axis) and state."""
        mesh = plan(
            self._intensities, self._start, end=times.max(), discounting=Discounting(), stops=times.ravel()
        )
        edges = np.searchsorted(mesh.edges, times)
        blocks = [mesh.march(mesh.rates(columns), self._start)[0][edges] for columns in mesh.blocks()]
        return np.minimum(np.moveaxis(np.concatenate(blocks, axis=-1), -1, 0), 1.0)

    def _by_time(self, values: Floats, times: Floats, name: str, **labels: Sequence[str]) -> Estimate:
        rates = self._intensities
        coords = {"time": times.tolist(), **labels} if times.ndim else labels
        notes = (*rates.notes, *_extrapolation(rates.observed, times.max()))
        return Estimate(values, rates.ensemble, name=name, coords=coords, notes=notes)


def _times(given: Any) -> Floats:
    times = numbers(given, "Times are years since the start")
    if not np.all((times >= 0) & np.isfinite(times)):
        raise ModelError(f"Times are years since the start, finite and not negative, not {given!r}.")
    return times


def _extrapolation(observed: tuple[float, float] | None, end: float) -> list[str]:
    """A note if any of the first `end` years lie outside the data."""
    first, last = observed or (0.0, math.inf)
    if end == 0 or (first <= 0 and end <= last):
        return []
    if last <= max(first, 0) or end <= first:
        return ["All of these years lie beyond the ages or times observed."]
    return [f"Only years {max(first, 0):.3g} to {min(last, end):.3g} lie within the ages or times observed."]
