"""The time until death as a phase-type distribution, for every draw."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from msestimate.actuarial.contracts.values_by_age_and_duration import CERTAIN
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.actuarial.engines.time_grid.grid import rates_at
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.risk_classes import RiskMixture
from msestimate.core.arguments import is_number, levels_of, one_of, times_of, whole
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, counted
from msestimate.core.estimate import Estimate, readable, source_of
from msestimate.core.size_limits import check_limit
from msestimate.core.state_graph import Graph
from msestimate.markov.phase_type.absorption_time import Absorption

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Numbers = float | Sequence[float] | Floats

_HIGHEST_ORDER = 100
_ROUNDING = 1e-12  # by which a sum may pass its limit, relative to its terms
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

    `initial` is α, the probability of starting in each phase. What it lacks of 1 is a lifetime of zero.
    `generator` is the sub-generator T: rates a year between phases, and on the diagonal minus each phase's
    whole exit rate. What a row lacks of zero is its rate of absorption, t = −T1. Some may never be absorbed.

    Every figure is an `Estimate`. A list of times or levels gives an axis, and one number gives none.
    """

    def __init__(
        self, initial: Sequence[float] | Floats, generator: Sequence[Sequence[float]] | Floats
    ) -> None:
        self._fill(_from_arrays(initial, generator), CERTAIN, ())

    @classmethod
    def _of(cls, life: RiskMixture) -> "PhaseType":
        lifetime = cls.__new__(cls)
        lifetime._fill(_from_life(life), life._ensemble, life._notes)
        return lifetime

    def _fill(self, absorption: Absorption, ensemble: Ensemble, notes: Sequence[str]) -> None:
        self._absorption, self._ensemble, self._notes = absorption, ensemble, tuple(notes)

    @property
    def phases(self) -> int:
        """The number of phases, without the absorbing state."""
        return len(self._absorption.start) - 1

    def survival(self, times: Numbers, *, log: bool = False) -> Estimate:
        """P(X > x) = α·exp(Tx)·1. Its `log` stays accurate where it is too small for floating point."""
        return self._curve("survival", times, log)

    def cdf(self, times: Numbers, *, log: bool = False) -> Estimate:
        """P(X ≤ x)."""
        return self._curve("cdf", times, log)

    def density(self, times: Numbers, *, log: bool = False) -> Estimate:
        """α·exp(Tx)·t, a year. It leaves out any probability of a lifetime of zero."""
        return self._curve("density", times, log)

    def hazard(self, times: Numbers, *, log: bool = False) -> Estimate:
        """The density over survival, a year."""
        return self._curve("hazard", times, log)

    def moment(self, order: int) -> Estimate:
        """E[Xᵏ] = k!·α(−T)⁻ᵏ1."""
        if whole(order, "The order of a moment", 1) > _HIGHEST_ORDER:
            raise ModelError(f"The order of a moment is at most {_HIGHEST_ORDER}, not {order}.")
        return self._finite(self._absorption.moment(order), f"moment {order}")

    def mean(self) -> Estimate:
        """E[X] = α(−T)⁻¹1, in years."""
        return self._finite(self._absorption.moment(1), "mean")

    def std(self) -> Estimate:
        """The standard deviation of the lifetime, in years."""
        with np.errstate(invalid="ignore", over="ignore"):
            return self._finite(np.sqrt(self._absorption.moment(2) - self._absorption.moment(1) ** 2), "std")

    def quantile(self, p: Numbers) -> Estimate:
        """The least time by which the share p has been absorbed."""
        levels = levels_of(p)
        times = self._absorption.quantiles(np.tile(levels.ravel(), (self._ensemble.columns, 1)))
        reason = f"as few as {self._absorption.absorbed.min():.6g} are ever absorbed. Ask for a lower level."
        times = finite(times, self._ensemble, "This quantile of the lifetime", reason)
        return self._along("p", levels, times, "lifetime quantile" + ("" if levels.ndim else f" {levels:g}"))

    def sample(self, n: int, *, seed: int | None = None) -> Floats:
        """`n` independent lifetimes, each under a draw taken at random. One that never ends is inf."""
        n = whole(n, "`n`, the number of lifetimes,", 1)
        check_limit("simulated_lives", n, "Sample in batches, each with its own seed.")
        rng = np.random.default_rng(None if seed is None else whole(seed, "`seed`", 0))
        return self._absorption.sample(
            rng.integers(self._ensemble.draws, size=n) + self._ensemble.has_mle, rng
        )

    def plot(
        self, ax: "Axes | None" = None, *, curve: Literal["density", "survival", "cdf", "hazard"] = "density"
    ) -> "Axes":
        """Draw one curve with its interval, until nearly all have been absorbed."""
        one_of(curve, _CURVE_TITLES, "curve")
        at_once = self._absorption.start[-1]
        levels = at_once + _PLOTTED_SHARE * (self._absorption.absorbed - at_once)
        end = float(Estimate(self._absorption.quantiles(levels[:, None])[:, 0], self._ensemble, name="end"))
        ax = self._curve(curve, np.linspace(0, end if 0 < end < np.inf else 1.0, 201), log=False).plot(ax)
        ax.set_ylabel(_CURVE_TITLES[curve] + ("" if self._ensemble.certain else ", with a 95% band"))
        ax.set_ylim(bottom=0)
        return ax

    def __repr__(self) -> str:
        mean = Estimate(self._absorption.moment(1), self._ensemble, name="mean").point
        size = f"mean {readable(mean)} years" if math.isfinite(mean) else "no finite mean"
        return f"PhaseType with {counted(self.phases, 'phase')} and {size} ({source_of(self._ensemble)})"

    def _curve(self, name: str, given: Any, log: bool) -> Estimate:
        times = times_of(given)
        survival, cdf, hazard = self._absorption.logs(times.ravel())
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


