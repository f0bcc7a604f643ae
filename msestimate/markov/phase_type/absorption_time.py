"""Phase-type distributions: the time until a Markov process with constant rates is absorbed.

With the initial vector α and the sub-generator T, survival is α·exp(Tt)·1 and the density α·exp(Tt)·(−T1).
Both are found as logarithms and without subtraction, in one of two ways.

Uniformization writes the process as a discrete chain that takes its steps at the events of a Poisson
process. One pass over the steps, which uses only the rates that exist, gives three numbers a step, and any
time is then a Poisson mixture of those. Where that would take too many steps, the matrix is squared instead,
entry by entry in logarithms.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import helper, kernel
from msestimate.markov.phase_type.log_squaring import by_squaring
from msestimate.markov.uniformization.resolvent import product, years_for_ever

_MOST_STEPS = 200_000
_SPARE_STEPS = 40
_RESCALE = 1e100
_LOG_HALF = math.log(0.5)
_LOG_RANGE = 700.0  # quantiles are sought between e to the minus and plus this


@dataclass(frozen=True)
class Absorption:
    """One distribution for each column. It is defective if some who start in a phase are never absorbed."""

    graph: Graph  # the phases, and then one absorbing state
    rates: Floats  # by transition and column
    start: Floats  # by state and column

    def logs(self, times: Floats) -> Floats:
        """The logs of survival, the cdf and the hazard: by kind, column and time."""
        return self._each_column(np.tile(times, (self.start.shape[1], 1)), False).transpose(2, 0, 1)

    def moment(self, order: int) -> Floats:
        """E[Xᵏ] = k!·α(−T)⁻ᵏ1, by column. Infinite for a defective distribution."""
        years = self.start
        for k in range(1, order + 1):
            with np.errstate(over="ignore"):
                years = k * self._years(years)
        return np.asarray(years[:-1].sum(axis=0))

    @cached_property
    def absorbed(self) -> Floats:
        """The probability of ever being absorbed, by column."""
        years, leaving = self._years(self.start), self.graph.destination == len(self.start) - 1
        later = product(years[self.graph.origin[leaving]], self.rates[leaving]).sum(axis=0)
        return np.where(np.isfinite(years).all(axis=0), 1.0, np.minimum(self.start[-1] + later, 1.0))

    def quantiles(self, levels: Floats) -> Floats:
        """The least times by which the cdf reaches `levels`, which are by column. A NaN level is skipped."""
        at_once, never = levels <= self.start[-1][:, None], levels >= self.absorbed[:, None]
        found = self._each_column(np.where(at_once | never, np.nan, levels), True)[..., 0]
        return np.where(at_once, 0.0, np.where(never, np.inf, found))

    def sample(self, columns: Ints, rng: np.random.Generator) -> Floats:
        """One time from each of `columns`, by inverting the cdf."""
        levels, times = rng.random(len(columns)), np.empty(len(columns))
        order = np.argsort(columns, kind="stable")
        used, firsts = np.unique(columns[order], return_index=True)
        for column, rows in zip(used, np.split(order, firsts[1:]), strict=True):
            one = Absorption(self.graph, self.rates[:, [column]], self.start[:, [column]])
            times[rows] = one.quantiles(levels[rows][None])[0]
        return times

    def _years(self, start: Floats) -> Floats:
        years = years_for_ever(self.graph, self.rates, 0.0, start)
        years[-1] = 0.0
        return years

    def _each_column(self, asked: Floats, invert: bool) -> Floats:
        rates, start, asked = (
            np.array(x, dtype=float, order="C") for x in (self.rates.T, self.start.T, asked)
        )
        found = np.zeros((*asked.shape, 3))
        _evaluate(self.graph.origin, self.graph.destination, rates, start, asked, invert, found)
        return found


@kernel
def _evaluate(
    origin: Ints, destination: Ints, rates: Floats, starts: Floats, asked: Floats, invert: bool, found: Floats
) -> None:
    """The three logs at each time asked or, with `invert`, the time for each level in their first place."""
    n = starts.shape[1] - 1
    table, vectors = np.empty((_MOST_STEPS, 3)), np.empty((2, n + 1))
    for column in range(len(starts)):
        start, exits = starts[column], np.zeros(n + 1)
        for e in range(len(origin)):
            exits[origin[e]] += rates[column, e]
        # A rate a little above every exit rate keeps the probability of staying clear of rounding.
        speed = max(1.02 * exits.max(), 1e-300)
        alive = start[:n].sum()
        for i in range(n):
            vectors[0, i] = start[i] / alive
        # The steps worked out so far, and the probabilities of being alive and absorbed after them.
        progress = np.zeros(3)
        progress[1], progress[2] = alive, start[n]
        chain = (speed, rates[column] / speed, 1.0 - exits / speed, table, vectors, progress)
        guess = math.log(n / speed)
        for i in range(asked.shape[1]):
            if not invert:
                logs = _logs_at(asked[column, i], origin, destination, rates[column], start, chain)
                found[column, i, 0], found[column, i, 1], found[column, i, 2] = logs
            elif not math.isnan(asked[column, i]):
                guess = _log_quantile(
                    asked[column, i], guess, origin, destination, rates[column], start, chain
                )
                found[column, i, 0] = math.exp(guess)


@helper
def _logs_at(
    time: float, origin: Ints, destination: Ints, rates: Floats, start: Floats, chain: tuple
) -> tuple[float, float, float]:
    """The logs of survival, the cdf and the hazard."""
    speed, probabilities, stays, table, vectors, progress = chain
    n, mean = len(start) - 1, speed * time
    alive = start[:n].sum()
    if alive == 0.0:
        return -math.inf, 0.0, math.nan
    # The farthest phase may be n steps away, however short the time.
    steps = mean + 10 * math.sqrt(mean) + _SPARE_STEPS + n
    if steps < min(_MOST_STEPS, 500 + 100.0 * n**3):
        _extend(origin, destination, probabilities, stays, table, vectors, progress, int(steps))
        survival, cdf, hazard = _poisson_mixture(table[: int(steps)], mean)
        survival, hazard = survival + math.log(alive), hazard + math.log(speed)
    else:
        survival, cdf, hazard = by_squaring(origin, destination, rates, start, time)
    # The smaller of the two probabilities is the more accurate.
    if cdf < _LOG_HALF:
        return math.log1p(-math.exp(cdf)), cdf, hazard
    return survival, math.log1p(-math.exp(survival)), hazard


@helper
def _extend(
    origin: Ints,
    destination: Ints,
    probabilities: Floats,
    stays: Floats,
    table: Floats,
    vectors: Floats,
    progress: Floats,
    steps: int,
) -> None:
    """Extend the table: the probabilities of surviving a step and of not doing so, and the cdf before it."""
    shares, following, n = vectors[0], vectors[1], len(stays) - 1
    for k in range(int(progress[0]), steps):
        for i in range(n):
            following[i] = stays[i] * shares[i]
        following[n], surviving = 0.0, 0.0
        for e in range(len(origin)):
            following[np.uint64(destination[e])] += probabilities[e] * shares[np.uint64(origin[e])]
        for i in range(n):
            surviving += following[i]
        for i in range(n):
            # Subnormal numbers would only slow the arithmetic down.
            shares[i] = following[i] * (1.0 / surviving) if following[i] > 1e-300 else 0.0
        table[k, 0], table[k, 1], table[k, 2] = surviving, following[n], progress[2]
        progress[0], progress[1], progress[2] = (
            k + 1,
            progress[1] * surviving,
            progress[2] + progress[1] * following[n],
        )


@helper
def _poisson_mixture(table: Floats, mean: float) -> tuple[float, float, float]:
    """Over a Poisson number of steps: the logs of survival from the start, the cdf and the hazard a step."""
    weight, alive, dying, log_scale = 1.0, 0.0, 0.0, 0.0
    poisson, total, absorbed = 1.0, 0.0, 0.0
    for k in range(len(table)):
        alive, dying = alive + weight, dying + weight * table[k, 1]
        total, absorbed = total + poisson, absorbed + poisson * table[k, 2]
        ratio = mean / (k + 1)
        weight, poisson = weight * (ratio * table[k, 0]), poisson * ratio
        if weight > _RESCALE:
            log_scale += math.log(_RESCALE)
            weight, alive, dying = weight / _RESCALE, alive / _RESCALE, dying / _RESCALE
        if poisson > _RESCALE:
            poisson, total, absorbed = poisson / _RESCALE, total / _RESCALE, absorbed / _RESCALE
    return log_scale - mean + math.log(alive), math.log(absorbed / total), math.log(dying / alive)


@helper
def _log_quantile(
    level: float, guess: float, origin: Ints, destination: Ints, rates: Floats, start: Floats, chain: tuple
) -> float:
    """The log of a quantile, by Newton's method on the log odds, kept within a shrinking bracket."""
    target, low, high, longest = math.log(level) - math.log1p(-level), -_LOG_RANGE, _LOG_RANGE, 0.5
    for _ in range(200):
        survival, cdf, hazard = _logs_at(math.exp(guess), origin, destination, rates, start, chain)
        gap = cdf - survival - target
        low, high = (guess, high) if gap < 0.0 else (low, guess)
        step = -gap / math.exp(guess + hazard - cdf)
        if abs(step) < 1e-10:
            return guess + step
        if not abs(step) <= longest:
            step, longest = -math.copysign(longest, gap), 2 * longest
        guess = guess + step if low < guess + step < high else (low + high) / 2
        if high - low < 1e-13:
            break
    return guess
