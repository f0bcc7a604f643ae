"""Estimate a chain's transition probabilities from counts of people, or from a registry's figures."""

import hashlib
import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.schedule_tables import Cells
from msestimate.actuarial.contracts.values_by_age_and_duration import (
    CERTAIN,
    Schedule,
    ValueRange,
    Varying,
    is_table,
    schedule_of,
)
from msestimate.actuarial.health_economics.cost_of_illness.transition_probabilities import (
    ScheduledProbabilities,
)
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import DataError, ModelError, quoted
from msestimate.core.estimate import paired
from msestimate.observations.files.table import Source
from msestimate.observations.tables.counts import Counts

COUNT = ValueRange("A count")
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


class CountDraws:
    """Draws of the rates and probabilities behind counts. Column 0 has the observed ratio."""

    def __init__(self, draws: int, seed: int | None) -> None:
        if isinstance(draws, bool) or not isinstance(draws, Integral) or not 2 <= draws <= 1_000_000:
            raise ModelError(f"`draws` must be a whole number from 2 to 1,000,000, not {draws!r}.")
        if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0):
            raise ModelError(f"`seed` must be a whole number from 0, not {seed!r}.")
        self._rng: np.random.Generator = np.random.default_rng(
            secrets.randbelow(2**31) if seed is None else seed
        )
        self._draws: int = int(draws)
        self._hash: Any = hashlib.sha256()
        self._used: bool = False
        self.drawn_for: set[str] = set()  # the arguments that held counts

    @property
    def ensemble(self) -> Ensemble:
        """Of all that has been drawn. The same counts and seed give draws that pair up."""
        return Ensemble(self._hash.hexdigest(), self._draws, has_mle=True) if self._used else CERTAIN

    def rates(self, events: Floats, exposure: Floats) -> Floats:
        """Gamma(events + ½, exposure), by cell and column."""
        return np.column_stack([events, self._gammas(events + 0.5)]) / exposure[:, None]

    def shares(self, counts: Sequence[Floats] | Floats, prior: float | None = None) -> Floats:
        """Dirichlet(counts + prior), by outcome, cell and column. The default prior is one person in all."""
        seen = np.asarray(counts, dtype=float)
        added = 1 / len(seen) if prior is None else prior
        weights = np.concatenate([seen[..., None], self._gammas(seen + added)], axis=-1)
        with np.errstate(invalid="ignore"):
            return np.where(seen.sum(axis=0)[:, None] > 0, weights / weights.sum(axis=0), np.nan)

    def _gammas(self, shapes: Floats) -> Floats:
        drawn = self._rng.standard_gamma(shapes[..., None], size=(*shapes.shape, self._draws))
        self._hash.update(drawn.tobytes())
        self._used = True
        return drawn


def counted_probabilities(
    source: Counts | Source, per_year: float | None, prior: float | None, draws: CountDraws
) -> ScheduledProbabilities:
    """For each origin and cell, the share of people who made each transition."""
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
        # A transition that is listed with a count of zero is possible, and its probability uncertain.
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
            given[origin, end] = table.schedule(share, ValueRange(f"The count of '{origin} -> {end}'"))
    return ScheduledProbabilities(given, per_year, ensemble=draws.ensemble, notes=_assumptions(cells, frame))


def _steps_a_year(cells: Cells, stated: float | None) -> float:
    if not cells.has("interval"):
        if stated is None:
            raise ModelError("Say how far apart the two observations are: steps_per_year=12 for a month.")
        return stated
    intervals = cells.numbers("interval", ValueRange("An interval in years", 1e-6))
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
    ends = (cells.age + np.nan_to_num(cells.numbers("width", ValueRange("A width"), optional=True)))[given]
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
        notes.append(f"The probabilities from age {frame['age'].max():g} hold at all older ages.")
    return notes


def registry_probabilities(figures: Mapping[str, Varying], draws: CountDraws) -> ScheduledProbabilities:
    """The monthly chain of Zmyślona. See `Chain.from_registry`."""
    incidence = _rate(
        figures["incidence"], ValueRange("The incidence", 0, 1, _PER_PERSON), "incidence", "cases", draws
    )
    mortality = _rate(
        figures["mortality"], ValueRange("The mortality", 0, 10, _PER_PERSON), "mortality", "deaths", draws
    )
    rest = [
        _probability(figures[name], name, draws) for name in ("metastatic_share", "progression", "fatality")
    ]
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
    return ScheduledProbabilities(
        steps,
        12,
        ensemble=ensemble,
        notes=notes,
        at_diagnosis=ScheduledProbabilities(onset, 12, ensemble=ensemble),
    )


def _assembled(parts: list[Schedule]) -> dict[tuple[str, str], Schedule]:
    @lru_cache(maxsize=1)
    def probabilities(age: float | None, sex: str | None) -> tuple[Floats, ...]:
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

    def schedule(transition: int, durations: int) -> Schedule:
        return replace(
            Schedule.joining(parts, lambda age, sex: probabilities(age, sex)[transition]), durations=durations
        )

    durations = (1, 1, 1, parts[3].durations, 1, parts[4].durations)
    return {pair: schedule(transition, durations[transition]) for transition, pair in enumerate(_REGISTRY)}


def _rate(given: Any, allowed: ValueRange, argument: str, events: str, draws: CountDraws) -> Schedule:
    if not is_table(given):
        return schedule_of(given, allowed)
    cells = Cells(given, argument)
    if cells.has(events, "population"):
        counts, exposure = (
            cells.numbers(events, COUNT),
            cells.numbers("population", ValueRange("A population", 1e-9)),
        )
        cells.where.refuse_values(
            counts > allowed.most * exposure,
            counts,
            f"`{argument}` has more {events} than its population allows.",
            "Give the population in people, not in thousands.",
        )
        draws.drawn_for.add(argument)
        return cells.schedule(draws.rates(counts, exposure), allowed)
    if cells.has("rate_per_100k"):
        return cells.schedule(
            cells.numbers("rate_per_100k", ValueRange(allowed.name, 0, allowed.most * 1e5))[:, None] / 1e5,
            allowed,
        )
    if cells.has("rate"):
        return cells.schedule(cells.numbers("rate", allowed)[:, None], allowed)
    raise DataError(
        f"`{argument}` needs the column 'rate' or 'rate_per_100k', or the two columns {events!r} and "
        f"'population'. It has {quoted(cells.columns)}."
    )


def _probability(given: Any, argument: str, draws: CountDraws) -> Schedule:
    allowed = ValueRange(f"The {argument.replace('_', ' ')}", 0, 1, _SHARE)
    if not is_table(given):
        return schedule_of(given, allowed)
    cells = Cells(given, argument)
    if not cells.has("events", "at_risk"):
        return cells.schedule(cells.numbers("probability", allowed)[:, None], allowed)
    events, at_risk = (
        cells.numbers("events", COUNT),
        cells.numbers("at_risk", ValueRange("The number at risk", 1e-9)),
    )
    text = f"`{argument}` has more events than people at risk."
    cells.where.refuse_values(events > at_risk, events, text, "Check that the columns are not swapped.")
    draws.drawn_for.add(argument)
    return cells.schedule(draws.shares([events, at_risk - events])[0], allowed)
