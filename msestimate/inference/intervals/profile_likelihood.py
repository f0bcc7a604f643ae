"""Profile-likelihood intervals, for coefficients and for results.

A value lies in the interval if some coefficients give it while the log-likelihood is within χ²₁/2 of its
maximum. No normal distribution is assumed, so the interval is the same on every scale.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msestimate.core.arrays import Floats
from msestimate.core.display.notebook import text_card
from msestimate.core.errors import ModelError, choices, collected_warnings, quoted, warn
from msestimate.core.estimate import Estimate, readable, tail_of
from msestimate.core.parallel import Executor, check_executor, run_all
from msestimate.core.result_axes import shown
from msestimate.inference.dispersion import POISSON
from msestimate.inference.intervals.likelihood_surface import LikelihoodSurface, check_likelihood_fit
from msestimate.inference.intervals.profile_search import ProfileSide, coefficient_path, result_path
from msestimate.inference.intervals.protocols import Profilable
from msestimate.inference.refitting import data_of
from msestimate.markov.compiler.blas_threads import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Question = Callable[[Any], Estimate]
_WAYS = (-1, 1)


@dataclass(frozen=True, repr=False, eq=False)
class ProfileLikelihood:
    """From `fit.profile`."""

    level: float
    notes: tuple[str, ...]
    _usual: pd.DataFrame  # the fit's own summary of the same rows
    _paths: list[tuple[ProfileSide, ProfileSide]]  # by row: down and up

    def summary(self) -> pd.DataFrame:
        """The estimate and the ends, with those of the fit's own interval beside them for comparison.

        An end is infinite if the likelihood never falls far enough on that side.
        """
        lower, upper = np.array([[path.end for path in pair] for pair in self._paths]).T
        usual = self._usual[["lower", "upper"]].add_prefix("fit_")
        return self._usual[["estimate"]].assign(lower=lower, upper=upper).join(usual)

    def interval(self, name: Any = None) -> tuple[float, float]:
        """(lower, upper). The `name` of the row is needed if there are several."""
        down, up = self._paths[self._row(name)]
        return down.end, up.end

    def curve(self, name: Any = None) -> pd.DataFrame:
        """The values that were tried, and how far below its maximum the log-likelihood is at each."""
        down, up = self._paths[self._row(name)]
        roots = np.array([*down.roots[:0:-1], *up.roots])
        return pd.DataFrame({"value": [*down.values[:0:-1], *up.values], "fall": roots**2 / 2})

    def plot(self, ax: "Axes | None" = None, *, name: Any = None) -> "Axes":
        """Draw one profile, or several in standard errors, against the normal approximation's parabola."""
        from msestimate.plotting.profile_likelihood import least_normal, plot_profiles

        rows = self.summary().assign(sd=self._usual["sd"])
        alone = name is not None or len(rows) == 1
        rows = rows.iloc[[self._row(name)]] if alone else rows[np.isfinite(rows["sd"]) & (rows["sd"] > 0)]
        if rows.empty:
            raise ModelError("No row has a standard error to put it on a common axis. Plot one, with `name`.")
        rows = rows if alone else least_normal(rows)
        return plot_profiles(rows, [self.curve(row) for row in rows.index], self.level, alone, ax)

    def _row(self, name: Any) -> int:
        names = list(self._usual.index)
        if name is None and len(names) == 1:
            return 0
        if name not in names:
            asked = "There are several rows, so name one." if name is None else f"There is no row {name!r}."
            raise ModelError(f"{asked} {choices(name, names)}")
        return names.index(name)

    def _repr_html_(self) -> str:
        return text_card(repr(self))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=readable, index_names=False)
        heading = f"{100 * self.level:g}% profile-likelihood intervals, and the fit's own:"
        return "\n".join([heading, table, *(f"Note: {note}" for note in self.notes)])


