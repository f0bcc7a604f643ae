"""A fit's clocks in a prediction: where each one's effect bends and stops, and how results say so."""

import math
from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from msestimate.actuarial.process.intensities import Duration
from msestimate.core.arguments import finite_number
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError
from msestimate.models.formula.clock_terms import DIFFERENCE, LOGARITHM, SEASON
from msestimate.models.formula.expressions import variables
from msestimate.models.multistate.design.clock_ranges import BEYOND_ANY_LIFE, HOLD_AGE
from msestimate.models.multistate.design.design_matrix import Design

_LONGEST_HOLD = 1000.0  # years past the data


class Extrapolation:
    """`holds` are the readings at which the user has stopped any of the design's clocks."""

    def __init__(self, design: Design, given: Mapping[str, Any]) -> None:
        self._design, self._terms = design, design.structure.clock_terms
        self.holds = _read_holds(design, given)
        self._held_with_age: set[str] = set()
        self._differences = [each for each in self._terms.derived if each.kind == DIFFERENCE]
        self.running = [clock for clock in design.clocks if clock not in design.structure.timed]
        direct = {name for factor in self._terms.factors for name in variables(factor.argument)}
        self._trends = direct | {e.clock for e in self._terms.derived if e.kind not in (SEASON, DIFFERENCE)}

    def for_life(self, start: Mapping[str, float]) -> "Extrapolation":
        """With each unheld trend stopping when age does.

        A death rate that had stopped rising with age, but kept falling with the year, would leave some people
        alive for ever.
        """
        if "age" not in self._design.smooth_clocks:
            return self
        years = max(max(self.hold("age"), HOLD_AGE) - start["age"], 0.0)
        settled = {*CLOCKS, *self.holds, *self._design.structure.tables.variables}
        trends = (clock for clock in self.running if clock in self._terms.sloped and clock not in settled)
        holds = {clock: start[clock] + years for clock in trends if start[clock] + years < self.hold(clock)}
        other = copy(self)
        other.holds, other._held_with_age = self.holds | holds, set(holds)
        return other

    def hold(self, clock: str) -> float:
        """The reading from which neither the clock nor its logarithm has any more effect."""
        if clock in self._terms.clocks_in(LOGARITHM):
            return self._design.ranges.hold_in_logarithm(clock, self.holds)
        return self._design.ranges.hold(clock, self.holds)

    def never_stops(self, clock: str) -> bool:
        """Whether a rate changes for ever with this clock while the others stand still."""
        timed = self._design.structure.timed
        at_onset = any(
            clock in (each.clock, each.less) and (each.clock in timed or each.less in timed)
            for each in self._differences
        )
        return at_onset or clock in self._terms.clocks_in(SEASON)

    def is_smooth(self, clock: str, reading: float) -> bool:
        """Whether a rate changes gradually with the clock, anywhere after this reading."""
        return clock in self._design.smooth_clocks and (reading < self.hold(clock) or self.never_stops(clock))

    def corners(self, clock: str) -> list[float]:
        """Readings at which a rate jumps or changes its form. The last is where it stops changing."""
        design, hold = self._design, self.hold(clock)
        seen, corners = design.variables[clock], design.breaks(clock)
        if clock in self._terms.sloped:
            own = design.ranges.hold(clock, self.holds)
            corners += [reading for reading in (seen.low, seen.high, own) if reading <= own]
        if clock in design.smooth_clocks and math.isfinite(hold):
            corners.append(hold)
        # Once one clock of a cohort is held, the other moves through the cohorts.
        for each in self._differences:
            if clock == each.less and each.clock in self.holds and clock in self.running:
                corners += [self.holds[each.clock] - cut for cut in design.cuts_of(each.key)]
            if clock == each.clock and each.less in self.holds and each.less in self.running:
                corners += [self.holds[each.less] + cut for cut in design.cuts_of(each.key)]
        for last in (last for walked, last, _ in design.walk_ends if walked == clock):
            corners += (last + np.arange(1, BEYOND_ANY_LIFE + 1)).tolist()
        # A table goes on where the formula is held, unless the user has held its clock.
        table_hold = math.inf if clock == "age" else self.holds.get(clock, math.inf)
        steps = [reading for reading in design.structure.tables.breaks(clock) if reading <= table_hold]
        return [reading for reading in corners if reading <= hold] + steps

    def duration(self, name: str, start: float) -> Duration:
        structure = self._design.structure
        breaks = tuple(sorted({reading for reading in self.corners(name) if reading > 0}))
        stops = math.isfinite(self.hold(name)) and not self.never_stops(name)
        return Duration(
            name,
            restarts=structure.clocks[name].restarts_on(structure.graph),
            affects=np.array([name in structure.variables_of(t) for t in structure.graph.transitions]),
            start=start,
            breaks=breaks,
            smooth=self.is_smooth(name, 0.0),
            constant_from=max(breaks, default=0.0) if stops else math.inf,
            observed=self._design.variables[name].covered[1],
        )

    def observed_years(self, start: Mapping[str, float]) -> tuple[float, float] | None:
        """The years from the start in which every running clock with a trend is inside the data."""
        ranges = []
        for clock in (clock for clock in self.running if clock in self._trends):
            low, high = self._design.variables[clock].covered
            # A period table of a year that was observed never leaves the data.
            stays_inside = clock not in CLOCKS and self.holds.get(clock, math.inf) <= high
            ranges.append((low - start[clock], math.inf if stays_inside else high - start[clock]))
        return (float(np.max(ranges, axis=0)[0]), float(np.min(ranges, axis=0)[1])) if ranges else None

    def is_outside(self, clock: str, readings: Any) -> bool:
        low, high = self._design.variables[clock].covered
        return bool(readings.min() < low or readings.max() > min(high, self.hold(clock)))

    def rule(self, clock: str) -> str:
        low, high = self._design.variables[clock].covered
        sentences = [f"The data cover {clock} {_short(low)} to {_short(high)}."]
        direct = any(clock in variables(factor.argument) for factor in self._terms.factors)
        if clock in self._terms.clocks_in(LOGARITHM):
            hold = self.hold(clock)
            end = f"up to {clock} {_short(hold)}" if math.isfinite(hold) else "beyond that too"
            sentences.append(f"Its logarithm is followed {end}.")
        if direct or (clock in self._trends and clock not in self._terms.clocks_in(LOGARITHM)):
            sentences.append(self._trend_rule(clock, high))
        for each in (e for e in self._differences if e.clock == clock):
            sentences.append(f"The difference {each.clock} - {each.less} stays the same while both run.")
        if clock in self._design.structure.walks and self.hold(clock) > high:
            sentences.append(
                "Its random walk goes on as well, on one path in each draw, which all lives share."
            )
        if clock in self._terms.clocks_in(SEASON):
            sentences.append("Its season keeps running.")
        for each in (
            e for e in self._terms.derived if e.clock == clock and e.kind in (DIFFERENCE, LOGARITHM)
        ):
            curves = (f for f in self._terms.factors if each.key in variables(f.argument) and f.basis)
            sentences += [f"Beyond the data, {factor.name} keeps its nearest value." for factor in curves]
        return " ".join(sentences)

    def _trend_rule(self, clock: str, high: float) -> str:
        hold = self._design.ranges.hold(clock, self.holds)
        if clock not in self._terms.sloped and hold >= high:
            return "Outside that range the nearest band applies."
        if hold <= high and clock not in self._held_with_age:
            return f"Its effect is held from {clock} {_short(hold)}."
        above = ", above any Makeham constant" * bool(self._design.structure.makeham)
        advice = f" Pass hold={{{clock!r}: ...}} to stop it sooner."
        line = f"Outside that range its effect goes on as a straight line in the log rate{above}"
        if clock in self._held_with_age:
            return f"{line}, up to age {_short(max(self.hold('age'), HOLD_AGE))}.{advice}"
        by_default = clock not in (*CLOCKS, *self.holds)
        return f"{line}, and is held from {clock} {_short(hold)}.{advice * by_default}"


def _short(reading: float) -> str:
    return f"{round(reading, 2):g}"


def _read_holds(design: Design, given: Mapping[str, Any]) -> dict[str, float]:
    holds = {}
    for clock, value in given.items():
        if value is None:
            continue
        argument = f"`hold_{clock}_from`" if clock in CLOCKS else f"The hold of {clock!r}"
        number = None if value == "data" else finite_number(value, f"{argument}, unless it is 'data',")
        if clock in design.clocks:
            last = design.variables[clock].covered[1]
            holds[clock] = last if number is None else number
            if holds[clock] > last + _LONGEST_HOLD:
                raise ModelError(f"{argument} may be at most {_LONGEST_HOLD:,.0f} years past the data.")
    return holds
