"""A result for every draw of a fit, summarised only when it is read."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats
from msestimate.core.display.notebook import MOST_ROWS, card
from msestimate.core.display.tables import cross_table, estimate_lines
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, choices, counted, quoted, warn
from msestimate.core.monte_carlo_error import quantile_error
from msestimate.core.result_axes import Coords, aligned, is_numeric, locate, shown
from msestimate.core.rounding import rounded

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from msestimate.plotting.estimates import Estimates

# The ensemble of a result in which the draws have been pooled: one number, which pairs with any fit.
POOLED = Ensemble("pooled", 1, certain=True)
NUMBER = Ensemble("number", 1, certain=True)  # of a plain number in arithmetic

_LISTED = 8  # shares in a note, beyond which it gives only their range
_OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


def _arithmetic(symbol: str, *, reflected: bool = False) -> Callable[["Estimate", Any], "Estimate"]:
    def method(self: "Estimate", other: Any) -> "Estimate":
        if isinstance(other, Real):
            other = Estimate(np.array([float(other)]), NUMBER, name=f"{float(other):g}")
        if not isinstance(other, Estimate):
            return NotImplemented
        return _combine(other, symbol, self) if reflected else _combine(self, symbol, other)

    return method


class Estimate:
    """A number, or a labelled table of numbers, with its value in each draw of the rates.

    `float(e)` is the maximum-likelihood estimate (MLE) for a likelihood fit, or else the median of the draws.
    `e["total"]` picks a label. Arithmetic pairs the draws of one fit, so `a - b` is a contrast.

    `values` has a row for each column of the ensemble, then an axis for each entry of `coords`.
    """

    # NumPy's scalars then leave arithmetic to this class, instead of dropping the draws.
    __array_ufunc__ = None

    def __init__(
        self,
        values: Floats,
        ensemble: Ensemble,
        *,
        name: str,
        coords: Coords | None = None,
        notes: Sequence[str] = (),
        beyond_data: Floats | float | None = None,
    ) -> None:
        self.values = np.array(values, dtype=float)
        self.values.flags.writeable = False
        self.ensemble = ensemble
        self.name = name
        self.coords = {dim: [_plain(label) for label in labels] for dim, labels in (coords or {}).items()}
        self._notes = tuple(dict.fromkeys(notes))
        self._beyond = None if beyond_data is None else np.asarray(beyond_data, dtype=float)
        expected = (ensemble.columns, *map(len, self.coords.values()))
        if self.values.shape != expected:
            raise ValueError(f"The values of {name!r} have shape {self.values.shape}, not {expected}.")

    @property
    def point(self) -> Any:
        """The value at the MLE, or else the median: a float, or an array for a table."""
        return _plain(self.values[0] if self.ensemble.has_mle else _quantile(self._draws, 0.5))

    @property
    def beyond_data(self) -> Any:
        """The share of the result that accrues outside the ages or times observed, or None."""
        return None if self._beyond is None else _plain(self._beyond)

    @property
    def notes(self) -> tuple[str, ...]:
        """What should be said beside this result."""
        if self._beyond is None or not np.any(self._beyond >= 0.0005):
            return self._notes
        shares = [f"{share:.1%}" for share in self._beyond.ravel()]
        if len(shares) > (_LISTED if len(self.coords) < 2 else 1):
            shares = [f"{np.nanmin(self._beyond):.1%} to {np.nanmax(self._beyond):.1%} (see .beyond_data)"]
        elif self.coords:
            labels = map(shown, self._index())
            shares = [f"{label} {share}" for label, share in zip(labels, shares, strict=True)]
        return (*self._notes, f"Share that accrues beyond the ages or times observed: {', '.join(shares)}.")

    @property
    def draws(self) -> "xr.DataArray":
        """The value in each draw, without the MLE."""
        import xarray as xr

        coords = {"draw": np.arange(self.ensemble.draws), **self.coords}
        return xr.DataArray(self._draws.copy(), dims=list(coords), coords=coords, name=self.name)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The equal-tailed interval (lower, upper): floats, or arrays for a table."""
        tail = tail_of(level)
        return _plain(_quantile(self._draws, tail)), _plain(_quantile(self._draws, 1 - tail))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each label, with the columns estimate, sd, lower and upper."""
        lower, upper = self.interval(level)
        columns = {
            "estimate": self.point,
            "sd": _standard_deviation(self._draws),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()}, index=self._index())

    def mc_error(self, level: float = 0.95) -> pd.DataFrame:
        """The Monte Carlo standard errors of the columns estimate, lower and upper of `summary`.

        They allow for the autocorrelation of a posterior's chains. `ess` is the number of independent draws
        that the worst of the three is worth. An MLE has no such error.
        """
        tail, draws, has_mle = (
            tail_of(level),
            self._draws.reshape(self.ensemble.draws, -1),
            self.ensemble.has_mle,
        )
        plain = has_mle or len(draws) < 4
        errors, sizes = zip(
            *(quantile_error(draws, p, independent=plain) for p in (0.5, tail, 1 - tail)), strict=True
        )
        columns = {"estimate": 0.0 if has_mle else errors[0], "lower": errors[1], "upper": errors[2]}
        return pd.DataFrame(columns | {"ess": np.min(sizes, axis=0)}, index=self._index())

    def plot(self, ax: "Axes | None" = None, *, along: str | None = None) -> "Axes":
        """Draw a histogram of a number's draws, or a table's values with their intervals.

        Curves run `along` an axis of numbers, by default the longest.
        """
        from msestimate.plotting import estimates as plots

        numeric = [dim for dim, labels in self.coords.items() if is_numeric(labels)]
        if along not in (None, *numeric) and not (
            along == "state" and plots.has_numbered_states(self.coords)
        ):
            raise ModelError(
                f"Curves run along an axis of numbers, and {along!r} is none. {choices(along, numeric)}"
            )
        if not self.coords:
            if not np.isfinite(self._draws).any():
                raise ModelError(f"{self.name!r} is not finite in any draw, so there is nothing to plot.")
            numbers = self.point, *self.interval()
            texts = rounded(*numbers)
            return plots.plot_draws(self.name, self._draws, numbers, (texts.estimate, texts.interval), ax)
        if not plots.is_legible(self.coords, along):
            across = plots.curve_axis(self.coords, along)
            dim = next(dim for dim, labels in self.coords.items() if dim != across and len(labels) > 1)
            raise ModelError(
                f"One picture cannot show {self.name!r} by {quoted(self.coords)} at once. Pick from an axis "
                f"first, as in result.sel({dim}={self.coords[dim][0]!r}).plot()."
            )
        is_health = self.name.startswith("health distribution")
        return (plots.plot_health_distribution if is_health else plots.plot_estimates)(
            self._plotted(), along, ax
        )

    def _plotted(self, level: float = 0.95) -> "Estimates":
        """The arrays that a plot needs."""
        from msestimate.plotting.estimates import Estimates

        point, lower, upper = map(np.asarray, (self.point, *self.interval(level)))
        return Estimates(self.name, self.coords, point, lower, upper, self.ensemble.certain)

    def sel(self, /, **labels: Any) -> "Estimate":
        """Pick by the name of an axis, as in `sel(age=65, state="sick")`. A list keeps its axis."""
        result = self
        for dim, wanted in labels.items():
            if dim not in self.coords:
                raise ModelError(f"This result has no axis {dim!r}. {choices(dim, self.coords)}")
            axis = {dim: self.coords[dim]}
            if np.ndim(wanted):
                found = [locate(label, axis)[1] for label in wanted]
                result = result._taken(dim, list(dict.fromkeys(found)))
            else:
                result = result._taken(dim, locate(wanted, axis)[1])
        return result

    def __getitem__(self, key: object) -> "Estimate":
        result, picked = self, []
        for label in key if isinstance(key, tuple) else (key,):
            dim, found = locate(label, result.coords)
            picked.append(str(result.coords[dim][found]))
            result = result._taken(dim, found, f"{self.name}[{', '.join(picked)}]")
        return result

    def _taken(self, dim: str, found: int | list[int], name: str | None = None) -> "Estimate":
        coords, axis = dict(self.coords), list(self.coords).index(dim)
        if not isinstance(found, list):
            label = coords.pop(dim)[found]
            name = name or f"{self.name}[{dim} {shown(label)}]"
        elif found:
            coords[dim] = [coords[dim][position] for position in found]
        else:
            raise ModelError(f"The list for {dim!r} is empty. Give at least one label.")
        return Estimate(
            self.values.take(found, axis=axis + 1),
            self.ensemble,
            name=name or self.name,
            coords=coords,
            notes=self._notes,
            beyond_data=None if self._beyond is None else self._beyond.take(found, axis=axis),
        )

    def __iter__(self) -> Iterator[Any]:
        # Without this, Python would iterate by looking up the labels 0, 1, 2 and so on.
        raise TypeError("An Estimate cannot be looped over. Use .summary(), .interval() or .draws.")

    def __float__(self) -> float:
        if self.values[0].size != 1:
            raise ModelError(
                f"{self.name!r} holds {counted(self.values[0].size, 'number')}, not one. "
                f"Pick one, as in result[{self._index()[-1]!r}], or call .summary()."
            )
        return float(np.ravel(self.point)[0])

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def _repr_html_(self) -> str:
        rows, notes = estimate_lines(self), list(self.notes)
        if len(rows) > MOST_ROWS:
            notes.insert(
                0, f"These are the first {MOST_ROWS} of {len(rows):,} rows. `.summary()` has them all."
            )
        grid = cross_table(self) if len(self.coords) > 1 and len(rows) <= MOST_ROWS else None
        level = "" if self.ensemble.certain or not grid else "95% intervals, "
        title = f"{self.name} ({level}{source_of(self.ensemble)})"
        corner = "years" if next(iter(self.coords), "") == "time" else ""
        return card(title, grid or rows[:MOST_ROWS], notes=notes, corner=corner)

    def __repr__(self) -> str:
        source = source_of(self.ensemble)
        if self.coords:
            table = self.summary()[["estimate"]] if self.ensemble.certain else self.summary()
            level = "" if self.ensemble.certain else "95% intervals, "
            text = f"{self.name} ({level}{source})\n{table.to_string(float_format=readable, max_rows=60)}"
        else:
            lower, upper = map(readable, self.interval())
            interval = "" if self.ensemble.certain else f"95% interval {lower} to {upper}, "
            text = f"{self.name}: {readable(self.point)} ({interval}{source})"
        return "\n".join([text, *(f"Note: {note}" for note in self.notes)])

    __add__, __radd__ = _arithmetic("+"), _arithmetic("+", reflected=True)
    __sub__, __rsub__ = _arithmetic("-"), _arithmetic("-", reflected=True)
    __mul__, __rmul__ = _arithmetic("*"), _arithmetic("*", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("/"), _arithmetic("/", reflected=True)
    __pow__, __rpow__ = _arithmetic("**"), _arithmetic("**", reflected=True)

    def __neg__(self) -> "Estimate":
        name = f"-{_bracketed(self.name)}"
        return Estimate(-self.values, self.ensemble, name=name, coords=self.coords, notes=self._notes)

    @property
    def _draws(self) -> Floats:
        return self.values[int(self.ensemble.has_mle) :]

    def _index(self) -> pd.Index:
        if len(self.coords) > 1:
            return pd.MultiIndex.from_product(list(self.coords.values()), names=list(self.coords))
        dim, labels = next(iter(self.coords.items()), (None, [self.name]))
        return pd.Index(labels, name=dim)


def tail_of(level: float) -> float:
    """The probability in each tail of an equal-tailed interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"An interval's level lies between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


