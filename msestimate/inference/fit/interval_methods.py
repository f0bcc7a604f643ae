"""A fit's ways to intervals that do not lean on the normal approximation."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from msestimate.core.estimate import Estimate
from msestimate.core.parallel import Executor
from msestimate.inference.intervals.bootstrap import bootstrap
from msestimate.inference.intervals.bootstrap_record import SUBJECTS, Resamples
from msestimate.inference.intervals.profile_likelihood import ProfileLikelihood, profile


class Intervals:
    resamples: Resamples | None = None  # of a fit from `bootstrap`

    def bootstrap(
        self,
        n: int = 1000,
        *,
        kind: str = SUBJECTS,
        by: str | None = None,
        seed: int | None = None,
        data: Any = None,
        executor: Executor = None,
        progress: bool = True,
    ) -> Self:
        """This maximum-likelihood fit, with `n` refits for its draws. `resamples` counts any that failed.

        Parameters
        ----------
        kind
            "subjects" draws people with replacement. "parametric" simulates from the fitted model, on the
            visits or cells of the data.
        by
            A column whose groups are drawn in place of people, such as "county".
        seed
            The default is the fit's own.
        data
            The data of the fit, which a loaded fit does not hold.
        executor
            A `concurrent.futures` executor or a Dask client. It does not change the result.
        """
        return bootstrap(self, n, kind, by, seed, data, executor, progress)

    def profile(
        self,
        of: str | Sequence[str] | Callable[[Any], Estimate] | None = None,
        *,
        level: float = 0.95,
        data: Any = None,
        executor: Executor = None,
        progress: bool = True,
    ) -> ProfileLikelihood:
        """Profile-likelihood intervals: the values that a likelihood-ratio test would not reject.

        `of` names coefficients as `summary` does, and by default all. Or it is a function from a fit to a
        result, as ``lambda fit: fit.life(state="well").premium(cover)``. The rest is as in `bootstrap`.
        """
        return profile(self, of, level, data, executor, progress)
