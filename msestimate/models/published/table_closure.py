"""What a table's rates are after its last age. Each rule gives further steps, the last of them for ever."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices
from msestimate.core.state_graph import Graph
from msestimate.models.multistate.design.clock_ranges import HOLD_AGE
from msestimate.observations.published.age_tables import Bands

Closing: TypeAlias = Literal["hold", "gompertz", "uniform", "immediate"] | float

_RULES = ("hold", "gompertz", "uniform", "immediate")
_AT_ONCE = 1e6  # a year: a mean wait of half a minute
_TREND_YEARS = 10.0
# Shares of the last interval still to run. Survival is exact at each, so monthly payments are too.
_EVEN_STEPS = np.append(np.arange(12, 0, -1) / 12, [1 / 24, 1 / 48, 1 / 192])


@dataclass(frozen=True)
class Closure:
    starts: Floats
    rates: Floats  # by step, transition and column
    rule: str
    limit: float = math.inf  # the age that nobody outlives


def close(graph: Graph, bands: Bands, rates: Floats, closing: object, last_width: float = 1.0) -> Closure:
    """The steps after a table of rates by band, transition and column."""
    is_years = isinstance(closing, Real) and not isinstance(closing, bool) and 0 < float(closing) < math.inf
    if not is_years and not (isinstance(closing, str) and closing in _RULES):
        raise ModelError(
            f"`closing` is a rule's name, or the life expectancy at the table's end, not {closing!r}. "
            f"{choices(closing, _RULES)}"
        )
    end = float(bands.edges[-1])
    if bands.is_open and closing != "hold":
        raise ModelError(
            "The last age band is open, so the table needs no closing rule. Leave `closing` out."
        )
    if bands.is_open:
        return Closure(
            np.zeros(0), rates[:0], "The last band is open, and its rates apply at all later ages."
        )
    if closing == "hold" or (closing == "gompertz" and end >= HOLD_AGE):
        return Closure(np.zeros(0), rates[:0], f"After {end:g} the last rates are held for ever.")
    if closing == "gompertz":
        return _along_trend(bands, rates)
    deaths = np.ones((1, *rates.shape[1:])) * _deaths(graph, closing)[:, None]
    if closing == "immediate":
        return Closure(np.array([end]), _AT_ONCE * deaths, f"Whoever reaches {end:g} dies then.", end)
    if closing == "uniform":
        left = last_width * _EVEN_STEPS
        steps = np.append(np.log(left[:-1] / left[1:]) / (left[:-1] - left[1:]), _AT_ONCE)
        limit = end + last_width
        rule = f"Whoever reaches {end:g} dies by {limit:g}, at a time spread evenly between the two."
        return Closure(np.round(limit - left, 10), steps[:, None, None] * deaths, rule, limit)
    years = float(closing)  # type: ignore[arg-type]
    rule = f"After {end:g} the death rate is constant, and gives a life expectancy of {years:g} years."
    return Closure(np.array([end]), deaths / years, rule)


def _deaths(graph: Graph, closing: object) -> Floats:
    """One for the transition by which each live state dies, and zero for the others."""
    dying = ~graph.live[graph.destination]
    if not (np.bincount(graph.origin[dying], minlength=len(graph.live))[graph.live] == 1).all():
        raise ModelError(
            f"closing={closing!r} needs exactly one transition from each live state to an absorbing one. "
            "Use 'hold' or 'gompertz'."
        )
    return dying.astype(float)


def trend(bands: Bands, rates: Floats) -> tuple[Floats, Floats, float]:
    """Each log rate's line through the last ten years: its level at the end, its slope, and their first age.

    A rate that is zero somewhere in them has no such line, and stays at its mean.
    """
    end = bands.edges[-1]
    first = min(int(bands.containing(np.array([max(end - _TREND_YEARS, bands.edges[0])]))[0]), len(rates) - 2)
    recent, middles = rates[first:], (bands.starts + bands.widths / 2)[first:] - end
    has_line = (recent > 0).all(axis=0)
    logs = np.log(np.where(has_line, recent, 1.0)).reshape(len(recent), -1)
    slope, level = np.polyfit(middles, logs, 1).reshape(2, *has_line.shape)
    return np.where(has_line, np.exp(level), recent.mean(axis=0)), slope, float(bands.starts[first])


def _along_trend(bands: Bands, rates: Floats) -> Closure:
    if len(rates) < 2:
        raise ModelError("closing='gompertz' needs rates at two ages or more. Use 'hold'.")
    end, (level, slope, first) = bands.edges[-1], trend(bands, rates)
    starts = np.append(np.arange(end, HOLD_AGE), HOLD_AGE)
    middles = (starts + np.append(starts[1:], HOLD_AGE)) / 2 - end
    growth = np.exp(np.minimum(slope * middles[:, None, None], 100.0))
    rule = (
        f"After {end:g} each log rate follows its straight line through ages {first:g} to {end:g} "
        f"(Gompertz), in yearly steps, and is held from {HOLD_AGE:g}."
    )
    return Closure(starts, np.minimum(level * growth, _AT_ONCE), rule)
