"""Simulating a panel, with the same subjects, covariates and schedule of visits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, expand, latest, opens_run
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import DataError, ModelError
from msestimate.inference.diagnostics.protocols import Draw, GeneratingModel
from msestimate.inference.diagnostics.replication.durations import Durations
from msestimate.inference.diagnostics.replication.piecewise_rates import PiecewiseRates, later
from msestimate.inference.diagnostics.replication.visit_schedule import Schedule, completed
from msestimate.markov.simulation.cohort_paths import simulate_cohort
from msestimate.markov.simulation.paths import TooManyTransitionsError
from msestimate.observations.files.columns import DAYS_PER_YEAR, MISSING, Covariate
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import ENTRY, JUMPED, KEPT, SNAPSHOT, Records

_MOST_PEOPLE = 2_000_000
_MOST_TRANSITIONS = 20_000_000
_UNITS = {1.0: "years", 12.0: "months", DAYS_PER_YEAR: "days"}


@dataclass(frozen=True)
class History(Records):
    """A row for each start, dated transition and end of an interval, up to death. `row` is its interval."""

    error_prone: Flags  # whether the record may be wrong

    def __getitem__(self, which: Ints | Flags) -> "History":
        kept = (self.row, self.subject, self.time, self.age, self.code, self.kind, self.error_prone)
        return History(*(column[which] for column in kept))


class PanelSimulator:
    """An outcome is a `History`.

    A person is an episode of unbroken follow-up, or one copy of it under a frequency weight. The `codes` are
    the model's states, then the censoring codes that occur, and `sets` says which states each code allows.
    A transition is dated if its time is recorded, as a death's often is.
    """

    def __init__(self, model: GeneratingModel, panel: Panel, rng: np.random.Generator) -> None:
        self.model, self.phases = model, model.phases
        self.graph = graph = model.phases.visible
        self.source = panel = panel._matched(graph.states)
        rows, coding = model.read_panel(panel), panel._coding
        self.codes = (*graph.states, *(code for code in coding.codes if code not in graph.states))
        self.sets = np.array([[s in coding.states_of(code) for s in graph.states] for code in self.codes])
        self.dead = np.append(~(self.sets @ graph.live), False)  # by code, then for a missing state
        self.dated = np.isin(graph.states, [s for c in coding.exact_entry for s in coding.states_of(c)])

        codes = np.array([*map(self.codes.index, rows.codes), MISSING])
        firsts, self._end = (replace(own, code=codes[own.code]) for own in (rows.firsts, rows.end))
        self._begin, self.exact = rows.begin, rows.exact  # by segment of the data
        self._episode, self.weight = _people(panel, firsts)
        self.schedule, seen = self._planned(rows.episode, rng)
        self._firsts, schedule = firsts[self._episode], self.schedule
        self.opens = np.flatnonzero(opens_run(schedule.person))  # each person's first interval
        elapsed = schedule.start - self._begin.time[schedule.segment]
        self.age = self._begin.age[schedule.segment] + elapsed  # at each interval's start
        self.every_clock = rows.clocks
        self.clocks = tuple(name for name in rows.clocks if name not in CLOCKS)  # the declared ones
        self.values = values = later(rows.values, rows.clocks, schedule.segment, elapsed)
        self.durations = Durations(model, rows, schedule, values) if rows.timed else None
        self._changes = np.zeros(len(schedule.person), dtype=bool)  # whether covariates change at its end
        for name in values.keys() - set(rows.clocks):
            self._changes |= values[name] != np.roll(values[name], -1)
        self._error_prone = rows.error_prone
        self.observed = self._observed(np.flatnonzero(seen))
        self._plan_records()

    def _planned(self, episode: Ints, rng: np.random.Generator) -> tuple[Schedule, Flags]:
        """The schedule, with the visits that deaths prevented, and which of its intervals were observed."""
        sizes, end = np.bincount(episode), self._end
        person, position = expand(sizes[self._episode])
        segment = (np.cumsum(sizes) - sizes)[self._episode][person] + position
        # A dated transition is no visit. Had it not happened, there would be no row.
        visited = end.has_state & np.isin(end.kind, (SNAPSHOT, KEPT))
        visited |= closes_run(episode) & ~self.dead[end.code]
        visit = np.where(visited[segment], segment, -1)
        seen = Schedule(
            person, self._begin.time[segment], end.time[segment], segment, self.exact[segment], visit
        )
        return completed(seen, self.dead[end.code[segment[closes_run(person)]]], rng)

    def _observed(self, interval: Ints) -> History:
        """The history of the data, which has these intervals of the schedule."""
        end, firsts = self._end[self.schedule.segment[interval]], self._firsts
        return self._history(
            (firsts.code, self._error_prone[firsts.row]),
            (
                interval,
                end.time,
                end.code,
                np.where(end.has_state, end.kind, SNAPSHOT),
                self._error_prone[end.row],
            ),
        )

    def _plan_records(self) -> None:
        """What each visit would show.

        A code that allows every live state belongs to its visit. Any other code can only follow certain
        states, so it falls on those at random, as often as it did in the data.
        """
        end, schedule, n, live = self._end, self.schedule, len(self.dated), self.graph.live
        any_live = np.append((self.sets | ~live).all(axis=1) & (np.arange(len(self.codes)) >= n), False)
        self._visited = (schedule.visit >= 0) | closes_run(schedule.person)
        recorded = np.where(schedule.visit >= 0, end.code[schedule.visit], MISSING)
        self._any_live_code = np.where(any_live[recorded] & ~schedule.exact, recorded, MISSING)
        certain = self.source._certain_rows()[end.row[schedule.visit]] & (schedule.visit >= 0)
        self._may_err = self.model.misclassifies & ~schedule.exact & ~certain
        counts = np.bincount(self.observed.code[self._may_be_coded(self.observed)], minlength=len(self.codes))
        self._coding_probabilities = {
            code: counts[code] / (counts[code] + counts[:n] @ self.sets[code])
            for code in range(n, len(self.codes))
            if counts[code] and not any_live[code]
        }

    def _may_be_coded(self, history: History) -> Flags:
        followed = history.has_state & ~opens_run(history.subject)
        return np.asarray(followed & ((history.kind == SNAPSHOT) | self.dead[history.code]))

    @cached_property
    def pieces(self) -> PiecewiseRates:
        """The rates over the whole schedule, for a model without durations."""
        plan = self.schedule
        return PiecewiseRates(self.model, self.values, self.every_clock, plan.start, plan.stop, plan.exact)

    @property
    def scheduled(self) -> bool:
        """Whether its rows are visits that would have been made whatever happened."""
        return not self.source._selected_visits

    def require_schedule(self) -> None:
        if not self.scheduled:
            raise DataError(
                "These data keep only the last healthy visit and the first ill one, so they do not show when "
                "people were seen. Give a row for every visit, or keep to `check_survival` and to a "
                "bootstrap of subjects."
            )

    @property
    def fully_observed(self) -> bool:
        """Whether the time and both states of every transition are known."""
        dated = self.exact.all() or self.dated[self.graph.destination].all()
        return bool(dated and len(self.codes) == len(self.dated) and not self.model.misclassifies)

    def column(self, name: str) -> Covariate:
        """A column of the data, by interval."""
        return self.source._covariate(name)[self._begin.row[self.schedule.segment]]

    def simulate(self, rng: np.random.Generator, draw: Draw) -> History:
        schedule, visible, graph = self.schedule, self.phases.state, self.phases.hidden
        records, first_states, first_phases = self.model.hidden_probabilities(draw)
        first_error_prone, state = self._error_prone[self._firsts.row], self._firsts.code.copy()
        state[first_error_prone] = _drawn(np.tile(first_states, (first_error_prone.sum(), 1)), rng)
        phase = _drawn(first_phases * (visible == state[:, None]), rng)
        dated = (self.phases.visible_transition >= 0) & (
            schedule.exact[:, None] | self.dated[visible[graph.destination]]
        )
        try:
            ends, interval, time, entered = self._paths(phase, dated, rng, draw)
        except TooManyTransitionsError:
            raise ModelError(
                f"The rates are so fast that a replicate has over {_MOST_TRANSITIONS:,} transitions."
            ) from None
        state[first_error_prone] = _drawn(records[state[first_error_prone]], rng)

        true = visible[ends]
        any_live = (self._any_live_code != MISSING) & self.sets[self._any_live_code, true]
        code = np.where(any_live, self._any_live_code, true)
        error_prone = self._may_err & ~any_live & self._visited
        code[error_prone] = _drawn(records[true[error_prone]], rng)
        history = self._history(
            (state, first_error_prone),
            (
                interval,
                time,
                visible[entered],
                np.where(schedule.exact[interval], JUMPED, ENTRY),
                np.zeros(len(time), bool),
            ),
            (
                np.arange(len(code)),
                schedule.stop,
                np.where(self._visited, code, MISSING),
                np.where(schedule.exact & self._visited, KEPT, SNAPSHOT),
                error_prone,
            ),
        )
        # No row follows a death, and none shows a return to the state that was last recorded.
        after_death = np.roll(history.after(self.dead[history.code]), 1) & ~opens_run(history.subject)
        history = history[
            ~after_death & ~((history.kind == ENTRY) & (history.code == history.previous_code()))
        ]
        return self._coded(history, rng)

    def _paths(
        self, phase: Ints, dated: Flags, rng: np.random.Generator, draw: Draw
    ) -> tuple[Ints, Ints, Floats, Ints]:
        """The phase at the end of each interval, and each dated transition's interval, time and new phase."""
        if self.durations is not None:
            return self.durations.simulate(phase, dated, _MOST_TRANSITIONS, rng, draw)
        pieces = self.pieces
        opening = np.full(len(pieces.stops), -1)
        opening[pieces.ranges[self.opens, 0]] = phase
        ends, piece, time, entered = simulate_cohort(
            self.phases.hidden, pieces.rates(draw), pieces.starts, pieces.stops, opening,
            dated[pieces.interval], _MOST_TRANSITIONS, rng,
        )  # fmt: skip
        return ends[pieces.ranges[:, 1]], pieces.interval[piece], time, entered

    def _coded(self, history: History, rng: np.random.Generator) -> History:
        """The history with censoring codes in place of some of its states."""
        for code, probability in self._coding_probabilities.items():
            within = np.isin(history.code, np.flatnonzero(self.sets[code])) & self._may_be_coded(history)
            chosen = within & (rng.random(len(history)) < probability)
            history.code[chosen], history.error_prone[chosen] = code, False
        return history

    def _history(self, firsts: tuple[Ints, Flags], *rows: tuple[Any, ...]) -> History:
        """From the first rows, and sets of later ones.

        The first rows give `code` and `error_prone`. Each later set gives interval, `time`, `code`, `kind`
        and `error_prone`.
        """
        schedule = self.schedule
        opening = (
            self.opens,
            schedule.start[self.opens],
            firsts[0],
            np.full(len(self.opens), SNAPSHOT),
            firsts[1],
        )
        interval, time, code, kind, error_prone = (
            np.concatenate(part) for part in zip(opening, *rows, strict=True)
        )
        age = self.age[interval] + time - schedule.start[interval]
        history = History(interval, schedule.person[interval], time, age, code, kind, error_prone)
        return history[np.argsort(interval, kind="stable")]

    def as_data(self, history: History) -> Any:
        """The panel that these rows would make, with all the columns of the one that was given."""
        panel, schedule = self.source, self.schedule
        # A row at the end of an interval carries the covariates and the age of the next.
        following = np.where(closes_run(history.subject), history.row, np.roll(history.row, -1))
        kept = history.has_state | self._changes[history.row]
        history, following = history[kept], following[kept]
        rows, stated, person = self._begin.row[schedule.segment[following]], panel._stated, history.subject
        columns = {
            panel._subject_column: self._names()[person],
            panel._time_column: history.time * stated.per_year,
            str(panel._state_column.name): np.array([*self.codes, None], dtype=object)[history.code],
        }
        options: dict[str, Any] = {"exact": bool(schedule.exact.all())}

        def add(option: str, values: Any, name: str | None = None) -> None:
            options[option] = name or f"({option})"
            columns[options[option]] = values

        if schedule.exact.any() and not schedule.exact.all():
            add("exact", schedule.exact[history.row])
        if not panel._age_fault:
            own = next((name for name, clock in panel._clock_columns.items() if clock == "age"), None)
            add("age", self.age[following] + history.time - schedule.start[following], own)
        for name in self.clocks:
            readings = self.values[name][following] + history.time - schedule.start[following]
            if self.every_clock[name].is_duration:  # the history gives the rest
                readings = np.where(opens_run(person), readings, np.nan)
            columns.setdefault(panel._table.find(name) or name, readings)
        if panel._certain is not None:
            add("certain", ~history.error_prone, panel._certain)
        if panel._survey or (self.weight != 1).any():
            add("survey_weight" if panel._survey else "weight", self.weight[person])
        return Panel(
            pd.DataFrame({name: column.array[rows] for name, column in panel._table.frame.items()} | columns),
            subject=panel._subject_column,
            time=panel._time_column,
            state=str(panel._state_column.name),
            unit=_UNITS[stated.per_year],
            exact_entry=panel._coding.exact_entry,
            censored=panel._coding.censored,
            missing=panel._missing,
            ties="visit_first",
            clocks={name: clock.plain() for name, clock in panel._clocks.items()},
            **options,
        )

    def _names(self) -> Any:
        """By person. The first copy of a subject's first episode keeps the subject's name."""
        names = self.source._where.subjects[self._firsts.row]
        repeat = np.arange(len(names)) - latest(opens_run(self._firsts.subject))
        names[repeat > 0] += np.strings.add("/", (repeat[repeat > 0] + 1).astype(str)).astype(object)
        return names


def _people(panel: Panel, firsts: Records) -> tuple[Ints, Floats]:
    """Each person's episode of follow-up and weight."""
    weight = np.ones(len(firsts)) if panel._weights is None else panel._weights[firsts.row]
    copies = np.ones(len(firsts)) if panel._survey else np.maximum(weight.round(), 1)
    if copies.sum() > max(_MOST_PEOPLE, len(firsts)):
        raise ModelError(
            f"The weights stand for {copies.sum():,.0f} people, and a replicate follows each one, up to "
            f"{_MOST_PEOPLE:,}. Give the data as Counts."
        )
    episode = expand(copies.astype(np.int64))[0]
    return episode, (weight / weight.mean() if panel._survey else weight / copies)[episode]


def _drawn(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """One position from each row."""
    totals = probabilities.cumsum(axis=1)
    return np.asarray((totals <= rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1))
