import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.inference.mle import optimiser

import r_figures
from cohorts import CAV_TRANSITIONS, cav_model, cav_panel, table, two_visits

PSOR_MOVES = ["1 -> 2", "2 -> 3", "3 -> 4"]


def censored_cav():
    frame = ms.datasets.cav()
    frame.loc[(frame.index % 3 == 2) & frame.state.isin([2, 3]), "state"] = 99
    return cav_panel(frame, censored={99: [2, 3]})


def psor_panel(**options):
    return ms.Panel(ms.datasets.psor(), subject="ptnum", time="months", **options)


FITS = {
    "CAV": lambda: cav_model().fit(cav_panel()),
    "CAV_DEATHS_AS_SNAPSHOTS": lambda: cav_model().fit(cav_panel(exact_entry=None)),
    "CAV_DONOR_AGE": lambda: cav_model({"1 -> 2": "~ dage", "1 -> 4": "~ dage"}).fit(cav_panel()),
    "CAV_CENSORED": lambda: cav_model().fit(censored_cav()),
    "CAV_STEP_AT_5Y": lambda: ms.MultiState(CAV_TRANSITIONS, formula="~ bands(time, [5])").fit(cav_panel()),
    "PSOR": lambda: ms.MultiState(PSOR_MOVES).fit(psor_panel()),
    "PSOR_SHARED_EFFECTS": lambda: ms.MultiState(
        PSOR_MOVES, formula="~ ollwsdrt + hieffusn", shared={"hieffusn": "all", "ollwsdrt": PSOR_MOVES[:2]}
    ).fit(psor_panel(missing="drop")),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_fits_match_r(name):
    fit, (deviance, coefficients) = FITS[name](), getattr(r_figures, name)
    assert fit.converged
    assert -2 * fit.loglik == pytest.approx(deviance, abs=0.002)
    for label, (estimate, error) in coefficients.items():
        row = fit.summary().loc[label]
        assert (np.exp(row.estimate) if "Intercept" in label else row.estimate) == pytest.approx(
            estimate, rel=1e-3
        )
        assert row.sd == pytest.approx(error, rel=0.01)


def test_given_rates_score_as_in_r():
    given = ms.known(dict(zip(CAV_TRANSITIONS, [0.25, 0.25, 0.166, 0.166, 0.166, 0.25, 0.25], strict=True)))
    assert -2 * given.score(cav_panel()) == pytest.approx(4908.816768, abs=1e-5)


def test_smooth_age_matches_runge_kutta_in_steps_of_a_hundredth_of_a_year():
    fit = cav_model({"1 -> 2": "~ age", "1 -> 4": "~ age"}).fit(cav_panel())
    assert -2 * fit.loglik == pytest.approx(3935.7434, abs=0.001)
    assert fit.summary().estimate[["1 -> 2: age", "1 -> 4: age"]].tolist() == pytest.approx(
        [0.008741, 0.061128], rel=1e-3
    )
    assert fit.life(state=1, age=50).expectancy().point == pytest.approx(
        [7.2186, 1.9438, 1.5077, 10.6701], rel=1e-4
    )
    assert fit.score(cav_panel()) == pytest.approx(fit.loglik, abs=1e-3)
    assert fit.aic == pytest.approx(3935.7434 + 18, abs=0.001)


def test_80_stay_and_20_die():
    fit = ms.MultiState(["H -> D"]).fit(ms.Panel(two_visits(HH=80, HD=20)))
    rate = float(fit.rates())
    assert rate == pytest.approx(0.223144, rel=1e-5)
    assert rate * fit.summary().sd.item() == pytest.approx(0.05, rel=1e-5)
    assert float(fit.life(state="H").probabilities(1)["D"]) == pytest.approx(0.2, rel=1e-5)


def test_draws_follow_the_asymptotic_law_and_the_seed():
    fit = cav_model().fit(cav_panel())
    logs = np.log(fit.rates().draws.to_numpy())
    assert np.cov(logs.T) == pytest.approx(fit.covariance().to_numpy(), abs=1e-10)
    lower, upper = np.log(fit.rates().interval())
    assert (upper - lower) / (2 * 1.959964) == pytest.approx(fit.summary().sd.to_numpy(), rel=0.01)
    assert fit.rates().draws.equals(cav_model().fit(cav_panel()).rates().draws)
    assert not fit.rates().draws.equals(cav_model().fit(cav_panel(), seed=1).rates().draws)


def test_three_covariates_on_every_transition_fit_in_any_units():
    model, frame = ms.MultiState(CAV_TRANSITIONS, formula="~ age + dage + sex"), ms.datasets.cav()
    with pytest.warns(ms.FitWarning) as caught:
        plain, scaled = (model.fit(cav_panel(data)) for data in (frame, frame.assign(dage=1000 * frame.dage)))
    assert all("'2 -> 4" in str(warning.message) for warning in caught)
    assert plain.converged
    assert plain.loglik == pytest.approx(scaled.loglik, abs=1e-4)
    factor = np.where(plain.summary().index.str.endswith("dage"), 1000, 1)
    assert (scaled.summary().estimate * factor).tolist() == pytest.approx(
        plain.summary().estimate.tolist(), rel=1e-3, abs=1e-5
    )


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_an_unbounded_effect_is_named_and_predictions_stay_finite():
    with pytest.warns(ms.FitWarning, match="'sex' on '2 -> 4' is unbounded"):
        fit = ms.MultiState(CAV_TRANSITIONS, formula="~ sex").fit(cav_panel())
    assert -2 * fit.loglik <= 3954.778
    assert fit.summary().query("status != 'ok'").index.tolist() == ["2 -> 4: sex"]
    assert float(fit.rates(covariates={"sex": 1})["2 -> 4"]) == 0
    for sex in (0, 1):
        years = fit.life(state=1, covariates={"sex": sex}).expectancy()["total"]
        assert 5 < years.interval()[0] < float(years) < years.interval()[1] < 25


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_an_unbounded_effect_at_the_reference_level_gives_the_same_rates():
    frame, model = ms.datasets.cav(), ms.MultiState(CAV_TRANSITIONS, formula="~ sex")
    with pytest.warns(ms.FitWarning, match="unbounded"):
        plain, flipped = (model.fit(cav_panel(data)) for data in (frame, frame.assign(sex=1 - frame.sex)))
    for sex in (0, 1):
        expected, found = plain.rates(covariates={"sex": sex}), flipped.rates(covariates={"sex": 1 - sex})
        assert found.point == pytest.approx(expected.point, rel=1e-3)
        assert found.interval()[1][4] == pytest.approx(expected.interval()[1][4], rel=0.03)
        spreads = [
            np.log(rates.draws.drop_sel(transition="2 -> 4")).std("draw") for rates in (found, expected)
        ]
        assert spreads[0].to_numpy() == pytest.approx(spreads[1].to_numpy(), rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_a_transition_never_seen_gets_the_exact_poisson_bound():
    frame = table((1, 0, "H"), (1, 40, "D"), (2, 0, "H"), (2, 35, "D"), (3, 0, "H"), (3, 25, "H"))
    with pytest.warns(ms.FitWarning, match="'H -> X' is at the boundary"):
        fit = ms.MultiState(["H -> D", "H -> X"]).fit(ms.Panel(frame, exact=True))
    bound = -np.log(0.05) / 100
    row = fit.summary().loc["H -> X: Intercept"]
    assert (row.status, row.estimate, np.exp(row.upper)) == (
        "boundary",
        -np.inf,
        pytest.approx(bound, rel=1e-3),
    )
    assert fit.rates().point.tolist() == [pytest.approx(0.02, rel=1e-4), 0]
    assert fit.rates()["H -> X"].interval() == (0, pytest.approx(bound, rel=0.01))


@pytest.mark.parametrize("formula", ["~ 1", "~ sex + dage"])
def test_a_needless_transition_leaves_the_other_rates_as_they_were(formula):
    extra = cav_model().formulas | {"1 -> 5": formula}
    with pytest.warns(ms.FitWarning, match="'1 -> 5' is at the boundary"):
        fit = ms.MultiState(extra).fit(cav_panel())
    rates = fit.rates(covariates=dict.fromkeys(fit.model.covariates, 1))
    assert rates.point == pytest.approx([*cav_model().fit(cav_panel()).rates().point, 0], rel=1e-3)
    assert 0 < rates["1 -> 5"].interval()[1] < 0.002


def test_a_ridge_is_called_unidentified_and_predictions_are_refused():
    frame = two_visits(HH=60, HX=40)
    panel = ms.Panel(frame, censored={"X": ["A", "B"]})
    with pytest.warns(ms.FitWarning, match="'H -> A: Intercept', 'H -> B: Intercept' unidentified"):
        fit = ms.MultiState(["H -> A", "H -> B"]).fit(panel)
    assert fit.summary().sd.isna().all()
    with pytest.raises(ms.ModelError, match="unidentified"):
        fit.life(state="H")


def test_a_state_never_visited_matters_only_to_lives_that_can_reach_it():
    with pytest.warns(ms.FitWarning, match="'S -> D: Intercept' unidentified"):
        fit = ms.MultiState(["H -> D", "S -> D"]).fit(ms.Panel(two_visits(HH=80, HD=20)))
    assert float(fit.life(state="H").expectancy()["total"]) == pytest.approx(1 / 0.223144, rel=1e-5)
    with pytest.raises(ms.ModelError, match="'S -> D'"):
        fit.life(state="S")


@pytest.mark.parametrize("counts", [{"HH": 50, "HD": 50}, {"HH": 50, "SD": 10, "HD": 200}])
def test_a_rate_that_runs_to_infinity_is_not_given_an_interval(counts):
    with pytest.warns(ms.FitWarning, match="'S -> D' is unbounded.*plus infinity"):
        fit = ms.MultiState(["H -> S", "S -> D"]).fit(ms.Panel(two_visits(**counts)))
    with pytest.raises(ms.ModelError, match="unbounded"):
        fit.rates()


def test_an_optimiser_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(optimiser, "MOST_ROUNDS", 0)
    with pytest.warns(ms.FitWarning, match="not converged"):
        fit = cav_model().fit(cav_panel())
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)
    assert "not converged" in repr(fit.life(state=1).expectancy())


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_scale_of_time_needs_no_tuning(factor):
    frame = ms.datasets.cav().drop(columns="age")
    fit = cav_model().fit(cav_panel(frame.assign(years=frame.years * factor)))
    assert fit.rates().point * factor == pytest.approx(cav_model().fit(cav_panel()).rates().point, rel=1e-4)


def test_bad_arguments_are_explained():
    with pytest.raises(ms.DataError, match=r"ms\.Panel"):
        cav_model().fit(pd.DataFrame())
    with pytest.raises(ms.ModelError, match="`seed` must be a whole number"):
        cav_model().fit(cav_panel(), seed=-1)
