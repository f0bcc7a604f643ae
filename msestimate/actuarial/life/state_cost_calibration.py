"""Costs by state that reproduce average costs by age (Govorun, Latouche and Loisel, 2015, equation 26).

With τₓ the shares of the survivors in each state at age x, the costs W minimise Σₓ (τₓ·W − yₓ)² subject to
lower ≤ W₁ ≤ … ≤ Wₙ ≤ upper. The n + 1 gaps in that chain are not negative and have a fixed sum, so W is a
mixture of step functions, which non-negative least squares finds exactly (Lawson and Hanson's method).
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from msestimate.actuarial.contracts.discounting import start_of
from msestimate.actuarial.engines.occupancy import state_probabilities
from msestimate.actuarial.process.risk_classes import RiskMixture
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, warn
from msestimate.core.estimate import Estimate, readable
from msestimate.observations.files.table import Source, read_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CostsByAge: TypeAlias = Mapping[float | str, float] | Callable[[float], float] | Source

_OLDEST = 100  # the last age at which a function is read, unless another is given
_TOO_SHORT = 0.05  # of the cost at an age
_LIMIT = 200  # years of age


class StateCosts(Estimate):
    """Costs a year by state, for every draw, with how well they reproduce the costs by age.

    `target` has the costs given and `fitted` those implied, both by the age at which a band begins.
    `squared_error` is the sum of their squared differences, with a term for each year of age.
    """

    target: pd.Series
    fitted: Estimate
    squared_error: Estimate

    def plot_fit(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the costs by age: those given, and those that the costs by state imply."""
        from msestimate.plotting.fitted_and_observed import plot_costs_by_age

        return plot_costs_by_age(self.fitted._plotted(), self.target, ax)


@dataclass(frozen=True)
class _AgeBands:
    """Ages a year apart, in bands that each have one average cost."""

    ages: Floats
    firsts: Ints  # by band: the position of its first age
    costs: Floats

    @property
    def widths(self) -> Ints:
        return np.diff(self.firsts, append=len(self.ages))


def costs_by_state(
    life: RiskMixture,
    costs: CostsByAge,
    ages: Sequence[float | None] | None,
    bounds: Sequence[float | None] | None,
) -> StateCosts:
    if len(life._risk_classes) > 1 or life._risk_classes[0].intensities.age is None:
        raise ModelError(
            "Costs by state are calibrated on one life with an age, such as fit.life(age=0), not on a mix or "
            "a life without an age."
        )
    bands = _age_bands(costs, *_pair(ages, "ages", "(40, 100)"), life._risk_classes[0].intensities.age)
    lower, upper = _pair(bounds, "bounds", "(0, 50_000)")
    lower, upper = lower or 0.0, float(bands.costs.max()) if upper is None else upper
    if lower >= upper:
        raise ModelError(f"The upper bound must lie above the lower, but they are {upper:g} and {lower:g}.")
    by_state, fitted = [], []
    for shares in _shares(life, bands):
        by_state.append(_monotone_costs(shares, bands, lower, upper))
        fitted.append(shares @ by_state[-1])
    return _result(life, bands, np.array(by_state), np.array(fitted), (lower, upper))


def _shares(life: RiskMixture, bands: _AgeBands) -> Iterator[Floats]:
    """For each column, the shares of the people in a band who are in each live state: by band and state."""
    (risk_class,) = life._risk_classes
    for _, probabilities in state_probabilities.in_blocks(
        risk_class, bands.ages - (risk_class.intensities.age or 0.0)
    ):
        people = life._phases.by_state(probabilities)[:, life._graph.live]
        people = np.add.reduceat(people, bands.firsts) if bands.widths.max() > 1 else people
        alive = people.sum(axis=1, keepdims=True)
        if not alive.all():
            age = bands.ages[bands.firsts[np.argmin(alive.min(axis=(1, 2)) > 0)]]
            raise ModelError(
                f"Nobody is alive at age {age:g}, so it has no average cost. End `ages` earlier."
            )
        yield from np.ascontiguousarray((people / alive).transpose(2, 0, 1))


def _monotone_costs(shares: Floats, bands: _AgeBands, lower: float, upper: float) -> Floats:
    """The costs by state in one column."""
    # Step k costs `lower` before state k and `upper` from there. The last never rises.
    beyond = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1]
    residuals = np.pad(beyond, ((0, 0), (0, 1))) - ((bands.costs - lower) / (upper - lower))[:, None]
    residuals *= np.sqrt(bands.widths / len(bands.ages))[:, None]
    # |Mu|² + (Σu − 1)² is least at a multiple of the mixture with the least |Mu|².
    system = np.vstack([residuals, np.ones(residuals.shape[1])])
    weights, _ = nnls(system, np.append(np.zeros(len(residuals)), 1.0), maxiter=100 * residuals.shape[1])
    return np.asarray(lower + (upper - lower) * np.minimum(np.cumsum(weights)[:-1] / weights.sum(), 1.0))


