"""The time until death as a phase-type distribution, for every draw."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from msestimate.actuarial.contracts.schedules import CERTAIN
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.actuarial.life.phase_type_representation import absorption_of, given_absorption
from msestimate.actuarial.process.risk_classes import RiskMixture
from msestimate.core.arguments import levels_of, one_of, times_of, whole
from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, counted
from msestimate.core.estimate import Estimate, readable, source_of
from msestimate.core.limits import check_limit
from msestimate.markov.phase_type.absorption_time import Absorption

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Numbers = float | Sequence[float] | Floats

_HIGHEST_ORDER = 100
_PLOTTED_SHARE = 0.999  # of those who are ever absorbed
_CURVE_TITLES = {
    "density": "Density a year",
    "survival": "Probability of being alive",
    "cdf": "Probability of having died",
    "hazard": "Hazard a year",
}
_DEFECTIVE = "some are never absorbed, or the figure is too large to compute with. Ask for a quantile."


class PhaseType:
    """The time until a Markov process leaves its phases for good. `life.lifetime()` gives one too.

    `initial` is α, the chance of starting in each phase. What it lacks of 1 is a lifetime of zero.
    `generator` is the sub-generator T: rates a year between phases, and on the diagonal minus each phase's
    whole exit rate. What a row lacks of zero is its rate of absorption, t = −T1. Some may never be absorbed.

    Every figure is an `Estimate`. A list of times or levels gives an axis, and one number gives none.
    """

    def __init__(
        self, initial: Sequence[float] | Floats, generator: Sequence[Sequence[float]] | Floats
    ) -> None:
        self._fill(given_absorption(initial, generator), CERTAIN, ())

    @classmethod
    def _of(cls, life: RiskMixture) -> "PhaseType":
        lifetime = cls.__new__(cls)
        lifetime._fill(absorption_of(life), life._ensemble, life._notes)
        return lifetime

    def _fill(self, law: Absorption, ensemble: Ensemble, notes: Sequence[str]) -> None:
        self._law, self._ensemble, self._notes = law, ensemble, tuple(notes)

    @property
    def phases(self) -> int:
        """The number of phases, without the absorbing state."""
        return len(self._law.start) - 1

    def survival(self, times: Numbers, *, log: bool = False) -> Estimate:
        """P(X > x) = α·exp(Tx)·1. Its `log` stays accurate where it is too small for floating point."""
        return self._curve("survival", times, log)

    def cdf(self, times: Numbers, *, log: bool = False) -> Estimate:
        """P(X ≤ x)."""
        return self._curve("cdf", times, log)

    def density(self, times: Numbers, *, log: bool = False) -> Estimate:
        """α·exp(Tx)·t, a year. It leaves out any chance of a lifetime of zero."""
        return self._curve("density", times, log)

    def hazard(self, times: Numbers, *, log: bool = False) -> Estimate:
        """The density over survival, a year."""
        return self._curve("hazard", times, log)

    def moment(self, order: int) -> Estimate:
        """E[Xᵏ] = k!·α(−T)⁻ᵏ1."""
        if whole(order, "The order of a moment", 1) > _HIGHEST_ORDER:
            raise ModelError(f"The order of a moment is at most {_HIGHEST_ORDER}, not {order}.")
        return self._finite(self._law.moment(order), f"moment {order}")

    def mean(self) -> Estimate:
        """E[X] = α(−T)⁻¹1, in years."""
        return self._finite(self._law.moment(1), "mean")

    def std(self) -> Estimate:
        """The standard deviation of the lifetime, in years."""
        with np.errstate(invalid="ignore", over="ignore"):
            return self._finite(np.sqrt(self._law.moment(2) - self._law.moment(1) ** 2), "std")

    def quantile(self, p: Numbers) -> Estimate:
        """The least time by which the share p has been absorbed."""
        levels = levels_of(p)
        times = self._law.quantiles(np.tile(levels.ravel(), (self._ensemble.columns, 1)))
        reason = f"as few as {self._law.absorbed.min():.6g} are ever absorbed. Ask for a lower level."
        times = finite(times, self._ensemble, "This quantile of the lifetime", reason)
        return self._along("p", levels, times, "lifetime quantile" + ("" if levels.ndim else f" {levels:g}"))

    def sample(self, n: int, *, seed: int | None = None) -> Floats:
        """`n` independent lifetimes, each under a draw taken at random. One that never ends is inf."""
        n = whole(n, "`n`, the number of lifetimes,", 1)
        check_limit("simulated_lives", n, "Sample in batches, each with its own seed.")
        rng = np.random.default_rng(None if seed is None else whole(seed, "`seed`", 0))
        return self._law.sample(rng.integers(self._ensemble.draws, size=n) + self._ensemble.has_optimum, rng)

    def plot(
        self, ax: "Axes | None" = None, *, curve: Literal["density", "survival", "cdf", "hazard"] = "density"
    ) -> "Axes":
        """Draw one curve with its band, until nearly all have been absorbed."""
        one_of(curve, _CURVE_TITLES, "curve")
        at_once = self._law.start[-1]
        levels = at_once + _PLOTTED_SHARE * (self._law.absorbed - at_once)
        end = float(Estimate(self._law.quantiles(levels[:, None])[:, 0], self._ensemble, name="end"))
        ax = self._curve(curve, np.linspace(0, end if 0 < end < np.inf else 1.0, 201), log=False).plot(ax)
        ax.set_ylabel(_CURVE_TITLES[curve] + ("" if self._ensemble.certain else ", with a 95% band"))
        ax.set_ylim(bottom=0)
        return ax

    def __repr__(self) -> str:
        mean = Estimate(self._law.moment(1), self._ensemble, name="mean").point
        size = f"mean {readable(mean)} years" if math.isfinite(mean) else "no finite mean"
        return f"PhaseType with {counted(self.phases, 'phase')} and {size} ({source_of(self._ensemble)})"

    def _curve(self, name: str, given: Any, log: bool) -> Estimate:
        times = times_of(given)
        survival, cdf, hazard = self._law.logs(times.ravel())
        if name == "hazard" and np.isnan(hazard).any():
            raise ModelError("This lifetime is zero for certain, so it has no hazard. Start in a live state.")
        density = np.where(np.isnan(hazard), -np.inf, survival + hazard)
        logs = {"survival": survival, "cdf": cdf, "density": density, "hazard": hazard}[name]
        return self._along("time", times, logs if log else np.exp(logs), f"log {name}" if log else name)

    def _along(self, dim: str, labels: Floats, values: Floats, name: str) -> Estimate:
        values, coords = (values, {dim: labels.tolist()}) if labels.ndim else (values[:, 0], None)
        return Estimate(values, self._ensemble, name=name, coords=coords, notes=self._notes)

    def _finite(self, values: Floats, name: str) -> Estimate:
        values = finite(values, self._ensemble, f"The lifetime's {name}", _DEFECTIVE)
        return Estimate(values, self._ensemble, name=f"lifetime {name}", notes=self._notes)
