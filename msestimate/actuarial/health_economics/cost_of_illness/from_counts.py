"""A chain's chances from counts of people, or from a registry's figures."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.schedule_tables import Cells, CountDraws
from msestimate.actuarial.contracts.schedules import Rule, Schedule, Varying, is_table, schedule_of
from msestimate.actuarial.health_economics.cost_of_illness.transition_probabilities import ScheduledSteps
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError, quoted
from msestimate.core.estimate import paired
from msestimate.observations.files.table import Source
from msestimate.observations.tables.counts import Counts

COUNT = Rule("A count")
_SAME_STEP = 0.02  # so that 30 days pass for a month
_PER_PERSON = "Rates are per person a year: divide a rate per 100,000 by 100,000."
_SHARE = "Write 25% as 0.25."
_REGISTRY = (
    ("healthy", "mild"),
    ("healthy", "critical"),
    ("healthy", "dead_other"),
    ("mild", "critical"),
    ("mild", "dead_other"),
    ("critical", "dead_illness"),
)


def counted_steps(
    source: Counts | Source, per_year: float | None, prior: float | None, draws: CountDraws
) -> ScheduledSteps:
    """For each origin and cell, the share of people who made each move."""
    if prior is not None and not (is_number(prior) and 0 <= prior < math.inf):
        raise ModelError(f"`prior` is the number of people added to each outcome, 0 or more, not {prior!r}.")
    cells = Cells(source.to_frame() if isinstance(source, Counts) else source, "counts")
    per_year = _steps_a_year(cells, per_year)
    frame = pd.DataFrame({"from": cells.names("from"), "to": cells.names("to")})
    frame = frame.assign(
        sex=cells.sex, age=cells.age, duration=cells.duration, n=cells.numbers("count", COUNT)
    )
    given: dict[tuple[str, str], Schedule] = {}
    for origin, rows in frame.groupby("from", sort=False):
        # A move that is listed with a count of zero is possible, and keeps its doubt.
        ends = list(dict.fromkeys([origin, *rows["to"]]))
        grid = _grid(frame, rows, cells)
        keys = ["sex", "age", "duration"]
        counts = [
            grid.merge(
                rows[rows["to"] == end].groupby(keys, dropna=False)["n"].sum().reset_index(), how="left"
            )
            for end in ends
        ]
        shares = draws.shares([found["n"].fillna(0.0).to_numpy() for found in counts], prior)
        table = Cells(grid, "counts")
        for end, share in zip(ends, shares if len(ends) > 1 else np.ones_like(shares), strict=True):
            given[origin, end] = table.schedule(share, Rule(f"The count of '{origin} -> {end}'"))
    return ScheduledSteps(given, per_year, ensemble=draws.ensemble, notes=_assumptions(cells, frame))


def _steps_a_year(cells: Cells, stated: float | None) -> float:
    if not cells.has("interval"):
        if stated is None:
            raise ModelError("Say how far apart the two sightings are: steps_per_year=12 for a month.")
        return stated
    intervals = cells.numbers("interval", Rule("An interval in years", 1e-6))
    per_year = stated or 1 / intervals[0]
    if stated is None and abs(round(per_year) / per_year - 1) < _SAME_STEP:
        per_year = round(per_year)
    cells.where.refuse_values(
        np.abs(intervals * per_year - 1) > _SAME_STEP,
        intervals,
        f"Every count must span one step of the chain, which is {1 / per_year:.4g} years.",
        "For other intervals, fit a MultiState model to the counts and use Chain.from_fit.",
    )
    return per_year


def _grid(frame: pd.DataFrame, rows: pd.DataFrame, cells: Cells) -> pd.DataFrame:
    """Every cell for one origin, so that an empty one is not taken to be like its neighbour."""
    axes = [frame["sex"].unique() if (rows["sex"] != "").any() else [""]]
    axes.append(_band_starts(cells) if rows["age"].notna().any() else [np.nan])
    axes.append(np.union1d(rows["duration"].dropna(), [1.0]) if rows["duration"].notna().any() else [np.nan])
    for column, given in (
        ("sex", rows["sex"] != ""),
        ("age", rows["age"].notna()),
        ("duration", rows["duration"].notna()),
    ):
        cells.is_given(given.to_numpy(), rows.index.to_numpy(), column)
    axes[0] = [sex for sex in axes[0] if sex] or [""]
    return pd.MultiIndex.from_product(axes, names=["sex", "age", "duration"]).to_frame(index=False)


def _band_starts(cells: Cells) -> Floats:
    """The ages in the table, and the start of any gap between its bands."""
    given = ~np.isnan(cells.age)
    ends = (cells.age + np.nan_to_num(cells.numbers("width", Rule("A width"), optional=True)))[given]
    starts = np.unique(cells.age[given])
    gaps = ends[(ends < starts[-1]) & ~np.isclose(ends[:, None], starts).any(axis=1)]
    return np.union1d(starts, gaps)


def _assumptions(cells: Cells, frame: pd.DataFrame) -> list[str]:
    used = ("from", "to", "count", "sex", "age", "duration", "interval", "width")
    pooled = [column for column in cells.columns if column not in used]
    moving = frame[frame["from"] != frame["to"]]["from"]
    if len(moving) == len(frame):
        raise DataError(
            "The counts have nobody who stayed in a state. Add rows with the same 'from' and 'to'."
        )
    notes = [f"The counts were added up over {quoted(pooled)}."] if pooled else []
    if frame["age"].notna().any():
        notes.append(f"The chances from age {frame['age'].max():g} hold at all older ages.")
    return notes


def registry_steps(figures: Mapping[str, Varying], draws: CountDraws) -> ScheduledSteps:
    """The monthly chain of Zmyślona. See `Chain.from_registry`."""
    incidence = _rate(
        figures["incidence"], Rule("The incidence", 0, 1, _PER_PERSON), "incidence", "cases", draws
    )
    mortality = _rate(
        figures["mortality"], Rule("The mortality", 0, 10, _PER_PERSON), "mortality", "deaths", draws
    )
    rest = [_chance(figures[name], name, draws) for name in ("metastatic_share", "progression", "fatality")]
    for name, schedule in zip(
        ("incidence", "mortality", "metastatic_share"), (incidence, mortality, rest[0]), strict=True
    ):
        if schedule.durations > 1:
            raise ModelError(
                f"`{name}` cannot depend on duration. For ages, give {{age: value}}, not a list."
            )
    ensemble = reduce(paired, (one.ensemble for one in (incidence, mortality, *rest)), draws.ensemble)
    onset = _assembled([Schedule.fixed(np.ones((1, 1))), mortality, *rest])
    steps = _assembled([incidence, mortality, *rest])
    named = zip(figures, (incidence, mortality, *rest), strict=True)
    exact = [name for name, one in named if one.ensemble.certain and name not in draws.drawn_for]
    notes = [f"The intervals take {quoted(exact)} as exact."] if exact and not ensemble.certain else []
    return ScheduledSteps(steps, 12, ensemble=ensemble, notes=notes, onset=ScheduledSteps(onset, 12))


def _assembled(parts: list[Schedule]) -> dict[tuple[str, str], Schedule]:
    @lru_cache(maxsize=1)
    def chances(age: float | None, sex: str | None) -> tuple[Floats, ...]:
        incidence, mortality, share, progression, fatality = (part.at(age, sex) for part in parts)
        leaving = np.maximum(incidence + mortality, 1e-300)
        exposed = -np.expm1(-leaving / 12) / leaving
        dying = -np.expm1(-mortality / 12)
        diagnosed = incidence * exposed
        return (
            diagnosed * (1 - share),
            diagnosed * share,
            mortality * exposed,
            (1 - dying) * progression,
            dying,
            fatality,
        )

    def schedule(move: int, durations: int) -> Schedule:
        return replace(Schedule.joining(parts, lambda age, sex: chances(age, sex)[move]), durations=durations)

    durations = (1, 1, 1, parts[3].durations, 1, parts[4].durations)
    return {pair: schedule(move, durations[move]) for move, pair in enumerate(_REGISTRY)}


def _rate(given: Any, rule: Rule, argument: str, events: str, draws: CountDraws) -> Schedule:
    if not is_table(given):
        return schedule_of(given, rule)
    cells = Cells(given, argument)
    if cells.has(events, "population"):
        counts, exposure = (
            cells.numbers(events, COUNT),
            cells.numbers("population", Rule("A population", 1e-9)),
        )
        cells.where.refuse_values(
            counts > rule.most * exposure,
            counts,
            f"`{argument}` has more {events} than its population allows.",
            "Give the population in people, not in thousands.",
        )
        draws.drawn_for.add(argument)
        return cells.schedule(draws.rates(counts, exposure), rule)
    if cells.has("rate_per_100k"):
        return cells.schedule(
            cells.numbers("rate_per_100k", Rule(rule.name, 0, rule.most * 1e5))[:, None] / 1e5, rule
        )
    if cells.has("rate"):
        return cells.schedule(cells.numbers("rate", rule)[:, None], rule)
    raise DataError(
        f"`{argument}` needs the column 'rate' or 'rate_per_100k', or the two columns {events!r} and "
        f"'population'. It has {quoted(cells.columns)}."
    )


def _chance(given: Any, argument: str, draws: CountDraws) -> Schedule:
    rule = Rule(f"The {argument.replace('_', ' ')}", 0, 1, _SHARE)
    if not is_table(given):
        return schedule_of(given, rule)
    cells = Cells(given, argument)
    if not cells.has("events", "at_risk"):
        return cells.schedule(cells.numbers("probability", rule)[:, None], rule)
    events, at_risk = (
        cells.numbers("events", COUNT),
        cells.numbers("at_risk", Rule("The number at risk", 1e-9)),
    )
    text = f"`{argument}` has more events than people at risk."
    cells.where.refuse_values(events > at_risk, events, text, "Check that the columns are not swapped.")
    draws.drawn_for.add(argument)
    return cells.schedule(draws.shares([events, at_risk - events])[0], rule)