def _result(
    life: RiskMixture, bands: _AgeBands, by_state: Floats, fitted: Floats, bounds: tuple[float, float]
) -> StateCosts:
    ensemble, ages = life._ensemble, bands.ages[bands.firsts].tolist()
    error = Estimate((fitted - bands.costs) ** 2 @ bands.widths, ensemble, name="squared_error")
    implied = Estimate(fitted, ensemble, name="cost a year", coords={"age": ages})
    worst = int(np.abs(implied.point - bands.costs).argmax())
    rms = math.sqrt(float(error) / len(bands.ages))
    note = (
        f"Costs by state rise within {readable(bounds[0])} to {readable(bounds[1])}, and miss the costs at "
        f"ages {bands.ages[0]:g} to {bands.ages[-1]:g} by {rms:,.4g} (root mean square). The worst is at "
        f"age {ages[worst]:g}: {implied.point[worst]:,.5g} for {bands.costs[worst]:,.5g}."
    )
    short = 1 - implied.point[worst] / (bands.costs[worst] or math.inf)
    if bands.costs[worst] and short > _TOO_SHORT and np.median(by_state[:, -1]) > (1 - 1e-9) * bounds[1]:
        warn(
            f"The costs by state reach their upper bound of {readable(bounds[1])}, and fall {short:.0%} "
            f"short of the average cost at age {ages[worst]:g}. An average lies below the costliest state's "
            f"cost, so raise the bound, as in bounds=(0, {4 * bounds[1]:.0f})."
        )
    coords = {"state": life._names(life._graph.live)}
    result = StateCosts(by_state, ensemble, name="cost a year", coords=coords, notes=(*life._notes, note))
    result.target = pd.Series(bands.costs, pd.Index(ages, name="age"), name="cost")
    result.fitted, result.squared_error = implied, error
    return result


def _pair(given: Any, argument: str, example: str) -> tuple[float | None, float | None]:
    pair = (None, None) if given is None else given
    if not (
        isinstance(pair, list | tuple)
        and len(pair) == 2
        and all(end is None or (is_number(end) and 0 <= end < math.inf) for end in pair)
    ):
        raise ModelError(
            f"`{argument}` is two finite numbers from 0, such as {example}, not {given!r}. None keeps a "
            "default."
        )
    return pair[0], pair[1]


def _age_bands(costs: Any, first: float | None, last: float | None, youngest: float) -> _AgeBands:
    table = None if callable(costs) else _table(costs)
    edges = np.array(list(table or ()))
    if first is None:
        first = max([youngest, *edges[:1]])
    if last is None:
        # The last band is taken to be as wide as the one before it.
        last = _OLDEST if table is None else edges[-1] + max(np.diff(edges)[-1] - 1, 0)
    if not max([youngest, *edges[:1]]) <= first <= last - 1 <= _LIMIT:
        raise ModelError(
            f"The ages to match run from {first:g} to {last:g}, but must span at least a year between "
            f"{max([youngest, *edges[:1]]):g}, where both the life and the costs have begun, and {_LIMIT}."
        )
    ages = first + np.arange(math.floor(last - first + 1e-9) + 1.0)
    if table is None:
        return _AgeBands(
            ages, np.arange(len(ages)), np.array([_cost(costs(age), age) for age in ages.tolist()])
        )
    used, firsts = np.unique(np.searchsorted(edges, ages + 1e-9) - 1, return_index=True)
    return _AgeBands(ages, firsts, np.array(list(table.values()))[used])


def _table(costs: Any) -> dict[float, float]:
    """By rising age."""
    if isinstance(costs, Mapping | pd.Series):
        pairs = list(costs.items())
    elif isinstance(costs, list | tuple | np.ndarray | Estimate) or is_number(costs) or costs is None:
        raise ModelError(
            "Costs by age are {age: cost}, a function of age, or a table with the columns 'age' and 'cost', "
            f"not a {type(costs).__name__}."
        )
    else:
        source = read_table(costs)
        pairs = list(zip(*(source.column(name, "costs").tolist() for name in ("age", "cost")), strict=True))
    table = {start_of(age, "costs", "ages, such as 0 and 65"): cost for age, cost in pairs}
    if len(table) < max(len(pairs), 2):
        raise ModelError(
            "Costs by age need at least two ages, each given once. Keep one sex and year, and add up any "
            "causes."
        )
    return {age: _cost(table[age], age) for age in sorted(table)}


def _cost(cost: Any, age: float) -> float:
    if not (is_number(cost) and 0 <= cost < math.inf):
        raise ModelError(f"An average cost is a finite number from 0, but at age {age:g} it is {cost!r}.")
    return float(cost)
