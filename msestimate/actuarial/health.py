"""Questions about a life that involve no money."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from msestimate.actuarial.accrual import accrue, share_beyond
from msestimate.actuarial.discounting import Discounting
from msestimate.actuarial.estimate import Estimate
from msestimate.actuarial.finite import NEVER_DIE, finite
from msestimate.actuarial.inputs import is_number, numbers
from msestimate.actuarial.planning import NeverEndsError, plan
from msestimate.actuarial.strands import Stranded
from msestimate.arrays import Floats
from msestimate.errors import ModelError


class HealthQuestions(Stranded):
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
