"""The exact coverage of 95% intervals for a Poisson rate with few events. Run by `make validate`."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import msestimate as ms

MODEL = ms.MultiState(["alive -> dead"])
COUNTS = np.arange(90)
BANDS = [(1, 5), (5, 10), (10, 40)]  # of the expected number of events


def intervals(events):
    """For the expected count. A parametric bootstrap of unlimited refits has Poisson's own quantiles."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)  # few events are the subject here
        fit = MODEL.fit(ms.Exposures.from_deaths(pd.DataFrame({"deaths": [events], "exposure": [100]})))
    normal, profile = (
        100 * np.exp(own.summary()[["lower", "upper"]].iloc[0]) for own in (fit, fit.profile())
    )
    return normal, profile, stats.poisson.ppf([0.025, 0.975], events) if events else normal


def test_profile_intervals_cover_with_few_events():
    ends = np.array([intervals(events) for events in COUNTS])
    print("\n| Expected events | Normal law | Profile | Bootstrap |\n|---|---|---|---|")
    for low, high in BANDS:
        means = np.linspace(low, high, 2001)[1:-1, None, None]
        covers = (ends[..., 0] <= means) & (means <= ends[..., 1])
        coverage = (stats.poisson.pmf(COUNTS[:, None], means) * covers).sum(axis=1)
        cells = [f"{own.mean():.1%} (at worst {own.min():.1%})" for own in coverage.T]
        print(f"| {low} to {high} | {' | '.join(cells)} |")
        assert 0.94 < coverage[:, 1].mean() < 0.98