def paired(first: Ensemble, second: Ensemble) -> Ensemble:
    """The draws of a result that depends on both. Known rates pair with any fit."""
    if second.certain or (first.key, first.columns) == (second.key, second.columns):
        return first
    if first.certain:
        return second
    raise ModelError(
        "These results come from two different fits, whose draws do not pair up. Take both from one fit, "
        "or use float(result) for one of them, which leaves out its uncertainty."
    )


def by_column(given: Any, what: str = "A value") -> Floats:
    """A number or an `Estimate` of one number, as an array that broadcasts against the columns."""
    if isinstance(given, Estimate) and given.values[0].size == 1 and np.isfinite(given.values).all():
        return given.values.ravel()
    if is_number(given) and math.isfinite(given):
        return np.array([given], dtype=float)
    found = f"the result {given.name!r}" if isinstance(given, Estimate) else repr(given)
    raise ModelError(f"{what} must be one finite number, or an Estimate of one, not {found}.")


def source_of(ensemble: Ensemble) -> str:
    """What a result rests on, in a few words."""
    if ensemble == POOLED:
        return "all draws pooled"
    return "known rates" if ensemble.certain else counted(ensemble.draws, "draw")


def readable(number: float) -> str:
    """Six significant digits, and no exponent for sums of money."""
    return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:,.6g}"


