"""A fit to cells predicts what it was fitted to."""

import numpy as np
import pandas as pd
import pytest
from illness_histories import exact_rows, lives, weibull

import msestimate as ms

INFANTS = ms.Exposures.from_deaths(pd.DataFrame({"age": [0, 1], "deaths": [2700, 200], "exposure": 1e6}))


def first_year_hazard(fit):
    return -np.log(float(fit.life(state="alive", age=0).survival(1)))


def test_a_steep_curve_is_fitted_by_its_average(tmp_path):
    fit = ms.MultiState({"alive -> dead": "~ age"}).fit(INFANTS)
    assert first_year_hazard(fit) == pytest.approx(0.0027, rel=1e-5)
    assert any("average" in note for note in fit.notes)
    glm = fit.glm["alive -> dead"]
    assert glm.fittedvalues.to_numpy() == pytest.approx([2700, 200])
    assert glm.bse.to_numpy() == pytest.approx(fit.summary()["sd"].to_numpy(), rel=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert ms.load(tmp_path / "fit.nc").score(INFANTS) == pytest.approx(fit.loglik)


def test_a_posterior_fits_the_average_too():
    posterior = ms.MultiState({"alive -> dead": "~ age"}).sample(INFANTS, method="laplace", seed=1)
    assert first_year_hazard(posterior) == pytest.approx(0.0027, rel=0.005)


def test_the_midpoint_can_be_asked_for():
    fit = ms.MultiState({"alive -> dead": "~ age"}, cell_rates="midpoint").fit(INFANTS)
    assert float(fit.rates(age=0.5)) == pytest.approx(0.0027)
    with pytest.raises(ms.ModelError, match="cell_rates"):
        ms.MultiState(["alive -> dead"], cell_rates="middle")


@pytest.mark.parametrize(("choice", "shift"), [("auto", np.log(np.sinh(0.25) / 0.25)), ("average", 0.0)])
def test_a_gentle_curve_keeps_the_midpoint(choice, shift):
    age = np.arange(40, 90, 5)
    deaths = 1e5 * np.exp(-10) * (np.exp(0.1 * (age + 5)) - np.exp(0.1 * age)) / 0.5
    cells = ms.Exposures.from_deaths(pd.DataFrame({"age": age, "deaths": deaths, "exposure": 1e5}), width=5)
    fit = ms.MultiState({"alive -> dead": "~ age"}, cell_rates=choice).fit(cells)
    assert fit.summary()["estimate"].to_numpy() == pytest.approx([-10 + shift, 0.1], abs=1e-7)


def test_a_weibull_rate_is_averaged_down_to_zero():
    edges = np.array([0, 0.05, 0.1, 0.25, 0.5, 1])
    frame = pd.DataFrame({"claim": edges[:-1], "claim_width": np.diff(edges), "exposure": 1e5})
    frame["deaths"] = 1e5 * 0.02 * np.diff(edges**0.4) / np.diff(edges)
    cells = ms.Exposures.from_deaths(frame, clocks={"claim": "state"})
    fit = ms.MultiState({"alive -> dead": "~ log(claim)"}).fit(cells)
    assert fit.summary()["estimate"].to_numpy() == pytest.approx([np.log(0.008), -0.6], abs=1e-5)
    assert fit.check_events(by="claim", replicates=100).table["ratio"].to_numpy() == pytest.approx(
        1, abs=1e-5
    )


def test_a_cut_inside_a_cell_shares_its_exposure():
    frame = pd.DataFrame({"age": [50, 60, 70], "deaths": [100, 0.3 * 100 + 0.7 * 400, 400], "exposure": 1e4})
    fit = ms.MultiState({"alive -> dead": "~ bands(age, [63])"}).fit(
        ms.Exposures.from_deaths(frame, width=10)
    )
    assert fit.rates(age=[60, 70]).point.ravel() == pytest.approx([0.01, 0.04])


def test_cells_that_most_people_leave_are_too_wide():
    panel = ms.Panel(exact_rows(*lives(2000, weibull(0.6))), exact=True)
    model = ms.MultiState({"H -> S": "~ 1", "S -> D": "~ log(duration)"})
    with pytest.warns(ms.FitWarning, match="narrower cells"):
        model.fit(ms.Exposures.from_panel(panel, duration=[1, 2]), family="quasi-poisson")
    table = model.fit(ms.Exposures.from_panel(panel, duration=0.25)).summary()
    assert abs(table["estimate"].iloc[-1] + 0.4) < 3 * table["sd"].iloc[-1]
