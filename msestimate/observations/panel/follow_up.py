"""The follow-up that a model uses from a panel, given its absorbing states and its covariates.

A span is the interval from one observed state of a subject to the next. Rows that only update covariates cut
it into segments, in each of which the covariates are constant.
"""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Floats, Ints, closes_run, opens_run, soonest
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import DataError, counted, quoted
from msestimate.observations.files.columns import Covariate
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import JUMPED, KEPT, Records
from msestimate.observations.panel.state_codes import Coding

NO_CENSORED_SUBJECTS = (
    "Every follow-up ends in a change of state, so right-censored rows are probably missing and the rates "
    "too high. Add a row for the last time that each subject was seen without a change."
)


@dataclass(frozen=True)
class FollowUp:
    coding: Coding
    where: RowNames
    begin: Records  # by segment: the row that it starts from...
    end: Records  # ...and the row that it ends at
    covariates: Mapping[str, Covariate]  # by segment, with the declared clocks at its start
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    weights: Floats | None = None  # by position in the user's table
    survey: bool = False

    @property
    def span(self) -> Ints:
        """The span of each segment."""
        return np.cumsum(self.begin.has_state) - 1

    @property
    def origins(self) -> Records:
        """By span, the row that it starts from."""
        return self.begin.with_states()

    @property
    def arrivals(self) -> Records:
        """By span, the row that it ends at."""
        return self.end.with_states()

    def fingerprint(self) -> str:
        """A hash of the observations used, which does not depend on the order of the rows."""
        origins, arrivals = self.origins, self.arrivals
        states = [sorted(self.coding.states_of(code)) for code in self.coding.codes]
        used = np.column_stack([origins.time, arrivals.time, origins.code, arrivals.code, arrivals.kind])
        digest = hashlib.sha256(repr(states).encode() + used.tobytes())
        if self.weights is not None:
            digest.update(bytes([self.survey]) + self.weights[origins.row].tobytes())
        return digest.hexdigest()


def all_steps(panel: Panel) -> tuple[Records, Records, Coding, RowNames]:
    """Every pair of consecutive states before any row is dropped, to check against a model."""
    return *panel._records.steps(), panel._coding, panel._where


def follow_up(
    panel: Panel,
    *,
    absorbing: Collection[str],
    variables: Collection[str],
    readings: Mapping[str, Covariate] | None = None,
) -> FollowUp:
    """Select the segments that count. `variables` are the columns and clocks that the rates depend on.

    `readings` are those of the declared clocks among them, by position in the user's table.
    """
    readings = readings or {}
    if "age" in variables and panel._age_fault:
        raise DataError(panel._age_fault)
    coding, notes = panel._coding, list(panel.notes)
    covariates = {name: panel._covariate(name) for name in variables if name not in (*CLOCKS, *readings)}
    warnings = [
        f"Column {name!r} is held at its last observed value between visits. Write `{clock}` in the formula "
        "for the clock that advances."
        for name, clock in panel._clock_columns.items()
        if name in map(panel._table.find, covariates)
    ]
    covariates |= readings
    records = _without_repeats(panel._records, coding, absorbing, notes)
    records, episode = _without_missing(records, panel, covariates, "age" in variables, notes)
    first = _segment_starts(records, episode, coding, warnings)
    if not len(first):
        raise DataError(
            "No subject has two usable rows, so there is no follow-up. Give each subject a row for each "
            "visit, and check `subject` and any missing values."
        )
    begin, end = records[first], records[first + 1]
    unused = int(opens_run(panel._records.subject).sum() - opens_run(begin.subject).sum())
    if unused:
        notes.append(f"Left out {counted(unused, 'subject')} with only one usable row.")
    warnings += _censoring_warning(records, begin)
    by_segment = {name: covariate[begin.row] for name, covariate in covariates.items()}
    return FollowUp(
        coding,
        panel._where,
        begin,
        end,
        by_segment,
        tuple(notes),
        tuple(warnings),
        panel._weights,
        panel._survey,
    )


