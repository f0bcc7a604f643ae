"""One person's future transition intensities, for every draw: all that valuation needs of a fit.

Arrays have a column for each draw of the `Ensemble`, after one for the MLE if the fit has one.

A running clock is its starting value plus the years since the start, so it needs no place here. A duration
depends on the path. Rates with durations are therefore asked for at points, each a row that holds the years
since the start and then the reading of every duration. Without durations, the points are just the years.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.clocks import Clock
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, quoted
from msestimate.core.phases import Phases, phases_of
from msestimate.core.state_graph import Graph


@dataclass(frozen=True, eq=False)
class Duration:
    """A clock that some transitions restart from zero, and how the rates change with it."""

    name: str
    restarts: Flags  # by transition: whether it sets the clock to zero
    affects: Flags  # by transition: whether its rate depends on the clock
    start: float = 0.0  # the reading at the life's start
    breaks: tuple[float, ...] = ()  # increasing positive readings at which a rate may jump or bend
    smooth: bool = False  # whether a rate can change with it between breaks. At zero, a rate may be infinite
    constant_from: float = 0.0  # no rate changes with it after this reading, which may be infinite
    observed: float = math.inf  # the longest reading in the data

    @property
    def extrapolated_from(self) -> float:
        """Where its curve leaves the data. A last band that begins within them is no extrapolation."""
        return self.observed if self.observed <= self.constant_from else math.inf


@dataclass(frozen=True)
class Intensities:
    """Rates as a function of the years since a life's start, and of any durations."""

    graph: Graph
    ensemble: Ensemble
    # From points and columns (None for all) to a new array by point, transition and column. Rates are not
    # negative, and may be zero or, in an outlying draw, huge. At a jump they take the value after it.
    at: Callable[[Floats, Ints | None], Floats]
    breaks: tuple[float, ...] = ()  # increasing positive years at which a rate may jump or bend
    smooth: bool = False  # whether a rate can change between breaks, at given durations
    constant_from: float = 0.0  # no rate changes with the years after this; it may be infinite
    breaks_known: bool = True  # false for a user's own function, which may jump anywhere
    observed: tuple[float, float] | None = None  # outside these years a clock's effect is extrapolated
    notes: tuple[str, ...] = ()  # the rules of extrapolation, and other things to say beside a result
    age: float | None = None  # at the start, if one was given
    time: float = 0.0  # the reading of the clock "time" at the start
    covariates: tuple[tuple[str, object], ...] = ()  # the person's, as (name, value)
    # With hidden phases, the visible name of each state of `graph`. Results speak only of these.
    visible: tuple[str, ...] | None = None
    durations: tuple[Duration, ...] = ()  # those that a rate depends on
    clocks: tuple[tuple[Clock, float], ...] = ()  # the declared ones, each with its reading at the start
    tolerance: float = 0.0  # a relative error in results that will do, if larger than the engines' own

    @property
    def phases(self) -> Phases:
        return phases_of(self.graph, self.visible)

    @property
    def rests_on_data(self) -> bool:
        """Whether the range of some clock in the data is known."""
        return self.observed is not None or any(one.extrapolated_from < math.inf for one in self.durations)


def years_of(points: Floats) -> Floats:
    """The years since the start."""
    return points if points.ndim == 1 else points[:, 0]


def capped(points: Floats, last: float) -> Floats:
    """The points, with no more years than `last`."""
    if points.ndim == 1:
        return np.minimum(points, last)
    return np.column_stack([np.minimum(points[:, 0], last), points[:, 1:]])


def _rounded(readings: Floats) -> Floats:
    """A reading that should fall on a cut is put exactly on it. One near zero may be raised to a power."""
    return np.where(np.abs(readings) < 1e-4, readings, np.round(readings, 10))


def readings_at(
    points: Floats, start: Mapping[str, float], durations: Sequence[Duration]
) -> dict[str, Floats]:
    """What each clock of `start` reads at the points. It refuses points that leave the durations out."""
    points = np.asarray(points, dtype=float)
    if durations and points.ndim == 1:
        raise ModelError(
            f"The rates depend on {quoted(one.name for one in durations)}, which restarts, and this result "
            "cannot follow such a clock. Use `phases` in its place, or simulate the life."
        )
    running = {clock: _rounded(reading + years_of(points)) for clock, reading in start.items()}
    return running | {one.name: points[:, place] for place, one in enumerate(durations, 1)}
