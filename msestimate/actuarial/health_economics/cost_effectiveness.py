"""Cost-effectiveness: what a gain in health costs, from costs and effects that share their draws."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msestimate.actuarial.life.stacked_results import attributed
from msestimate.core.arguments import is_number, numbers
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, NoValueError, choices, quoted, warn
from msestimate.core.estimate import NUMBER, POOLED, Estimate, paired, readable, source_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Thresholds = float | Sequence[float] | Floats

# Two meshes differ by this share of a result, so a gain that is smaller may be nothing but their error.
_NUMERICAL = 1e-6


def cost_effectiveness(
    *,
    costs: Mapping[str, Estimate | float],
    effects: Mapping[str, Estimate | float],
    baseline: str | None = None,
) -> "CostEffectiveness":
    """Compare options, each with a cost and an effect, against the `baseline`: by default the first.

    A cost is usually `life.present_value(contract)`, and an effect `life.qalys(...)` or `life.expectancy()`,
    whose total is taken. All come from one fit, so every difference is taken draw by draw.
    """
    for argument, given in (("costs", costs), ("effects", effects)):
        if not isinstance(given, Mapping) or len(given) < 2:
            raise ModelError(
                f"`{argument}` needs two options or more, as in {{'usual': ..., 'treated': ...}}."
            )
    if set(costs) != set(effects):
        raise ModelError(
            f"Each option needs a cost and an effect, but `costs` has {quoted(costs)} and `effects` has "
            f"{quoted(effects)}."
        )
    if baseline is not None and baseline not in costs:
        raise ModelError(f"The baseline {baseline!r} is not an option. {choices(baseline, costs)}")
    options = sorted(costs, key=lambda option: option != baseline)
    return CostEffectiveness(
        [str(option) for option in options],
        [_one_number(costs[option], f"The cost of {option!r}") for option in options],
        [_one_number(effects[option], f"The effect of {option!r}") for option in options],
    )


class CostEffectiveness:
    """Options against a baseline, from `cost_effectiveness`.

    With more than one option besides the baseline, each result has an axis "option".
    """

    def __init__(
        self, options: Sequence[str], costs: Sequence[Estimate], effects: Sequence[Estimate]
    ) -> None:
        self.baseline, *others = options
        self.options = tuple(others)
        self.unit = _unit(effects)
        self._ensemble = reduce(paired, (result.ensemble for result in (*costs, *effects)))
        notes = [cost._notes + effect._notes for cost, effect in zip(costs, effects, strict=True)]
        self._notes = tuple(attributed(notes, list(map(repr, options))))
        self._notes += _beyond_data(costs, "costs") + _beyond_data(effects, "effects")
        cost, effect = (
            np.stack([np.broadcast_to(result.values, self._ensemble.columns) for result in results], axis=1)
            for results in (costs, effects)
        )
        endless = ~np.isfinite(np.hstack([cost, effect])).all(axis=1)
        if endless.any():
            raise NoValueError(
                f"A cost or an effect is not finite in {endless.sum():,} of {len(endless):,} sets of rates, "
                "so its difference has no value. Give the effects a horizon and the contracts a term."
            )
        self._cost, self._gain = cost[:, 1:] - cost[:, :1], effect[:, 1:] - effect[:, :1]
        self._noise = _NUMERICAL * np.median(np.abs(effect[:, 0]))

    def extra_cost(self) -> Estimate:
        """ΔC: the cost less the baseline's."""
        return self._estimate(self._cost, "extra cost")

    def gain(self) -> Estimate:
        """ΔE: the effect less the baseline's."""
        return self._estimate(self._gain, f"{self.unit}s gained")

    def ratio(self) -> Estimate:
        """ΔC / ΔE, the cost for each unit gained: the incremental cost-effectiveness ratio.

        As the gain falls to zero the ratio runs off to infinity, and past zero its sign would mislead. So
        a draw whose gain has not the sign of the estimate stays at inf or −inf, and a warning counts them.
        """
        values, notes, cautions = self._ratios()
        for caution in cautions:
            warn(caution)
        return self._estimate(values, f"cost per {self.unit} gained", notes=[*notes, *cautions])

    def net_benefit(self, threshold: Thresholds) -> Estimate:
        """λ·ΔE − ΔC, where λ is the most that would be paid for a unit. Above zero the option is worth it."""
        prices = _prices(threshold)
        return self._estimate(self._benefits(prices), "net benefit", prices)

    def acceptability(self, threshold: Thresholds) -> Estimate:
        """The share of the draws in which an option has the highest net benefit of all. Ties go to the first.

        With one option it is the probability of beating the baseline. With more, the baseline has a row too.
        """
        prices = _prices(threshold)
        benefits = self._benefits(prices)[int(self._ensemble.has_mle) :]
        best = np.concatenate([np.zeros_like(benefits[..., :1]), benefits], axis=-1).argmax(axis=-1)
        names = [self.baseline, *self.options]
        shares = (best[..., None] == np.arange(len(names))).mean(axis=0, keepdims=True)
        coords: dict[str, Sequence[Any]] = {"threshold": prices.tolist()} if prices.ndim else {}
        certain = (
            ["Known rates have no parameter risk, so each probability is 0 or 1."]
            if self._ensemble.certain
            else []
        )
        return Estimate(
            shares if len(names) > 2 else shares[..., 1],
            POOLED,
            name="acceptability",
            coords=coords | ({"option": names} if len(names) > 2 else {}),
            notes=(*self._notes, *certain),
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The extra cost, the gain and their ratio for each option. A ratio with no gain is NaN."""
        ratio = self._estimate(self._ratios(strict=False)[0], f"cost per {self.unit} gained")
        tables = {
            result.name: result.summary(level).set_axis(pd.Index(self.options, name="option"))
            for result in (self.extra_cost(), self.gain(), ratio)
        }
        return pd.concat(tables, names=["quantity"]).swaplevel().loc[list(self.options)]

    def plot(self, ax: "Axes | None" = None, *, threshold: float | None = None) -> "Axes":
        """Draw the cost-effectiveness plane: a dot for each draw, and the line of a threshold if given."""
        from msestimate.plotting.cost_effectiveness import plot_plane

        if threshold is not None and _prices(threshold).ndim:
            raise ModelError(f"The plane shows one threshold, not {threshold!r}.")
        points = np.array([np.ravel(self.gain().point), np.ravel(self.extra_cost().point)])
        first = int(self._ensemble.has_mle)
        draws = None if self._ensemble.certain else np.array([self._gain[first:], self._cost[first:]])
        return plot_plane([self.baseline, *self.options], points, draws, self.unit, threshold, ax)

    def plot_acceptability(self, ax: "Axes | None" = None, *, threshold: Thresholds | None = None) -> "Axes":
        """Draw the acceptability curve, by default over the thresholds at which the choice is uncertain."""
        from msestimate.plotting.cost_effectiveness import default_thresholds, plot_acceptability

        if threshold is None:
            threshold = default_thresholds(self._cost, self._gain)
        prices = np.sort(_prices(threshold), axis=None)
        shares = self.acceptability(prices).point.reshape(len(prices), -1)
        return plot_acceptability([self.baseline, *self.options], prices, shares, self.unit, ax)

    def __repr__(self) -> str:
        _, notes, cautions = self._ratios(strict=False)
        certain = self._ensemble.certain
        table = self.summary()[["estimate"]] if certain else self.summary()
        source = f"{'' if certain else '95% intervals, '}{source_of(self._ensemble)}"
        said = [f"Note: {note}" for note in dict.fromkeys([*self._notes, *notes, *cautions])]
        heading = f"Cost-effectiveness against {self.baseline!r} ({source})"
        return "\n".join([heading, table.to_string(float_format=readable), *said])

    def _benefits(self, prices: Floats) -> Floats:
        """By column, threshold (if `prices` has that axis) and option."""
        shape = (len(self._cost), *(1,) * prices.ndim, -1)
        return np.asarray(prices[..., None] * self._gain.reshape(shape) - self._cost.reshape(shape))

    def _ratios(self, *, strict: bool = True) -> tuple[Floats, list[str], list[str]]:
        """By column and option, with what they mean and the warnings about them."""
        costs, gains = np.ravel(self.extra_cost().point), np.ravel(self.gain().point)
        flat, side = np.abs(gains) <= self._noise, np.sign(gains)
        nothing = [
            f"{self.options[i]!r} gains nothing that can be told from numerical error, so it has no cost per "
            f"{self.unit}. Use extra_cost() or net_benefit()."
            for i in np.flatnonzero(flat)
        ]
        if nothing and strict:
            raise NoValueError(nothing[0])
        crossed = (self._gain * side <= 0) & ~flat
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.where(
                crossed, np.where(self._cost * side < 0, -np.inf, np.inf), self._cost / self._gain
            )
        cautions = [
            f"The gain of {option!r} is zero or changes sign in {count:,} of {self._ensemble.draws:,} draws, "
            "whose ratios are kept as inf or -inf. net_benefit() and acceptability() have no such trouble."
            for option, count in zip(self.options, crossed.sum(axis=0).tolist(), strict=True)
            if count
        ]
        readings = [self._reading(self.options[i], costs[i], gains[i]) for i in np.flatnonzero(~flat)]
        return np.where(flat, np.nan, values), [*nothing, *filter(None, readings)], cautions

    def _reading(self, option: str, cost: float, gain: float) -> str | None:
        """What a ratio means, unless it is the plain case of paying more to gain more."""
        if gain > 0:
            return f"{option!r} gains health and saves money, so its ratio is no price." if cost < 0 else None
        if cost >= 0:
            return f"{option!r} loses health and saves nothing, so its ratio is no price."
        return f"{option!r} loses health, so its ratio is the saving per {self.unit} lost: more is better."

    def _estimate(
        self, values: Floats, name: str, prices: Floats | None = None, notes: Sequence[str] = ()
    ) -> Estimate:
        coords: dict[str, Sequence[Any]] = {}
        if prices is not None and prices.ndim:
            coords["threshold"] = prices.tolist()
        if len(self.options) > 1:
            coords["option"] = self.options
        shaped = values if len(self.options) > 1 else values[..., 0]
        return Estimate(shaped, self._ensemble, name=name, coords=coords, notes=(*self._notes, *notes))


def _one_number(given: Any, what: str) -> Estimate:
    if is_number(given):
        return Estimate(np.array([given]), NUMBER, name="number")
    if not isinstance(given, Estimate):
        raise ModelError(f"{what} must be an Estimate or a number, not {given!r}.")
    result = given.sel(state="total") if "total" in given.coords.get("state", ()) else given
    if result.values[0].size != 1:
        raise ModelError(
            f"{what} must be one number, but {given.name!r} has the axes {quoted(result.coords)}. Pick one "
            "label from each, or average the lives first."
        )
    return result[tuple(labels[0] for labels in result.coords.values())]


def _unit(effects: Sequence[Estimate]) -> str:
    kinds = {"QALY": "QALYs", "life-year": "expectancy"}
    units = {unit for effect in effects for unit, name in kinds.items() if name in effect.name}
    if len(units) > 1 and not any(all(name in effect.name for name in kinds.values()) for effect in effects):
        raise ModelError("Some effects are QALYs and others are life-years. Measure every option in one way.")
    return units.pop() if len(units) == 1 else "unit"


def _beyond_data(results: Sequence[Estimate], what: str) -> tuple[str, ...]:
    most = max(result.beyond_data or 0.0 for result in results)
    return (f"Up to {most:.1%} of the {what} accrue beyond the ages or times observed.",) * (most >= 0.0005)


def _prices(given: Any) -> Floats:
    prices = numbers(given, "Thresholds are amounts of money for a unit gained")
    if not np.all((prices >= 0) & np.isfinite(prices)):
        raise ModelError(f"A threshold is a finite amount of money from 0, not {given!r}.")
    return prices
