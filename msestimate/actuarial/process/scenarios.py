"""Scenarios: rates multiplied for chosen transitions, ages or years, on the same draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from msestimate.actuarial.process.intensities import Intensities, capped, years_of
from msestimate.actuarial.process.judgement import JUDGED, is_judgement, judged
from msestimate.core.arguments import by_name, is_number, marked_states, named_transitions
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.estimate import Estimate, by_column, paired, readable
from msestimate.core.state_graph import Graph
from msestimate.markov.uniformization.resolvent import product

SCENARIO = "Scenario:"  # how the note that describes one begins
_LISTED = 6  # states in that note


@dataclass(frozen=True)
class Window:
    """Readings of a clock from `low`, which is included, to `high`, which is not."""

    clock: str
    low: float | None
    high: float | None

    @classmethod
    def of(cls, clock: str, given: Any) -> "Window":
        """From a user's (from, until), in which None or infinity leaves an end open."""
        pair = (None, None) if given is None else given
        if isinstance(pair, list | tuple) and len(pair) == 2:
            low, high = (
                default if end is None else end for end, default in zip(pair, (0, math.inf), strict=True)
            )
            if is_number(low) and is_number(high) and 0 <= low < high:
                return cls(clock, float(low) or None, float(high) if high < math.inf else None)
        raise ModelError(
            f"`{clock}s` is (from, until), two rising numbers from 0, not {given!r}. None leaves an end open."
        )

    def years(self, start: float | None) -> tuple[float, float]:
        """The limits as years since a start with this reading."""
        if start is None and str(self):
            raise ModelError("This life has no age. Give one, as in life(age=65), or use `years`.")
        low, high = self.low or 0.0, math.inf if self.high is None else self.high
        # Rounded as a fit's own breaks are, so that a limit on the edge of an age band falls on it.
        return round(low - (start or 0.0), 11), round(high - (start or 0.0), 11)

    def __str__(self) -> str:
        limits = (("from", self.low), ("until", self.high))
        return "".join(f" {side} {self.clock} {value:g}" for side, value in limits if value is not None)


@dataclass(frozen=True)
class Scaling:
    """Factors by transition and column, which apply while both the age and the year are in their windows."""

    factors: Floats
    ensemble: Ensemble
    ages: Window
    years: Window
    note: str

    @classmethod
    def of(
        cls, graph: Graph, ensemble: Ensemble, scale: Any, states: Any, ages: Window, years: Window
    ) -> "Scaling":
        within = graph.live if states is None else marked_states(graph, states, "`states`")
        given = by_name(scale, "A scenario") if isinstance(scale, Mapping) else {None: scale}
        if not given:
            raise ModelError("A scenario needs a rate to scale, as in {'healthy -> sick': 0.8}.")
        uncertain = [factor for factor in given.values() if isinstance(factor, Estimate)]
        ensemble = reduce(paired, (factor.ensemble for factor in uncertain), ensemble)
        if ensemble.certain and any(map(is_judgement, given.values())):
            ensemble = JUDGED
        factors, words = np.ones((len(graph.pairs), ensemble.columns)), []
        for name, factor in given.items():
            what = _key_in_words(name)
            if is_judgement(factor):
                values, size = judged(factor, what, ensemble)
            else:
                values = by_column(factor, f"The factor on {what}")
                size = factor.name if isinstance(factor, Estimate) else readable(factor)
            if values.min() < 0:
                raise ModelError(f"The factor on {what} cannot be negative. For 20% less, give 0.8.")
            factors[_transitions_of(graph, name, within)] *= values
            words.append(f"{what} × {size}")
        origins = "" if states is None else f", out of {_states_in_words(graph, within)},"
        note = f"{SCENARIO} {'; '.join(words)}{origins}{ages}{years}".rstrip(",")
        return cls(factors, ensemble, ages, years, f"{note}.")

    def applied(self, rates: Intensities) -> Intensities:
        lows, highs = zip(self.ages.years(rates.age), self.years.years(0.0), strict=True)
        begin, end = max(lows), min(highs)
        limits = [limit for limit in (begin, end) if 0 < limit < math.inf and begin < end]

        def at(times: Floats, columns: Ints | None) -> Floats:
            factors = by_phase if columns is None else by_phase[:, columns]
            own = rates.at(capped(times, rates.constant_from + 1), None if widened else columns)
            scaled = np.array(np.broadcast_to(own, (len(own), *factors.shape)))
            inside = np.flatnonzero((years_of(times) >= begin) & (years_of(times) < end))[:, None]
            scaled[inside, changed] = product(scaled[inside, changed], factors[changed])
            return scaled

        widened = rates.ensemble.columns != self.ensemble.columns
        # The last row is for the transitions between phases of one state, which stay as they are.
        by_phase = np.vstack([self.factors, np.ones(self.ensemble.columns)])[rates.phases.visible_transition]
        changed = np.flatnonzero((by_phase != 1).any(axis=1))
        # The same change made twice must show twice, though repeated notes are dropped.
        repeats = sum(note.startswith(self.note) for note in rates.notes)
        return replace(
            rates,
            ensemble=self.ensemble,
            at=at,
            breaks=tuple(sorted({*rates.breaks, *limits})),
            constant_from=max((rates.constant_from, *limits)),
            notes=(*rates.notes, self.note + " Once more." * repeats),
        )


def _key_in_words(name: str | None) -> str:
    if name is None:
        return "every rate"
    return repr(name) if " -> " in name else f"every rate into {name!r}"


def _states_in_words(graph: Graph, marked: Flags) -> str:
    names = np.array(graph.states)[marked].tolist()
    is_run = len(names) > _LISTED and np.ptp(np.flatnonzero(marked)) < len(names)
    return f"{names[0]!r} to {names[-1]!r}" if is_run else quoted(names, most=_LISTED)


def _transitions_of(graph: Graph, name: str | None, within: Flags) -> Flags:
    """The transitions that a key of a scenario stands for, among those out of the states `within`."""
    entered = np.array(graph.states)[graph.destination]
    named = (
        np.ones(len(graph.pairs), dtype=bool)
        if name is None
        else named_transitions(graph, name, "A scenario")
    )
    if not named.any():
        raise ModelError(
            f"A scenario scales a transition, or all of those into a state, but {name!r} is neither. "
            f"{choices(name, [*graph.transitions, *entered])}"
        )
    if not (named & within[graph.origin]).any():
        raise ModelError(
            f"Scaling {_key_in_words(name)} changes no transition out of `states`. List the states "
            "that the transitions leave, or leave `states` out."
        )
    return np.asarray(named & within[graph.origin])
