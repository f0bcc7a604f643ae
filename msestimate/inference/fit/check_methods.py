"""The checks, as methods of a fit. Their code needs the kinds of fit, so it loads on first use."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypedDict, Unpack

import numpy as np

from msestimate.core.arguments import finite_number
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate
from msestimate.inference.diagnostics.results import TOLERANCE, Check, Checks
from msestimate.inference.refitting import Origin, cells_for, data_of
from msestimate.inference.settings import LARGEST_SEED, whole_number


class Options(TypedDict, total=False):
    """Of a single check that simulates. The first four are as in `check`, but `level` is 0.01."""

    seed: int
    replicates: int
    level: float
    people: int
    source: int  # which of a list of data, counted from 1, if the check suits several


class Checking:
    """What every fit inherits. `data` are the fit's own unless given, and may be any that it can score."""

    _origin: Origin | None

    def check(
        self,
        data: Any = None,
        *,
        by: str | Sequence[str] = (),
        results: Estimate | Sequence[Estimate] = (),
        seed: int = 0,
        replicates: int = 200,
        level: float = 0.05,
        people: int = 5000,
    ) -> Checks:
        """Run every check that applies, and say what looks wrong.

        Parameters
        ----------
        data
            A source or a list of them, which may include a life table. Known rates and loaded fits need it.
        by
            Columns to check the transitions or events by, beside the clocks and the model's own.
        results
            Estimates of this fit, to check against the priors and for Monte Carlo error.
        seed, replicates
            Of the simulated data that give the intervals and the p-values.
        level
            The probability that a right model fails any of the simulated checks.
        people
            A larger cohort is checked on a random part of this size.
        """
        from msestimate.inference.diagnostics.runner import run_all

        own = data if self._origin is None else self._origin.data
        options = Options(seed=seed, replicates=replicates, level=level, people=people)
        return run_all(self, self._data(data, "A check", by), own, by, results, **options)

    def check_prevalence(
        self,
        data: Any = None,
        *,
        scale: str | None = None,
        at: Sequence[float] | None = None,
        by: str | None = None,
        **options: Unpack[Options],
    ) -> Check:
        """Observed against expected shares in each state, `at` readings of "time", "age" or "follow-up"."""
        return self._check_curve("prevalence", data, scale, at, options, by=by)

    def check_survival(
        self,
        data: Any = None,
        *,
        scale: str | None = None,
        at: Sequence[float] | None = None,
        start: float | None = None,
        by: str | None = None,
        **options: Unpack[Options],
    ) -> Check:
        """The fit's survival against Kaplan–Meier's, with late entry, for those alive at `start`."""
        return self._check_curve("survival", data, scale, at, options, by=by, start=_reading(start))

    def check_occupancy(
        self,
        data: Any = None,
        *,
        scale: str | None = None,
        at: Sequence[float] | None = None,
        start: float | None = None,
        by: str | None = None,
        **options: Unpack[Options],
    ) -> Check:
        """The fit's state probabilities against Aalen–Johansen's, for exact histories with late entry."""
        return self._check_curve("occupancy", data, scale, at, options, by=by, start=_reading(start))

    def check_transitions(
        self,
        data: Any = None,
        *,
        by: str = "time",
        cuts: Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> Check:
        """Observed against expected transitions of a panel or counts.

        They are grouped `by` "age", "time", "interval" or a column, at any `cuts`.
        """
        from msestimate.inference.diagnostics.checks.transitions import by_group

        return self._check_one(
            data, partial(by_group, by=_one_column(by), cuts=_listed(cuts, "cuts")), options
        )

    def check_moves(
        self,
        data: Any = None,
        *,
        by: str = "time",
        cuts: Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> Check:
        """The earlier name of `check_transitions`."""
        return replace(self.check_transitions(data, by=by, cuts=cuts, **options), name=f"moves by {by}")

    def check_goodness(self, data: Any = None, **options: Unpack[Options]) -> Check:
        """A Pearson test of all the transitions of a panel or of counts, calibrated by simulation."""
        from msestimate.inference.diagnostics.checks.transitions import goodness

        return self._check_one(data, goodness, options)

    def check_markov(self, data: Any = None, **options: Unpack[Options]) -> Check:
        """Whether the time in a state, or the state before it, predicts the next transition."""
        from msestimate.inference.diagnostics.checks.transitions import markov

        return self._check_one(data, markov, options)

    def check_events(
        self,
        data: Any = None,
        *,
        by: str = "age",
        cuts: Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> Check:
        """Actual against expected events of exposures, by "age", "time" or a column."""
        from msestimate.inference.diagnostics.checks.actual_to_expected import events

        check = partial(events, by=_one_column(by), cuts=_listed(cuts, "cuts"))
        return self._check_one(data, check, options, by)

    def check_residuals(self, data: Any = None, **options: Unpack[Options]) -> Check:
        """The residual of each cell of exposures, with a test for outliers and for runs."""
        from msestimate.inference.diagnostics.checks.actual_to_expected import residuals

        return self._check_one(data, residuals, options)

    def check_dispersion(self, data: Any = None, **options: Unpack[Options]) -> Check:
        """Whether the cells of exposures scatter more than the fit's family allows."""
        from msestimate.inference.diagnostics.checks.actual_to_expected import dispersion

        return self._check_one(data, dispersion, options)

    def check_predictive(
        self, data: Any = None, *, statistic: Callable[[Any], Any] | None = None, **options: Unpack[Options]
    ) -> Check:
        """Summaries of the data among those of replicates, which a posterior simulates from its draws.

        A `statistic` of your own takes the data or a replicate, and gives a number or a dict of numbers.
        """
        from msestimate.inference.diagnostics.checks.predictive import predictive

        return self._check_one(data, partial(predictive, statistic=statistic), options)

    def check_life_table(
        self, table: Any, *, ages: Sequence[float] | None = None, tolerance: float = TOLERANCE, **life: Any
    ) -> Check:
        """The fit's death rates against a `life_table`, in the age bands between `ages`.

        It fails where they differ by more than the share `tolerance`, beyond the fit's own interval. `life`
        is as in `life`, as with ``state="well"``, for a life that starts at the first age.
        """
        from msestimate.inference.diagnostics.checks.life_table import life_table

        return life_table(self, table, _listed(ages, "ages"), finite_number(tolerance, "`tolerance`"), life)

    def check_priors(self, result: Estimate | None = None, *, data: Any = None) -> Check:
        """How a `result` of this posterior, or else each parameter, changes with the priors' weight."""
        from msestimate.inference.diagnostics.checks.prior_sensitivity import priors

        return priors(self, result, self._origin.data if data is None and self._origin else data)

    def check_monte_carlo(self, result: Estimate) -> Check:
        """Whether the draws are enough for the interval of a `result`. See `Estimate.mc_error`."""
        from msestimate.inference.diagnostics.checks.monte_carlo_error import monte_carlo

        return monte_carlo(result)

    def replicate(self, data: Any = None, *, seed: int | None = None, draw: int | None = None) -> Any:
        """Simulated data on the same visits or cells: from the MLE or the posterior mean, or a `draw`."""
        from msestimate.inference.diagnostics.replication.replicated_data import Replicas

        rng = np.random.default_rng(None if seed is None else whole_number(seed, "seed", 0, 0, LARGEST_SEED))
        chosen = None if draw is None else whole_number(draw, "draw", 0, 0, LARGEST_SEED)
        own = self._data(data, "A replicate")
        return Replicas(self, own, seed=int(rng.integers(LARGEST_SEED))).draw(rng, chosen)

    def _data(self: Any, given: Any, purpose: str, by: object = ()) -> Any:
        return cells_for([self], data_of(self, given, purpose), by)

    def _check_one(self, data: Any, make: Callable[[Any], Any], options: Options, by: object = ()) -> Check:
        from msestimate.inference.diagnostics.runner import run_one

        return run_one(self, self._data(data, "A check", by), make, **options)

    def _check_curve(
        self, name: str, data: Any, scale: str | None, at: Any, options: Options, by: str | None, **more: Any
    ) -> Check:
        from msestimate.inference.diagnostics import runner
        from msestimate.inference.diagnostics.checks import prevalence_and_survival as curves

        by = None if by is None else _one_column(by)
        curve = partial(getattr(curves, name), at=_listed(at, "at"), by=by, **more)
        return self._check_one(data, lambda source: curve(source, runner.scale_of(source, scale)), options)


def _listed(given: Any, argument: str) -> Any:
    from msestimate.inference.diagnostics.grouping import read_cuts

    return None if given is None else read_cuts(given, argument)


def _one_column(by: object) -> str:
    if not isinstance(by, str):
        raise ModelError(f"`by` is the name of one column, such as 'sex', not {by!r}. `check` takes several.")
    return by


def _reading(start: object) -> float | None:
    return None if start is None else finite_number(start, "`start`")
