"""Rates that depend on the years in a state, or in a set of states."""

import math

import numpy as np
import pandas as pd
import pytest
from illness_histories import DURATION, exact_rows, lives, weibull
from scipy import optimize, stats

import msestimate as ms

from r_figures import DMLATE_CELLS, MGUS2_CELLS

BANDED = {"H -> S": "~ 1", "S -> D": "~ bands(duration, [1])"}


@pytest.fixture(scope="module")
def rows():
    return exact_rows(*lives(4000))


@pytest.fixture(scope="module")
def cells(rows):
    return ms.Exposures.from_panel(ms.Panel(rows, exact=True), duration=[1])


def estimates(fit):
    return fit.summary()["estimate"].to_numpy()


def years_sick(fit, **start):
    return fit.life(**{"state": "H"} | start).expectancy()["S"]


def test_the_duration_of_exposures_runs_in_a_prediction(cells):
    fit = ms.MultiState(BANDED).fit(cells, draws=200)
    early, late = fit.rates(clocks={"duration": [0.5, 2]})["S -> D"].point
    years = years_sick(fit)
    assert fit.model.clocks == DURATION
    assert fit.model.covariates == ()
    assert float(years) == pytest.approx(-math.expm1(-early) / early + math.exp(-early) / late, rel=1e-5)
    assert abs(float(years) - 4.310915) < 3 * years.summary()["sd"].item()
    assert float(years_sick(fit, state="S", covariates={"duration": 1})) == pytest.approx(1 / late, rel=1e-5)


@pytest.mark.parametrize("term", ["C(duration)", "I(duration > 0)", "bands(12 * duration, [6])"])
def test_steps_of_a_duration_fall_on_the_cells(cells, term):
    stepped, banded = (
        ms.MultiState(BANDED | {"S -> D": f}).fit(cells, draws=2) for f in (term, BANDED["S -> D"])
    )
    assert float(years_sick(stepped)) == pytest.approx(float(years_sick(banded)), rel=1e-6)


def test_histories_need_no_column_and_agree_with_their_cells(rows, cells):
    fit = ms.MultiState(BANDED, clocks=DURATION).fit(ms.Panel(rows, exact=True))
    assert estimates(fit) == pytest.approx(estimates(ms.MultiState(BANDED).fit(cells)), abs=1e-7)
    assert fit.pointwise().sum() == pytest.approx(fit.loglik)


@pytest.mark.parametrize("shape", [0.3, 0.7, 2.5])
def test_a_weibull_stay_with_delayed_entry_is_exact(shape):
    rng = np.random.default_rng(2)
    stay, entry = weibull(shape)(rng.exponential(1, 600)), rng.random(600) * (rng.random(600) < 0.5)
    stay, entry = stay[stay > entry], entry[stay > entry]
    end, died = np.minimum(stay, 4), stay < 4
    first = pd.DataFrame({"time": 0.0, "state": "S", "duration": entry})
    last = pd.DataFrame({"time": end - entry, "state": np.where(died, "D", "S")})
    panel = ms.Panel(pd.concat([first, last]).reset_index(names="subject"), exact=True)
    fit = ms.MultiState({"S -> D": "~ log(duration)"}, clocks=DURATION).fit(panel, draws=2)

    def loss(point):
        level, k = point[0], point[1] + 1
        return (np.exp(level) * (end**k - entry**k) / k - died * (level + (k - 1) * np.log(end))).sum()

    best = optimize.minimize(loss, [-1, shape - 1], method="Nelder-Mead", tol=1e-10)
    assert estimates(fit) == pytest.approx(best.x, abs=1e-5)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    level, k = math.exp(estimates(fit)[0]), estimates(fit)[1] + 1
    assert float(fit.rates(clocks={"duration": 20})) == pytest.approx(level * 20 ** (k - 1), rel=1e-4)
    mean = math.gamma(1 + 1 / k) * (k / level) ** (1 / k)
    assert float(years_sick(fit, state="S")) == pytest.approx(mean, rel=1e-5)
    with pytest.raises(ms.ModelError, match="no value where 'duration' is zero"):
        fit.rates()


def test_one_state_has_exits_on_two_clocks():
    history = [(0, "active"), (2, "home"), (2.75, "facility"), (3.5, "dead")]
    history += [(0, "active"), (1, "facility"), (1.25, "home"), (4, "facility"), (6, "facility")]
    frame = pd.DataFrame(history, columns=["time", "state"]).assign(subject=[1] * 4 + [2] * 5)
    model = ms.MultiState(
        {
            "active -> home": "~ 1",
            "active -> facility": "~ 1",
            "home -> facility": "~ 1",
            "facility -> home": "~ stay",
            "facility -> dead": "~ claim",
        },
        clocks={"stay": "state", "claim": ["home", "facility"]},
    )
    prior = model.sample_prior(ms.Panel(frame, exact=True), draws=10, seed=1)
    assert prior.observed == {"stay": (0, 2), "claim": (0, 5)}


