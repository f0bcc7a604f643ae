"""Real data sets, whose sources and licences `data/README.md` gives, and the synthetic `care_block`."""

from pathlib import Path

import pandas as pd

from msestimate.core.errors import DataError, choices
from msestimate.observations.experience.synthetic_block import care_block
from msestimate.observations.tables.exposures import Exposures

__all__ = ["care_block", "cav", "colon", "dmepi", "dmepi_exposures", "dmlate", "mdk", "mgus2", "path", "psor"]


def path(name: str) -> Path:
    """The CSV file of the data set called `name`."""
    package = Path(__file__).parent
    in_wheel, in_checkout = package / "_data", package.parent / "data"
    files = {file.stem: file for file in (in_wheel if in_wheel.is_dir() else in_checkout).glob("*.csv")}
    if name not in files:
        raise DataError(f"There is no data set {name!r}. {choices(name, sorted(files))}")
    return files[name]


def cav() -> pd.DataFrame:
    """Grades of artery disease in 622 heart transplant recipients (Sharples et al. 2003).

    `PTNUM` is the subject and `years` the time. `state` is 1 (no disease), 2 (mild), 3 (severe) or
    4 (dead, at an exact time). Covariates include `age`, `dage` (the donor's age) and `sex`.
    """
    return pd.read_csv(path("cav"))


def colon() -> pd.DataFrame:
    """A trial of chemotherapy after surgery for colon cancer, with 929 patients (Moertel et al. 1990).

    Each `id` has two rows: `etype` is 1 for recurrence and 2 for death. `status` is 1 if that happened after
    `time` days, and 0 if follow-up ended then. The arm `rx` is "Obs", "Lev" or "Lev+5FU".
    """
    return pd.read_csv(path("colon"))


def dmepi() -> pd.DataFrame:
    """Diabetes and deaths in Denmark by `sex`, age `A` (0 to 99) and year `P` (1996 to 2016), as in R's Epi.

    People without diabetes had `X` diagnoses and `D.nD` deaths in `Y.nD` years. Those with it had `D.DM`
    deaths in `Y.DM` years. The source shuffled small counts, so the data are for illustration only.
    """
    return pd.read_csv(path("dmepi"))


def dmepi_exposures(*, ages: tuple[float, float] = (0, 99)) -> Exposures:
    """`dmepi` as "well -> diabetes", "well -> dead" and "diabetes -> dead", by `age`, `year` and `sex`.

    `ages` gives the first and last age class to keep. The clock `time` is the calendar year.
    """
    wide = dmepi().rename(columns={"A": "age", "P": "year"})
    wide = wide[wide["age"].between(*ages)]
    parts = [
        wide[["age", "year", "sex"]].assign(
            **{"from": origin, "to": destination},
            events=wide[events],
            exposure=wide[years],
            time=wide["year"],
        )
        for origin, destination, events, years in (
            ("well", "diabetes", "X", "Y.nD"),
            ("well", "dead", "D.nD", "Y.nD"),
            ("diabetes", "dead", "D.DM", "Y.DM"),
        )
    ]
    order = {state: state for state in ("well", "diabetes", "dead")}
    return Exposures(pd.concat(parts, ignore_index=True), labels=order)


def dmlate() -> pd.DataFrame:
    """A sample of 10,000 people from the Danish National Diabetes Register (Carstensen et al. 2008).

    Beside `sex`, the columns are dates in decimal years: birth `dobth`, diagnosis `dodm`, oral drugs `dooad`,
    insulin `doins`, death `dodth` and the end of follow-up `dox`. The source moved each by up to a week.
    """
    return pd.read_csv(path("dmlate"))


def mdk() -> pd.DataFrame:
    """Deaths `D` in `Y` person-years in Denmark by age `A`, `sex` and year `P` (1974 to 2012): Epi's `M.dk`.

    `sex` is 1 for men and 2 for women. The last age, 99, stands for 99 and over.
    """
    return pd.read_csv(path("mdk"))


def mgus2() -> pd.DataFrame:
    """1,384 patients of the Mayo Clinic with monoclonal gammopathy (Kyle et al. 2002).

    `pstat` is 1 for progression to a malignancy after `ptime` months, and `death` is 1 for death after
    `futime` months. A 0 means that follow-up ended then. `age` is the age at diagnosis.
    """
    return pd.read_csv(path("mgus2"))


def psor() -> pd.DataFrame:
    """Joint damage in 305 patients with psoriatic arthritis (Gladman and Farewell 1999).

    `ptnum` is the subject and `months` the time. `state` runs from 1 (no damaged joint) to 4 (ten or
    more). The covariates are `hieffusn` and `ollwsdrt`, which has missing values.
    """
    return pd.read_csv(path("psor"))
