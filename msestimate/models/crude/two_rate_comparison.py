"""Comparing two independent Poisson rates: a test of equality, and a joint confidence region.

With N events in E years, the log-likelihood of a rate r is N ln r − rE. So its deviance is
2[N ln(N/rE) − (N − rE)], and the estimate N/E has the variance N/E².
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize, special, stats

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TESTS = ("exact", "likelihood", "wald")
REGIONS = ("wald", "likelihood")


@dataclass(frozen=True)
class Pair:
    names: tuple[str, str]
    events: Floats
    exposure: Floats

    @property
    def rates(self) -> Floats:
        return self.events / self.exposure

    @property
    def errors(self) -> Floats:
        return np.sqrt(self.events) / self.exposure

    def check(self, method: str, valid: tuple[str, ...]) -> None:
        check_method(method, valid)
        if method == "wald" and not self.events.all():
            raise ModelError(
                f"{self.names[int(self.events.argmin())]!r} has no events, so the normal approximation "
                "gives it no variance. Pass method='likelihood'."
            )


def check_method(method: str, valid: tuple[str, ...]) -> None:
    if method not in valid:
        raise ModelError(f"{method!r} is not a `method` here. {choices(method, valid)}")


def deviance(events: Any, expected: Any) -> Any:
    """Infinite where the expected number is negative."""
    return 2 * special.kl_div(events, expected)


@dataclass(frozen=True)
class EqualityTest:
    """A two-sided test that two rates are equal. `ratio` is the first over the second."""

    names: tuple[str, str]
    method: str
    ratio: float
    statistic: float
    p_value: float

    def __repr__(self) -> str:
        statistic = {"exact": "events of the first", "likelihood": "chi-squared", "wald": "z"}[self.method]
        return (
            f"Test that {self.names[0]!r} and {self.names[1]!r} are equal ({self.method})\n"
            f"  ratio {self.ratio:.4g}, {statistic} {self.statistic:.6g}, p = {self.p_value:.3g}"
        )


def equality_test(pair: Pair, method: str) -> EqualityTest:
    pair.check(method, TESTS)
    total, share = pair.events.sum(), pair.exposure / pair.exposure.sum()
    if not total:
        raise ModelError("Neither rate has an event, so there is nothing to test. Pool more cells.")
    if method == "exact":
        if not np.allclose(pair.events, pair.events.round(), rtol=0, atol=1e-6):
            raise ModelError("The exact test needs whole numbers of events. Pass method='likelihood'.")
        statistic = round(pair.events[0])
        p_value = stats.binomtest(statistic, round(total), share[0]).pvalue
    elif method == "likelihood":
        statistic = max(deviance(pair.events, total * share).sum(), 0.0)
        p_value = stats.chi2.sf(statistic, 1)
    else:
        statistic = (pair.rates[0] - pair.rates[1]) / np.hypot(*pair.errors)
        p_value = 2 * stats.norm.sf(abs(statistic))
    ratio = pair.rates[0] / pair.rates[1] if pair.events[1] else np.inf
    return EqualityTest(pair.names, method, float(ratio), float(statistic), float(p_value))


class ConfidenceRegion:
    """The pairs of rates whose distance from the estimates is within a quantile of χ² on two degrees.

    The distance is Σ (r − N/E)² E²/N for "wald", which gives an ellipse, and the deviance for "likelihood".
    """

    def __init__(self, pair: Pair, level: float, method: str) -> None:
        pair.check(method, REGIONS)
        self._pair, self._limit = pair, float(stats.chi2.ppf(level, 2))
        self.names, self.level, self.method = pair.names, level, method
        self.estimate = float(pair.rates[0]), float(pair.rates[1])

    def contains(self, first: Any, second: Any) -> Any:
        """Whether the region holds these two rates, which may be arrays. No negative rate is in it."""
        rates = np.stack(np.broadcast_arrays(first, second), axis=-1).astype(float)
        pair = self._pair
        if self.method == "wald":
            distance = ((rates - pair.rates) / pair.errors) ** 2
        else:
            distance = deviance(pair.events, rates * pair.exposure)
        inside = (distance.sum(axis=-1) <= self._limit) & (rates >= 0).all(axis=-1)
        return inside if inside.ndim else bool(inside)

    def boundary(self) -> Floats:
        """A closed curve around the region: 201 points, with a column for each rate."""
        angle, pair = np.linspace(0, 2 * np.pi, 201), self._pair
        roots = np.sqrt(self._limit) * np.column_stack([np.cos(angle), np.sin(angle)])
        if self.method == "wald":
            return np.maximum(pair.rates + roots * pair.errors, 0)
        return np.vectorize(_expected_at)(pair.events, roots) / pair.exposure

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The region, the estimates and the line of equal rates."""
        from msestimate.plotting.crude_rates import plot_region

        label = f"{100 * self.level:g}% region ({self.method})"
        return plot_region(self.boundary(), self.estimate, self.names, label, ax)

    def __repr__(self) -> str:
        edge = self.boundary()
        lines = [
            f"  {name}: {rate:.4g}, reaching from {low:.4g} to {high:.4g}"
            for name, rate, low, high in zip(self.names, self.estimate, edge.min(0), edge.max(0), strict=True)
        ]
        return "\n".join([f"{100 * self.level:g}% confidence region of two rates ({self.method})", *lines])


def _expected_at(events: float, root: float) -> float:
    """The expected number of events at which the signed root of the deviance is `root`."""
    if not events:
        return max(root, 0.0) ** 2 / 2
    # In x = ln(expected/N) the deviance is 2N(eˣ − 1 − x), which passes 2N·gap within gap + 1 below zero
    # and within ln(2 + 2·gap) + 1 above it.
    gap = root**2 / (2 * events)
    end = np.log(2 + 2 * gap) + 1 if root > 0 else -gap - 2
    return float(events * np.exp(optimize.brentq(lambda x: np.expm1(x) - x - gap, 0, end, xtol=1e-14)))
