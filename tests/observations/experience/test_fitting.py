"""Models fitted straight to an experience study."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

from experience_twins import BLOCK, FORMULAS, block_experience, claims, policies, true_rates

YEAR = 365.25
ORIGIN = pd.Timestamp("2010-01-01")


def dates(years):
    return ORIGIN + pd.to_timedelta(np.floor(np.asarray(years) * YEAR), "D")


def errors(estimate, truth):
    """In standard errors of the logarithm."""
    table = estimate.summary()
    return (np.log(table["estimate"] / pd.Series(truth)) / (table["sd"] / table["estimate"])).abs()


@cache
def block_fit():
    return ms.MultiState(FORMULAS).fit(block_experience())


def deaths(n, waits, **columns):
    """Policies issued over five years, and followed to the end of 2019."""
    issue = np.floor(np.linspace(0, 5, n) * YEAR) / YEAR + 1e-9
    table = {
        "issue_date": dates(issue),
        "termination_date": dates(np.minimum(issue + waits, 50)),
        "status": "dead",
    }
    return pd.DataFrame({"policy": range(n), "birth_date": dates(issue - 60), **table, **columns})


@pytest.mark.parametrize("point", [(68, "F", 2012, 1.5, 0.1), (85, "M", 2022, 8, 2)])
def test_a_fit_finds_the_true_rates_on_four_clocks(point):
    fit, (age, sex, *readings) = block_fit(), point
    clocks = dict(zip(["year", "policy_duration", "claim_duration"], readings, strict=True))
    assert errors(fit.rates(age=age, covariates={"sex": sex}, clocks=clocks), true_rates(*point)).max() < 3.3
    assert fit.model.clocks["claim_duration"] == ["facility", "home"]


def test_the_likelihood_is_that_of_the_dated_events_whatever_the_cells():
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    held = deaths(400, 0.01 + rng.exponential(5 * np.exp(-0.5 * x)), x=x)
    experience = ms.Experience(held, end="2019-12-31")
    died = held["termination_date"] <= "2019-12-31"
    days = (held["termination_date"].clip(upper=pd.Timestamp("2020-01-01")) - held["issue_date"]).dt.days
    rows = [
        held.assign(time=0.0, state="active"),
        held.assign(time=days / YEAR, state=np.where(died, "dead", "active")),
    ]
    panel = ms.Panel(pd.concat(rows, ignore_index=True), subject="policy", exact=True)
    fits = {}
    for formula in ("~ 1", "~ x"):
        model = ms.MultiState({"active -> dead": formula})
        fits[formula], exact = model.fit(experience), model.fit(panel)
        assert fits[formula].loglik == pytest.approx(exact.loglik, abs=1e-6)
        assert fits[formula].summary()["estimate"].tolist() == pytest.approx(
            exact.summary()["estimate"], abs=1e-5
        )
    assert ms.compare(fits).index.tolist() == ["~ x", "~ 1"]
    shorter = ms.MultiState(["active -> dead"]).fit(ms.Experience(held, end="2018-12-31"))
    with pytest.raises(ms.ModelError, match="same observations"):
        ms.compare({"x": fits["~ x"], "shorter": shorter})


def test_cells_are_cut_where_the_formula_is():
    experience = block_experience(2000)
    formulas = dict.fromkeys(FORMULAS, "~ 1") | {"active -> lapsed": "~ bands(policy_duration, [0.7, 3.3])"}
    fit = ms.MultiState(formulas).fit(experience)
    table = experience.exposures(policy_duration=[0.7, 3.3]).to_frame().query("to == 'lapsed'")
    found = fit.rates(clocks={"policy_duration": [0.69, 0.71, 3.31]}).summary()["estimate"]
    assert found.xs("active -> lapsed", level="transition").tolist() == pytest.approx(
        (table["events"] / table["exposure"]).tolist(), rel=1e-6
    )


def test_cells_are_fine_enough_for_a_weibull_stay():
    waits = 4 * np.random.default_rng(2).weibull(0.7, 20_000)
    fit = ms.MultiState({"active -> dead": "~ log(policy_duration)"}).fit(
        ms.Experience(deaths(20_000, waits + 0.5 / YEAR), end="2019-12-31")
    )
    table = fit.summary()
    assert ((table["estimate"] - [math.log(0.7 / 4**0.7), -0.3]) / table["sd"]).abs().max() < 3


def test_a_level_for_each_policy_year():
    experience = ms.Experience(deaths(5000, np.random.default_rng(3).exponential(4, 5000)), end="2014-12-31")
    fit = ms.MultiState({"active -> dead": "~ 0 + C(policy_duration)"}).fit(experience)
    table = experience.exposures(policy_duration=1).to_frame()
    assert np.exp(fit.summary()["estimate"]).tolist() == pytest.approx(
        table["events"] / table["exposure"], rel=1e-6
    )


@pytest.mark.parametrize("early", [0, 1])
def test_lapses_on_anniversaries_give_the_true_persistency(early):
    rng, n = np.random.default_rng(4), 20_000
    issue = pd.Series(dates(rng.uniform(0, 4.9, n)))
    years = np.where(rng.random(n) < 0.3, 1, 1 + rng.geometric(0.1, n).clip(max=40))
    ends = pd.concat([own + pd.DateOffset(years=int(k)) for k, own in issue.groupby(years)])
    held = pd.DataFrame({"issue_date": issue, "termination_date": ends - pd.Timedelta(days=early)})
    experience = ms.Experience(
        held.assign(policy=range(n), status="lapsed"), start="2012-07-01", end="2014-12-31"
    )
    fit = ms.MultiState({"active -> lapsed": "~ bands(policy_duration, [1])"}).fit(experience)
    for duration, q in ((0.5, 0.3), (2.5, 0.1)):
        rates = fit.rates(clocks={"policy_duration": duration})
        assert errors(rates, {"active -> lapsed": -math.log(1 - q)}).max() < 3
    assert "100% of the events 'active -> lapsed' fall on policy anniversaries" in fit.notes[0]
    curve = ms.MultiState({"active -> lapsed": "~ bs(policy_duration, df=3)"})
    assert curve.fit(experience).converged


@cache
def simple_claims(n=40_000):
    """Claims begin at the rate 0.05, and end in death at the rate 1. Nothing else happens."""
    rng = np.random.default_rng(5)
    onset = rng.exponential(20, n).clip(max=50)
    start, death = dates(onset), dates(onset + rng.exponential(1, n))
    table = {
        "policy": range(n),
        "start_date": start,
        "end_date": death,
        "seen": start + pd.Timedelta(days=90),
    }
    rows = pd.DataFrame(table | {"reported": dates(onset + rng.exponential(0.2, n))})
    held = pd.DataFrame(
        {"policy": range(n), "issue_date": ORIGIN, "termination_date": death, "status": "dead"}
    )
    return held, rows


def reported_by(day):
    held, rows = simple_claims()
    known = rows["reported"] <= day
    return held.assign(
        termination_date=held["termination_date"].where(known), status=np.where(known, "dead", "active")
    ), rows[known]


def test_claims_not_yet_reported_are_warned_of():
    with pytest.warns(
        ms.FitWarning, match=r"claims of the last \d months.* earlier `end`, such as end='2014-0"
    ):
        ms.Experience(*reported_by("2014-12-31"), end="2014-12-31")


@pytest.mark.parametrize("extracted", ["2012-12-31", "2013-02-15"])
def test_report_dates_correct_incidence_and_count_the_unreported(extracted):
    experience = ms.Experience(*reported_by(extracted), end="2012-12-31", claim_reported="reported")
    fit = ms.MultiState({"active -> claim": "~ bands(year, [2012.75])"}).fit(experience)
    assert errors(fit.rates(clocks={"year": 2012.9}), {"active -> claim": 0.05}).max() < 3
    delay = experience.reporting_delay().set_index("days")["share"]
    assert delay[60] == pytest.approx(1 - math.exp(-60.5 / YEAR / 0.2), abs=0.025)
    unreported, rows = experience.unreported_claims(), simple_claims()[1]
    truth = ((rows["start_date"] <= "2012-12-31") & (rows["reported"] > "2012-12-31")).sum()
    assert abs(unreported["estimate"] - truth) < 3 * unreported["sd"] < 0.25 * truth


def after_elimination(**changes):
    """Those who die within the elimination period are recorded as active deaths."""
    held, rows = simple_claims()
    rows = rows.assign(**changes)
    rows = rows[(rows["end_date"] >= rows["seen"]) & (rows["seen"] <= "2014-12-31")]
    experience = ms.Experience(held, rows, end="2014-12-31", claim_entry="seen")
    return ms.MultiState(["active -> claim", "active -> dead", "claim -> dead"]).fit(experience)


def test_an_elimination_period_is_not_applied_twice(tmp_path):
    after_elimination().save(tmp_path / "fit.nc")
    life = ms.load(tmp_path / "fit.nc").life(state="active")
    for waiting in (90 / YEAR, 0.5):
        value = life.present_value(ms.Contract(annuity={"claim": 1}, force=0.03, waiting=waiting)).summary()
        truth = 0.05 / 0.08 * math.exp(-1.03 * waiting) / 1.03
        assert abs(value["estimate"].item() - truth) < 3 * value["sd"].item() < 0.08 * truth
    for terms in ({}, {"pool": 2}):
        with pytest.raises(ms.ModelError, match=r"waiting=0\.2464"):
            life.present_value(ms.Contract(annuity={"claim": 1}, force=0.03, **terms))


def test_an_open_claim_is_valued_from_its_own_duration():
    table = pd.DataFrame({"state": "claim", "years_in_force": 3.0, "claim_duration": [0.1, 1.0]})
    fit, contract = after_elimination(), ms.Contract(annuity={"claim": 1}, force=0.03, waiting=90 / YEAR)
    value = 1 / (0.03 + float(fit.rates()["claim -> dead"]))
    reserves = ms.Policies(fit, table, contract, progress=False).reserves()["estimate"]
    assert reserves.tolist() == pytest.approx([value * math.exp(-0.03 * (90 / YEAR - 0.1)), value], rel=1e-3)


def test_a_mix_of_elimination_periods_is_not_priced():
    fit = after_elimination(seen=lambda rows: rows["seen"].where(rows["policy"] % 2 == 0, rows["start_date"]))
    with pytest.raises(ms.ModelError, match="each elimination period"):
        fit.life(state="active").present_value(ms.Contract(annuity={"claim": 1}, force=0.03, waiting=0.25))


def test_the_policies_in_force_are_valued_as_they_stand():
    fit, table = block_fit(), block_experience().in_force().groupby("state").head(1)
    contract = ms.Contract(annuity={"home": 1, "facility": 1}, interest=0.03, term=30)
    reserves = ms.Policies(fit, table, contract, progress=False).reserves()
    row = table[table["state"] == "home"].iloc[0]
    clocks = row[["year", "policy_duration", "claim_duration"]].to_dict()
    life = fit.life(state="home", age=row["age"], covariates={"sex": row["sex"]}, clocks=clocks)
    alone = life.present_value(contract.replace(term=30 - row["years_in_force"]))
    assert reserves.loc[row["policy"], "estimate"] == pytest.approx(float(alone), rel=1e-3)


def test_checks_find_a_clock_that_the_model_leaves_out():
    formulas = FORMULAS | {"active -> lapsed": "~ 1"}
    checks = ms.MultiState(formulas).fit(block_experience(2000)).check(replicates=200)
    assert not checks["events by policy_duration"].ok
    assert checks["events by sex"].ok


def test_the_bootstrap_resamples_policies():
    held = deaths(1000, np.random.default_rng(6).exponential(8, 1000))
    fit = ms.MultiState(["active -> dead"]).fit(ms.Experience(held, end="2019-12-31"))
    for kind in ("subjects", "parametric"):
        found = fit.bootstrap(60, kind=kind, progress=False).summary()["sd"].item()
        assert found == pytest.approx(fit.summary()["sd"].item(), rel=3 / math.sqrt(2 * 60))


def test_models_with_different_cells_are_cross_validated_on_the_same():
    held = deaths(1500, 3 * np.random.default_rng(7).weibull(2, 1500))
    experience = ms.Experience(held, end="2015-12-31")
    formulas = {"constant": "~ 1", "bands": "~ bands(policy_duration, [1.5])"}
    fits = {name: ms.MultiState({"active -> dead": it}).fit(experience) for name, it in formulas.items()}
    assert ms.cross_validate(fits, folds=2, progress=False).index[0] == "bands"
    with pytest.raises(ms.ModelError, match="was fitted to"):
        ms.cross_validate(fits, test=ms.Experience(held, start="2015-01-01", end="2016-12-31"))


def test_an_aging_model_takes_the_deaths_from_every_state():
    experience, model = block_experience(), ms.PhaseTypeAging("reduced")
    cells = experience.exposures(age=1, transitions=["alive -> dead"])
    fit = model.fit(experience, draws=2)
    assert fit.loglik == pytest.approx(model.fit(cells, draws=2).loglik)
    assert experience.actual_to_expected(fit)["ratio"].item() == pytest.approx(1, abs=0.01)


def test_what_a_model_leaves_out_is_said():
    experience = block_experience(2000)
    with pytest.raises(ms.DataError, match="'home -> active', which the model lacks"):
        ms.MultiState([name for name in FORMULAS if name != "home -> active"]).fit(experience)
    with pytest.warns(ms.FitWarning, match="'active -> lapsed', which the model lacks.*`censoring`"):
        ms.MultiState([name for name in FORMULAS if "lapsed" not in name]).fit(experience)
    with pytest.raises(ms.DataError, match="Did you mean 'dead'"):
        ms.MultiState(["active -> deadd"]).fit(experience)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ gender", "no clock of the study and no other column"),
        ("~ time", "uses the clock `time`"),
        ("~ cause", "an active policy has none"),
        ("~ smoker", "row 1 of the policies"),
        ("~ bands(age - policy_duration, [65])", "age at issue"),
        ("~ I(policy_duration < 0.5)", "Write them as bands"),
        ("~ claim_duration", "does not run in 'active'"),
    ],
)
def test_a_formula_that_the_files_cannot_serve_is_refused(formula, message):
    held = policies(*[("2010-01-01", None, "active")] * 2, smoker=["yes", None])
    experience = ms.Experience(held, claims((1, "2012-01-01", None), cause="stroke"), end="2014-12-31")
    with pytest.raises(ValueError, match=message):
        ms.MultiState({"active -> claim": formula}).fit(experience)


def test_a_table_as_base_gives_actual_over_expected():
    held = ms.datasets.care_block(2000, 1).policies
    experience = ms.Experience(held, **BLOCK | {"censoring": ["lapsed", "exhausted"]})
    table = pd.DataFrame({"age": np.arange(50, 111, 2.5)}).eval("rate = 0.02 * exp(0.1 * (age - 75))")
    fit = ms.MultiState(["active -> dead"], base={"active -> dead": table}).fit(experience)
    ratio = experience.actual_to_expected({"active -> dead": table})["ratio"].item()
    assert math.exp(fit.summary()["estimate"].item()) == pytest.approx(ratio, rel=1e-6)
