"""Basis functions: the design columns of levels, bands, B-splines, penalised splines and random walks.

What a basis needs from the data is learnt once, and kept as plain JSON.
"""

import ast
from collections.abc import Mapping
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices
from msestimate.core.size_limits import check_limit
from msestimate.core.state_names import name_of
from msestimate.models.formula import expressions
from msestimate.models.formula.terms import Factor
from msestimate.models.formula.variables import Values, Variable, level_names

# `levels`, or `cuts`, or `knots` and `degree`, or a smooth's `range` and `df`, or a random walk's `years`,
# or empty for a plain number
Basis = Mapping[str, Any]
_SMOOTH_DF = 20
_MARGIN_DF = 8  # of each variable in a two-way smooth
_FEWEST_YEARS = 5  # of a random walk


def learn(factor: Factor, values: Values, variables: Mapping[str, Variable], weights: Floats) -> Basis:
    """`weights` say how many times each row of `values` counts."""
    _check_compared_levels(factor, variables)
    seen, weights = _argument(factor, values)[weights > 0], weights[weights > 0]
    if factor.basis in ("bands", "bs", "s") and seen.dtype.kind == "U":
        raise ModelError(f"{factor.name!r} needs numbers, but the column holds text. Use C(...) for levels.")
    if factor.basis == "bands":
        return {"cuts": factor.options["cuts"]}
    if factor.basis == "bs":
        return _learn_spline(factor, seen, weights)
    if factor.basis == "s":
        if len(np.unique(seen)) < 3:
            raise ModelError(f"{factor.name!r} needs at least three different values. Use a plain slope.")
        df = factor.options.get("df", _MARGIN_DF if "is_margin" in factor.options else _SMOOTH_DF)
        return {"range": [float(seen.min()), float(seen.max())], "df": df}
    if factor.basis == "rw":
        return {"years": _learn_years(factor, seen)}
    if factor.basis == "C" or seen.dtype.kind == "U":
        return {"levels": _learn_levels(factor, seen, variables)}
    return {}


def _argument(factor: Factor, values: Values) -> Any:
    result = expressions.evaluate(factor.argument, values)
    if result.dtype.kind != "U" and not np.isfinite(result).all():
        bad = int(np.argmin(np.isfinite(result)))
        names = expressions.variables(factor.argument)
        at = ", ".join(f"{name} = {np.broadcast_to(values[name], result.shape)[bad]}" for name in names)
        raise ModelError(f"{factor.name!r} has no finite value at {at}. Change the formula or the value.")
    return result


def _check_compared_levels(factor: Factor, variables: Mapping[str, Variable]) -> None:
    for part in expressions.comparisons(factor.argument):
        compared = (variables[name] for name in expressions.variables(part) if name in variables)
        levels = [level for variable in compared for level in variable.levels]
        for side in (part.left, *part.comparators):
            if levels and isinstance(side, ast.Constant) and side.value not in levels:
                raise ModelError(
                    f"{factor.name!r} names a level that never occurs. {choices(side.value, levels)}"
                )


def _learn_levels(factor: Factor, seen: Any, variables: Mapping[str, Variable]) -> list[str]:
    ordered = variables[factor.variables[0]].levels if seen.dtype.kind == "U" else ()
    levels = list(ordered) or level_names(np.unique(seen)).tolist()
    reference = name_of(factor.options.get("reference", levels[0]))
    if reference not in levels:
        raise ModelError(f"The reference of {factor.name!r} never occurs. {choices(reference, levels)}")
    if len(levels) == 1:
        raise ModelError(
            f"{factor.name!r} is always {reference!r}, so it has no effect to estimate. Remove it."
        )
    return [reference, *(level for level in levels if level != reference)]


def _learn_spline(factor: Factor, seen: Floats, weights: Floats) -> Basis:
    degree = factor.options.get("degree", 3)
    shares = np.linspace(0, 1, factor.options.get("df", degree) - degree + 2)[1:-1]
    knots = [
        float(seen.min()),
        *factor.options.get("knots", _quantiles(seen, weights, shares).tolist()),
        float(seen.max()),
    ]
    if any(a >= b for a, b in pairwise(knots)):
        raise ModelError(
            f"The knots of {factor.name!r} must differ and lie inside the data, which run from {knots[0]:g} "
            f"to {knots[-1]:g}. Lower `df`, or give such `knots`."
        )
    return {"knots": knots, "degree": degree}


def _learn_years(factor: Factor, seen: Floats) -> list[float]:
    """The years in which a random walk takes a step: all those of the data but the first."""
    years = np.arange(np.floor(seen.min()), np.floor(seen.max()) + 1)
    if len(years) < _FEWEST_YEARS:
        raise ModelError(
            f"{factor.name!r} needs data from at least {_FEWEST_YEARS} years, to learn how large its steps "
            f"are. Write {factor.bare} for a straight trend."
        )
    check_limit("parameters", len(years), f"Check that {factor.bare!r} is in years.")
    return [float(year) for year in years[1:]]


