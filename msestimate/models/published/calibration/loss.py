"""The loss of a calibration, the intervals that it covers, and the search for its minimum."""

from dataclasses import dataclass, replace

import numpy as np

from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import ModelError, counted
from msestimate.markov.embedding.least_squares import Solution, minimise
from msestimate.markov.embedding.product_integral import Course, probabilities, products
from msestimate.models.published.calibration.rate_families import Family, columns_at
from msestimate.observations.published.age_tables import Bands

_HORIZON = 40.0
_OPEN_BAND = 10.0  # the fewest years for which an open last band is followed
_MOST_STARTS = 8
_MOST_INTERVALS = 2400
_LONGEST_STEP = 3.0  # in a log rate; a longer one may leap into a worse valley
_STEP_ERROR = 1e-5  # in a probability
# Two weak terms join the loss, to settle what it leaves open. One pulls toward the start. The other brakes a
# rate so fast that the matrix cannot tell it from a faster one.
_PULL, _BRAKE = 1e-4, 1e-3
_FAST, _FASTEST = 20.0, 1e4  # transitions in an interval


@dataclass(frozen=True)
class Span:
    """The ages at which the matrix's intervals meet, and the intervals that run from each starting age."""

    marks: Floats
    runs: list[range]
    bands: Bands | None

    @classmethod
    def of(
        cls, bands: Bands | None, interval: float, start_age: object, horizon: object, *, by_age: bool
    ) -> "Span":
        ages = _starting_ages(bands, interval, start_age, by_age)
        firsts = _whole(ages - ages[0], interval, "The gaps between starting ages")
        if horizon is not None:
            stops = firsts + _whole(np.array(finite_number(horizon, "`horizon`")), interval, "`horizon`")
        elif bands is None:
            stops = firsts + max(int(_HORIZON / interval + 1e-6), 1)
        else:
            beyond = max(ages[0] + _HORIZON, max(bands.starts[-1], ages[-1]) + _OPEN_BAND)
            end = beyond if bands.is_open else bands.edges[-1]
            stops = np.maximum(firsts + 1, int((end - ages[0]) / interval + 1e-6))
        if stops[0] < 1 or stops[-1] > _MOST_INTERVALS:
            raise ModelError(
                f"The powers must run over 1 to {_MOST_INTERVALS:,} intervals. Change `horizon`."
            )
        marks = np.round(ages[0] + interval * np.arange(stops[-1] + 1), 10)
        if bands is not None and marks[-2] >= bands.edges[-1]:
            raise ModelError(
                f"The matrices end at age {bands.edges[-1]:g}, but the powers would run to {marks[-1]:g}. "
                "Shorten `horizon`, or write the last band as open, as in '85+'."
            )
        return cls(marks, list(map(range, firsts, stops)), bands)

    @property
    def interval(self) -> float:
        return float(self.marks[1] - self.marks[0])

    def band_of(self, ages: Floats) -> Ints:
        return np.zeros(len(ages), dtype=int) if self.bands is None else self.bands.containing(ages)

    def describe(self, *, by_age: bool) -> str:
        if not by_age:
            return f"over {counted(len(self.runs[0]), 'interval')}"
        ages = [f"{self.marks[run.start]:g}" for run in self.runs]
        listed = ", ".join(ages if len(ages) <= _MOST_STARTS else [*ages[:2], "…", ages[-1]])
        return f"from age{'s' * (len(ages) > 1)} {listed} up to {self.marks[-1]:g}"


def _starting_ages(bands: Bands | None, interval: float, start_age: object, by_age: bool) -> Floats:
    if start_age is None and bands is None:
        if by_age:
            raise ModelError("The rates depend on age, so say where the powers start, as in start_age=65.")
        return np.zeros(1)
    first = 0.0 if bands is None else float(bands.edges[0])
    if start_age is None and bands is not None:
        # From the first age alone, few would reach the last matrices, and they would count for nothing.
        chosen = bands.starts[np.linspace(0, len(bands.starts) - 1, _MOST_STARTS).round().astype(int)]
        return first + interval * np.unique(np.floor((chosen - first) / interval + 1e-6))
    ages = np.unique([finite_number(age, "`start_age`") for age in np.array(start_age, dtype=object).ravel()])
    if not len(ages) or ages[0] < first:
        raise ModelError(f"`start_age` must be an age from {first:g}, or a list of them, not {start_age!r}.")
    return ages


