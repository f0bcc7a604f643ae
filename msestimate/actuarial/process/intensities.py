"""One person's future transition intensities, for every draw: all that valuation needs of a fit.

Arrays have a column for each draw of the `Ensemble`, after one for the MLE if the fit has one.
"""

from collections.abc import Callable
from dataclasses import dataclass

from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.phases import Phases, phases_of
from msestimate.core.state_graph import Graph


@dataclass(frozen=True)
class Intensities:
    """Rates as a function of the years since a life's start."""

    graph: Graph
    ensemble: Ensemble
    # From years and columns (None for all) to a new array by year, transition and column. Rates are not
    # negative, and may be zero or, in an outlying draw, huge. At a jump they take the value after it.
    at: Callable[[Floats, Ints | None], Floats]
    breaks: tuple[float, ...] = ()  # increasing positive years at which a rate may jump or bend
    smooth: bool = False  # whether a rate can change between breaks
    constant_from: float = 0.0  # no rate changes after this; infinite for a user's own function
    breaks_known: bool = True  # false for a user's own function, which may jump anywhere
    observed: tuple[float, float] | None = None  # outside these years a clock's effect is extrapolated
    notes: tuple[str, ...] = ()  # the rules of extrapolation, and other things to say beside a result
    age: float | None = None  # at the start, if one was given
    time: float = 0.0  # the reading of the clock "time" at the start
    covariates: tuple[tuple[str, object], ...] = ()  # the person's, as (name, value)
    # With hidden phases, the visible name of each state of `graph`. Results speak only of these.
    visible: tuple[str, ...] | None = None

    @property
    def phases(self) -> Phases:
        return phases_of(self.graph, self.visible)
