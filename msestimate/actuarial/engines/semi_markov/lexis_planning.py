"""Choose the Lexis grid for a question: how far it must reach, and where its steps end.

The value of a claim at its onset bends wherever a jump in its rates would coincide with a jump in time: at
the end of a term less the length of a band of duration, for instance. Those times go on the grid.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.semi_markov.rate_features import (
    DurationFeatures,
    RateFeatures,
    check_nested,
    rate_features,
)
from msestimate.actuarial.engines.time_grid.payment_grid import joined
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats
from msestimate.markov.semi_markov.cohorts import Diagram, DurationAxis, Pooling, TooManyStepsError
from msestimate.markov.semi_markov.lexis_grid import Starts
from msestimate.markov.uniformization.magnus import subdivide

_STEP = 4.0  # years
_LIFETIME, _GROWTH = 64.0, 8.0  # years after which steps lengthen, each by one part in so many
_SMOOTH_CUTS = np.array([0.3, 1.0, 3.0])  # readings of a duration that changes the rates gradually
# Where a rate is a power of a clock: more cuts of a duration, lags before each jump, and the first times.
_SINGULAR_CUTS = np.array([1e-8, 1e-4, 0.01, 0.06])
_SINGULAR_LAGS = np.array([0.008, 0.05, 0.25])
_SINGULAR_START = 1e-9 * 3.0 ** np.arange(20)
_NONE = np.empty(0)
_MEAN_STAYS = np.array([1.5, 4.0, 10.0])  # within which a fast exit shapes a value
_MEAN_GAPS = 4.0  # between the marks, that one step may span
_STAYS_A_STEP, _MOST_INTERVALS = 3.0, 20_000
_FEW_JUMPS = 40  # times, up to which the bands of two stays in a row go on the grid too
_POOLED_FROM = 40  # intervals


@dataclass(frozen=True)
class Question:
    """Who is followed, for how long, and the times at which what is counted changes."""

    intensities: Intensities
    starts: Starts
    counted: Flags  # the states in which, or on leaving which, something is counted
    end: float
    discounting: Discounting = field(default_factory=Discounting)  # under which the far future counts most
    jumps: Callable[["Plan"], Floats] = lambda _: np.empty(0)  # the times at which what is counted jumps
    edges: tuple[float, ...] = ()  # other times at which a step must end
    claim: DurationFeatures | None = None  # a duration that payments depend on, after those of the rates
    size: Callable[[Floats], Floats] | None = None  # of what is counted at each time, if it is not level
    immediate: bool = True  # whether anything is counted just after a duration restarts
    to_the_end: bool = False  # whether even negligible probabilities are wanted

    @property
    def begin(self) -> float:
        return float(self.starts.times.min())

    @property
    def followed(self) -> Flags:
        return np.asarray(self.intensities.graph.reachable[:, self.counted].any(axis=1))


class Plan:
    """The diagrams for a question up to a finite end."""

    def __init__(self, question: Question, end: float, further: "Plan | None" = None) -> None:
        """A plan that reaches `further` from like starts saves looking at the rates again."""
        self.question, self._begin, self.end = question, question.begin, end
        longest = (question.starts.durations - (question.starts.times - self._begin)[:, None]).max(
            initial=0.0
        )
        self._longest: float = longest
        if further and further.end >= end and (further._begin, further._longest) == (self._begin, longest):
            self._rates: RateFeatures = further._rates
        else:
            self._rates = rate_features(question.intensities, self._begin, end, longest)
        self._durations = (*self._rates.durations, *([question.claim] if question.claim else []))
        check_nested(question.intensities.graph, self._durations)
        layers = _MEAN_STAYS / max(self._rates.fastest, 1e-3)
        self._layers = layers[layers < _STEP / 2]

    @property
    def fastest(self) -> float:
        """A typical exit rate of the state that is left soonest."""
        return self._rates.fastest

    def bends(self) -> Floats:
        """The times at which a probability may jump or bend, even that of a given length of claim."""
        starts, claim = self.question.starts, self.question.claim
        lags = np.append(0.0, claim.jumps if claim else [])
        entries = np.add.outer(joined(starts.times, self._rates.jumps), lags).ravel()
        under_way = [
            np.add.outer(starts.times - starts.durations[:, axis], one.jumps).ravel()
            for axis, one in enumerate(self._durations)
        ]
        return self._within(entries, *under_way)

    def rough(self) -> Diagram:
        """Good enough to tell when almost nobody is left."""
        times = self._filled(joined(self.question.discounting.starts, self.question.starts.times))
        return self._diagram(times, [one.jumps for one in self._durations], 3, singular=False)

    def times(self) -> Floats:
        question, rates = self.question, self._rates
        jumps = self._within(question.jumps(self), rates.timed_jumps, [question.end])
        lags = np.unique(np.concatenate([[0.0], *(one.jumps for one in self._durations)]))
        if len(jumps) * len(lags) ** 2 <= _FEW_JUMPS:
            lags = np.unique(lags[:, None] + lags)  # for two stays in a row
        bends = self._within((jumps[:, None] - lags).ravel())
        abrupt = jumps if question.immediate else rates.timed_jumps
        singular = any(one.singular for one in self._durations)
        closing_in = [_before(bends, self._layers), _before(abrupt, _SINGULAR_LAGS) if singular else _NONE]
        opening = [self._begin + self._layers, _SINGULAR_START if rates.singular else _NONE]
        stated = [question.edges, question.discounting.starts, question.intensities.observed or ()]
        return self._filled(
            joined(bends, rates.breaks, question.starts.times, *closing_in, *opening, *stated)
        )

    def diagram(self, times: Floats, order: int, parts: int) -> Diagram:
        """With each step between `times`, and each between the cuts of a duration, in so many parts."""
        cuts = [self._cuts(one) for one in self._durations]
        times, *cuts = (subdivide(own, np.full(len(own) - 1, parts)) for own in (times, *cuts))
        return self._diagram(joined(times), [own[1:] for own in cuts], order, singular=True)

    def _cuts(self, features: DurationFeatures) -> Floats:
        duration = features.duration
        bands = [0.0, *features.jumps, math.inf]
        layers = [low + self._layers[self._layers < (high - low) / 2] for low, high in pairwise(bands)]
        graded = [_SMOOTH_CUTS if duration.smooth else _NONE, _SINGULAR_CUTS if features.singular else _NONE]
        cuts = joined([0.0, duration.extrapolated_from], duration.breaks, *layers, *graded)
        return cuts[cuts <= min(duration.constant_from + _STEP, 1e9)]

    def _diagram(self, times: Floats, cuts: list[Floats], order: int, *, singular: bool) -> Diagram:
        axes = tuple(
            DurationAxis(
                one.duration.restarts, one.matters, own, singular and one.singular, one.duration.constant_from
            )
            for one, own in zip(self._durations, cuts, strict=True)
        )
        if len(times) < _POOLED_FROM:
            return Diagram(times, axes, order)
        # A cohort is followed alone for about a period, and then pooled for the rest. This balances the two.
        every = math.ceil(0.6 * math.sqrt(len(times)))
        periods = np.unique([*times[::every], times[-1], *self._rates.onset_jumps])
        delay = max(one.jumps.max(initial=0.0) for one in self._durations)
        return Diagram(times, axes, order, Pooling(periods, delay))

    def _within(self, *times: Floats | list[float]) -> Floats:
        ordered = joined(*times)
        return ordered[(ordered > self._begin) & (ordered <= joined([self.end])[0])]

    def _filled(self, marks: Floats) -> Floats:
        """The marks within the span, with no gap longer than a step."""
        marks = joined([self._begin], self._within(marks, [self.end]))
        # A long step may cut decay short. But it must follow growth, and stays that each restart a duration.
        force = min(self.question.discounting.forces)
        longest = min(2 / -force if force < 0 else math.inf, _STAYS_A_STEP * self._rates.shortest_cycle)
        if marks[-1] - marks[0] > _MOST_INTERVALS * longest:
            raise TooManyStepsError
        # Among many short steps, a few long ones would call for more nodes in all.
        usual = np.clip(_MEAN_GAPS * min(marks[-1] - marks[0], _LIFETIME) / len(marks), _STEP / 8, _STEP)
        latest, times = self.question.starts.times.max(), [marks[0]]
        for mark in marks[1:]:
            while times[-1] < mark:
                lived = times[-1] - latest
                step = min(usual if lived < _LIFETIME else (lived - _LIFETIME / 2) / _GROWTH, longest)
                parts = math.ceil((mark - times[-1]) / step - 1e-9)
                times.append(mark if parts <= 1 else times[-1] + (mark - times[-1]) / parts)
        return joined(times)


def _before(marks: Floats, lags: Floats) -> Floats:
    """So long before each mark, where that is nearer to it than to the mark before."""
    room = np.diff(marks, prepend=-np.inf)[:, None] / 2
    return np.asarray((marks[:, None] - lags)[lags < room])