def _combine(left: Estimate, symbol: str, right: Estimate) -> Estimate:
    ensemble = paired(left.ensemble, right.ensemble)
    coords = left.coords | {dim: labels for dim, labels in right.coords.items() if dim not in left.coords}
    first, second = (aligned(side.values, side.coords, coords) for side in (left, right))
    name = f"{_bracketed(left.name)} {symbol} {_bracketed(right.name)}"
    with np.errstate(all="ignore"):
        values = _OPERATIONS[symbol](first, second)
    lost = (~np.isfinite(values) & np.isfinite(first) & np.isfinite(second)).reshape(len(values), -1)
    if lost.any():
        warn(
            f"{name} is infinite or undefined for {lost.any(axis=1).sum():,} of {len(values):,} sets of "
            "rates. Check for a division by zero, or a power of a negative number."
        )
    # A fixed multiple has the same share beyond the data. No other combination has a share of its own.
    scaled = [right] if symbol == "*" and _is_fixed(left) else []
    scaled += [left] if symbol in ("*", "/") and _is_fixed(right) else []
    beyond = scaled[0]._beyond if scaled else None
    notes = left._notes + right._notes
    return Estimate(values, ensemble, name=name, coords=coords, notes=notes, beyond_data=beyond)


def _is_fixed(estimate: Estimate) -> bool:
    return estimate.ensemble == NUMBER and not estimate.coords


def _bracketed(name: str) -> str:
    return f"({name})" if any(f" {symbol} " in name for symbol in _OPERATIONS) else name


def _plain(value: Any) -> Any:
    """A NumPy scalar as Python's own; anything else as it is."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value


def _quantile(draws: Floats, p: float) -> Floats:
    """NumPy's default quantile, except that infinite draws keep their place in the order."""
    ordered = np.sort(draws, axis=0)
    rank, part = divmod(p * (len(draws) - 1), 1)
    low, high = ordered[int(rank)], ordered[int(rank) + (part > 0)]
    with np.errstate(invalid="ignore"):
        between = np.where(np.isinf(low), low, low + part * (high - low))
    return np.where(np.isnan(ordered[-1]), np.nan, between)


def _standard_deviation(draws: Floats) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        # Centring on one draw makes the sd of equal draws exactly zero.
        sd = np.std(draws - draws[0], axis=0, ddof=min(1, len(draws) - 1))
    return np.where(np.isinf(draws).any(axis=0), np.inf, sd)