def test_a_set_of_states_keeps_its_clock_through_transfers():
    rng, n = np.random.default_rng(3), 500
    moved, stay = rng.exponential(1, n), rng.exponential(2, n)
    rows = [
        (i, *row)
        for i in range(n)
        for row in [
            (0, "A"),
            (1, "H"),
            (1 + moved[i], "F"),
            (1 + moved[i] + min(stay[i], 4), "FD"[int(stay[i] < 4)]),
        ]
    ]
    panel = ms.Panel(pd.DataFrame(rows, columns=["subject", "time", "state"]), exact=True)
    formulas = {"A -> H": "~ 1", "H -> F": "~ 1", "F -> D": "~ bands(claim, [1.5])"}
    fit = ms.MultiState(formulas, clocks={"claim": ["H", "F"]}).fit(panel)
    left = moved + np.minimum(stay, 4)
    early = np.clip(np.minimum(left, 1.5) - moved, 0, None).sum()
    deaths = ((stay < 4) & (left <= 1.5)).sum(), ((stay < 4) & (left > 1.5)).sum()
    rates = fit.rates(clocks={"claim": [1, 2]})["F -> D"].point
    assert rates == pytest.approx([deaths[0] / early, deaths[1] / ((left - moved).sum() - early)])


def test_the_age_at_onset_stays_the_same_beyond_the_data(rows):
    panel = ms.Panel(rows[rows.subject < 400], exact=True)
    fit = ms.MultiState(BANDED | {"S -> D": "~ I(age - duration)"}, clocks=DURATION).fit(panel, draws=2)
    own = rows[rows.subject < 400]
    own = own.assign(onset=own.age.where(own.state == "S").groupby(own.subject).transform("min").fillna(60))
    plain = ms.MultiState(BANDED | {"S -> D": "~ onset"}).fit(ms.Panel(own, exact=True), draws=2)
    assert estimates(fit) == pytest.approx(estimates(plain), abs=1e-6)
    later = fit.rates(age=130, clocks={"duration": 70})["S -> D"]
    assert float(later) == pytest.approx(float(plain.rates(covariates={"onset": 60})["S -> D"]), rel=1e-5)


def test_a_spline_takes_its_knots_from_the_states_that_use_the_duration():
    panel = ms.Panel(exact_rows(*lives(300, weibull(2.0))), exact=True)
    fit = ms.MultiState(BANDED | {"S -> D": "~ bs(duration, df=4)"}, clocks=DURATION).fit(panel, draws=2)
    longest = fit.observed["duration"][1]
    assert longest < 10  # the healthy are followed for 30 years
    at_end, beyond = fit.rates(clocks={"duration": [longest, 50]})["S -> D"].point
    assert beyond == pytest.approx(at_end)


def test_a_posterior_agrees_with_the_likelihood_and_is_saved(cells, tmp_path):
    model = ms.MultiState(BANDED)
    posterior, mle = model.sample(cells, method="laplace", seed=1), model.fit(cells)
    assert (np.abs(estimates(posterior) - estimates(mle)) < 0.3 * mle.summary()["sd"]).all()
    posterior.save(tmp_path / "fit.nc")
    assert float(years_sick(ms.load(tmp_path / "fit.nc"))) == float(years_sick(posterior))


def agrees_with_r(fit, figures):
    table = fit.summary().loc[list(figures), ["estimate", "sd"]]
    assert len(table) == len(fit.summary())
    assert table.to_numpy() == pytest.approx(np.array(list(figures.values())), rel=1e-5)


def test_mgus2_matches_r():
    patients = ms.datasets.mgus2()
    progressed = (patients.ptime - 0.1 * (patients.ptime == patients.futime)).where(patients.pstat == 1)
    last = np.where(patients.death == 1, "dead", np.where(patients.pstat == 1, "pcm", "mgus"))
    rows = [(0, "mgus"), (progressed, "pcm"), (patients.futime, last)]
    frame = pd.concat(patients.assign(time=time, state=state) for time, state in rows).dropna(subset="time")
    panel = ms.Panel(frame, subject="id", unit="months", entry_age="age", exact=True)
    cells = ms.Exposures.from_panel(panel, age=1, duration=[1, 2], covariates=["sex"])
    bands = "bands(duration, [1, 2])"
    formulas = {"mgus -> pcm": "~ age + sex", "mgus -> dead": f"~ age + sex + {bands}"}
    agrees_with_r(ms.MultiState(formulas | {"pcm -> dead": f"~ age + {bands}"}).fit(cells), MGUS2_CELLS)