def profile(
    fit: Any, of: object, level: float, data: Any, executor: Executor, progress: bool
) -> ProfileLikelihood:
    check_likelihood_fit(fit, "A profile", Profilable)
    check_executor(executor)
    target = -float(ndtri(tail_of(level)))
    with one_blas_thread():
        surface = fit._surface(data_of(fit, data, "A profile"))
    tasks: list[tuple[int, int, float]]
    if callable(of):
        usual, notes = _asked(fit, surface, of, level)
        tasks = [(row, way, target) for row in range(len(usual)) for way in _WAYS]
        follow = partial(_follow_result, surface, fit._with_draws(surface.estimate[None]), of)
    else:
        rows = _rows(list(fit.summary().index), of)
        usual, notes = fit.summary(level).iloc[rows], []
        # As in `summary`, an estimate at infinity has the one-sided bound of a Poisson count of zero.
        targets = np.where(np.isinf(usual["estimate"]), math.sqrt(-2 * math.log(1 - level)), target)
        tasks = [(row, way, own) for row, own in zip(rows, targets.tolist(), strict=True) for way in _WAYS]
        follow = partial(_follow_coefficient, surface)
    found = run_all(follow, tasks, executor=executor, progress=progress, label="Profile")
    paths = list(zip(found[::2], found[1::2], strict=True))
    return ProfileLikelihood(level, (*notes, *_notes(fit, usual.index, paths)), usual, paths)


def _rows(labels: Sequence[str], of: Any) -> list[int]:
    names = labels if of is None else [of] if isinstance(of, str) else of
    if isinstance(of, Estimate) or not np.iterable(names) or not len(names := list(names)):
        raise ModelError(
            "`profile` takes names of coefficients, or a function from a fit to a result, as in "
            "fit.profile(lambda fit: fit.life(state='well').premium(cover))."
        )
    for name in names:
        if name not in labels:
            raise ModelError(f"The fit has no coefficient {name!r}. {choices(name, labels)}")
    return [labels.index(name) for name in dict.fromkeys(names)]


def _asked(
    fit: Any, surface: LikelihoodSurface, question: Question, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """The fit's own answer and its notes, if that answer can be profiled."""
    if (fit.summary()["status"] != "ok").any():
        raise ModelError(
            "A result can be profiled only if every coefficient's status is 'ok'. Remove the rates at zero "
            "and the terms that the data leave open, or use `bootstrap` or `sample`."
        )
    probe = fit._with_draws(surface.estimate[None])
    with collected_warnings():
        answer = question(probe)
    if not isinstance(answer, Estimate) or answer.ensemble != probe._ensemble:
        raise ModelError(
            "The function must return an Estimate made from the fit that it is given, with its draws, as in "
            "lambda fit: fit.life(state='well').premium(cover)."
        )
    answer = question(fit)
    return answer.summary(level), list(answer.notes)


def _follow_coefficient(surface: LikelihoodSurface, task: tuple[int, int, float]) -> ProfileSide:
    with one_blas_thread():
        return coefficient_path(surface, *task)


def _follow_result(
    surface: LikelihoodSurface, fit: Any, question: Question, task: tuple[int, int, float]
) -> ProfileSide:
    row, way, target = task

    def result(coefficients: Floats) -> Floats:
        try:
            values = question(fit._with_draws(coefficients)).values
        except ModelError:  # the search has gone to where the result is infinite
            return np.full(len(coefficients), np.nan)
        return values[1:].reshape(len(coefficients), -1)[:, row]

    with one_blas_thread(), collected_warnings(), np.errstate(all="ignore"):
        return result_path(surface, result, way, target)


def _notes(fit: Any, names: pd.Index, paths: list[tuple[ProfileSide, ProfileSide]]) -> list[str]:
    def named(test: Callable[[ProfileSide], bool]) -> list[str]:
        return [shown(name) for name, pair in zip(names, paths, strict=True) if any(map(test, pair))]

    notes = []
    if endless := named(lambda path: math.isinf(path.end)):
        notes.append(f"The likelihood levels off, so the data set no bound on a side of {quoted(endless)}.")
    if unsettled := named(lambda path: not path.trusted):
        notes.append(
            f"The search did not settle for {quoted(unsettled)}, so the interval may be too short. The "
            "likelihood may have several maxima, or the result may be rough. Use `bootstrap` or `sample`."
        )
        warn(notes[-1])
    if fit.family != POISSON:
        notes.append("The dispersion is held as it was fitted.")
    return notes