def _whole(years: Floats, interval: float, what: str) -> Ints:
    counts = np.round(years / interval)
    if np.abs(years / interval - counts).max() > 1e-6:
        raise ModelError(f"{what} must be a whole number of the matrix's intervals of {interval:g} years.")
    return counts.astype(int)


@dataclass(frozen=True)
class Problem:
    family: Family
    course: Course
    span: Span

    def best(self, matrices: Floats, starts: Floats) -> tuple["Problem", Floats, Floats, bool]:
        """This problem on short enough steps, the start that won, where it led, and whether it converged."""
        if not starts.size:
            return self._refined(starts), starts, starts, True
        rough = self._solved(matrices[None], starts, starts, tolerance=1e-3, iterations=40)
        winner = [np.nanargmin(rough.losses)]
        problem, start, point = self, starts[winner], rough.points[winner]
        while True:
            found = problem._solved(matrices[None], start, point, tolerance=1e-5, iterations=600)
            finer, point = problem._refined(found.points), found.points
            if finer is problem:
                return problem, start, point, bool(found.converged[0])
            problem = finer

    def redone(self, drawn: Floats, start: Floats, minimum: Floats) -> Solution:
        """The minimum for each draw of the matrices."""
        if not minimum.size:
            raise ModelError("With every parameter fixed, nothing depends on `sample_size`. Leave it out.")
        starts, points = (np.repeat(one, len(drawn), axis=0) for one in (start, minimum))
        return self._solved(drawn, starts, points, tolerance=2e-3, iterations=60)

    def errors(self, point: Floats, matrices: Floats) -> Floats:
        return np.asarray(self._probabilities(*self._rates(point))[0] - self._targets(matrices[None]))[0]

    def too_fast(self, point: Floats) -> Flags:
        """By transition, whether the brake acts on it."""
        return np.asarray((self._rates(point)[0][0] * self.span.interval > _FAST).any(axis=0))

    def _rates(self, points: Floats) -> tuple[Floats, Floats]:
        return self.family.rates(points, columns_at(self.family.design, self.course.ages))

    def _probabilities(self, rates: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        fastest = _FASTEST / self.span.interval
        if rates.max() > fastest:
            rates, slopes = np.minimum(rates, fastest), slopes * (rates < fastest)[:, :, None]
        return probabilities(self.family.design.graph, self.course, rates, slopes, self.span.runs)

    def _brakes(self, rates: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """By transition, the mean over ages of how far a rate is too fast, and its derivatives."""
        excess = np.clip(rates * self.span.interval - _FAST, 0, 1e12)
        acting = ((excess > 0) & (excess < 1e12))[:, :, None]
        return _BRAKE * excess.mean(axis=1), _BRAKE * self.span.interval * (slopes * acting).mean(axis=1)

    def _targets(self, matrices: Floats) -> Floats:
        by_interval = matrices[:, self.span.band_of(self.span.marks[:-1])]
        return products(self.family.design.graph, by_interval, self.span.runs)

    def _solved(
        self, matrices: Floats, starts: Floats, points: Floats, *, tolerance: float, iterations: int
    ) -> Solution:
        """From each point, on its own matrices or on the only ones."""
        targets, size = self._targets(matrices), points.shape[1]

        def residuals(tried: Floats, which: Ints) -> tuple[Floats, Floats]:
            rates = self._rates(tried)
            (values, slopes), (brakes, by_brake) = self._probabilities(*rates), self._brakes(*rates)
            errors = np.hstack(
                [values - targets[which % len(targets)], brakes, _PULL * (tried - starts[which])]
            )
            by_pull = np.broadcast_to(_PULL * np.eye(size), (len(tried), size, size))
            return errors, np.concatenate([slopes, by_brake, by_pull], axis=2)

        cells = len(self.course.ages) * len(self.family.design.graph.states) ** 4 + size * targets.shape[1]
        return minimise(
            residuals,
            points,
            self.family.bounds,
            tolerance=tolerance,
            negligible=1e-12,
            iterations=iterations,
            batch=max(1, 1_500_000 // cells),
            longest_step=_LONGEST_STEP,
        )

    def _refined(self, point: Floats) -> "Problem":
        """This problem, or one on shorter steps if halving them changes a probability."""
        finer = replace(self, course=self.course.halved())
        here, there = (one._probabilities(*one._rates(point))[0] for one in (self, finer))
        enough = np.abs(here - there).max() < _STEP_ERROR or np.diff(self.course.edges).max() < 0.1
        return self if enough else finer._refined(point)
