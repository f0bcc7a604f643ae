"""Which phase someone is in, after a given time in a state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from msestimate.actuarial.life.life import Life
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError, quoted
from msestimate.core.phases import Phases
from msestimate.inference.fit.protocols import Clocks, Rates


def read_duration(duration: object, phases: Phases, age: float | None) -> float:
    years = finite_number(duration, "`duration`")
    if not phases.any_hidden:
        raise ModelError("The model has no `phases`, so no rate depends on a duration. Leave `duration` out.")
    if not 0 <= years <= (np.inf if age is None else age):
        raise ModelError(
            f"`duration` is the years already spent in the state, from 0 to the age, not {years:g}."
        )
    return years


def phase_shares(
    rates: Rates, phases: Phases, now: Mapping[str, float], duration: float, states: Flags
) -> Floats:
    """By column and phase: its share of those who have stayed that long in one of the marked `states`."""
    first = np.append(True, np.diff(phases.state) > 0)
    shares = np.tile(1.0 * first, (rates.ensemble.columns, 1))
    for state in np.flatnonzero(states & (np.bincount(phases.state) > 1)) if duration else ():
        own = phases.state == state
        leaving = own[phases.hidden.origin]
        since = rates.from_start({clock: reading - duration for clock, reading in now.items()}, leaving)
        alone = _only(since, leaving)  # so that nobody comes back
        stayed = Life._of([RiskClass(alone, 1.0 * (own & first))]).probabilities(duration).values[:, own]
        stayed = stayed + 1e-300 * (np.arange(own.sum()) == own.sum() - 1)  # the last phase is the slowest
        shares[:, own] = stayed / stayed.sum(axis=1, keepdims=True)
    return shares


def _only(rates: Intensities, kept: Flags) -> Intensities:
    """The marked transitions alone, with each phase as a state of its own."""
    return replace(rates, at=lambda years, columns: rates.at(years, columns) * kept[:, None], visible=None)


def by_duration(
    rates: Rates, phases: Phases, clocks: Clocks, table: Floats, durations: Sequence[float]
) -> Floats:
    """Visible rates by reading, duration, transition and column, from the `table` of each phase's."""
    every = np.ones(len(phases.visible.states), dtype=bool)
    found = [
        [
            phases.by_transition(
                table[r] * phase_shares(rates, phases, now, years, every).T[phases.hidden.origin]
            )
            for years in durations
        ]
        for r, now in enumerate(
            dict(zip(clocks, row, strict=True)) for row in zip(*clocks.values(), strict=True)
        )
    ]
    return np.array(found)


def duration_notes(phases: Phases, states: Flags, duration: float) -> list[str]:
    named = [phases.visible.states[s] for s in np.flatnonzero(states & (np.bincount(phases.state) > 1))]
    when = (
        f"{duration:g} years ago" if duration else "at the start. For someone already in it, pass `duration`"
    )
    return [f"This is for a stay in {quoted(named)} that began {when}."] if named else []
