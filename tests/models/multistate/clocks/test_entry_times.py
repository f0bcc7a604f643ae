"""Onset between visits, against SciPy's quadrature of the likelihood."""

import numpy as np
import pandas as pd
import pytest
from illness_histories import DURATION, early_then_late, lives, visit_rows, weibull
from scipy import integrate

import msestimate as ms

VISITS = np.arange(0, 9, 1.5)


def illness_death(formula):
    return ms.MultiState({"H -> S": "~ 1", "H -> D": "~ 1", "S -> D": formula}, clocks=DURATION)


def banded(level, change):
    early, late = np.exp([level, level + change])
    return lambda d: early if d <= 1 else late, lambda d: early * min(d, 1) + late * max(d - 1, 0)


def power(level, slope):
    return lambda d: np.exp(level) * d**slope, lambda d: np.exp(level) * d ** (slope + 1) / (slope + 1)


def plain_loglik(history, onset, death, rate, hazard, dated):
    """Of one subject. The last state may be "?" for alive, and a death is found at a visit unless `dated`."""
    end, last = history.time.iloc[-1], history.state.iloc[-1]
    healthy, sick = history.time[history.state == "H"].max(), history.time[history.state == "S"].min()
    alive = history.time[history.state != "D"].max()

    def through_illness(entry):
        staying = np.exp(-hazard(end - entry))
        if last == "D":
            staying = (
                staying * rate(end - entry) if dated else np.exp(-hazard(max(alive - entry, 0))) - staying
            )
        return onset * np.exp(-(onset + death) * entry) * staying

    latest = np.fmin(sick, end)
    kinks = [point for point in (end - 1, alive - 1, alive) if healthy < point < latest]
    total = (
        integrate.quad(through_illness, healthy, latest, points=kinks or None)[0] if latest > healthy else 0
    )
    never = np.exp(-(onset + death) * end)
    if last == "D":
        never = (
            never * death if dated else (np.exp(-(onset + death) * alive) - never) * death / (onset + death)
        )
    return np.log(total + never * np.isnan(sick))


@pytest.mark.parametrize(
    ("formula", "stay", "curves", "dated"),
    [
        ("~ bands(duration, [1])", early_then_late, banded, True),
        ("~ bands(duration, [1])", early_then_late, banded, False),
        ("~ log(duration)", weibull(0.6), power, True),
    ],
)
def test_the_likelihood_integrates_over_the_time_of_onset(formula, stay, curves, dated):
    rows = visit_rows(*lives(200, stay, death=0.1), VISITS)
    rows.loc[
        (rows.state != "D") & (rows.time > 0) & rows.time.isin([3, 7.5]) & (rows.subject % 3 == 0), "state"
    ] = "?"
    if not dated:
        rows["time"] = np.ceil(rows.time / 1.5) * 1.5
    panel = ms.Panel(rows, exact_entry=["D"] * dated, censored={"?": ["H", "S"]})
    fit = illness_death(formula).fit(panel, draws=2)

    def plain(point):
        own = (*np.exp(point[:2]), *curves(*point[2:]), dated)
        return np.array([plain_loglik(history, *own) for _, history in rows.groupby("subject")])

    found, sd = fit.summary()[["estimate", "sd"]].to_numpy().T
    terms = fit.pointwise().to_series().rename(int).sort_index()
    assert terms.to_numpy() == pytest.approx(plain(found), abs=1e-4)
    step = 0.01 * sd * [1, -1, 1, 1]
    assert plain(found + step).sum() == pytest.approx(plain(found - step).sum(), abs=1e-4)


def test_the_early_deaths_are_recovered_from_visits():
    panel = ms.Panel(visit_rows(*lives(3000, death=0.03), np.arange(13.0)), exact_entry=["D"])
    table = illness_death("~ bands(duration, [1])").fit(panel, draws=2).summary()
    assert (np.abs(table["estimate"] - np.log([0.125, 0.03, 1, 0.1])) < 3 * table["sd"]).all()


def test_two_unseen_entries_are_integrated_in_turn():
    rng, n = np.random.default_rng(4), 120
    entries = np.cumsum(rng.exponential(3, (n, 3)), axis=1)
    rows = [(i, time, "ABCD"[(entries[i] < time).sum()]) for i in range(n) for time in (0.0, 4.0, 8.0)]
    frame = pd.DataFrame(rows, columns=["subject", "time", "state"])
    model = ms.MultiState({"A -> B": "~ 1", "B -> C": "~ duration", "C -> D": "~ duration"}, clocks=DURATION)
    fit = model.fit(ms.Panel(frame), draws=2)
    first, b, b_slope, c, c_slope = fit.summary()["estimate"]

    def staying(level, slope, years):
        return np.exp(-np.exp(level) * np.expm1(slope * years) / slope)

    def density(second, one):
        leaves_b = np.exp(b + b_slope * (second - one)) * staying(b, b_slope, second - one)
        return np.exp(first - np.exp(first) * one) * leaves_b * staying(c, c_slope, 8 - second)

    test = ms.Panel(pd.DataFrame({"subject": 1, "time": [0, 4, 8], "state": ["A", "C", "C"]}))
    expected = integrate.dblquad(density, 0, 4, lambda one: one, 4)[0]
    assert fit.score(test) == pytest.approx(np.log(expected), abs=1e-4)


def test_deaths_by_the_years_since_dementia_began_in_paquid(outside_data):
    columns = {
        "entry": "e",
        "last_healthy": "l",
        "onset": "r",
        "end": "t",
        "fell_ill": "dementia",
        "died": "death",
    }
    panel = ms.Panel.from_events(outside_data / "paquid_1000_dementia_death.csv", subject="id", **columns)
    formulas = dict.fromkeys(["healthy -> sick", "healthy -> dead", "sick -> dead"], "~ time")
    markov = ms.MultiState(formulas).fit(panel, draws=2)
    model = ms.MultiState(formulas | {"sick -> dead": "~ time + duration"}, clocks=DURATION)
    fit = model.fit(panel, draws=2)
    estimate, sd = fit.summary().loc["sick -> dead: duration", ["estimate", "sd"]]
    # The Markov model needs no integral, and is this one at a slope of zero.
    assert 2 * (fit.loglik - markov.loglik) == pytest.approx((estimate / sd) ** 2, abs=0.02)


def test_a_model_with_recovery_is_refused_and_offered_phases():
    panel = ms.Panel(visit_rows(*lives(30), VISITS), exact_entry=["D"])
    model = ms.MultiState({"H -> S": "~ 1", "S -> H": "~ 1", "S -> D": "~ duration"}, clocks=DURATION)
    with pytest.raises(ms.ModelError, match=r"phases=\{'S': 2\}"):
        model.fit(panel)
