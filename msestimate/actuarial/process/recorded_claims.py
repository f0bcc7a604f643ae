"""The future of a life whose incidence counts only the claims that outlast an elimination period.

Those claims have all lasted that long, so none may end sooner, or a price would apply the period twice. The
shorter claims, which nobody recorded, are part of the active state. A contract with that elimination period,
or a longer one, is then valued rightly. One with a shorter period would pay claims that the data never saw.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msestimate.actuarial.process.intensities import Duration, Intensities
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.clocks import Clock
from msestimate.core.errors import ModelError

_FEW_DAYS = 5 / 365.25  # by which 90 days and three months may differ


@dataclass(frozen=True)
class RecordedClaims(Intensities):
    """Intensities of a life that may yet serve an elimination period."""

    claim_states: tuple[str, ...] = ()
    periods: tuple[float, float] = (0.0, 0.0)  # the shortest and the longest in the data, in years

    def check_waiting(self, waiting: float, paying_states: Sequence[str]) -> None:
        """Refuse annuities in a state of claim under an elimination period that the data cannot price."""
        shortest, longest = self.periods
        if not set(paying_states) & set(self.claim_states):
            return
        if longest - shortest > _FEW_DAYS:
            raise ModelError(
                f"The fit mixes claims that outlasted elimination periods of {shortest:.3g} to {longest:.3g} "
                "years, so its incidence suits no one contract. Fit the policies of each elimination period "
                "as an Experience of their own."
            )
        if waiting < longest - _FEW_DAYS:
            raise ModelError(
                f"The fit has only the claims that outlasted an elimination period of {longest:.4g} years, "
                f"so it cannot price a shorter one. Give the contract waiting={longest:.4g} or more: the fit "
                "allows for that, and does not apply the period twice."
            )


def after_elimination(
    future: Intensities, clock: Clock, periods: Sequence[float], start: float, needed: Flags
) -> Intensities:
    """`future` with no exit from a claim while `clock` is below the shortest of `periods`.

    `start` is the clock's reading now, and `needed` marks the transitions that the life can take.
    """
    graph, period = future.graph, min(periods)
    begins, exits = clock.restarts_on(graph), clock.runs_in(graph)[graph.origin]
    if not begins.any() or (start >= max(periods) and not (begins & needed).any()):
        return future
    note = (
        f"Only claims that outlast an elimination period count, so none ends in its first {period:.3g} years."
    )
    if period and exits.any():
        future = replace(_without_exits(future, clock, period, start), notes=(*future.notes, note))
    return RecordedClaims(**vars(future), claim_states=tuple(clock.kind), periods=(period, max(periods)))


def _without_exits(future: Intensities, clock: Clock, period: float, start: float) -> Intensities:
    exits = clock.runs_in(future.graph)[future.graph.origin]
    durations = list(future.durations)
    if clock.name not in (duration.name for duration in durations):
        durations.append(Duration(clock.name, clock.restarts_on(future.graph), exits, start))
    place = [duration.name for duration in durations].index(clock.name)
    own = durations[place]
    durations[place] = replace(
        own,
        affects=own.affects | exits,
        breaks=tuple(sorted({*own.breaks, period})),
        constant_from=max(own.constant_from, period),
    )

    def at(points: Floats, columns: Ints | None) -> Floats:
        if np.ndim(points) == 1:
            raise ModelError(
                "No claim of this fit ends within its elimination period, and this result cannot follow that."
            )
        rates = future.at(
            points[:, : 1 + len(future.durations)] if future.durations else points[:, 0], columns
        )
        rates[np.ix_(points[:, 1 + place] < period, exits)] = 0.0
        return rates

    return replace(future, at=at, durations=tuple(durations))
