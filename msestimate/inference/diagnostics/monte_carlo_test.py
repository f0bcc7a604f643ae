"""Setting statistics of the data against those of replicates.

A fit is closer to its own data than to a replicate. To first order, refitting a replicate would take away the
part of each statistic that its score explains. So that part is removed by regression, which is Neyman's C(α)
test with simulated moments, and needs one gradient a replicate.

That does not serve for other data, pooled effects or fits without a score. There each replicate comes from
another draw, and is set against the data in that same draw (Gelman, Meng and Stern 1996).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from msestimate.core import progress
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError, collected_warnings
from msestimate.inference.diagnostics.grouping import joined_cuts
from msestimate.inference.diagnostics.protocols import Draw, ScoreModel
from msestimate.inference.diagnostics.replication import forecasts
from msestimate.inference.diagnostics.replication.panels import PanelSimulator
from msestimate.inference.diagnostics.replication.replicated_data import Simulator, simulator_of
from msestimate.inference.diagnostics.replication.tables import CountsSimulator, ExposuresSimulator
from msestimate.inference.diagnostics.results import Picture
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.lifetimes import Lifetimes

# Added to a standardised variance, so that a cell which the fit settles cannot stand out. A test adds more,
# or it would spend its level on the chance events of rare cells.
_STEADY, _STEADIER = 0.1, 0.3
_ROOT_SPREAD = 0.3  # about the sd of the cube root of a chi-squared variable
_REPLICATES_A_SCORE = 3
_FAR = 2.5  # standard deviations beyond the usual length of a standardised score


@dataclass(frozen=True)
class Tally:
    """Statistics of one outcome. Without `expected`, the replicates alone say what to expect."""

    observed: Floats
    scale: Floats  # about the standard deviation, or less if it is the same in all outcomes
    expected: Floats | None = None

    @classmethod
    def of_counts(cls, observed: Floats, expected: Floats, variance: Floats) -> "Tally":
        """The half keeps one event from swamping the rest where hardly any is expected."""
        return cls(observed, np.sqrt(variance + 0.5), expected)

    @property
    def residual(self) -> Floats:
        return (self.observed - (0 if self.expected is None else self.expected)) / self.scale


@dataclass(frozen=True)
class Sample:
    """An outcome of one source, to be judged in one draw."""

    simulator: Any
    outcome: Any
    draw: Draw = None
    cuts: dict[str, Floats] = field(default_factory=dict)

    @cached_property
    def parts(self) -> forecasts.Parts:
        if isinstance(self.simulator, CountsSimulator):
            return forecasts.of_counts(self.simulator, self.outcome, self.draw)
        return forecasts.of_history(self.simulator, self.outcome, self.draw, self.cuts)


@dataclass(frozen=True)
class Contrast:
    tally: Tally
    centre: Floats  # of the residuals of replicates
    deviations: Floats  # from it: the data's in the first row, then each replicate's

    def columns(self) -> dict[str, Floats]:
        tally, own, null = self.tally, self.deviations[0], self.deviations[1:]
        middle = (0 if tally.expected is None else tally.expected) + tally.scale * self.centre
        lower, upper = middle + tally.scale * np.quantile(null, [0.025, 0.975], axis=0)
        return {
            "observed": tally.observed,
            "expected": middle if tally.expected is None else tally.expected,
            "lower": lower,
            "upper": upper,
            "z": own / np.sqrt(np.mean(null**2, axis=0) + _STEADY),
        }

    @cached_property
    def standard(self) -> Floats:
        """The data share in the scale, so that under the model they are one more replicate."""
        return np.asarray(self.deviations / np.sqrt(np.mean(self.deviations**2, axis=0) + _STEADIER))

    def squares(self) -> Floats:
        """Below one they are all alike, which keeps rounding from deciding anything in a saturated model."""
        return np.maximum((self.standard**2).sum(axis=1), 1.0)

    def worst_block(self, block: Ints) -> Floats:
        """The sum of squares that stands out most, of one block or of all. Many cells cannot dilute it."""
        sums = self.standard**2 @ np.column_stack([np.eye(block.max() + 1)[block], np.ones(len(block))])
        roots = np.cbrt(np.maximum(sums, 1.0))
        return np.asarray(
            ((roots - roots.mean(axis=0)) / np.maximum(roots.std(axis=0), _ROOT_SPREAD)).max(axis=1)
        )

    def largest(self) -> Floats:
        return np.maximum(np.abs(self.standard).max(axis=1), 1.0)


@dataclass(frozen=True)
class Finding:
    table: pd.DataFrame
    statistics: Floats  # the data's, then each replicate's. A large one speaks against the model.
    picture: Picture
    about: str
    quiet: str  # the message if it passes...
    fault: str  # ...and if it fails
    advice: str


@dataclass(frozen=True)
class Probe:
    """A check that is ready to run."""

    name: str
    simulator: Simulator
    measure: Callable[[Sample], Tally]
    judge: Callable[[Contrast], Finding]
    cuts: dict[str, Floats] = field(default_factory=dict)
    at_draws: bool = False  # whether a posterior's replicates must come from its draws


class Trial:
    """A fit with its sources. A cohort of more than `people` is checked on a random part of that size."""

    def __init__(self, fit: Any, sources: Sequence[Any], seed: int, replicates: int, people: int) -> None:
        self._replicates, self.notes = replicates, list[str]()
        self._rng, self._from_posterior = (
            np.random.default_rng(seed),
            fit.method in ("bayes", "laplace", "prior"),
        )
        with collected_warnings():  # the data have given theirs already
            self.simulators = [simulator_of(fit, self._thinned(s, people), self._rng) for s in sources]
            self._refits = fit.method != "prior" and self._can_refit(sources)

    def _thinned(self, source: Any, most: int) -> Any:
        if isinstance(source, Lifetimes):
            people, counted = source._weight, True
        elif isinstance(source, Panel):
            counted = source._weights is not None and not source._survey
            people = source._people(source._records)[np.unique(source._records.subject, return_index=True)[1]]
        else:
            return source
        heads = np.maximum(people.round(), 1).astype(np.int64)
        if heads.sum() <= most:
            return source
        self.notes.append(
            f"This rests on a random {most:,} of the {heads.sum():,} people. Raise `people` for more."
        )
        chosen = np.searchsorted(heads.cumsum(), self._rng.choice(heads.sum(), most, replace=False), "right")
        kept, times = np.unique(chosen, return_counts=True)
        return source._taken(kept, people=times * (people / heads)[kept] if counted else None)

    def _can_refit(self, sources: Sequence[Any]) -> bool:
        model = self.simulators[0].model
        if not isinstance(model, ScoreModel):
            return False
        if any(isinstance(s, Lifetimes) or (isinstance(s, Panel) and s._survey) for s in sources):
            return False
        if any(isinstance(each, PanelSimulator) and not each.scheduled for each in self.simulators):
            return False
        parameters = model.estimated_from(sources)
        return parameters is not None and parameters * _REPLICATES_A_SCORE <= self._replicates

    def run(self, probes: Sequence[Probe]) -> list[Contrast]:
        refitted = [p for p in probes if self._refits and not (p.at_draws and self._from_posterior)]
        drawn = [p for p in probes if not any(p is other for other in refitted)]
        found: dict[int, Contrast] = {}
        total = self._replicates * (bool(refitted) + bool(drawn))
        with collected_warnings(), progress.track(total, "Simulating replicates") as advance:
            for some, way in ((refitted, self._refitted), (drawn, self._at_draws)):
                found |= dict(zip(map(id, some), way(some, advance) if some else [], strict=True))
        return [found[id(probe)] for probe in probes]

    def _refitted(self, probes: Sequence[Probe], advance: Callable[[], None]) -> list[Contrast]:
        observed = {each: each.observed for each in self.simulators}
        own, scores, residuals = _tallies(probes, observed, None), [self._score(observed)], []
        for _ in range(self._replicates):
            outcomes = {each: each.simulate(self._rng, None) for each in self.simulators}
            scores.append(self._score(outcomes))
            residuals.append([tally.residual for tally in _tallies(probes, outcomes, None)])
            advance()
        at_data, basis = _regressors(np.array(scores))
        spread = np.sqrt(np.maximum(1 - (basis**2).sum(axis=1, keepdims=True), 0.05))
        contrasts = []
        for tally, null in zip(own, map(np.array, zip(*residuals, strict=True)), strict=True):
            slopes = basis.T @ null
            centre = at_data @ slopes
            deviation = (tally.residual - centre) / np.sqrt(1 + at_data @ at_data)
            contrasts.append(
                Contrast(tally, centre, np.vstack([deviation, (null - basis @ slopes) / spread]))
            )
        return contrasts

    @cached_property
    def _score_functions(self) -> dict[Simulator, Callable[[Any], Floats]]:
        return {each: cast(ScoreModel, each.model).score_function(each) for each in self.simulators}

    def _score(self, outcomes: dict[Any, Any]) -> Floats:
        return np.asarray(sum(score(outcomes[each]) for each, score in self._score_functions.items()))

    def _at_draws(self, probes: Sequence[Probe], advance: Callable[[], None]) -> list[Contrast]:
        used = [each for each in self.simulators if any(probe.simulator is each for probe in probes)]
        observed, draws = {each: each.observed for each in used}, used[0].model.draws
        central, n = _tallies(probes, observed, None), self._replicates
        chosen: list[Draw] = [None] * n
        if draws:
            chosen = self._rng.choice(draws, n, replace=draws < n).tolist()
        sums, gaps = [np.zeros((3, len(tally.observed))) for tally in central], []
        for draw in chosen:
            own = _tallies(probes, observed, draw) if draws else central
            other = _tallies(probes, {each: each.simulate(self._rng, draw) for each in used}, draw)
            gaps.append([b.residual - a.residual for a, b in zip(own, other, strict=True)])
            for total, tally in zip(sums, own, strict=True):
                total += (
                    tally.observed,
                    tally.scale,
                    0 * tally.scale if tally.expected is None else tally.expected,
                )
            advance()
        contrasts = []
        for tally, total, gap in zip(central, sums, map(np.array, zip(*gaps, strict=True)), strict=True):
            if self._from_posterior and tally.expected is not None:
                tally = Tally(*(total / n))
            mean = gap.mean(axis=0)
            contrasts.append(Contrast(tally, tally.residual + mean, np.vstack([-mean, gap - mean])))
        return contrasts


def _tallies(probes: Sequence[Probe], outcomes: dict[Any, Any], draw: Draw) -> list[Tally]:
    """All the probes of one source share one pass over it."""
    samples = {
        each: Sample(each, outcome, draw, joined_cuts(p.cuts for p in probes if p.simulator is each))
        for each, outcome in outcomes.items()
    }
    return [probe.measure(samples[probe.simulator]) for probe in probes]


def _regressors(scores: Floats) -> tuple[Floats, Floats]:
    """The data's row in an orthonormal basis of a constant and the replicates' scores, and that basis.

    A score far from all the replicates' is itself a fault, as under a prior at odds with the data. It is
    drawn in to their edge, so that the fault is not explained away.
    """
    n, spread = len(scores) - 1, scores[1:].std(axis=0)
    varying = spread > 1e-6  # a rate at zero has a score of all but zero
    table = (scores - scores[1:].mean(axis=0))[:, varying] / spread[varying]
    basis, sizes, axes = np.linalg.svd(table[1:], full_matrices=False)
    kept = sizes > 1e-7 * sizes.max(initial=0)
    own, edge = axes[kept] @ table[0] / sizes[kept], (np.sqrt(kept.sum()) + _FAR) / np.sqrt(n)
    own *= edge / max(np.linalg.norm(own), edge)
    return np.append(n**-0.5, own), np.column_stack([np.full(n, n**-0.5), basis[:, kept]])


def p_values(statistics: Sequence[Floats]) -> Floats:
    """For each check, the chance under the model that any would look as bad (Westfall and Young 1993).

    Checks are set against each other by their ranks among the replicates, and equal ranks by their distance.
    """
    keys = []
    for own in statistics:
        rank = np.searchsorted(np.sort(own), own)  # how many are smaller
        distance = (own - own.mean()) / max(own.std(), 1e-12)
        keys.append(rank + (1 + np.arctan(distance) / 2) / 2)
    table = np.array(keys)
    return np.asarray((table.max(axis=0) >= table[:, :1]).mean(axis=1))


def need(simulator: Simulator, kinds: Any, what: str, *, visits: bool = True) -> Any:
    """The simulator, if it is of one of these kinds, and knows when any cohort had its `visits`."""
    if not isinstance(simulator, kinds):
        names = {PanelSimulator: "a Panel", CountsSimulator: "Counts", ExposuresSimulator: "Exposures"}
        wanted = " or ".join(name for kind, name in names.items() if issubclass(kind, kinds))
        raise DataError(f"{what} needs {wanted}. `check` runs whatever suits these data.")
    if visits and isinstance(simulator, PanelSimulator):
        simulator.require_schedule()
    return simulator
