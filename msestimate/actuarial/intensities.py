"""What a fit hands to the actuarial core: one person's future rates, for every draw."""

from collections.abc import Callable
from dataclasses import dataclass, field

from msestimate.arrays import Floats, Ints
from msestimate.markov.graph import Graph
from msestimate.markov.phases import Phases, phases_of


@dataclass(frozen=True)
class Ensemble:
    """The draws of one fit. Arrays have a column for each, after one for the optimum if there is one."""

    key: str  # the same for two results exactly when their draws pair up
    draws: int
    has_optimum: bool = False
    certain: bool = False  # known rates: one draw, which pairs with the draws of any fit
    # In an average of models, a column from each. Sample draws alone could miss a model of small weight.
    delegates: tuple[int, ...] = field(default=(), compare=False)

    @property
    def columns(self) -> int:
        return self.draws + self.has_optimum


@dataclass(frozen=True)
class Intensities:
    """Rates as a function of the years since a life's start."""

    graph: Graph
    ensemble: Ensemble
    # From years and columns (None for all) to a new array by year, transition and column. Rates are not
    # negative, and may be zero or, in a stray draw, huge. At a jump they take the value that follows it.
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
