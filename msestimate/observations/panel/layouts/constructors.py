"""The constructors `Panel.from_wide`, `Panel.from_spells` and `Panel.from_events`."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source, read_table
from msestimate.observations.panel.layouts import event_times, spell_format, wide_format
from msestimate.observations.panel.layouts.reshaping import SourceTable
from msestimate.observations.panel.state_codes import listed


class LayoutConstructors(ABC):
    """Constructors of `Panel`. Arguments that they do not describe are those of `Panel` itself."""

    _selected_visits = False  # whether the outcome chose which visits have rows

    @abstractmethod
    def __init__(self, source: Source, **arguments: Any) -> None: ...

    @classmethod
    def from_wide(
        cls,
        source: Source,
        *,
        states: Sequence[str],
        times: Sequence[str | float],
        subject: str | None = None,
        varying: Mapping[str, Sequence[str]] | None = None,
        death: str | None = None,
        dead: str | int = "dead",
        unit: str = "years",
        labels: Mapping[Any, Any] | None = None,
        entry_age: str | None = None,
        birth: str | None = None,
        exact_entry: Iterable[Any] | None = None,
        censored: Mapping[Any, Any] | None = None,
        weight: str | None = None,
        survey_weight: str | None = None,
        missing: str = "error",
        ties: str = "error",
        reading: Reading | None = None,
    ) -> Self:
        """A row for each subject, with the `states` at the waves in a column each.

        `times` has a number, an ISO date or a column for each wave. `varying` has a column for each wave of
        a covariate, or of "age". `death` is a column of the times of exact entry into the state `dead`.
        """
        wide_format.check_waves(states, times, varying)
        table = read_table(source, as_text=[subject or "subject", *states], expected=times, reading=reading)
        data = SourceTable(table, subject, [*times, death], unit, birth)
        long = wide_format.from_waves(
            data, states, times, varying or {}, None if death is None else (death, dead), bool(entry_age)
        )
        entered = [*listed(exact_entry), *[dead] * (death is not None)]
        return cls(
            long.table,
            **long.arguments,
            unit=unit,
            labels=labels,
            entry_age=entry_age,
            birth=birth,
            exact_entry=entered,
            censored=censored,
            weight=weight,
            survey_weight=survey_weight,
            missing=missing,
            ties=ties,
        )

    @classmethod
    def from_spells(
        cls,
        source: Source,
        *,
        subject: str = "subject",
        start: str = "start",
        stop: str = "stop",
        state: str = "state",
        destination: str | None = None,
        event: str | None = None,
        end: str | float | datetime.date | None = None,
        gaps: str = "error",
        unit: str = "years",
        labels: Mapping[Any, Any] | None = None,
        age: str | None = None,
        entry_age: str | None = None,
        birth: str | None = None,
        weight: str | None = None,
        survey_weight: str | None = None,
        missing: str = "error",
        reading: Reading | None = None,
    ) -> Self:
        """A row for each stay in a `state`, from `start` to `stop`. Every transition is taken as observed.

        `destination` is the state entered at the stop, or empty; a column "to" needs no declaring. It counts
        only where the column `event`, if there is one, is true. `end` closes the spells without a stop.
        `gaps` between spells are an "error", or "unobserved". `age` is the age at each start.
        """
        texts = (subject, state, destination or "to")
        table = read_table(source, as_text=texts, expected=(start, stop), reading=reading)
        named = spell_format.SpellColumns(start, stop, state, destination, event, end, age, bool(entry_age))
        long = spell_format.from_spells(
            SourceTable(table, subject, (start, stop, end), unit, birth), named, gaps, missing
        )
        return cls(
            long.table,
            **long.arguments,
            unit=unit,
            labels=labels,
            age=age,
            entry_age=entry_age,
            birth=birth,
            weight=weight,
            survey_weight=survey_weight,
            missing=missing,
        )

    @classmethod
    def from_events(
        cls,
        source: Source,
        *,
        entry: str | float | datetime.date = "entry",
        end: str | float | datetime.date | None = None,
        onset: str | None = None,
        last_healthy: str | None = None,
        death: str | None = None,
        fell_ill: str | None = None,
        died: str | None = None,
        subject: str | None = None,
        states: Sequence[str] | None = None,
        unit: str = "years",
        entry_age: str | None = None,
        birth: str | None = None,
        weight: str | None = None,
        survey_weight: str | None = None,
        missing: str = "error",
        ties: str = "error",
        reading: Reading | None = None,
    ) -> Self:
        """A row for each person, with dates or ages of `entry`, `onset`, `death` and the `end`.

        An onset is exact, unless `last_healthy` has the last visit without the illness; `onset` is then the
        first visit with it. An empty time means that the event did not happen, unless a column `fell_ill` or
        `died` says who had it. With `died` and no `death`, they died at `end`. `states` replaces the names
        "healthy", "sick" and "dead", or without an onset "alive" and "dead".
        """
        named = event_times.EventColumns(entry, end, onset, last_healthy, death, fell_ill, died)
        times = (entry, end, onset, last_healthy, death)
        table = read_table(source, as_text=[subject or "subject"], expected=times, reading=reading)
        may_be_ages = unit == "years" and not entry_age and not birth
        long = event_times.from_event_times(
            SourceTable(table, subject, times, unit, birth), named, states, may_be_ages, missing
        )
        panel = cls(
            long.table,
            **long.arguments,
            unit=unit,
            entry_age=entry_age,
            birth=birth,
            weight=weight,
            survey_weight=survey_weight,
            missing=missing,
            ties=ties,
        )
        panel._selected_visits = last_healthy is not None
        return panel
