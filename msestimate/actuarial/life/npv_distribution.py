"""The distribution of a present value as users receive it: quantiles, the cdf and tail value at risk."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from msestimate.actuarial.engines.distributions.base import Distribution
from msestimate.actuarial.engines.distributions.predictive_distribution import PredictiveDistribution
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.core.arguments import levels_of, numbers
from msestimate.core.arrays import Floats
from msestimate.core.errors import FitWarning, warn
from msestimate.core.estimate import POOLED, Estimate, source_of
from msestimate.markov.distributions.histograms import SAME

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from msestimate.plotting.distributions import Cdf

_TOLERANCE = 0.005  # of a sum of money, or of the mean if that is larger
_CDF_TOLERANCE = 0.002
_RAREST = 1e-5  # a tail with less mass holds too few paths to judge their error


class NPVDistribution:
    """What one life's benefits will turn out to be worth, discounted to its start. From `life.npv`.

    From `life.loss` it is the benefits less the premiums, which may be negative.

    The distribution describes process risk: how the outcome varies when the rates are given. Each figure of
    it is an `Estimate`, whose interval describes parameter risk, the uncertainty about the rates.
    `predictive()` puts both into one distribution.

    The mean and standard deviation are exact, unless their notes say that the contract's terms need
    simulation. The other figures come from quasi-random paths, the same in every call, and state their
    numerical error in their notes.
    """

    def __init__(self, law: Distribution, *, name: str = "npv") -> None:
        self._distribution, self._ensemble, self.name = law, law.ensemble, name

    def mean(self) -> Estimate:
        """The expected present value."""
        return self._exact(self._distribution.mean, "mean", self._distribution.beyond_data)

    def std(self) -> Estimate:
        """The standard deviation: of process risk in each draw, or of both risks after `predictive()`."""
        return self._exact(np.sqrt(self._distribution.variance), "std", None)

    def quantile(self, p: float | Sequence[float] | Floats) -> Estimate:
        """The least amount that the present value stays at or below with probability p: the value at risk."""
        levels = levels_of(p)
        values, errors = np.array([self._quantile(level) for level in levels.flat]).transpose(1, 2, 0)
        return self._money(values, errors, levels, "quantile")

    def tail_value_at_risk(self, p: float | Sequence[float] | Floats) -> Estimate:
        """The tail value at risk (TVaR): q + E[max(Y − q, 0)]/(1 − p), where q is the p-quantile.

        It is the mean of the worst 1 − p of outcomes. Where an atom lies at q, it takes as much of the
        atom as makes up that share.
        """
        return self._tail_values(p, "tail_value_at_risk")

    def tail_mean(self, p: float | Sequence[float] | Floats) -> Estimate:
        """Another name for `tail_value_at_risk`."""
        return self._tail_values(p, "tail_mean")

    def cdf(self, x: float | Sequence[float] | Floats) -> Estimate:
        """The probability that the present value is at most x. `cdf(0)` is the probability of no claim."""
        amounts = numbers(x, "The cdf takes amounts of money")
        # An atom that the user has worked out by hand must count, whichever way it was rounded.
        nudged = amounts * (1 + np.copysign(SAME, amounts))
        found = [self._distribution.cdf(amount) for amount in nudged.flat]
        values, errors = np.array(found).transpose(1, 2, 0)
        error = self._typical(errors)
        if error > _CDF_TOLERANCE:
            self._warn_of_error("cdf", f"{error:.2g}")
        return self._numerical(np.clip(values, 0, 1), amounts, "x", "cdf", f"{error:.1g}")

    def predictive(self) -> "NPVDistribution":
        """One distribution that pools the draws, and so holds both process risk and parameter risk."""
        return self if self._distribution is self._pooled else NPVDistribution(self._pooled, name=self.name)

    def variance_by_risk(self) -> Estimate:
        """The predictive variance as "process risk", "parameter risk" and their "total".

        Process risk is the mean of the draws' variances, and parameter risk the variance of their means. Both
        come from exact moments, so neither holds any noise from simulation.
        """
        return self._variances("process risk", "parameter risk")

    def variance_split(self) -> Estimate:
        """`variance_by_risk`, with process risk labelled "chance" and parameter risk "doubt"."""
        return self._variances("chance", "doubt")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the cdf, with its interval and the predictive cdf."""
        from msestimate.plotting.distributions import plot_npv

        low, high = self._plot_range(0.0005, 0.998)
        margin = 0.03 * (high - low) or 0.03 * abs(high) or 1.0
        amounts = np.linspace(low - margin, high + margin, 301)
        # Two points at zero make the probability of no claim a vertical step.
        amounts = np.union1d(amounts, [-1e-9 * margin, 0.0] if amounts[0] < 0 < amounts[-1] else [])
        x_label = "Present value of the benefits"
        if self.name.endswith("loss"):
            x_label = "Loss: present value of the benefits less the premiums"
        return plot_npv(self._plotted(amounts), float(self.mean()), float(self.quantile(0.995)), x_label, ax)

    def _plot_range(self, low: float, high: float) -> tuple[float, float]:
        """Two quantiles that only frame a plot, so their accuracy needs no warning."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            first, last = self.quantile([low, high]).point
        return first, last

    def _plotted(self, amounts: Floats, predictive: "NPVDistribution | None" = None) -> "Cdf":
        """The cdf at these amounts, as arrays. A caller that has the predictive distribution passes it."""
        from msestimate.plotting.distributions import Cdf

        cdf = self.cdf(amounts)
        if cdf.ensemble.certain:
            return Cdf(amounts, cdf.point, "Predictive" if cdf.ensemble == POOLED else "Known rates")
        pooled = (predictive or self.predictive()).cdf(amounts)
        return Cdf(amounts, cdf.point, "Estimate", cdf.interval(), pooled.point)

    def __repr__(self) -> str:
        of = "" if self.name == "npv" else f" of the {self.name}"
        source = source_of(self._ensemble)
        return f"NPVDistribution{of} with mean {float(self.mean()):,.6g} ({source})"

    @cached_property
    def _pooled(self) -> PredictiveDistribution:
        own = self._distribution
        return own if isinstance(own, PredictiveDistribution) else PredictiveDistribution(own)

    def _variances(self, process_label: str, parameter_label: str) -> Estimate:
        process_risk, parameter_risk = self._pooled.variance_by_risk()
        return Estimate(
            np.array([[process_risk, parameter_risk, process_risk + parameter_risk]]),
            POOLED,
            name=f"{self.name} variance",
            coords={"source": [process_label, parameter_label, "total"]},
            notes=self._pooled.notes,
        )

    def _quantile(self, p: float) -> tuple[Floats, Floats]:
        distribution, error = self._distribution, self._distribution.error_at(p)
        low, value, high = (distribution.quantile(p + shift * error) for shift in (-1, 0, 1))
        with np.errstate(invalid="ignore"):
            return value, np.where(high == low, 0.0, (high - low) / 2)

    def _tail_values(self, p: float | Sequence[float] | Floats, name: str) -> Estimate:
        levels = levels_of(p)
        values, errors = np.array([self._tail_value(level) for level in levels.flat]).transpose(1, 2, 0)
        return self._money(values, errors, levels, name)

    def _tail_value(self, p: float) -> tuple[Floats, Floats]:
        distribution, mean = self._distribution, self._distribution.mean
        quantile = distribution.quantile(p)
        excess, error = distribution.excess(quantile)
        whole, whole_error = distribution.excess(least := distribution.quantile(0.0))
        with np.errstate(invalid="ignore", over="ignore"):
            # Outcomes too rare for any path to meet show as a shortfall from the exact mean.
            unseen = np.abs(mean - least - whole) - 4 * whole_error - 1e-4 * np.abs(mean)
            value = np.where(np.isfinite(mean), quantile + excess / (1 - p), np.inf)
            return value, np.fmax(error, unseen) / (1 - p)

    def _money(self, values: Floats, errors: Floats, levels: Floats, name: str) -> Estimate:
        reason, what = self._distribution.reason, name.replace("_", " ")
        if self._ensemble != POOLED:
            values = finite(values, self._ensemble, f"The {what} of the present value", reason)
        with np.errstate(invalid="ignore", divide="ignore"):
            error = self._typical(errors / np.maximum(np.abs(values), self._size[:, None]))
        if np.minimum(levels, 1 - levels).min() < _RAREST * (1 - 1e-9):
            warn(
                f"A {what} at a level within {_RAREST:g} of 0 or 1 rests on a handful of paths, and may be "
                "far off. Ask for a less extreme level."
            )
        elif error > _TOLERANCE:
            self._warn_of_error(what, f"{error:.1%}")
        return self._numerical(values, levels, "p", name, f"{error:.2%}" if error >= 1e-4 else "under 0.01%")

    @cached_property
    def _size(self) -> Floats:
        """The mean of the amount's size, against which an error is judged when the figure is smaller."""
        distribution = self._pooled.by_draw
        size = np.abs(distribution.mean)
        if (distribution.quantile(0.0) < 0).any():
            with np.errstate(invalid="ignore"):
                size = np.fmax(size, 2 * distribution.excess(0.0)[0] - distribution.mean)
        return np.median(size, keepdims=True) if self._distribution is self._pooled else size

    def _typical(self, errors: Floats) -> float:
        """The largest error in the median draw or at the MLE, from errors by column and label."""
        errors = np.where(np.isnan(errors), 0.0, errors)
        at_mle = errors[0].max() if self._ensemble.has_mle else 0.0
        return float(max(at_mle, np.median(errors, axis=0).max()))

    def _warn_of_error(self, what: str, error: str) -> None:
        warn(
            f"This {what} of the present value has a numerical standard error of {error}. That happens far "
            "out in a tail, at a gap between the possible amounts, or when the draws differ too much to "
            "share their paths. Allow for that error, or use mean() and std(), which are exact."
        )

    def _exact(self, values: Floats, name: str, beyond_data: Floats | None) -> Estimate:
        notes = self._distribution.notes
        return Estimate(
            values, self._ensemble, name=f"{self.name} {name}", notes=notes, beyond_data=beyond_data
        )

    def _numerical(self, values: Floats, labels: Floats, dim: str, name: str, error: str) -> Estimate:
        notes = (*self._distribution.notes, f"Numerical standard error: {error}.")
        if labels.ndim:
            coords = {dim: labels.tolist()}
            return Estimate(values, self._ensemble, name=f"{self.name} {name}", coords=coords, notes=notes)
        return Estimate(values[:, 0], self._ensemble, name=f"{self.name} {name} {labels:g}", notes=notes)
