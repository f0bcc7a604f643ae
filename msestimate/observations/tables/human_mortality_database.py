"""Joining the Human Mortality Database's files of deaths and of exposure."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, choices, counted
from msestimate.core.state_names import key_of, name_of
from msestimate.observations.files import columns
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source, Table, read_table
from msestimate.observations.tables.age_groups import bounds_of

_SEXES = ("female", "male", "total")
_CONTENTS = {"deaths": "deaths", "exposure": "exposure to risk"}
_TITLE = re.compile(
    r"(.+?),\s+(deaths|exposure to risk|death rates|population size|life tables|births)\b", re.I
)


def read_hmd(
    sources: tuple[Source, Source],
    sex: str | None,
    years: Sequence[float] | None,
    ages: Sequence[float] | None,
    reading: Reading | None,
) -> Table:
    """A row for each sex, year and age, with the lines of the file of deaths as their names."""
    if sex is not None and key_of(sex) not in _SEXES:
        raise DataError(f"{sex!r} is not a `sex` of these files. {choices(sex, _SEXES)}")
    tables = [read_table(source, expected=("year", "age", *_SEXES), reading=reading) for source in sources]
    _check_titles(tables)
    sexes = _SEXES[:2] if sex is None else [key_of(sex)]
    deaths, exposure = (_long(t, name, sexes, years, ages) for t, name in zip(tables, _CONTENTS, strict=True))
    frame = deaths.merge(exposure.drop(columns="line"), on=["sex", "year", "age"])
    if frame.empty:
        raise DataError(
            "The two files have no year and age in common. Download both for the same groups, such as 1x1, "
            "and check any `years` and `ages`."
        )
    unknown = frame[["deaths", "exposure"]].isna().any(axis=1)
    unexposed = (frame["exposure"] == 0) & (frame["deaths"] > 0)
    notes = [
        f"Dropped {counted(int(n), 'cell')} {why}."
        for n, why in (
            (len(deaths) + len(exposure) - 2 * len(frame), "that only one of the two files has"),
            (unknown.sum(), "whose deaths or exposure are missing"),
            (unexposed.sum(), "with deaths but an exposure of zero"),
        )
        if n
    ]
    frame = frame[~unknown & ~unexposed].reset_index(drop=True)
    first, last = _bounds(frame["year"])
    frame["year"] = first
    # A cohort's cells are not at the calendar time of its birth.
    cohort = "cohort" in tables[1].title.lower()
    frame = frame.rename(columns={"year": "cohort"}) if cohort else frame.assign(time=first)
    frame["time_width"] = last - first + 1
    every = dict.fromkeys([*tables[0].notes, *tables[1].notes, *notes])
    return Table(frame.drop(columns="line"), frame["line"].to_numpy(), tuple(every))


def _check_titles(tables: Sequence[Table]) -> None:
    titles = [_TITLE.match(table.title) for table in tables]
    for title, (argument, content) in zip(titles, _CONTENTS.items(), strict=True):
        if title and title[2].lower() != content:
            raise DataError(
                f"The file for `{argument}` holds {title[2].lower()}, by its title. Give the file of deaths, "
                "then that of exposure to risk. A life table goes to `life_table`."
            )
    if titles[0] and titles[1]:
        kinds = [(t[1], "cohort" if "cohort" in t.string.lower() else "period") for t in titles if t]
        if kinds[0] != kinds[1]:
            raise DataError(
                "The deaths are for {} by {}, but the exposure is for {} by {}. ".format(*kinds[0], *kinds[1])
                + "Give two files of one population."
            )


def _long(
    table: Table, name: str, sexes: Sequence[str], years: Sequence[float] | None, ages: Sequence[float] | None
) -> pd.DataFrame:
    where = table.rows
    keys = pd.DataFrame({key: table.column(key, name).map(name_of) for key in ("year", "age")})
    where.refuse_values(
        keys.duplicated().to_numpy(),
        keys["age"].to_numpy(),
        f"The file for `{name}` may have one row for each year and age.",
        "Use a file by year and age, such as 1x1, and not one by Lexis triangles.",
    )
    kept = np.ones(len(keys), dtype=bool)
    for key, span in (("year", years), ("age", ages)):
        first, _ = _bounds(keys[key])
        rule = f"Every row of the file for `{name}` needs a {key}, or a range of them."
        where.refuse_values(~np.isfinite(first), keys[key].to_numpy(), rule, "Download it again.")
        if span is not None:
            if np.shape(span) != (2,) or np.asarray(span).dtype.kind not in "iuf":
                raise DataError(f"`{key}s` must be the first and the last {key} to keep, not {span!r}.")
            kept &= (first >= span[0]) & (first <= span[1])
    table.check_points(sexes)
    parts = [
        keys.assign(
            sex=sex, line=table.row_names, **{name: columns.as_numbers(table.column(sex, name), where)}
        )
        for sex in sexes
    ]
    return pd.concat([part[kept] for part in parts], ignore_index=True)


def _bounds(labels: pd.Series) -> tuple[Floats, Floats]:
    codes, distinct = pd.factorize(labels)
    low, high = np.array([*map(bounds_of, distinct), (np.nan, np.nan)])[codes].T
    return low, np.where(np.isfinite(high), high, low)