def _without_repeats(
    records: Records, coding: Coding, absorbing: Collection[str], notes: list[str]
) -> Records:
    """Drop rows that repeat an absorbing state, and updates of covariates that lie outside every span."""
    repeat = coding.among(absorbing, records.code) & (records.code == records.previous_code())
    if repeat.any():
        notes.append(f"Dropped {counted(int(repeat.sum()), 'row')} repeating an absorbing state.")
    records = records[~repeat]
    inside = records.after(records.has_state) & records.before(records.has_state)
    if not inside.all():
        outside = counted(int((~inside).sum()), "row")
        notes.append(f"Dropped {outside} without a state, before a subject's first state or after the last.")
    return records[inside]


def _without_missing(
    records: Records, panel: Panel, covariates: Mapping[str, Covariate], needs_age: bool, notes: list[str]
) -> tuple[Records, Ints]:
    """Drop or refuse rows that lack a covariate. Also number the episodes of unbroken follow-up."""
    values = {name: covariate.values[records.row] for name, covariate in covariates.items()}
    missing = {
        name: np.isnan(column)
        for name, column in (values | ({"age": records.age} if needs_age else {})).items()
    }
    superseded = ~np.roll(records.has_state, -1) & (np.roll(records.time, -1) == records.time)
    needed = ~closes_run(records.subject) & ~superseded
    lacking = needed & np.any([*missing.values(), np.zeros(len(records), dtype=bool)], axis=0)
    if not lacking.any():
        return records, records.subject
    rows = np.flatnonzero(lacking)
    if panel._missing == "error":
        raise panel._where.error(
            "The covariates of a model must be known on every row but a subject's last.",
            records.row[rows],
            "Fill them in, or pass missing='drop' to Panel to leave these rows out."
            + panel._table.missing_hint(name for name, unknown in missing.items() if unknown[rows].any()),
            lambda n: f"no {quoted(name for name, unknown in missing.items() if unknown[rows[n]])}",
        )
    names = quoted(name for name, unknown in missing.items() if unknown[rows].any())
    notes.append(f"Dropped {counted(len(rows), 'row')} with no value for {names}.")
    # A row whose update at the same time is dropped has no values to fall back on if it lacks its own.
    lacking |= superseded & np.roll(lacking, -1) & np.any(list(missing.values()), axis=0)
    # An exact row says that the state of the row before it was kept. Without that row it would say so of
    # an earlier one, which may be false. So that row stays, and only the time after it is left out.
    next_state = np.roll(np.minimum(soonest(records.has_state), len(records) - 1), -1)
    cut = lacking & records.has_state & np.isin(records.kind[next_state], (KEPT, JUMPED))
    episode = np.cumsum(opens_run(records.subject) | np.roll(cut, 1))
    kept = ~lacking | cut
    return records[kept], episode[kept]


def _segment_starts(records: Records, episode: Ints, coding: Coding, warnings: list[str]) -> Ints:
    """The rows that start a segment: those from each episode's first certain state on."""
    certain = records.has_state & ~coding.among(coding.censored, records.code)
    in_episodes = Records(records.row, episode, records.time, records.age, records.code, records.kind)
    started = in_episodes.after(certain)
    censored = int((~started & records.has_state & ~certain).sum())
    if censored:
        warnings.append(
            f"Dropped {counted(censored, 'censored row')} at the start of follow-up, since the probability "
            "of each state there is unknown. These subjects count from their first certain state."
        )
    return np.flatnonzero(started & ~closes_run(episode))


def _censoring_warning(records: Records, begin: Records) -> list[str]:
    last = closes_run(records.subject) & np.isin(records.subject, begin.subject)
    if (records.code[last] == records.previous_code()[last]).any():
        return []
    return [NO_CENSORED_SUBJECTS]
