"""Lexis splitting of DMlate, against R's Epi."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

YEAR = 365.25
# Deaths and years by band, from Epi 2.47: `splitLexis` on each scale of `Lexis(entry = list(per = dodm,
# age = dodm - dobth, dur = 0), exit = list(per = dox), ...)`, for the rows of DMlate with dox > dodm.
EPI = {
    "age": (
        [50, 60, 70, 80, 90],
        [58, 181, 432, 817, 771, 240],
        [10482.177, 10765.188, 14052.519, 12225.989, 5952.586, 794.809],
    ),
    "year": ([2000, 2005], [312, 867, 1320], [5745.915, 17714.002, 30813.35]),
    "policy_duration": (
        [1, 2, 5, 10],
        [547, 333, 729, 713, 177],
        [9264.73, 8071.729, 18354.896, 15167.099, 3414.815],
    ),
}


@pytest.mark.parametrize("clock", EPI)
def test_lexis_splitting_agrees_with_epi(clock):
    """Epi's years all have 365.25 days, so its cuts lie up to a day from the calendar's."""
    people = ms.datasets.dmlate().query("dox > dodm")
    born, entered, left = (
        pd.to_datetime(((people[name] - 1970) * YEAR).round(), unit="D") for name in ("dobth", "dodm", "dox")
    )
    table = {"policy": people.index, "birth_date": born, "issue_date": entered, "termination_date": left}
    held = pd.DataFrame(table).assign(status=np.where(people["dodth"].notna(), "dead", "alive"))
    cuts, deaths, years = EPI[clock]
    found = ms.Experience(held, end="2009-12-31", censoring=["alive"]).exposures(**{clock: cuts}).to_frame()
    assert found["exposure"].sum() == pytest.approx(sum(years), abs=0.005)
    assert found["exposure"].tolist() == pytest.approx(years, rel=1e-3)
    assert found["events"].sum() == sum(deaths)
    assert found["events"].tolist() == pytest.approx(deaths, abs=2)