def _from_arrays(initial: Any, generator: Any) -> Absorption:
    """From a user's initial vector and sub-generator, which are checked."""
    start = _array(initial, 1, "`initial` is a list of probabilities, one for each phase, as [0.7, 0.3]")
    matrix = _array(generator, 2, "`generator` is a square table of rates, as [[-2, 1], [0, -3]]")
    n = len(start)
    if matrix.shape != (n, n):
        raise ModelError(
            f"`initial` has {n} entries, so `generator` must be {n} by {n}, not {matrix.shape[0]} by "
            f"{matrix.shape[1]}. Leave the absorbing state out of both."
        )
    if start.min() < 0 or not 0 < start.sum() <= 1 + _ROUNDING:
        raise ModelError(
            "The probabilities in `initial` cannot be negative, and add up to above 0 and at most 1. The "
            f"least is {start.min():g} and the total {start.sum():.12g}. Correct them, or divide by the "
            "total."
        )
    table = np.column_stack([matrix - np.diag(matrix.diagonal()), _exit_rates(matrix)])
    origin, destination = np.nonzero(table)
    at_once = 1 - start.sum()
    start = np.append(start, at_once if at_once > _ROUNDING else 0.0)
    return Absorption(
        _graph(n, origin, destination), table[origin, destination, None], start[:, None] / start.sum()
    )


def _array(given: Any, axes: int, rule: str) -> Floats:
    array = np.asarray(given, dtype=object)
    if array.ndim != axes or not array.size or not all(map(is_number, array.ravel())):
        raise ModelError(f"{rule}. Give numbers only, in that shape.")
    if not np.isfinite(values := array.astype(float)).all():
        raise ModelError(f"{rule}. Every entry must be finite.")
    return values


def _exit_rates(matrix: Floats) -> Floats:
    for row, column in np.argwhere((matrix < 0) & ~np.eye(len(matrix), dtype=bool))[:1]:
        raise ModelError(
            "Off its diagonal `generator` holds rates, which cannot be negative, but "
            f"generator[{row}][{column}] is {matrix[row, column]:g}."
        )
    exits, sizes = -matrix.sum(axis=1), np.abs(matrix.diagonal())
    for row in np.flatnonzero(exits < -_ROUNDING * sizes)[:1]:
        raise ModelError(
            f"A row of `generator` adds up to 0 or less, but generator[{row}] adds up to {-exits[row]:g}. "
            "Put minus the whole exit rate on the diagonal, with each phase's rates in its row, not its "
            "column."
        )
    # A row such as [-0.3, 0.1, 0.2] is meant to add up to zero.
    noise = np.finfo(float).eps * sizes * np.count_nonzero(matrix, axis=1)
    exits = np.where(exits > noise, exits, 0.0)
    if not exits.any():
        raise ModelError(
            "Every row of `generator` adds up to 0, so nobody is ever absorbed. Give the sub-generator: "
            "leave out the row and the column of the absorbing state."
        )
    return exits


def _from_life(life: RiskMixture) -> Absorption:
    """The live phases of each risk class side by side. Classes with the same rates share them."""
    graph, columns = life._phases.hidden, np.arange(life._ensemble.columns)
    if graph.live.all():
        raise ModelError("The model has no absorbing state, so nobody dies. Add one, or call sojourn.")
    classes: dict[bytes, tuple[Floats, Floats]] = {}
    for risk_class in life._present:
        rates = _constant(risk_class.intensities, columns)
        _, others = classes.get(rates.tobytes(), (None, 0.0))
        classes[rates.tobytes()] = rates, others + risk_class.weight * start_in(risk_class.start, columns)
    all_rates, starts = map(np.array, zip(*classes.values(), strict=True))
    live = int(graph.live.sum())
    place = np.where(
        graph.live, np.cumsum(graph.live) - 1 + live * np.arange(len(classes))[:, None], live * len(classes)
    )
    return Absorption(
        _graph(live * len(classes), place[:, graph.origin].ravel(), place[:, graph.destination].ravel()),
        all_rates.reshape(-1, len(columns)),
        np.vstack([*starts[:, graph.live], starts[:, ~graph.live].sum(axis=(0, 1))]),
    )


def _constant(intensities: Intensities, columns: Ints) -> Floats:
    """By transition and column."""
    changing = intensities.durations or (intensities.smooth and intensities.constant_from > 0)
    edges = np.unique([0.0, *intensities.breaks])
    if not changing:
        first, *later = (
            rates_at(intensities, np.array([time]), columns)[0]
            for time in edges + np.diff(edges, append=edges[-1] + 2) / 2
        )
        if all(np.array_equal(first, rates) for rates in later):
            return first
    raise ModelError(
        "A lifetime is phase-type only if the rates are constant, but this life's change with a clock. "
        "Use life.survival(times), life.expectancy() or life.simulate(n), which allow that. For a phase-type "
        "model of aging, fit PhaseTypeAging."
    )


def _graph(phases: int, origin: Ints, destination: Ints) -> Graph:
    return Graph(
        tuple(map(str, range(phases + 1))), tuple(zip(origin.tolist(), destination.tolist(), strict=True))
    )
