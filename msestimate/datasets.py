"""Real data sets that ship with the package. `data/README.md` gives their sources and licences."""

from pathlib import Path

import pandas as pd

from msestimate.errors import DataError, choices

__all__ = ["cav", "path", "psor"]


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


def psor() -> pd.DataFrame:
    """Joint damage in 305 patients with psoriatic arthritis (Gladman and Farewell 1999).

    `ptnum` is the subject and `months` the time. `state` runs from 1 (no damaged joint) to 4 (ten or
    more). The covariates are `hieffusn` and `ollwsdrt`, which has missing values.
    """
    return pd.read_csv(path("psor"))