def _quantiles(seen: Floats, weights: Floats, shares: Floats) -> Floats:
    """For whole weights, NumPy's quantiles of the values repeated that often."""
    order = np.argsort(seen)
    ends = np.cumsum(weights[order] / min(1.0, weights.mean()))
    rank, part = np.divmod(shares * (ends[-1] - 1), 1)
    low, high = (
        seen[order][np.minimum(np.searchsorted(ends, r, side="right"), len(ends) - 1)]
        for r in (rank, rank + 1)
    )
    return np.asarray(low + part * (high - low))


def is_categorical(basis: Basis) -> bool:
    return "levels" in basis or "cuts" in basis


def suffixes(basis: Basis) -> list[str]:
    """What each column adds to the factor's name. The first of a categorical factor is its reference."""
    if "levels" in basis:
        return [f"[{level}]" for level in basis["levels"]]
    if "cuts" in basis:
        cuts = [f"{cut:.10g}" for cut in basis["cuts"]]
        return [f"[below {cuts[0]}]", *(f"[{a} to {b}]" for a, b in pairwise(cuts)), f"[from {cuts[-1]}]"]
    if "knots" in basis:
        return [f"[{i + 1}]" for i in range(len(basis["knots"]) + basis["degree"] - 2)]
    if "range" in basis:
        return ["[slope]", *(f"[{i}]" for i in range(1, basis["df"]))]
    if "years" in basis:
        return [f"[{year:.0f}]" for year in basis["years"]]
    return [""]


def is_penalised(basis: Basis, part: int) -> bool:
    """Whether a column is in the penalised part of a smooth, or a step of a random walk."""
    return "years" in basis or ("range" in basis and part > 0)


def columns(factor: Factor, basis: Basis, values: Values) -> Floats:
    """An array by point and suffix."""
    argument = _argument(factor, values)
    if "levels" in basis:
        return _indicators(factor, basis["levels"], level_names(argument))
    if "cuts" in basis:
        return np.eye(len(basis["cuts"]) + 1)[np.searchsorted(basis["cuts"], argument, side="right")]
    if "knots" in basis:
        return _spline(factor, basis["knots"], basis["degree"], argument)
    if "range" in basis:
        return _penalised_spline(factor, basis["range"], basis["df"], argument)
    if "years" in basis:
        return np.asarray(argument[:, None] >= np.array(basis["years"]), dtype=float)
    return argument[:, None]


def _indicators(factor: Factor, levels: list[str], names: Any) -> Floats:
    matches = names[:, None] == np.array(levels)
    if not matches.any(axis=1).all():
        unseen = str(names[np.argmin(matches.any(axis=1))])
        raise ModelError(f"The fit saw no level {unseen!r} of {factor.name!r}. {choices(unseen, levels)}")
    return matches.astype(float)


def _spline(factor: Factor, knots: list[float], degree: int, x: Floats) -> Floats:
    from scipy.interpolate import BSpline

    low, high = knots[0], knots[-1]
    _check_range(factor, low, high, x)
    padded = np.array([low] * degree + knots + [high] * degree)
    return BSpline(padded, np.eye(len(padded) - degree - 1)[:, 1:], degree)(np.clip(x, low, high))


def _penalised_spline(factor: Factor, ends: list[float], df: int, x: Floats) -> Floats:
    """A linear column, then the penalised ones. Standard normal coefficients give those an sd near 1."""
    low, high = ends
    _check_range(factor, low, high, x)
    share = (x - low) / (high - low)
    # A margin's line multiplies the other's penalised columns, so it is centred and has an sd of 1 too.
    line = np.sqrt(12) * (share - 0.5) if "is_margin" in factor.options else x
    return np.column_stack([line, _penalised_basis(df)(np.clip(share, 0, 1))])


@cache
def _penalised_basis(df: int) -> Any:
    """Cubic B-splines on even knots from 0 to 1, recombined so that each coefficient is a second difference.

    Their straight-line parts are taken out. No eigenvectors are involved, since their signs could differ
    between the machine that saves a fit and the one that loads it.
    """
    from scipy.interpolate import BSpline

    knots, grid = np.arange(-3, df + 2) / (df - 2), np.linspace(0, 1, 1001)
    ramps = np.maximum(np.arange(df + 1)[:, None] - np.arange(1, df), 0.0)
    lines = np.column_stack([np.ones(df + 1), np.arange(df + 1)])
    splines = BSpline(knots, np.eye(df + 1), 3)(grid)
    ramps -= lines @ np.linalg.lstsq(splines @ lines, splines @ ramps)[0]
    return BSpline(knots, ramps / np.sqrt(((splines @ ramps) ** 2).sum(axis=1).mean()), 3)


def _check_range(factor: Factor, low: float, high: float, x: Floats) -> None:
    if not factor.clocks and (x.min() < low or x.max() > high):
        raise ModelError(f"{factor.name!r} was fitted from {low:g} to {high:g}. Give a value in that range.")
