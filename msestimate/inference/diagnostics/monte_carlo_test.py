"""The Monte Carlo test: statistics of the data, against their distribution in replicates.

A fit is closer to its own data than to a replicate. To first order, refitting a replicate would take away the
part of each statistic that its score explains. So that part is removed by regression, which is Neyman's C(α)
test with simulated moments, and needs one gradient a replicate.

That does not work for other data, random effects or fits without a score. There each replicate comes from
another draw, and is compared with the data in that same draw (Gelman, Meng and Stern 1996).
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
from msestimate.inference.diagnostics.replication import expected_transitions
from msestimate.inference.diagnostics.replication.counts import CountsSimulator
from msestimate.inference.diagnostics.replication.exposures import ExposuresSimulator
from msestimate.inference.diagnostics.replication.panels import PanelSimulator
from msestimate.inference.diagnostics.replication.replicated_data import Simulator, simulator_of
from msestimate.inference.diagnostics.results import Picture
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.lifetimes import Lifetimes

# Added to a standardised variance, so that a cell which the fit matches exactly cannot stand out. A test
# adds more, or it would spend its level on single events in rare cells.
_RIDGE, _TEST_RIDGE = 0.1, 0.3
_CUBE_ROOT_SD = 0.3  # about the sd of the cube root of a chi-squared variable
_REPLICATES_A_SCORE = 3
_FAR = 2.5  # standard deviations beyond the usual length of a standardised score


@dataclass(frozen=True)
class Statistics:
    """Statistics of one outcome. Without `expected`, the replicates alone say what to expect."""

    observed: Floats
    scale: Floats  # about the standard deviation, or less if it is the same in all outcomes
    expected: Floats | None = None

    @classmethod
    def of_counts(cls, observed: Floats, expected: Floats, variance: Floats) -> "Statistics":
        """The half keeps one event from swamping the rest where hardly any is expected."""
        return cls(observed, np.sqrt(variance + 0.5), expected)

    @property
    def residual(self) -> Floats:
        return (self.observed - (0 if self.expected is None else self.expected)) / self.scale


@dataclass(frozen=True)
class Realisation:
    """An outcome of one source, to be judged in one draw."""

    simulator: Any
    outcome: Any
    draw: Draw = None
    cuts: dict[str, Floats] = field(default_factory=dict)

    @cached_property
    def parts(self) -> expected_transitions.ExpectedTransitions:
        if isinstance(self.simulator, CountsSimulator):
            return expected_transitions.of_counts(self.simulator, self.outcome, self.draw)
        return expected_transitions.of_history(self.simulator, self.outcome, self.draw, self.cuts)


@dataclass(frozen=True)
class NullDistribution:
    """The residuals of the data, among those of the replicates."""

    statistics: Statistics  # of the data
    centre: Floats  # of the residuals of replicates
    deviations: Floats  # from it: the data's in the first row, then each replicate's

    def columns(self) -> dict[str, Floats]:
        """The columns that the tables of the checks share."""
        statistics, own, null = self.statistics, self.deviations[0], self.deviations[1:]
        middle = (0 if statistics.expected is None else statistics.expected) + statistics.scale * self.centre
        lower, upper = middle + statistics.scale * np.quantile(null, [0.025, 0.975], axis=0)
        return {
            "observed": statistics.observed,
            "expected": middle if statistics.expected is None else statistics.expected,
            "lower": lower,
            "upper": upper,
            "z": own / np.sqrt(np.mean(null**2, axis=0) + _RIDGE),
        }

    @cached_property
    def standard(self) -> Floats:
        """The standardised deviations. The data count in the scale, as one more replicate would."""
        return np.asarray(self.deviations / np.sqrt(np.mean(self.deviations**2, axis=0) + _TEST_RIDGE))

    def squares(self) -> Floats:
        """The sums of squares. A floor of one keeps rounding from deciding anything in a saturated model."""
        return np.maximum((self.standard**2).sum(axis=1), 1.0)

    def worst_block(self, block: Ints) -> Floats:
        """The sum of squares that stands out most, of one block or of all. Many cells cannot dilute it."""
        sums = self.standard**2 @ np.column_stack([np.eye(block.max() + 1)[block], np.ones(len(block))])
        roots = np.cbrt(np.maximum(sums, 1.0))
        return np.asarray(
            ((roots - roots.mean(axis=0)) / np.maximum(roots.std(axis=0), _CUBE_ROOT_SD)).max(axis=1)
        )

    def largest(self) -> Floats:
        """The largest standardised deviation, with the same floor."""
        return np.maximum(np.abs(self.standard).max(axis=1), 1.0)


@dataclass(frozen=True)
class Finding:
    """What a check found, before its p-value gives the verdict."""

    table: pd.DataFrame
    statistics: Floats  # the data's, then each replicate's. A large one is evidence against the model.
    picture: Picture
    about: str
    if_passed: str  # the message
    if_failed: str
    advice: str


@dataclass(frozen=True)
class PreparedCheck:
    """A check of one source. It can `measure` any outcome, and `judge` the data among the replicates."""

    name: str
    simulator: Simulator
    measure: Callable[[Realisation], Statistics]
    judge: Callable[[NullDistribution], Finding]
    cuts: dict[str, Floats] = field(default_factory=dict)
    at_draws: bool = False  # whether a posterior's replicates must come from its draws


class MonteCarloTest:
    """Runs checks on shared replicates. A cohort of more than `people` is sampled down to that size."""

    def __init__(self, fit: Any, sources: Sequence[Any], seed: int, replicates: int, people: int) -> None:
        self._replicates, self.notes = replicates, list[str]()
        self._rng = np.random.default_rng(seed)
        self._from_posterior = fit.method in ("bayes", "laplace", "prior")
        with collected_warnings():  # reading the data has given them already
            self.simulators = [simulator_of(fit, self._subsample(s, people), self._rng) for s in sources]
            self._refits = fit.method != "prior" and self._can_refit(sources)

    def _subsample(self, source: Any, most: int) -> Any:
        if isinstance(source, Lifetimes):
            people, counted = source._weight, True
        elif isinstance(source, Panel):
            counted = source._weights is not None and not source._survey
            people = source._people(source._records)[np.unique(source._records.subject, return_index=True)[1]]
        else:
            return source
        sizes = np.maximum(people.round(), 1).astype(np.int64)
        if sizes.sum() <= most:
            return source
        self.notes.append(
            f"This rests on a random {most:,} of the {sizes.sum():,} people. Raise `people` for more."
        )
        chosen = np.searchsorted(sizes.cumsum(), self._rng.choice(sizes.sum(), most, replace=False), "right")
        kept, times = np.unique(chosen, return_counts=True)
        return source._taken(kept, people=times * (people / sizes)[kept] if counted else None)

    def _can_refit(self, sources: Sequence[Any]) -> bool:
        """Whether the scores of replicates can take the place of refitting them."""
        model = self.simulators[0].model
        if not isinstance(model, ScoreModel):
            return False
        if any(isinstance(s, Lifetimes) or (isinstance(s, Panel) and s._survey) for s in sources):
            return False
        if any(isinstance(each, PanelSimulator) and not each.scheduled for each in self.simulators):
            return False
        parameters = model.estimated_from(sources)
        return parameters is not None and parameters * _REPLICATES_A_SCORE <= self._replicates

    def run(self, checks: Sequence[PreparedCheck]) -> list[NullDistribution]:
        refitted = [c for c in checks if self._refits and not (c.at_draws and self._from_posterior)]
        drawn = [c for c in checks if not any(c is other for other in refitted)]
        found: dict[int, NullDistribution] = {}
        total = self._replicates * (bool(refitted) + bool(drawn))
        with collected_warnings(), progress.track(total, "Simulating replicates") as advance:
            for some, way in ((refitted, self._refitted), (drawn, self._at_draws)):
                found |= dict(zip(map(id, some), way(some, advance) if some else [], strict=True))
        return [found[id(check)] for check in checks]

    def _refitted(
        self, checks: Sequence[PreparedCheck], advance: Callable[[], None]
    ) -> list[NullDistribution]:
        """Replicates come from the estimate, and what their scores explain is taken out."""
        observed = {each: each.observed for each in self.simulators}
        own, scores, residuals = _measured(checks, observed, None), [self._score(observed)], []
        for _ in range(self._replicates):
            outcomes = {each: each.simulate(self._rng, None) for each in self.simulators}
            scores.append(self._score(outcomes))
            residuals.append([statistics.residual for statistics in _measured(checks, outcomes, None)])
            advance()
        at_data, basis = _regressors(np.array(scores))
        residual_sd = np.sqrt(np.maximum(1 - (basis**2).sum(axis=1, keepdims=True), 0.05))
        nulls = []
        for statistics, null in zip(own, map(np.array, zip(*residuals, strict=True)), strict=True):
            slopes = basis.T @ null
            centre = at_data @ slopes
            deviation = (statistics.residual - centre) / np.sqrt(1 + at_data @ at_data)
            nulls.append(
                NullDistribution(
                    statistics, centre, np.vstack([deviation, (null - basis @ slopes) / residual_sd])
                )
            )
        return nulls

    @cached_property
    def _score_functions(self) -> dict[Simulator, Callable[[Any], Floats]]:
        return {each: cast(ScoreModel, each.model).score_function(each) for each in self.simulators}

    def _score(self, outcomes: dict[Any, Any]) -> Floats:
        return np.asarray(sum(score(outcomes[each]) for each, score in self._score_functions.items()))

    def _at_draws(
        self, checks: Sequence[PreparedCheck], advance: Callable[[], None]
    ) -> list[NullDistribution]:
        """Each replicate comes from another draw, and is compared with the data in that draw."""
        used = [each for each in self.simulators if any(check.simulator is each for check in checks)]
        observed, draws = {each: each.observed for each in used}, used[0].model.draws
        central, n = _measured(checks, observed, None), self._replicates
        chosen: list[Draw] = [None] * n
        if draws:
            chosen = self._rng.choice(draws, n, replace=draws < n).tolist()
        sums, gaps = [np.zeros((3, len(statistics.observed))) for statistics in central], []
        for draw in chosen:
            own = _measured(checks, observed, draw) if draws else central
            other = _measured(checks, {each: each.simulate(self._rng, draw) for each in used}, draw)
            gaps.append([b.residual - a.residual for a, b in zip(own, other, strict=True)])
            for total, statistics in zip(sums, own, strict=True):
                total += (
                    statistics.observed,
                    statistics.scale,
                    0 * statistics.scale if statistics.expected is None else statistics.expected,
                )
            advance()
        nulls = []
        for statistics, total, gap in zip(central, sums, map(np.array, zip(*gaps, strict=True)), strict=True):
            if self._from_posterior and statistics.expected is not None:
                statistics = Statistics(*(total / n))
            mean = gap.mean(axis=0)
            nulls.append(
                NullDistribution(statistics, statistics.residual + mean, np.vstack([-mean, gap - mean]))
            )
        return nulls


def _measured(checks: Sequence[PreparedCheck], outcomes: dict[Any, Any], draw: Draw) -> list[Statistics]:
    """All the checks of one source share one pass over it."""
    realisations = {
        each: Realisation(each, outcome, draw, joined_cuts(c.cuts for c in checks if c.simulator is each))
        for each, outcome in outcomes.items()
    }
    return [check.measure(realisations[check.simulator]) for check in checks]


def _regressors(scores: Floats) -> tuple[Floats, Floats]:
    """The data's row in an orthonormal basis of a constant and the replicates' scores, and that basis.

    A score far from all the replicates' is itself a fault, as under a prior at odds with the data. It is
    shrunk to their edge, so that the fault is not explained away.
    """
    n, sd = len(scores) - 1, scores[1:].std(axis=0)
    varying = sd > 1e-6  # a rate at zero has a score of all but zero
    table = (scores - scores[1:].mean(axis=0))[:, varying] / sd[varying]
    basis, sizes, axes = np.linalg.svd(table[1:], full_matrices=False)
    kept = sizes > 1e-7 * sizes.max(initial=0)
    own, edge = axes[kept] @ table[0] / sizes[kept], (np.sqrt(kept.sum()) + _FAR) / np.sqrt(n)
    own *= edge / max(np.linalg.norm(own), edge)
    return np.append(n**-0.5, own), np.column_stack([np.full(n, n**-0.5), basis[:, kept]])


def p_values(statistics: Sequence[Floats]) -> Floats:
    """For each check, the probability under the model that any would look as bad (Westfall and Young 1993).

    Checks are compared by their ranks among the replicates, and equal ranks by their distance.
    """
    keys = []
    for own in statistics:
        rank = np.searchsorted(np.sort(own), own)  # how many are smaller
        distance = (own - own.mean()) / max(own.std(), 1e-12)
        keys.append(rank + (1 + np.arctan(distance) / 2) / 2)
    table = np.array(keys)
    return np.asarray((table.max(axis=0) >= table[:, :1]).mean(axis=1))


def require_kind(simulator: Simulator, kinds: Any, what: str, *, visits: bool = True) -> Any:
    """The simulator, which must be of one of these kinds. With `visits`, a panel must show its schedule."""
    if not isinstance(simulator, kinds):
        names = {PanelSimulator: "a Panel", CountsSimulator: "Counts", ExposuresSimulator: "Exposures"}
        wanted = " or ".join(name for kind, name in names.items() if issubclass(kind, kinds))
        raise DataError(f"{what} needs {wanted}. `check` runs whatever suits these data.")
    if visits and isinstance(simulator, PanelSimulator):
        simulator.require_schedule()
    return simulator