def test_dmlate_matches_r():
    people = ms.datasets.dmlate().query("dox > dodm").reset_index(names="subject")
    rows = [(people.dodm, "diabetes"), (people.dox, np.where(people.dodth.isna(), "diabetes", "dead"))]
    frame = pd.concat(people.assign(time=time, state=state, age=time - people.dobth) for time, state in rows)
    panel = ms.Panel(frame, exact=True)
    cells = ms.Exposures.from_panel(panel, age=1, period=1, duration=[1, 2, 5], covariates=["sex"])
    formula = "~ age + period + sex + bands(duration, [1, 2, 5])"
    model = ms.MultiState({"diabetes -> dead": formula}, clocks={"period": "running"})
    agrees_with_r(model.fit(cells), DMLATE_CELLS)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        ({"H -> S": "~ claim"}, {"clocks": {"claim": ["S"]}}, "does not run in 'H'"),
        ({"S -> D": "~ age - duration"}, {"clocks": DURATION}, r"write I\(age - duration\)"),
        ({}, {"clocks": DURATION, "phases": {"S": 2}}, "not both"),
        ({"S -> D": "~ (1 | duration)"}, {"clocks": DURATION}, "cannot be a group"),
    ],
)
def test_a_model_that_misuses_a_duration_is_refused(formulas, options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState(BANDED | formulas, **options)


def test_data_that_cannot_give_the_duration_are_refused(rows, cells):
    model, few = ms.MultiState(BANDED, clocks=DURATION), rows[rows.subject < 50]
    counts = ms.Counts(pd.DataFrame({"from": "H", "to": ["H", "S", "D"], "count": 5}))
    with pytest.raises(ms.ModelError, match=r"counts do not show.*`phases`"):
        model.fit(counts)
    with pytest.raises(ms.DataError, match="must agree with the years since"):
        model.fit(ms.Panel(few.assign(duration=12 * few.time), exact=True))
    with pytest.raises(ms.ModelError, match="Declare it in one way"):
        ms.MultiState(BANDED, clocks={"duration": "running"}).fit(cells)
    with pytest.raises(ms.ModelError, match="Write steps as bands"):
        ms.MultiState(BANDED | {"S -> D": "~ C(duration)"}, clocks=DURATION).fit(ms.Panel(few, exact=True))


def test_a_stay_of_no_length_has_no_weibull_rate(rows):
    instant = pd.DataFrame({"subject": -1, "time": [0, 1, 1], "state": ["H", "S", "D"]})
    panel = ms.Panel(
        pd.concat([rows[rows.subject < 50], instant]), exact=True, exact_entry=["D"], ties="visit_first"
    )
    with pytest.raises(ms.DataError, match=r"ends in the instant it began(.|\n)*-1"):
        ms.MultiState(BANDED | {"S -> D": "~ log(duration)"}, clocks=DURATION).fit(panel)


def test_a_constant_rate_is_tested_against_a_weibull_stay(rows):
    panel = ms.Panel(rows[rows.subject < 200], exact=True)
    fits = {
        f: ms.MultiState(BANDED | {"S -> D": f}, clocks=DURATION).fit(panel)
        for f in ("~ 1", "~ log(duration)")
    }
    statistic = 2 * (fits["~ log(duration)"].loglik - fits["~ 1"].loglik)
    assert ms.compare(fits)["p_value"]["~ log(duration)"] == pytest.approx(
        stats.chi2.sf(statistic, 1), rel=1e-6, abs=0
    )


def test_a_prior_can_be_set_at_a_duration(cells):
    model = ms.MultiState(BANDED, priors={"S -> D": {"rate": [0.05, 0.2], "at": {"duration": 2}}})
    rate = model.sample_prior(cells, seed=1).rates(clocks={"duration": 2})["S -> D"]
    assert rate.interval() == pytest.approx((0.05, 0.2), rel=0.1)


def test_a_duration_in_cells_that_nobody_declared_is_named(cells):
    with pytest.warns(ms.FitWarning, match="'duration' looks like a duration.*clocks="):
        fit = ms.MultiState(BANDED).fit(ms.Exposures(cells.to_frame()), draws=2)
    assert any("clocks=" in note for note in years_sick(fit, covariates={"duration": 0}).notes)


def test_lower_bounds_alone_give_the_widths_of_cells():
    frame = pd.DataFrame({"claim": [0, 0.25, 1], "deaths": [50, 60, 20], "exposure": [25, 100, 200]})
    cells = ms.Exposures.from_deaths(frame, clocks={"claim": "state"})
    assert cells.to_frame()["claim_width"].tolist() == [0.25, 0.75, 0.75]
    fit = ms.MultiState({"alive -> dead": "~ bands(claim, [0.25, 1])"}).fit(cells)
    assert fit.rates(clocks={"claim": [0, 0.25, 9]}).point.ravel() == pytest.approx([2, 0.6, 0.1])
