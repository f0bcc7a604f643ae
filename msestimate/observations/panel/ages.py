"""The age on every row of a panel, from current ages, ages at entry or births."""

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, latest, opens_run, soonest
from msestimate.core.errors import DataError
from msestimate.observations.files.columns import DAYS_PER_YEAR, per_year
from msestimate.observations.files.dates import as_times
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.panel.sorted_rows import Records

AGE_TOLERANCE = 1.05  # an age in whole years differs from the exact one by up to a year
OLDEST = 150.0


def current_ages(records: Records, given: Floats, name: str, where: RowNames) -> Floats:
    """Ages from a column of current age. A missing one follows from the subject's other rows."""
    _check_range(records, given, name, where)
    known = ~np.isnan(given)
    _check_advances(records[known], given[known], name, where)
    nearest = np.where(records.after(known), latest(known), np.minimum(soonest(known), len(known) - 1))
    ages = given[nearest] + (records.time - records.time[nearest])
    return np.where(records.subject[nearest] == records.subject, ages, np.nan)


def ages_from_entry(records: Records, given: Floats, name: str, where: RowNames) -> Floats:
    """Ages from a column of the age at each subject's first row."""
    _check_range(records, given, name, where)
    known = np.flatnonzero(~np.isnan(given))
    differs = np.flatnonzero(~opens_run(records.subject[known])[1:] & (np.abs(np.diff(given[known])) > 1e-6))
    if len(differs):
        raise where.error(
            f"Column {name!r} is the `entry_age`, so it must be the same on all rows of a subject.",
            records.row[np.column_stack([known[differs], known[differs + 1]])],
            f"If it is the age at each row, pass age={name!r} instead.",
        )
    at_entry = np.full(records.subject.max() + 1, np.nan)
    at_entry[records.subject[known]] = given[known]
    return at_entry[records.subject] + records.time - records.time[latest(opens_run(records.subject))]


def from_births(times: pd.Series, births: pd.Series, unit: str, where: RowNames) -> Floats:
    """By position in the table, the years from birth to the row's time."""
    (now, dated), (born, born_dated) = as_times(times, unit, where), as_times(births, unit, where)
    if dated != born_dated:
        raise DataError(
            f"Columns {times.name!r} and {births.name!r} must both hold dates, or both numbers. If only the "
            "year of birth is known, give it as a date in mid-year, or use `entry_age`."
        )
    ages = (now - born) / (DAYS_PER_YEAR if dated else per_year(unit))
    rule = f"The birth in column {births.name!r} must be from 0 to {OLDEST:g} years before each time."
    where.refuse_values(
        (ages < 0) | (ages > OLDEST), births.astype(str).to_numpy(), rule, "Correct these rows."
    )
    return ages


def _check_range(records: Records, given: Floats, name: str, where: RowNames) -> None:
    bad = np.flatnonzero((given < 0) | (given > OLDEST))
    if len(bad):
        raise where.error(
            f"Ages in column {name!r} must be in years, from 0 to {OLDEST:g}, whatever the `unit` of time.",
            records.row[bad],
            "Convert them to years, and leave an unknown age empty.",
            lambda n: f"{given[bad[n]]:g}",
        )


def _check_advances(records: Records, ages: Floats, name: str, where: RowNames) -> None:
    first = latest(opens_run(records.subject))
    aged, elapsed = ages - ages[first], records.time - records.time[first]
    if elapsed.any() and not aged.any():
        raise DataError(
            f"Column {name!r} stands still while time passes, so it cannot be the current age. "
            f"If it is the age at each subject's first row, pass entry_age={name!r} to Panel."
        )
    bad = np.flatnonzero(np.abs(aged - elapsed) > AGE_TOLERANCE)
    if len(bad):
        raise where.error(
            f"Column {name!r} must advance with time, to within a year.",
            records.row[np.column_stack([first[bad], bad])],
            "Correct the ages, or check `unit`. For the age at each subject's first row, use `entry_age`.",
            lambda n: f"{aged[bad[n]]:.4g} years older after {elapsed[bad[n]]:.4g} years",
        )
