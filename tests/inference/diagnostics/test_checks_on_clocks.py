"""The checks of fit and the bootstrap follow declared clocks."""

import numpy as np
import pandas as pd
import pytest
from illness_histories import DURATION, exact_rows, lives, visit_rows

import msestimate as ms

CLOCKS = DURATION | {"year": "running"}
QUICK = {"replicates": 40, "level": 0.05}


@pytest.fixture(scope="module")
def panel():
    return ms.Panel(exact_rows(*lives(400), end=15), exact=True)


def fitted(data, formula, **others):
    return ms.MultiState({"H -> S": "~ 1", "S -> D": formula} | others, clocks=CLOCKS).fit(data, draws=50)


def test_the_right_duration_passes_and_the_wrong_one_fails(panel):
    right = fitted(panel, "~ bands(duration, [1]) + bands(year, [2010])")
    checks = right.check(**QUICK)
    assert checks.ok
    assert {"duration", "year"} <= {name.split()[-1] for name in checks.summary().index}
    table = right.check_transitions(by="duration", cuts=[1], **QUICK).table.query("transition == 'S -> D'")
    assert table["expected"].to_numpy() == pytest.approx(table["observed"].to_numpy(), rel=1e-5)
    wrong = fitted(panel, "~ bands(duration, [5])").check_transitions(by="duration", **QUICK)
    assert not wrong.ok
    assert "bands(duration" in wrong.advice


def test_exposures_are_checked_along_a_clock_that_the_model_lacks(panel):
    cells = ms.Exposures.from_panel(panel, duration=1)
    with pytest.warns(ms.FitWarning, match="scatter|dispers"):
        fit = ms.MultiState(["H -> S", "S -> D"]).fit(cells)
    assert not fit.check(**QUICK)["events by duration"].ok


def test_replicates_restart_the_duration_at_each_recovery():
    rng, rows = np.random.default_rng(1), []
    for subject in range(150):
        times = np.append(0, np.cumsum(rng.exponential(1, 30) ** 2 + 0.05))
        kept = times[times < 10]
        rows += [(subject, time, "HS"[i % 2]) for i, time in enumerate(kept)]
        rows.append((subject, 10.0, rows[-1][2]))
    panel = ms.Panel(pd.DataFrame(rows, columns=["subject", "time", "state"]), exact=True)
    model = ms.MultiState(["H -> S", "S -> H"], formula="~ bands(duration, [0.5])", clocks=DURATION)
    fit = model.fit(panel, draws=2)
    resampled, usual = fit.bootstrap(n=40, kind="parametric", seed=1).summary(), fit.summary()
    middle = (resampled["lower"] + resampled["upper"]) / 2
    assert (np.abs(middle - usual["estimate"]) < usual["sd"]).all()
    assert resampled["sd"].to_numpy() == pytest.approx(usual["sd"].to_numpy(), rel=0.4)


def test_unseen_onsets_leave_the_checks_that_need_only_replicates():
    panel = ms.Panel(visit_rows(*lives(300, death=0.03), np.arange(0, 13, 2.0)), exact_entry=["D"])
    checks = fitted(panel, "~ bands(duration, [1])", **{"H -> D": "~ 1"}).check(**QUICK)
    assert checks["survival"].ok
    assert "when each stay began" in checks.skipped["markov"]
