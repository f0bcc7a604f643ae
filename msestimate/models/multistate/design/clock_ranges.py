"""Where the data end on each clock, where its effect is held, and the variables derived from it."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.clocks import Clock
from msestimate.models.formula.clock_terms import LOGARITHM, SEASON, STEP, Derived
from msestimate.models.formula.variables import Values, Variable

HOLD_AGE = 120.0
BEYOND_ANY_LIFE = 250.0  # years past the data


class ClockRanges:
    """The clocks that a design uses. In each method, `given` holds the user's own holds, by clock."""

    def __init__(
        self, clocks: Mapping[str, Clock], variables: Mapping[str, Variable], walks: Collection[str] = ()
    ) -> None:
        """`walks` are the clocks of any random walks, whose whole point is to go on."""
        self._clocks, self._variables, self._walks = clocks, variables, walks

    def hold(self, clock: str, given: Mapping[str, float]) -> float:
        """The reading from which a clock's effect stands still."""
        if clock in given:
            return given[clock]
        last = self._variables[clock].covered[1]
        if clock == "age":
            return max(last, HOLD_AGE)
        stops = (clock == "time" and clock not in self._walks) or self._clocks[clock].is_duration
        return last if stops else last + BEYOND_ANY_LIFE

    def hold_in_logarithm(self, clock: str, given: Mapping[str, float]) -> float:
        """A Weibull stay goes on beyond the longest one observed."""
        return given.get(clock, math.inf if self._clocks[clock].is_duration else self.hold(clock, given))

    def derive(self, derived: Derived, readings: Values, given: Mapping[str, float]) -> Floats:
        clock, reading = derived.clock, np.asarray(readings[derived.clock], dtype=float)
        if derived.kind == SEASON:
            return reading
        if derived.kind == LOGARITHM:
            return np.minimum(reading, self.hold_in_logarithm(clock, given))
        if derived.kind == STEP:
            steps = np.array(self._variables[clock].steps)
            held = np.minimum(reading, self.hold(clock, given))
            return np.asarray(steps[np.maximum(np.searchsorted(steps, held, side="right") - 1, 0)])
        return self._difference(clock, derived.less, readings, given).round(10)

    def _difference(self, clock: str, less: str, readings: Values, given: Mapping[str, float]) -> Floats:
        first, second = (np.asarray(readings[name], dtype=float) for name in (clock, less))
        durations = self._clocks[clock].is_duration, self._clocks[less].is_duration
        # A running clock less a duration is its reading at the onset, which is held as the clock is.
        if durations == (False, True):
            return np.minimum(first - second, self.hold(clock, given))
        if durations == (True, False):
            return np.maximum(first - second, -self.hold(less, given))
        # In a period table, each age has the cohort that is of that age in the year held.
        if not any(durations) and {clock, less} & set(given):
            first = np.minimum(first, self.hold(clock, given))
            second = np.minimum(second, self.hold(less, given))
        return first - second
